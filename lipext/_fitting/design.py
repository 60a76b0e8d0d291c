"""Turns raw chunks into standardised rows, and weights back into the user's units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lipext import _matrices
from lipext._fitting import settings
from lipext._fitting.scaling import Scaling
from lipext._frames.rows import Rows
from lipext._matrices import Matrix
from lipext._types import Array, Index

#: Standardised targets are clipped here, far beyond where a record's influence stops growing.
_LIMIT = 2.0**100
LEAST_SCALE, LARGEST_SCALE = 2.0**-1020, 2.0**1020
#: Rows are stored sparsely once they have this many columns for each that can be filled.
_SPARSE_FROM = 6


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
    """

    numbers: Scaling
    reach: Array
    levels: tuple[int, ...]
    constant: float
    target_center: float = 0.0
    target_scale: float = 1.0
    mean_weight: float = 1.0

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
        sizes = (self.numbers.deviations / self.numbers.scales)[self.kept]
        others = np.r_[
            [settings.LEVEL if k > 2 else settings.SIDE for k in self.levels], self.constant
        ]
        square = np.minimum(1.0, settings.FLAG * sizes).sum() + others @ others
        return max(float(sizes.sum() + others.sum()), 1.0), max(float(square), 1.0)

    def standardise(self, rows: Rows) -> Standard:
        """Return the rows as the fit sees them."""
        omitted = np.isnan(rows.target)
        target = np.clip((rows.target - self.target_center) / self.target_scale, -_LIMIT, _LIMIT)
        weights = 1.0 - omitted if rows.weights is None else np.where(omitted, 0.0, rows.weights)
        return Standard(self._features(rows), np.where(omitted, 0.0, target), weights)

    def scaled(self, numbers: Any) -> Matrix:
        """Return the numeric columns that were kept, centred and scaled, with 0 for NaN."""
        kept = self.kept
        centers, scales = self.numbers.centers[kept], self.numbers.scales[kept]
        numbers = numbers if len(kept) == numbers.shape[1] else numbers[:, kept]
        if sparse.issparse(numbers):
            values = np.nan_to_num(numbers.data / scales[numbers.indices])
            return sparse.csr_array((values, numbers.indices, numbers.indptr), shape=numbers.shape)
        values = np.subtract(numbers, centers, dtype=np.float64, order="C")
        values *= 1 / scales
        values[np.isnan(values)] = 0.0
        return values

    def _features(self, rows: Rows) -> Matrix:
        numbers, reach, size = self.scaled(rows.numbers), self.reach[self.kept], len(rows.target)
        places = rows.codes + np.cumsum([0, *self.levels])[:-1]
        columns, values = (part[places] for part in self.coding)
        if self.constant:
            columns = np.c_[columns, np.full(size, self.dim - 1)]
            values = np.c_[values, np.full(size, self.constant)]
        if sparse.issparse(numbers):
            numbers.data = np.clip(numbers.data, -reach[numbers.indices], reach[numbers.indices])
            rest = _regular(columns - len(reach), values, self.dim - len(reach))
            return sparse.hstack([numbers, rest], format="csr")
        if self.dim >= _SPARSE_FROM * (len(reach) + values.shape[1]):
            own = np.broadcast_to(np.arange(len(reach)), numbers.shape)
            return _regular(
                np.c_[own, columns], np.c_[np.clip(numbers, -reach, reach), values], self.dim
            )
        block = np.zeros((size, self.dim))
        np.clip(numbers, -reach, reach, out=block[:, : len(reach)])
        np.put_along_axis(block, columns, values, axis=1)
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
    return _matrices.products(rows.features, w)


def _regular(columns: Index, values: Array, dim: int) -> Matrix:
    """Return the CSR array whose rows all have as many entries."""
    size, filled = values.shape
    parts = (
        values.ravel(),
        columns.astype(np.int32).ravel(),
        filled * np.arange(size + 1, dtype=np.int32),
    )
    return sparse.csr_array(parts, shape=(size, dim))
