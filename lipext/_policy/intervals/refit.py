"""The rounds that follow the default fit, and the ingredients of the last one's sandwich."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lipext._localization.recursive import Round, localize
from lipext._policy import settings
from lipext._policy.budget import Allowance
from lipext._policy.design import Design
from lipext._policy.forecast import Forecast
from lipext._policy.intervals.equation import Equation, Review, Setting, Whitened
from lipext._policy.intervals.sandwich import Sandwich
from lipext._policy.intervals.whitening import find_whitening, stretch
from lipext._policy.rounds import Rounds
from lipext._trusted.domains.ball import Ball
from lipext._trusted.kernel import Kernel
from lipext._trusted.kernel.kernel import Noisy
from lipext._trusted.kernel.steps import ObjectiveStep
from lipext._trusted.rows import whitened
from lipext._trusted.rows.linear import ScoreLoss
from lipext._trusted.rows.whitened import Solved, Weighted
from lipext._types import Array, Rows

#: A column that is held within bounds would bias its weight. These only prevent overflow.
_NO_BOUND = 2.0**100
#: Second moments of more weights would take too long.
_MOST_WEIGHTS = 400


class Division(NamedTuple):
    """The shares of the fit's ε. The last round has the rest, and what whitening leaves."""

    scarcity: float
    start: float
    refining: float
    whitening: float
    hessian: float
    covariance: float

    @property
    def ingredients(self) -> float:
        """The share that measures the errors, and does not lessen them."""
        return self.whitening + self.hessian + self.covariance


def divide(dim: int, evidence: float, equation: Equation | None) -> Division | None:
    """Return the shares, or None if no interval could be finite. Each grows as √scarcity."""
    scarcity = dim**2.5 / evidence
    if equation is None or not 0 < dim <= _MOST_WEIGHTS or evidence < 3 * settings.FIT_EVIDENCE:
        return None
    if (curved := scarcity / equation.curved_share(scarcity)) > settings.HOPELESS:
        return None
    priority = 4 if equation.is_bounded else 1
    roots = np.sqrt([scarcity, priority * scarcity / 2, scarcity, priority * curved])
    start, refining, whitening, hessian = roots.clip(settings.LEAST_SHARE, settings.MOST_SHARES)
    rounds = 1 - 2 * whitening - hessian - settings.COVARIANCE
    return Division(
        scarcity, start * rounds, refining * rounds, 2 * whitening, hessian, settings.COVARIANCE
    )


def refit(
    kernel: Kernel[Rows],
    design: Design,
    equation: Equation,
    loss: ScoreLoss,
    done: Rounds,
    start: Array,
    parts: Division,
    epsilon: float,
) -> Sandwich | None:
    """Go on from the `start` that the rounds `done` found, for the rest of the fit's `epsilon`.

    The result is None if the last round would do harm or found no minimum. Some ε is then left.
    """
    rows, shape = design.within(_NO_BOUND).standardised(kernel), done.shape
    scarcity, spare = parts.scarcity, Allowance(parts.whitening * epsilon)
    whitening = find_whitening(
        rows, design, loss, start, shape=shape, scarcity=scarcity, allowance=spare
    )
    dim, left = whitening.basis.shape[1], (1 - parts.start - parts.ingredients) * epsilon
    now = Whitened(
        kernel=rows.map(whitening).kept(dim + 4),
        shape=shape,
        allowance=Allowance(left + spare.left, heard=shape.heard),
        w=np.zeros(dim),
        radius=math.sqrt(dim * stretch(scarcity / equation.curved_share(scarcity))),
        scale=done.scale,
        scarcity=scarcity,
        later_rounds=1,
    )
    lengths = partial(whitened.lengths, Weighted(loss, now.w).curvatures)
    radius = min(now.level(lengths, math.sqrt(dim), now.long_rows), now.radius)
    # The last round allows longer rows, which keeps a wrong model's weights near the ordinary ones.
    wider = math.sqrt(min(stretch(scarcity), settings.LAST_STRETCH))
    rounds = _Rounds(equation, replace(now, radius=radius))
    u = localize(rounds.refining(parts.refining * epsilon), now.w)
    rounds.now = replace(rounds.now, allowance=now.allowance, radius=radius * wider, later_rounds=0)
    last, now, terms, step = rounds.plan(u), rounds.now, rounds.terms, rounds.step
    # The rows that were set aside keep the start's errors, which add to the noise.
    if rounds.noise * (1 + len(whitening.rare)) > equation.most_noise:
        return None
    if not np.linalg.norm(found := localize([last], u)) < _reach(now, terms) / 2:
        return None

    solved = Solved(terms.loss, step, found)
    spare = Allowance(parts.hessian * epsilon, heard=shape.heard)
    after = replace(now, w=found, radius=radius * math.sqrt(wider), allowance=spare)
    review = equation.review(after, terms, solved)
    return Sandwich(
        whitening=whitening,
        step=step,
        center=now.w,
        found=found,
        hessian=_hessian(after, review, equation.curved_share(scarcity)),
        covariance=_covariance(now, terms, solved, parts.covariance * epsilon),
        bias=review.bias + review.shift * (not design.has_intercept),
        shift=review.shift * design.has_intercept,
        bending=terms.bending / math.sqrt(shape.heard_weight),
    )


@dataclass(repr=False, eq=False)
class _Rounds:
    """Plans the rounds, and remembers the last one's position, terms, step and noise in u."""

    equation: Equation
    now: Whitened
    terms: Setting = field(init=False)
    step: ObjectiveStep = field(init=False)
    noise: float = field(init=False)

    def refining(self, epsilon: float) -> Iterator[Callable[[Array], Round]]:
        """Refine for `epsilon`, so that the residuals that set the last levels are the model's.

        More rounds follow while they still shrink fast.
        """
        whole, needed = self.now.allowance, settings.LEVEL_EVIDENCE * len(self.now.w) ** 1.5
        count = min(max(int(epsilon * self.now.size / needed), 1), settings.MOST_ROUNDS // 2)
        for done in range(1, 1 + settings.MOST_ROUNDS * self.equation.needs_refining):
            scale, part = self.now.scale, whole.spend(epsilon / count)
            self.now = replace(self.now, allowance=Allowance(part, heard=whole.heard))
            yield self.plan
            if done >= count and (2 * self.now.scale > scale or whole.left < 4 * part):
                break

    def plan(self, u: Array) -> Round:
        terms = self.terms = self.equation.terms(replace(self.now, w=u))
        now = self.now = replace(self.now, w=u, scale=terms.scale)
        forecast = Forecast(
            census=now.kernel.census,
            epsilon=now.allowance.left,
            dim=len(u),
            lipschitz=terms.lipschitz,
            curvature=terms.curvature * now.shape.heard,
            peak=terms.cap,
            signal=settings.SIGNAL * terms.scale**2,
            euclidean=None,
        )
        ball = Ball(len(u), _reach(now, terms))
        self.step = forecast.unbiased(ball._geometry)
        self.noise = forecast.noise / forecast.curvature**2
        return Round(now.kernel.map(terms.loss.records), self.step, ball, u)


def _reach(now: Whitened, terms: Setting) -> float:
    return settings.SEARCH_RADIUS * max(terms.scale, 1.0) + 2 * float(np.linalg.norm(now.w))


def _hessian(now: Whitened, review: Review, curved_share: float) -> Noisy:
    """Return the Hessian, whose deviation counts its sampling error too."""
    roots = partial(whitened.roots, review.curvatures, review.cap)
    values, deviation = now.kernel.second_moments(roots, len(now.w), now.allowance.left)
    sampling = np.trace(values) / len(values) / math.sqrt(now.size * curved_share)
    return Noisy(review.cap * values, review.cap * math.hypot(deviation, sampling))


def _covariance(now: Whitened, terms: Setting, solved: Solved, epsilon: float) -> Noisy:
    """Return the covariance of a unit's gradient."""
    dim, most = len(now.w), min(now.radius**2 / now.size, 1 / 2)
    level = min(terms.level, terms.lipschitz) / (1 - most)
    gradients = partial(solved.gradients, most, level)
    values, deviation = now.kernel.second_moments(gradients, dim, epsilon, pooled=True)
    return Noisy(level**2 * values + terms.unmeasured * np.eye(dim), level**2 * deviation)
