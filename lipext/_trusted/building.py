"""Build CVXPY models in time linear in their nodes, and refuse one that CVXPY could not walk.

CVXPY is slow to import, so this module does it on first use.
"""

import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from lipext._errors import ModelError
from lipext._trusted.silence import CVXPY_LOCK

#: CVXPY needs up to four Python frames for each level, and Python allows a thousand.
DEEPEST = 200
#: The most arguments that a model's distinct atoms may have in all. That many take minutes.
MOST_ARGUMENTS = 2**18

TOO_DEEP = (
    f"the model nests more than {DEEPEST} operations inside one another, which is past CVXPY's "
    "reach. Collect a linear recurrence into one matrix, and a chain of maxima into one cp.max"
)
TOO_LONG = (
    f"the model's operations have more than {MOST_ARGUMENTS:,} arguments in all. Write long sums "
    "with vectors, and e + e as 2 * e"
)
NO_POWER = (
    "CVXPY cannot build a power or a norm whose exponent is not finite, or is far above max_denom "
    "(1024 by default). Use a smaller exponent, or pass a larger max_denom="
)


class TooLargeError(ModelError):
    """No record or guess of shapes is to blame for this fault, so no trial may overlook it."""


@contextmanager
def building() -> Iterator[None]:
    """Hold the lock on CVXPY, and meanwhile have affine atoms remember whether they are complex.

    Most curved atoms and all comparisons ask that on construction. Affine atoms pass the question
    down anew each time, which doubles the work with each level of sharing. It happens inside the
    user's function, before there is an expression to rewrite, so the two methods are wrapped for
    the length of the block. No answer changes, since an atom's arguments never do.
    """
    from cvxpy.atoms.affine.affine_atom import AffAtom
    from cvxpy.atoms.affine.binary_operators import BinaryOperator

    with CVXPY_LOCK:
        methods = {kind: kind.is_complex for kind in (AffAtom, BinaryOperator)}
        try:
            for kind, method in methods.items():
                kind.is_complex = _remembering(method)
            yield
        finally:
            for kind, method in methods.items():
                kind.is_complex = method


def _remembering(method: Callable[[Any], bool]) -> Callable[[Any], bool]:
    if method.__module__ == __name__:  # An outer block has wrapped it.
        return method
    known: dict[int, tuple[Any, bool]] = {}  # Holding a node keeps its id in use.

    def remembered(node: Any) -> bool:
        if id(node) not in known:
            known[id(node)] = node, method(node)
        return known[id(node)][1]

    return remembered


@contextmanager
def limiting_depth() -> Iterator[None]:
    """Name the cause if CVXPY runs out of stack before the user's function has returned."""
    try:
        yield
    except RecursionError as error:
        if is_from_cvxpy(error):
            raise TooLargeError(TOO_DEEP) from None
        raise


def is_from_cvxpy(error: Exception) -> bool:
    """Say whether an error arose during a call of CVXPY."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    return any(frame.f_globals.get("__name__", "").startswith("cvxpy.") for frame in frames)


def is_of_exponent(error: Exception) -> bool:
    """Say whether CVXPY failed to turn an exponent into a fraction."""
    return isinstance(error, ZeroDivisionError | OverflowError) and is_from_cvxpy(error)


def require_modest(roots: Sequence[Any]) -> None:
    """Refuse expressions or constraints that are too deep or too long."""
    from lipext._trusted.losses.declared.trees import nodes, parts

    depths: dict[int, int] = {}
    arguments = 0
    for node in nodes(*roots, below=parts):
        below = [depths[id(part)] for part in parts(node)]
        depths[id(node)] = max(below, default=-1) + 1
        arguments += len(below)
        if depths[id(node)] > DEEPEST:
            raise TooLargeError(TOO_DEEP)
        if arguments > MOST_ARGUMENTS:
            raise TooLargeError(TOO_LONG)
