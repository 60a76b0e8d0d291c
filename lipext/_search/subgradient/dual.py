"""The paper's deterministic method: projected descent along the multipliers of the SOCPs."""

import math
from functools import partial

import numpy as np

from lipext._search.conic.multipliers import interior_point
from lipext._trusted.certificates import boundary
from lipext._trusted.certificates.limits import hopeless
from lipext._trusted.certificates.objective import Objective
from lipext._types import Array

_FIRST_HORIZON = 16
#: A horizon is cut short if the method would be hopeless even with a gap this many times smaller.
_BENEFIT_OF_DOUBT = 100


def dual_subgradient(objective: Objective, backend: str) -> None:
    """Run the method for horizons T that double up to the printed one, until one certifies.

    The printed T comes with a step so short that nothing could be certified before the end.
    Each steep record's subgradient is the multiplier that `backend` finds for its SOCP.
    """
    slope = 1 + objective.slope
    ratio = 4 * objective.width * slope / objective.accuracy
    printed = math.ceil(min(ratio * ratio, 2.0**62))
    point, horizon, done = objective.start, min(_FIRST_HORIZON, printed), 0
    while True:
        step = objective.width / slope / math.sqrt(horizon)
        point = _descend(objective, backend, point, horizon, step)
        done += horizon
        if objective.certified or horizon == printed:
            return
        if hopeless(done, objective.size, objective.gap, objective.accuracy):
            return
        horizon = min(2 * horizon, printed)


def _descend(objective: Objective, backend: str, point: Array, horizon: int, step: float) -> Array:
    """Take `horizon` steps, offer the mean cut, and return the mean point."""
    domain, bias = objective.domain, objective.accuracy / 4
    error = min(objective.width, objective.accuracy * step / (6 * objective.width))
    points, slopes = np.zeros((2, horizon, domain.dim))
    levels, solver = np.zeros(horizon), partial(interior_point, objective.oracle, backend)
    for t in range(horizon):
        cut = objective.sample(point, bias, solver).cut
        hoped = objective.gap / _BENEFIT_OF_DOUBT
        if objective.certified or hopeless(t + 1, objective.size, hoped, objective.accuracy):
            return point
        points[t], levels[t], slopes[t] = point, cut.level, cut.slope
        gradient = cut.slope + objective.ridge_gradient(point)
        point = domain._project_within(point - step * gradient, error)
    objective.offer(objective.blend(np.full(horizon, 1 / horizon), levels, slopes))
    point = boundary.nearest(domain, points.mean(axis=0, keepdims=True))[0]
    objective.sample(point, bias, solver)
    return point
