"""Reads X as numbers and codes. A table in memory is read once, and plain numbers not at all.

A malformed value is refused, or in a lenient reading is a blank. A message never names a row.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lipext._trusted import matrices
from lipext._trusted.frames import hashing, inputs, series, values
from lipext._trusted.frames.identity import identity
from lipext._trusted.frames.schema import Encoding, label
from lipext._trusted.tables import is_dask
from lipext._types import Mask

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
    lenient : bool
        Whether infinity, empty text and whatever is not of its column's kind are blanks.
    is_fitted : bool
        Whether the encoding was made from another table, so that a column may be of the wrong kind.
    """

    encoding: Encoding
    lenient: bool
    is_fitted: bool = False

    def fields(self, X: Any) -> tuple[tuple[Any, ...], Callable[..., Features]]:
        """Return fields for a `Table`, and the function that reads their slices."""
        if is_dask(X):
            # What the dtypes rule out is refused even if there is no row to read.
            none = inputs.header(X)
            self._read(sparse.csr_array(none) if inputs.is_sparse(X) else none)
            return (X,), self._read_joined
        numbers, codes = self._read(X)
        if isinstance(numbers, _Columns) and np.prod(numbers.shape) <= _MOST_JOINED:
            numbers = numbers[:]
        return (numbers, codes), self._finite

    def _read_joined(self, X: Any) -> Features:
        numbers, codes = self._read(X)
        return self._finite(numbers[:], codes)

    def _finite(self, numbers: Any, codes: NDArray[np.int32]) -> Features:
        if not self.lenient or is_finite(numbers):
            return numbers, codes
        if sparse.issparse(numbers):
            return matrices.with_entries(numbers, without_infinity(numbers.data)), codes
        return without_infinity(numbers), codes

    @np.errstate(all="ignore")
    def _read(self, X: Any) -> Features:
        encoding, size = self.encoding, X.shape[0]
        codes = np.empty((size, len(encoding.nominal)), dtype=np.int32, order="F")
        if sparse.issparse(X):
            if encoding.nominal or encoding.times:
                raise ValueError(
                    "a sparse X holds only numbers: it cannot have categories, dates or text"
                )
            X = matrices.canonical(X)  # Dask may have joined its blocks in another format.
            entries = series.as_numbers(X.data, "X")
            return sparse.csr_array((entries, X.indices, X.indptr), X.shape), codes
        is_plain = type(X) is np.ndarray and X.dtype.kind in "biuf" and X.dtype.itemsize <= 8
        if is_plain and not encoding.nominal and not encoding.times:
            return X, codes
        columns = inputs.columns_of(X)
        if self.is_fitted:
            for position in (*encoding.numeric, *encoding.text):
                self._check_kind(columns[position], position)
        for place, position in enumerate(encoding.nominal):
            codes[:, place] = self._codes(columns[position], position)
        return _Columns([self._numbers(columns[i], i) for i in encoding.numeric], size), codes

    def _codes(self, column: series.Series, position: int) -> NDArray[np.int32]:
        items, rows = series.distinct(column)
        if position in self.encoding.categories:
            return positions_among(items, self.encoding.categories[position]).take(rows)
        # Dask's unknown categories are text, whatever their type.
        kinds = values.WORDS if series.kind_of(column) == "category" else ("text",)

        def code(item: Any) -> int:
            if values.kind_of(item) not in kinds:
                return MISSING
            return hashing.fingerprint(values.as_text(item, self.encoding.old_spelling))

        codes = np.array(values.each(code, items, MISSING), dtype=np.int32)
        if self.lenient:
            codes[codes == hashing.BLANK] = MISSING
        return codes.take(rows)

    def _numbers(self, column: series.Series, position: int) -> NDArray[Any]:
        if self.lenient:
            return series.numbers_or_blanks(column, self.encoding.kinds(position))
        return series.as_numbers(column, label(self.encoding.names[position]))

    def _check_kind(self, column: series.Series, position: int) -> None:
        """Refuse values of another kind than in the fit. If lenient, only where there is no other.

        A column of blanks passes, since readers give it any dtype.
        """
        kind, wanted = series.kind_of(column), self.encoding.kinds(position)
        if {"flag": "number", "category": "text"}.get(kind, kind) in wanted:
            return
        held = series.kinds_held(column, self.lenient)
        if held <= set(wanted) or (self.lenient and held & set(wanted)):
            return
        name = label(self.encoding.names[position])
        if "other" in held:
            raise series.other_objects(name)
        if kind == "category" and "text" in held:
            raise ValueError(f"{name} is categorical, but was not in fit")
        found, before = (
            " or ".join(word for each, word in values.WORDS.items() if each in kinds)
            for kinds in (held - set(wanted), wanted)
        )
        raise ValueError(f"{name} holds {found}, but held {before} in fit{_ADVICE[wanted[0]]}")


_ADVICE = {
    "number": "",
    "text": ". Read it with read_csv's dtype=str, since a number has lost its spelling",
    "date": ". Convert it with pandas.to_datetime",
    "duration": ". Convert it with pandas.to_timedelta",
}


@np.errstate(all="ignore")
def positions_among(items: Sequence[Any], levels: Sequence[Any]) -> NDArray[np.int32]:
    """Return each item's position: of the level that equals it, or else of the only one like it.

    A level is like an item if it is spelled alike, or rounds to it in the item's own precision.
    """
    equal = {identity(level): place for place, level in enumerate(levels)}
    alike = _if_single(map(values.as_text, levels))
    alike.setdefault("", MISSING)
    floats = [values.as_float(x) if values.kind_of(x) == "number" else np.nan for x in levels]
    rounded = {kind: _if_single(map(kind, floats)) for kind in (np.float16, np.float32)}

    def position(item: Any) -> int:
        key = identity(item)
        if key is None:
            return MISSING
        if key in equal:
            return equal[key]
        if values.is_narrow(item) and np.isfinite(item) and item in rounded[type(item)]:
            return rounded[type(item)][item]
        if isinstance(item, values.ArrowUUID) and item.bytes in equal:
            return equal[item.bytes]
        return alike.get(values.as_text(item), UNDECLARED)

    return np.array(values.each(position, items, UNDECLARED), dtype=np.int32)


def _if_single(keys: Iterable[Any]) -> dict[Any, int]:
    """Return the position of each key, or `UNDECLARED` for one that is repeated."""
    places: dict[Any, int] = {}
    for place, key in enumerate(keys):
        places[key] = UNDECLARED if key in places else place
    return places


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


#: A key of `_MESSAGES`, and the column of X or the name of the argument that it is about.
Fault: TypeAlias = tuple[str, int | str]

_MESSAGES = {
    "undeclared": (
        "{place} has a value that is not among its declared levels. List every level in "
        "categories= or in the dtype before fitting, or fit with nan_policy='impute', which reads "
        "such a value as a blank"
    ),
    "blank": (
        "Input {input} contains NaN, or blank or masked entries{where}. Fit with "
        "nan_policy='impute' to accept them, or fill them by a public rule. nan_policy='omit' "
        "leaves their rows out of a fit, and predicts no label for them. Drop rows yourself only "
        "with neighbors='add-remove', since their number is otherwise public"
    ),
    "infinite": "Input {input} contains infinity{where}",
    "foreign": "y contains labels that are not among the classes",
    "negative": "Negative values in sample_weight: weights must be zero or more",
}


def feature_faults(numbers: Any, codes: Any, encoding: Encoding, allow_blanks: bool) -> set[Fault]:
    """Return what is wrong with a chunk of X."""
    tests: dict[str, Any] = {"infinite": np.isinf} | ({} if allow_blanks else {"blank": np.isnan})
    faults: set[Fault] = set()
    if not is_finite(numbers):
        for fault, test in tests.items():
            if sparse.issparse(numbers):
                places = np.unique(numbers.indices[test(numbers.data)])
            else:
                places = np.flatnonzero(test(numbers).any(axis=0))
            faults |= {(fault, encoding.numeric[place]) for place in places}
    if not allow_blanks and codes.min(initial=0) < 0:
        for fault, code in (("blank", MISSING), ("undeclared", UNDECLARED)):
            places = np.flatnonzero((codes == code).any(axis=0))
            faults |= {(fault, encoding.nominal[place]) for place in places}
    return faults


def vector_faults(name: str, vector: Any, allow_blanks: bool, if_negative: str = "") -> set[Fault]:
    """Return what is wrong with a chunk of the targets or of the weights."""
    found = {
        "blank": not allow_blanks and np.isnan(vector).any(),
        "infinite": np.isinf(vector).any(),
        if_negative: if_negative and (vector < 0).any(),
    }
    return {(fault, name) for fault, is_found in found.items() if is_found}


def refuse(chunks: Iterable[set[Fault]], encoding: Encoding) -> None:
    """Raise for the first of the faults, in an order that does not depend on that of the rows."""
    faults = set().union(*chunks)
    for fault, message in _MESSAGES.items():
        if columns := [at for kind, at in faults if kind == fault and isinstance(at, int)]:
            name = encoding.names[min(columns)]
            where = f", in column {name!r}"
            raise ValueError(message.format(input="X", place=label(name), where=where))
        if arguments := [at for kind, at in faults if kind == fault]:
            raise ValueError(message.format(input=max(arguments), where=""))


def without_infinity(numbers: NDArray[Any]) -> NDArray[Any]:
    """Return a copy with blanks in the place of infinity."""
    return np.where(np.isinf(numbers), np.nan, numbers)


def is_finite(numbers: Any) -> bool:
    """Tell quickly whether all entries are finite. It may say no if their sums overflow."""
    if numbers.dtype.kind != "f":
        return True
    if sparse.issparse(numbers):
        return bool(np.isfinite(numbers.data.sum()))
    return bool(np.isfinite(np.ones(len(numbers), numbers.dtype) @ numbers).all())


def incomplete(numbers: Any, codes: Any) -> Mask:
    """Return which rows have a blank or an undeclared level."""
    rows = (codes < 0).any(axis=1)
    if sparse.issparse(numbers):
        blanks = np.flatnonzero(np.isnan(numbers.data))
        rows[np.searchsorted(numbers.indptr, blanks, "right") - 1] = True
    elif not is_finite(numbers):
        rows |= np.isnan(numbers).any(axis=1)
    return np.asarray(rows)
