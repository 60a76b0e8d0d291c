"""Huber regression."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from lipext._policy import settings, targets
from lipext._policy.budget import Allowance
from lipext._policy.families.base import Baseline, ResidualFamily
from lipext._policy.families.quantile import Quantile
from lipext._policy.intervals import equation as equations
from lipext._policy.rounds import Position, Terms
from lipext._policy.schema import Schema
from lipext._trusted.kernel import Kernel
from lipext._trusted.losses.links import Quadratic
from lipext._trusted.rows import linear, whitened
from lipext._trusted.rows.design import Standard
from lipext._types import Rows

#: A normal variable's median distance from its centre, and how fast the share within a distance
#: grows there with its logarithm.
_MEDIAN = float(ndtri(3 / 4))
_MEDIAN_DENSITY = _MEDIAN * math.sqrt(2 / math.pi) * math.exp(-(_MEDIAN**2) / 2)


@dataclass(frozen=True)
class Huber(ResidualFamily):
    """Turns linear at `threshold` robust standard deviations of the residuals.

    `signal` is a factor on each round's signal, which is under 1 for a rare outcome.
    """

    threshold: float = 1.35
    signal: float = 1.0

    def baseline(
        self, kernel: Kernel[Rows], schema: Schema, mean_weight: float, allowance: Allowance
    ) -> Baseline:
        location = targets.locate(kernel, schema, allowance, is_centered=schema.intercept)
        family = replace(self, signal=math.sqrt(location.variance))
        return family._at(location, kernel, mean_weight)

    @property
    def equation(self) -> equations.Equation:
        return _Equation(self)

    def loss(self, scale: float) -> linear.ScoreLoss:
        return linear.OfResidual(Quadratic(steepest=self.threshold * scale))

    def terms(self, now: Position[Standard]) -> Terms:
        """Early rounds fit the median, whose residuals no outliers on one side can inflate."""
        if not now.is_last:
            terms = Quantile().terms(now)
            return terms._replace(tail=terms.tail * self.signal)
        scale = self.residual_scale(now)
        largest = 1 + math.sqrt(-2 * math.log(now.share(settings.SHORTENING)))
        return Terms(
            records=now.kernel.map(self.loss(scale).records),
            lipschitz=now.radius * scale * min(self.threshold, largest),
            curvature=math.erf(self.threshold / math.sqrt(2)),
            peak=1.0,
            scale=scale,
            order=2.0,
            tail=self.signal,
        )


@dataclass(frozen=True)
class _Equation(equations.Equation):
    family: Huber

    def curved_share(self, scarcity: float) -> float:
        return math.erf(self.family.threshold / math.sqrt(2))

    def terms(self, now: equations.Whitened) -> equations.Setting:
        """A threshold that few residuals reach is no use as a level."""
        scale, threshold = now.distance(_MEDIAN * now.scale, 1 / 2) / _MEDIAN, self.family.threshold
        loss, curvature = now.weighted(self.family.loss(scale)), self.curved_share(now.scarcity)
        terms = equations.Setting(loss, now.radius**2, curvature, scale, bending=1 / scale)
        if threshold > settings.SURE + 1:
            return now.clipped(terms)
        return terms._replace(lipschitz=threshold * scale * now.radius)

    def review(
        self, now: equations.Whitened, terms: equations.Setting, solved: whitened.Solved
    ) -> equations.Review:
        """A wrong threshold shifts the mean slope by its error times the imbalance beyond it."""
        kink = self.family.threshold * terms.scale
        epsilon = now.allowance.spend(now.allowance.left / 5)
        sides = partial(whitened.sides, now.w, _MEDIAN * terms.scale, kink)
        (inside, imbalance), noise = now.kernel.means(sides, 2, epsilon)
        inside, imbalance, noise = np.array([inside, imbalance, noise]) / now.shape.heard
        error = math.hypot(inside, noise, now.size**-0.5) / 2
        slope = math.hypot(imbalance, noise, error) * kink * error / _MEDIAN_DENSITY
        bias = terms.bias + settings.BIAS * slope * math.sqrt(
            now.shape.mean_weight * now.shape.heard
        )
        review = super().review(now, terms, solved)
        return review._replace(bias=bias, shift=slope / terms.curvature)
