"""The ellipsoid: the image of a unit ball under any matrix."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from lipext._search.quadratics import ball_step
from lipext._trusted.arithmetic import (
    LARGEST_SIZE,
    SPHERE_STEPS,
    dot_bounds,
    dots,
    norm_bound,
    norms,
    polar,
    round_up,
)
from lipext._trusted.arrays import finite_array
from lipext._trusted.cones import Cone, ConeSet
from lipext._trusted.domains.base import Domain, describe
from lipext._trusted.domains.convex_set import NEAR, Geometry, rounding_tolerance
from lipext._types import ROUNDOFF, Array

#: Points beyond this many radii are drawn in along their ray, which moves no projection by a bit.
_FAR = 1e40


class Ellipsoid(Domain):
    """The weights ``center + matrix @ u`` with ‖u‖ ≤ 1.

    Parameters
    ----------
    center : array of shape (d,)
    matrix : array of shape (d, k)
        Any k and any rank: a singular matrix gives a flat ellipsoid.
    """

    def __init__(self, center: ArrayLike, matrix: ArrayLike) -> None:
        self._center = finite_array("center", center, ndim=1).copy()
        self._matrix = finite_array("matrix", matrix, ndim=2).copy()
        dim = len(self._center)
        if self._matrix.size == 0 or len(self._matrix) != dim:
            raise ValueError(
                f"matrix must be non-empty, with a row for each of the {dim} entries of center; "
                f"got shape {self._matrix.shape}"
            )
        if np.abs(self._matrix).max() > LARGEST_SIZE:
            raise ValueError(f"matrix has entries above {LARGEST_SIZE:g}; rescale the weights")
        left, lengths, right = _decomposed(self._matrix)
        kept = lengths > 4 * ROUNDOFF * lengths[0]
        self._axes, self._lengths = left[:, kept], lengths[kept]
        # Each product with the axes is off by this much, relative to the vector's norm.
        self._rotation_error = (max(self._matrix.shape) + 4) * math.sqrt(kept.sum()) * ROUNDOFF
        defect = _defect(self._matrix, self._axes, self._lengths, right[kept])
        defect += self._rotation_error * lengths[0]
        radius = round_up(lengths[0] + 2 * defect)
        reach = round_up(norm_bound(self._center) + radius)
        tolerance = rounding_tolerance(dim, reach) + 4 * defect
        self._geometry = Geometry.with_tolerance(dim, 2 * radius, radius, reach, tolerance)
        if kept.all() and len(lengths) == self._matrix.shape[1]:
            # Every error but the last rounding then maps the set by some I + E, with ‖E‖ below the
            # tolerance over the shortest axis. Adding the two optimality conditions shows that this
            # moves a projection by at most ‖E‖·(diameter + distance).
            self._error_growth = 2 * tolerance / lengths[-1]
            error = 2 * tolerance + self._error_growth * (NEAR + 2) * self.diameter
            error = min(error, self._geometry.projection_error)
            self._geometry = replace(self._geometry, projection_error=error)

    def __repr__(self) -> str:
        return f"Ellipsoid({describe(self._center)}, {describe(self._matrix)})"

    def _project(self, points: Array) -> Array:
        if not self._lengths.size:
            return np.tile(self._center, (len(points), 1))
        offsets = points - self._center
        distances, units = polar(offsets)
        longest = self._lengths[0]
        far = distances > _FAR * longest
        coordinates = np.where(far[:, None], _FAR * units, offsets / longest) @ self._axes
        nearest = _project_aligned(coordinates, self._lengths / longest)
        result = self._center + (longest * nearest) @ self._axes.T
        inside = norms(result - points) <= self._geometry.tolerance / 4
        return np.where(inside[:, None], points, result)

    def _scaled_gap(self, points: Array, directions: Array) -> Array:
        support = norms(directions @ self._matrix)
        rounding = (self.dim + 2) * ROUNDOFF * norms(np.abs(directions) @ np.abs(self._matrix))
        support = round_up(1, self._matrix.shape[1] // 4 + 3) * (support + rounding)
        return support + dot_bounds(directions, self._center - points)

    def _span(self) -> Array:
        return self._axes.copy()

    def _descend(self, hessian: Array, gradient: Array, start: Array) -> Array:
        image = self._axes * self._lengths
        coordinates = (start - self._center) @ self._axes
        inner = _project_aligned(coordinates[None], self._lengths)[0] / self._lengths
        point = self._center + image @ inner
        gradient = gradient + hessian @ (point - start)
        return point + image @ ball_step(image.T @ hessian @ image, gradient @ image, inner, 1.0)

    def _cones(self) -> ConeSet:
        rank = len(self._lengths)
        normals = np.linalg.qr(self._axes, mode="complete").Q[:, rank:].T
        # Rows are in the units of w along the longest axis.
        longest = float(self._lengths.max(initial=0.0))
        weights = np.vstack([normals, np.zeros(self.dim), (self._axes * longest / self._lengths).T])
        offset = -weights @ self._center
        offset[len(normals)] = longest
        blocks = Cone("zero", len(normals)), Cone("soc", rank + 1 if rank else 0)
        rows = sum(cone.size for cone in blocks)
        cones = tuple(cone for cone in blocks if cone.size)
        return ConeSet(weights[:rows], np.zeros((rows, 0)), offset[:rows], cones)


def _decomposed(matrix: Array) -> tuple[Array, Array, Array]:
    """Return a thin SVD. Orthogonal columns are their own, which LAPACK would give less exactly."""
    dim, count = matrix.shape
    if count <= dim:
        lengths, axes = polar(matrix.T)
        identity, order = np.eye(count), np.argsort(-lengths)
        if np.abs(axes @ axes.T - identity).max() <= 4 * (dim + 4) * ROUNDOFF:
            return axes[order].T, lengths[order], identity[order]
    return np.linalg.svd(matrix, full_matrices=False)


def _defect(matrix: Array, left: Array, lengths: Array, right: Array) -> float:
    """Measure how far the ellipsoid of a computed SVD is from that of the matrix."""
    if not lengths.size:
        return 0.0
    identity = np.eye(len(lengths))
    skew = np.linalg.norm(left.T @ left - identity, 2) + np.linalg.norm(
        right @ right.T - identity, 2
    )
    return float(np.linalg.norm(matrix - (left * lengths) @ right, 2) + skew * lengths[0])


def _project_aligned(points: Array, lengths: Array) -> Array:
    """Project each row onto the ellipsoid whose half-axes `lengths` lie along the coordinates.

    The projection is σ·v with v = σ·p/(σ² + μ). As 1/‖v‖ is concave in μ, Newton's method climbs
    to ‖v‖ = 1 from a lower bound.
    """
    pulls, poles = points * lengths, lengths**2
    multipliers = np.maximum((np.abs(pulls) - poles).max(axis=1, keepdims=True), 0.0)
    for _ in range(SPHERE_STEPS):
        inner = pulls / (poles + multipliers)
        sizes = np.sqrt(dots(inner, inner))
        moving = sizes > 1 + 4 * ROUNDOFF
        if not moving.any():
            break
        slopes = dots(inner, inner / (poles + multipliers))
        multipliers[moving, 0] += ((sizes - 1) * sizes**2 / slopes)[moving]
    return lengths * inner / np.maximum(sizes, 1.0)[:, None]
