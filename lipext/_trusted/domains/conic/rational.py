"""One projection onto a polyhedron, or onto its part within a ball, in rational arithmetic.

Where two facets meet at a small angle, moving one by δ can move a projection by √δ. So no check in
float64 proves more than half the digits, and only exact arithmetic gives a certificate the rest.
The method is that of `_search.projections.batch`, whose answer is the starting point.

Proof of the error
------------------
Let x minimise ‖u − p‖² + μ‖u‖² over the polyhedron, so that it is the projection for the radius
‖x‖, and let x′ and μ′ be those for the true radius r. Both objectives are strongly convex; adding
their inequalities gives (2 + μ + μ′)·‖x − x′‖² ≤ (μ − μ′)·(‖x′‖² − ‖x‖²). So
‖x − x′‖² ≤ |‖x‖² − r²|, and the search ends when that is below the resolution's square.
"""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from flint import fmpq, fmpq_mat

from lipext._search.projections.batch import CutBall
from lipext._trusted.arithmetic import polar
from lipext._trusted.domains.conic.form import Form
from lipext._trusted.guard import contained, proposed
from lipext._types import Array

#: The fractions grow with the number of weights. Past this many, a projection takes seconds.
MOST_WEIGHTS = 128
#: So it does past this many coefficients in the rows.
MOST_ENTRIES = 50_000
#: Bits of a square root: well over the 106 that bring ‖x‖² − r² down to a roundoff squared.
_ROOT_BITS = 160


@dataclass(frozen=True)
class RationalSet:
    """The w with ‖w − center‖ ≤ radius, and normals·w + auxiliary·v ≤ limits for some v.

    The radius may be inf. Each v is a maximum of affine functions, as in an ℓ₁ norm: some rows
    bound it from below, and those involve no other v.
    """

    normals: Array
    auxiliary: Array
    limits: Array
    center: Array
    radius: float

    def is_solid(self) -> bool:
        """Say whether the polyhedron has a point strictly inside the ball."""
        point = _Polyhedron(self).project(fmpq_mat(len(self.center), 1))
        if point is None or math.isinf(self.radius):
            return point is not None
        return bool(_dot(point, point) < _number(self.radius) ** 2)

    def project(self, point: Array, resolution: float) -> Array:
        """Return a point within `resolution` of the projection onto a solid set, rounded once."""
        plain = np.flatnonzero(~self.auxiliary.any(axis=1))
        lengths, units = polar(self.normals[plain])
        limits, binding, share = self.limits[plain] / lengths - units @ self.center, [], 1.0
        with contained():  # The exact method ends from any start.
            rough = CutBall(units, limits, self.radius).project((point - self.center)[None])
            binding = plain[proposed(rough.multipliers[0], plain.shape, finite=False) > 0].tolist()
            share = float(rough.shares[0])
        polyhedron = _Polyhedron(self, binding)
        center = _exactly(self.center)
        target = _exactly(point) - center
        if math.isinf(self.radius):
            nearest = polyhedron.project(target)
        else:
            first = _number(share if 0 < share < 1 else 1.0)
            nearest = _within(polyhedron, target, first, _number(self.radius), _number(resolution))
        return np.array([int(x.p) / int(x.q) for x in (nearest + center).entries()])


def has_at_most_a_ball(form: Form) -> bool:
    """Say whether a form has only linear rows, and at most one ball as `rewrite` writes it."""
    curved = [(kind, rows) for kind, rows in form.blocks if kind not in ("zero", "nonneg")]
    return len(curved) <= 1 and all(kind == "soc" and form.is_ball(rows) for kind, rows in curved)


def rational_set(form: Form, rank: int) -> RationalSet | None:
    """Return the set for exact projections, if exact arithmetic finds the same set as float64.

    `rank` is its dimension in float64, where nearly equal or hidden equalities count too. The
    caller must see that the set is solid.
    """
    weights, auxiliary = np.hsplit(form.matrix, [form.rank])
    small = form.rank <= MOST_WEIGHTS and weights.size <= MOST_ENTRIES
    zero, flat, ball = form.kinds == "zero", form.kinds != "soc", form.offset[form.kinds == "soc"]
    floors = auxiliary[(auxiliary > 0).any(axis=1)]
    maxima = (np.count_nonzero(floors, axis=1) == 1).all()
    maxima &= floors.any(axis=0).all() & (auxiliary < 0).any(axis=0).all()
    if not (rank and small and maxima and has_at_most_a_ball(form)) or auxiliary[zero].any():
        return None
    if _exactly(weights[zero]).rank() != form.rank - rank:
        return None
    return RationalSet(
        normals=np.vstack([-weights[flat], weights[zero]]),
        auxiliary=np.vstack([-auxiliary[flat], auxiliary[zero]]),
        limits=np.concatenate([form.offset[flat], -form.offset[zero]]),
        center=-ball[1:] if ball.size else np.zeros(form.rank),
        radius=float(ball[0]) if ball.size else math.inf,
    )


def _exactly(array: Array) -> fmpq_mat:
    """Return a matrix, or a vector as a column, with no rounding."""
    columns = array.shape[1] if array.ndim == 2 else 1
    return fmpq_mat(len(array), columns, [_number(x) for x in array.ravel().tolist()])


class _Row(NamedTuple):
    """The inequality normal·x ≤ limit."""

    normal: list[fmpq]
    limit: fmpq


class _Polyhedron:
    """The rows, measured from the ball's centre, and a working set of independent ones."""

    def __init__(self, source: RationalSet, guess: Iterable[int] = ()) -> None:
        self._normals = _exactly(source.normals)
        self._limits = _exactly(source.limits) - self._normals * _exactly(source.center)
        self._floors = [_entries(np.maximum(-column, 0.0)) for column in source.auxiliary.T]
        rows = np.flatnonzero((source.auxiliary >= 0).all(axis=1)).tolist()
        self._costs = {row: _entries(source.auxiliary[row]) for row in rows}
        self._working = [self._combined({row: fmpq(1)}) for row in guess]
        if fmpq_mat([row.normal for row in self._working]).rank() < len(self._working):
            self._working = []

    def project(self, target: fmpq_mat) -> fmpq_mat | None:
        """Return the projection, or None if the polyhedron is empty."""
        point, forces = self.onto_face(target)
        while forces and min(forces) < 0:
            del self._working[forces.index(min(forces))]
            point, forces = self.onto_face(target)
        while entering := self._most_violated(point):
            normal, gathered, leaving = fmpq_mat([entering.normal]).transpose(), fmpq(0), 0
            while leaving >= 0:
                across, shares = self.onto_face(normal, through_origin=True)
                steps = [(forces[i] / share, i) for i, share in enumerate(shares) if share > 0]
                if square := _dot(across, across):
                    steps.append(((_dot(normal, point) - entering.limit) / square, -1))
                if not steps:
                    return None
                length, leaving = min(steps)
                point, gathered = point - length * across, gathered + length
                forces = [f - length * share for f, share in zip(forces, shares, strict=True)]
                if leaving >= 0:
                    del self._working[leaving], forces[leaving]
            self._working.append(entering)
            forces.append(gathered)
        return point

    def onto_face(
        self, vector: fmpq_mat, through_origin: bool = False
    ) -> tuple[fmpq_mat, list[fmpq]]:
        """Return the projection onto the working set's plane, and its multipliers."""
        if not self._working:
            return vector, []
        normals = fmpq_mat([row.normal for row in self._working])
        excess, columns = normals * vector, normals.transpose()
        if not through_origin:
            excess -= fmpq_mat([[row.limit] for row in self._working])
        forces = (normals * columns).solve(excess)
        return vector - columns * forces, forces.entries()

    def _most_violated(self, point: fmpq_mat) -> _Row | None:
        """Give each auxiliary variable its least value, which makes each other row one in x."""
        excess = (self._normals * point - self._limits).entries()
        least = [max((excess[k] / a, k, a) for k, a in floors) for floors in self._floors]
        totals = [
            (sum((cost * least[j][0] for j, cost in costs), excess[row]), row)
            for row, costs in self._costs.items()
        ]
        total, row = max(totals, default=(0, 0))
        if not total > 0:
            return None
        shares = {least[j][1]: cost / least[j][2] for j, cost in self._costs[row]}
        return self._combined({row: fmpq(1), **shares})

    def _combined(self, shares: dict[int, fmpq]) -> _Row:
        mix = fmpq_mat(1, self._limits.nrows())
        for row, share in shares.items():
            mix[0, row] = share
        return _Row((mix * self._normals).entries(), (mix * self._limits)[0, 0])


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


def _entries(vector: Array) -> list[tuple[int, fmpq]]:
    """Return the places and values of the entries that are not zero."""
    return [(place, _number(vector[place])) for place in np.flatnonzero(vector).tolist()]


def _dot(left: fmpq_mat, right: fmpq_mat) -> fmpq:
    return (left.transpose() * right)[0, 0]


def _root(square: fmpq) -> fmpq:
    """Return a square root to `_ROOT_BITS`, with a power of two as its denominator."""
    top, bottom = int(square.p), int(square.q)
    bits = _ROOT_BITS + max(0, bottom.bit_length() - top.bit_length()) // 2
    return fmpq(math.isqrt((top << 2 * bits) // bottom), 1 << bits)
