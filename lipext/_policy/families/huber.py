"""Huber regression."""

import math
from dataclasses import dataclass

from lipext._policy import settings
from lipext._policy.families.quantile import Quantile
from lipext._policy.families.residuals import ResidualFamily
from lipext._policy.rounds import Position, Terms
from lipext._trusted.losses.links import Quadratic
from lipext._trusted.rows import linear


@dataclass(frozen=True)
class Huber(ResidualFamily):
    """Turns linear at `threshold` robust standard deviations of the residuals."""

    threshold: float = 1.35

    def loss(self, scale: float) -> linear.ScoreLoss:
        return linear.OfResidual(Quadratic(steepest=self.threshold * scale))

    def terms(self, now: Position) -> Terms:
        """Early rounds fit the median, whose residuals no outliers on one side can inflate."""
        if not now.is_last:
            return Quantile().terms(now)
        scale = self.residual_scale(now)
        largest = 1 + math.sqrt(-2 * math.log(now.share(settings.SHORTENING)))
        return Terms(
            records=now.kernel.map(self.loss(scale).records),
            lipschitz=now.radius * scale * min(self.threshold, largest),
            curvature=math.erf(self.threshold / math.sqrt(2)),
            peak=1.0,
            scale=scale,
            order=2.0,
        )
