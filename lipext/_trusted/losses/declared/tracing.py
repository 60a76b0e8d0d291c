"""Call the user's function with placeholders, and make sure that the result means the same.

A placeholder is what the function gets in place of a record's field.
A field may serve as an index, as in ``w[k]``. `resolve` rewrites that with a one-hot row.
"""

import inspect
import math
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.index import special_index
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power

from lipext._errors import ModelError
from lipext._trusted.building import NO_POWER, TooLargeError, limiting_depth, require_modest
from lipext._trusted.constants import Public
from lipext._trusted.losses import trials
from lipext._trusted.losses.declared.operations import OneHot
from lipext._trusted.losses.declared.trees import (
    Expression,
    brief,
    limit_count,
    nodes,
    rewrite,
    settings,
    value_of,
)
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
        other = cp.Expression.cast(other)
        # Without its wrap, a long sum stays one flat node.
        total = cp.Expression.__add__(self.args[0] if isinstance(self, Derived) else self, other)
        return _derived(total) if other.is_constant() else total

    def __sub__(self, other: Any) -> Expression:
        return self + -cp.Expression.cast(other)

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
    return Derived(node) if node.shape == () else node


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
    matrix = cp.vec(source, order="C")[Public(places.reshape(len(places), -1))]
    return cp.reshape(row @ matrix, places.shape[1:], order="C")


def parameters(fn: Callable[..., Any]) -> list[inspect.Parameter]:
    """Return the parameters that take the record's fields, as far as the signature tells."""
    try:
        listed = inspect.signature(fn).parameters.values()
    except (TypeError, ValueError):
        return []
    return [p for p in listed if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]


def trace(fn: Callable[..., Any], w: Expression, shapes: tuple[Shape, ...]) -> Expression | None:
    """Return the loss of any record, or None if `fn` needs a record's actual numbers."""
    names = dict(enumerate(parameter.name for parameter in parameters(fn)))
    try:
        fields = [Placeholder(s, names.get(i, f"data[{i}]"), i) for i, s in enumerate(shapes)]
        with limiting_depth():
            root = fn(w, *fields)
    except TooLargeError:
        raise
    except Exception:
        return None
    if not isinstance(root, cp.Expression):
        return None
    require_modest([root])
    for field in fields:
        field.tracing = False
    if (root := resolve(root, fields)) is None:
        return None
    held = (p for node in nodes(root) for item in settings(node) for p in item.parameters())
    if any(isinstance(parameter, Placeholder) for parameter in held):
        return None
    return root if _agrees(fn, root, w, fields, shapes) else None


def _agrees(
    fn: Callable[..., Any],
    root: Expression,
    w: Expression,
    fields: list[Placeholder],
    shapes: tuple[Shape, ...],
) -> bool:
    """Compare the trace with direct calls on made-up records.

    Python code can treat a placeholder differently without failing: ``if x[0]:`` is always taken,
    and ``x * x`` is an inner product.
    """
    indicators = [node for node in nodes(root) if isinstance(node, Indicator)]
    indices = {id(node) for indicator in indicators for node in nodes(indicator)}
    for point, made_up in trials.made_up(w.size, shapes):
        record = [
            np.rint(value).astype(int) if id(field) in indices else value
            for field, value in zip(fields, made_up, strict=True)
        ]
        try:
            w.value = None
            expected = _values_along(cp.Expression.cast(fn(w, *record)), w, point)
        except Exception as error:
            if "truth value" in str(error):  # The trace took a branch that no record could decide.
                return False
            continue
        for field, value in zip(fields, record, strict=True):
            field.value = value
        if any(np.isnan(indicator.value).any() for indicator in indicators):
            continue  # Python counts a negative index from the end.
        try:
            found = _values_along(root, w, point)
        except Exception:
            return False
        if found.shape != expected.shape:
            return False
        if not np.allclose(found, expected, rtol=1e-9, atol=1e-12, equal_nan=True):
            return False
    return True


def _values_along(expression: Expression, w: Expression, point: Array) -> Array:
    """Evaluate on both sides of the origin, since two losses may differ on one side alone."""
    values = []
    for multiple in (1.0, 30.0, -30.0):
        w.value = multiple * point
        values.append(np.ravel(value_of(expression)))
    return np.array(values, dtype=np.float64)


def checked(result: Any, w: Expression) -> Expression:
    """Return the function's result as a real scalar in `w` alone, with its Parameters fixed."""
    if isinstance(result, numbers.Real):
        return cp.Constant(float(result))
    if not isinstance(result, cp.Expression):
        raise TypeError(
            f"a declared loss must return a CVXPY expression, not {type(result).__name__}; for a "
            f"function that returns (value, subgradient) use losses.BlackBox"
        )
    require_modest([result])
    if result.size != 1:
        raise ModelError(
            f"the loss of one record must be a scalar, but {brief(result)} has shape "
            f"{result.shape}; check the shapes of the data arrays, or add it up with cp.sum"
        )
    for node in nodes(result):
        if isinstance(node, cp.Variable) and node is not w:
            raise ModelError(
                f"the loss has the variable {node.name()} besides the weights; make it part of "
                f"w, such as w[-1] for an intercept"
            )
        if not isinstance(node, Atom | cp.Variable | cp.Parameter | cp.Constant):
            raise ModelError(f"a loss cannot contain {node}; constraints belong in the domain")
        if not node.args and node.is_complex():  # No atom makes real arguments complex.
            raise ModelError(f"the loss must be real throughout, but {brief(node)} is complex")
        limit_count(node)
    return rewrite(result, _fixed)


def _fixed(_: Expression, node: Expression) -> Expression:
    for item in (node, *settings(node)):
        if _is_own_parameter(item) and item.value is None:
            raise ModelError(f"the loss has the parameter {item.name()}, which has no value")
    if isinstance(node, Power):
        # CVXPY judges its usual power by a nearby fraction, and takes an exact square for rising.
        # So an exponent becomes the fraction that it is up to rounding, and any other stays exact.
        base, exponent = node.args[0], float(node.p.value)
        if not math.isfinite(exponent):
            raise ModelError(NO_POWER)
        power = partial(cp.power, base, max_denom=max(node.max_denom, int(abs(exponent)) + 2))
        fraction = float(power(exponent).p_used)
        is_fraction = abs(fraction - exponent) <= 1e-15 * max(abs(exponent), 1)
        return power(fraction) if is_fraction else power(exponent, approx=False)
    return cp.Constant(node.value) if _is_own_parameter(node) else node


def _is_own_parameter(node: Expression) -> bool:
    return isinstance(node, cp.Parameter) and not isinstance(node, Placeholder)
