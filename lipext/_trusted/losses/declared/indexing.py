"""Indexing by a record's field, as in ``w[k]``, rewritten as a product with a one-hot row."""

import numbers
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.index import special_index
from cvxpy.atoms.atom import Atom

from lipext._trusted.losses.declared.operations import OneHot
from lipext._trusted.losses.declared.placeholders import Derived, Placeholder, RecordNumber
from lipext._trusted.losses.declared.trees import Expression, nodes, rewrite
from lipext._types import Array, Shape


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
