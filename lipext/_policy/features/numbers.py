"""Columns of numbers, flags and dates: centred, scaled and held within bounds."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from lipext._policy import scaling, settings
from lipext._policy.budget import Allowance, Stage
from lipext._policy.features.base import Feature
from lipext._policy.schema import Schema
from lipext._trusted.frames.schema import Encoding
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import numbers
from lipext._trusted.rows.design import Scaled
from lipext._types import Array, Index, Rows

#: A scale and its inverse must both be floats.
LARGEST_SCALE = 2.0**1020
LEAST_SCALE = 1 / LARGEST_SCALE


@dataclass(frozen=True, eq=False)
class Numbers(Feature):
    """A column whose scale is infinite is left out, and so gets the coefficient 0.

    Attributes
    ----------
    deviations : array
        Each column's mean distance from its centre, in scales.
    bounds : array
        Each column is held within this many scales of its centre.
    """

    centers: Array
    scales: Array
    deviations: Array
    bounds: Array

    @classmethod
    def stage(cls, schema: Schema) -> Stage | None:
        needs = scaling.needs(int(schema.unscaled.sum()))
        return Stage("scaling: the columns' centres and scales", needs) if needs else None

    @classmethod
    def find(cls, kernel: Kernel[Rows], schema: Schema, allowance: Allowance) -> Self:
        is_centered, centers = schema.intercept and not schema.sparse, np.nan_to_num(schema.centers)
        scales = schema.scales if is_centered else np.hypot(centers, schema.scales)
        wanted = np.flatnonzero(np.isnan(scales))
        found = np.array([centers * is_centered, scales, 0 * centers + scaling.NORMAL_DEVIATION])
        found[:, wanted] = np.array(
            scaling.as_flags(np.full(len(wanted), settings.LEAST_PRESENT), is_centered)
        )
        if allowance.left and len(wanted):
            for units, own, part in _blocks(kernel, wanted, allowance):
                values = units.map(partial(numbers.of_rows, own)).kept(len(own))
                found[:, own] = scaling.find_scaling(
                    values, schema.flags[own], part, is_centered=is_centered, blanks=schema.blanks
                )
        centers, scales, deviations = found
        scales = np.where(np.isinf(scales), np.inf, scales.clip(LEAST_SCALE, LARGEST_SCALE))
        return cls(centers, scales, deviations, np.full(len(scales), np.inf))

    @property
    def kept(self) -> Index:
        """The columns that are in the fit."""
        return np.flatnonzero(np.isfinite(self.scales))

    @property
    def columns(self) -> Scaled:
        kept = self.kept
        return Scaled(kept, self.centers[kept], self.scales[kept], self.bounds[kept])

    @property
    def typical(self) -> tuple[float, float]:
        sizes = self.deviations[self.kept]
        return float(sizes.sum()), float(np.minimum(1.0, settings.INDICATOR * sizes).sum())

    @property
    def indicators(self) -> Array:
        is_flag = (self.scales == 1 / settings.INDICATOR) & (self.centers == 0)
        return np.asarray(settings.INDICATOR * is_flag[self.kept])

    def within(self, bounds: Array | float) -> Self:
        """Return the block with other bounds on the columns that are in the fit."""
        changed = self.bounds.copy()
        changed[self.kept] = bounds
        return replace(self, bounds=changed)

    def restore(self, weights: Array, encoding: Encoding) -> tuple[Array, Array]:
        """What floats cannot hold is left out."""
        slopes = np.zeros((len(weights), len(self.scales)))
        slopes[:, self.kept] = weights / self.scales[self.kept]
        slopes[~np.isfinite(slopes * self.centers)] = 0.0
        return encoding.spread(slopes, 0.0), -slopes @ self.centers

    @np.errstate(all="ignore")
    def limits(self) -> Array:
        """Return the lowest and the highest value of each column, in the user's units."""
        return np.asarray(self.centers + np.outer([-1, 1], self.bounds * self.scales))


def _blocks(
    kernel: Kernel[Rows], wanted: Index, allowance: Allowance
) -> list[tuple[Kernel[Rows], Index, Allowance]]:
    """Return the units to scale from, the columns that they speak of, and their allowance.

    A unit's say is divided among its columns. So if each of k blocks of units speaks of one block
    of columns, every column gets as much evidence as before, from 1/k of the entries. The dearest
    block sets the cost for all, so only a large table is cut, whose steps are too dear
    to read samples.
    """
    size, count = kernel.size, 1
    if (
        size * len(wanted) > 2 * settings.LARGE_TABLE
        and allowance.line > 1 / settings.UNITS_FOR_EVIDENCE**2
    ):
        by_units = 2 * size * min(2 * allowance.left, 1.0) / settings.LEAST_SAMPLE
        count = max(math.floor(min(by_units, len(wanted) / settings.BLOCK_COLUMNS)), 1)
    ends = [size * block // count for block in range(count + 1)]
    return [
        (
            kernel if count == 1 else kernel.block(ends[block], ends[block + 1]),
            wanted[block::count],
            replace(allowance, line=allowance.line * count),
        )
        for block in range(count)
    ]
