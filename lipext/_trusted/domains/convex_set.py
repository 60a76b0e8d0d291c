"""What the solvers need of a compact convex set of flat vectors.

Its `Geometry` holds its sizes, and how exactly it is projected onto in floating point.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from lipext._trusted.arithmetic import LARGEST_SIZE, dot_bounds, norms, polar, rescale, round_up
from lipext._trusted.cones import ConeSet
from lipext._trusted.guard import contained, proposed
from lipext._types import ROUNDOFF, Array

#: `Geometry` speaks of the projections of points within this many diameters of the centre.
NEAR = 16
#: A localized set's tolerance, in units of its parent's. `localized.py` derives it.
LOCALIZED_TOLERANCE = 8


@dataclass(frozen=True)
class Geometry:
    """The public numbers of a domain W. Plans and certificates rely on each being an upper bound.

    Let y be the computed projection of a point p that is within 16 diameters of the centre.

    Attributes
    ----------
    dim : int
        The number of weights, d.
    diameter : float
        Bounds the distance between two points of W. The paper's D.
    radius : float
        Bounds the distance from the centre to a point of W.
    reach : float
        Bounds the norm of a point of W.
    tolerance : float
        y lies within this distance of W, and (p − y)·(u − y) ≤ tolerance·(‖p − y‖ + ‖u − y‖) for
        every u in W.
    projection_error : float
        y lies within this distance of the exact projection of p.
    refined_error : float
        The same for `_project_precisely`, where that does better. Read it as `precise_error`.
    """

    dim: int
    diameter: float
    radius: float
    reach: float
    tolerance: float
    projection_error: float
    refined_error: float = math.inf

    def __post_init__(self) -> None:
        if not self.reach <= LARGEST_SIZE or 0 < self.reach < 1 / LARGEST_SIZE:
            raise ValueError(
                f"the domain reaches {self.reach:.3g} from the origin, but only "
                f"{1 / LARGEST_SIZE:g} to {LARGEST_SIZE:g} is supported; rescale the weights"
            )

    @property
    def precise_error(self) -> float:
        """Bounds the distance from the result of `_project_precisely` to the exact projection."""
        return min(self.projection_error, self.refined_error)

    @classmethod
    def closed_form(cls, dim: int, diameter: float, radius: float, reach: float) -> "Geometry":
        """Return the geometry of a set whose projection is exact but for a few roundings."""
        error = rounding_tolerance(dim, reach)
        return cls(dim, diameter, radius, reach, tolerance=error, projection_error=error)

    @classmethod
    def with_tolerance(
        cls, dim: int, diameter: float, radius: float, reach: float, tolerance: float
    ) -> "Geometry":
        """Return the geometry of a set of whose projection only the tolerance is known."""
        return cls(dim, diameter, radius, reach, tolerance, _implied_error(tolerance, diameter))

    def perturbed(self, error: float) -> "Geometry":
        """Return the geometry when a projection's argument and result each carry a relative error.

        The argument p moves by at most error·(‖p − y‖ + reach), and y by error·reach. To first
        order that adds error·(diameter + 2·reach) to the tolerance. Doubling covers the second
        order, as the inequality is trivial unless ‖p − y‖ + ‖u − y‖ exceeds four tolerances.
        """
        tolerance = 2 * (self.tolerance + error * (self.diameter + 2 * self.reach))
        shift = error * (NEAR * self.diameter + 2 * self.reach)
        errors = (round_up(known + shift) for known in (self.projection_error, self.refined_error))
        return Geometry(self.dim, self.diameter, self.radius, self.reach, tolerance, *errors)

    def localized(self, radius: float) -> "Geometry":
        """Bound, field by field, the geometry of W ∩ B(c, radius) for every c in W."""
        radius = min(radius, round_up(self.diameter + LOCALIZED_TOLERANCE * self.tolerance))
        diameter = min(self.diameter, 2 * radius)
        tolerance = LOCALIZED_TOLERANCE * self.tolerance
        # The computed point is within `slip` of the exact projection for a radius r′ that is within
        # `slip` of r, and the projections for r and r′ are at most √|r² − r′²| apart.
        slip = self.projection_error + self.tolerance + 4 * NEAR * ROUNDOFF * diameter
        error = round_up(slip + math.sqrt(slip * (2 * radius + slip)))
        error = min(error, _implied_error(tolerance, diameter))
        return Geometry(self.dim, diameter, radius, self.reach, tolerance, error)


def rounding_tolerance(dim: int, reach: float) -> float:
    """Return the least tolerance that any domain states: that of a closed-form projection."""
    return 2 * (dim + 4) * ROUNDOFF * reach


def _implied_error(tolerance: float, diameter: float) -> float:
    """Bound the error e of a projection by its tolerance τ.

    Add the inequality of the computed point, at the exact one, to that of the exact point, at the
    point of W nearest to the computed one: e² ≤ 2τ·(distance from p to W + e).
    """
    return round_up(2 * tolerance + math.sqrt(2 * tolerance * (NEAR * diameter + tolerance)))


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
        with contained():
            if np.isfinite(hessian).all() and np.isfinite(gradient).all() and self.diameter > 0:
                size = max(np.abs(hessian).max(), np.abs(gradient).max() / self.diameter)
                exponent = -2 * (math.frexp(size)[1] // 2)
                point = self._descend(
                    np.ldexp(hessian, exponent), np.ldexp(gradient, exponent), start.copy()
                )
                if np.isfinite(point).all():
                    return self._project(proposed(point, start.shape)[None])[0]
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
