"""The objective that every solver minimises, and the one certificate that all of them earn.

Everything here is in units of C. Values are measured from the objective's `start`, so that none
is much larger than the domain's diameter, and every rounding is charged against that size.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakSet

import numpy as np

from lipext._errors import CertificationError
from lipext._trusted.arithmetic import mean, mean_roundings, norm_bound, round_up, row_norms
from lipext._trusted.certificates import boundary
from lipext._trusted.certificates.extension import Extension, SocpSolver
from lipext._trusted.certificates.oracle import Oracle, oracle_of
from lipext._trusted.certificates.steep_records import Estimates
from lipext._trusted.domains.base import Domain
from lipext._trusted.guard import frozen
from lipext._trusted.losses.base import Records
from lipext._types import ROUNDOFF, Array

NOT_CONVEX = "the values and subgradients contradict each other: the function is not convex"


@dataclass(frozen=True)
class Minimum:
    """A point of the domain, and a proven bound on how far its value is above the least.

    Attributes
    ----------
    w : array of shape (d,)
        The point.
    gap : float
        The bound. It covers rounding, and is never above the accuracy that was asked for.
    shrunk : tuple of int
        The records, if any, that `minimize_extension` had to shrink because float64 cannot resolve
        their slope. The gap is then that of the shrunk records.
    solver : str
        The method that reached the gap, which need not be the one asked for. It is "cutting-plane"
        where that took over or did all the work, as for a black box under "clarabel". It is "none"
        if every point of the domain is accurate enough.
    """

    w: Array
    gap: float
    shrunk: tuple[int, ...] = ()
    solver: str = "subgradient"


class Cut(NamedTuple):
    """The mean extension plus the penalty is at least ``level + slope·(u − start)``."""

    level: float
    slope: Array


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """The extensions at one point, and the bounds that they give on the objective there.

    A penalty is a last row of `records`, multiplied by their number. No array can be written to.
    """

    point: Array
    records: Estimates
    cut: Cut
    lower: float
    upper: float


class ExtendedPenalty:
    """Bounds, in units of C, on a public convex penalty P: the single record of `records`.

    The rest of the objective is L-Lipschitz on the domain, for the public L = `rest`. Replace P by
    its own extension at 2L. Moving w to its y then gains 2L·‖w − y‖ and costs at most half of that,
    so the least value and the minimiser are exactly those with P itself. In return, a penalty may
    be infinitely steep or undefined near the boundary, and is still bounded as any record is.
    """

    def __init__(self, records: Records, domain: Domain, lipschitz: float, rest: float) -> None:
        if (records.size, records.dim) != (1, domain.dim):
            raise ValueError("a penalty is a single record with the domain's dimension")
        #: Bounds the slope of what `evaluate` describes.
        self.level = 2 * rest
        oracle = Oracle(records, domain, self.level * lipschitz)
        if np.isinf(oracle.ask(oracle.center).slopes[0]):  # A localized centre may be on a face.
            oracle.center = boundary.axis_ends(domain).mean(axis=0)
        if np.isinf(oracle.ask(oracle.center).slopes[0]):
            raise CertificationError("the penalty is not finite in the middle of the domain")
        self.extension = Extension(oracle)

    def evaluate(self, point: Array, tolerance: float) -> Estimates:
        """Bound the penalty at a point of the domain, to about `tolerance`."""
        lower, upper, gradients = self.extension.evaluate(point, tolerance / self.level)
        lower, upper = lower - 4 * ROUNDOFF * abs(lower), upper + 4 * ROUNDOFF * abs(upper)
        return Estimates(lower * self.level, upper * self.level, gradients * self.level)


class ExtendedObjective:
    """F(w) = mean of the extensions + penalty + λ/2·‖w − w₀‖², with bounds on its least value.

    Searches choose, through a `Referee`, where to `sample` and which mixtures of cuts to `offer`.
    A poor choice only leaves `gap` large.
    """

    def __init__(
        self,
        records: Records,
        domain: Domain,
        lipschitz: float,
        regularization: float,
        center: Array,
        accuracy: float,
        penalty: Records | None = None,
    ) -> None:
        self.oracle = oracle_of(records, domain, lipschitz)
        self.extension = Extension(self.oracle)
        self.domain = domain
        self.size = records.size
        self.regularization = regularization / lipschitz
        self.center = center
        self.accuracy = accuracy / lipschitz * (1 - 16 * ROUNDOFF)
        self.start = domain._project(domain._project(center[None]))[0]
        self.width = domain.diameter + 2 * domain._geometry.tolerance
        #: Bounds the norm of the regularizer's gradient on the domain.
        self.pull = self.regularization * (norm_bound(self.start - center) + self.width)
        self.penalty = penalty and ExtendedPenalty(
            penalty, domain, lipschitz, round_up(1 + self.pull, 8)
        )
        #: Bounds the slope of F.
        self.slope = 1 + self.pull + (self.penalty.level if self.penalty else 0.0)
        self._penalty_slope = 0.0  # The largest in any cut so far.
        self.best, self._upper, self._lower = self.start, math.inf, -math.inf
        self._references: Array | None = None
        #: The samples that were made here, and so hold true cuts.
        self.samples: WeakSet[Sample] = WeakSet()

    @property
    def _rounding(self) -> float:
        slope = 1 + self.pull + self._penalty_slope
        return 4 * (self.domain.dim + 8) * ROUNDOFF * self.width * slope

    @property
    def gap(self) -> float:
        """Bounds both F(w) − min F and λ/2·‖w − w*‖² at the best point w.

        Strong convexity speaks of the domain's point nearest to w, up to a tolerance away.
        """
        tolerance = self.domain._geometry.tolerance
        gap = min(self._upper - self._lower, self.slope * self.width)
        gap = max(gap, 0.0) + self.slope * tolerance
        root = math.sqrt(gap) + tolerance * math.sqrt(self.regularization / 2)
        return round_up(root * root, 6)

    @property
    def certified(self) -> bool:
        """Whether the best point is proven to be as accurate as was asked."""
        return self.gap <= self.accuracy

    @property
    def attainable(self) -> bool:
        """Whether the accuracy is above the allowance for rounding that every gap includes."""
        return self.accuracy > self._rounding

    @property
    def contradicted(self) -> bool:
        """Whether the bounds have crossed, which no convex loss with an honest oracle allows."""
        return self._lower > self._upper + self.accuracy

    def minimum(self, solver: str) -> Minimum:
        """Return the best point and its gap, in the user's units."""
        return Minimum(self.best.copy(), round_up(self.gap * self.oracle.lipschitz, 2), (), solver)

    def excess(self, sample: Sample) -> float:
        """Bound how far a sample's value is above the least. It need not be the best sample."""
        return max(self.gap, min(sample.upper - self._lower, 2 * self.slope * self.width))

    def ridge(self, point: Array) -> float:
        """Return the regularizer's rise from the start."""
        step = point - self.start
        return float(self.regularization * (step / 2 + (self.start - self.center)) @ step)

    def ridge_gradient(self, point: Array) -> Array:
        """Return the regularizer's gradient."""
        return self.regularization * (point - self.center)

    def sample(self, point: Array, tolerance: float, solver: SocpSolver | None = None) -> Sample:
        """Bound F, to about `tolerance`, at a point that came from the domain's projection."""
        estimates = self.extension.evaluate(point, tolerance, solver=solver)
        return self.submit(point, estimates, tolerance / 4)

    def submit(self, point: Array, estimates: Estimates, tolerance: float) -> Sample:
        """Turn bounds on each record's extension at such a point into bounds on F.

        `tolerance` is that of the penalty's bounds.
        """
        if self.penalty:
            public = self.penalty.evaluate(point, tolerance)
            self._penalty_slope = max(self._penalty_slope, float(row_norms(public.gradients)[0]))
            estimates = _appended(estimates, public)
        lower, upper, gradients = estimates
        if self._references is None:
            self._references = np.nan_to_num(upper, posinf=0.0)
        lower, upper = lower - self._references, upper - self._references
        records = Estimates(frozen(lower), frozen(upper), frozen(gradients))
        size = float(abs(records.lower).sum() + abs(records.upper).sum()) / self.size
        size += self.width * (1 + self._penalty_slope)
        rounding = (mean_roundings(len(lower)) + self.domain.dim + 8) * ROUNDOFF * size
        share = len(lower) / self.size
        low, slope = share * float(mean(records.lower)) - rounding, share * mean(gradients)
        cut = Cut(low + float(slope @ (self.start - point)), frozen(slope))
        ridge = self.ridge(point)
        high = share * float(mean(records.upper)) + rounding + ridge + self._rounding
        if high < self._upper:
            self.best, self._upper = point, high
        self.offer(cut)
        sample = Sample(frozen(point), records, cut, low + ridge, high)
        self.samples.add(sample)
        return sample

    def offer(self, cut: Cut) -> None:
        """Raise the lower bound to the least value of the cut plus the regularizer.

        That sum has the gradient r at a point v, so it is at most ‖r‖²/2λ below its value there,
        and at most the domain's support gap along −r. One of the two is tight at its minimiser.
        """
        if not (math.isfinite(cut.level) and np.isfinite(cut.slope).all()):
            return
        domain = self.domain
        target = self.center - cut.slope / max(self.regularization, 1e-15 / self.width)
        point = domain._project(np.nan_to_num(target)[None])[0]
        point = boundary.nearest(domain, point[None])[0]
        gradient = cut.slope + self.ridge_gradient(point)
        value = cut.level + float(cut.slope @ (point - self.start)) + self.ridge(point)
        value -= self._rounding + 4 * ROUNDOFF * abs(cut.level)
        if not value > self._lower:
            return
        drop = float(np.square(norm_bound(gradient)) / np.float64(2 * self.regularization))
        if not drop <= self._rounding:
            drop = float(np.fmin(drop, domain._support_gap(point, -gradient)[0]))
        self._lower = max(self._lower, value - round_up(max(drop, 0.0)))

    def blend(self, weights: Array, levels: Array, slopes: Array) -> Cut:
        """Return a weighted sum of rows that is a cut in exact arithmetic, less its rounding."""
        size = float(weights @ (abs(levels) + 4 * self.width))
        size += 8 * self.width * self._penalty_slope
        rounding = (np.count_nonzero(weights) + self.domain.dim + 8) * ROUNDOFF * size
        return Cut(float(weights @ levels) - rounding, weights @ slopes)


def _appended(records: Estimates, penalty: Estimates) -> Estimates:
    """Return the records' rows and then the penalty's, multiplied by their number."""
    lower, upper, gradients = (len(records.lower) * part for part in penalty)
    last = lower - 2 * ROUNDOFF * abs(lower), upper + 2 * ROUNDOFF * abs(upper), gradients
    return Estimates(*map(np.concatenate, zip(records, last, strict=True)))
