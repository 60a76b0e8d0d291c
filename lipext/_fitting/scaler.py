"""Centres, scales and bounds the numeric columns of a chunk. Most of a pass is spent here."""

from typing import Any

import numpy as np
from scipy import sparse

from lipext._fitting.scaling import Scaling
from lipext._trusted.matrices import Matrix
from lipext._types import Array, Index

#: NumPy's loops are slow over short rows, so rows are joined into lines of about this many entries.
_LINE = 2**13


class Scaler:
    """Puts the `kept` columns first in new rows of `width` entries, of which the rest are 0.

    Each column is held within its `reach`. Sparse rows keep their own width, and are not centred.
    """

    def __init__(
        self, scaling: Scaling, reach: Array, kept: Index, width: int, blanks: bool
    ) -> None:
        self._kept, self._width, self._blanks = kept, width, blanks
        self._joined = max(_LINE // max(width, 1), 1)
        self._centers = self._line(scaling.centers) if scaling.centers[kept].any() else None
        self._factors = self._line(1 / scaling.scales)
        reaches = np.unique(reach[kept])
        self._reach = float(reaches[0]) if len(reaches) == 1 else self._line(reach)

    def apply(self, numbers: Any) -> Matrix:
        """Return the new rows, with 0 for NaN."""
        numbers = numbers if len(self._kept) == numbers.shape[1] else numbers[:, self._kept]
        if sparse.issparse(numbers):
            columns, reach = numbers.indices, self._reach
            values = self._factors.take(columns)
            values *= numbers.data
            self._hold(values, reach if isinstance(reach, float) else reach.take(columns))
            return sparse.csr_array((values, columns, numbers.indptr), shape=numbers.shape)
        size, count = numbers.shape
        lines = np.empty((-(-size // self._joined), len(self._factors)))
        block = lines.reshape(len(lines) * self._joined, self._width)
        block[:size, :count], block[:size, count:], block[size:] = numbers, 0.0, 0.0
        if self._centers is not None:
            lines -= self._centers
        lines *= self._factors
        self._hold(lines, self._reach)
        return block[:size]

    def _hold(self, values: Array, reach: Array | float) -> None:
        if not isinstance(reach, float):  # `clip` is slow between arrays.
            np.maximum(np.minimum(values, reach, out=values), -reach, out=values)
        elif reach < np.inf:
            values.clip(-reach, reach, out=values)
        if self._blanks and np.isnan(values.max(initial=0.0)):
            values[np.isnan(values)] = 0.0

    def _line(self, values: Array) -> Array:
        row = np.zeros(self._width)
        row[: len(self._kept)] = values[self._kept]
        return np.tile(row, self._joined)
