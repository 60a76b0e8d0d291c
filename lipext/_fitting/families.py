"""What each loss asks of a round, in standardised units."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial

import numpy as np

from lipext._fitting.design import Standard
from lipext._fitting.forecast import Traits
from lipext._fitting.rounds import Round
from lipext._kernel.scores import ProperScore
from lipext._types import Array
from lipext.losses._linear_records import LinearRecords
from lipext.losses._links import Kinked, Quadratic

#: A normal variable's median distance from its centre.
_NORMAL_MEDIAN = 0.6745
T = dict(
    ls=Traits(0.4, 3.0, 0.5, 0.01),
    hub=Traits(0.4, 10.0, 0.7, 0.01),
    q=Traits(0.4, 10.0, 0.7, 0.03),
    h=Traits(1.0, 10.0, 0.7, 0.05),
    lg=Traits(2.0, 10.0, 0.7, 0.02),
)
X = dict(sharp=30.0, most=2.0, peak=1.0)


class Family(ABC):
    """A loss of the linear score."""

    traits: Traits
    #: How many levels a round chooses.
    choices = 1
    weights_rows = True
    #: The quantile of a regressor's target that serves as the constant model.
    quantile = 0.5

    @abstractmethod
    def fit(self, now: Round) -> tuple[Array, float]:
        """Run a round. Return the weights, and the scale of the residuals that it began with."""


class LeastSquares(Family):
    """Clips only the largest gradients, since on skewed targets they carry the signal."""

    traits = property(lambda s: T["ls"])
    weights_rows = False

    def fit(self, now: Round) -> tuple[Array, float]:
        forecast = now.forecast

        def gradients(rows: Standard) -> Array:
            return now.norms(rows) * now.residuals(rows)

        clipped = forecast.clipped
        usual = forecast.norm * math.sqrt(-2 * math.log(clipped)) * 0.7
        level = now.level(gradients, usual * now.residual, clipped, 1.5)
        residual = level / usual
        records = partial(_residual_records, Quadratic())
        signal = self.traits.signal * now.signal * max(residual, 1.0) ** 2
        return now.step(
            records, lipschitz=level, hessian=1 - clipped, peak=1 - clipped, signal=signal
        ), residual


@dataclass(frozen=True)
class Huber(Family):
    """Turns linear at `threshold` robust standard deviations of the residuals."""

    threshold: float
    traits = property(lambda s: T["hub"])

    def fit(self, now: Round) -> tuple[Array, float]:
        forecast = now.forecast
        residual = (
            now.level(now.residuals, _NORMAL_MEDIAN * now.residual, 0.5, 2.0) / _NORMAL_MEDIAN
        )
        radius = now.radius
        slope = residual * min(self.threshold, math.sqrt(-2 * math.log(forecast.clipped)) + 1)
        records = partial(_residual_records, Quadratic(steepest=self.threshold * residual))
        hessian = math.erf(self.threshold / math.sqrt(2))
        return now.step(
            records,
            lipschitz=slope * radius,
            hessian=hessian,
            peak=1.0,
            signal=self.traits.signal * now.signal,
        ), residual


@dataclass(frozen=True)
class Quantile(Family):
    """Rounds the pinball's kink over a width that follows the residuals."""

    quantile: float = 0.5
    traits = property(lambda s: T["q"])

    def fit(self, now: Round) -> tuple[Array, float]:
        forecast, link = now.forecast, Kinked(-2 * self.quantile, 2 - 2 * self.quantile)
        residual = (
            now.level(now.residuals, _NORMAL_MEDIAN * now.residual, 0.5, 2.0) / _NORMAL_MEDIAN
        )
        radius = now.radius

        def records(rows: Standard) -> LinearRecords:
            """Weight long rows down. Clipping would treat the two sides of the kink unequally."""
            shortened = rows.weights * np.fmin(radius / now.norms(rows), 1.0)
            return _residual_records(link, rows._replace(weights=shortened))

        rare = min(self.quantile, 1 - self.quantile)
        if rare == 0.5:
            records = partial(_residual_records, link)
        hessian = 0.8 * (2 * rare) ** 0.8 / residual
        return now.step(
            records,
            lipschitz=radius * link.steepest,
            hessian=hessian,
            peak=1 / residual,
            signal=self.traits.signal * now.signal,
        ), residual


class Classification(Family):
    """A loss of the margin. The target is 1 for the class, and 0 for the rest."""

    choices = 0

    @abstractmethod
    def constant(self, frequency: float) -> float:
        """Return the best constant score for a class of this frequency."""


class Hinge(Classification):
    """Rounds the hinge over a width that shrinks as nε grows."""

    traits = property(lambda s: T["h"])

    def constant(self, frequency: float) -> float:
        return min(max(6 * frequency - 3, -1.0), 1.0)

    def fit(self, now: Round) -> tuple[Array, float]:
        forecast = now.forecast
        radius = now.radius
        records = partial(_margin_records, Kinked(0.0, 1.0), 1.0)
        return now.step(
            records,
            lipschitz=radius,
            hessian=now.residual**2,
            peak=0.5,
            signal=self.traits.signal * now.signal,
        ), now.residual


class Logistic(Classification):
    """Weights long rows down, which unlike clipping leaves a true logistic model unbiased."""

    traits = property(lambda s: T["lg"])

    def constant(self, frequency: float) -> float:
        return math.log(frequency / max(1 - frequency, 1e-16))

    def fit(self, now: Round) -> tuple[Array, float]:
        forecast = now.forecast
        radius = now.radius
        link = ProperScore(
            1 + min(X["sharp"] * math.sqrt(forecast.noise(forecast.norm)), X["most"])
        )
        records = partial(_margin_records, link, 0.0)
        hessian = 0.7 * now.residual**2
        return now.step(
            records,
            lipschitz=radius,
            hessian=hessian,
            peak=link.curvature * X["peak"],
            signal=self.traits.signal * now.signal,
        ), now.residual


def _residual_records(link: object, rows: Standard) -> LinearRecords:
    signs = np.ones(len(rows.target))
    return LinearRecords(link, rows.features, -rows.target, signs, weights=rows.weights)


def _margin_records(link: object, margin: float, rows: Standard) -> LinearRecords:
    offsets = np.full(len(rows.target), margin)
    return LinearRecords(link, rows.features, offsets, 1 - 2 * rows.target, weights=rows.weights)
