"""A fit with intervals, once its design is known: the default fit as a pilot, and then its own."""

import math
from dataclasses import replace

import numpy as np

from lipext._fitting import rate_bounds, tails, weighting
from lipext._fitting.allocation import Allocation
from lipext._fitting.design import Design
from lipext._fitting.families import Classification, Family
from lipext._fitting.inference import budget, settings
from lipext._fitting.inference.rounds import last_rounds
from lipext._fitting.log_linear import LogLinear
from lipext._fitting.schema import Model, Schema, Uncertainty
from lipext._fitting.training import first_round, train
from lipext._trusted.frames.rows import Rows
from lipext._trusted.kernel import Kernel
from lipext._types import Array

#: A column that is held within bounds would bias its weight. These only prevent overflow.
_REACH = 2.0**100


def with_intervals(
    kernel: Kernel[Rows],
    schema: Schema,
    lines: Allocation,
    design: Design,
    family: Family,
    residual: float = 1.0,
) -> Model | None:
    """Spend all that is left. If no interval is wanted or could be finite, spend nothing."""
    vote = settings.VOTE * lines["bounds"]
    epsilon = kernel.remaining - vote - lines["frequencies"]
    parts = budget.split(kernel.size, design, family, epsilon, lines[budget.LINE])
    if parts is None:
        return None
    start = np.zeros(design.dim)
    if isinstance(family, Classification):
        weights, (_, share), mean = weighting.class_frequencies(
            kernel, schema, lines["frequencies"]
        )
        kernel = kernel.map(lambda rows: _by_class(weights, rows))
        design = replace(design, mean_weight=design.mean_weight * mean)
        start[-1], residual = (
            family.constant(share) * schema.intercept,
            math.sqrt(share * (1 - share)),
        )
    held, leave = kernel.map(design.standardise).kept(design.footprint), vote + parts.total
    pilot = first_round(held, design, family, start=start, residual=residual, leave=leave)
    pilot = train(pilot, family, schema.intercept)
    free = replace(design, reach=np.full_like(design.reach, _REACH))
    sandwich = last_rounds(
        kernel.map(free.standardise).kept(design.footprint), design, family, pilot, parts
    )
    w, uncertainty = pilot.w, None
    if sandwich is not None:
        moves = _restored(replace(design, target_center=0.0), np.eye(design.dim))
        w, uncertainty = sandwich.weights, Uncertainty(*moves, sandwich.errors)
    if vote and isinstance(family, LogLinear):
        design = rate_bounds.voted(kernel, design, family, w, pilot.residual, kernel.remaining)
    elif vote:
        design = tails.widened(kernel, design, w, kernel.remaining)
    centers = design.numbers.centers
    return Model(*_restored(design, w[None]), design.bounds(), centers, uncertainty=uncertainty)


def _by_class(weights: Array, rows: Rows) -> Rows:
    own = 1.0 if rows.weights is None else rows.weights
    return rows._replace(weights=own * np.where(rows.target == 1, weights[1], weights[0]))


def _restored(design: Design, weights: Array) -> tuple[Array, Array]:
    coefficients, intercepts = zip(*map(design.restore, weights), strict=True)
    return np.array(coefficients), np.array(intercepts)
