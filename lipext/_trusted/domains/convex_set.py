"""What the solvers need of a compact convex set of flat vectors."""

import contextlib
import math
from abc import ABC, abstractmethod

import numpy as np

from lipext._errors import CertificationError
from lipext._trusted.arithmetic import dot_bounds, norms, polar, rescale, round_up
from lipext._trusted.cones import ConeSet
from lipext._trusted.domains.geometry import NEAR, Geometry
from lipext._types import ROUNDOFF, Array


class ConvexSet(ABC):
    """A compact convex set, which checks no arguments. `Domain` adds the public methods."""

    _geometry: Geometry
    _center: Array
    #: What each unit of distance adds to `precise_error` beyond the range of the geometry.
    _error_growth = math.inf

    @property
    def dim(self) -> int:
        """The number of weights."""
        return self._geometry.dim

    @property
    def diameter(self) -> float:
        """An upper bound on the distance between two points of the set."""
        return self._geometry.diameter

    def _nearest(self, points: Array) -> Array:
        """Return the projection of a finite vector, or of each row of a matrix."""
        with np.errstate(all="ignore"):
            return self._project(points.reshape(-1, self.dim)).reshape(points.shape)

    def _project_precisely(self, point: Array) -> Array:
        """Return one projection to within the geometry's `precise_error`, at more cost.

        It keeps the promises of the tolerance too.
        """
        return self._nearest(point)

    def _distance(self, point: Array) -> float:
        """Return the distance from a point to its computed projection."""
        return float(norms(point - self._nearest(point)))

    def _project_within(self, points: Array, error: float) -> Array:
        """Return points of the set within `error` of the projections: the paper's ξ-inexact one.

        An `error` below the geometry's `projection_error` cannot be promised.
        """
        return self._nearest(points)

    def _minimize_quadratic(self, hessian: Array, gradient: Array, start: Array) -> Array:
        """Return the u in the set that minimises gradient·s + s·hessian·s / 2, s = u − start.

        The Hessian is positive definite. Nothing is certified here, and nothing raises.
        """
        with np.errstate(all="ignore"), contextlib.suppress(CertificationError):
            if np.isfinite(hessian).all() and np.isfinite(gradient).all() and self.diameter > 0:
                size = max(np.abs(hessian).max(), np.abs(gradient).max() / self.diameter)
                exponent = -2 * (math.frexp(size)[1] // 2)
                point = self._descend(
                    np.ldexp(hessian, exponent), np.ldexp(gradient, exponent), start
                )
                if np.isfinite(point).all():
                    return self._project(point[None])[0]
            return self._project(start[None])[0]
        return start.copy()

    def _support_gap(self, points: Array, directions: Array, quick: bool = False) -> Array:
        """Bound from above, for each row, the largest direction·(u − point) over u in the set.

        The bound covers rounding. It is tight when the direction is normal to the set at the point.
        It is inf for a row that is not finite. If `quick`, no solver is called.
        """
        points, directions = np.broadcast_arrays(np.atleast_2d(points), np.atleast_2d(directions))
        finite = np.isfinite(points).all(axis=1) & np.isfinite(directions).all(axis=1)
        gaps = np.where(finite, 0.0, np.inf)
        live = finite & directions.any(axis=1)
        with np.errstate(all="ignore"):
            points = points[live]
            scaled, exponents = rescale(directions[live])
            underflow = 1e-300 * (1 + self._geometry.reach + np.abs(points).max(axis=1))
            gap = self._quick_gap if quick else self._scaled_gap
            bounds = np.ldexp(gap(points, scaled) + underflow, exponents)
            gaps[live] = np.where(np.isnan(bounds), np.inf, np.nextafter(bounds, np.inf))
        return gaps

    def _support(self, directions: Array) -> Array:
        """Bound from above, for each row, the largest direction·u over u in the set.

        The bound covers rounding, and needs no solver. It is tight for sets with a closed form.
        """
        return self._support_gap(np.zeros(self.dim), directions, quick=True)

    def _span(self) -> Array:
        """Return orthonormal columns that span the differences of the set's points.

        They are right to rounding, so they guide choices and prove nothing.
        """
        return np.eye(self.dim)[:, : self.dim if self.diameter > 0 else 0]

    def _quick_gap(self, points: Array, directions: Array) -> Array:
        """Do the work of `_scaled_gap` without a solver, however loosely."""
        return self._scaled_gap(points, directions)

    def _scaled_gap(self, points: Array, directions: Array) -> Array:
        """Do the work of `_support_gap`, for directions whose largest entry is about 1.

        This version needs only projections. Step from the point along the direction g to p, and
        project that to y. Then g = (p − y)/step + residual: the first part obeys the inequality of
        the tolerance, and the residual is charged against the diameter.
        """
        geometry = self._geometry
        enclosing = ball_gap(points - self._center, directions, geometry.radius)
        if geometry.diameter == 0:
            return enclosing
        lengths, _ = polar(directions)
        steps = (NEAR / 2 * geometry.diameter / lengths)[:, None]
        near = norms(points - self._center) <= NEAR / 4 * geometry.diameter
        pushed = np.where(near[:, None], points, self._center) + steps * directions
        nearest = self._project(pushed)
        normals = (pushed - nearest) / steps
        residuals = norms(directions - normals) + 3 * ROUNDOFF * norms(normals)
        width = geometry.diameter + geometry.tolerance
        charge = geometry.tolerance * (norms(normals) + width / steps[:, 0]) + residuals * width
        gaps = dot_bounds(directions, nearest - points) + round_up(1, self.dim + 8) * charge
        return np.fmin(gaps, enclosing)

    @abstractmethod
    def _project(self, points: Array) -> Array:
        """Return a new matrix of the projections of finite rows. NumPy's warnings are off."""

    @abstractmethod
    def _descend(self, hessian: Array, gradient: Array, start: Array) -> Array:
        """Do the work of `_minimize_quadratic`, for a finite model of moderate size.

        The result is projected afterwards. NumPy's warnings are off.
        """

    @abstractmethod
    def _cones(self) -> ConeSet | None:
        """Return the set in cone form, or None if only its projection is known."""


def ball_gap(offsets: Array, directions: Array, radius: float) -> Array:
    """Bound the largest direction·(u − offset) over ‖u‖ ≤ radius."""
    support = round_up(radius, offsets.shape[1] // 4 + 2) * norms(directions)
    return support + dot_bounds(directions, -offsets)
