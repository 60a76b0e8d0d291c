"""One round of a fit: the private choices of its levels, and its step of objective perturbation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lipext import _matrices
from lipext._fitting import settings
from lipext._fitting.design import Standard, predictions
from lipext._fitting.forecast import Forecast
from lipext._kernel import Kernel
from lipext._kernel.steps import ObjectiveStep
from lipext._localization.floors import certifiable_accuracy
from lipext._types import Array
from lipext.domains import Ball

#: Levels are chosen among these multiples of a guess.
_OCTAVES = np.arange(-16, 20, 0.125)
#: A quantile is seen once the records beyond it have this much evidence, and number this many.
_VISIBLE_EVIDENCE, _VISIBLE_RECORDS = 8.0, 3
#: Weights are sought in a ball of this many times the scale of the predictions.
_RADIUS = 100.0
#: The noise that hides the solver's error is this small beside that of the linear term.
_OUTPUT_NOISE = 0.05


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Round:
    """What is known when a round begins: public numbers and earlier private results.

    Attributes
    ----------
    w : array
        The weights so far, towards which the round is regularized.
    choice : float
        The ε of each choice of a level.
    euclidean : int
        How many of the first columns count in a row's norm by their Euclidean length.
    residual : float
        A guess at the scale of the residuals.
    """

    kernel: Kernel[Standard]
    w: Array
    forecast: Forecast
    choice: float
    euclidean: int = 0
    residual: float = 1.0
    radius: float = 1.0
    signal: float = 1.0

    def norms(self, rows: Standard) -> Array:
        """Return each row's norm times its weight, and NaN for one that has no say."""
        norms = rows.weights * _matrices.row_sizes(rows.features, self.euclidean)[1]
        return np.where(norms > 0, norms, np.nan)

    def residuals(self, rows: Standard) -> Array:
        """Return each row's distance from its target, and NaN for one that has no say."""
        return np.where(rows.weights > 0, np.abs(predictions(rows, self.w) - rows.target), np.nan)

    def level(
        self,
        statistic: Callable[[Standard], Array],
        usual: float,
        beyond: float,
        spread: float = 1.0,
    ) -> float:
        """Return the level that about the share `beyond` of a positive statistic exceeds.

        Where so few records could not be seen, go past the last level that can be.
        """
        size = self.kernel.size
        visible = min(
            max(_VISIBLE_EVIDENCE / self.choice, _VISIBLE_RECORDS, size / 2000) / size, 0.5
        )
        grid = usual * 2.0**_OCTAVES
        prior = (1 + (_OCTAVES / spread) ** 2) ** np.where(_OCTAVES > 0, -2.5, -1.5)
        chosen = self.kernel.quantile(
            statistic, grid[:-1], 1 - max(beyond, visible), prior, self.choice
        )
        return float(grid[chosen] * min(max(visible / beyond, 1.0) ** 0.25, 16.0))

    def step(
        self,
        records: Callable[[Standard], Any],
        *,
        lipschitz: float,
        hessian: float,
        peak: float,
        signal: float,
    ) -> Array:
        """Return the next weights, for the forecast's ε.

        `hessian` and `peak` guess the link's mean and largest curvature, and `signal` the variance
        of what is left to predict.
        """
        forecast, dim = self.forecast, len(self.w)
        ridge, cap = forecast.ridge_and_cap(lipschitz, hessian, peak, signal)
        epsilon = min(forecast.epsilon, self.kernel.remaining)
        # Rounding error grows with the ball, and only a large ε can hide it.
        radius = _RADIUS * max(math.sqrt(signal), 1.0) * min(max(epsilon, 1.0), 1e6) ** (1 / 3)
        domain = Ball(dim, radius + float(np.linalg.norm(self.w)))
        moved = 2 * lipschitz / (forecast.size * (hessian + ridge) * math.sqrt(dim))
        distance = min(_OUTPUT_NOISE * settings.OUTPUT_SHARE * moved, 1e-4 * self.residual)
        step = ObjectiveStep(
            size=forecast.size,
            epsilon=epsilon,
            lipschitz=lipschitz,
            regularization=ridge,
            accuracy=ridge * distance**2 / 2,
            curvature=cap,
            output_epsilon=settings.OUTPUT_SHARE * epsilon,
            free_curvature=True,
            euclidean=self.euclidean,
        )
        step = replace(step, accuracy=certifiable_accuracy(step, domain._geometry))
        return domain.project(self.kernel.map(records).minimize(step, domain, self.w))
