"""Quantile regression."""

import math
from dataclasses import dataclass, replace
from functools import partial

from lipext._policy import settings
from lipext._policy.families.residuals import ResidualFamily
from lipext._policy.rounds import Position, Terms
from lipext._trusted.losses.links import Kinked
from lipext._trusted.rows import linear

#: Twice the peak of the normal density.
_NORMAL_PEAK = math.sqrt(2 / math.pi)


@dataclass(frozen=True)
class Quantile(ResidualFamily):
    """Rounds the pinball's kink over a width that follows the residuals."""

    quantile: float = 0.5

    def loss(self, scale: float) -> linear.OfResidual:
        return linear.OfResidual(Kinked(-2 * self.quantile, 2 - 2 * self.quantile))

    def terms(self, now: Position) -> Terms:
        scale, tails, rows = (
            self.residual_scale(now, settings.BULK),
            2 * min(self.quantile, 1 - self.quantile),
            now.kernel,
        )
        if tails < 1:  # Clipping a long row would treat the two sides of the kink unequally.
            rows = rows.map(partial(linear.shortened, now.radius))
        loss = self.loss(scale)
        if not now.is_last:  # A ramp through zero, not centred on the kink, cannot overshoot.
            loss = linear.OfResidual(replace(loss.link, width=math.ulp(0.0)))
        return Terms(
            records=rows.map(loss.records),
            lipschitz=now.radius * loss.link.steepest,
            curvature=_NORMAL_PEAK * tails**_NORMAL_PEAK / scale,
            peak=1 / (scale * math.sqrt(tails)),
            scale=scale,
            smoothing=settings.KINK_SMOOTH / tails**3,
            order=2.0,
        )
