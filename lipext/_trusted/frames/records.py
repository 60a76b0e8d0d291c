"""Assembles the checked records of a fit, which are then handed to the privacy kernel."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lipext._trusted.frames import features, hashing, inputs, persons, series
from lipext._trusted.frames.features import FeatureReader
from lipext._trusted.frames.schema import Encoding
from lipext._trusted.frames.targets import Target, read_numbers
from lipext._trusted.tables import Table, is_dask
from lipext._types import Array, Index, Rows


@dataclass(frozen=True, repr=False, eq=False)
class Records:
    """A table of records and, if the unit of privacy is the person, each row's person."""

    table: Table[Rows]
    persons: Index | None


def read_records(
    X: Any, target: Target, weights: Any, groups: Any, encoding: Encoding, nan_policy: str
) -> Records:
    """Check the data in one pass, and return it. Text is left as fingerprints.

    Unless `nan_policy` is "raise", a malformed value is a blank, and a row that belongs to nobody
    is left out. As a person of its own, it would let one person count many times.
    """
    lenient = nan_policy != "raise"
    table = aligned(X, target, weights, groups, encoding, nan_policy)
    rows = table.map(lambda chunk: chunk[0])
    faults = partial(record_faults, encoding, target.classes is not None, lenient)
    features.refuse(rows.collect(faults), encoding)
    if lenient:
        rows = rows.map(partial(_settled, blank_codes(encoding), nan_policy == "omit"))
    if groups is None:
        return Records(rows, None)
    if is_dask(groups):
        persons.identifiers(inputs.header(groups), lenient)  # Refuse its dtype even with no rows.
        chunks = table.collect(lambda chunk: persons.identifiers(chunk[1][0], lenient))
        codes, _ = persons.numbered(chunks)
    else:
        codes = persons.persons_of(groups, lenient)
    known = np.flatnonzero(codes != persons.NOBODY)
    return Records(rows if len(known) == len(codes) else rows.only(known), codes[known])


def aligned(
    X: Any,
    target: Target,
    weights: Any,
    groups: Any,
    encoding: Encoding,
    nan_policy: str,
    *,
    is_fitted: bool = False,
) -> Table[tuple[Rows, tuple[Any, ...]]]:
    """Return unchecked rows, each chunk beside its groups if there are any.

    All the fields go into one table, which alone can pair the rows of Dask collections.
    The rows for a model that `is_fitted` serve for one pass only.
    """
    lenient = nan_policy != "raise"
    features, read_features = FeatureReader(encoding, lenient, is_fitted).fields(X)
    vectors = [_vector(target.values, partial(target.read, lenient=lenient))]
    if weights is not None:
        vectors.append(_vector(weights, partial(_read_weights, lenient=lenient)))
    fields, readers = zip(*vectors, strict=True)
    if groups is not None and not is_dask(groups):  # Only its length is wanted here.
        groups = np.broadcast_to(False, len(groups))
    first, last = len(features), len(features) + len(fields)

    def read(chunk: tuple[Any, ...]) -> tuple[Rows, tuple[Any, ...]]:
        found = (reader(part) for reader, part in zip(readers, chunk[first:last], strict=True))
        return Rows(*read_features(*chunk[:first]), *found), chunk[last:]

    extra = [] if groups is None else [groups]
    return Table.of(*features, *fields, *extra, single_pass=is_fitted).map(read)


def as_weights(sample_weight: Any, lenient: bool = False) -> Any:
    """Return None, a series or a Dask collection. One number for all rows is as good as none."""
    if isinstance(sample_weight, numbers.Real):
        if not 0 < float(sample_weight) < np.inf:
            raise ValueError("a single sample_weight must be positive and finite")
        return None
    if sample_weight is None:
        return None
    return inputs.as_vector(sample_weight, "sample_weight", lenient=lenient)


def _read_weights(part: series.Series, lenient: bool) -> Array:
    weights = read_numbers("sample_weight", part, lenient)
    return np.where(weights < 0, np.nan, weights) if lenient else weights


def record_faults(
    encoding: Encoding, is_labelled: bool, allow_blanks: bool, rows: Rows
) -> set[features.Fault]:
    """Return what is wrong with a chunk."""
    faults = features.feature_faults(rows.numbers, rows.codes, encoding, allow_blanks)
    faults |= features.vector_faults("y", rows.target, allow_blanks, "foreign" * is_labelled)
    if rows.weights is not None:
        faults |= features.vector_faults("sample_weight", rows.weights, allow_blanks, "negative")
    return faults


def blank_codes(encoding: Encoding) -> Index:
    """Return the code that a blank takes in each nominal column. In omitted rows any will do."""
    last = [count - 1 for count in encoding.level_counts[: len(encoding.categories)]]
    return np.array(last + [hashing.BLANK] * len(encoding.text), dtype=np.int32)


def _vector(field: Any, read: Callable[[Any], Array]) -> tuple[Any, Callable[[Any], Array]]:
    if is_dask(field):
        read(series.as_series(inputs.header(field)))  # A wrong dtype is refused without any row.
        return field, lambda part: read(series.as_series(part))
    with np.errstate(all="ignore"):
        return read(field), np.asarray


def _settled(blanks: Index, omit: bool, rows: Rows) -> Rows:
    """Give blanks their codes, and omitted rows a target of NaN."""
    numbers, codes, target, weights = rows
    if omit:
        target = np.where(features.incomplete(numbers, codes), np.nan, target)
    if weights is not None:
        target, weights = np.where(np.isnan(weights), np.nan, target), np.nan_to_num(weights)
    if codes.min(initial=0) < 0:
        codes = np.where(codes < 0, blanks, codes)
    return Rows(numbers, codes, target, weights)
