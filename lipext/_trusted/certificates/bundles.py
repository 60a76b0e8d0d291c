"""The cuts that each steep record has collected, and the lower bounds that they prove."""

from typing import NamedTuple

import numpy as np

from lipext._search import dual_active_set
from lipext._trusted.arithmetic import dots, row_norms, vecmat
from lipext._trusted.certificates.boundary import HalfSpaces
from lipext._trusted.certificates.oracle import OracleBounds, backward_error
from lipext._trusted.domains.base import Domain
from lipext._types import ROUNDOFF, Array, Index, Mask

#: The first slots hold a cut and a half-space that cancel: a dual feasible point to fall back on.
_FIXED = 2
#: The most cuts that arrive between two solves.
_ARRIVALS = 4
#: A cut with a smaller share is a wall: far steeper than a rescaled record is near the centre.
_WALL_SHARE = 1e-5


class Solved(NamedTuple):
    """What the bundles' programs give at a point w, one row for each."""

    lower: Array  # With `gradients`, a cut under the extension.
    gradients: Array
    minimisers: Array  # The programs' y.
    pushed: Array  # These would project to y if the half-spaces were the domain.
    resolutions: Array  # Rounding alone may keep the bounds this far apart.


class Bundles:
    """For each record, rows with ``level + normal·(u − centre) ≤ share·f(u)`` on the domain.

    A cut is divided by its slope, so that a wall of slope 1e300 is a row like any other, with a
    share of almost zero. A half-space of the domain has a share of exactly zero.
    """

    def __init__(self, domain: Domain) -> None:
        self._center, self._geometry = domain.center, domain._geometry
        self._backward_error = backward_error(self._geometry)
        slots = _FIXED + 2 * _ARRIVALS
        self._normals = np.zeros((0, slots, domain.dim))
        self._shares, self._levels, self._weights, self._ages = np.zeros((4, 0, slots))

    @property
    def memory(self) -> int:
        """How many numbers the bundles hold."""
        return self._normals.size + 4 * self._levels.size

    def open(self, points: Array, bounds: OracleBounds) -> Index:
        """Start a bundle from one finite answer for each record, and return their numbers."""
        rows = len(self._levels) + np.arange(len(points))
        self._grow(len(rows), 0)
        normals, shares, levels = self._scaled(points, bounds)
        self._store(rows, 0, normals, shares, levels)
        radius = self._geometry.radius + self._backward_error
        self._store(rows, 1, -normals, 0.0, -radius * row_norms(normals))
        self.restart(rows)
        return rows

    def restart(self, rows: Index) -> None:
        """Return to the weights that the bundles began with."""
        self._weights[rows] = 0.0
        self._weights[rows, :_FIXED] = 1 / self._shares[rows, :1]

    def add_cuts(
        self, rows: Index, points: Array, bounds: OracleBounds, wanted: Mask | bool
    ) -> None:
        """Add the wanted answers of the oracle."""
        self._add(rows, *self._scaled(points, bounds), wanted)

    def add_half_spaces(self, rows: Index, spaces: HalfSpaces) -> None:
        """Add one half-space of the domain to each bundle."""
        self._add(rows, spaces.normals, np.zeros(len(rows)), spaces.levels, True)

    def solve(self, rows: Index, point: Array, tolerance: float) -> Solved:
        """Solve each bundle's program at `point`, giving up a little of `tolerance` for safety."""
        normals, shares = self._normals[rows], self._shares[rows]
        offset = point - self._center
        levels = self._levels[rows] + normals @ offset
        lengths = np.sqrt(dots(normals, normals))
        # Raised cuts keep y clear of a wall, so that projecting y does not make the loss jump.
        spare = 0.1 * tolerance / (1 + dots(self._weights[rows], lengths))
        margins = np.fmax(
            spare[:, None], np.where(shares < _WALL_SHARE, 10, 4) * self._backward_error
        )
        raised = levels + np.where(shares > 0, margins * lengths, 0.0)
        weights, steps, spans = dual_active_set.solve(
            normals, shares, raised, self._weights[rows], self._backward_error / 2
        )
        weights = np.maximum(weights, 0.0)
        weights /= dots(weights, shares)[:, None]
        used = weights > 0
        self._weights[rows] = weights
        self._ages[rows] = np.where(used, 0.0, self._ages[rows] + 1)
        self._make_room(int(used.sum(axis=1).max()))

        force = dots(weights, lengths)
        lower, gradients, rounding = self._mix(weights, normals, levels, force, offset)
        pressure = vecmat(np.where(shares > 0, 0.0, weights), normals)
        push = np.fmin(spans, 4 * self._geometry.diameter / row_norms(pressure))
        pushed = point + steps + push[:, None] * pressure
        resolutions = 4 * rounding + 16 * self._backward_error * (1 + force)
        return Solved(lower, gradients, point + steps, pushed, resolutions)

    def _mix(
        self, weights: Array, normals: Array, levels: Array, force: Array, offset: Array
    ) -> tuple[Array, Array, Array]:
        """Return the cuts under the extensions that any weights prove, and their rounding error.

        The mixed row says f(y) ≥ level + G·(y − w). For g = G clipped to norm 1, ‖u − y‖ is at
        least g·(u − y), so the extension at u is at least level + g·(u − w) − ‖G − g‖·‖y − w‖.
        """
        dim, used = self._geometry.dim, weights > 0
        levels, gradients = np.where(used, levels, 0.0), vecmat(weights, normals)
        span = float(np.linalg.norm(offset)) + self._geometry.radius
        size = dots(weights, abs(levels)) + 2 * span * force
        rounding = (used.sum(axis=1) + dim / 2 + 4) * ROUNDOFF * size
        lengths = np.maximum(row_norms(gradients) * (1 + (dim + 4) * ROUNDOFF), 1.0)
        lower = dots(weights, levels) - rounding - (lengths - 1) * span
        return lower, gradients / lengths[:, None], rounding

    def _scaled(self, points: Array, bounds: OracleBounds) -> tuple[Array, Array, Array]:
        """Return the normals, shares and levels of the oracle's answers."""
        shares = 1 / np.maximum(bounds.slopes, 1.0)
        normals = bounds.gradients * shares[:, None]
        steps, values = self._center - points, bounds.lower * shares
        size = abs(values) + 2 * self._geometry.radius * np.minimum(bounds.slopes, 1.0)
        rounding = (self._geometry.dim / 2 + 4) * ROUNDOFF * size
        return normals, shares, values + dots(normals, steps) - rounding

    def _add(
        self, rows: Index, normals: Array, shares: Array, levels: Array, wanted: Mask | bool
    ) -> None:
        """Put each finite row in the slot that has been idle for longest."""
        keep = wanted & np.isfinite(levels)
        rows = rows[keep]
        slots = _FIXED + self._ages[rows, _FIXED:].argmax(axis=1)
        self._store(rows, slots, normals[keep], shares[keep], levels[keep])

    def _store(
        self, rows: Index, slots: Index | int, normals: Array, shares: Array | float, levels: Array
    ) -> None:
        self._normals[rows, slots], self._shares[rows, slots] = normals, shares
        self._levels[rows, slots], self._ages[rows, slots] = levels, 0.0

    def _make_room(self, used: int) -> None:
        """Keep as many idle slots as active ones, besides those for the next arrivals."""
        missing = _FIXED + _ARRIVALS + 2 * used - self._levels.shape[1]
        if missing > 0:
            self._grow(0, max(missing, _ARRIVALS))

    def _grow(self, bundles: int, slots: int) -> None:
        padding = (0, bundles), (0, slots)
        self._normals = np.pad(self._normals, (*padding, (0, 0)))
        self._shares = np.pad(self._shares, padding)
        self._weights = np.pad(self._weights, padding)
        self._levels = np.pad(self._levels, padding, constant_values=-np.inf)
        self._ages = np.pad(self._ages, padding, constant_values=np.inf)
