"""Turns raw chunks into standardised rows, and weights back into the user's units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lipext._fitting import settings
from lipext._fitting.scaler import Scaler
from lipext._fitting.scaling import Scaling
from lipext._trusted import matrices
from lipext._trusted.frames.rows import Rows
from lipext._trusted.matrices import Matrix
from lipext._types import Array, Index

#: Standardised targets are clipped here, far beyond where a record's influence stops growing.
_LIMIT = 2.0**100
LEAST_SCALE, LARGEST_SCALE = 2.0**-1020, 2.0**1020
#: Rows are stored sparsely once they have this many columns for each that can be filled.
_SPARSE_FROM = 4
#: The entries that a row of sparse input is taken to have, and how many more such may be held.
_SPARSE_ENTRIES, _SPARSE_ALLOWANCE = 32, 4


class Standard(NamedTuple):
    """Standardised rows with their targets and weights. An omitted row has the weight zero."""

    features: Matrix
    target: Array
    weights: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Design:
    """The numeric columns that were kept, then the nominal ones, then any constant column.

    A nominal column has an indicator for every level, so that no rare baseline adds its noise to
    all the others. Two levels share one column, with opposite signs.

    Attributes
    ----------
    reach : array of shape (p,)
        Each numeric column is held within this many scales of its centre.
    constant : float
        The value of the last column: 1, or 0 if there is none.
    mean_weight : float
        The mean weight of a unit, where the largest is 1.
    blanks, sparse : bool
        Whether a number may be NaN, and whether the numbers are a CSR array.
    """

    numbers: Scaling
    reach: Array
    levels: tuple[int, ...]
    constant: float
    target_center: float = 0.0
    target_scale: float = 1.0
    mean_weight: float = 1.0
    blanks: bool = True
    sparse: bool = False

    @cached_property
    def kept(self) -> Index:
        """The numeric columns that have a scale."""
        return np.flatnonzero(np.isfinite(self.numbers.scales))

    @cached_property
    def coding(self) -> tuple[Index, Array]:
        """For every level in turn, its column and its value there."""
        columns, values, start = [np.empty(0, np.intp)], [np.empty(0)], len(self.kept)
        for count in self.levels:
            columns.append(start + np.arange(count) * (count > 2))
            values.append(
                settings.SIDE * np.array([-1, 1])
                if count == 2
                else np.full(count, settings.LEVEL * (count > 2))
            )
            start += count if count > 2 else 1
        return np.concatenate(columns), np.concatenate(values)

    @cached_property
    def dim(self) -> int:
        """The number of weights."""
        return len(self.kept) + sum(k if k > 2 else 1 for k in self.levels) + bool(self.constant)

    @cached_property
    def typical(self) -> tuple[float, float]:
        """A guess at a row's ℓ1 norm, and at its squared Euclidean norm."""
        sizes = self.numbers.deviations[self.kept] / self.numbers.scales[self.kept]
        others = np.r_[
            [settings.LEVEL if k > 2 else settings.SIDE for k in self.levels], self.constant
        ]
        square = np.minimum(1.0, settings.FLAG * sizes).sum() + others @ others
        return max(float(sizes.sum() + others.sum()), 1.0), max(float(square), 1.0)

    def standardise(self, rows: Rows) -> Standard:
        """Return the rows as the fit sees them."""
        omitted, target = np.isnan(rows.target), rows.target - self.target_center
        target /= self.target_scale
        target.clip(-_LIMIT, _LIMIT, out=target)
        weights = np.ones(len(target)) if rows.weights is None else rows.weights.astype(np.float64)
        target[omitted] = weights[omitted] = 0.0
        return Standard(self._features(rows), target, weights)

    def scaled(self, numbers: Any) -> Matrix:
        """Return the numeric columns that were kept, centred and scaled, with 0 for NaN."""
        return self._unbounded.apply(numbers)

    @cached_property
    def _unbounded(self) -> Scaler:
        return self._scaler(np.full(len(self.reach), np.inf), len(self.kept))

    @cached_property
    def _bounded(self) -> Scaler:
        return self._scaler(self.reach, self.filled if self._is_sparse else self.dim)

    def _scaler(self, reach: Array, width: int) -> Scaler:
        return Scaler(self.numbers, reach, self.kept, width, self.blanks)

    @cached_property
    def filled(self) -> int:
        """The entries of a row that can be other than zero."""
        return len(self.kept) + len(self.levels) + bool(self.constant)

    @cached_property
    def _is_sparse(self) -> bool:
        return self.dim >= _SPARSE_FROM * self.filled

    @property
    def footprint(self) -> int:
        """The numbers that a row counts for in `Kernel.kept`. Sparse rows are slow to build."""
        if self.sparse or self._is_sparse:
            return -(-(_SPARSE_ENTRIES if self.sparse else self.filled) // _SPARSE_ALLOWANCE)
        return self.dim

    @cached_property
    def _template(self) -> tuple[Index, Array]:
        """The columns and the values of a row whose codes are all 0."""
        firsts, (columns, values) = np.cumsum([0, *self.levels])[:-1], self.coding
        own, last = np.arange(len(self.kept)), [self.dim - 1] * bool(self.constant)
        return (
            np.r_[own, columns[firsts], last].astype(np.int32),
            np.r_[0.0 * own, values[firsts], [self.constant] * len(last)],
        )

    def _entries(self, codes: Index, first: int) -> tuple[Index, Array]:
        """Return the columns and values of each row's entries from `first` on. Numbers are 0."""
        columns = np.tile(self._template[0][first:], (len(codes), 1))
        values = np.tile(self._template[1][first:], (len(codes), 1))
        start, sided = len(self.kept) - first, np.flatnonzero(np.array(self.levels) <= 2)
        columns[:, start : start + len(self.levels)] += codes
        columns[:, start + sided] -= codes[:, sided]
        values[:, start + sided] *= 1 - 2 * codes[:, sided]
        return columns.clip(0, self.dim - 1, out=columns), values  # SciPy does not check them.

    def _features(self, rows: Rows) -> Matrix:
        count = len(self.kept)
        if self._is_sparse and not count:
            return _regular(*self._entries(rows.codes, 0), self.dim)
        block = self._bounded.apply(rows.numbers)
        if sparse.issparse(block):
            return _appended(block, *self._entries(rows.codes, count), self.dim)
        if self._is_sparse:
            columns, values = self._entries(rows.codes, 0)
            block[:, count:] = values[:, count:]
            return _regular(columns, block, self.dim)
        if self.levels:
            np.put_along_axis(block, *self._entries(rows.codes, count), axis=1)
        elif self.constant:
            block[:, -1] = self.constant
        return block

    @np.errstate(all="ignore")
    def restore(self, w: Array) -> tuple[Array, float]:
        """Return finite coefficients and intercept. What floats cannot hold is left out."""
        centers, kept, (columns, values) = self.numbers.centers, self.kept, self.coding
        slopes = np.zeros(len(centers))
        slopes[kept] = w[: len(kept)] * (self.target_scale / self.numbers.scales[kept])
        slopes[~np.isfinite(slopes * centers)] = 0.0
        coefficients = np.r_[slopes, self.target_scale * values * w[columns]]
        level = self.constant * w[-1] if self.constant else 0.0
        intercept = self.target_center + self.target_scale * level - slopes @ centers
        if np.isfinite(intercept + np.abs(coefficients).max(initial=0.0) * (len(self.levels) + 2)):
            return coefficients, float(intercept)
        return np.zeros(len(coefficients)), self.target_center

    @np.errstate(all="ignore")
    def bounds(self) -> Array:
        """Return the lowest and highest value of each numeric column, in the user's units."""
        return np.asarray(
            self.numbers.centers + np.outer([-1, 1], self.reach * self.numbers.scales)
        )


def predictions(rows: Standard, w: Array) -> Array:
    """Return each row's score."""
    return matrices.products(rows.features, w)


def _regular(columns: Index, values: Array, dim: int) -> Matrix:
    """Return the CSR array whose rows all have as many entries."""
    size, filled = values.shape
    parts = (
        values.ravel(),
        columns.ravel(),
        filled * np.arange(size + 1, dtype=np.int32),
    )
    return sparse.csr_array(parts, shape=(size, dim))


def _appended(numbers: Matrix, columns: Index, values: Array, dim: int) -> Matrix:
    """Return a CSR array of `dim` columns, with as many further entries at the end of each row."""
    size, added = values.shape
    ends = numbers.indptr + added * np.arange(size + 1, dtype=numbers.indptr.dtype)
    is_old = np.ones(ends[-1], dtype=bool)
    places = ends[1:, None] - np.arange(added, 0, -1)
    is_old[places] = False
    data, indices = np.empty(ends[-1]), np.empty(ends[-1], dtype=numbers.indices.dtype)
    data[is_old], indices[is_old] = numbers.data, numbers.indices
    data[places], indices[places] = values, columns
    return sparse.csr_array((data, indices, ends), shape=(size, dim))
