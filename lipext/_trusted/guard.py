"""What stands between a search and the trusted code.

A search runs inside `contained`, is given `frozen` arrays or copies, pays for each call from an
`Allowance`, and has each answer copied by `proposed`. docs/proofs/searches.md has the argument.
"""

from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from lipext._trusted.silence import quiet
from lipext._types import Array, Index, Shape

AnyArray = TypeVar("AnyArray", bound=np.ndarray)

#: A search in d weights may make CALLS·(d + 10) calls. That is to end a stall, and no sooner: the
#: paper's subgradient methods plan for 10,000 steps, and the others need far fewer.
CALLS = 5000


class Exhausted(BaseException):
    """Ends a search that has used up its allowance, even if it catches every `Exception`."""


class Allowance:
    """The public number of calls that one search may make."""

    def __init__(self, dim: int) -> None:
        self._left = CALLS * (dim + 10)

    def spend(self) -> None:
        """Count one call, or end the search."""
        self._left -= 1
        if self._left < 0:
            raise Exhausted


class contained:
    """Silence a block's warnings, and go on after it whatever it raises, even Rust's panic.

    Only a request to stop the program gets through, and the errors in `passing`.
    """

    def __init__(self, *passing: type[BaseException]) -> None:
        self._passing: tuple[type[BaseException], ...] = (KeyboardInterrupt, SystemExit, *passing)
        self._quiet = quiet()

    def __enter__(self) -> None:
        self._quiet.__enter__()

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        self._quiet.__exit__(None, None, None)
        return not isinstance(error, self._passing)


def frozen(array: AnyArray) -> AnyArray:
    """Return a view that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


def proposed(numbers: ArrayLike, shape: Shape, finite: bool = True) -> Array:
    """Return a copy of a search's numbers, or raise if they are not of the kind that was asked."""
    array = np.array(numbers, dtype=np.float64)
    if array.shape != shape or (finite and not np.isfinite(array).all()):
        raise ValueError("a search proposed numbers of the wrong shape, or not finite")
    return array


def positions(index: ArrayLike, size: int) -> Index:
    """Return a copy of a search's positions, or raise unless they ascend within range(size)."""
    array = np.array(index, dtype=np.intp)
    if array.ndim != 1 or (np.diff(array.clip(-1, size), prepend=-1, append=size) <= 0).any():
        raise ValueError("a search proposed positions that do not ascend within their range")
    return array
