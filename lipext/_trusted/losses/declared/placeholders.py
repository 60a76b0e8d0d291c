"""What the user's function gets in place of a record's fields while it is traced."""

from collections.abc import Callable
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import Wrap

from lipext._trusted.losses.declared.trees import Expression, nodes
from lipext._types import Shape

#: NumPy functions that are often applied to a whole field, and need not stop the trace.
_ATOMS_OF_UFUNCS: dict[np.ufunc, Callable[[Expression], Expression]] = {
    np.abs: cp.abs,
    np.exp: cp.exp,
    np.log: cp.log,
    np.log1p: cp.log1p,
    np.sqrt: cp.sqrt,
    np.square: cp.square,
}


def _flat(value: Any) -> Expression:
    return cp.vec(value if isinstance(value, cp.Expression) else np.asarray(value), order="C")


_ATOMS_OF_FUNCTIONS: dict[Callable[..., Any], Callable[..., Expression]] = {
    np.outer: lambda a, b: cp.outer(_flat(a), _flat(b)),
    np.append: lambda a, b: cp.hstack([_flat(a), _flat(b)]),
}


class RecordNumber:
    """Something of the record whose value Python may not see, but that CVXPY may keep as a key."""

    shape: Shape

    def __bool__(self) -> NoReturn:
        raise TypeError("a placeholder has no truth value")

    def __int__(self) -> NoReturn:
        raise TypeError("a placeholder has no value")

    __float__ = __int__

    def __index__(self) -> int:
        """Stand for any position. `_indexing.resolve` accounts for every call."""
        if self.shape:
            raise TypeError("only a single number can be an index")
        next(node for node in nodes(self) if isinstance(node, Placeholder)).index_reads += 1
        return 0


class Derived(RecordNumber, Wrap):
    """An entry of a field, or a number plus a constant, so that it can be an index too."""

    def __add__(self, other: Any) -> Expression:
        return _derived(super().__add__(other))

    def __sub__(self, other: Any) -> Expression:
        return _derived(super().__sub__(other))


class Placeholder(RecordNumber, cp.Parameter):
    """Stands for one field of any record. Python code that looks at its value fails."""

    def __init__(self, shape: Shape, name: str, position: int) -> None:
        super().__init__(shape, name=name)
        self.position = position
        self.tracing = True  # Afterwards CVXPY needs to hash it.
        self.index_reads = 0

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a scalar field has no length")
        return int(self.shape[0])

    def __getitem__(self, key: Any) -> Expression:
        return _derived(super().__getitem__(key))

    def __add__(self, other: Any) -> Expression:
        return _derived(super().__add__(other))

    def __sub__(self, other: Any) -> Expression:
        return _derived(super().__sub__(other))

    def __abs__(self) -> Expression:
        return cp.abs(self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **kwargs: Any) -> Any:
        if ufunc in _ATOMS_OF_UFUNCS and method == "__call__" and not kwargs:
            return _ATOMS_OF_UFUNCS[ufunc](self)
        return super().__array_ufunc__(ufunc, method, *args, **kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return _ATOMS_OF_FUNCTIONS.get(function, function.__wrapped__)(*args, **kwargs)

    def __hash__(self) -> int:
        if self.tracing:
            raise TypeError("a placeholder cannot be looked up")
        return id(self)


def _derived(node: Expression) -> Expression:
    is_number = node.shape == () and not any(isinstance(n, cp.Variable) for n in nodes(node))
    return Derived(node) if is_number else node
