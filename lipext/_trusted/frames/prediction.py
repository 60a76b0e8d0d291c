"""A fitted linear model's scores, one chunk at a time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lipext._trusted.frames import features, hashing
from lipext._trusted.frames.encoding import Encoding
from lipext._trusted.frames.records import blank_codes
from lipext._types import Array

#: Multiplied by this, no finite term overflows.
_SHRINK = 2.0**-600


@dataclass(frozen=True, eq=False)
class Scorer:
    """Turns the numbers and codes of a chunk into scores.

    Attributes
    ----------
    coefficients : array of shape (width,) or (width, models)
    bounds : array of shape (2, width), optional
        Numeric columns are held within them.
    fill_values : array of shape (width,), optional
        What stands for a blank. Without them, a row that has one scores NaN.
    score_bounds : array of shape (2,), optional
        The scores are held within them.
    """

    encoding: Encoding
    coefficients: Array
    intercept: Any
    bounds: Array | None
    fill_values: Array | None
    score_bounds: Array | None

    def __call__(self, numbers: Any, codes: Any) -> Array:
        unknown = None
        if not features.is_finite(numbers) or codes.min(initial=0) < 0:
            if self.fill_values is None:
                unknown = features.incomplete(numbers, codes)
            else:
                numbers = _filled(numbers, self.fill_values[self.encoding.numeric_places])
            codes = np.where(codes < 0, blank_codes(self.encoding), codes)
        scores = self._linear(numbers)
        for place, effect in enumerate(self._effects):
            scores += effect[self._levels(codes[:, place], self.encoding.nominal[place])]
        if unknown is not None:
            scores[unknown] = np.nan
        scores = np.asarray(scores + self.intercept)
        return scores if self.score_bounds is None else scores.clip(*self.score_bounds)

    def _levels(self, codes: Any, position: int) -> Any:
        if position in self.encoding.categories:
            return codes
        return hashing.level_of(codes, self.encoding.buckets, self.encoding.text[position])

    def _linear(self, numbers: Any) -> Array:
        if self._bounds is not None:
            numbers = _clipped(numbers, *self._bounds)
        scores = numbers @ self._slopes
        if np.isnan(scores).any():  # Terms of opposite sign may have overflowed.
            rescued = (numbers.astype(np.float64) * _SHRINK @ self._slopes) / _SHRINK
            scores = np.where(np.isnan(scores), rescued, scores)
        return np.asarray(scores)

    @cached_property
    def _slopes(self) -> Array:
        if not self.encoding.nominal:
            return self.coefficients
        return self.coefficients[self.encoding.numeric_places]

    @cached_property
    def _effects(self) -> list[Array]:
        return self.encoding.effects(self.coefficients)

    @cached_property
    def _bounds(self) -> Array | None:
        if self.bounds is None or np.isinf(self.bounds).all():
            return None
        return self.bounds[:, self.encoding.numeric_places]


def _filled(numbers: Any, fill_values: Array) -> Any:
    if not sparse.issparse(numbers):
        return np.where(np.isnan(numbers), fill_values, numbers)
    return _with_entries(numbers, _filled(numbers.data, fill_values[numbers.indices]))


def _clipped(numbers: Any, low: Array, high: Array) -> Any:
    if not sparse.issparse(numbers):
        return np.clip(numbers, low, high)
    if (full := np.flatnonzero((low > 0) | (high < 0))).size:  # Their zeros must move too.
        rows, columns = np.indices((numbers.shape[0], len(full))).reshape(2, -1)
        stored = numbers.tocoo()
        places = np.r_[stored.row, rows], np.r_[stored.col, full[columns]]
        numbers = sparse.csr_array((np.r_[stored.data, 0.0 * rows], places), numbers.shape)
    return _with_entries(numbers, numbers.data.clip(low[numbers.indices], high[numbers.indices]))


def _with_entries(matrix: Any, entries: Array) -> Any:
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
