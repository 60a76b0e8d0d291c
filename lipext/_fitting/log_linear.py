"""The rounds of a model of counts or amounts, whose mean is the exponential of the score.

A standardised row holds the logarithm of its rate as its target, and its exposure as its weight.
Both are relative to their means, so the mean curvature of the loss is about 1.
"""

from dataclasses import dataclass, replace

import numpy as np

from lipext._fitting import settings
from lipext._fitting.design import Standard, predictions
from lipext._fitting.families import Family
from lipext._fitting.rounds import Round
from lipext._kernel.deviances import Deviance
from lipext._types import Array
from lipext.losses._linear_records import LinearRecords

TRAITS = settings.Traits(0.2, 3.0, 0.3, 0.01, calibrate_above=0.0)
#: The rows that are weighted down, as a multiple of those that are clipped.
HEAVY = 1.0
#: The curvature that the cap should allow, as a part of the most that an unclipped row has.
PEAK = 0.5
#: A rate of zero counts as this far below the mean rate, in the logarithm.
_ZERO = -80.0


@dataclass(frozen=True)
class LogLinear(Family):
    """Poisson (`power` 1), Gamma (2) or Tweedie regression.

    Attributes
    ----------
    positive : float
        The share of the rows whose target is not zero, once that is known.
    """

    power: float
    positive: float = 1.0

    has_residuals, has_radius, votes_on_bounds = False, False, False

    @property
    def traits(self) -> settings.Traits:
        return TRAITS._replace(most_clipped=TRAITS.most_clipped * self.positive)

    def curvatures(self, rows: Standard, scores: Array) -> Array:
        """Return the expected second derivative of each row's loss: e·μ^(2 − power)."""
        return rows.weights * np.exp((2 - self.power) * scores)

    def slopes(self, rows: Standard, scores: Array) -> Array:
        """Return the derivative of each row's loss, unclipped: e·μ^(1 − power)·(μ − y)."""
        return -self.curvatures(rows, scores) * np.expm1(rows.target - scores)

    def records(self, rows: Standard) -> LinearRecords:
        """Return the rows in the form that the kernel's link reads."""
        logs, signs = np.maximum(rows.target, _ZERO), np.broadcast_to(1.0, len(rows.target))
        link: object = Deviance(self.power)
        return LinearRecords(link, rows.features, -logs, signs, weights=self.curvatures(rows, logs))  # type: ignore[arg-type]

    def fit(self, now: Round) -> tuple[Array, float]:
        """Weight down the rows that are expected to be steep, and clip those that still are.

        Weights that do not depend on the target leave a true model unbiased, as clipping does not.
        """
        norm, clipped = now.forecast.norm, now.forecast.clipped

        def expected(rows: Standard) -> Array:
            return self.curvatures(rows, predictions(rows, now.w)) * now.norms(rows)

        heaviest = now.level(expected, 2 * norm, min(HEAVY * clipped, 0.5), octaves=1.0)

        def lightened(rows: Standard) -> Standard:
            return rows._replace(weights=rows.weights * np.fmin(heaviest / expected(rows), 1.0))

        def gradients(rows: Standard) -> Array:
            return np.abs(self.slopes(rows, predictions(rows, now.w))) * now.norms(rows)

        light = replace(now, kernel=now.kernel.map(lightened).kept(len(now.w)))
        level = light.level(gradients, heaviest * now.residual, clipped)
        peak = PEAK * (heaviest + level) / norm
        w = light.step(self.records, lipschitz=level, hessian=1 - clipped, peak=peak)
        return w, level / heaviest
