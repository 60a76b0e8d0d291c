"""The rounds of a model of counts or amounts, whose mean is the exponential of the score.

A standardised row holds the logarithm of its rate as its target, and its exposure as its weight.
Both are relative to their means, so the mean curvature of the loss is about 1.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lipext._fitting import settings
from lipext._fitting.design import Standard, predictions
from lipext._fitting.families import Family
from lipext._fitting.levels import choose_level
from lipext._fitting.rounds import Round
from lipext._kernel.deviances import Deviance
from lipext._types import Array
from lipext.losses._linear_records import LinearRecords

_TRAITS = settings.Traits(signal=0.2, clipping=4.0, most_clipped=0.3, smoothing=0.01)
#: If under this share of the targets is positive, no pilot can make the residuals much smaller.
_RARE, _RARE_TRAITS = 0.3, _TRAITS._replace(clipping=10.0, pilot_below=0.0)
#: The rows that are weighted down: this many for each that is clipped, and no more than this share.
_HEAVY, _MOST_HEAVY = 2.0, 0.5
#: The curvature that the cap should allow, as a part of the most that an unclipped row has.
_PEAK = 0.8
#: Gradients have long tails, so their level gets a steeper prior and more evidence than most.
_PULL, _EFFORT = 7.0, 3.0
#: A rate of zero counts as this far below the mean rate, in the logarithm.
_ZERO = -80.0


@dataclass(frozen=True)
class LogLinear(Family):
    """Poisson (`power` 1), Gamma (2) or Tweedie regression.

    Attributes
    ----------
    positive : float
        The share of the rows whose target is not zero, once that is known.
    usual_score : float
        The logarithm of the mean rate. It is zero unless there is no intercept to absorb it.
    """

    power: float
    positive: float = 1.0
    usual_score: float = 0.0

    has_residuals, has_radius = False, False

    @property
    def traits(self) -> settings.Traits:
        traits = _RARE_TRAITS if self.positive < _RARE else _TRAITS
        return traits._replace(
            signal=traits.signal + self.usual_score**2,
            most_clipped=traits.most_clipped * self.positive,
        )

    def curvatures(self, rows: Standard, scores: Array) -> Array:
        """Return the expected second derivative of each row's loss: e·μ^(2 − power)."""
        return rows.weights * np.exp((2 - self.power) * scores)

    def slopes(self, rows: Standard, scores: Array) -> Array:
        """Return the derivative of each row's loss, unclipped: e·μ^(1 − power)·(μ − y)."""
        return -self.curvatures(rows, scores) * np.expm1(rows.target - scores)

    def changes(self, rows: Standard, scores: Array, moves: Array) -> Array:
        """Return what moving its score adds to each row's loss, by Simpson's rule."""
        start, middle, end = (self.slopes(rows, scores + part * moves) for part in (0, 0.5, 1))
        return moves * (start + 4 * middle + end) / 6

    def records(self, rows: Standard) -> LinearRecords:
        """Return the rows in the form that the kernel's link reads."""
        logs = np.maximum(rows.target, self.usual_score + _ZERO)
        signs = np.broadcast_to(1.0, len(logs))
        link: Any = Deviance(self.power)
        return LinearRecords(link, rows.features, -logs, signs, weights=self.curvatures(rows, logs))

    def fit(self, now: Round) -> tuple[Array, float]:
        """Weight down the rows that are expected to be steep, and clip those that still are.

        Weights that do not depend on the target leave a true model unbiased, as clipping does not.
        The scale that is returned is the slope at which a typical row is clipped.
        """
        norm, clipped = now.forecast.norm, now.forecast.clipped
        jump = 1 / self.positive - 1  # What one rare claim adds to a slope.

        def scores(rows: Standard) -> Array:
            if now.w.any():
                return predictions(rows, now.w)
            return np.full(len(rows.target), self.usual_score)

        def expected(rows: Standard) -> Array:
            return (self.curvatures(rows, scores(rows)) + jump) * now.norms(rows)

        usual = (2 + jump) * norm
        heavy = min(_HEAVY * clipped / self.positive, _MOST_HEAVY)
        heaviest = now.level(expected, usual, heavy, octaves=1.0)

        def lightened(rows: Standard) -> Standard:
            return rows._replace(weights=rows.weights * np.fmin(heaviest / expected(rows), 1.0))

        def gradients(rows: Standard) -> Array:
            return np.abs(self.slopes(rows, scores(rows))) * now.norms(rows)

        light = replace(now, kernel=now.kernel.map(lightened).kept(len(now.w)))
        level = choose_level(
            light.kernel,
            gradients,
            usual=2 * usual,
            beyond=clipped,
            spare=now.spare,
            pull=_PULL,
            effort=_EFFORT,
            width=len(now.w),
        )
        peak = _PEAK * (heaviest / (1 + jump) + level) / norm
        w = light.step(self.records, lipschitz=level, hessian=1 - clipped, peak=peak)
        return w, level / norm
