"""Many projections at once onto a polyhedron, or onto its part within a ball. Nothing is proved.

This is Goldfarb and Idnani's dual active-set method, with a working set for each point. With a ball
about the origin, the projection of p is the polyhedron's projection of s·p, for the s ≤ 1 that
brings it to the sphere. While the working set stays the same, that s has a closed form.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lipext._trusted.arithmetic import (
    CACHED_ENTRIES,
    NEGLIGIBLE,
    SPHERE_STEPS,
    dots,
    matvec,
    vecmat,
)
from lipext._trusted.domains.conic.form import Form
from lipext._types import ROUNDOFF, Array, Index

#: A unit normal this near to the span of a working set depends on it.
_DEPENDENT = 1e-9


class Projections(NamedTuple):
    """For each p, a point x with p − x = multipliers·normals + (1/share − 1)·x."""

    points: Array
    multipliers: Array
    shares: Array


@dataclass(frozen=True)
class CutBall:
    """The x with normals·x ≤ limits and ‖x‖ ≤ radius. Normals are unit; the radius may be inf."""

    normals: Array
    limits: Array
    radius: float

    def project(self, points: Array) -> Projections:
        """Return the projections of at least one row."""
        step = max(1, CACHED_ENTRIES // (points.shape[1] ** 2 + len(self.limits)))
        groups = [self._project(points[i : i + step]) for i in range(0, len(points), step)]
        return Projections(*map(np.concatenate, zip(*groups, strict=True)))

    def _project(self, points: Array) -> Projections:
        count = len(points)
        faces = _Faces(self.normals, self.limits, count)
        shares = np.fmin(1.0, self.radius / np.sqrt(dots(points, points)))
        low, high, live = shares.copy(), np.full(count, np.inf), np.arange(count)
        faces.settle(live, shares[:, None] * points)
        for _ in range(SPHERE_STEPS if np.isfinite(self.radius) else 0):
            found, share = faces.points[live], shares[live]
            miss = np.sqrt(dots(found, found)) / self.radius - 1
            low[live] = np.where(miss < 0, share, np.where(low[live] < share, low[live], 0.0))
            high[live] = np.where(miss > 0, share, high[live])
            narrow = high[live] <= low[live] * (1 + 4 * ROUNDOFF)
            live = live[(np.abs(miss) > 4 * ROUNDOFF) & ((miss > 0) | (share < 1)) & ~narrow]
            if not live.size:
                break
            base = faces.nearest_to_origin(live)
            along = faces.points[live] - base
            stretch = np.sqrt((self.radius**2 - dots(base, base)) / dots(along, along))
            # A vertex does not move with s, and its rounding errors must not send s far away.
            guess = np.minimum(shares[live] * np.minimum(stretch, 1e6), 1.0)
            bracketed = (low[live] <= guess) & (guess <= high[live])
            shares[live] = np.where(bracketed, guess, np.fmin((low + high)[live] / 2, 1.0))
            faces.settle(live, shares[live, None] * points[live])
        return Projections(faces.points, faces.multipliers() / shares[:, None], shares)


class BatchProjector:
    """Guesses projections onto a form with no equalities, and the multipliers of its rows."""

    def __init__(self, form: Form) -> None:
        self._flat = form.kinds == "nonneg"
        self._lengths = np.linalg.norm(form.matrix[self._flat], axis=1)
        self._center, radius = np.zeros(form.rank), math.inf
        self._cone, offset = form.matrix[~self._flat][1:], form.offset[~self._flat]
        self._offset = offset[1:]
        if offset.size:
            self._square = float(np.sum(self._cone**2)) / form.rank
            self._center = -(self._offset @ self._cone) / self._square
            aside = self._offset + self._cone @ self._center
            radius = float(np.sqrt((offset[0] ** 2 - aside @ aside) / self._square))
        normals = -form.matrix[self._flat] / self._lengths[:, None]
        self._set = CutBall(normals, form.values(self._center)[self._flat] / self._lengths, radius)

    @classmethod
    def of(cls, form: Form) -> "BatchProjector | None":
        """Return the projector, if the form is a polyhedron with at most one ball."""
        curved = [(kind, form.matrix[rows]) for kind, rows in form.blocks if kind != "nonneg"]
        if form.size > form.rank or len(curved) > 1:
            return None
        for kind, matrix in curved:
            gram = matrix.T @ matrix
            skew = np.abs(gram - gram[0, 0] * np.eye(form.rank)).max()
            if kind != "soc" or matrix[0].any() or skew > NEGLIGIBLE * gram[0, 0]:
                return None
        return cls(form)

    def project(self, points: Array) -> tuple[Array, Array]:
        """Return a point and a dual vector for each row."""
        nearest, multipliers, shares = self._set.project(points - self._center)
        nearest += self._center
        duals = np.zeros((len(points), len(self._flat)))
        duals[:, self._flat] = multipliers / self._lengths
        if self._offset.size:
            values = self._offset + nearest @ self._cone.T
            pulls = (1 - 1 / shares[:, None]) * values / self._square
            duals[:, ~self._flat] = np.column_stack([np.linalg.norm(pulls, axis=1), pulls])
        return nearest, duals


class _Faces:
    """Each point's working set: up to d independent rows in slots, and their pseudo-inverse.

    An empty slot names a last row of zeros.
    """

    def __init__(self, normals: Array, limits: Array, count: int) -> None:
        self._empty, dim = normals.shape
        slots = min(dim, self._empty) + 1
        self._normals, self._limits = np.vstack([normals, np.zeros(dim)]), np.append(limits, 0.0)
        self._rows = np.full((count, slots), self._empty)
        self._inverse = np.zeros((count, slots, dim))
        self._forces = np.zeros((count, slots))
        self.points = np.zeros((count, dim))

    def multipliers(self) -> Array:
        """Return one multiplier for each point and row."""
        result = np.zeros((len(self._rows), self._empty + 1))
        np.put_along_axis(result, self._rows, self._forces, axis=1)
        return result[:, :-1]

    def nearest_to_origin(self, live: Index) -> Array:
        """Return the shortest point on which each working set binds."""
        return vecmat(self._limits[self._rows[live]], self._inverse[live])

    def settle(self, live: Index, targets: Array) -> None:
        """Project the targets, starting from the working sets that the points `live` have."""
        self._release(live, targets)
        self._enforce(live)
        self._place(live, targets)

    def _place(self, live: Index, targets: Array) -> None:
        """Project onto the working sets' planes. Each pass removes the last one's rounding."""
        inverse, rows = self._inverse[live], self._rows[live]
        normals, limits = self._normals[rows], self._limits[rows]
        points, forces = targets, np.zeros(rows.shape)
        for first in (True, False, False):
            if not first:
                residual = targets - points - vecmat(forces, normals)
                change = matvec(inverse, residual)
                forces += change
                points = points + (residual - vecmat(change, normals))
            points = points - vecmat(matvec(normals, points) - limits, inverse)
        self.points[live], self._forces[live] = points, forces

    def _release(self, live: Index, targets: Array) -> None:
        """Drop rows until no multiplier is negative."""
        while live.size:
            self._place(live, targets)
            pulling = self._forces[live].min(axis=1) < 0
            live, targets = live[pulling], targets[pulling]
            self._drop(live, self._forces[live].argmin(axis=1))

    def _enforce(self, live: Index) -> None:
        """Bring in the most violated row, dropping those whose multipliers vanish on the way."""
        entering, gathered = np.full(len(live), -1), np.zeros(len(live))
        for _ in range(10 * self._rows.shape[1] + 20):
            points = self.points[live]
            excess = points @ self._normals.T - self._limits
            each = np.arange(len(live))
            excess[each[:, None], self._rows[live]] = 0.0
            chosen = np.where(entering < 0, excess.argmax(axis=1), entering)
            violation = excess[each, chosen]
            noise = 6 * ROUNDOFF * (np.sqrt(dots(points, points)) + np.abs(self._limits[chosen]))
            going = (violation > noise) | (entering >= 0)
            live, chosen, gathered = live[going], chosen[going], gathered[going]
            if not live.size:
                return
            lengths, added = self._step(live, chosen, violation[going], gathered)
            moved = np.isfinite(lengths)
            entering = np.where(added, -1, chosen)[moved]
            live, gathered = live[moved], np.where(added, 0.0, gathered + lengths)[moved]

    def _step(
        self, live: Index, chosen: Index, violation: Array, gathered: Array
    ) -> tuple[Array, Array]:
        """Raise the chosen rows' multipliers. Return by how much, and which of them now bind."""
        inverse, rows, forces = self._inverse[live], self._rows[live], self._forces[live]
        normals, normal = self._normals[rows], self._normals[chosen]
        shares = matvec(inverse, normal)
        across = normal - vecmat(shares, normals)
        across -= vecmat(matvec(normals, across), inverse)
        squares = dots(across, across)
        full = np.where(squares > _DEPENDENT**2, violation / squares, np.inf)
        ratios = np.where(shares > _DEPENDENT, np.maximum(forces, 0.0) / shares, np.inf)
        lengths = np.minimum(full, ratios.min(axis=1))
        moved = np.isfinite(lengths)
        added = moved & (full <= lengths)
        steps = np.where(moved, lengths, 0.0)[:, None]
        points, forces = self.points[live] - steps * across, forces - steps * shares
        dual = np.where(added[:, None], across / squares[:, None], 0.0)
        inverse -= shares[:, :, None] * dual[:, None, :]
        slots = np.flatnonzero(added), rows[added].argmax(axis=1)
        rows[slots], normals[slots], inverse[slots] = chosen[added], normal[added], dual[added]
        forces[slots] = (gathered + lengths)[added]
        points -= vecmat(matvec(normals, points) - self._limits[rows], inverse)
        self.points[live], self._forces[live] = points, forces
        self._rows[live], self._inverse[live] = rows, inverse
        if (blocked := moved & ~added).any():
            self._drop(live[blocked], ratios[blocked].argmin(axis=1))
        return lengths, added

    def _drop(self, live: Index, slots: Index) -> None:
        inverse, leaving = self._inverse[live], self._inverse[live, slots]
        shares = matvec(inverse, leaving) / dots(leaving, leaving)[:, None]
        self._inverse[live] = inverse - shares[:, :, None] * leaving[:, None, :]
        self._inverse[live, slots], self._forces[live, slots] = 0.0, 0.0
        self._rows[live, slots] = self._empty
