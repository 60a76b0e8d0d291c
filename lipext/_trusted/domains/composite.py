"""Composite sets: one scaled and shifted, and the product of sets over disjoint coordinates."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from lipext._search.quadratics import QuadraticProgram, minimize_by_normal_map
from lipext._trusted.arithmetic import NEGLIGIBLE, drawn_in, norm_bound, norms, round_up
from lipext._trusted.cones import ConeSet
from lipext._trusted.domains.convex_set import NEAR, ConvexSet, Geometry, rounding_tolerance
from lipext._types import ROUNDOFF, Array, Index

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


class Product(ConvexSet):
    """The points whose given coordinates lie in each factor. Factors must have cone forms.

    Lengths add in squares. So do tolerances, since Σ τᵢ·aᵢ ≤ ‖τ‖·‖a‖. A point near the product may
    be far from a small factor, so each factor must keep its tolerance τ at any distance. Each does:

    - Within τ of the exact projection y*, whatever the distance: a ball, box, simplex or ℓ₁ ball,
      and a rational projection. Then (p − y)·(u − y) ≤ (p − y)·(y* − y) + (y* − y)·(u − y*), which
      is at most τ·(‖p − y‖ + ‖u − y‖).
    - A relative error e in the argument, as in a moved set, a spectral set, an ellipsoid or a conic
      set's change of variables, adds at most e·(‖p − y‖ + reach)·‖u − y‖. As ‖u − y‖ is bounded by
      the factor's own diameter, `Geometry.perturbed` needs no bound on ‖p − y‖.
    - A conic set's certificate checks the inequality itself, at the point that was given.
    - Drawing a point in to `FAR` sizes turns p − y by about 1/FAR, which is far less than a
      roundoff.

    The distance to the exact projection does grow with ‖p − y‖, at the rate `_error_growth`.
    """

    def __init__(self, factors: list[tuple[Index, ConvexSet]]) -> None:
        self._factors = factors
        self._order = np.argsort(np.concatenate([columns for columns, _ in factors]))
        self._center = self._joined(lambda _, factor: factor._center)
        self._geometry = _geometry([factor for _, factor in factors])
        self._facets = _facets(self._cones(), self._span())

    def _project(self, points: Array) -> Array:
        return self._joined(lambda columns, factor: factor._project(points[:, columns]))

    def _project_precisely(self, point: Array) -> Array:
        return self._joined(lambda columns, factor: factor._project_precisely(point[columns]))

    def _scaled_gap(self, points: Array, directions: Array, quick: bool = False) -> Array:
        gaps = [f._support_gap(points[:, c], directions[:, c], quick) for c, f in self._factors]
        return np.sum(gaps, axis=0) + (len(gaps) + 1) * ROUNDOFF * np.abs(gaps).sum(axis=0)

    def _quick_gap(self, points: Array, directions: Array) -> Array:
        return self._scaled_gap(points, directions, quick=True)

    def _descend(self, hessian: Array, gradient: Array, start: Array) -> Array:
        if self._facets is None:
            return minimize_by_normal_map(self, hessian, gradient, start)
        span, rows, offset = self._facets
        point = self._project(start[None])[0]
        slack = offset + rows @ point
        slack[slack <= ROUNDOFF * self._geometry.reach] = 0.0
        gradient = (gradient + hessian @ (point - start)) @ span
        program = QuadraticProgram(span.T @ hessian @ span, gradient, -rows @ span, slack)
        return point + span @ program.solve().step

    def _span(self) -> Array:
        return block_diag(*(factor._span() for _, factor in self._factors))[self._order]

    def _cones(self) -> ConeSet:
        parts = [cones for _, factor in self._factors if (cones := factor._cones()) is not None]
        return ConeSet(
            weights=block_diag(*(part.weights for part in parts))[:, self._order],
            auxiliary=block_diag(*(part.auxiliary for part in parts)),
            offset=np.concatenate([part.offset for part in parts]),
            cones=tuple(cone for part in parts for cone in part.cones),
        )

    def _joined(self, piece: Callable[[Index, ConvexSet], Array]) -> Array:
        pieces = [piece(columns, factor) for columns, factor in self._factors]
        return np.concatenate(pieces, axis=-1).take(self._order, axis=-1)


def _geometry(factors: list[ConvexSet]) -> Geometry:
    known = [factor._geometry for factor in factors]
    diameter, radius, reach, tolerance = (
        norm_bound(np.array([getattr(part, name) for part in known]))
        for name in ("diameter", "radius", "reach", "tolerance")
    )
    dim = sum(part.dim for part in known)
    tolerance = max(tolerance, rounding_tolerance(dim, reach))
    whole = Geometry.with_tolerance(dim, diameter, radius, reach, tolerance)
    growth = np.array([factor._error_growth for factor in factors])
    errors = np.array([part.precise_error for part in known]) + growth * NEAR * diameter
    if not np.isfinite(errors).all():
        return whole
    error = min(norm_bound(errors), whole.projection_error)
    if all(part.precise_error == part.projection_error for part in known):
        return replace(whole, projection_error=error)
    return replace(whole, refined_error=error)


def _facets(cones: ConeSet, span: Array) -> tuple[Array, Array, Array] | None:
    """Return a polyhedron's span, and its rows and offsets scaled to unit length in the span."""
    if cones.auxiliary.size or any(cone.kind not in ("zero", "nonneg") for cone in cones.cones):
        return None
    lengths = norms(cones.weights @ span)
    kinds = np.repeat([cone.kind for cone in cones.cones], [cone.size for cone in cones.cones])
    kept = (kinds == "nonneg") & (lengths > NEGLIGIBLE * norms(cones.weights))
    return span, cones.weights[kept] / lengths[kept, None], cones.offset[kept] / lengths[kept]
