"""What the user's function gets in place of a record's fields while it is traced.

A field may serve as an index, as in ``w[k]``. `resolve` rewrites that with a one-hot row.
"""

import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.index import special_index
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.atom import Atom

from lipext._trusted.losses.declared.operations import OneHot
from lipext._trusted.losses.declared.trees import Expression, nodes, rewrite
from lipext._types import Array, Shape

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


class RecordNumber(cp.Expression):
    """Something of the record whose value Python may not see, but that CVXPY may keep as a key."""

    def __add__(self, other: Any) -> Expression:
        return _derived(super().__add__(other))

    def __sub__(self, other: Any) -> Expression:
        return _derived(super().__sub__(other))

    def __bool__(self) -> NoReturn:
        raise TypeError("a placeholder has no truth value")

    def __int__(self) -> NoReturn:
        raise TypeError("a placeholder has no value")

    __float__ = __int__

    def __index__(self) -> int:
        """Stand for any position. `resolve` accounts for every call."""
        if self.shape:
            raise TypeError("only a single number can be an index")
        next(node for node in nodes(self) if isinstance(node, Placeholder)).index_reads += 1
        return 0


class Derived(RecordNumber, Wrap):
    """An entry of a field, or a number plus a constant, so that it can be an index too."""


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


class Indicator(Atom):
    """The one-hot row of a number of the record. It is NaN unless the number is a valid index."""

    def __init__(self, index: Expression, length: int) -> None:
        self.length = length
        super().__init__(index)

    def get_data(self) -> list[int]:
        return [self.length]

    def name(self) -> str:
        return f"one_hot({self.args[0].name()})"

    def numeric(self, values: list[Array]) -> Array:
        return OneHot(self.length).apply(np.reshape(values[0], (1, 1)))[0][:, 0]

    def shape_from_args(self) -> Shape:
        return (self.length,)

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def _grad(self, values: list[Array]) -> list[None]:
        return [None]


def resolve(root: Expression, fields: list[Placeholder]) -> Expression | None:
    """Return a trace in plain atoms, or None if a field served as an index outside CVXPY.

    CVXPY hands a key that it does not know to NumPy, which reads it once, and keeps the key.
    """
    keys = [_key(node) for node in nodes(root) if _is_by_record(node)]
    kept = sum(isinstance(item, RecordNumber) for key in keys for item in key)
    plain = all(isinstance(i, RecordNumber | slice | numbers.Integral) for key in keys for i in key)
    if not plain or kept != sum(field.index_reads for field in fields):
        return None
    return rewrite(root, _plain)


def _key(node: Expression) -> tuple[Any, ...]:
    return node.key if isinstance(node.key, tuple) else (node.key,)


def _is_by_record(node: Expression) -> bool:
    return isinstance(node, special_index) and any(isinstance(i, RecordNumber) for i in _key(node))


def _plain(_: Expression, node: Expression) -> Expression:
    if isinstance(node, Derived):
        return node.args[0]
    if not _is_by_record(node):
        return node
    key = _key(node)
    result = node.args[0][tuple(slice(None) if isinstance(i, RecordNumber) else i for i in key)]
    remaining = [item for item in key if isinstance(item, RecordNumber | slice)]
    for axis, item in reversed(list(enumerate(remaining))):
        if isinstance(item, RecordNumber):
            result = _select(result, axis, rewrite(item, _plain))
    return result


def _select(source: Expression, axis: int, index: Expression) -> Expression:
    row = Indicator(index, source.shape[axis])
    if source.ndim <= 2:
        return row @ source if axis == 0 else source @ row
    places = np.moveaxis(np.arange(source.size).reshape(source.shape), axis, 0)
    matrix = cp.vec(source, order="C")[places.reshape(len(places), -1)]
    return cp.reshape(row @ matrix, places.shape[1:], order="C")
