"""What is public about each column of X: its name, dtype, declared levels, centre and scale.

An `Encoding` says how the columns become coefficients: their number, their order and their names.
"""

import math
import numbers
import warnings
from collections.abc import Collection, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal, Self

import numpy as np

from lipext import _validation
from lipext._errors import PrivacyLeakWarning
from lipext._trusted.frames import inputs, series, values
from lipext._trusted.frames.voters import Voters, common
from lipext._trusted.tables import is_dask
from lipext._types import Array, Index


@dataclass(frozen=True)
class Column:
    """A column of X. A "nominal" one has `levels`, and so has a categorical dtype of numbers."""

    name: Any
    kind: values.ValueKind | Literal["flag", "nominal"]
    levels: tuple[Any, ...] = ()


def least_width(X: Any, categories: Any) -> int:
    """Return a number of coefficients that an array of numbers needs, from its shape alone."""
    if inputs.is_frame(X) or X.dtype.kind not in "biuf":
        return 0
    return inputs.width(X) - (len(categories) if isinstance(categories, Mapping) else 0)


def describe(X: Any, categories: Any, voters: Voters | None = None) -> tuple[Column, ...]:
    """Return the columns of a result of `as_matrix`, given the user's `categories`."""
    voters = voters or Voters()
    names = inputs.names_of(X)
    declared = _declared(categories, names)
    # A column of blanks is read as objects usually are, so a first such value changes no kind.
    usual: values.ValueKind = "text" if inputs.is_frame(X) else "number"
    columns = []
    for position, column in enumerate(inputs.columns_of(inputs.header(X))):
        name, kind = names[position], series.kind_of(column)
        levels = series.declared_levels(column) or ()
        if position in declared:
            columns.append(Column(name, "nominal", declared[position]))
        elif kind == "category":
            is_numeric = all(isinstance(level, numbers.Real) for level in levels)
            columns.append(Column(name, "number" if is_numeric else "nominal", levels))
        elif kind == "object":
            source, place = (X, position) if is_dask(X) else (column, None)
            holders = voters.holders(source, partial(_kinds, place, voters.lenient))
            columns.append(Column(name, _kind_of_objects(holders, usual, voters, label(name))))
        elif kind == "other":
            raise ValueError(
                f"{label(name)} has dtype {column.dtype}, which holds neither numbers, dates nor "
                "text. Drop it, or encode it by a public rule"
            )
        else:
            columns.append(Column(name, kind))
    return tuple(columns)


def label(name: Any) -> str:
    """Return what to call a column in a message."""
    return f"column {name!r} of X"


def by_position(argument: str, given: Any, names: Sequence[Any]) -> dict[int, Any]:
    """Return a mapping by the columns' names as one by their positions."""
    by_name = dict(given)
    if strangers := [key for key in by_name if key not in names]:
        raise ValueError(f"{argument} names columns that X lacks: {strangers}")
    return {position: by_name[name] for position, name in enumerate(names) if name in by_name}


def _declared(categories: Any, names: Sequence[Any]) -> dict[int, tuple[Any, ...]]:
    if categories is None:
        return {}
    if not isinstance(categories, Mapping):
        raise TypeError(
            "categories must be a dict such as {'region': ['north', 'south']}, not "
            f"{type(categories).__name__}"
        )
    given = by_position("categories", categories, names)
    return {position: _levels(levels, names[position]) for position, levels in given.items()}


def _levels(given: Any, name: Any) -> tuple[Any, ...]:
    what = f"categories[{name!r}]"
    given = getattr(given, "categories", given)  # A categorical dtype lists them too.
    if isinstance(given, str | bytes | Set) or not hasattr(given, "__len__"):
        raise TypeError(f"{what} must be a list of levels, not {type(given).__name__}")
    items = given.to_pylist() if hasattr(given, "to_pylist") else given
    levels = tuple(
        item.item() if isinstance(item, np.generic) and item.dtype.kind not in "mM" else item
        for item in items
    )
    if any(map(values.is_missing, levels)):
        raise ValueError(f"{what} lists a blank; nan_policy='impute' gives blanks a level")
    try:
        is_repeated = len(set(levels)) < len(levels)
    except TypeError:
        raise TypeError(f"{what} must list single values, not containers") from None
    if is_repeated or not levels:
        raise ValueError(f"{what} must list at least one level, and none twice")
    return levels


def _kinds(position: int | None, lenient: bool, part: Any) -> tuple[tuple[Any, ...], Index]:
    column = part if position is None else inputs.columns_of(part)[position]
    return series.KINDS, series.kinds_by_row(column, empty_is_blank=lenient)


def _kind_of_objects(
    holders: Mapping[Any, int], usual: values.ValueKind, voters: Voters, name: str
) -> values.ValueKind:
    """Return the kind that the most units hold. A tie goes to the `usual` one."""
    if not voters.lenient:
        _refuse_mixture(holders, name)
    counted = common(holders) if voters.lenient else holders
    kinds: list[values.ValueKind] = [usual, "number", "text", *values.TIMES]
    best = max(kinds, key=lambda kind: counted.get(kind, 0))
    rival = max(holders.get(kind, 0) for kind in kinds if kind != best)
    if best != usual and holders[best] - rival < voters.safe_lead:
        warnings.warn(
            f"The kind of {name} was read from its objects, which the privacy guarantee does not "
            "cover: one person may have decided it. Give the column a dtype other than object.",
            PrivacyLeakWarning,
            stacklevel=5,
        )
    return best


def _refuse_mixture(held: Collection[values.ValueKind], name: str) -> None:
    if "other" in held:
        raise series.other_objects(name)
    if len(held) > 1:
        words = (word for kind, word in values.WORDS.items() if kind in held)
        raise ValueError(
            f"{name} holds {' and '.join(words)}. Give it one dtype, with "
            "pandas.to_numeric(column, errors='coerce'), pandas.to_datetime or astype('string')"
        )


_LEAST_SCALE = 2.0**-1020


def public_scales(
    columns: Sequence[Column], centers: Any, scales: Any, intercept: bool
) -> tuple[Array, Array]:
    """Return a centre and a scale for each numeric column, or NaN where they must be found."""
    given = zip(
        _listed("centers", centers, columns), _listed("scales", scales, columns), strict=True
    )
    pairs = []
    for column, pair in zip(columns, given, strict=True):
        center, scale = public_pair(f"column {column.name!r}", *pair, intercept)
        if _is_numeric(column):
            pairs.append(_implied(column) if math.isnan(scale) else (center, scale))
        elif not math.isnan(scale):
            raise ValueError(f"column {column.name!r} is categorical, so it takes no scale")
    found, spreads = np.array(pairs, dtype=np.float64).reshape(-1, 2).T
    return found, spreads


def public_pair(what: str, center: Any, scale: Any, intercept: bool) -> tuple[float, float]:
    """Check a centre and a scale. Without an intercept the centre may be left out."""
    has_center, has_scale = (not values.is_missing(value) for value in (center, scale))
    if not has_center and not has_scale:
        return math.nan, math.nan
    if not has_scale or (intercept and not has_center):
        raise ValueError(f"give both a public center and a public scale for {what}, or neither")
    scale = max(_validation.positive(f"the scale of {what}", _number(scale)), _LEAST_SCALE)
    return _validation.real(f"the center of {what}", _number(center)) if has_center else 0.0, scale


def _number(value: Any) -> Any:
    is_number = (
        values.kind_of_type(type(value)) in ("number", *values.TIMES) and np.ndim(value) == 0
    )
    return values.as_float(value) if is_number and not isinstance(value, bool) else value


def _is_numeric(column: Column) -> bool:
    return column.kind not in ("nominal", "text")


def _implied(column: Column) -> tuple[float, float]:
    """A categorical dtype of numbers gives their range."""
    if column.levels:
        low, high = values.as_float(min(column.levels)), values.as_float(max(column.levels))
        if _LEAST_SCALE < high - low < math.inf:
            return low + (high - low) / 2, (high - low) / 3
    return math.nan, math.nan


def _listed(name: str, given: Any, columns: Sequence[Column]) -> list[Any]:
    """Return one value or None for each column, from a mapping by name, a sequence or a number."""
    names = [column.name for column in columns]
    if isinstance(given, Mapping) or (hasattr(given, "iloc") and names != [*range(len(names))]):
        return list(map(by_position(name, given, names).get, range(len(names))))
    if np.ndim(given) == 0:
        return [given if _is_numeric(column) else None for column in columns]
    if len(given) != len(columns):
        raise ValueError(f"{name} has {len(given)} entries, but X has {len(columns)} columns")
    return list(given)


#: The names of the levels that stand for no single value.
BLANK_NAME, POOLED_NAME = "<blank>", "<other>"


@dataclass(frozen=True)
class Encoding:
    """A numeric column has one coefficient, and any other has one for each of its levels.

    Attributes
    ----------
    names : tuple
        The columns' names. All else refers to columns by position.
    categories : dict
        The declared levels of each nominal column.
    text : dict
        The buckets that are kept of each text column, each with its public name or None. The
        column's first level pools the other buckets.
    buckets : int
        The number of buckets into which text is hashed.
    times : tuple
        The columns of dates and durations.
    time_kinds : tuple
        "date" or "duration" for each of `times`. It is empty in models of version 0.2.
    old_spelling : bool
        Whether text is spelled as in version 0.2 before it is hashed.
    blank_level : bool
        Whether a level for blanks follows the declared ones.
    baseline : bool
        Whether each column's first level is part of the intercept, and has no coefficient.
    """

    names: tuple[Any, ...]
    categories: Mapping[int, tuple[Any, ...]] = field(default_factory=dict)
    text: Mapping[int, Mapping[int, str | None]] = field(default_factory=dict)
    buckets: int = 1
    times: tuple[int, ...] = ()
    blank_level: bool = False
    baseline: bool = True
    time_kinds: tuple[values.ValueKind, ...] = ()
    old_spelling: bool = False

    @classmethod
    def of(cls, columns: Sequence[Column], *, blank_level: bool, baseline: bool) -> Self:
        """Return the encoding before any level of text is kept."""
        times = {i: kind for i, c in enumerate(columns) for kind in values.TIMES if c.kind == kind}
        return cls(
            names=tuple(column.name for column in columns),
            categories={i: c.levels for i, c in enumerate(columns) if c.kind == "nominal"},
            text={i: {} for i, column in enumerate(columns) if column.kind == "text"},
            times=tuple(times),
            time_kinds=tuple(times.values()),
            blank_level=blank_level,
            baseline=baseline,
        )

    def with_width(self, width: int) -> Self:
        """Return the encoding that has `width` coefficients: with a baseline or without."""
        for baseline in (True, False):
            if (encoding := replace(self, baseline=baseline)).width == width:
                return encoding
        raise ValueError("the coefficients do not match the columns")

    def kinds(self, position: int) -> tuple[values.ValueKind, ...]:
        """Return what a column with no declared levels may hold."""
        if position in self.times:
            place = self.times.index(position)
            return self.time_kinds[place : place + 1] or values.TIMES
        return ("text",) if position in self.text else ("number",)

    @cached_property
    def nominal(self) -> tuple[int, ...]:
        """The columns that have levels, in the order of their codes."""
        return (*self.categories, *self.text)

    @cached_property
    def numeric(self) -> tuple[int, ...]:
        """The other columns."""
        return tuple(sorted(set(range(len(self.names))) - set(self.nominal)))

    @cached_property
    def level_counts(self) -> tuple[int, ...]:
        """The number of levels of each of `nominal`."""
        return tuple(len(self._level_names(position)) for position in self.nominal)

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return int(self._starts[-1])

    @property
    def numeric_places(self) -> Index:
        """Where the numeric columns' coefficients stand."""
        return self._starts[list(self.numeric)]

    def coefficient_names(self) -> list[str]:
        """Return names such as "age" and "region=north". An array's columns are x0, x1, ..."""
        is_unnamed = self.names == tuple(range(len(self.names)))
        names = []
        for position, name in enumerate(self.names):
            stem = f"x{position}" if is_unnamed else str(name)
            if position in self.nominal:
                levels = self._level_names(position)[self.baseline :]
                names += [f"{stem}={level}" for level in levels]
            else:
                names.append(stem)
        return names

    def spread(self, numbers: Array, filler: Any) -> Array:
        """Return an entry for each coefficient, from one for each numeric column."""
        spread = np.full((*numbers.shape[:-1], self.width), filler, dtype=np.float64)
        spread[..., self.numeric_places] = numbers
        return spread

    def span(self, position: int) -> slice:
        """Return where a column's coefficients stand."""
        return slice(self._starts[position], self._starts[position + 1])

    def effects(self, coefficients: Array) -> list[Array]:
        """Return the effect of every level of each of `nominal`. A row is a coefficient."""
        zero = np.zeros((int(self.baseline), *coefficients.shape[1:]))
        return [np.concatenate([zero, coefficients[self.span(each)]]) for each in self.nominal]

    @cached_property
    def _starts(self) -> Index:
        widths = np.ones(len(self.names), dtype=np.intp)
        widths[list(self.nominal)] = [count - self.baseline for count in self.level_counts]
        return np.concatenate([[0], np.cumsum(widths)])

    def _level_names(self, position: int) -> list[Any]:
        if position in self.categories:
            declared = self.categories[position]
            shown = [int(x) if isinstance(x, float) and x.is_integer() else x for x in declared]
            return shown + [BLANK_NAME] * self.blank_level
        return [POOLED_NAME] + [
            BLANK_NAME if bucket == self.buckets else f"#{bucket}" if name is None else name
            for bucket, name in self.text[position].items()
        ]
