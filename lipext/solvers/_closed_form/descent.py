"""Proximal Newton steps, with a line search that needs no values of the objective."""

import math
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from lipext._types import Array
from lipext.domains._base import Domain
from lipext.solvers._closed_form.objective import Point

_SEARCH_STEPS = 60


class Smooth(Protocol):
    def at(self, w: Array, *, hessian: bool) -> Point: ...


def descend(
    objective: Smooth,
    domain: Domain,
    w: Array,
    steps: int,
    *,
    careful: bool = False,
    propose: Callable[[Array, Point], Array] | None = None,
) -> Iterator[tuple[Point, Array]]:
    """Yield each iterate with the minimiser of its quadratic model, or what `propose` makes of it.

    While steps shrink fast, the Hessian is updated from gradients and not recomputed.
    """
    point = objective.at(w, hessian=True)
    hessian, last_length = np.eye(len(w)), math.inf
    for count in range(steps):
        hessian = hessian if point.hessian is None else point.hessian
        if propose is None:
            target = domain._minimize_quadratic(hessian, point.gradient, point.w)
        else:
            target = propose(hessian, point)
        yield point, target
        length = float(np.linalg.norm(target - point.w))
        if not length > 0 and point.hessian is not None:
            return
        strict = careful or count > 20
        refresh = strict or not 0 < length < last_length / 8
        following = _search(objective, domain, point, target, refresh, strict)
        hessian = _secant_update(hessian, point, following)
        point, last_length = following, length


def _search(
    objective: Smooth, domain: Domain, point: Point, target: Array, hessian: bool, strict: bool
) -> Point:
    """Go towards `target` for about as long as the objective falls, judging by slopes alone.

    A strict search never passes the lowest point by much, which rules out cycles.
    """
    step = target - point.w
    trial = objective.at(target, hessian=hessian)
    first, last = float(point.gradient @ step), float(trial.gradient @ step)
    # On a curved or inexact boundary, rounding across it swamps the slope of a tiny step.
    noise = 2 * domain._geometry.tolerance * float(np.linalg.norm(point.gradient))
    enough = (0.001 if strict else 0.3) * abs(first)
    if last <= enough or (first > -noise and last - first <= 4 * noise):
        return trial
    low, high = (0.0, first), (1.0, last)
    for count in range(_SEARCH_STEPS):
        secant = low[1] / (low[1] - high[1]) if low[1] < 0 and count % 2 == 0 else 0.5
        share = low[0] + (high[0] - low[0]) * min(max(secant, 0.01), 0.99)
        slope = float(objective.at(point.w + share * step, hessian=False).gradient @ step)
        if 0.3 * first <= slope <= enough:
            break
        low, high = ((share, slope), high) if slope < 0 else (low, (share, slope))
    return objective.at(domain.project(point.w + share * step), hessian=True)


def _secant_update(hessian: Array, before: Point, after: Point) -> Array:
    """The BFGS update, skipped where rounding could spoil positive definiteness."""
    step, change = after.w - before.w, after.gradient - before.gradient
    change -= after.of_penalty - before.of_penalty
    predicted = hessian @ step
    seen, expected = float(change @ step), float(predicted @ step)
    if after.hessian is not None or not 0 < expected / 4 < seen < 4 * expected:
        return hessian
    return hessian + np.outer(change, change / seen) - np.outer(predicted, predicted / expected)
