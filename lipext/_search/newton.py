"""Newton's method, which searches for the minimiser of the closed-form objective.

Only the certificate speaks for the result, so the way there is free to use subsamples, stale
Hessians and wider kinks.

Its quasi-Newton steps stay in the domain, with a line search that needs no values of the objective.
Under a penalty, Newton's step minimises the terms' quadratic model plus the penalty. Its kinks take
many small steps to settle, and those need no pass over the records.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from lipext._search.quadratics import Cholesky
from lipext._trusted.closed_form.metered import Metered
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
#: This many stages span all of float64.
_MOST_STAGES = 800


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
    widest = max(_RATIO * np.trace(hessian) / len(w), penalty.steepest / domain.diameter)
    for _ in range(_MOST_STAGES):
        if not caps[-1] > widest:
            break
        caps.append(caps[-1] / _RATIO)
    for cap in caps[:0:-1]:
        w = found = replace(model, penalty=penalty.capped(cap)).settle(domain, w, steps, 0.3)[0]
        if previous is not None:  # Once the same pieces stay on their ramps, w is affine in 1/cap.
            w = domain.project(found + (found - previous) / _RATIO)
        previous = found
    return model.settle(domain, w, steps, 0.01)[0]


#: A sample has min(n/_STRIDE, _MOST_ENTRIES/d) rows, so a pass over it costs a small part of one
#: over all.
_STRIDE = 16
#: It has at least this many rows, since a shorter pass is hardly quicker.
_LEAST_ROWS = 4000
#: It has at least this many for each weight, which holds `sampling_error` under a quarter.
_LEAST_ROWS_PER_WEIGHT = 40
#: A sample of this many numbers takes 32 MB.
_MOST_ENTRIES = 2**22
#: From this many weights a Hessian costs many passes, so even the first sample has a guide.
_GUIDED_DIM = 200
#: That guide has one in this many of its rows.
_GUIDE_STRIDE = 4
#: A weight is seldom seen if its curvature is under this part of that of one whole row.
_SELDOM = 0.25
#: A sample of m rows has the relative error _ERROR·√(d/m).
_ERROR = 1.5


def nested_samples(objective: Metered) -> list[Metered]:
    """Return the objective on ever more of the rows, and last on all of them."""
    size, dim = objective.size, len(objective.center)
    rows = min(size // _STRIDE, _MOST_ENTRIES // dim)
    stride = max(1, size // max(rows, _LEAST_ROWS, _LEAST_ROWS_PER_WEIGHT * dim))
    if (stride < 4 and objective.is_local) or objective.curvature == 0:
        return [objective]
    return [*nested_samples(objective.thinned(stride)), objective]


def guides(samples: list[Metered]) -> list[Metered | None]:
    """Return for each of the nested samples a smaller one, where there is any to be had."""
    first = samples[0]
    dim = len(first.center)
    is_large = dim >= _GUIDED_DIM and first.size >= _LEAST_ROWS_PER_WEIGHT * dim
    return [first.thinned(_GUIDE_STRIDE) if is_large else None, *samples[:-1]]


def guided(objective: Metered, guide: Metered | None, w: Array) -> Point:
    """Differentiate, with the Hessian of `guide` if it will do and passes are cheap."""
    if guide is not None and objective.is_local:
        hessian = np.asarray(guide.at(w, hessian=True).hessian)
        if hessian.diagonal().min() >= _SELDOM * hessian.trace() / guide.size:
            point = objective.at(w, hessian=False)
            return point._replace(hessian=hessian, hessian_error=sampling_error(guide))
    return objective.at(w, hessian=True)


def sampling_error(sample: Metered) -> float:
    """Guess the relative error of a sample's minimiser, and of a step by its Hessian."""
    return _ERROR * math.sqrt(len(sample.center) / max(sample.size, 1))


#: A point, and the next one to try.
_Iterate: TypeAlias = tuple[Point, Array]

#: The last descent takes at most _FINAL_STEPS·(d + 10) steps. A careful one then starts again.
_FINAL_STEPS = 50
#: The certificate is tried once a step is under _NEAR times the distance to prove.
_NEAR = 4.0
#: After this many steps it is tried at every step.
_STEPS_BEFORE_PROOF = 12
#: An objective counts as smooth while this share of its terms is curved.
_SMOOTH_SHARE = 0.25
#: A smooth objective takes fewer steps than this, or else is treated as kinked.
_SMOOTH_STEPS = 30
#: A sample stands for its table while it has this many curved records for each weight.
_CURVED_PER_WEIGHT = 30


def proposals(objective: Metered, domain: Domain, distance: float) -> Iterator[Array]:
    """Yield the points that are likely to lie within `distance` of the minimiser over `domain`."""
    goal = Goal(gradient=objective.regularization * distance)
    for count, (point, target) in _iterates(objective, domain, goal):
        # The proof can cost a precise projection, so wait for a step that makes it likely.
        if _norm(target - point.w) <= _NEAR * distance or count >= _STEPS_BEFORE_PROOF:
            yield point.w


def _iterates(objective: Metered, domain: Domain, goal: Goal) -> Iterator[tuple[int, _Iterate]]:
    """Yield numbered iterates, by ever slower and surer ways to the minimiser."""
    w, samples = domain.project(objective.center), nested_samples(objective)
    if objective.curvature:
        yield from enumerate(_while_smooth([each.roughened() for each in samples], domain, w, goal))
    for careful in (False, True):
        w = _warm_start([objective] if careful else samples, domain, w)
        first, limit = objective.at(w, hessian=True), _FINAL_STEPS * (len(w) + 10)
        steps = descend(objective, domain, first, limit, goal, objective.penalty, careful)
        for count, (point, target) in enumerate(steps, _STEPS_BEFORE_PROOF if careful else 0):
            w = point.w
            yield count, (point, target)


def _while_smooth(
    samples: list[Metered], domain: Domain, w: Array, goal: Goal
) -> Iterator[_Iterate]:
    """Descend with no stages of wider kinks, for as long as many of the terms are curved.

    Each sample is left once a step is within its sampling error. Only the last yields.
    """
    whole = samples[-1]
    for sample, guide in zip(samples, guides(samples), strict=True):
        first, error = guided(sample, guide, w), sampling_error(sample)
        aim = goal if sample is whole else Goal(gradient=error * _norm(first.gradient))
        for point, w in descend(sample, domain, first, _SMOOTH_STEPS, aim, sample.penalty):
            if sample is whole:
                yield point, w
            if point.curved < _SMOOTH_SHARE * sample.size:
                return
            if sample is not whole and _norm(w - point.w) <= error * _norm(w - whole.center):
                break


def _norm(vector: Array) -> float:
    return float(np.linalg.norm(vector))


def _warm_start(samples: list[Metered], domain: Domain, w: Array) -> Array:
    """Follow the minimiser as the kinks narrow and the samples grow.

    A kink's width is the distance in w over which a typical record's slope turns. Newton's model
    sees only the records that are on a ramp, so it is good for about one width.
    """
    whole = samples[-1]
    if whole.curvature == 0:
        return w
    steepness = samples[0].mean_steepness()
    narrowest = steepness / whole.curvature
    if not narrowest > 0:  # No row of the sample has a say, so it tells nothing of the widths.
        return _warm_start(samples[1:], domain, w) if len(samples) > 1 else w
    span = min(domain.diameter, steepness / whole.regularization)
    path = _Path(domain, steepness, w, width=span / 30)
    for sample in samples[:-1]:
        path.narrow(sample, narrowest, least_curved=_CURVED_PER_WEIGHT * len(w))
        if path.width <= narrowest:
            path.w = path.settle(sample, narrowest, precision=0.03 * min(1.0, span / narrowest))[0]
    path.narrow(whole, 4 * narrowest, least_curved=0)
    return path.w


@dataclass
class _Path:
    """The best guess `w` of the minimiser for kinks of the next `width` to try."""

    domain: Domain
    steepness: float
    w: Array
    width: float

    def narrow(self, objective: Metered, narrowest: float, least_curved: int) -> None:
        """Narrow until `narrowest`, or until too few records are curved.

        Once the same records stay on their ramps, the minimiser is affine in the width.
        """
        previous, ratio = None, 8.0
        while self.width > narrowest:
            settled, steps, curved = self.settle(objective, self.width, precision=0.1)
            self.w = settled
            if curved < least_curved:
                return
            if previous is not None:
                self.w = self.domain.project(settled + (settled - previous) / ratio)
            previous, ratio = settled, (8 * ratio if steps == 0 else 8.0)
            self.width /= ratio

    def settle(self, objective: Metered, width: float, precision: float) -> tuple[Array, int, int]:
        """Step until a step is under `precision` widths. Also count steps and curved records."""
        widened = objective.capped(self.steepness / width)
        limit = STAGE_STEPS * (len(self.w) + 10)
        enough = max(precision * width, 100 * self.domain._geometry.tolerance)
        first = widened.at(self.w, hessian=True)
        path = descend(widened, self.domain, first, limit, Goal(length=enough), widened.penalty)
        for steps, (point, target) in enumerate(path):
            if np.linalg.norm(target - point.w) <= enough:
                return target, steps, point.curved
        return point.w, limit, point.curved
