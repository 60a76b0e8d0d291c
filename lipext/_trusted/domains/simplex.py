"""The probability simplex and the ℓ₁ ball, which share a projection."""

import math

import numpy as np
from scipy.linalg import helmert

from lipext import _validation
from lipext._search.quadratics import QuadraticProgram
from lipext._trusted.arithmetic import dot_bounds, norms, round_up
from lipext._trusted.cones import Cone, ConeSet
from lipext._trusted.domains.base import Domain
from lipext._trusted.domains.convex_set import Geometry
from lipext._types import ROUNDOFF, Array


class Simplex(Domain):
    """The non-negative weights that sum to one.

    Parameters
    ----------
    dim : int
        The number of weights.
    """

    _error_growth = 0.0

    def __init__(self, dim: int) -> None:
        dim = _validation.count("dim", dim)
        self._center = np.full(dim, 1 / dim)
        diameter = round_up(math.sqrt(2)) if dim > 1 else 0.0
        radius = round_up(math.sqrt(1 - 1 / dim))
        self._geometry = Geometry.closed_form(dim, diameter, radius, reach=1.0)

    def __repr__(self) -> str:
        return f"Simplex({self.dim})"

    def _project(self, points: Array) -> Array:
        sums_to_one = np.abs(points.sum(axis=1) - 1) <= (self.dim / 2 + 2) * ROUNDOFF
        outside = ~(sums_to_one & (points >= 0).all(axis=1))
        result = points.copy()
        result[outside] = _project_to_total(points[outside], 1.0)
        return result

    def _scaled_gap(self, points: Array, directions: Array) -> Array:
        vertices = np.arange(self.dim) == directions.argmax(axis=1)[:, None]
        return dot_bounds(directions, vertices - points)

    def _span(self) -> Array:
        return helmert(self.dim).T

    def _descend(self, hessian: Array, gradient: Array, start: Array) -> Array:
        point = self._project(start[None])[0]
        gradient = gradient + hessian @ (point - start)
        basis = helmert(self.dim).T
        lengths = norms(basis)
        program = QuadraticProgram(
            basis.T @ hessian @ basis,
            basis.T @ gradient,
            normals=-basis / lengths[:, None],
            slack=point / lengths,
        )
        minimum = program.solve()
        return np.where(minimum.multipliers > 0, 0.0, point + basis @ minimum.step)

    def _cones(self) -> ConeSet:
        return ConeSet(
            weights=np.vstack([np.ones(self.dim), np.eye(self.dim)]),
            auxiliary=np.zeros((self.dim + 1, 0)),
            offset=np.concatenate([[-1.0], np.zeros(self.dim)]),
            cones=(Cone("zero", 1), Cone("nonneg", self.dim)),
        )


class L1Ball(Domain):
    """The weights whose absolute values sum to at most `radius`.

    Parameters
    ----------
    dim : int
        The number of weights.
    radius : float
        The largest ℓ₁ norm.
    """

    _error_growth = 0.0

    def __init__(self, dim: int, radius: float) -> None:
        dim = _validation.count("dim", dim)
        radius = _validation.positive("radius", radius)
        self._center = np.zeros(dim)
        self._geometry = Geometry.closed_form(dim, 2 * radius, radius, radius)

    @property
    def radius(self) -> float:
        """The largest ℓ₁ norm."""
        return self._geometry.radius

    def __repr__(self) -> str:
        return f"L1Ball({self.dim}, {self.radius:g})"

    def _project(self, points: Array) -> Array:
        outside = np.abs(points).sum(axis=1) > self.radius
        sizes = _project_to_total(np.abs(points[outside]), self.radius)
        result = points.copy()
        result[outside] = np.where(sizes > 0, np.sign(points[outside]) * sizes, 0.0)
        return result

    def _scaled_gap(self, points: Array, directions: Array) -> Array:
        chosen = np.arange(self.dim) == np.abs(directions).argmax(axis=1)[:, None]
        return dot_bounds(directions, chosen * np.sign(directions) * self.radius - points)

    def _descend(self, hessian: Array, gradient: Array, start: Array) -> Array:
        """Minimise over one orthant, flip the signs of the zeros that want to cross, and repeat."""
        point = self._project(start[None])[0]
        signs = np.where(np.where(point == 0, -gradient, point) < 0, -1.0, 1.0)
        root = math.sqrt(self.dim)
        for _ in range(10 + 2 * self.dim):
            spare = max(self.radius - np.abs(point).sum(), 0.0)
            step, multipliers = QuadraticProgram(
                hessian,
                gradient + hessian @ (point - start),
                normals=np.vstack([-np.diag(signs), signs / root]),
                slack=np.append(np.maximum(signs * point, 0.0), spare / root),
            ).solve()
            point = np.where(multipliers[:-1] > 0, 0.0, point + step)
            noise = 16 * ROUNDOFF * (norms(gradient) + norms(hessian @ (point - start)))
            crossing = multipliers[:-1] > 2 * multipliers[-1] / root + noise
            if not crossing.any():
                break
            signs[crossing] *= -1
        return point

    def _cones(self) -> ConeSet:
        identity = np.eye(self.dim)
        return ConeSet(
            weights=np.vstack([identity, -identity, np.zeros(self.dim)]),
            auxiliary=np.vstack([identity, identity, -np.ones(self.dim)]),
            offset=np.append(np.zeros(2 * self.dim), self.radius),
            cones=(Cone("nonneg", 2 * self.dim + 1),),
        )


def _project_to_total(points: Array, total: float) -> Array:
    """Project each row onto the non-negative vectors that sum to `total`.

    The first pass finds the threshold to subtract. The second, whose partial sums are no larger
    than `total`, removes the first one's rounding error.
    """
    shifted = np.maximum(points - points.max(axis=1, keepdims=True), -2 * total)
    ordered = -np.sort(-shifted, axis=1)
    counts = np.arange(1, points.shape[1] + 1)
    for _ in range(2):
        threshold = ((np.cumsum(ordered, axis=1) - total) / counts).max(axis=1, keepdims=True)
        shifted, ordered = shifted - threshold, ordered - threshold
    return np.maximum(shifted, 0.0)
