"""Quantile regression."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from lipext._policy import settings
from lipext._policy.families.base import ResidualFamily
from lipext._policy.intervals import equation as equations
from lipext._policy.levels import for_level, means
from lipext._policy.rounds import Position, Terms
from lipext._trusted.losses.links import Kinked
from lipext._trusted.rows import linear, whitened
from lipext._trusted.rows.design import Standard

#: Twice the peak of the normal density.
_NORMAL_PEAK = math.sqrt(2 / math.pi)


@dataclass(frozen=True)
class Quantile(ResidualFamily):
    """Rounds the pinball's kink over a width that follows the residuals."""

    quantile: float = 0.5

    @property
    def equation(self) -> equations.Equation:
        return _Equation(self)

    def loss(self, scale: float, width: float = 0.0) -> linear.OfResidual:
        return linear.OfResidual(Kinked(-2 * self.quantile, 2 - 2 * self.quantile, width))

    def terms(self, now: Position[Standard]) -> Terms:
        """Skewed targets hold more signal than their bulk shows, which few rounds would miss."""
        scale, rows, tail = self.residual_scale(now, settings.BULK), now.kernel, 1.0
        heard, is_short = now.shape.heard, not now.w.any() and now.later_rounds < 2
        needed = settings.TAIL_EVIDENCE / (rows.worth * heard)
        if is_short and needed < settings.OPTIONAL_SHARE * rows.remaining:
            epsilon = now.allowance.spend(for_level(needed, now.allowance.left))
            sizes, window = partial(linear.residuals, now.w), settings.LONG_TAIL**2 * scale
            (mean,), error = means(rows, sizes, 0.0, window, epsilon=epsilon, heard=heard)
            tail = np.clip((mean - error) / scale, 1, settings.LONG_TAIL) ** settings.TAIL_POWER
        tails = 2 * min(self.quantile, 1 - self.quantile)
        if tails < 1:  # Clipping a long row would treat the two sides of the kink unequally.
            rows = rows.map(partial(linear.shortened, now.radius))
        # A width makes the ramp pass through zero, so that an early round cannot overshoot.
        loss = self.loss(scale, 0.0 if now.is_last else math.ulp(0.0))
        return Terms(
            records=rows.map(loss.records),
            lipschitz=now.radius * loss.link.steepest,
            curvature=_NORMAL_PEAK * tails**_NORMAL_PEAK / scale,
            peak=1 / (scale * math.sqrt(tails)),
            scale=scale,
            # Without this limit, no step would seem worth its bias at a quantile of 0.99.
            smoothing=settings.KINK / max(tails, settings.BULK) ** 3,
            order=2.0,
            tail=float(tail),
        )


@dataclass(frozen=True)
class _Equation(equations.Equation):
    """Rounding the kink over the share p of the rows shifts the quantile by p²·f′/(24·f²)."""

    family: Quantile

    @property
    def _tail(self) -> float:
        return min(self.family.quantile, 1 - self.family.quantile)

    def curved_share(self, scarcity: float) -> float:
        window = np.clip((scarcity / settings.WINDOW_SCARCITY) ** (1 / 4), 1 / 2, 3 / 2)
        return float(min(self._tail * window, 1 / 2))

    def terms(self, now: equations.Whitened) -> equations.Setting:
        share, size = self.curved_share(now.scarcity), now.size
        width, loss = now.distance(now.scale * share, share), self.family.loss(1.0)
        scale, steepest = width / share, loss.link.steepest
        if now.is_last:
            evidence = size * now.allowance.left * math.sqrt(now.shape.heard_weight)
            sampling = math.sqrt(self._tail * (1 - self._tail) / size)
            error = math.hypot(sampling, steepest * (len(now.w) + 1) / evidence)
            width *= min(math.sqrt(settings.BIAS * error / self._shift(share)), 1.0)
        cap, level = now.radius**2 / width, steepest * now.radius
        return equations.Setting(now.weighted(loss), cap, 1 / scale, scale, 1 / scale, level)

    def review(
        self, now: equations.Whitened, terms: equations.Setting, solved: whitened.Solved
    ) -> equations.Review:
        """Measure the density over a wider window, which tells how many rows the fit's held."""
        share = self.curved_share(now.scarcity)
        width = now.distance(terms.scale * share, share)
        cap = now.radius**2 / width
        densities = partial(whitened.densities, now.weighted(terms.loss.loss), width)
        shift = self._shift(share * cap / terms.cap)
        return equations.Review(
            densities, cap, shift * math.sqrt(now.shape.mean_weight * now.shape.heard)
        )

    def _shift(self, share: float) -> float:
        return share**2 / 24 * settings.DENSITY_SLOPE / self._tail
