"""How the columns of X become coefficients: their number, their order and their names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from lipext._trusted.frames.schema import Column
from lipext._types import Array, Index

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

    @classmethod
    def of(cls, columns: Sequence[Column], *, blank_level: bool, baseline: bool) -> Self:
        """Return the encoding before any level of text is kept."""
        return cls(
            names=tuple(column.name for column in columns),
            categories={i: c.levels for i, c in enumerate(columns) if c.kind == "nominal"},
            text={i: {} for i, column in enumerate(columns) if column.kind == "text"},
            times=tuple(i for i, column in enumerate(columns) if column.kind == "time"),
            blank_level=blank_level,
            baseline=baseline,
        )

    def with_width(self, width: int) -> Self:
        """Return the encoding that has `width` coefficients: with a baseline or without."""
        for baseline in (True, False):
            if (encoding := replace(self, baseline=baseline)).width == width:
                return encoding
        raise ValueError("the coefficients do not match the columns")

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
