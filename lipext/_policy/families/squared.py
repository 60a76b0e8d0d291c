"""Least squares."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from lipext._policy import settings, targets
from lipext._policy.budget import Allowance, Stage
from lipext._policy.families.base import Baseline, ResidualFamily
from lipext._policy.intervals import equation as equations
from lipext._policy.rounds import Position, Terms
from lipext._policy.schema import Schema
from lipext._trusted.kernel import Kernel
from lipext._trusted.losses.links import Quadratic
from lipext._trusted.rows import linear
from lipext._trusted.rows.design import Standard
from lipext._types import Array, Rows


@dataclass(frozen=True)
class LeastSquares(ResidualFamily):
    """Clips only the largest gradients, since on a skewed target they carry the signal.

    Attributes
    ----------
    mean : float
        The standardised target's mean, once that is known. A skewed target's is far from 0.
    variance : float
        A guess at its variance, which is under 1 if nearly all targets equal their median.
    """

    mean: float = 0.0
    variance: float = 1.0

    is_bounded = False

    def stage(self, schema: Schema) -> Stage | None:
        return targets.stage(schema, targets.needs() + settings.TARGET_EVIDENCE)

    def baseline(
        self, kernel: Kernel[Rows], schema: Schema, mean_weight: float, allowance: Allowance
    ) -> Baseline:
        """Move from the median to the mean."""
        location = targets.locate(kernel, schema, allowance, is_centered=schema.intercept)
        if not (schema.intercept and location.scale and allowance.left):
            return self._at(location, kernel, mean_weight)
        # Only ample evidence finds a cluster of targets that lies very far from the others.
        ample = settings.LEAST_SHARE / 2 * allowance.left / allowance.price
        evidence = max(settings.TARGET_EVIDENCE / math.sqrt(location.variance), ample)
        mean = targets.standard_mean(kernel, location, mean_weight, allowance, evidence)
        return LeastSquares(mean, location.variance)._at(location, kernel, mean_weight)

    @property
    def scale(self) -> float:
        return math.hypot(1, self.mean)

    @property
    def constant(self) -> Array:
        return np.array([self.mean])

    @property
    def equation(self) -> equations.Equation:
        return _Equation(self.mean, self.variance)

    def loss(self, scale: float) -> linear.ScoreLoss:
        return linear.OfResidual(Quadratic())

    def terms(self, now: Position[Standard]) -> Terms:
        clipped = now.share(settings.CLIPPING / (1 + abs(self.mean)))
        # The heaviest rows are clipped first, and few of them may hold that share of the weight.
        clipped *= min(2 * now.shape.heard_weight, 1.0)
        usual = now.shape.norm * math.sqrt(-math.log(clipped))
        level = now.level(partial(linear.gradient_norms, now.w), usual * now.scale, clipped)
        if self.variance < 1:  # Too few targets are apart to lift the level.
            level = max(level, now.shape.norm)
        scale = now.rescaled(level / usual)
        records = now.kernel.map(self.loss(scale).records)
        return Terms(records, usual * scale, 1 - clipped, 1 - clipped, scale, tail=self.variance)


@dataclass(frozen=True)
class _Equation(equations.Equation):
    mean: float
    variance: float

    is_bounded = False

    @property
    def most_noise(self) -> float:
        """A mean far from the median shows a variance that is much larger than the scale says.

        A rare outcome's scale rests on few votes, and may be several times too large.
        """
        return settings.SIGNAL * self.variance**2 * (1 + (settings.LONG_TAIL * self.mean) ** 2)

    def terms(self, now: equations.Whitened) -> equations.Setting:
        loss = now.weighted(linear.OfResidual(Quadratic()))
        return now.clipped(equations.Setting(loss, now.radius**2, 1.0, now.scale, bending=0.0))
