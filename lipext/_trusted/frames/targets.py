"""Reads the user's y, and settles the set of class labels without looking where it can."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lipext._errors import PrivacyLeakWarning
from lipext._trusted.frames import features, inputs, series, values
from lipext._trusted.tables import Table, is_dask
from lipext._types import Array

#: Labels within one of these pairs are taken to be that pair, so the data does not decide it.
_CONVENTIONS = ((0, 1), (-1, 1))


@dataclass(frozen=True, repr=False, eq=False)
class Target:
    """A result of `as_vector`, with the function that reads a series of it as numbers."""

    values: Any
    read: Callable[[series.Series], Array]
    classes: NDArray[Any] | None = None


def amounts(y: Any) -> Target:
    """Return a regressor's target."""
    column = series.as_series(inputs.header(y))
    if series.kind_of(column) == "text":
        raise ValueError(
            "y holds strings, not numbers. Convert it, with read_csv's decimal=, thousands= or "
            "na_values=. For labels, use a classifier"
        )
    return Target(y, partial(read_numbers, "y"))


def labels(y: Any, classes: NDArray[Any]) -> Target:
    """Return a classifier's target."""
    return Target(y, partial(_read_labels, classes), classes)


def read_numbers(name: str, part: series.Series) -> Array:
    """Return floats, with NaN for blanks."""
    kind = series.kind_of(part)
    if kind == "time" or (kind == "object" and "time" in series.kinds_held(part)):
        raise ValueError(f"{name} holds dates or durations; convert it to days or seconds")
    return np.asarray(series.as_numbers(part, name), dtype=np.float64)


def _read_labels(classes: NDArray[Any], part: series.Series) -> Array:
    """Return each label's position among `classes`: NaN if it is blank, negative if foreign."""
    if _is_numeric(part) and classes.dtype.kind in "biuf":
        places = np.minimum(np.searchsorted(classes, part), len(classes) - 1)
        return np.where(np.isnan(part), np.nan, np.where(classes[places] == part, places, -1.0))
    items, rows = _distinct(part)
    places = places_among(items, classes)
    return np.where(places == features.MISSING, np.nan, places)[rows]


def places_among(items: list[Any], classes: NDArray[Any]) -> NDArray[np.int32]:
    """Return each item's position among `classes`, or a negative code."""
    known = list(classes) if classes.dtype.kind in "mM" else classes.tolist()
    return features.positions_among(items, known)


def find_classes(y: Any, declared: Any) -> NDArray[Any]:
    """Return the sorted labels: as declared, by dtype, by convention, or else from the data."""
    column = series.as_series(inputs.header(y))
    if declared is not None:
        return _checked(declared, "classes")
    if (levels := series.declared_levels(column)) is not None:
        return _checked(levels, "the categories of y")
    if series.kind_of(column) == "flag":
        return np.array([False, True])
    seen = _seen(y)
    if any(isinstance(label, float) and np.isinf(label) for label in seen):
        raise ValueError("y contains infinity")
    numeric = (label for label in seen if values.kind_of_type(type(label)) == "number")
    if any(values.as_float(label) % 1 for label in numeric):
        raise ValueError("Unknown label type: continuous. For a numeric target, use a regressor")
    for pair in _CONVENTIONS:
        if seen <= set(pair):
            return np.array(pair, dtype=_label_dtype(column.dtype))
    if len(seen) == 1:
        raise ValueError("y holds only one class; list all the possible labels in classes=")
    classes = _checked(list(seen), "the labels in y")
    warnings.warn(
        "The set of class labels was read from y, which the privacy guarantee does not cover: a "
        "rare label can reveal a person. Pass classes=, or give y a categorical dtype.",
        PrivacyLeakWarning,
        stacklevel=4,
    )
    return classes.astype(column.dtype) if _is_numeric(column) else classes


def _is_numeric(part: Any) -> bool:
    return type(part) is np.ndarray and part.dtype.kind in "biuf"


def _distinct(part: series.Series) -> tuple[list[Any], Any]:
    try:
        return series.distinct(part)
    except TypeError:
        raise ValueError("Unknown label type: labels must be numbers or strings") from None


@np.errstate(all="ignore")
def _seen(part: Any) -> set[Any]:
    if is_dask(part):
        return set().union(*Table.of(part, single_pass=True).collect(lambda chunk: _seen(*chunk)))
    part = series.as_series(part)
    if isinstance(part, np.ma.MaskedArray):
        part = part.compressed()
    items = np.unique(part).tolist() if _is_numeric(part) else _distinct(part)[0]
    present = (item for item in items if not values.is_missing(item))
    return {item for item in present if not isinstance(item, str) or item.strip()}


def _label_dtype(dtype: Any) -> Any:
    if isinstance(dtype, np.dtype):
        return dtype if dtype.kind in "iuf" else int
    return float if dtype.is_float() else int


def _checked(labels: Any, name: str) -> NDArray[Any]:
    if isinstance(labels, str) or not np.iterable(labels):
        raise TypeError(f"{name} must be a list of labels, not {type(labels).__name__}")
    items = list(labels)
    texts = sum(isinstance(item, str) for item in items)
    if 0 < texts < len(items) or any(np.ndim(item) or values.is_missing(item) for item in items):
        raise ValueError(f"{name} must be all strings or all numbers, and none may be missing")
    classes = np.unique(np.array(items))
    if len(classes) < max(2, len(items)):
        raise ValueError(f"{name} must be at least two classes, with none repeated")
    return classes
