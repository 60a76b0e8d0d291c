"""The cuts that the cutting-plane method keeps, and the step that they propose."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lipext._types import Array, Index
from lipext.solvers._certificates import boundary
from lipext.solvers._certificates.objective import Cut, Objective, Sample
from lipext.solvers._cutting_plane.step_program import Multipliers, Rows, StepProgram

#: The most times that one step is solved for, each time with more half-spaces of the domain.
_FENCINGS = 8


class Proposal(NamedTuple):
    """The next point to sample, and the model's value of the objective there."""

    point: Array
    value: float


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
    """One pooled cut for each sample, separate cuts for records near a kink, and half-spaces."""

    def __init__(self, objective: Objective, backend: str) -> None:
        self._objective, self._backend, self._domain = objective, backend, objective.domain
        dim = objective.domain.dim
        #: The most records that one step gives cuts of their own.
        self.breadth = 8 * dim + 40
        self._pooled = Pool(objective.start, 4 * dim + 30)
        self._separate = Pool(objective.start, 3 * self.breadth)
        self._fences = Pool(objective.domain.center, 6 * dim + 20)
        self._pressure = np.zeros(dim)

    @property
    def separated(self) -> Index:
        """The records that have cuts of their own, some more than once."""
        return self._separate.owners

    def add_pooled(self, cut: Cut) -> None:
        """Keep a cut of the mean."""
        self._pooled.add(np.array([cut.level]), cut.slope[None])

    def add_separate(self, sample: Sample, index: Index) -> None:
        """Keep the cuts of the records at the sorted `index`, unless they are known already."""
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

    def propose(self, incumbent: Sample, metric: Array) -> Proposal | None:
        """Minimise the model plus the metric over the domain, and offer the cut that proves it."""
        origin, bend = incumbent.point, np.zeros_like(metric)
        program = self._program(incumbent, metric)
        best, least, bound = origin, np.inf, -np.inf
        for attempt in range(_FENCINGS):
            if attempt < 2 and self._pressure.any():
                bend = boundary.curvature(self._domain, origin, self._pressure)
            unit = self._objective.excess(incumbent) + incumbent.upper - incumbent.lower
            solution = program.solve(self._backend, bend, unit)
            if solution is None:
                return None
            step, weights = solution
            cut = self._mix(incumbent, program, weights)
            self._objective.offer(cut)
            self._fences.age(weights.fences)
            self._pressure = weights.fences @ program.fences.slopes
            candidates = boundary.nearest(self._domain, (origin + step)[None])
            bound = program.value(step) + float(step @ bend @ step) / 2
            inside = np.linalg.norm(origin + step - candidates[0]) <= self._objective.oracle.blur
            if not inside:
                exact, dual = self._fence(incumbent, metric, cut, origin + step, candidates[0])
                candidates, bound = np.vstack([candidates, exact]), max(bound, dual)
            for point in candidates:
                if program.value(point - origin) < least:
                    best, least = point, program.value(point - origin)
            if inside or self._objective.certified or least <= bound + abs(bound) / 2:
                break
            program = replace(program, fences=Rows(self._fences.at(origin), self._fences.slopes))
        self._pooled.age(weights.pooled)
        self._separate.age(weights.separate)
        step = best - origin
        value = least - step @ metric @ step / 2 + self._objective.regularization * step @ step / 2
        return Proposal(best, incumbent.lower + float(value))

    def _program(self, incumbent: Sample, metric: Array) -> StepProgram:
        """Return the program, with every cut measured from the incumbent's own."""
        point, cut, records = incumbent.point, incumbent.cut, incumbent.records
        level = cut.level + cut.slope @ (point - self._objective.start)
        owners, size = self._separate.owners, self._objective.size
        return StepProgram(
            gradient=cut.slope + self._objective.penalty_gradient(point),
            metric=metric,
            pooled=Rows(self._pooled.at(point) - level, self._pooled.slopes - cut.slope),
            separate=Rows(
                (self._separate.at(point) - records.lower[owners]) / size,
                (self._separate.slopes - records.gradients[owners]) / size,
            ),
            groups=np.unique(owners, return_inverse=True)[1],
            fences=Rows(self._fences.at(point), self._fences.slopes),
        )

    def _mix(self, incumbent: Sample, program: StepProgram, weights: Multipliers) -> Cut:
        """Return the cut in which each record has the convex mixture that the weights give it."""
        size, shift = self._objective.size, self._objective.start - incumbent.point
        rest = max(0.0, 1 - weights.pooled.sum())
        return self._objective.blend(
            np.concatenate([[rest], weights.pooled, weights.separate / size]),
            np.concatenate(
                [[incumbent.cut.level], self._pooled.levels, size * program.separate.at(shift)]
            ),
            np.vstack([incumbent.cut.slope, self._pooled.slopes, size * program.separate.slopes]),
        )

    def _fence(
        self, incumbent: Sample, metric: Array, cut: Cut, outside: Array, projected: Array
    ) -> tuple[Array, float]:
        """Cut off a point outside the domain, and fence where the mixed cut is least.

        Returns that minimiser, and its value: a lower bound on the program's over the domain.
        """
        origin = incumbent.point
        gradient = cut.slope + self._objective.penalty_gradient(origin)
        exact = self._domain._minimize_quadratic(metric, gradient, origin)
        step = exact - origin
        pressure = -gradient - metric @ step
        outside = boundary.pull_in(self._domain, outside[None])
        for normals, levels in (
            boundary.separating(self._domain, outside, projected[None], 0.0),
            boundary.supporting(self._domain, exact[None], pressure[None]),
        ):
            self._fences.add(levels, normals)
        if not self._pressure.any():
            self._pressure = pressure
        shift = origin - self._objective.start
        level = cut.level - incumbent.cut.level + (cut.slope - incumbent.cut.slope) @ shift
        return exact, float(level + (gradient + metric @ step / 2) @ step)
