"""Turns raw rows into the standardised rows that a linear model is fitted to."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from lipext._trusted.frames import hashing
from lipext._trusted.matrices import Matrix
from lipext._trusted.rows import raw
from lipext._types import Array, Index, Rows

#: NumPy's loops are slow over short rows, so rows are joined into lines of about this many entries.
_LINE = 2**13
#: Rows are stored sparsely once they have this many columns for each that can be filled.
_SPARSE_FROM = 4


class Standard(NamedTuple):
    """Standardised rows with their targets and weights. A row with no say has the weight zero."""

    features: Matrix
    target: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Scaled:
    """The numeric columns at `places`, less their centres, over their scales, within ±`bounds`.

    A blank becomes 0. Sparse rows are not centred.
    """

    places: Index
    centers: Array
    scales: Array
    bounds: Array

    @property
    def width(self) -> int:
        return len(self.places)

    def matrix(self, numbers: Any, width: int) -> Matrix:
        """Return the columns. Dense ones come first in rows of `width` entries, followed by 0."""
        numbers = numbers if self.width == numbers.shape[1] else numbers[:, self.places]
        if sparse.issparse(numbers):
            values = numbers.data / self.scales.take(numbers.indices)
            _hold(values, self._common_bound or self.bounds.take(numbers.indices))
            return sparse.csr_array((values, numbers.indices, numbers.indptr), shape=numbers.shape)
        size, joined = len(numbers), max(_LINE // max(width, 1), 1)
        lines = np.empty((-(-size // joined), joined * width))
        block = lines.reshape(len(lines) * joined, width)
        block[:size, : self.width], block[:size, self.width :], block[size:] = numbers, 0.0, 0.0
        padded = np.zeros((3, joined, width))
        padded[..., : self.width] = np.array([self.centers, 1 / self.scales, self.bounds])[:, None]
        centers, factors, bounds = padded.reshape(3, joined * width)
        if self.centers.any():
            lines -= centers
        lines *= factors
        _hold(lines, self._common_bound or bounds)
        return block[:size]

    def with_one(self, places: Index, length: float, rows: Rows) -> Array:
        """Return the dense columns at `places` and a 1, over `length`. A row with no say is 0."""
        block = np.ones((len(rows.target), len(places) + 1))
        block[:, :-1] = self.matrix(rows.numbers, self.width)[:, places]
        lengths = np.maximum(np.sqrt(np.vecdot(block, block)), length)
        return np.asarray(block * (raw.has_say(rows) / lengths)[:, None])

    @cached_property
    def _common_bound(self) -> float | None:
        """Clipping at one number is several times as quick as at an array."""
        return float(self.bounds[0]) if len(set(self.bounds)) == 1 else None


@dataclass(frozen=True, eq=False)
class Mixing:
    """Replaces the dense scaled columns x at `places` by `matrix`·(x − `means`)."""

    places: Index
    means: Array
    matrix: Array

    def apply(self, block: Array) -> None:
        """Change the rows in place. A product of matrices may round a row by where it stands."""
        centred = np.ascontiguousarray(block[:, self.places] - self.means)
        block[:, self.places] = np.vecdot(centred[:, None, :], self.matrix)


class Entries(Protocol):
    """`width` further columns, of which each row fills `filled`."""

    @property
    def width(self) -> int: ...

    @property
    def filled(self) -> int: ...

    def entries(self, rows: Rows) -> tuple[Index, Array]:
        """Return the ascending columns, counted from 0, and the values of each row's entries."""


@dataclass(frozen=True, eq=False)
class Lookup:
    """An entry for each of the codes at `places`, from a table with a line for each level.

    Attributes
    ----------
    starts : integer array
        Where each code's levels begin in `columns` and `values`.
    buckets : int, optional
        If the codes are fingerprints of text, the number of buckets, which are their levels.
    """

    width: int
    places: Index
    starts: Index
    columns: Index
    values: Array
    buckets: int | None = None

    @property
    def filled(self) -> int:
        return len(self.places)

    def entries(self, rows: Rows) -> tuple[Index, Array]:
        levels = rows.codes[:, self.places]
        if self.buckets is not None:
            levels = hashing.bucket_of(levels, self.buckets)
        lines = levels + self.starts
        return self.columns.take(lines, mode="clip"), self.values.take(lines, mode="clip")


@dataclass(frozen=True)
class Constant:
    """A column of ones, or no column."""

    width: int

    @property
    def filled(self) -> int:
        return self.width

    def entries(self, rows: Rows) -> tuple[Index, Array]:
        shape = (len(rows.target), self.width)
        return np.zeros(shape, np.int32), np.ones(shape)


@dataclass(frozen=True, eq=False)
class Columns:
    """The scaled numbers, and then all other columns in turn."""

    numbers: Scaled
    others: tuple[Entries, ...]
    mixing: Mixing | None = None

    @property
    def width(self) -> int:
        return self.numbers.width + sum(each.width for each in self.others)

    @property
    def stored(self) -> int:
        """The entries that are stored of a row of dense input."""
        filled = self.numbers.width + sum(each.filled for each in self.others)
        return filled if self.width >= _SPARSE_FROM * filled else self.width

    def standardise(self, rows: Rows) -> Standard:
        """Return the rows as the fit sees them, once their weights and targets are settled."""
        return Standard(self._features(rows), rows.target, np.asarray(rows.weights))

    def _features(self, rows: Rows) -> Matrix:
        block, count = self.numbers.matrix(rows.numbers, self.stored), self.numbers.width
        if self.mixing:
            self.mixing.apply(block)
        columns, values = self._entries(rows)
        if sparse.issparse(block):
            return _appended(block, columns, values, self.width)
        if self.stored == self.width:
            np.put_along_axis(block, columns, values, axis=1)
            return block
        block[:, count:] = values
        own = np.broadcast_to(np.arange(count, dtype=np.int32), (len(block), count))
        ends = self.stored * np.arange(len(block) + 1, dtype=np.int32)
        parts = block.ravel(), np.hstack([own, columns]).ravel(), ends
        return sparse.csr_array(parts, shape=(len(block), self.width))

    def _entries(self, rows: Rows) -> tuple[Index, Array]:
        size, start = len(rows.target), self.numbers.width
        columns, values = [np.empty((size, 0), np.int32)], [np.empty((size, 0))]
        for each in self.others:
            own, entries = each.entries(rows)
            columns.append(own.clip(0, each.width - 1) + start)  # SciPy does not check them.
            values.append(entries)
            start += each.width
        return np.hstack(columns, dtype=np.int32), np.hstack(values)


def _hold(values: Array, bounds: Array | float) -> None:
    if isinstance(bounds, float):
        values.clip(-bounds, bounds, out=values)
    else:
        np.maximum(np.minimum(values, bounds, out=values), -bounds, out=values)
    if np.isnan(values.max(initial=0.0)):
        values[np.isnan(values)] = 0.0


def _appended(numbers: Matrix, columns: Index, values: Array, width: int) -> Matrix:
    """Return a CSR array of `width` columns, with as many more entries at the end of each row."""
    size, added = values.shape
    ends = numbers.indptr + added * np.arange(size + 1, dtype=numbers.indptr.dtype)
    is_old = np.ones(ends[-1], dtype=bool)
    places = ends[1:, None] - np.arange(added, 0, -1)
    is_old[places] = False
    data, indices = np.empty(ends[-1]), np.empty(ends[-1], dtype=numbers.indices.dtype)
    data[is_old], indices[is_old] = numbers.data, numbers.indices
    data[places], indices[places] = values, columns
    return sparse.csr_array((data, indices, ends), shape=(size, width))
