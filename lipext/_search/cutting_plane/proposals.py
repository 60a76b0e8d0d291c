"""The step that the cuts and the domain's half-spaces propose."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lipext._search.cutting_plane.step_program import AffineRows, StepProgram
from lipext._trusted.certificates import boundary
from lipext._trusted.certificates.mixtures import Cuts, Pool
from lipext._trusted.certificates.objective import Cut, ExtendedObjective, Sample
from lipext._trusted.domains.base import Domain
from lipext._types import Array

#: The most times that one step is solved for, each time with more half-spaces of the domain.
_MOST_ATTEMPTS = 8


class Proposal(NamedTuple):
    """The next point to sample, and the model's value of the objective there."""

    point: Array
    value: float


class Proposer:
    """Keeps the cuts and half-spaces of one run, and solves for its steps."""

    def __init__(self, objective: ExtendedObjective, backend: str) -> None:
        self._objective, self._backend, self._domain = objective, backend, objective.domain
        dim = objective.domain.dim
        #: The most records that one step gives cuts of their own.
        self.breadth = 8 * dim + 40
        self.cuts = Cuts(objective, pooled=4 * dim + 30, separate=3 * self.breadth)
        self._pooled, self._separate = self.cuts.pooled, self.cuts.separate
        self._half_spaces = Pool(objective.domain.center, 6 * dim + 20)
        self._pressure = np.zeros(dim)

    def propose(self, incumbent: Sample, metric: Array) -> Proposal | None:
        """Minimise the model plus the metric over the domain, and offer the cut that proves it."""
        origin, bend = incumbent.point, np.zeros_like(metric)
        program = self._program(incumbent, metric)
        best, least, bound = origin, np.inf, -np.inf
        for attempt in range(_MOST_ATTEMPTS):
            if attempt < 2 and self._pressure.any():
                bend = _boundary_curvature(self._domain, origin, self._pressure)
            unit = self._objective.excess(incumbent) + incumbent.upper - incumbent.lower
            solution = program.solve(self._backend, bend, unit)
            if solution is None:
                return None
            step, weights = solution
            cut = self.cuts.mix(incumbent, weights.pooled, weights.separate)
            self._objective.offer(cut)
            self._half_spaces.age(weights.half_spaces)
            self._pressure = weights.half_spaces @ program.half_spaces.slopes
            candidates = boundary.nearest(self._domain, (origin + step)[None])
            bound = program.value(step) + float(step @ bend @ step) / 2
            inside = (
                np.linalg.norm(origin + step - candidates[0])
                <= self._objective.oracle.backward_error
            )
            if not inside:
                exact, dual = self._add_half_spaces(
                    incumbent, metric, cut, origin + step, candidates[0]
                )
                candidates, bound = np.vstack([candidates, exact]), max(bound, dual)
            for point in candidates:
                if program.value(point - origin) < least:
                    best, least = point, program.value(point - origin)
            if inside or self._objective.certified or least <= bound + abs(bound) / 2:
                break
            program = replace(
                program,
                half_spaces=AffineRows(self._half_spaces.at(origin), self._half_spaces.slopes),
            )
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
            gradient=cut.slope + self._objective.ridge_gradient(point),
            metric=metric,
            pooled=AffineRows(self._pooled.at(point) - level, self._pooled.slopes - cut.slope),
            separate=AffineRows(
                (self._separate.at(point) - records.lower[owners]) / size,
                (self._separate.slopes - records.gradients[owners]) / size,
            ),
            groups=np.unique(owners, return_inverse=True)[1],
            half_spaces=AffineRows(self._half_spaces.at(point), self._half_spaces.slopes),
        )

    def _add_half_spaces(
        self, incumbent: Sample, metric: Array, cut: Cut, outside: Array, projected: Array
    ) -> tuple[Array, float]:
        """Cut off a point outside the domain, and add a half-space where the mixed cut is least.

        Returns that minimiser, and its value: a lower bound on the program's over the domain.
        """
        origin = incumbent.point
        gradient = cut.slope + self._objective.ridge_gradient(origin)
        exact = self._domain._minimize_quadratic(metric, gradient, origin)
        step = exact - origin
        pressure = -gradient - metric @ step
        outside = boundary.pull_in(self._domain, outside[None])
        for normals, levels in (
            boundary.separating(self._domain, outside, projected[None], 0.0),
            boundary.supporting(self._domain, exact[None], pressure[None]),
        ):
            self._half_spaces.add(levels, normals)
        if not self._pressure.any():
            self._pressure = pressure
        shift = origin - self._objective.start
        level = cut.level - incumbent.cut.level + (cut.slope - incumbent.cut.slope) @ shift
        return exact, float(level + (gradient + metric @ step / 2) @ step)


def _boundary_curvature(domain: Domain, point: Array, normal: Array) -> Array:
    """Estimate the Hessian that a constraint with multiplier `normal` adds to the Lagrangian.

    At distance t outside, the projection's Jacobian has the eigenvalue 1/(1 + tκ) along a
    direction of curvature κ. Edges have the eigenvalue 0, and are left to the half-spaces.
    """
    force = float(np.linalg.norm(normal))
    distance, step = 1e-2 * domain.diameter, 1e-5 * domain.diameter
    outside = point + distance / force * normal
    images = boundary.nearest(domain, outside + step * np.eye(domain.dim + 1, domain.dim, k=-1))
    jacobian = (images[1:] - images[0]) / step
    ratios, axes = np.linalg.eigh((jacobian + jacobian.T) / 2)
    bends = np.where(ratios > 3e-3, np.maximum(1 / ratios - 1, 0), 0) / distance
    return force * (axes * bends) @ axes.T
