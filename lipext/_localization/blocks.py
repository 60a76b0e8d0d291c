"""A block of records as the engine sees it, under either extension."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np

from lipext._localization.steps import ObjectiveStep, Step
from lipext._privacy import Entropy, draw_laplace
from lipext._tables import Table
from lipext._types import Array, Index
from lipext.domains._base import Domain
from lipext.losses._base import Records
from lipext.losses._linear_records import LinearRecords
from lipext.losses._links import Kinked, Quadratic
from lipext.solvers import _closed_form, _dispatch
from lipext.solvers._closed_form.objective import Measured
from lipext.solvers._records.rescaling import Probes


@dataclass(frozen=True, repr=False, eq=False)
class ClosedFormBlock:
    """Records of a linear model, wherever they are stored."""

    table: Table[LinearRecords]

    @cached_property
    def _measured(self) -> Table[Measured]:
        return _closed_form.Objective.measured(self.table)

    def take(self, positions: Index) -> "ClosedFormBlock":
        return ClosedFormBlock(self.table.take(positions))

    def minimize(self, step: Step, domain: Domain, center: Array, entropy: Entropy) -> Array:
        """Return a point within `step.distance` of the minimiser. It is not private."""
        tilt, tilt_error = np.zeros(domain.dim), 0.0
        if isinstance(step, ObjectiveStep):
            tilt = draw_laplace(domain.dim, step.tilt_scale, entropy) / step.size
            tilt_error = 2.0**-49 * (float(np.linalg.norm(tilt)) + step.tilt_scale / step.size)
        objective = _closed_form.Objective(
            table=self._measured,
            lipschitz=step.lipschitz,
            curvature=step.curvature or 0.0,
            regularization=step.regularization,
            center=center,
            tilt=tilt,
            tilt_error=tilt_error,
        )
        return _closed_form.minimize(objective, domain, step.distance)

    def count_steeper(self, domain: Domain, center: Array, grid: Array) -> Index:
        """Count the records whose largest slope exceeds each level; for a square, at `center`."""

        def count(chunk: LinearRecords) -> Index:
            norms, r = _closed_form.measure(chunk, center)
            link = chunk.link
            slopes = np.abs(link.slope(r)) if isinstance(link, Quadratic) else link.steepest
            return _count_above(norms * slopes, grid)

        return self.table.sum(count)

    def count_farther(self, domain: Domain, center: Array, level: float, grid: Array) -> Index:
        """Count the records whose slope takes more than each distance from `center` to turn.

        That is the way to a kink, or the way over which a smooth link turns by `level` / 4.
        In a direction that knows nothing of the record, it is √d times as long.
        """

        def count(chunk: LinearRecords) -> Index:
            norms, r = _closed_form.measure(chunk, center)
            link = chunk.link
            if isinstance(link, Kinked):
                lengths = (np.abs(r) + link.width) / norms
            else:
                lengths = level / (4 * link.curvature * norms**2)
            return _count_above(np.sqrt(chunk.dim) * lengths, grid)

        return self.table.sum(count)


@dataclass(repr=False, eq=False)
class LocalizedBlock:
    """Records of any loss, with the solver to try first."""

    records: Records
    solver: str
    _probes: Probes | None = field(default=None, init=False)

    def _probed(self, domain: Domain) -> Probes:
        """Phases on the same records and domain share their probes."""
        if self._probes is None or self._probes.domain is not domain:
            self._probes = Probes(self.records, domain)
        return self._probes

    def take(self, positions: Index) -> "LocalizedBlock":
        return LocalizedBlock(self.records.take(positions), self.solver)

    def minimize(self, step: Step, domain: Domain, center: Array, entropy: Entropy) -> Array:
        """Return a point within `step.distance` of the minimiser. It is not private."""
        return _dispatch.minimize(
            self._probed(domain).rescaled(step.lipschitz),
            domain,
            lipschitz=step.lipschitz,
            regularization=step.regularization,
            center=center,
            accuracy=step.accuracy,
            solver=self.solver,
        ).w

    @np.errstate(all="ignore")
    def count_steeper(self, domain: Domain, center: Array, grid: Array) -> Index:
        """Count the records whose gradient norm exceeds each level.

        A record that is flat at `center`, as a hinge may be, is asked at two points far from it.
        """
        norms = np.zeros(self.records.size)
        for point in (center, *_either_side(domain, center, domain.diameter)):
            norms = np.where(norms == 0, _norms(self.records.oracle(point).gradients), norms)
        return _count_above(norms, grid)

    @np.errstate(all="ignore")
    def count_farther(self, domain: Domain, center: Array, level: float, grid: Array) -> Index:
        """Count the records whose gradient takes more than each distance from `center` to turn.

        It has turned once it differs between two points either side by a quarter of its sizes
        there. A record that is flat at every point abstains.
        """
        lengths, sloped = np.full(self.records.size, np.inf), np.zeros(self.records.size, bool)
        for length in grid[:0:-1]:
            sides = _either_side(domain, center, 2 * length)
            left, right = (self.records.oracle(point).gradients for point in sides)
            sizes = _norms(left) + _norms(right)
            lengths[_norms(left - right) > sizes / 4] = length
            sloped |= sizes > 0
        return _count_above(np.where(sloped, lengths, 0.0), grid)


Block: TypeAlias = ClosedFormBlock | LocalizedBlock


def _count_above(values: Array, grid: Array) -> Index:
    """Count the values above each point of an ascending grid. NaN counts as above all."""
    passed = np.bincount(np.searchsorted(grid, values), minlength=len(grid) + 1)
    return np.cumsum(passed[::-1])[::-1][1:]


def _either_side(domain: Domain, center: Array, distance: float) -> Array:
    """Return two points of the domain, along a fixed direction that favours no coordinate."""
    direction = np.cos(np.arange(domain.dim) ** 2)
    step = direction * distance / np.linalg.norm(direction)
    return domain.project(np.array([center + step, center - step]))


def _norms(rows: Array) -> Array:
    return np.sqrt(np.vecdot(rows, rows))
