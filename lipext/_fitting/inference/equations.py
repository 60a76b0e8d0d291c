"""Each loss as an estimating equation whose bias is small beside its error, and is allowed for."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lipext._fitting import families
from lipext._fitting.design import Standard, predictions
from lipext._fitting.inference import settings
from lipext._fitting.inference.stage import Stage, Terms
from lipext._fitting.inference.whitening import White
from lipext._fitting.levels import choose_level
from lipext._fitting.log_linear import LogLinear
from lipext._fitting.magnitudes import zoom
from lipext._fitting.rounds import Round
from lipext._kernel.scores import ProperScore
from lipext._types import Array
from lipext.losses._linear_records import LinearRecords
from lipext.losses._links import Kinked, Quadratic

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
#: The part of the indicator's variance that is left as curvature if the classes are well separated.
_SEPARATED = 0.1
#: The most of the rows whose logistic curvature is understated.
_UNDERSTATED = 0.05
#: The cap on a log link's curvature lets the means grow by this factor during a round.
_DRIFT = 1.3


class Review(NamedTuple):
    """Each row's curvature, a bound on that times its squared length, and the bias to allow."""

    curvatures: Callable[[White], Array]
    cap: float
    bias: float
    #: A further allowance for the level of all scores.
    shift: float = 0.0


class Equation(ABC):
    """What the rounds after the pilot ask of a loss."""

    #: A factor on the scarcity by which the Hessian and the refining rounds get their shares. It is
    #: large where gradients are bounded, since the last round then needs little ε.
    priority = 1.0

    @property
    def needs_refining(self) -> bool:
        """Whether the last round's levels depend much on the weights before it."""
        return True

    def curved_share(self, scarcity: float) -> float:
        """Return the share of the rows on which the Hessian is measured."""
        return 1.0

    def curvatures(self, rows: White, scores: Array) -> Array:
        """Return the relative curvature that is expected of each row, whatever its target."""
        return rows.weights

    def recentred(self, pilot: Round, spare: float) -> Array:
        """Return the pilot's weights, of which the last is the constant's."""
        return pilot.w

    @abstractmethod
    def terms(self, now: Stage) -> Terms:
        """Choose a round's loss."""

    def review(self, now: Stage, terms: Terms, softness: float) -> Review:
        """Look again, at the weights that `terms` led to."""
        return Review(
            lambda rows: now.slopes(rows, terms, softness).second, now.radius**2, terms.bias
        )


class _LeastSquares(Equation):
    def terms(self, now: Stage) -> Terms:
        records = _of_residuals(now, Quadratic())
        terms = Terms(records, math.inf, now.radius**2, 1.0, now.scale, bending=0.0, level=math.inf)
        return now.clipped(_gradient_norms(now), terms)


@dataclass(frozen=True)
class _Huber(Equation):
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
class _Quantile(Equation):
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
        link, share = (
            Kinked(-2 * self.quantile, 2 - 2 * self.quantile),
            self.curved_share(now.scarcity),
        )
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


class _Logistic(Equation):
    """The link itself weights long rows down by their columns alone, so nothing is clipped."""

    priority = 5.0

    def terms(self, now: Stage) -> Terms:
        link = ProperScore()

        def records(rows: White) -> LinearRecords:
            signs = 1 - 2 * rows.target
            return LinearRecords(
                link, rows.features, signs * rows.scores, signs, weights=rows.weights
            )

        radius = now.radius / math.sqrt(now.mean_weight)
        return Terms(
            records,
            radius,
            link.curvature * radius**2,
            _SEPARATED * now.scale**2,
            now.scale,
            1.0,
            radius,
        )

    def review(self, now: Stage, terms: Terms, softness: float) -> Review:
        """If a class is rare, few rows come near the cap."""
        review = super().review(now, terms, softness)

        def traces(rows: White) -> Array:
            return np.where(rows.weights > 0, rows.squares * review.curvatures(rows), np.nan)

        beyond = min(settings.LONG_ROWS.at(now.scarcity), _UNDERSTATED)
        cap = choose_level(now.kernel, traces, usual=terms.cap / 2, beyond=beyond, spare=now.spare)
        return review._replace(cap=min(cap, terms.cap))


@dataclass(frozen=True)
class _LogLinear(Equation):
    family: LogLinear

    @property
    def needs_refining(self) -> bool:
        """Where most targets are zero, they and not the pilot's error set the levels."""
        return self.family.positive > 0.5

    def curvatures(self, rows: White, scores: Array) -> Array:
        return self.family.curvatures(Standard(*rows[:3]), scores)

    def terms(self, now: Stage) -> Terms:
        def records(rows: White) -> LinearRecords:
            found = self.family.records(self._weighted(now, rows))
            return replace(found, offsets=found.offsets + rows.scores)

        def norms(rows: White) -> Array:
            """The link is exact until a row's slope reaches C, or its amount reaches β."""
            weighted, scores, lengths = (
                self._weighted(now, rows),
                now.scores(rows),
                rows.squares**0.5,
            )
            slopes = self.family.slopes(weighted, scores)
            excess = np.maximum(np.abs(slopes), -slopes * lengths / now.radius)
            return np.where(rows.weights > 0, excess * lengths, np.nan)

        scale = now.scale if self.needs_refining else 1 / self.family.positive
        terms = now.clipped(norms, Terms(records, math.inf, math.inf, 1.0, scale, 1.0, math.inf))
        return terms._replace(cap=now.radius * (_DRIFT * now.radius + terms.lipschitz))

    def review(self, now: Stage, terms: Terms, softness: float) -> Review:
        """The expected curvature has no heavy tail, as the observed one has."""

        def curvatures(rows: White) -> Array:
            return self.family.curvatures(self._weighted(now, rows), now.scores(rows))

        return Review(curvatures, now.radius**2, terms.bias)

    def _weighted(self, now: Stage, rows: White) -> Standard:
        weights = now.weights(rows, self.curvatures(rows, now.scores(rows)))
        return Standard(rows.features, rows.target, weights)


def equation_of(family: families.Family) -> Equation:
    """Return the equation of a loss that has intervals."""
    match family:
        case families.LeastSquares():
            return _LeastSquares()
        case families.Huber():
            return _Huber(family.threshold)
        case families.Quantile():
            return _Quantile(family.quantile)
        case families.Logistic():
            return _Logistic()
        case LogLinear():
            return _LogLinear(family)
    raise TypeError(f"{type(family).__name__} has no intervals")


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
