"""Columns whose levels are public."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from lipext._policy import settings
from lipext._policy.budget import Allowance
from lipext._policy.features.base import Feature
from lipext._policy.schema import Schema
from lipext._trusted.frames.schema import Encoding
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows.design import Lookup
from lipext._types import Array, Index, Rows


@dataclass(frozen=True, eq=False)
class Categories(Feature):
    """An indicator for every level, so that no rare baseline adds its noise to all the others.

    Two levels share one column, with opposite signs, if there is an intercept.

    Attributes
    ----------
    levels : dict
        By the place of a column among the codes, the level that the fit gives to each of its own.
    """

    levels: dict[int, Index]
    intercept: bool

    may_be_empty = True

    @classmethod
    def find(cls, kernel: Kernel[Rows], schema: Schema, allowance: Allowance) -> Self:
        counts = schema.encoding.level_counts[: len(schema.encoding.categories)]
        return cls(dict(enumerate(map(np.arange, counts))), schema.intercept)

    @property
    def columns(self) -> Lookup:
        return self._lookup(self.levels, None)

    @property
    def typical(self) -> tuple[float, float]:
        sizes = np.array([abs(values[0]) for _, values in self._coding.values()])
        return float(sizes.sum()), float(sizes @ sizes)

    @property
    def indicators(self) -> Array:
        return np.where(self.totals.any(axis=0), settings.INDICATOR, 0.0)

    @property
    def totals(self) -> Array:
        spans = [own for own, values in self._coding.values() if values[0] > 0]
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
                coding[place] = start + np.arange(count), np.full(count, settings.INDICATOR)
                start += count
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
