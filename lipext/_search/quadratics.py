"""Convex quadratics minimised over a set: the Newton steps of every solver. Nothing is proved.

Each domain picks one of these in `_descend`, and projects the answer. A quadratic is
g·s + s·H·s/2 in the step s, which is free, or held to a ball, a polyhedron or any set.
"""

import math
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, qr

from lipext._trusted.arithmetic import SPHERE_STEPS, norms
from lipext._trusted.domains.convex_set import ConvexSet, Geometry
from lipext._types import ROUNDOFF, Array

#: From this many rows, it pays to look whether a matrix is diagonal before factoring it.
_WIDE = 256


class Cholesky:
    """The factor L of a matrix L·Lᵀ, whose diagonal is raised if rounding made it indefinite."""

    def __init__(self, matrix: Array) -> None:
        is_wide = len(matrix) >= _WIDE and matrix.diagonal().min() > 0
        if is_wide and np.count_nonzero(matrix) == len(matrix):
            self.lower = np.diag(np.sqrt(matrix.diagonal())).T  # LAPACK copies any other order.
            return
        self.lower, failed = lapack.dpotrf(matrix, lower=True)
        if not failed:
            return
        diagonal = np.abs(np.diag(matrix))
        diagonal = np.maximum(diagonal, ROUNDOFF**2 * max(diagonal.max(), ROUNDOFF**2))
        for share in np.logspace(-15, 0, 16):
            self.lower, failed = lapack.dpotrf(matrix + np.diag(share * diagonal), lower=True)
            if not failed:
                return
        self.lower = np.diag(np.sqrt(diagonal))

    def solve(self, right: Array) -> Array:
        """Return (L·Lᵀ)⁻¹·right."""
        return lapack.dpotrs(self.lower, right, lower=True)[0]

    def whiten(self, right: Array) -> Array:
        """Return L⁻¹·right."""
        return lapack.dtrtrs(self.lower, right, lower=True)[0]


def ball_step(hessian: Array, gradient: Array, offset: Array, radius: float) -> Array:
    """Return the best step s with ‖offset + s‖ ≤ radius.

    With a multiplier μ the step solves (H + μI)·s = −(g + μ·offset). The secular function
    1/‖offset + s‖ is concave in μ, so Newton's method climbs to its root from below (Moré and
    Sorensen). Cholesky factors, unlike eigenvectors, stay accurate when H is badly scaled.
    """
    identity = np.eye(len(gradient))
    pull = float(norms(gradient - hessian @ offset)) / radius
    multiplier = max(0.0, pull - float(np.abs(hessian).sum(axis=1).max()))
    for _ in range(SPHERE_STEPS):
        factor = Cholesky(hessian + multiplier * identity)
        step = -factor.solve(gradient + multiplier * offset)
        length = float(norms(offset + step))
        if not length > radius * (1 + 4 * ROUNDOFF):
            break
        unit = (offset + step) / length
        slope = np.sum(factor.whiten(unit) ** 2)
        increase = (length / radius - 1) / slope
        if length <= radius * (1 + 1e-9):
            # Finish along the tangent of the path: H + μI may be too coarse to show a smaller move.
            return step - increase * length * factor.solve(unit)
        multiplier += increase
    return step


#: Guesses of the binding rows that settle at all do so in fewer rounds than this.
_MOST_GUESSES = 20
#: A unit normal this near to the span of the others depends on them.
_DEPENDENT = 1e-9


class Optimum(NamedTuple):
    """A step, and a non-negative multiplier for each row."""

    step: Array
    multipliers: Array


@dataclass(frozen=True)
class QuadraticProgram:
    """Minimise gradient·s + s·hessian·s / 2 subject to normals·s ≤ slack, with unit normals.

    An active-set method solves it to rounding accuracy. HiGHS cannot take its place. It is as
    accurate on generic programs, but fails on most of those whose facets nearly coincide, so that
    projections go unproved. On some programs of `polish` it also prints to standard output in spite
    of `output_flag`, or aborts the process, and either could reveal a record.
    docs/proofs/projections.md has the figures.
    """

    hessian: Array
    gradient: Array
    normals: Array
    slack: Array

    def solve(
        self,
        feasible: Array | None = None,
        hint: list[int] | None = None,
        noise: Array | float = 0.0,
    ) -> Optimum:
        """Return the minimum, given a `feasible` step (zero by default).

        The rows `hint` (by default those with no slack) are a first guess of which rows bind, and
        each guess's minimum suggests the next. Guesses can go round in a circle, so a primal
        active-set method, which never leaves the polyhedron, has the last word. `noise` is the
        rounding error of the slack.
        """
        rows = np.flatnonzero(self.slack == 0).tolist() if hint is None else hint
        tried: set[frozenset[int]] = set()
        best = None
        while frozenset(rows) not in tried and len(tried) < _MOST_GUESSES:
            tried.add(frozenset(rows))
            step, multipliers = self._face_minimum(self.gradient, rows, self.slack[rows])
            if np.isnan(multipliers).any():
                rows = self._next_guess(rows, np.zeros(len(self.slack)))
                continue
            excess = self.normals @ step - self.slack - noise - _rounding(step)
            if (excess <= 0).all():
                if (multipliers >= 0).all():
                    return self._minimum(step, rows, multipliers)
                best = step, rows
            rows = self._next_guess(list(compress(rows, multipliers > 0)), excess)
        if best is not None:
            return self._walk(*best)
        step = np.zeros_like(self.gradient) if feasible is None else feasible
        binding = self.slack - self.normals @ step <= noise + _rounding(step)
        return self._walk(step, [row for row in rows if binding[row]])

    def _next_guess(self, pushing: list[int], excess: Array) -> list[int]:
        """Return independent rows from those that push, and then from the most violated."""
        priorities = np.where(excess > 0, excess / excess.max(), 0.0)
        priorities[pushing] = 2.0
        rows = np.flatnonzero(priorities > 0)
        if not rows.size:
            return []
        weighted = self.normals[rows].T * priorities[rows]
        triangle, order = qr(weighted, mode="r", pivoting=True, check_finite=False)
        sizes = np.abs(np.diag(triangle))
        rows = rows[order[: len(sizes)]]
        return rows[sizes > _DEPENDENT * priorities[rows]].tolist()

    def _face_minimum(self, gradient: Array, rows: list[int], slack: Array) -> tuple[Array, Array]:
        """Return the best step at which `rows` bind, and their multipliers; NaN if they depend."""
        count, normals = len(rows), self.normals[rows]
        if count == 0:
            return -Cholesky(self.hessian).solve(gradient), np.zeros(0)
        basis, triangle = np.linalg.qr(normals.T, mode="complete")
        across, along, triangle = basis[:, :count], basis[:, count:], triangle[:count]
        if count > len(gradient) or not np.abs(np.diag(triangle)).min() > 64 * ROUNDOFF:
            return np.full(len(gradient), np.nan), np.full(count, np.nan)
        reduced = Cholesky(along.T @ self.hessian @ along) if along.size else None
        step, multipliers = np.zeros(len(gradient)), np.zeros(count)
        # The second pass refines the first, so that small entries are accurate too.
        for _ in range(2):
            step += across @ lapack.dtrtrs(triangle, slack - normals @ step, trans=1)[0]
            force = gradient + multipliers @ normals
            if reduced is not None:
                step -= along @ reduced.solve((force + self.hessian @ step) @ along)
            multipliers -= lapack.dtrtrs(triangle, (force + self.hessian @ step) @ across)[0]
        return step, multipliers

    def _walk(self, step: Array, rows: list[int]) -> Optimum:
        """Run the primal active-set method from a feasible step at which `rows` bind."""
        rows = list(rows)
        best = Optimum(step, np.zeros(len(self.slack)))
        settled: set[frozenset[int]] = set()
        for _ in range(20 * len(step) + 2 * len(self.slack)):
            gradient = self.gradient + self.hessian @ step
            move, multipliers = self._face_minimum(gradient, rows, np.zeros(len(rows)))
            if not np.isfinite(move).all():
                break
            room = np.maximum(self.slack - self.normals @ step, 0.0)
            rates = self.normals @ move
            rates[rows] = 0.0
            blocking = np.flatnonzero(rates > room + _rounding(move))
            if blocking.size:
                # Harris's ratio test: of the rows that block at about the same place, the most
                # squarely hit keeps the working rows far from dependent.
                shares = room[blocking] / rates[blocking]
                first = ((room[blocking] + _rounding(step) / 16) / rates[blocking]).min()
                choice = int(np.where(shares <= first, rates[blocking], 0.0).argmax())
                step = step + shares[choice] * move
                rows.append(int(blocking[choice]))
                continue
            step = step + move
            best = self._minimum(step, rows, multipliers)
            # Meeting a face's minimum twice means that only rounding calls a multiplier negative.
            if (multipliers >= 0).all() or frozenset(rows) in settled:
                break
            settled.add(frozenset(rows))
            del rows[int(multipliers.argmin())]
        return Optimum(step, best.multipliers)

    def _minimum(self, step: Array, rows: list[int], multipliers: Array) -> Optimum:
        full = np.zeros(len(self.slack))
        full[rows] = np.maximum(multipliers, 0.0)
        return Optimum(step, full)


def minimize_in_box(
    hessian: Array, gradient: Array, start: Array, lower: Array, upper: Array
) -> Array:
    """Return the best point of a box with an interior, for the step from a `start` in it.

    It guesses the bounds that bind as `QuadraticProgram` does, and leaves that the last word. Here
    a face's minimum takes only the block of the free weights, and the first guess is Jacobi's.
    """
    guess = start - gradient / hessian.diagonal()
    low, high = guess <= lower, guess >= upper
    for _ in range(_MOST_GUESSES):
        point, free = np.select([low, high], [lower, upper], start), ~(low | high)
        if free.any():
            factor = Cholesky(hessian if free.all() else hessian[free][:, free])
            for _ in range(2):  # The second pass refines the first.
                point[free] -= factor.solve((gradient + hessian @ (point - start))[free])
        slopes = gradient + hessian @ (point - start)
        below = (low & (slopes >= 0)) | (point < lower)
        above = (high & (slopes <= 0)) | (point > upper)
        if (below == low).all() and (above == high).all():
            return point
        low, high = below, above
    identity = np.eye(len(start))
    slack = np.concatenate([upper - start, start - lower])
    program = QuadraticProgram(hessian, gradient, np.vstack([identity, -identity]), slack)
    step, multipliers = program.solve()
    return np.select(list(multipliers.reshape(2, -1) > 0), [upper, lower], start + step)


def _rounding(vector: Array) -> float:
    """Return the size below which the product of `vector` and a unit normal means nothing."""
    return 16 * ROUNDOFF * float(np.linalg.norm(vector))


#: A residual that this many usual errors of a projection would explain counts as zero.
_SOLVED = 8
#: Newton's method converges in fewer steps than this, or the guess was too poor for it.
_NEWTON_STEPS = 15
#: So it was if more steps than this fail to lower the residual. An inexact J can cause a few.
_SETBACKS = 2
#: The most proximal steps. Float64 resolves about 16 powers of ten of μ, and failures undo some.
_PROXIMAL_STEPS = 60
#: μ is divided by this after a proximal step.
_EASING = 10.0
#: It is multiplied by this if Newton's method fails on one, which is too little to undo an easing.
_STIFFENING = 3.0


def minimize_by_normal_map(
    convex: ConvexSet, hessian: Array, gradient: Array, start: Array
) -> Array:
    """Return the point of the set that minimises gradient·s + s·hessian·s / 2, s = u − start.

    The quadratic q is minimised over the set W through its projection Π, with Jacobian J. The point
    u = Π(z) minimises q exactly when ∇q(u) + σ·(z − u) = 0, for any σ > 0 (Robinson's normal map).
    Newton's method solves that from a good guess, and is indifferent to the conditioning of q,
    which projected gradients are not.

    Proximal steps lead to such a guess. Each minimises q + μ/2·‖u − v‖² from the last point v,
    which is a good guess itself if the damping μ is large enough.
    """
    geometry, span = convex._geometry, convex._span()
    point = convex._project(start[None])[0]
    gradient, reduced = (gradient + hessian @ (point - start)) @ span, span.T @ hessian @ span
    free = point - span @ Cholesky(reduced).solve(gradient)
    if np.isfinite(free).all() and convex._distance(free) <= _usual_error(geometry):
        return free
    # Across a flat set the model does not matter, so it is made to pull towards the set.
    across = np.abs(reduced).max() * (np.eye(len(point)) - span @ span.T)
    return _by_proximal_steps(convex, span @ reduced @ span.T + across, span @ gradient, point)


def _by_proximal_steps(convex: ConvexSet, hessian: Array, gradient: Array, start: Array) -> Array:
    """Take ever less damped steps, until Newton's method can finish from one of them."""
    point, damping = start, float(np.linalg.norm(hessian))
    solution = _newton(convex, hessian, gradient, point, 0.0)
    for _ in range(_PROXIMAL_STEPS):
        if solution is not None:
            return solution
        nearer = _newton(convex, hessian, gradient + hessian @ (point - start), point, damping)
        if nearer is None:
            damping *= _STIFFENING
        else:
            point, damping = nearer, damping / _EASING
            solution = _newton(convex, hessian, gradient + hessian @ (point - start), point, 0.0)
    return point


def _newton(
    convex: ConvexSet, hessian: Array, gradient: Array, start: Array, damping: float
) -> Array | None:
    """Return the damped model's minimiser, or None if it is not reached from the start."""
    hessian = hessian + damping * np.eye(len(start))
    stiffness = max(float(np.linalg.norm(gradient)) / convex.diameter, damping)
    scale = np.linalg.norm(hessian) + stiffness
    outside, least, best, setbacks = start - gradient / stiffness, np.inf, start, 0
    for _ in range(_NEWTON_STEPS):
        if setbacks > _SETBACKS or not np.isfinite(outside).all():
            break
        point, jacobian = _normal_jacobian(convex, outside)
        residual = gradient + hessian @ (point - start) + stiffness * (outside - point)
        error = float(np.linalg.norm(residual)) / scale
        try:
            step = np.linalg.solve(hessian - hessian @ jacobian + stiffness * jacobian, -residual)
        except np.linalg.LinAlgError:
            break
        if error <= _SOLVED * _usual_error(convex._geometry):
            return point + step - jacobian @ step
        if error < least:
            least, best = error, point
        else:
            setbacks += 1
        outside = outside + step
    # An inexact projection may allow no better.
    return best if least <= convex._geometry.tolerance else None


def _usual_error(geometry: Geometry) -> float:
    """Return the error to expect of a projection, which is well below its bound."""
    return max(ROUNDOFF * geometry.reach, geometry.tolerance / 1000)


def _normal_jacobian(convex: ConvexSet, point: Array) -> tuple[Array, Array]:
    """Return the projection, and I − J by differences. Eigenvalues that are noise become 0."""
    nearest, noise = convex._project(point[None])[0], _usual_error(convex._geometry)
    base = point - nearest
    # This width balances the error of the projections against that of their curvature.
    width = max(math.sqrt(convex._geometry.tolerance * float(norms(base))), 1e3 * noise)
    moved = point + width * np.eye(len(point))
    jacobian = (moved - convex._project(moved) - base) / width
    values, vectors = np.linalg.eigh((jacobian + jacobian.T) / 2)
    values = np.where(values > 4 * len(point) * noise / width, np.minimum(values, 1), 0.0)
    return nearest, (vectors * values) @ vectors.T
