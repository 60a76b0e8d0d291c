"""Columns whose levels are public."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy import sparse

from lipext._policy import settings
from lipext._policy.budget import Allowance, Stage, sampled
from lipext._policy.features.base import Feature
from lipext._policy.schema import Schema
from lipext._trusted.frames.schema import Encoding
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import raw
from lipext._trusted.rows.design import Lookup
from lipext._types import Array, Index, Rows


@dataclass(frozen=True, eq=False)
class Categories(Feature):
    """An indicator for every level, so that no rare baseline adds its noise to all the others.

    With an intercept, two levels share one column with opposite signs. And a level that is seen to
    be common is a safe baseline: it gets no column, which shortens its rows and lowers the noise.

    Attributes
    ----------
    levels : dict
        By the place of a column among the codes, the level that the fit gives to each of its own.
    baselines : dict
        By the same places, the level of the fit that has no column, where there is one.
    """

    levels: dict[int, Index]
    intercept: bool
    baselines: dict[int, int]

    may_be_empty = True

    @classmethod
    def stage(cls, schema: Schema) -> Stage | None:
        needs = settings.MAGNITUDE_EVIDENCE * len(_with_many_levels(schema))
        if wants_baselines(schema) and 0 < needs <= settings.OPTIONAL_SHARE * schema.evidence:
            return Stage("categories: the common levels", needs)
        return None

    @classmethod
    def find(cls, kernel: Kernel[Rows], schema: Schema, allowance: Allowance) -> Self:
        counts = schema.encoding.level_counts[: len(schema.encoding.categories)]
        baselines = _elect_baselines(kernel, schema, allowance) if allowance.line else {}
        return cls(dict(enumerate(map(np.arange, counts))), schema.intercept, baselines)

    @property
    def columns(self) -> Lookup:
        return self._lookup(self.levels, None)

    @property
    def typical(self) -> tuple[float, float]:
        """A baseline is taken to hold half of the rows."""
        sizes = np.array([abs(values).max() for _, values in self._coding.values()])
        filled = np.array([1 - (place in self.baselines) / 2 for place in self._coding])
        return float(filled @ sizes), float(filled @ sizes**2)

    @property
    def indicators(self) -> Array:
        indicators = np.zeros(self.columns.width)
        for own, values in self._coding.values():
            indicators[own] = settings.INDICATOR * (values[0] >= 0)
        return indicators

    @property
    def totals(self) -> Array:
        spans = [own for own, values in self._coding.values() if (values > 0).all()]
        totals = np.zeros((len(spans), self.columns.width))
        for total, own in zip(totals, spans, strict=True):
            total[own] = 1 / settings.INDICATOR
        return totals

    def restore(self, weights: Array, encoding: Encoding) -> tuple[Array, Array]:
        coefficients, intercepts = np.zeros((len(weights), encoding.width)), np.zeros(len(weights))
        for place, (columns, values) in self._coding.items():
            effects = (values * weights[:, columns])[:, self.levels[place]]
            if encoding.baseline:
                intercepts, effects = intercepts + effects[:, 0], effects[:, 1:] - effects[:, :1]
            coefficients[:, encoding.span(encoding.nominal[place])] = effects
        return coefficients, intercepts

    @cached_property
    def _coding(self) -> dict[int, tuple[Index, Array]]:
        """For each column that varies, the column and the value of each level of the fit."""
        coding: dict[int, tuple[Index, Array]] = {}
        start = 0
        for place, levels in self.levels.items():
            count = int(levels.max()) + 1
            if count > 2 or not self.intercept:
                has_column = np.arange(count) != self.baselines.get(place, -1)
                own = start + np.maximum(np.cumsum(has_column) - 1, 0)
                coding[place], start = (own, settings.INDICATOR * has_column), own[-1] + 1
            elif count == 2:
                coding[place] = np.full(2, start), np.array([-1.0, 1.0])
                start += 1
        return coding

    def _lookup(self, levels: dict[int, Index], buckets: int | None) -> Lookup:
        """Return the map for codes, or for buckets, whose levels in the fit are `levels`."""
        columns: list[Index] = [np.empty(0, np.int32)]
        values = [np.empty(0)]
        for place, (own, sizes) in self._coding.items():
            columns.append(own[levels[place]])
            values.append(sizes[levels[place]])
        starts = np.cumsum(list(map(len, columns)))[:-1]
        width = max((int(own[-1]) + 1 for own, _ in self._coding.values()), default=0)
        places = np.array(list(self._coding), dtype=np.intp)
        table = np.concatenate(columns).astype(np.int32), np.concatenate(values)
        return Lookup(width, places, starts, *table, buckets)


def wants_baselines(schema: Schema) -> bool:
    """Intervals have coordinates of their own, which need every level's column."""
    return schema.intercept and not schema.inference


def _with_many_levels(schema: Schema) -> dict[int, int]:
    counts = schema.encoding.level_counts[: len(schema.encoding.categories)]
    return {place: count for place, count in enumerate(counts) if count > 2}


def _elect_baselines(kernel: Kernel[Rows], schema: Schema, allowance: Allowance) -> dict[int, int]:
    """Each level runs against a last candidate, "none", which starts with the share `COMMON`."""
    counts = _with_many_levels(schema)
    kernel, epsilon = sampled(kernel, allowance.spend(allowance.line), len(counts))
    most, votes = max(counts.values()), partial(raw.level_votes, list(counts))
    priors = [np.r_[np.full(most, 1 / most), 1.0]] * len(counts)
    start = settings.COMMON * kernel.size * allowance.heard / len(counts)
    support = sparse.eye_array(most + 1, most)
    won = kernel.elect(votes, support, priors, epsilon, np.r_[np.zeros(most), start])
    return {
        p: level for (p, count), level in zip(counts.items(), won, strict=True) if level < count
    }
