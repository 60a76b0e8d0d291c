"""The mark on an array of records: a CVXPY leaf that has a shape, and shows no value."""

import inspect
from collections.abc import Callable
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.index import special_index
from cvxpy.atoms.affine.wraps import Wrap

from lipext._errors import ModelError
from lipext._trusted.arrays import column_names, field_shape, refuse_sparse, shaped_fields
from lipext._trusted.frames import inputs, series
from lipext._trusted.layout import is_expression
from lipext._trusted.losses.declared.trees import Expression, nodes
from lipext._trusted.programs.algebra import addends
from lipext._trusted.programs.refusals import COMPARED
from lipext._trusted.programs.text import written

_USE_LIPEXT = "call lipext.solve(problem, epsilon=...) in place of problem.solve()"
_NO_NUMBERS = (
    "a private array does not show its values. Compute with CVXPY's atoms, or with NumPy before "
    "you mark the array; to look up a public table, write cp.Constant(table)[index]"
)
_ATOMS_OF_UFUNCS: dict[np.ufunc, Callable[..., Expression]] = {
    np.abs: cp.abs,
    np.exp: cp.exp,
    np.log: cp.log,
    np.log1p: cp.log1p,
    np.negative: lambda x: -x,
    np.sqrt: cp.sqrt,
    np.square: cp.square,
    np.maximum: cp.maximum,
    np.minimum: cp.minimum,
    np.multiply: cp.multiply,
    np.not_equal: lambda x, y: y != x if is_expression(y) else x != y,
}


def _column_stack(arrays: Any) -> Expression:
    parts = map(cp.Expression.cast, arrays)
    return cp.hstack([x if x.ndim > 1 else cp.reshape(x, (x.size, 1), order="C") for x in parts])


_ATOMS_OF_FUNCTIONS: dict[Callable[..., Any], Callable[..., Expression]] = {
    np.column_stack: _column_stack,
    np.hstack: cp.hstack,
    np.mean: cp.mean,
    np.sum: cp.sum,
}


def _keeping_mark(name: str) -> Callable[..., Expression]:
    def operator(self: Expression, *others: Any) -> Expression:
        # Without its wrap, a long sum stays one flat node.
        return _derived(getattr(cp.Expression, name)(_unwrapped(self), *others))

    return operator


def _comparison(name: str, sign: str) -> Callable[..., Any]:
    def operator(self: Expression, other: Any) -> Any:
        if not is_expression(other) or not other.variables():
            # Whether the number of rows is secret is not yet known, so no constant is shown.
            names = ", ".join(leaf.name() for leaf in nodes(self) if isinstance(leaf, Private))
            raise ModelError(f"{names} {sign} ... {COMPARED}")
        return getattr(cp.Expression, name)(self, other)

    return operator


class OfRecords(cp.Expression):
    """An expression of private arrays and constants. It can be an index, and has a length."""

    __add__ = _keeping_mark("__add__")
    __radd__ = _keeping_mark("__radd__")
    __sub__ = _keeping_mark("__sub__")
    __rsub__ = _keeping_mark("__rsub__")
    __truediv__ = _keeping_mark("__truediv__")
    __pow__ = _keeping_mark("__pow__")
    __neg__ = _keeping_mark("__neg__")
    __getitem__ = _keeping_mark("__getitem__")
    __eq__ = _comparison("__eq__", "==")
    __ne__ = _comparison("__ne__", "!=")
    __le__ = _comparison("__le__", "<=")
    __ge__ = _comparison("__ge__", ">=")
    __lt__ = _comparison("__lt__", "<")
    __gt__ = _comparison("__gt__", ">")
    __hash__ = cp.Expression.__hash__

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"a private array has no attribute {name!r}. If that is a column, pick it as "
            f"table[{name!r}]. If it belongs to NumPy or pandas, use it before you mark the array"
        )

    def __mul__(self, other: Any) -> Expression:
        """Multiply arrays entry by entry, as NumPy did before they were marked."""
        is_array = isinstance(other, OfRecords) or not is_expression(other)
        return _derived(cp.multiply(self, other) if is_array else super().__mul__(other))

    def __rmul__(self, other: Any) -> Expression:
        return super().__rmul__(other) if is_expression(other) else self * other

    def __matmul__(self, other: Any) -> Expression:
        product = super().__matmul__(other)
        return _derived(product) if _is_gram(product) or product.ndim == 1 else product

    @property
    def T(self) -> Expression:
        return _derived(super().T)

    def __abs__(self) -> Expression:
        return _derived(cp.abs(self))

    def __len__(self) -> int:
        return int(self.shape[0])

    def __bool__(self) -> NoReturn:
        raise TypeError(_NO_NUMBERS)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **kwargs: Any) -> Any:
        atom = _ATOMS_OF_UFUNCS.get(ufunc)
        if atom is not None and method == "__call__" and not kwargs:
            return _derived(atom(*args))
        return super().__array_ufunc__(ufunc, method, *args, **kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function in _ATOMS_OF_FUNCTIONS:
            return _derived(_ATOMS_OF_FUNCTIONS[function](*args, **kwargs))
        return function.__wrapped__(*args, **kwargs)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """Refuse, unless CVXPY asks in order to find the shape of ``w[self]``.

        CVXPY has no hook for a key: it hands the key to NumPy, and keeps it. So the node that is
        being built becomes a `Lookup`, which never uses the zeros that gave it its shape.
        """
        frame = inspect.currentframe()
        caller = frame.f_back if frame else None
        if caller is None or caller.f_code is not special_index.__init__.__code__:
            raise TypeError(_NO_NUMBERS)
        node = caller.f_locals["self"]
        node.__class__ = Lookup
        node.indices = (*node.indices, self)
        return np.zeros(self.shape, dtype=np.intp)


class Derived(OfRecords, Wrap):
    """Keeps the methods of a private array on what is computed from it, such as ``index - 1``."""

    def name(self) -> str:
        return f"({written(self)})" if len(self.args[0].args) > 1 else written(self)

    def is_symmetric(self) -> bool:
        """CVXPY asks this of the matrix in ``cp.quad_form(w, X.T @ X / n)``."""
        if self.ndim != 2 or self.shape[0] != self.shape[1]:
            return False
        parts = (_unwrapped(part) for _, part in addends(self.args[0]))
        return all(_is_gram(part) or part.is_symmetric() for part in parts)

    is_hermitian = is_symmetric


def _unwrapped(node: Expression) -> Expression:
    return node.args[0] if isinstance(node, Derived) else node


def _is_gram(node: Expression) -> bool:
    if type(node) is not MulExpression or node.ndim != 2:
        return False
    left, right = map(_unwrapped, node.args)
    return isinstance(left, cp.transpose) and _unwrapped(left.args[0]) is right


def _derived(node: Expression) -> Expression:
    is_plain = isinstance(node, OfRecords) or not node.shape or not node.is_constant()
    return node if is_plain else Derived(node)


class Lookup(special_index):
    """An expression indexed by private arrays. They are in its key, and not among its arguments."""

    indices: tuple[Expression, ...] = ()

    def name(self) -> str:
        return written(self)

    def canonicalize(self) -> NoReturn:
        raise ModelError(f"{self.name()} has a private index: {_USE_LIPEXT}")

    def parameters(self) -> list[cp.Parameter]:
        held = [each for part in (*self.args, *self.indices) for each in part.parameters()]
        return list({id(each): each for each in held}.values())


class _Sealed:
    """Holds an array that a copy shares, and a pickle leaves behind."""

    __slots__ = ("array",)

    def __init__(self, array: Any = None) -> None:
        self.array = array

    def __reduce__(self) -> tuple[Any, ...]:
        return _Sealed, ()

    def __deepcopy__(self, memo: Any) -> "_Sealed":
        return self


class _Unset(cp.Parameter):
    """What CVXPY lists for a private array. Its name is the advice that a plain solve prints."""

    @property
    def value(self) -> None:
        return None

    @value.setter
    def value(self, value: Any) -> None:
        if value is not None:
            raise ModelError("a private array cannot be given a value; make a new lipext.Private")


class Private(OfRecords, _Unset):
    """Mark an array of a CVXPY problem as private. Row i of each such array belongs to record i.

    Use it wherever the array stood, and solve the problem with `lipext.solve`. Its values are not
    shown by `repr`, `value`, NumPy, an error or a pickle, and a plain ``problem.solve()`` fails.

    Parameters
    ----------
    array : array, list, series or data frame
        Axis 0 is the records. It is not copied, and is not read until the solve.
    name : str, optional
        What messages call it. By default a series keeps its own name.

    Notes
    -----
    Columns can be picked by position, as ``X[:, 1:3]``, and a data frame's by name, as ``X["age"]``
    or ``X[["age", "educ"]]``. Whole numbers from 0 on can serve as an index, as in ``w[region]``.
    Arithmetic between arrays follows NumPy, and so do a few of its functions, such as `np.log`,
    `np.mean` and `np.column_stack`.

    Examples
    --------
    >>> X, w = Private(np.ones((100, 3)), name="X"), cp.Variable(3)
    >>> X
    Private(X, shape=(n, 3))
    >>> (X @ w).shape
    (100,)
    """

    def __init__(self, array: Any, name: str | None = None) -> None:
        field = _shaped(array)
        super().__init__(tuple(map(int, field.shape)), name=name)
        self._shown_name = _name_of(field) if name is None else str(name)
        self._sealed = _Sealed(field)
        self._columns: dict[str | tuple[str, ...], Private] = {}
        self._unset = _Unset(self.shape, name=f"{self.name()}, which is private: {_USE_LIPEXT}")

    def name(self) -> str:
        return self._shown_name

    def __repr__(self) -> str:
        return f"Private({self.name()}, shape={field_shape(self)})"

    def parameters(self) -> list[cp.Parameter]:
        return [self._unset]

    def canonicalize(self) -> NoReturn:
        raise ModelError(f"{self.name()} is private: {_USE_LIPEXT}")

    def __getitem__(self, key: Any) -> Expression:
        is_list = isinstance(key, list) and bool(key) and all(isinstance(k, str) for k in key)
        if is_list or isinstance(key, str):
            return self._named(tuple(key) if is_list else key)
        return super().__getitem__(key)

    def _named(self, key: str | tuple[str, ...]) -> "Private":
        """Return columns as an array of their own, so that the others are never read."""
        if key not in self._columns:
            frame = records_of(self)
            if not inputs.is_frame(frame):
                raise TypeError(f"{self.name()} is not a data frame; write {self.name()}[:, j]")
            names = column_names(frame)
            for name in (key,) if isinstance(key, str) else key:
                if name not in names:
                    raise KeyError(f"{self.name()} has no column {name!r}")
            if isinstance(key, str):
                self._columns[key] = Private(frame[key], f"{self.name()}[{key!r}]")
            else:
                picked = frame.select([*key]) if hasattr(type(frame), "select") else frame[[*key]]
                self._columns[key] = Private(picked, f"{self.name()}[{[*key]}]")
        return self._columns[key]


def records_of(leaf: Private) -> Any:
    """Return the array behind a mark."""
    if leaf._sealed.array is None:
        raise ModelError(
            f"{leaf.name()} has no values, since a pickle of a private array leaves them behind; "
            f"build the problem again from lipext.Private(array)"
        )
    return leaf._sealed.array


def _name_of(field: Any) -> str:
    if inputs.is_frame(field):
        return "<private table>"
    if isinstance(name := getattr(field, "name", None), str) and name and hasattr(field, "to_list"):
        return name
    return "<private vector>" if len(field.shape) == 1 else "<private array>"


def _shaped(array: Any) -> Any:
    """Give an array a shape without checking its values."""
    if is_expression(array):
        raise TypeError("Private takes an array of records, not a CVXPY expression")
    refuse_sparse("array", array)
    field = inputs.native(array, "array")
    if inputs.is_list(field):
        field = inputs.from_lists(field, "array", lenient=True)
    elif not hasattr(field, "shape"):
        field = series.as_series(field) if hasattr(field, "to_pylist") else np.asarray(field)
    if not field.shape:
        raise ValueError("array is a scalar; Private needs one row for each record")
    return shaped_fields([field])[0]
