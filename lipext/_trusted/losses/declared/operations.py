"""The operations of a compiled loss.

A value is a matrix with one row for each entry of the expression, in C order, and one column for
each record, or a single column if all records share it. No operation mixes columns, so a record's
result depends on that record alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np
from scipy import sparse

from lipext._trusted.losses.declared.rules import Slopes
from lipext._types import Array

#: Maps the loss's slope in the result, and an argument's position, to its slope in that argument.
Pullback: TypeAlias = Callable[[Array, int], Array]


class Operation(Protocol):
    """Equal operations compute the same function, so repeated work can be merged."""

    def __hash__(self) -> int: ...

    def apply(self, *args: Array) -> tuple[Array, Pullback]: ...


@dataclass(frozen=True)
class Entrywise:
    """A rule applied to each entry of arguments of one size."""

    rule: Callable[..., Slopes]
    settings: tuple[float, ...] = ()

    def apply(self, *args: Array) -> tuple[Array, Pullback]:
        value, slopes = self.rule(*args, *self.settings)
        return value, lambda adjoint, position: adjoint * slopes[position]


@dataclass(frozen=True)
class Reduction:
    """A rule applied down each column of the argument, read as a `length` × `groups` matrix."""

    rule: Callable[..., Slopes]
    length: int
    groups: int
    settings: tuple[float, ...] = ()

    def apply(self, *args: Array) -> tuple[Array, Pullback]:
        (x,) = args
        value, (slope,) = self.rule(x.reshape(self.length, self.groups, x.shape[1]), *self.settings)

        def pull(adjoint: Array, position: int) -> Array:
            product = adjoint * slope
            width = product.shape[-1]
            return np.broadcast_to(product, (self.length, self.groups, width)).reshape(-1, width)

        return value, pull


@dataclass(frozen=True)
class Gather:
    """Entries picked from the arguments laid end to end: indexing, stacking and broadcasting."""

    index: tuple[int, ...]
    sizes: tuple[int, ...]

    def apply(self, *args: Array) -> tuple[Array, Pullback]:
        width = max(x.shape[1] for x in args)
        wide = [x if x.shape[1] == width else np.broadcast_to(x, (len(x), width)) for x in args]
        joined = wide[0] if len(wide) == 1 else np.concatenate(wide)
        return joined.take(self.index, axis=0), lambda adjoint, at: self._scatters[at] @ adjoint

    @cached_property
    def _scatters(self) -> list[sparse.csr_array]:
        count, ends = len(self.index), np.cumsum(self.sizes)
        whole = sparse.csr_array((np.ones(count), (self.index, range(count))), (ends[-1], count))
        return [whole[end - size : end] for size, end in zip(self.sizes, ends, strict=True)]


@dataclass(frozen=True)
class MatrixProduct:
    """A `rows` × `inner` matrix times an `inner` × `columns` matrix."""

    rows: int
    inner: int
    columns: int

    def apply(self, *args: Array) -> tuple[Array, Pullback]:
        left = args[0].reshape(self.rows, self.inner, -1)
        right = args[1].reshape(self.inner, self.columns, -1)

        def pull(adjoint: Array, position: int) -> Array:
            adjoint = adjoint.reshape(self.rows, self.columns, -1)
            if position == 0:
                return _product(adjoint, right.swapaxes(0, 1))
            return _product(left.swapaxes(0, 1), adjoint)

        return _product(left, right), pull


def _product(left: Array, right: Array) -> Array:
    # BLAS would round a record's entries differently from one position to the next.
    product = left * right if left.shape[1] == 1 else np.einsum("ikm,kjm->ijm", left, right)
    return product.reshape(len(left) * right.shape[1], -1)


@dataclass(frozen=True)
class OneHot:
    """The row that is 1 at a record's index and 0 elsewhere, or NaN if that is no valid index."""

    length: int

    def apply(self, *args: Array) -> tuple[Array, Pullback]:
        hits = args[0] == np.arange(self.length)[:, None]
        return np.where(hits.any(axis=0), hits, np.nan), lambda adjoint, _: 0 * adjoint[:1]


@dataclass(frozen=True)
class SortedProduct:
    """The inner product of two arguments of one size, each sorted. The second is fixed."""

    def apply(self, *args: Array) -> tuple[Array, Pullback]:
        x, weights = np.broadcast_arrays(args[0], np.sort(args[1], axis=0))
        ranks = np.argsort(np.argsort(x, axis=0, kind="stable"), axis=0)
        slopes = np.take_along_axis(weights, ranks, axis=0)
        return (slopes * x).sum(axis=0, keepdims=True), lambda adjoint, _: adjoint * slopes
