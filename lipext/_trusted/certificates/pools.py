"""The cuts that a method has collected, and the one cut that any weights on them prove."""

import numpy as np

from lipext._trusted.certificates.objective import Cut, Objective, Sample
from lipext._types import Array, Index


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
        self.levels, self._ages = levels[keep], ages[keep]
        self.slopes = np.concatenate([slopes, self.slopes])[keep]
        self.owners = np.concatenate([owners, self.owners])[keep]

    def age(self, weights: Array) -> None:
        self._ages = np.where(weights > 1e-6 * weights.max(initial=0.0), 0.0, self._ages + 1)


class Cuts:
    """One pooled cut for each sample, and separate cuts for the records that are near a kink."""

    def __init__(self, objective: Objective, pooled: int, separate: int) -> None:
        self._objective = objective
        self.pooled, self.separate = Pool(objective.start, pooled), Pool(objective.start, separate)

    def add_pooled(self, cut: Cut) -> None:
        """Keep a cut of the mean."""
        self.pooled.add(np.array([cut.level]), cut.slope[None])

    def add_separate(self, sample: Sample, index: Index) -> None:
        """Keep the cuts of the records at the sorted `index`, unless they are known already."""
        if not index.size:
            return
        pool, lower = self.separate, sample.records.lower[index]
        places = np.searchsorted(index, pool.owners).clip(max=len(index) - 1)
        theirs = index[places] == pool.owners
        known = np.full(len(index), -np.inf)
        np.maximum.at(known, places[theirs], pool.at(sample.point)[theirs])
        new = lower > known + 1e-3 * self._objective.accuracy
        slopes = sample.records.gradients[index[new]]
        pool.add(lower[new] + slopes @ (self._objective.start - sample.point), slopes, index[new])

    def mix(self, base: Sample, pooled: Array, separate: Array) -> Cut:
        """Return the cut in which each record has a convex mixture of its cuts.

        The weights are shrunk until they allow that, and `base` gets what is left of them.
        """
        pooled, separate = (np.maximum(np.nan_to_num(part), 0.0) for part in (pooled, separate))
        pooled = pooled / max(1.0, pooled.sum())
        rest, owners = max(0.0, 1 - pooled.sum()), self.separate.owners
        separate = separate * np.fmin(1.0, rest / np.bincount(owners, separate)[owners])
        slopes = self.separate.slopes - base.records.gradients[owners]
        levels = self.separate.at(base.point) - base.records.lower[owners]
        levels += slopes @ (self._objective.start - base.point)
        return self._objective.blend(
            np.concatenate([[rest], pooled, separate / self._objective.size]),
            np.concatenate([[base.cut.level], self.pooled.levels, levels]),
            np.vstack([base.cut.slope, self.pooled.slopes, slopes]),
        )
