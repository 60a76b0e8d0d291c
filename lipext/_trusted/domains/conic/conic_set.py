"""The set of a cone form, and its projections, which are proved in the variables of its `Body`.

The body has an interior, is centred and of about unit size. `ConicSet` changes between its
variables and the weights.

A computed point is proved to minimise a quadratic over the form, to a fixed tolerance.

Feasibility: ξ = 0 is strictly inside, so if (1 − θ)·ξ is in the set, x is within θ·radius of it.

Optimality: let n be minus the objective's gradient at x, z be in the dual cones, and
r = (n, 0) + matrixᵀz. Every ξ′ of the set has z·values(ξ′) ≥ 0, which rearranges to
n·(x′ − x) ≤ z·values(ξ) + r·(ξ′ − ξ). For a projection n = p − x, and the right side must be at
most tolerance·(‖n‖ + ‖x′ − x‖).

A projection that no search gets past this check is left to `barrier`, which proves its own.
"""

import math
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from itertools import islice

import numpy as np

from lipext._errors import ModelError
from lipext._search.projections.batch import BatchProjector
from lipext._search.projections.interior_point import ScaledProgram
from lipext._search.projections.polish import QuadraticObjective, candidates
from lipext._search.quadratics import Cholesky
from lipext._trusted.arithmetic import FAR, dot_bounds, dots, norm_bound, norms, polar, round_up
from lipext._trusted.cones import Cone, ConeSet, matrix_order
from lipext._trusted.domains.conic import barrier
from lipext._trusted.domains.conic.extent import Extent, enclose, measure
from lipext._trusted.domains.conic.form import Form, power_of_two
from lipext._trusted.domains.conic.presolve import center_inside
from lipext._trusted.domains.conic.rational import rational_set
from lipext._trusted.domains.convex_set import ConvexSet, Geometry, ball_gap, rounding_tolerance
from lipext._trusted.guard import contained, proposed
from lipext._types import ROUNDOFF, Array, Mask

#: The θ that are tried: four to each power of two, from one roundoff up to 1/64.
_SHARES = 2.0 ** np.arange(-53, -6, 0.25)
#: The most answers that one search for a projection may give. All its methods give under 1,800.
_MOST_CANDIDATES = 2000


class Certificate:
    """Checks points of one form, whose variables obey |ξ| ≤ ranges and ‖x‖ ≤ radius."""

    def __init__(self, form: Form, ranges: Array, radius: float) -> None:
        self._form, self._ranges = form, ranges
        # Solvers err in proportion to a row's length, whatever its zeros.
        reach = np.minimum(16 * ranges, 1.0)
        errors = form.rounding(ranges) + 4 * ROUNDOFF * np.abs(form.matrix) @ reach
        # Proving a matrix semidefinite takes a margin that grows with its order.
        for kind, rows in form.blocks:
            if kind == "psd":
                errors[rows] *= matrix_order(rows.stop - rows.start)
        share = share_that_absorbs(form, errors)
        self._share = 3 * share
        self.tolerance = 5 * share * radius

    def exact_projection(self, point: Array, radius: float) -> Array:
        """Return the projection to within two roundoffs of `radius`, by no search."""
        return barrier.project(self._form, self._ranges, point, ROUNDOFF * radius)

    def feasible(self, points: Array) -> Mask:
        """Say, for each row ξ, whether x is surely within the tolerance of the set."""
        shrunk = (1 - self._share) * points
        return self._form.holds(self._form.values(shrunk), self._form.rounding(points))

    def optimal(self, points: Array, duals: Array, normals: Array, stiffness: Array) -> Mask:
        """Say, by rows, whether normal·(x′ − x) ≤ tolerance·(‖normal‖ + stiffness·‖x′ − x‖)."""
        form, rank = self._form, self._form.rank
        lengths, free = np.linalg.norm(normals, axis=1), 0.99 * stiffness * self.tolerance
        duals = form.repair(duals)
        sizes, values = np.abs(duals), form.values(points)
        rounding = (np.count_nonzero(duals, axis=1) + 2) * ROUNDOFF * dots(sizes, np.abs(values))
        gaps = dots(duals, values) + rounding + dots(sizes, form.rounding(points))
        residuals = duals @ form.matrix
        residuals[:, :rank] += normals
        counts = (duals != 0) @ (form.matrix != 0).astype(float) + 2
        residuals = np.abs(residuals) + counts * ROUNDOFF * (sizes @ np.abs(form.matrix))
        residuals[:, :rank] += 2 * ROUNDOFF * np.abs(normals)
        # As much of the residual in x as fits is set against the term in ‖x′ − x‖.
        covered = np.fmin(1.0, free / np.linalg.norm(residuals[:, :rank], axis=1))
        residuals[:, :rank] *= 1 - covered[:, None]
        charges = dots(residuals, self._ranges + np.abs(points))
        return (lengths <= free) | (gaps + charges <= 0.99 * self.tolerance * lengths)


def share_that_absorbs(form: Form, errors: Array) -> float:
    """Return a θ such that moving a share θ of the way to the origin makes up for `errors`."""
    enough = form.holds(_SHARES[:, None] * form.offset, errors[None])
    if not enough.any():
        raise ModelError(
            "the domain is too thin, or too small for its distance from the origin, to be resolved "
            "in float64; state equalities with ==, and centre and rescale the weights"
        )
    return float(_SHARES[enough.argmax()])


class Body:
    """The set of x of a form with no equalities, given a box around it.

    Attributes
    ----------
    form : Form
        Recentred and rescaled. All lengths below are in its units.
    diameter, radius : float
        Bounds, the radius about the origin.
    lower, upper : arrays
        A box around ``form.basis @ x``.
    tolerance : float
        What `project` proves.
    drift : float
        How far the rounding of the rows may have moved the set from what the user wrote.
    """

    def __init__(self, extent: Extent) -> None:
        form = extent.form
        diameter, radius = enclose(extent)
        rank, dim = form.rank, len(form.origin)
        unit, units = float(power_of_two(np.array(radius))), power_of_two(extent.ranges[rank:])
        self.form = form.shifted(extent.middle).rescaled(unit, units).equilibrated()
        self.diameter, self.radius = diameter / unit, radius / unit
        center = form.basis @ extent.middle[:rank]
        self.lower = (extent.lower[:dim] - center) / unit
        self.upper = (extent.upper[:dim] - center) / unit
        ranges = np.concatenate([extent.ranges[:rank] / unit, extent.ranges[rank:] / units])
        self._certificate = Certificate(self.form, ranges, self.radius)
        self.tolerance = self._certificate.tolerance
        self.drift = 1.1 * share_that_absorbs(self.form, self.form.doubt) * self.radius
        self._program = ScaledProgram(deepcopy(self.form))
        self.batches = BatchProjector.of(deepcopy(self.form))

    def inside(self, points: Array) -> Mask:
        """Say which rows x are seen without a solve to be within the tolerance of the set."""
        return self._certificate.feasible(self._completed(points))

    def project(self, points: Array) -> Array:
        """Return projections proved to meet the tolerance: the rows themselves if they do."""
        result, pending = points.copy(), np.flatnonzero(~self.inside(points))
        if self.batches is not None and pending.size:
            with contained():
                guesses, duals = self.batches.project(points[pending])
                guesses = proposed(guesses, points[pending].shape, finite=False)
                duals = proposed(duals, (len(pending), len(self.form.offset)), finite=False)
                normals = points[pending] - guesses
                proved = self._certificate.optimal(guesses, duals, normals, np.ones(1))
                proved &= self._certificate.feasible(guesses)
                result[pending[proved]], pending = guesses[proved], pending[~proved]
        for row in pending:
            result[row] = self._project_one(points[row])
        return result

    def _project_one(self, point: Array) -> Array:
        rank = self.form.rank
        stiffness = 1 / float(power_of_two(np.maximum(polar(point)[0], 1.0)))
        objective = QuadraticObjective(stiffness * np.eye(rank), np.zeros(rank), point)
        with contained():
            for iterate, dual in self._candidates(objective):
                if self._certificate.feasible(np.concatenate([point, iterate[rank:]])):
                    return point
                if self._solves(objective, iterate, dual, stiffness):
                    return iterate[:rank]
        return self._certificate.exact_projection(point, self.radius)

    def _candidates(self, objective: QuadraticObjective) -> Iterator[tuple[Array, Array]]:
        """Yield copies of a search's answers. It works on copies too."""
        form = self.form
        search = candidates(deepcopy(form), self._program, deepcopy(objective))
        for iterate, dual in islice(search, _MOST_CANDIDATES):
            yield (
                proposed(iterate, (form.size,), finite=False),
                proposed(dual, form.offset.shape, finite=False),
            )

    def minimize(self, objective: QuadraticObjective) -> Array:
        """Return the x that minimises a quadratic whose Hessian is at most about 1."""
        best = objective.anchor
        for iterate, dual in self._candidates(objective):
            if self._solves(objective, iterate, dual, stiffness=1.0):
                return iterate[: self.form.rank]
            if self._certificate.feasible(iterate):
                step = iterate[: self.form.rank] - best
                if objective.slope(best + step / 2) @ step < 0:
                    best = best + step
        return best

    def _solves(
        self, objective: QuadraticObjective, point: Array, dual: Array, stiffness: float
    ) -> bool:
        if not self._certificate.feasible(point):
            return False
        row = point[None], dual[None], -objective.slope(point)[None], np.full(1, stiffness)
        return bool(self._certificate.optimal(*row)[0])

    def _completed(self, points: Array) -> Array:
        """Append to each x a guess at v: the least that the rows of one variable alone allow."""
        form, rank = self.form, self.form.rank
        auxiliary = form.matrix[:, rank:]
        result = np.hstack([points, np.zeros((len(points), form.size - rank))])
        if auxiliary.size:
            values = form.values(result)
            lone = (form.kinds == "nonneg") & (np.count_nonzero(auxiliary, axis=1) == 1)
            for column in np.flatnonzero((auxiliary[lone] > 0).any(axis=0)):
                rows = lone & (auxiliary[:, column] > 0)
                result[:, rank + column] = (-values[:, rows] / auxiliary[rows, column]).max(axis=1)
        return result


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
