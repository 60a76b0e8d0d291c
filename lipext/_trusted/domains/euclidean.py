"""The mathematics of the Euclidean ball, which localized sets share with `Ball`."""

import numpy as np

from lipext._search.quadratics import ball_step
from lipext._trusted.arithmetic import norm_bound, polar, round_up
from lipext._trusted.cones import Cone, ConeSet
from lipext._trusted.domains.convex_set import ConvexSet, Geometry, ball_gap
from lipext._types import Array


class EuclideanBall(ConvexSet):
    """The points within `radius` of `center`."""

    _error_growth = 0.0

    def __init__(self, center: Array, radius: float) -> None:
        self._center = center.copy()
        reach = round_up(norm_bound(center) + radius) if center.any() else radius
        self._geometry = Geometry.closed_form(len(center), 2 * radius, radius, reach)

    @property
    def radius(self) -> float:
        """The largest distance from the centre."""
        return self._geometry.radius

    def _project(self, points: Array) -> Array:
        lengths, units = polar(points - self._center)
        inside = lengths <= self.radius
        return np.where(inside[:, None], points, self._center + self.radius * units)

    def _scaled_gap(self, points: Array, directions: Array) -> Array:
        return ball_gap(points - self._center, directions, self.radius)

    def _descend(self, hessian: Array, gradient: Array, start: Array) -> Array:
        return start + ball_step(hessian, gradient, start - self._center, self.radius)

    def _cones(self) -> ConeSet:
        return ConeSet(
            weights=np.eye(self.dim + 1, self.dim, k=-1),
            auxiliary=np.zeros((self.dim + 1, 0)),
            offset=np.concatenate([[self.radius], -self._center]),
            cones=(Cone("soc", self.dim + 1),),
        )
