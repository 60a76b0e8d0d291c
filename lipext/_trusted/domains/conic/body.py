"""A set in cone form with an interior, centred and of about unit size, and its solver."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lipext._errors import CertificationError
from lipext._trusted.arithmetic import polar
from lipext._trusted.domains.conic.certificate import Certificate, share_that_absorbs
from lipext._trusted.domains.conic.cut_balls import BatchProjector
from lipext._trusted.domains.conic.enclosure import enclose
from lipext._trusted.domains.conic.extent import Extent
from lipext._trusted.domains.conic.form import Form, power_of_two
from lipext._trusted.domains.conic.polish import Objective, Tactic, polish
from lipext._trusted.domains.conic.program import Program
from lipext._types import Array, Mask

_FIRST = Tactic(steps=12, damping=(1e-4, 1e-14), memory=0)
_PATIENT = (
    Tactic(steps=60, damping=(1e-5, 1e-9), memory=0),
    Tactic(steps=40, damping=(1e-2, 1e-14), memory=3),
    Tactic(steps=40, damping=(1.0, 1e-6), memory=0),
    Tactic(steps=30, damping=(1e-4, 1e-10), memory=0, stiffest=1e4),
    Tactic(steps=150, damping=(1e-1, 1e-16), memory=30),
)


class Body:
    """The set of x of a form with no equalities, given a box around it.

    Attributes
    ----------
    form : Form
        Recentred and rescaled. All lengths below are in its units.
    diameter, radius : float
        Bounds, the radius about the origin.
    lower, upper : arrays
        A box around ``form.basis @ x``.
    tolerance : float
        What `project` proves.
    drift : float
        How far the rounding of the rows may have moved the set from what the user wrote.
    """

    def __init__(self, extent: Extent) -> None:
        form = extent.form
        diameter, radius = enclose(extent)
        rank, dim = form.rank, len(form.origin)
        unit, units = float(power_of_two(np.array(radius))), power_of_two(extent.ranges[rank:])
        self.form = form.shifted(extent.middle).rescaled(unit, units).equilibrated()
        self.diameter, self.radius = diameter / unit, radius / unit
        center = form.basis @ extent.middle[:rank]
        self.lower = (extent.lower[:dim] - center) / unit
        self.upper = (extent.upper[:dim] - center) / unit
        ranges = np.concatenate([extent.ranges[:rank] / unit, extent.ranges[rank:] / units])
        self._certificate = Certificate(self.form, ranges, self.radius)
        self.tolerance = self._certificate.tolerance
        self.drift = 1.1 * share_that_absorbs(self.form, self.form.doubt) * self.radius
        self._program = Program(self.form)
        self.batches = BatchProjector.of(self.form)

    def inside(self, points: Array) -> Mask:
        """Say which rows x are seen without a solve to be within the tolerance of the set."""
        return self._certificate.feasible(self._completed(points))

    def project(self, points: Array) -> Array:
        """Return projections proved to meet the tolerance: the rows themselves if they do."""
        result, pending = points.copy(), np.flatnonzero(~self.inside(points))
        if self.batches is not None and pending.size:
            guesses, duals = self.batches.project(points[pending])
            normals = points[pending] - guesses
            proved = self._certificate.optimal(guesses, duals, normals, np.ones(1))
            proved &= self._certificate.feasible(guesses)
            result[pending[proved]], pending = guesses[proved], pending[~proved]
        for row in pending:
            result[row] = self._project_one(points[row])
        return result

    def _project_one(self, point: Array) -> Array:
        rank = self.form.rank
        stiffness = 1 / float(power_of_two(np.maximum(polar(point)[0], 1.0)))
        objective = Objective(stiffness * np.eye(rank), np.zeros(rank), point)
        for iterate, dual in self._iterates(objective):
            if self._certificate.feasible(np.concatenate([point, iterate[rank:]])):
                return point
            if self._solves(objective, iterate, dual, stiffness):
                return iterate[:rank]
        raise CertificationError(
            "a projection onto the domain could not be certified; its constraints are probably "
            "too badly scaled or too nearly degenerate"
        )

    def minimize(self, objective: Objective) -> Array:
        """Return the x that minimises a quadratic whose Hessian is at most about 1."""
        best = objective.anchor
        for iterate, dual in self._iterates(objective):
            if self._solves(objective, iterate, dual, stiffness=1.0):
                return iterate[: self.form.rank]
            if self._certificate.feasible(iterate):
                step = iterate[: self.form.rank] - best
                if objective.slope(best + step / 2) @ step < 0:
                    best = best + step
        return best

    def _solves(self, objective: Objective, point: Array, dual: Array, stiffness: float) -> bool:
        if not self._certificate.feasible(point):
            return False
        row = point[None], dual[None], -objective.slope(point)[None], np.full(1, stiffness)
        return bool(self._certificate.optimal(*row)[0])

    def _iterates(self, objective: Objective) -> Iterator[tuple[Array, Array]]:
        """Yield candidate solutions, by ever more patient methods."""
        form = self.form
        origin = np.zeros(form.size), np.zeros(len(form.offset))
        if form.size == form.rank and (form.kinds == "nonneg").all():
            yield from polish(form, objective, *origin, _FIRST)
        start = _rough_solution(form, self._program, objective)
        yield from polish(form, objective, *start, _FIRST)
        if not objective.gradient.any():
            yield from self._from_boundary(objective)
        for beginning in (start, origin):
            for tactic in _PATIENT:
                yield from polish(form, objective, *beginning, tactic)

    def _from_boundary(self, objective: Objective) -> Iterator[tuple[Array, Array]]:
        """Yield candidates for the projection of p by way of the largest α with α·p in the set.

        Very near the boundary the projection's multipliers vanish, and Newton's method loses the
        curvature that it needs. Those of the search along the ray do not.
        """
        form, rank, target = self.form, self.form.rank, objective.anchor
        length, unit = polar(target)
        matrix = np.column_stack([form.matrix[:, :rank] @ unit, form.matrix[:, rank:]])
        ray = replace(form, matrix=matrix, basis=form.basis @ unit[:, None])
        outward = Objective(np.full((1, 1), 1e-6), -np.ones(1), np.zeros(1))
        start = _rough_solution(ray, Program(ray), outward)
        for tactic in (_FIRST, *_PATIENT[1:3]):
            for end, dual in itertools.chain([start], polish(ray, outward, *start, tactic)):
                point = np.concatenate([end[0] * unit, end[1:]]) * np.fmin(1.0, length / end[0])
                yield point, 0 * dual
            normal = -dual @ form.matrix[:, :rank]
            force = max(-objective.slope(point) @ normal, 0.0) / (normal @ normal)
            yield from polish(form, objective, point, np.nan_to_num(force * dual), tactic)

    def _completed(self, points: Array) -> Array:
        """Append to each x a guess at v: the least that the rows of one variable alone allow."""
        form, rank = self.form, self.form.rank
        auxiliary = form.matrix[:, rank:]
        result = np.hstack([points, np.zeros((len(points), form.size - rank))])
        if auxiliary.size:
            values = form.values(result)
            lone = (form.kinds == "nonneg") & (np.count_nonzero(auxiliary, axis=1) == 1)
            for column in np.flatnonzero((auxiliary[lone] > 0).any(axis=0)):
                rows = lone & (auxiliary[:, column] > 0)
                result[:, rank + column] = (-values[:, rows] / auxiliary[rows, column]).max(axis=1)
        return result


def _rough_solution(form: Form, program: Program, objective: Objective) -> tuple[Array, Array]:
    """Return Clarabel's primal and dual solution."""
    padding = (0, form.size - form.rank)
    cost = np.pad(objective.slope(np.zeros(form.size)), padding)
    point, dual, _ = program.minimize(cost, np.pad(objective.hessian, padding))
    return point, dual
