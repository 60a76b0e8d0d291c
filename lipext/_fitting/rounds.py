"""One round of a fit: the private choices of its levels, and its step of objective perturbation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lipext._fitting import settings
from lipext._fitting.design import Standard, predictions
from lipext._fitting.forecast import Forecast
from lipext._fitting.levels import choose_level
from lipext._localization.floors import certifiable_accuracy
from lipext._trusted import matrices
from lipext._trusted.domains.ball import Ball
from lipext._trusted.kernel import Kernel
from lipext._trusted.kernel.steps import ObjectiveStep
from lipext._types import Array

#: Weights are sought within this many times the scale of the predictions.
_REACH = 60.0
#: The noise that hides the solver's error is this small beside that of the linear term.
_OUTPUT_NOISE = 0.05
#: However large ε is, the solver's error is this small beside the residuals.
_LARGEST_ERROR = 1e-4


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Round:
    """What is known when a round begins: public numbers and earlier private results.

    Attributes
    ----------
    w : array
        The weights so far, towards which the round is regularized.
    leave : float
        The ε that the kernel must still have afterwards. The step takes what the choices leave.
    euclidean : int
        How many of the first columns count in a row's norm by their Euclidean length.
    radius : float
        The norm beyond which a row is weighted down.
    residual : float
        A guess at the scale of the residuals; for a class, the deviation of its indicator.
    is_measured : bool
        Whether `residual` was measured at these weights.
    signal : float
        A guess at the variance of what is left to predict.
    """

    kernel: Kernel[Standard]
    w: Array
    forecast: Forecast
    leave: float = 0.0
    euclidean: int = 0
    radius: float = 1.0
    residual: float = 1.0
    signal: float = 1.0
    is_measured: bool = False

    def __getstate__(self) -> dict[str, object]:
        """Row-wise functions take a round along to Dask's workers. Its kernel must stay here."""
        return vars(self) | {"kernel": None}

    @property
    def spare(self) -> float:
        """The ε that the round has left."""
        return self.kernel.remaining - self.leave

    def norms(self, rows: Standard) -> Array:
        """Return each row's norm, and NaN for one that has no say."""
        norms = matrices.row_sizes(rows.features, self.euclidean)[1]
        return np.where(rows.weights * norms > 0, norms, np.nan)

    def residuals(self, rows: Standard) -> Array:
        """Return each row's distance from its target, and NaN for one that has no say."""
        return np.where(rows.weights > 0, np.abs(predictions(rows, self.w) - rows.target), np.nan)

    def shortened(self, rows: Standard) -> Standard:
        """Weight long rows down by their norm alone, whatever their target and their own weight."""
        return rows._replace(weights=rows.weights * np.fmin(self.radius / self.norms(rows), 1.0))

    def level(
        self,
        statistic: Callable[[Standard], Array],
        usual: float,
        beyond: float,
        octaves: float | None = None,
    ) -> float:
        """Choose the level that about the share `beyond` of a statistic exceeds."""
        return choose_level(
            self.kernel,
            statistic,
            usual=usual,
            beyond=beyond,
            spare=self.spare,
            octaves=octaves or settings.OCTAVES,
            width=len(self.w),
        )

    def plan(self, lipschitz: float, hessian: float, peak: float) -> tuple[ObjectiveStep, Ball]:
        """Return the step for the ε that is left, and the set that it searches.

        `hessian` and `peak` guess the link's mean and largest curvature.
        """
        epsilon, dim, size = self.spare, len(self.w), self.kernel.size
        # Rounding error grows with the ball, and only a large ε can hide it.
        reach = _REACH * max(math.sqrt(self.signal), 1.0) * min(max(epsilon, 1.0), 1e6) ** (1 / 3)
        domain = Ball(dim, reach + float(np.linalg.norm(self.w)))
        ridge, cap, output_share = replace(self.forecast, epsilon=epsilon).choose(
            lipschitz, hessian, peak, self.signal, domain._geometry
        )
        moved = 2 * lipschitz / (size * (hessian + ridge) * math.sqrt(dim))
        distance = min(_OUTPUT_NOISE * output_share * moved, _LARGEST_ERROR * self.residual)
        step = ObjectiveStep(
            size=size,
            epsilon=epsilon,
            lipschitz=lipschitz,
            regularization=ridge,
            accuracy=max(ridge * distance**2 / 2, np.finfo(float).tiny),
            curvature=cap,
            output_epsilon=output_share * epsilon,
            free_curvature=True,
            euclidean=self.euclidean,
        )
        return replace(step, accuracy=certifiable_accuracy(step, domain._geometry)), domain

    def step(
        self, records: Callable[[Standard], Any], *, lipschitz: float, hessian: float, peak: float
    ) -> Array:
        """Return the next weights."""
        step, domain = self.plan(lipschitz, hessian, peak)
        return domain.project(self.kernel.map(records).minimize(step, domain, self.w))
