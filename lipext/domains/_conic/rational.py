"""One projection onto a polyhedron, or onto its part within a ball, in rational arithmetic.

Where two facets meet at a small angle, moving one by δ can move a projection by √δ. So no check in
float64 proves more than half the digits, and only exact arithmetic gives a certificate the rest.
The method is that of `batch`, whose answer is the starting point.

Proof of the error
------------------
Let x minimise ‖u − p‖² + μ‖u‖² over the polyhedron, so that it is the projection for the radius
‖x‖, and let x′ and μ′ be those for the true radius r. Both objectives are strongly convex; adding
their inequalities gives (2 + μ + μ′)·‖x − x′‖² ≤ (μ − μ′)·(‖x′‖² − ‖x‖²). So
‖x − x′‖² ≤ |‖x‖² − r²|, and the search ends when that is below the resolution's square.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from flint import fmpq, fmpq_mat

from lipext._types import Array
from lipext.domains._arithmetic import polar
from lipext.domains._conic.batch import CutBall

#: The numbers grow with the count of weights; past these sizes a projection takes seconds.
MOST_WEIGHTS, MOST_ENTRIES = 128, 50_000
_ROOT_BITS = 160


@dataclass(frozen=True)
class RationalSet:
    """The w with normals·w ≤ limits and ‖w − center‖ ≤ radius, which may be inf."""

    normals: Array
    limits: Array
    center: Array
    radius: float

    def is_solid(self) -> bool:
        """Say whether the polyhedron has a point strictly inside the ball."""
        point = _Polyhedron(self, []).project(fmpq_mat(len(self.center), 1))
        if point is None or math.isinf(self.radius):
            return point is not None
        return bool(_dot(point, point) < _number(self.radius) ** 2)

    def project(self, point: Array, resolution: float) -> Array:
        """Return a point within `resolution` of the projection onto a solid set, rounded once."""
        lengths, units = polar(self.normals)
        rough = CutBall(units, (self.limits - self.normals @ self.center) / lengths, self.radius)
        _, multipliers, shares = rough.project((point - self.center)[None])
        polyhedron = _Polyhedron(self, np.flatnonzero(multipliers[0] > 0).tolist())
        center = exactly(self.center)
        target = exactly(point) - center
        if math.isinf(self.radius):
            nearest = polyhedron.project(target)
        else:
            share = _number(shares[0] if 0 < shares[0] < 1 else 1.0)
            nearest = _within(polyhedron, target, share, _number(self.radius), _number(resolution))
        return np.array([int(x.p) / int(x.q) for x in (nearest + center).entries()])


def exactly(array: Array) -> fmpq_mat:
    """Return a matrix, or a vector as a column, with no rounding."""
    columns = array.shape[1] if array.ndim == 2 else 1
    return fmpq_mat(len(array), columns, [_number(x) for x in array.ravel().tolist()])


class _Polyhedron:
    """The rows, measured from the ball's centre, and a working set of independent ones."""

    def __init__(self, source: RationalSet, working: list[int]) -> None:
        self._normals = exactly(source.normals)
        self._limits = exactly(source.limits) - self._normals * exactly(source.center)
        self._table, self._working = self._normals.tolist(), working
        if working and fmpq_mat([self._table[row] for row in working]).rank() < len(working):
            self._working = []

    def project(self, target: fmpq_mat) -> fmpq_mat | None:
        """Return the projection, or None if the polyhedron is empty."""
        point, forces = self.onto_face(target)
        while forces and min(forces) < 0:
            del self._working[forces.index(min(forces))]
            point, forces = self.onto_face(target)
        while max(excess := (self._normals * point - self._limits).entries(), default=0) > 0:
            entering, gathered = excess.index(max(excess)), fmpq(0)
            normal = fmpq_mat([self._table[entering]]).transpose()
            while entering not in self._working:
                across, shares = self.onto_face(normal, through_origin=True)
                steps = [(forces[i] / share, i) for i, share in enumerate(shares) if share > 0]
                if square := _dot(across, across):
                    steps.append(((_dot(normal, point) - self._limits[entering, 0]) / square, -1))
                if not steps:
                    return None
                length, leaving = min(steps)
                point, gathered = point - length * across, gathered + length
                forces = [f - length * share for f, share in zip(forces, shares, strict=True)]
                if leaving < 0:
                    self._working.append(entering)
                    forces.append(gathered)
                else:
                    del self._working[leaving], forces[leaving]
        return point

    def onto_face(
        self, vector: fmpq_mat, through_origin: bool = False
    ) -> tuple[fmpq_mat, list[fmpq]]:
        """Return the projection onto the working set's plane, and its multipliers."""
        if not self._working:
            return vector, []
        normals = fmpq_mat([self._table[row] for row in self._working])
        excess, columns = normals * vector, normals.transpose()
        if not through_origin:
            excess -= fmpq_mat([[self._limits[row, 0]] for row in self._working])
        forces = (normals * columns).solve(excess)
        return vector - columns * forces, forces.entries()


def _within(
    polyhedron: _Polyhedron, target: fmpq_mat, share: fmpq, radius: fmpq, resolution: fmpq
) -> fmpq_mat:
    """Find the share of the target whose projection is on the sphere. Bisections ensure an end."""
    low, high, one = fmpq(0), fmpq(2), fmpq(1)
    for count in itertools.count(1):
        point = polyhedron.project(share * target)
        miss = _dot(point, point) - radius**2
        if abs(miss) <= resolution**2 or (miss < 0 and share == 1):
            break
        low, high = (share, high) if miss < 0 else (low, share)
        base, _ = polyhedron.onto_face(0 * target)
        room, moved = radius**2 - _dot(base, base), _dot(point - base, point - base)
        share = min(_root(share**2 * room / moved), one) if room > 0 and moved else one
        if not low < share < high or count % 4 == 0:
            share = min((low + high) / 2, one)
    return point


def _number(value: float) -> fmpq:
    return fmpq(*float(value).as_integer_ratio())


def _dot(left: fmpq_mat, right: fmpq_mat) -> fmpq:
    return (left.transpose() * right)[0, 0]


def _root(square: fmpq) -> fmpq:
    """Return a square root to `_ROOT_BITS`, with a power of two as its denominator."""
    top, bottom = int(square.p), int(square.q)
    bits = _ROOT_BITS + max(0, bottom.bit_length() - top.bit_length()) // 2
    return fmpq(math.isqrt((top << 2 * bits) // bottom), 1 << bits)
