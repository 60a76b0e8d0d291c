"""Finds the design of a fit: the scales of its columns, of its target and of its weights."""

import math
from functools import partial
from itertools import compress

import numpy as np
from scipy import sparse

from lipext._fitting import samples, scaling, settings
from lipext._fitting.allocation import share_for, to_scale
from lipext._fitting.design import LARGEST_SCALE, LEAST_SCALE, Design
from lipext._fitting.scaling import Scaling
from lipext._fitting.schema import Schema
from lipext._trusted.frames.rows import Rows
from lipext._trusted.kernel import Kernel
from lipext._types import Array, Mask

#: A fit survives the loss of a column but not of the target, so the target's votes count more.
_TARGET_CLAIM = 2.5


def find_design(kernel: Kernel[Rows], schema: Schema, epsilon: float) -> tuple[Design, float]:
    """Return the design and a usual weight of a row, for at most `epsilon`.

    The target's scale is infinite if it was not found.
    """
    centered = schema.intercept and not schema.sparse
    centers = np.r_[schema.centers, (0.0, schema.target[0])[not schema.classes], 0.0]
    scales = np.r_[schema.scales, (1.0, schema.target[1])[not schema.classes], 1.0]
    scales[-1] = np.nan if schema.weighted else 1.0
    movable = np.r_[np.full(len(schema.flags), centered), schema.intercept, False]
    scales = np.where(movable, scales, np.hypot(np.nan_to_num(centers), scales))
    centers = np.where(movable, np.nan_to_num(centers), 0.0)
    wanted, flags = np.isnan(scales), np.r_[schema.flags, False, False]
    deviations = np.where(wanted, 0.3, 0.8 * scales)
    scales[wanted] = 1 / settings.FLAG
    if epsilon and to_scale(schema):
        claims = np.r_[np.ones(len(schema.flags)), _TARGET_CLAIM, 1.0]
        sample, rate, most = _sample(kernel, schema, epsilon)
        blocks = samples.count_blocks(sample.size, int(wanted.sum()), 2 * most)
        for block in range(blocks):
            own = wanted & (np.cumsum(wanted) % blocks == block)
            start, stop = (sample.size * end // blocks for end in (block, block + 1))
            units = sample if blocks == 1 else sample.block(start, stop)
            found = scaling.find_scaling(
                units.map(partial(_values, own)).kept(int(own.sum())),
                flags=flags[own],
                centered=movable[own],
                claims=claims[own],
                blanks=schema.blanks or schema.weighted,
                rate=rate * blocks,
                most=most,
            )
            centers[own], scales[own] = np.nan_to_num(found.centers), found.scales
            deviations[own] = found.deviations
    scales = np.where(np.isfinite(scales), np.clip(scales, LEAST_SCALE, LARGEST_SCALE), np.inf)
    per_weight = schema.size * schema.epsilon / (schema.width + 1)
    reach = settings.BOUND * math.sqrt(max(per_weight / settings.BOUND_EVIDENCE, 1.0))
    design = Design(
        numbers=Scaling(centers[:-2], scales[:-2], deviations[:-2]),
        reach=np.where(schema.flags, np.inf, reach),
        levels=schema.levels,
        constant=float(schema.intercept),
        target_center=float(centers[-2]),
        target_scale=float(scales[-2]),
        blanks=schema.blanks,
        sparse=schema.sparse,
    )
    return design, float(scales[-1]) if math.isfinite(scales[-1]) else 1.0


def _sample(
    kernel: Kernel[Rows], schema: Schema, epsilon: float
) -> tuple[Kernel[Rows], float, float]:
    """Return the units to scale from, the ε there for each unit of evidence, and the ε in all."""
    needed = scaling.needs(to_scale(schema))
    wanted = min(share_for(needed, schema) * schema.epsilon, epsilon)
    # A small sample makes the most of little ε. Past ε′ = 1 it wastes some.
    size = max(settings.SAMPLE, math.ceil(min(kernel.size * epsilon, 4 * needed)))
    if 4 * size > kernel.size:
        return kernel, wanted / needed, epsilon
    sample = kernel.sample(size, epsilon)
    return sample, sample.remaining * (wanted / epsilon) / needed, sample.remaining


def _values(wanted: Mask, rows: Rows) -> Array:
    """Return the wanted ones of the columns, the target and the weight. Omitted rows are NaN."""
    numbers = rows.numbers if wanted[:-2].all() else rows.numbers[:, wanted[:-2]]
    values = np.empty((len(rows.target), wanted.sum()), order="F")
    values[:, : numbers.shape[1]] = numbers.toarray() if sparse.issparse(numbers) else numbers
    weights = 1.0 if rows.weights is None else rows.weights
    for place, vector in enumerate(compress((rows.target, weights), wanted[-2:]), numbers.shape[1]):
        values[:, place] = vector
    values[np.isnan(rows.target) | (weights == 0)] = np.nan
    return values
