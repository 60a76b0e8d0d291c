"""What a mixture of cuts proves. A search picks the points and the weights, and never builds a cut.

`Cuts` mixes those of the cutting-plane method, `RunningMeans` those of a subgradient method, and
`by_ellipsoids` its own.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from lipext._trusted.arithmetic import SAFE_TO_SQUARE, dots, norms, row_norms
from lipext._trusted.certificates import boundary
from lipext._trusted.certificates.ellipsoids import STAGES, Ellipsoids, stage_length
from lipext._trusted.certificates.objective import Cut, ExtendedObjective, Sample
from lipext._trusted.certificates.oracle import OracleBounds
from lipext._trusted.certificates.steep_records import Estimates
from lipext._trusted.domains.base import Domain
from lipext._trusted.guard import Allowance, frozen, positions, proposed
from lipext._types import ROUNDOFF, Array, Index


class Pool:
    """Rows ``level + slope·(u − origin)``. Past its capacity, the longest idle are dropped."""

    def __init__(self, origin: Array, capacity: int) -> None:
        self._origin, self._capacity = origin, capacity
        self.levels, self._ages = np.zeros((2, 0))
        self.slopes = np.zeros((0, len(origin)))
        self.owners = np.zeros(0, dtype=int)

    def at(self, point: Array) -> Array:
        return self.levels + self.slopes @ (point - self._origin)

    def add(self, levels: Array, slopes: Array, owners: Index | None = None) -> None:
        owners = np.zeros(len(levels), dtype=int) if owners is None else owners
        levels = np.concatenate([levels, self.levels])
        ages = np.concatenate([np.zeros(len(owners)), self._ages])
        keep = np.argsort(ages, kind="stable")[: self._capacity]
        keep = keep[np.isfinite(levels[keep])]
        self.levels, self._ages = frozen(levels[keep]), ages[keep]
        self.slopes = frozen(np.concatenate([slopes, self.slopes])[keep])
        self.owners = frozen(np.concatenate([owners, self.owners])[keep])

    def age(self, weights: Array) -> None:
        self._ages = np.where(weights > 1e-6 * weights.max(initial=0.0), 0.0, self._ages + 1)


class Cuts:
    """One pooled cut for each sample, and separate cuts for the records that are near a kink.

    A search may call every method. Only the objective's own samples are let in.
    """

    def __init__(
        self, objective: ExtendedObjective, allowance: Allowance, pooled: int, separate: int
    ) -> None:
        self._objective, self._allowance, start = objective, allowance, frozen(objective.start)
        self._pooled, self._separate = Pool(start, pooled), Pool(start, separate)

    @property
    def pooled(self) -> Pool:
        """A copy of the cuts of the mean."""
        return copy(self._pooled)

    @property
    def separate(self) -> Pool:
        """A copy of the cuts of single records."""
        return copy(self._separate)

    def add_pooled(self, sample: Sample) -> None:
        """Keep a sample's cut of the mean."""
        self._admit(sample)
        self._pooled.add(np.array([sample.cut.level]), sample.cut.slope[None])

    def add_separate(self, sample: Sample, index: Index) -> None:
        """Keep the cuts of the records at the sorted `index`, unless they are known already."""
        self._admit(sample)
        index = positions(index, len(sample.records.lower))
        if not index.size:
            return
        pool, lower = self._separate, sample.records.lower[index]
        places = np.searchsorted(index, pool.owners).clip(max=len(index) - 1)
        theirs = index[places] == pool.owners
        known = np.full(len(index), -np.inf)
        np.maximum.at(known, places[theirs], pool.at(sample.point)[theirs])
        new = lower > known + 1e-3 * self._objective.accuracy
        slopes = sample.records.gradients[index[new]]
        pool.add(lower[new] + slopes @ (self._objective.start - sample.point), slopes, index[new])

    def age(self, pooled: Array, separate: Array) -> None:
        """Count one more idle step for each cut with almost no weight."""
        self._pooled.age(_weights(pooled, self._pooled))
        self._separate.age(_weights(separate, self._separate))

    def offer(self, base: Sample, pooled: Array, separate: Array) -> Cut:
        """Offer, and return, the cut in which each record has a convex mixture of its cuts.

        The weights are shrunk until they allow that, and `base` gets what is left of them.
        """
        self._admit(base)
        pooled, separate = _weights(pooled, self._pooled), _weights(separate, self._separate)
        pooled = pooled / max(1.0, pooled.sum())
        rest, owners = max(0.0, 1 - pooled.sum()), self._separate.owners
        separate = separate * np.fmin(1.0, rest / np.bincount(owners, separate)[owners])
        slopes = self._separate.slopes - base.records.gradients[owners]
        levels = self._separate.at(base.point) - base.records.lower[owners]
        levels += slopes @ (self._objective.start - base.point)
        cut = self._objective.blend(
            np.concatenate([[rest], pooled, separate / self._objective.size]),
            np.concatenate([[base.cut.level], self._pooled.levels, levels]),
            np.vstack([base.cut.slope, self._pooled.slopes, slopes]),
        )
        self._objective.offer(cut)
        return cut

    def _admit(self, sample: Sample) -> None:
        self._allowance.spend()
        if type(sample) is not Sample or sample not in self._objective.samples:
            raise ValueError("a search proposed a sample of its own making")


def _weights(numbers: Array, pool: Pool) -> Array:
    """Return a search's weights for the rows of a pool, not negative and safe to add up."""
    weights = proposed(numbers, pool.levels.shape, finite=False)
    return np.fmin(np.fmax(weights, 0.0), SAFE_TO_SQUARE)


def by_ellipsoids(objective: ExtendedObjective) -> None:
    """Run the ellipsoid method, on the objective and on each steep record, until it certifies."""
    objective.extension.insistent = True
    if objective.penalty:
        objective.penalty.extension.insistent = True
    ellipsoids, cuts = Ellipsoids(objective.domain, 1), []
    for _ in range(STAGES):
        for _ in range(stage_length(objective.domain.dim)):
            point = ellipsoids.queries()[0]
            cuts.append(objective.sample(point, objective.accuracy / 8).cut)
            if objective.certified:
                return
            ellipsoids.cut(point[None], (cuts[-1].slope + objective.ridge_gradient(point))[None])
        weights = ellipsoids.weights()[0]
        levels, slopes = map(np.array, zip(*cuts, strict=True))
        objective.offer(objective.blend(weights / weights.sum(), levels, slopes))


class IterateCuts(NamedTuple):
    """An iterate, and cuts ``level + slope·(u − centre)`` found there. So is a mean of these."""

    points: Array
    levels: Array
    slopes: Array
    sizes: Array  # The magnitude of each cut over the domain, which bounds its rounding.


class RunningMean:
    """The mean of the iterates and the cuts of some iterations."""

    def __init__(self, first: IterateCuts) -> None:
        self._sums, self._count = [part.copy() for part in first], 1

    def add(self, cuts: IterateCuts) -> None:
        for total, part in zip(self._sums, cuts, strict=True):
            total += part
        self._count += 1

    def mean(self) -> IterateCuts:
        """Return the mean, with its cuts lowered by their rounding error."""
        points, levels, slopes, sizes = (total / self._count for total in self._sums)
        rounding = (self._count + points.shape[1] + 8) * ROUNDOFF * sizes
        return IterateCuts(points, levels - rounding, slopes, sizes)


class RunningMeans:
    """The mean of a whole run of Algorithm 4, and that of the stretch since its length doubled."""

    def __init__(self) -> None:
        self._means: list[RunningMean] = []
        self._count = 0

    def add(self, gradient: Array, cuts: IterateCuts) -> None:
        """Take in an iteration. One with a zero or infinite subgradient stands alone."""
        if not 0 < norms(gradient.ravel()) < np.inf:
            self._means, self._count = [], 0
        for running in self._means:
            running.add(cuts)
        if self._count.bit_count() <= 1:
            self._means = [*self._means[:1], RunningMean(cuts)]
        self._count += 1

    def means(self) -> list[IterateCuts]:
        return [running.mean() for running in self._means]


def cuts_at(domain: Domain, iterate: Array, queries: Array, bounds: OracleBounds) -> IterateCuts:
    """Return the cuts of an iterate, at which the oracle was asked about `queries`."""
    levels = bounds.lower + dots(bounds.gradients, domain._center - queries)
    sizes = abs(levels) + 2 * domain.diameter * bounds.slopes
    return IterateCuts(iterate, levels, bounds.gradients, sizes)


def joint_cuts(domain: Domain, iterate: Array, bounds: OracleBounds, links: Array) -> IterateCuts:
    """Return the cuts at the rows w and y of the joint program. `links` may be any numbers."""
    cuts = cuts_at(domain, iterate, iterate[1:], bounds)
    return cuts._replace(slopes=np.stack([bounds.gradients, links]))


def submit(objective: ExtendedObjective, cuts: IterateCuts) -> None:
    """Bound each extension from a mean cut of its loss, with the slope a.

    For any g with ‖g‖ ≤ 1, ‖u − y‖ ≥ g·(u − y), so the extension at u is at least the cut's level
    + g·u + the least (a − g)·y. Each record takes the better of the norm's mean subgradient and
    a itself, clipped.
    """
    domain, oracle = objective.domain, objective.oracle
    points = boundary.nearest(domain, cuts.points)
    point, (slopes, links) = points[0], cuts.slopes
    stretch = 1 + (domain.dim + 4) * ROUNDOFF
    through = oracle.ask(points[1:]).upper + row_norms(point - points[1:]) * stretch
    upper = np.minimum(through, oracle.ask(point).upper)
    guesses = np.vstack([links, slopes])
    guesses /= np.maximum(row_norms(guesses), 1.0)[:, None]
    gains = guesses @ (point - domain._center)
    gains -= boundary.support(domain, guesses - np.vstack([slopes, slopes]))
    better = gains.reshape(2, -1).argmax(axis=0) * len(links) + np.arange(len(links))
    lower = cuts.levels - 2 * (stretch - 1) * (cuts.sizes + domain.diameter)
    objective.submit(
        point, Estimates(lower + gains[better], upper, guesses[better]), objective.accuracy / 8
    )
