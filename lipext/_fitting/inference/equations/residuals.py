"""The equations of least squares, of Huber's loss and of a quantile."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lipext._fitting.design import Standard, predictions
from lipext._fitting.inference import settings
from lipext._fitting.inference.equations.base import Equation, Review
from lipext._fitting.inference.stage import Stage, Terms
from lipext._fitting.inference.whitening import White
from lipext._fitting.magnitudes import zoom
from lipext._fitting.rounds import Round
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._trusted.losses.links import Kinked, Quadratic
from lipext._types import Array

#: A normal variable's median distance from its centre, and how fast the share within it grows with
#: its logarithm.
_NORMAL_MEDIAN, _MEDIAN_DENSITY = 0.6745, 0.43
#: Past this threshold, Huber's gradients are clipped as those of least squares are.
_LARGE_THRESHOLD = 4.0
#: The part of the Hessian's ε that checks Huber's threshold.
_THRESHOLD_CHECK = 0.2
#: A quantile this near to 0 or 1 gets a better start than the pilot's.
_EXTREME = 0.2
#: The least part of the density's window that a row uses.
_NARROWEST = 0.5


class LeastSquares(Equation):
    def terms(self, now: Stage) -> Terms:
        records = _of_residuals(now, Quadratic())
        terms = Terms(records, math.inf, now.radius**2, 1.0, now.scale, bending=0.0, level=math.inf)
        return now.clipped(_gradient_norms(now), terms)


@dataclass(frozen=True)
class Huber(Equation):
    threshold: float
    priority = 5.0

    def curved_share(self, scarcity: float) -> float:
        return math.erf(self.threshold / math.sqrt(2))

    def terms(self, now: Stage) -> Terms:
        scale = now.quantile(now.distances, _NORMAL_MEDIAN * now.scale, 0.5) / _NORMAL_MEDIAN
        kink = self.threshold * scale
        records, longest = _of_residuals(now, Quadratic(steepest=kink)), kink * now.radius
        hessian = self.curved_share(now.scarcity)
        terms = Terms(records, longest, now.radius**2, hessian, scale, 1 / scale, longest)
        if self.threshold > _LARGE_THRESHOLD:
            return now.clipped(_gradient_norms(now, kink), terms)
        return terms

    def review(self, now: Stage, terms: Terms, softness: float) -> Review:
        """A wrong threshold shifts the mean slope by its error times the imbalance beyond it."""
        kink = self.threshold * terms.scale

        def sides(rows: White) -> Array:
            residuals = now.scores(rows) - rows.target
            inside = np.sign(_NORMAL_MEDIAN * terms.scale - np.abs(residuals))
            beyond = np.sign(residuals) * (np.abs(residuals) > kink)
            return np.asarray(np.c_[inside, beyond] * (rows.weights > 0)[:, None])

        (inside, imbalance), noise = now.kernel.means(sides, 2, _THRESHOLD_CHECK * now.spare)
        error = math.hypot(inside, noise, now.kernel.size**-0.5) / 2
        slope = math.hypot(imbalance, noise, error) * kink * error / _MEDIAN_DENSITY
        bias = terms.bias + settings.UNEVEN_SHIFT * slope * math.sqrt(now.mean_weight)
        review = super().review(now, terms, softness)
        return review._replace(bias=bias, shift=slope / terms.hessian)


@dataclass(frozen=True)
class Quantile(Equation):
    """Rounding the kink over the share p of the rows shifts the quantile by p²·f′/(24·f²)."""

    quantile: float
    priority = 3.0

    @property
    def _tail(self) -> float:
        return min(self.quantile, 1 - self.quantile)

    def curved_share(self, scarcity: float) -> float:
        return min(self._tail * settings.DENSITY_WINDOW.at(scarcity), 0.5)

    def recentred(self, pilot: Round, spare: float) -> Array:
        """A ridge holds the pilot far short of an extreme quantile, where the loss is flat."""

        def residuals(rows: Standard) -> Array:
            return np.where(rows.weights > 0, rows.target - predictions(rows, pilot.w), np.nan)

        epsilon = settings.QUANTILE_EVIDENCE / (pilot.kernel.size * self._tail)
        if self._tail > _EXTREME or epsilon > spare / 4:
            return pilot.w
        reach = max(pilot.residual, 1.0) / math.sqrt(self._tail) * 2
        shift, _ = zoom(pilot.kernel, residuals, 0.0, reach, epsilon, self.quantile)
        return np.r_[pilot.w[:-1], pilot.w[-1] + shift]

    def terms(self, now: Stage) -> Terms:
        link = Kinked(-2 * self.quantile, 2 - 2 * self.quantile)
        share = self.curved_share(now.scarcity)
        width = now.quantile(now.distances, now.scale * share, share)
        narrowing = 1.0
        if now.is_last:
            size = now.kernel.size
            noise = link.steepest * (len(now.u) + 1) / (size * now.spare * now.mean_weight**0.5)
            error = math.hypot(math.sqrt(self._tail * (1 - self._tail) / size), noise)
            narrowing = min(math.sqrt(settings.BIAS * error / self._shift(share)), 1.0)
        cap, longest = now.radius**2 / (width * narrowing), link.steepest * now.radius
        records, scale = _of_residuals(now, link), width / share
        return Terms(records, longest, cap, 1 / scale, scale, 1 / scale, longest)

    def review(self, now: Stage, terms: Terms, softness: float) -> Review:
        """Measure the density over a wider window, which tells how many rows the fit's held."""
        share = self.curved_share(now.scarcity)
        width = now.quantile(now.distances, terms.scale * share, share)

        def curvatures(rows: White) -> Array:
            """A short row can afford a narrower window, within the same cap."""
            weights = now.weights(rows, rows.weights)
            windows = width * np.maximum(weights * rows.squares / now.radius**2, _NARROWEST)
            return np.asarray(weights * (now.distances(rows) < windows) / windows)

        cap = now.radius**2 / width
        shift = settings.TYPICAL_SHIFT * self._shift(share * cap / terms.cap)
        return Review(curvatures, cap, 2 * shift * math.sqrt(now.mean_weight))

    def _shift(self, share: float) -> float:
        return share**2 / 24 * settings.DENSITY_SLOPE / self._tail


def _of_residuals(now: Stage, link: Any) -> Callable[[White], LinearRecords]:
    def records(rows: White) -> LinearRecords:
        offsets, signs = rows.scores - rows.target, np.ones(len(rows.target))
        return LinearRecords(
            link, rows.features, offsets, signs, weights=now.weights(rows, rows.weights)
        )

    return records


def _gradient_norms(now: Stage, steepest: float = math.inf) -> Callable[[White], Array]:
    def norms(rows: White) -> Array:
        slopes = np.minimum(now.distances(rows), steepest)
        return np.asarray(now.weights(rows, rows.weights) * np.sqrt(rows.squares) * slopes)

    return norms
