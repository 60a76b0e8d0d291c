"""The set of a cone form: the change between the weights and the variables of its `Body`."""

import math
from dataclasses import replace

import numpy as np

from lipext._search.projections.polish import QuadraticObjective
from lipext._search.quadratics import Cholesky
from lipext._trusted.arithmetic import FAR, dot_bounds, norm_bound, norms, polar, round_up
from lipext._trusted.cones import Cone, ConeSet
from lipext._trusted.domains.conic.body import Body
from lipext._trusted.domains.conic.extent import measure
from lipext._trusted.domains.conic.form import Form
from lipext._trusted.domains.conic.presolve import center_inside
from lipext._trusted.domains.conic.rational import rational_set
from lipext._trusted.domains.convex_set import ConvexSet, ball_gap
from lipext._trusted.domains.geometry import Geometry, rounding_tolerance
from lipext._types import ROUNDOFF, Array

#: The least thickness, relative to its length, at which an oblique slab keeps its interior.
_THINNEST = 1e-7


class ConicSet(ConvexSet):
    """A set given in cone form."""

    def __init__(self, form: Form) -> None:
        with np.errstate(all="ignore"):
            self._form, self._body = _prepare(form)
            self._rational = rational_set(form, self._form.rank)
        self._center = self._form.origin
        self._geometry, self._rounding = _geometry(self._form, self._body)
        if self._rational is not None:
            self._error_growth = 0.0
            error = round_up(2 * ROUNDOFF * self._geometry.reach)
            self._geometry = replace(self._geometry, refined_error=error)

    def _project_precisely(self, point: Array) -> Array:
        if self._rational is None:
            return self._nearest(point)
        with np.errstate(all="ignore"):
            return self._rational.project(point, ROUNDOFF * self._geometry.reach)

    def _project(self, points: Array) -> Array:
        form, body = self._form, self._body
        if body is None:
            return np.tile(self._center, (len(points), 1))
        offsets = points - self._center
        distances, units = polar(offsets)
        far = distances > FAR * form.scale
        reduced = np.where(far[:, None], FAR * units, offsets / form.scale) @ form.basis
        result = self._center + form.scale * (body.project(reduced) @ form.basis.T)
        unmoved = norms(result - points) <= self._rounding
        return np.where(unmoved[:, None], points, result)

    def _quick_gap(self, points: Array, directions: Array) -> Array:
        geometry, body = self._geometry, self._body
        gaps = ball_gap(points - self._center, directions, geometry.radius)
        if body is None:
            return gaps
        corners = self._form.scale * np.where(directions > 0, body.upper, body.lower)
        boxed = dot_bounds(directions, self._center + corners - points)
        return np.fmin(gaps, boxed + 2 * geometry.tolerance * norms(directions))

    def _span(self) -> Array:
        return self._form.basis.copy()

    def _descend(self, hessian: Array, gradient: Array, start: Array) -> Array:
        form, body = self._form, self._body
        if body is None:
            return self._center
        anchor = (start - self._center) @ form.basis / form.scale
        point = self._center + form.scale * (form.basis @ anchor)
        gradient = (gradient + hessian @ (point - start)) @ form.basis / form.scale
        hessian = form.basis.T @ hessian @ form.basis
        step = -Cholesky(hessian).solve(gradient)
        if not body.inside((anchor + step)[None])[0]:
            step = body.minimize(QuadraticObjective(hessian, gradient, anchor)) - anchor
        return point + form.scale * (form.basis @ step)

    def _cones(self) -> ConeSet:
        """Return the rows in the units of the weights, with hidden equalities made explicit."""
        form = self._form
        normals = np.linalg.qr(form.basis, mode="complete").Q[:, form.rank :].T
        flat = (Cone("zero", len(normals)),) if len(normals) else ()
        if self._body is None:
            return ConeSet(normals, np.zeros((self.dim, 0)), -normals @ self._center, flat)
        weights = np.vstack([normals, form.matrix[:, : form.rank] @ form.basis.T])
        return ConeSet(
            weights=weights,
            auxiliary=np.pad(form.matrix[:, form.rank :], ((len(normals), 0), (0, 0))),
            offset=np.pad(form.scale * form.offset, (len(normals), 0)) - weights @ self._center,
            cones=flat + form.cones,
        )


def _prepare(form: Form) -> tuple[Form, Body | None]:
    """Return the form without equalities, and its body unless it is a single point.

    Rounding moves an oblique slab such as |Σw − 1| ≤ 1e-10 by much of its thickness, so the set is
    then replaced by its slice through the middle.
    """
    while (form := center_inside(form)).rank:
        extent = measure(form)
        form = extent.form.shifted(extent.middle)
        thickness = form.offset / (np.abs(form.matrix) @ extent.ranges)
        thickness[form.kinds != "nonneg"] = np.inf
        if thickness.min() > _THINNEST:
            body = Body(extent)
            return body.form, body
        form = form.extended("zero", form.matrix[[thickness.argmin()]], np.zeros(1))
    return form, None


def _geometry(form: Form, body: Body | None) -> tuple[Geometry, float]:
    """Return the geometry, and the part of its tolerance that the change of variables causes."""
    dim, scale = len(form.origin), form.scale
    if body is None:
        reach = norm_bound(form.origin)
        tolerance = round_up(form.condition * rounding_tolerance(dim, reach))
        return Geometry(dim, 0.0, tolerance, reach + tolerance, tolerance, tolerance), tolerance
    corner = np.maximum(
        np.abs(form.origin + scale * body.lower), np.abs(form.origin + scale * body.upper)
    )
    reach = min(norm_bound(form.origin) + scale * body.radius, norm_bound(corner))
    rounding = rounding_tolerance(dim, reach) / 2
    if form.rank < dim:
        rounding += 3 * (dim + 4) * math.sqrt(form.rank) * ROUNDOFF * scale * body.radius
    drift = scale * body.drift + form.condition * rounding
    geometry = Geometry.with_tolerance(
        dim,
        diameter=round_up(scale * body.diameter + 2 * drift),
        radius=round_up(scale * body.radius + drift),
        reach=round_up(reach + drift),
        tolerance=round_up(scale * body.tolerance + drift + 2 * rounding),
    )
    return geometry, rounding
