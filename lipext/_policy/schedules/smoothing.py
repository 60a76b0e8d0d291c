"""How finely a step smooths a public penalty. Only public and released numbers go in."""

from dataclasses import replace

import numpy as np

from lipext._localization import floors
from lipext._trusted.domains.base import Geometry
from lipext._trusted.kernel.steps import Step
from lipext._trusted.penalties.smooth import Parts, SmoothPenalty

#: A piece's slope is held to this many times the larger of C and the penalty's usual slope.
_LIMIT = 64.0
#: A usual slope of this many times C already acts as a constraint, and more would only add error.
_STEEPEST = 1e3
#: Smoothing should move the minimiser this many times less than noise would at a curvature of β.
_FINER = 4.0
#: A loss with little curvature counts as having this much, in units of C over the radius.
_LEAST_CURVATURE = 32.0
_CANDIDATES = 4.0 ** -np.arange(30)


def smoothed(
    parts: Parts, step: Step, geometry: Geometry, within: float | None
) -> tuple[Step, SmoothPenalty]:
    """Return the penalty for a step, and the step with an accuracy that can then be certified.

    A higher cap moves the minimiser less, and a lower one needs less noise for the solver's error.
    """
    unit = min(step.lipschitz + parts.usual_slope, _STEEPEST * step.lipschitz)
    steepest = max(min(float(parts.slopes(unit).max()), unit), step.lipschitz * 1e-30)
    noise = 2 * geometry.dim * step.lipschitz / (step.size * step.epsilon)
    curvature = max(step.curvature or 0.0, _LEAST_CURVATURE * step.lipschitz / geometry.radius)

    def candidate(cap: float) -> tuple[Step, SmoothPenalty]:
        penalty = SmoothPenalty(parts, _LIMIT * unit, cap, steepest)
        accuracy = floors.certifiable_accuracy(step, geometry, within, penalty)
        return replace(step, accuracy=accuracy), penalty

    def error(pair: tuple[Step, SmoothPenalty]) -> float:
        return steepest / pair[1].cap + geometry.dim * pair[0].noise_scale

    best, *others = (_FINER * steepest * curvature / noise * _CANDIDATES).tolist()
    chosen = candidate(best)
    for cap in others:
        if error(following := candidate(cap)) >= error(chosen):
            break
        chosen = following
    return chosen
