"""What an atom does to one record's row, for the atoms that are known to treat rows separately.

An argument is either `Rows` or an expression that all records share. The records' axis is known by
where it came from. Only a shared argument that meets it is asked whether its rows are all alike.
"""

import math
import numbers
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.prod import Prod
from scipy import sparse

from lipext._trusted.losses.declared.tracing import Indicator
from lipext._trusted.losses.declared.trees import Expression
from lipext._trusted.programs import refusals
from lipext._trusted.programs.algebra import dense, fitted, repeated, reshaped
from lipext._trusted.programs.leaves import Weight
from lipext._trusted.programs.refusals import RefusalError
from lipext._types import Shape


@dataclass(frozen=True, eq=False)
class Rows:
    """A node with one `row` for each record along `axis`. The row lacks that axis.

    If the records were flattened or stacked along their own axis, `axis` is None, and two nodes
    hold their entries in the same places if they have the same `layout`.
    """

    row: Expression
    axis: int | None
    layout: Hashable = None


class OwnVariableError(Exception):
    """A variable that was taken to be shared has a row for each record."""

    def __init__(self, weight: Weight, axis: int) -> None:
        self.weight, self.axis = weight, axis


_ENTRYWISE = (Elementwise, AddExpression, NegExpression, cp.multiply, DivExpression)
_BROADCASTS = (Promote, cp.broadcast_to)
_STACKS = (Hstack, Vstack, Concatenate)
_PLAIN_REDUCTIONS = (Sum, cp.max, cp.min, cp.log_sum_exp, cp.norm1, cp.norm_inf, Prod)
REDUCTIONS = (*_PLAIN_REDUCTIONS, Pnorm, cp.sum_largest, cp.quad_over_lin)


def without(shape: Shape, axis: int) -> Shape:
    return (*shape[:axis], *shape[axis + 1 :])


def is_product(node: Expression) -> bool:
    return type(node) is MulExpression


def reduced_axes(node: Expression) -> tuple[int, ...]:
    ndim = node.args[0].ndim
    return tuple(range(ndim)) if node.axis is None else tuple(np.atleast_1d(node.axis) % ndim)


def row_axes(axes: tuple[int, ...], rows: Rows) -> Any:
    """Return the `axis=` argument that reduces a row as `axes` reduce the rows."""
    if rows.axis is None:
        return None
    inside = tuple(int(axis - (axis > rows.axis)) for axis in axes if axis != rows.axis)
    return None if len(inside) == rows.row.ndim else inside[0] if len(inside) == 1 else inside


def applied(node: Expression, args: list[Any]) -> Rows:
    """Return the rows of an atom that does not add up the records, from those of its arguments."""
    if isinstance(node, Wrap | cp.conj | cp.real):  # A user's word on a sign is no proof.
        return _first(args)[1]
    if any(isinstance(arg, Rows) and arg.axis is None for arg in args):
        return _of_flattened(node, args)
    for kinds, rule in _RULES:
        if isinstance(node, kinds):
            return rule(node, args)
    raise RefusalError(refusals.UNPROVED)


def row_along(arg: Any, axis: int) -> Expression:
    """Return one record's row of an argument that meets the records along `axis`."""
    if isinstance(arg, Rows):
        if arg.axis != axis:
            raise RefusalError(refusals.FLATTENED if arg.axis is None else refusals.PAIRED)
        return arg.row
    shape = without(arg.shape, axis)
    if arg.shape[axis] == 1:
        return reshaped(arg, shape)
    if isinstance(arg, Weight):
        raise OwnVariableError(arg, axis)
    if isinstance(arg, cp.Constant):
        return _constant_row(arg, axis)
    if isinstance(arg, _BROADCASTS):
        return fitted(_aligned(arg, 0, arg.args[0], axis), shape)
    if axis == 0 and (tile := _tile_of(arg)) is not None:
        return reshaped(tile, shape)
    place, source_axis = _source_of(arg, axis)
    args = list(arg.args)
    args[place] = Rows(row_along(args[place], source_axis), source_axis)
    return row_along(applied(arg, args), axis)


def _tile_of(node: Expression) -> Expression | None:
    """Return the row that ``cp.vstack([row] * n)`` or ``cp.kron(np.ones((n, 1)), row)`` repeats."""
    if isinstance(node, Vstack) and len(node.args) == node.shape[0]:
        return node.args[0] if all(arg is node.args[0] for arg in node.args) else None
    if isinstance(node, cp.kron) and node.args[0].shape == (node.shape[0], 1):
        return node.args[1] if _is_ones(node.args[0]) else None
    return None


def _is_ones(node: Expression) -> bool:
    return isinstance(node, cp.Constant) and bool((dense(node) == 1).all())


def _constant_row(constant: Expression, axis: int) -> Expression:
    value = constant.value
    if sparse.issparse(value) and value.ndim == 2:  # It may be too large to write out.
        least, most = (x.toarray().ravel() for x in (value.min(axis), value.max(axis)))
    else:
        least, most = dense(constant).min(axis), dense(constant).max(axis)
    if not np.array_equal(least, most):
        raise RefusalError(refusals.UNMARKED)
    return type(constant)(np.array(least))


def _source_of(node: Expression, axis: int) -> tuple[int, int]:
    """Return the argument of a shared node, and the axis of it, that the node's `axis` follows."""
    if is_product(node) and all(arg.ndim <= 2 for arg in node.args):
        return (0, 0) if axis == 0 and node.args[0].ndim == 2 else (1, 1)
    for place, arg in enumerate(node.args):
        for candidate in (k for k in range(arg.ndim) if arg.shape[k] == node.shape[axis]):
            if len(node.args) > 1 and not isinstance(node, REDUCTIONS):
                if candidate - arg.ndim == axis - node.ndim:
                    return place, candidate
                continue
            trial = Rows(cp.Parameter(without(arg.shape, candidate)), candidate)
            try:
                if place == 0 and applied(node, [trial, *node.args[1:]]).axis == axis:
                    return place, candidate
            except RefusalError:
                continue
    raise RefusalError(refusals.UNMARKED if isinstance(node, special_index) else refusals.UNPROVED)


def _first(args: list[Any]) -> tuple[int, Any]:
    return next((place, arg) for place, arg in enumerate(args) if isinstance(arg, Rows))


def _broadcast_axis(node: Expression, args: list[Any]) -> int:
    place, rows = _first(args)
    source = node.args[place]
    axis = int(rows.axis + node.ndim - source.ndim)
    if axis < 0 or node.shape[axis] != source.shape[rows.axis]:
        raise RefusalError(refusals.PAIRED)
    return axis


def _aligned(node: Expression, place: int, arg: Any, axis: int) -> Expression:
    """Return one record's part of an argument that is broadcast to the node."""
    own_axis = axis - node.ndim + node.args[place].ndim
    return row_along(arg, own_axis) if own_axis >= 0 or isinstance(arg, Rows) else arg


def _entrywise(node: Expression, args: list[Any]) -> Rows:
    axis = _broadcast_axis(node, args)
    parts = [_aligned(node, place, arg, axis) for place, arg in enumerate(args)]
    return Rows(fitted(node.copy(parts), without(node.shape, axis)), axis)


def _broadcast(node: Expression, args: list[Any]) -> Rows:
    axis = _broadcast_axis(node, args)
    return Rows(fitted(args[0].row, without(node.shape, axis)), axis)


def _of_flattened(node: Expression, args: list[Any]) -> Rows:
    rows = _first(args)[1]
    if isinstance(node, cp.reshape):
        layout = rows.layout if node.shape == node.args[0].shape else object()
        return Rows(rows.row, None, layout)
    parts = [arg.row if isinstance(arg, Rows) else repeated(arg) for arg in args]
    is_alike = all(
        arg.layout == rows.layout and source.shape == node.shape
        for arg, source in zip(args, node.args, strict=True)
        if isinstance(arg, Rows)
    )
    if not isinstance(node, _ENTRYWISE) or not is_alike or any(part is None for part in parts):
        raise RefusalError(refusals.FLATTENED)
    return Rows(node.copy([fitted(part, rows.row.shape) for part in parts]), None, rows.layout)


def _transposed(node: Expression, args: list[Any]) -> Rows:
    (rows,) = args
    order = [k % node.ndim for k in node.axes or reversed(range(node.ndim))]
    inside = [k - (k > rows.axis) for k in order if k != rows.axis]
    row = rows.row if inside == sorted(inside) else cp.transpose(rows.row, inside)
    return Rows(row, order.index(rows.axis))


def _reshaped(node: Expression, args: list[Any]) -> Rows:
    """The records keep an axis if it has as many entries before it, and as many along it."""
    (rows,), old = args, node.args[0].shape
    for axis, length in enumerate(node.shape):
        if length == old[rows.axis] and math.prod(node.shape[:axis]) == math.prod(old[: rows.axis]):
            return Rows(reshaped(rows.row, without(node.shape, axis), node.order), axis)
    return Rows(rows.row, None, (old, rows.axis, node.order))


def _stacked(node: Expression, args: list[Any]) -> Rows:
    place, rows = _first(args)
    axis = rows.axis + node.ndim - node.args[place].ndim
    along = node.axis if isinstance(node, Concatenate) else 0
    if isinstance(node, Hstack) and node.ndim > 1:
        along = 1
    if along is None or along == axis:
        if not all(isinstance(arg, Rows) for arg in args):
            raise RefusalError(refusals.FLATTENED)
        return Rows(cp.hstack([reshaped(arg.row, (arg.row.size,)) for arg in args]), None, object())
    parts = [_aligned(node, place, arg, axis) for place, arg in enumerate(args)]
    if node.ndim == 2:
        return Rows(cp.hstack([reshaped(part, (part.size,)) for part in parts]), axis)
    return Rows(cp.concatenate(parts, axis=along - (along > axis)), axis)


def _items(node: Expression) -> list[Any]:
    """Return the key of an index, with an item for every axis, and None for each new one."""
    key = node.get_data()[-1]
    items = list(key) if isinstance(key, tuple) else [key]
    if not any(item is Ellipsis for item in items):
        items.append(Ellipsis)
    place = next(k for k, item in enumerate(items) if item is Ellipsis)
    given = sum(item is not None for item in items) - 1
    items[place : place + 1] = [slice(None)] * (node.args[0].ndim - given)
    return items


def _is_whole(item: Any, length: int) -> bool:
    if not isinstance(item, slice):
        return False
    return item.start in (None, 0) and item.stop in (None, length) and item.step in (None, 1)


def _indexed(node: Expression, args: list[Any]) -> Rows:
    (rows,), items, old = args, _items(node), node.args[0].shape
    used = [place for place, item in enumerate(items) if item is not None]
    arrays = [np.asarray(i) for i in items if not isinstance(i, slice | numbers.Integral | None)]
    if any(array.dtype == bool and array.ndim != 1 for array in arrays):
        raise RefusalError(refusals.PICKED)
    if not _is_whole(items[used[rows.axis]], old[rows.axis]):
        is_lookup = len(arrays) > 1 and np.array_equal(arrays[0], np.arange(old[rows.axis]))
        raise RefusalError(refusals.UNMARKED if is_lookup else refusals.PICKED)
    items[used[rows.axis]] = slice(None)
    one, two = ((*old[: rows.axis], k, *old[rows.axis + 1 :]) for k in (1, 2))
    shapes = [np.broadcast_to(0, shape)[tuple(items)].shape for shape in (one, two)]
    axis = int(np.flatnonzero(np.not_equal(*shapes))[0])
    if all(_is_whole(items[place], length) for place, length in zip(used, old, strict=True)):
        row = rows.row
    elif rows.row.ndim == 1 or not arrays:
        row = rows.row[tuple(items[place] for place in used if place != used[rows.axis])]
    else:
        row = reshaped(rows.row, one)[tuple(items)]
    return Rows(reshaped(row, without(node.shape, axis)), axis)


def looked_up(node: Expression, source: Any, value_of: Callable[[Expression], Any]) -> Rows:
    """Return the rows of a `Lookup`, whose indices `value_of` reads."""
    items, shape = _items(node), node.args[0].shape
    if len(items) != len(shape) or len(shape) > 2 or any(k.ndim != 1 for k in node.indices):
        raise RefusalError(refusals.LOOKUP)
    axis = int(isinstance(items[0], slice))
    length = node.shape[axis]
    counted = [
        place
        for place, item in enumerate(items)
        if isinstance(item, np.ndarray | list | range) and np.array_equal(item, np.arange(length))
    ]
    if counted and shape[counted[0]] == length:
        source = row_along(source, counted[0])
        del items[counted[0]]
    elif isinstance(source, Rows):
        raise RefusalError(refusals.PICKED)
    for place, item in reversed(list(enumerate(items))):
        if any(item is each for each in node.indices):
            number = value_of(item)
            if not isinstance(number, Rows):
                raise RefusalError(refusals.LOOKUP)
            hot = Indicator(row_along(number, 0), source.shape[place])
            source = hot @ source if place == 0 else source @ hot
        elif not isinstance(item, slice | numbers.Integral):
            raise RefusalError(refusals.LOOKUP)
        elif not _is_whole(item, source.shape[place]):
            source = source[(*[slice(None)] * place, item)]
    return Rows(reshaped(source, without(node.shape, axis)), axis)


def _multiplied(node: Expression, args: list[Any]) -> Rows:
    left, right = args
    if node.args[0].ndim > 2 or node.args[1].ndim > 2:
        place, rows = _first(args)
        if rows.axis >= node.args[place].ndim - 2 or len({arg.ndim for arg in node.args}) > 1:
            raise RefusalError(refusals.UNPROVED)
        return Rows(row_along(left, rows.axis) @ row_along(right, rows.axis), rows.axis)
    if isinstance(left, Rows) and isinstance(right, Rows):
        raise RefusalError(refusals.PAIRED)
    if isinstance(left, Rows):
        return Rows(_product(left.row, right, without(node.shape, 0)), 0)
    return Rows(_product(left, right.row, node.shape[:-1]), node.ndim - 1)


def _product(left: Expression, right: Expression, shape: Shape) -> Expression:
    """Multiply matrices. A product with ones is how CVXPY, and many a user, spells a broadcast."""
    if left.shape[-1] == 1:
        for ones, other in ((left, right), (right, left)):
            if _is_ones(ones):
                return fitted(other, shape)
    return reshaped(MulExpression(left, right), shape)


def _reduced(node: Expression, args: list[Any]) -> Rows:
    rows, axes = args[0], reduced_axes(node)
    if any(isinstance(arg, Rows) for arg in args[1:]) or rows.axis in axes:
        raise RefusalError(refusals.UNPROVED)
    inside = row_axes(axes, rows)
    if isinstance(node, Pnorm):
        row = type(node)(rows.row, node.original_p, inside, False, node.max_denom)
    elif isinstance(node, cp.sum_largest):
        row = cp.sum_largest(rows.row, node.k, axis=inside)
    else:
        row = type(node)(rows.row, *args[1:], axis=inside)
    axis = rows.axis if node.keepdims else rows.axis - sum(int(k < rows.axis) for k in axes)
    return Rows(reshaped(row, without(node.shape, axis)), axis)


def _accumulated(node: Expression, args: list[Any]) -> Rows:
    (rows,), axes = args, reduced_axes(node)
    if rows.axis in axes:
        raise RefusalError(refusals.RUNNING)
    return Rows(type(node)(rows.row, axis=row_axes(axes, rows) or 0), rows.axis)


_RULES: list[tuple[Any, Callable[[Expression, list[Any]], Rows]]] = [
    (_ENTRYWISE, _entrywise),
    (MulExpression, _multiplied),
    (_BROADCASTS, _broadcast),
    (cp.transpose, _transposed),
    (cp.reshape, _reshaped),
    (_STACKS, _stacked),
    ((index, special_index), _indexed),
    (REDUCTIONS, _reduced),
    ((cp.cumsum, cp.cummax), _accumulated),
]
