"""The constants of a CVXPY model, and the mark that says that one is public."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.index import index, special_index
from scipy import sparse

from lipext._trusted.leaks import LEAST_ROWS, is_plain
from lipext._trusted.losses.declared.trees import Expression, nodes, parts, rewrite
from lipext._types import Shape


class Public(cp.Constant):
    """A constant that the user vouches for. NumPy reads it as the array that it was made from."""

    def __init__(self, array: Any) -> None:
        self._dtype = array.dtype  # CVXPY keeps floats, which could not serve as an index.
        super().__init__(array)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return _dense(self.value).astype(self._dtype if dtype is None else dtype)


def public(array: Any) -> Any:
    """Mark a constant of a loss, a penalty or a domain as public.

    A large constant draws a `PrivacyLeakWarning`, since it may have been cut from the records. The
    mark is your word that it was not. It protects nothing.

    Parameters
    ----------
    array : array, sparse matrix or CVXPY expression
        In an expression, every constant is marked, and each parameter at its present value.

    Returns
    -------
    CVXPY expression
        A constant with the same numbers. It keeps the mark under CVXPY's operators and atoms, as an
        index, and as an argument of `domains.Polytope`. NumPy's functions drop the mark, so mark
        their result.

    Examples
    --------
    >>> from lipext import domains
    >>> grid = public(np.vander(np.linspace(-1, 1, 41), 3))
    >>> positive = domains.Declared(3, lambda w: [grid @ w >= 0, cp.norm(w) <= 1])
    """
    if isinstance(array, cp.Expression):
        return rewrite(array, _marked)
    if not sparse.issparse(array):
        array = np.array(array)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"array must hold real numbers, but its dtype is {array.dtype.name}")
    return Public(array)


def _marked(_: Expression, node: Expression) -> Expression:
    return public(node.value) if _is_unmarked(node) else node


def _is_unmarked(node: Expression) -> bool:
    is_given = isinstance(node, cp.Constant | cp.Parameter) and node.value is not None
    return is_given and not isinstance(node, Public)


def long_constants(roots: Sequence[Any]) -> list[Shape]:
    """Return the shapes of the unmarked constants that are long enough to be part of a table.

    Those of one shape also count as the rows of one more, as they are in a loop over a table.
    """
    alike: dict[Shape, set[bytes]] = defaultdict(set)
    for node in nodes(*roots, below=parts):
        for array in _unmarked(node):
            if not is_plain(array):
                alike[array.shape].add(array.tobytes())
    shapes = [*alike, *((len(rows), *shape) for shape, rows in alike.items() if len(rows) > 1)]
    return [shape for shape in shapes if max(shape) >= LEAST_ROWS]


def outline(roots: Sequence[Any]) -> list[Any]:
    """Return a value that two models share if they differ only in constants that are marked."""
    return [
        (type(node), isinstance(node, index) and node.key, [a.tobytes() for a in _unmarked(node)])
        for node in nodes(*roots, below=parts)
    ]


def _unmarked(node: Expression) -> Iterator[np.ndarray]:
    """Yield a node's own numbers: its value, or the arrays that it indexes by."""
    if _is_unmarked(node):
        yield _dense(node.value)
    if isinstance(node, special_index):
        key = node.key if isinstance(node.key, tuple) else (node.key,)
        yield from (np.asarray(item) for item in key if isinstance(item, np.ndarray | list))


def _dense(value: Any) -> np.ndarray:
    return np.asarray(value.toarray() if sparse.issparse(value) else value)
