"""Least squares."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lipext._policy import settings, targets
from lipext._policy.budget import Allowance, Stage
from lipext._policy.families.base import Baseline, ResidualFamily
from lipext._policy.intervals import equation as equations
from lipext._policy.levels import find_mean, means
from lipext._policy.rounds import Position, Terms
from lipext._policy.schema import Schema
from lipext._trusted.kernel import Kernel
from lipext._trusted.losses.links import Quadratic
from lipext._trusted.rows import linear, raw
from lipext._trusted.rows.design import Standard
from lipext._types import Array, Rows


@dataclass(frozen=True)
class LeastSquares(ResidualFamily):
    """Clips only the largest gradients, since on a skewed target they carry the signal.

    Attributes
    ----------
    mean : float
        The standardised target's mean, once that is known. A skewed target's is far from 0.
    """

    mean: float = 0.0
    is_rare: bool = False  # Whether the positive targets are too few to lift a level.

    is_bounded = False

    def stage(self, schema: Schema) -> Stage | None:
        return targets.stage(schema, targets.needs() + settings.TARGET_EVIDENCE)

    def baseline(
        self, kernel: Kernel[Rows], schema: Schema, mean_weight: float, allowance: Allowance
    ) -> Baseline:
        """Move from the median to the mean."""
        found = super().baseline(kernel, schema, mean_weight, allowance)
        if not (schema.intercept and found.scale and allowance.left):
            return found
        share = heard = allowance.heard
        if not found.center and not allowance.is_last:
            epsilon = allowance.take(settings.MEAN_EVIDENCE)
            (share,), _ = means(kernel, raw.is_positive, 0.0, 1.0, epsilon=epsilon)
        mean, _ = find_mean(found.kernel, raw.weighted_targets, 1.0, allowance)
        family = LeastSquares(mean * heard / mean_weight, bool(share < heard * settings.BULK / 2))
        return replace(found, families=[family])

    @property
    def scale(self) -> float:
        return math.hypot(1, self.mean)

    @property
    def constant(self) -> Array:
        return np.array([self.mean])

    @property
    def equation(self) -> equations.Equation:
        return _Equation(self.mean)

    def loss(self, scale: float) -> linear.ScoreLoss:
        return linear.OfResidual(Quadratic())

    def terms(self, now: Position[Standard]) -> Terms:
        clipped = now.share(settings.CLIPPING / (1 + abs(self.mean)))
        usual = now.shape.norm * math.sqrt(-math.log(clipped))
        level = now.level(partial(linear.gradient_norms, now.w), usual * now.scale, clipped)
        scale = now.rescaled(max(level, self.is_rare * now.shape.norm) / usual)
        records = now.kernel.map(self.loss(scale).records)
        return Terms(records, usual * scale, 1 - clipped, 1 - clipped, scale)


@dataclass(frozen=True)
class _Equation(equations.Equation):
    mean: float

    is_bounded = False

    @property
    def most_noise(self) -> float:
        """A mean far from the median shows a variance that is much larger than the scale says."""
        return settings.SIGNAL * (1 + (settings.LONG_TAIL * self.mean) ** 2)

    def terms(self, now: equations.Whitened) -> equations.Setting:
        loss = now.weighted(linear.OfResidual(Quadratic()))
        return now.clipped(equations.Setting(loss, now.radius**2, 1.0, now.scale, bending=0.0))
