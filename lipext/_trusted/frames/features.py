"""Reads X as numbers and codes. A table in memory is read once, and plain numbers not at all."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lipext._trusted import matrices
from lipext._trusted.frames import hashing, inputs, series, values
from lipext._trusted.frames.encoding import Encoding
from lipext._trusted.frames.schema import label
from lipext._trusted.tables import is_dask

#: The code of a blank.
MISSING = -1
#: The code of a value that is not among the declared levels.
UNDECLARED = -2
#: Columns with no more entries than this in all are joined once, and others in every pass.
_MOST_JOINED = 2**22

Features: TypeAlias = tuple[Any, NDArray[np.int32]]


@dataclass(frozen=True)
class FeatureReader:
    """Gives the numeric columns, and codes: declared levels first, then fingerprints of text.

    Attributes
    ----------
    empty_is_missing : bool
        Whether text of nothing but spaces is `MISSING`, rather than a value that is blank.
    """

    encoding: Encoding
    empty_is_missing: bool

    def fields(self, X: Any) -> tuple[tuple[Any, ...], Callable[..., Features]]:
        """Return fields for a `Table`, and the function that reads their slices."""
        if is_dask(X):
            return (X,), self._read_joined
        numbers, codes = self._read(X)
        if isinstance(numbers, _Columns) and np.prod(numbers.shape) <= _MOST_JOINED:
            numbers = numbers[:]
        return (numbers, codes), lambda *slices: slices

    def _read_joined(self, X: Any) -> Features:
        numbers, codes = self._read(X)
        return numbers[:], codes

    @np.errstate(all="ignore")
    def _read(self, X: Any) -> Features:
        encoding, size = self.encoding, X.shape[0]
        codes = np.empty((size, len(encoding.nominal)), dtype=np.int32, order="F")
        if sparse.issparse(X):
            if encoding.nominal:
                raise ValueError("a sparse X holds only numbers: it cannot have categories or text")
            X = matrices.canonical(X)  # Dask may have joined its blocks in another format.
            entries = series.as_numbers(X.data, "X")
            return sparse.csr_array((entries, X.indices, X.indptr), X.shape), codes
        is_plain = type(X) is np.ndarray and X.dtype.kind in "biuf" and X.dtype.itemsize <= 8
        if is_plain and not encoding.nominal:
            return X, codes
        columns = inputs.columns_of(X)
        for place, position in enumerate(encoding.nominal):
            items, rows = series.distinct(columns[position])
            codes[:, place] = self._codes(items, position).take(rows)
        return _Columns([self._numbers(columns[i], i) for i in encoding.numeric], size), codes

    def _codes(self, items: list[Any], position: int) -> NDArray[np.int32]:
        if position in self.encoding.categories:
            return positions_among(items, self.encoding.categories[position])
        codes = np.array(
            [
                MISSING if values.is_missing(item) else hashing.fingerprint(values.as_text(item))
                for item in items
            ],
            dtype=np.int32,
        )
        return np.where(codes == hashing.BLANK, MISSING, codes) if self.empty_is_missing else codes

    def _numbers(self, column: series.Series, position: int) -> NDArray[Any]:
        name, kind = label(self.encoding.names[position]), series.kind_of(column)
        levels = series.declared_levels(column) or ()
        if any(values.kind_of_type(type(level)) in ("text", "other") for level in levels):
            raise ValueError(f"{name} is categorical, but was not in fit")
        if kind == "time" and position not in self.encoding.times:
            raise ValueError(f"{name} holds dates or durations, but held numbers in fit")
        return series.as_numbers(column, name)


def positions_among(items: Sequence[Any], levels: Sequence[Any]) -> NDArray[np.int32]:
    """Return each item's position: of the level that equals it, or of the one spelled like it."""
    equal = {level: place for place, level in enumerate(levels)}
    alike: dict[str, int] = {"": MISSING}
    for place, text in enumerate(map(values.as_text, levels)):
        alike[text] = UNDECLARED if alike.get(text, MISSING) != MISSING else place

    def position(item: Any) -> int:
        if values.is_missing(item):
            return MISSING
        return equal[item] if item in equal else alike.get(values.as_text(item), UNDECLARED)

    return np.array([position(item) for item in items], dtype=np.int32)


class _Columns:
    """A matrix that is held as its columns, so that a large frame is never copied whole."""

    def __init__(self, columns: list[NDArray[Any]], size: int) -> None:
        self._columns, self.shape = columns, (size, len(columns))

    def __len__(self) -> int:
        return self.shape[0]

    @np.errstate(all="ignore")
    def __getitem__(self, rows: Any) -> NDArray[np.float64]:
        size = len(range(len(self))[rows] if isinstance(rows, slice) else rows)
        block = np.empty((size, len(self._columns)), order="F")
        for place, column in enumerate(self._columns):
            block[:, place] = column[rows]
        return block
