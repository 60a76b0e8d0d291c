"""Reads the user's y, and settles the set of class labels without looking where it can."""

import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lipext._errors import PrivacyLeakWarning
from lipext._trusted.frames import features, inputs, series, values
from lipext._trusted.frames.identity import Tagged, identity
from lipext._trusted.frames.persons import Coded
from lipext._trusted.frames.voters import Voters, common
from lipext._trusted.silence import quiet
from lipext._types import Array

#: Labels within one of these pairs are taken to be that pair. The first is the default.
_BITS, _SIGNS = (0, 1), (-1, 1)
#: What a value that can be no label counts as, and why it is refused.
_INFINITE, _FRACTIONAL, _STRAY = (Tagged(None, name, None) for name in ("inf", "fraction", "stray"))
_REFUSALS = {
    _STRAY: "Unknown label type: labels must be numbers or strings",
    _INFINITE: "y contains infinity",
    _FRACTIONAL: "Unknown label type: continuous. For a numeric target, use a regressor",
}


@dataclass(frozen=True, repr=False, eq=False)
class Target:
    """A result of `as_vector`, with the function that reads a series of it as numbers.

    In ``read(part, lenient=True)``, whatever the model cannot fit is a blank.
    """

    values: Any
    read: Callable[..., Array]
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


def rates(y: Any, model: str, allow_zero: bool) -> Target:
    """Return the target of a regressor with a log link."""
    return Target(amounts(y).values, partial(_read_rates, model, allow_zero))


def labels(y: Any, classes: NDArray[Any]) -> Target:
    """Return a classifier's target."""
    return Target(y, partial(_read_labels, classes), classes)


def read_numbers(name: str, part: series.Series, lenient: bool) -> Array:
    """Return floats, with NaN for blanks."""
    kind = series.kind_of(part)
    held = series.kinds_held(part) if kind == "object" and not lenient else {kind}
    if held & set(values.TIMES):
        raise ValueError(f"{name} holds dates or durations; convert it to days or seconds")
    if not lenient:
        return np.asarray(series.as_numbers(part, name), dtype=np.float64)
    levels = series.declared_levels(part) or ()
    if kind == "other":
        raise series.other_objects(name)
    if kind == "text" or any(values.kind_of(level) != "number" for level in levels):
        raise ValueError(f"{name} holds strings, not numbers")
    numbers = series.numbers_or_blanks(part, ["number"])
    return features.without_infinity(np.asarray(numbers, dtype=np.float64))


def _read_rates(model: str, allow_zero: bool, part: series.Series, lenient: bool) -> Array:
    """The check of the records reads them all, before any ε is spent."""
    rates = read_numbers("y", part, lenient)
    if lenient:
        return np.where(rates >= 0 if allow_zero else rates > 0, rates, np.nan)
    if (rates < 0).any():
        raise ValueError(f"y contains negative values, which {model} cannot fit")
    if not allow_zero and (rates == 0).any():
        raise ValueError(
            f"y contains zeros, but {model} needs positive values at power 2. For amounts that may "
            "be zero, use TweedieRegressor with a power below 2"
        )
    return rates


def _read_labels(classes: NDArray[Any], part: series.Series, lenient: bool) -> Array:
    """Return each label's position among `classes`: NaN if it is blank, negative if foreign."""
    foreign = np.nan if lenient else -1.0
    if _is_numeric(part) and classes.dtype.kind in "biu":
        places = np.minimum(np.searchsorted(classes, part), len(classes) - 1)
        return np.where(np.isnan(part), np.nan, np.where(classes[places] == part, places, foreign))
    items, rows = series.distinct(part)
    places = places_among(items, classes)
    return np.where(places == features.MISSING, np.nan, np.where(places < 0, foreign, places))[rows]


def places_among(items: list[Any], classes: NDArray[Any]) -> NDArray[np.int32]:
    """Return each item's position among `classes`, or a negative code."""
    known = list(classes) if classes.dtype.kind in "mM" else classes.tolist()
    return features.positions_among(items, known)


def find_classes(y: Any, declared: Any, voters: Voters | None = None) -> NDArray[Any]:
    """Return the sorted labels: as declared, by dtype, by convention, or else from the data.

    A lenient reading passes over a value that only one unit holds, or that can be no label.
    """
    column = series.as_series(inputs.header(y))
    if declared is not None:
        return _checked(declared, "classes")
    if (levels := series.declared_levels(column)) is not None:
        return _checked(levels, "the categories of y")
    if series.kind_of(column) == "flag":
        return np.array([False, True])
    voters = voters or Voters()
    holders = voters.holders(y, _label_keys)
    seen = _agreed(holders) if voters.lenient else set(holders)
    for key, refusal in _REFUSALS.items():
        if key in seen:
            raise ValueError(refusal)
    if seen or series.kind_of(column) != "text" or not holders:
        for pair in (_BITS, _SIGNS):
            if seen <= set(pair):
                if pair == _SIGNS and holders[-1] < voters.safe_lead:
                    _warn_of_labels()
                return np.array(pair, dtype=_label_dtype(column.dtype))
    if len(seen) < 2:  # A classifier needs the rare labels after all.
        seen = set(holders) - set(_REFUSALS)
    if len(seen) < 2:
        raise ValueError("y holds only one class; list all the possible labels in classes=")
    classes = _checked(
        [key.value if isinstance(key, Tagged) else key for key in seen], "the labels in y"
    )
    _warn_of_labels()
    return classes.astype(column.dtype) if _is_numeric(column) else classes


def _warn_of_labels() -> None:
    warnings.warn(
        "The set of class labels was read from y, which the privacy guarantee does not cover: a "
        "rare label can reveal a person. Pass classes=, or give y a categorical dtype.",
        PrivacyLeakWarning,
        stacklevel=5,
    )


def _is_numeric(part: Any) -> bool:
    return type(part) is np.ndarray and part.dtype.kind in "biuf"


def _label_keys(part: Any) -> Coded:
    items, rows = series.distinct(series.as_series(part))
    return values.each(_label_key, items, _STRAY), rows


def _label_key(label: Any) -> Any:
    if values.is_empty(label):
        return None
    if values.kind_of(label) == "number":
        number = values.as_float(label)
        if not number.is_integer():
            return _INFINITE if np.isinf(number) else _FRACTIONAL
    key = identity(label)
    return _STRAY if isinstance(key, tuple) else key


@quiet()
def _agreed(holders: Counter[Any]) -> set[Any]:
    """Return the labels that two or more units hold, of the kind that is held most."""
    kinds: dict[str, Counter[Any]] = {kind: Counter() for kind in (*values.WORDS, "fraction")}
    for key, count in common(holders).items():
        if key == _FRACTIONAL:
            kinds["fraction"][key] = count
        elif key not in _REFUSALS:
            kind = values.kind_of_type(type(key.value if isinstance(key, Tagged) else key))
            kinds[kind][key] = count
    return set(max(kinds.values(), key=Counter.total))


def _label_dtype(dtype: Any) -> Any:
    if isinstance(dtype, np.dtype):
        return dtype if dtype.kind in "iuf" else int
    return float if dtype.is_float() else int


def _checked(labels: Any, name: str) -> NDArray[Any]:
    if isinstance(labels, str) or not np.iterable(labels):
        raise TypeError(f"{name} must be a list of labels, not {type(labels).__name__}")
    items = [str.__str__(item) if isinstance(item, str) else item for item in labels]
    if any(isinstance(item, Enum) and not isinstance(item, int | float) for item in items):
        raise TypeError(
            f"{name} are members of an Enum, which have no order. Use their .name or .value, or "
            "an IntEnum or a StrEnum"
        )
    texts = sum(isinstance(item, str) for item in items)
    if 0 < texts < len(items) or any(np.ndim(item) or values.is_missing(item) for item in items):
        raise ValueError(f"{name} must be all strings or all numbers, and none may be missing")
    classes = np.unique(np.array(items))
    if len(classes) < max(2, len(items)):
        raise ValueError(f"{name} must be at least two classes, with none repeated")
    return classes
