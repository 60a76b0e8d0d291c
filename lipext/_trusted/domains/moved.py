"""A set scaled and shifted."""

from dataclasses import replace

import numpy as np

from lipext._trusted.arithmetic import drawn_in, norm_bound, norms, round_up
from lipext._trusted.cones import ConeSet
from lipext._trusted.domains.convex_set import ConvexSet
from lipext._trusted.domains.geometry import Geometry
from lipext._types import ROUNDOFF, Array

#: Each way, the change of variables rounds twice.
_ERROR = round_up(2 * ROUNDOFF)


def moved(inner: ConvexSet, scale: float, shift: Array) -> ConvexSet:
    """Return the set of ``shift + scale * u`` for u in `inner`."""
    return inner if scale == 1 and not shift.any() else _Moved(inner, scale, shift)


class _Moved(ConvexSet):
    def __init__(self, inner: ConvexSet, scale: float, shift: Array) -> None:
        self._inner, self._scale, self._shift = inner, scale, shift
        self._center = shift + scale * inner._center
        self._error_growth = inner._error_growth + _ERROR
        known = inner._geometry
        reach = round_up(norm_bound(shift) + scale * known.reach)
        self._geometry = Geometry(
            known.dim,
            diameter=round_up(scale * known.diameter),
            radius=round_up(scale * known.radius + _ERROR * reach),
            reach=reach,
            tolerance=scale * known.tolerance,
            projection_error=scale * known.projection_error,
        ).perturbed(_ERROR)

    def _project(self, points: Array) -> Array:
        near = drawn_in(points, self._center, self._geometry.reach)
        reduced = (near - self._shift) / self._scale
        nearest = self._inner._project(reduced)
        unmoved = (nearest == reduced).all(axis=1, keepdims=True)
        return np.where(unmoved, points, self._shift + self._scale * nearest)

    def _scaled_gap(self, points: Array, directions: Array) -> Array:
        offsets = points - self._shift
        gaps = self._scale * self._inner._scaled_gap(offsets / self._scale, directions)
        return gaps + 2 * _ERROR * (np.abs(gaps) + norms(directions) * norms(offsets))

    def _descend(self, hessian: Array, gradient: Array, start: Array) -> Array:
        reduced = (start - self._shift) / self._scale
        best = self._inner._minimize_quadratic(hessian, gradient / self._scale, reduced)
        return self._shift + self._scale * best

    def _span(self) -> Array:
        return self._inner._span()

    def _cones(self) -> ConeSet | None:
        cones = self._inner._cones()
        if cones is None:
            return None
        return replace(cones, offset=self._scale * cones.offset - cones.weights @ self._shift)
