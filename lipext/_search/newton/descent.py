"""Quasi-Newton steps over a domain, with a line search that needs no values of the objective.

Under a penalty, Newton's step minimises the terms' quadratic model plus the penalty. Its kinks take
many small steps to settle, and those need no pass over the records.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from lipext._search.quadratics import Cholesky
from lipext._trusted.closed_form.objective import Penalty, Point
from lipext._trusted.domains.base import Domain
from lipext._types import Array

#: Ends a line search. Every other step bisects, so the bracket has then shrunk by 2⁻³⁰.
_SEARCH_STEPS = 60
#: After this many steps, every step has a new Hessian and a strict search.
_PATIENCE = 20
#: A new Hessian is expected to reach the goal in this many passes.
_PASSES_TO_FINISH = 2
#: From this many weights, it pays to factor a Hessian once and to try steps that ignore the domain.
_WIDE = 128


class Smooth(Protocol):
    def at(self, w: Array, *, hessian: bool) -> Point: ...


class Goal(NamedTuple):
    """The length of a step, or else the size of a gradient, at which the caller will stop."""

    length: float = 0.0
    gradient: float = 0.0

    def shortfall(self, length: float, gradient: float) -> float:
        """Return the factor by which such a step and gradient have yet to shrink."""
        pairs = zip((length, gradient), self, strict=True)
        return min((now / wanted for now, wanted in pairs if wanted), default=math.inf)


class QuadraticModel:
    """The curvature of an objective. It guides the search alone."""

    def __init__(self, hessian: Array) -> None:
        self.hessian = self._first = hessian
        self._secants: list[tuple[Array, Array]] = []

    def minimizer(self, domain: Domain, point: Point) -> Array:
        """Return the model's lowest point in `domain`, given the gradient at `point`."""
        if len(point.w) >= _WIDE:
            free = point.w - self._solve(point.gradient)
            if np.isfinite(free).all() and np.array_equal(domain.project(free), free):
                return free
        return domain._minimize_quadratic(self.hessian, point.gradient, point.w)

    def update(self, step: Array, change: Array) -> None:
        """Learn how the gradient changed, unless rounding could spoil positive definiteness."""
        predicted = self.hessian @ step
        seen, expected = float(change @ step), float(predicted @ step)
        if 0 < expected / 4 < seen < 4 * expected:
            both = np.array([change, predicted])
            self.hessian = self.hessian + (both.T / [seen, -expected]) @ both
            self._secants.append((step / seen**0.5, change / seen**0.5))

    @cached_property
    def _factor(self) -> Cholesky:
        return Cholesky(self._first)

    def _solve(self, gradient: Array) -> Array:
        """Apply the inverse of `hessian`, by the two-loop recursion."""
        parts = []
        for step, change in reversed(self._secants):
            parts.append(step @ gradient)
            gradient = gradient - parts[-1] * change
        solved = self._factor.solve(gradient)
        for step, change in self._secants:
            solved += (parts.pop() - change @ solved) * step
        return solved


def descend(
    objective: Smooth,
    domain: Domain,
    point: Point,
    steps: int,
    goal: Goal,
    penalty: Penalty | None = None,
    careful: bool = False,
) -> Iterator[tuple[Point, Array]]:
    """Yield each iterate with the minimiser of its quadratic model, plus any `penalty`.

    The first `point` must have a Hessian. It is then updated from gradients, unless a new one would
    save more than it costs.
    """
    last_length, rate = math.inf, point.hessian_error
    for count in range(steps):
        if point.hessian is not None:
            model = QuadraticModel(point.hessian)
        if penalty is None:
            target = model.minimizer(domain, point)
        else:
            target = _proximal_target(penalty, domain, model.hessian, point)
        yield point, target
        step, is_exact = target - point.w, point.hessian is not None and not point.hessian_error
        length = float(np.linalg.norm(step))
        if not length > 0 and is_exact:
            return
        if count:
            order = 2 if is_exact else 1  # Of the convergence.
            rate = (length / last_length) ** order if length < last_length else 1.0
        shortfall = goal.shortfall(length, float(np.linalg.norm(model.hessian @ step)))
        # The old Hessian has the coming pass, and then as long as a new one would take.
        passes = 1 + point.hessian_cost + _PASSES_TO_FINISH
        will_do = rate == 0 or (rate < 1 and shortfall * rate**passes <= 1)
        strict = careful or count > _PATIENCE
        refresh = strict or not (length > 0 and will_do)
        following = _search(objective, domain, point, target, refresh, strict)
        if following.hessian is None:
            change = following.gradient - point.gradient - (following.of_penalty - point.of_penalty)
            model.update(following.w - point.w, change)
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


#: Steps that are tried from where we are, before the kinks are widened.
_DIRECT_STEPS = 4
#: A stage takes at most STAGE_STEPS·(d + 10) steps. Near a sharp kink, a step may bring only one
#: more piece to its ramp.
STAGE_STEPS = 10
#: Each stage makes the kinks this many times as narrow.
_RATIO = 6.0


@dataclass(frozen=True, repr=False, eq=False)
class _Model:
    hessian: Array
    start: Point
    penalty: Penalty

    def at(self, w: Array, *, hessian: bool) -> Point:
        slope, curvature = self.penalty.at(w, hessian)
        gradient = self.start.gradient + self.hessian @ (w - self.start.w)
        gradient += slope - self.start.of_penalty
        return Point(w, gradient, self.hessian + curvature if hessian else None, 0)

    def settle(self, domain: Domain, w: Array, steps: int, precision: float) -> tuple[Array, bool]:
        """Step until a step is under `precision` times a kink's width and the way gone so far."""
        width = self.penalty.steepest / self.penalty.cap
        first, goal = self.at(w, hessian=True), Goal(length=precision * width)
        for point, w in descend(self, domain, first, steps, goal):
            length = float(np.linalg.norm(w - point.w))
            gone = float(np.linalg.norm(w - self.start.w))
            if length <= max(precision * min(width, gone), 10 * domain._geometry.tolerance):
                return w, True
        return w, length <= precision * width


def _proximal_target(penalty: Penalty, domain: Domain, hessian: Array, point: Point) -> Array:
    """Return the next point to try, for a `hessian` that leaves the penalty out."""
    model, steps = _Model(hessian, point, penalty), STAGE_STEPS * (len(hessian) + 10)
    target, settled = model.settle(domain, point.w, _DIRECT_STEPS, 0.01)
    if settled:
        return target
    w, previous, caps = point.w, None, [penalty.cap]
    while caps[-1] > max(_RATIO * np.trace(hessian) / len(w), penalty.steepest / domain.diameter):
        caps.append(caps[-1] / _RATIO)
    for cap in caps[:0:-1]:
        w = found = replace(model, penalty=penalty.capped(cap)).settle(domain, w, steps, 0.3)[0]
        if previous is not None:  # Once the same pieces stay on their ramps, w is affine in 1/cap.
            w = domain.project(found + (found - previous) / _RATIO)
        previous = found
    return model.settle(domain, w, steps, 0.01)[0]
