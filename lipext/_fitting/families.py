"""What each loss asks of a round, in standardised units."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lipext._fitting import settings
from lipext._fitting.design import Standard
from lipext._fitting.rounds import Round
from lipext._trusted.kernel.forms.multinomial import Multinomial
from lipext._trusted.kernel.scores import ProperScore
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._trusted.losses.links import Kinked, Quadratic
from lipext._types import Array

#: A normal variable's median distance from its centre, and twice its density there.
_NORMAL_MEDIAN, _NORMAL_PEAK = 0.6745, 0.8
#: What a model leaves, on average, of the variance of a class's indicator.
_UNEXPLAINED = 0.7


class Family(ABC):
    """A loss of the linear score."""

    #: Whether the loss is of a residual, and whether it needs a radius for the rows.
    has_residuals, has_radius = True, True
    #: The quantile of a regressor's target that serves as the constant model.
    quantile = 0.5

    @property
    @abstractmethod
    def traits(self) -> settings.Traits: ...

    @property
    def pilot_share(self) -> float:
        """The ε of a pilot round, over that of the round after it."""
        return settings.PILOT_SHARE

    def after_pilot(self, now: Round) -> Round:
        """Set up a round that follows another."""
        return now

    @abstractmethod
    def fit(self, now: Round) -> tuple[Array, float]:
        """Run a round. Return the weights, and the scale of the residuals that it began with."""


class LeastSquares(Family):
    """Clips only the largest gradients, since on skewed targets they carry the signal."""

    has_radius = False

    @property
    def traits(self) -> settings.Traits:
        return settings.SQUARED

    def fit(self, now: Round) -> tuple[Array, float]:
        def gradients(rows: Standard) -> Array:
            return rows.weights * now.norms(rows) * now.residuals(rows)

        clipped = now.forecast.clipped
        usual = now.forecast.norm * math.sqrt(-math.log(clipped))
        level = now.level(gradients, usual * now.residual, clipped)
        records = partial(residual_records, Quadratic())
        w = now.step(records, lipschitz=level, hessian=1 - clipped, peak=1 - clipped)
        return w, level / usual


class _Robust(Family):
    @property
    def traits(self) -> settings.Traits:
        return settings.ROBUST

    @staticmethod
    def _residual(now: Round) -> float:
        """Return a robust standard deviation of the residuals."""
        if now.is_measured:
            return now.residual
        found = now.level(now.residuals, _NORMAL_MEDIAN * now.residual, 0.5) / _NORMAL_MEDIAN
        # Most of a count can lie on the kink, where nothing is learnt of the other rows.
        return max(found, settings.LEAST_RESIDUAL * now.residual)


@dataclass(frozen=True)
class Huber(_Robust):
    """Turns linear at `threshold` robust standard deviations of the residuals."""

    threshold: float

    def fit(self, now: Round) -> tuple[Array, float]:
        residual = self._residual(now)
        slope = residual * min(self.threshold, 1 + math.sqrt(-2 * math.log(now.forecast.clipped)))
        records = partial(residual_records, Quadratic(steepest=self.threshold * residual))
        hessian = math.erf(self.threshold / math.sqrt(2))
        return now.step(records, lipschitz=slope * now.radius, hessian=hessian, peak=1.0), residual


@dataclass(frozen=True)
class Quantile(_Robust):
    """Rounds the pinball's kink over a width that follows the residuals."""

    quantile: float = 0.5

    def fit(self, now: Round) -> tuple[Array, float]:
        residual, link = self._residual(now), Kinked(-2 * self.quantile, 2 - 2 * self.quantile)
        tails = 2 * min(self.quantile, 1 - self.quantile)

        def records(rows: Standard) -> LinearRecords:
            """Clipping a long row would treat the two sides of an uneven kink unequally."""
            return residual_records(link, rows if tails == 1 else now.shortened(rows))

        hessian = _NORMAL_PEAK * tails**_NORMAL_PEAK / residual
        lipschitz, peak = now.radius * link.steepest, 1 / (residual * math.sqrt(tails))
        return now.step(records, lipschitz=lipschitz, hessian=hessian, peak=peak), residual


class Classification(Family):
    """A loss of the margin. The target is 1 for the class, and 0 for the rest."""

    has_residuals = False

    @abstractmethod
    def constant(self, frequency: float) -> float:
        """Return the best constant score for a class of this frequency."""

    @staticmethod
    def _records(link: Any, margin: float, rows: Standard) -> LinearRecords:
        offsets = np.broadcast_to(margin, len(rows.target))
        return LinearRecords(
            link, rows.features, offsets, 1 - 2 * rows.target, weights=rows.weights
        )


class Hinge(Classification):
    """Finds the direction with a wide, rounded hinge, and then sharpens it."""

    @property
    def traits(self) -> settings.Traits:
        return settings.HINGE

    @property
    def pilot_share(self) -> float:
        return settings.HINGE_PILOT_SHARE

    def after_pilot(self, now: Round) -> Round:
        """Whole groups of rows can end on the kink, so smoothing costs in the first order."""
        traits = self.traits._replace(smoothing=settings.SHARP_HINGE, order=1.0)
        return replace(now, forecast=replace(now.forecast, traits=traits))

    def constant(self, frequency: float) -> float:
        return min(max(6 * frequency - 3, -1.0), 1.0)

    def fit(self, now: Round) -> tuple[Array, float]:
        def records(rows: Standard) -> LinearRecords:
            """The kernel would cut heavy rows first, and so undo the weights of the classes."""
            rows = rows if now.forecast.mean_weight == 1 else now.shortened(rows)
            return self._records(Kinked(0.0, 1.0), 1.0, rows)

        w = now.step(records, lipschitz=now.radius, hessian=2 * now.residual**2, peak=0.5)
        return w, now.residual


class Logistic(Classification):
    """Weights long rows down, which unlike clipping leaves a true logistic model unbiased."""

    @property
    def traits(self) -> settings.Traits:
        return settings.LOGISTIC

    def constant(self, frequency: float) -> float:
        return math.log(frequency / (1 - frequency))

    def fit(self, now: Round) -> tuple[Array, float]:
        sharpening = settings.SHARPENING * math.sqrt(now.forecast.noise)
        link = ProperScore(1 + min(sharpening, settings.MOST_SHARPENING))
        records, hessian = partial(self._records, link, 0.0), _UNEXPLAINED * now.residual**2
        w = now.step(records, lipschitz=now.radius, hessian=hessian, peak=link.curvature)
        return w, now.residual


@dataclass(frozen=True)
class Softmax(Logistic):
    """All classes at once. The target is the class's number, and w a d × k matrix in C order."""

    classes: int

    def fit(self, now: Round) -> tuple[Array, float]:
        def records(rows: Standard) -> Multinomial:
            return Multinomial(rows.features, rows.target.astype(int), self.classes, rows.weights)

        now = replace(now, signal=now.signal * self.classes / 2)
        hessian = _UNEXPLAINED * now.residual**2
        return now.step(records, lipschitz=2 * now.radius, hessian=hessian, peak=1.0), now.residual


def residual_records(link: Any, rows: Standard) -> LinearRecords:
    """Return the records whose loss is the link of their residual."""
    signs = np.broadcast_to(1.0, len(rows.target))
    return LinearRecords(link, rows.features, -rows.target, signs, weights=rows.weights)
