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
from lipext._trusted.cones import ConeSet, matrix_order
from lipext._trusted.domains.conic import barrier
from lipext._trusted.domains.conic.extent import Extent, enclose, measure
from lipext._trusted.domains.conic.form import Form, power_of_two
from lipext._trusted.domains.conic.presolve import center_inside, greatest_margin
from lipext._trusted.domains.conic.rational import RationalSet, rational_set
from lipext._trusted.domains.convex_set import ConvexSet, Geometry, ball_gap, rounding_tolerance
from lipext._trusted.guard import contained, proposed
from lipext._types import ROUNDOFF, Array, Mask

#: The θ that are tried: four to each power of two, from one roundoff up to 1/64.
_SHARES = 2.0 ** np.arange(-53, -6, 0.25)
#: The most answers that one search for a projection may give. All its methods give under 1,800.
_MOST_CANDIDATES = 2000
#: A θ above this is worth a cone program to lower it.
_LARGE_SHARE = 1e-12
#: That program aims to lower it by at most this factor.
_MOST_EASING = 1000.0


class Certificate:
    """Checks points of a form's part with |ξ| ≤ ranges, in which ‖x‖ ≤ radius."""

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
        boxed = (np.abs(shrunk) <= self._ranges).all(axis=-1)
        return boxed & self._form.holds(self._form.values(shrunk), self._form.rounding(points))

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


def eased(form: Form, ranges: Array) -> tuple[Form, Array]:
    """Measure v from where each row's slack suits its errors, if that lowers a large tolerance.

    A sum of many auxiliary variables errs the most, and a centre leaves it the least slack.
    """
    rank, errors = form.rank, form.rounding(ranges)
    if rank < form.size:
        with contained():
            before = share_that_absorbs(form, errors)
            if before > _LARGE_SHARE:
                rows = form.group_max(form.offset)
                matrix = (form.matrix * ranges)[:, rank:] / rows[:, None]
                view = replace(form, matrix=matrix, offset=form.offset / rows)
                axis = form.axis * form.group_max(errors) / rows / (_MOST_EASING * before)
                shift = np.pad(0.9 * greatest_margin(view, axis)[0] * ranges[rank:], (rank, 0))
                moved, wider = form.shifted(shift), (ranges + np.abs(shift)) * round_up(1)
                if share_that_absorbs(moved, moved.rounding(wider)) < before:
                    return moved, wider
    return form, ranges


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
    """The x of the ξ with |ξ| ≤ ranges in a form with no equalities, whose origin is inside.

    The searches know nothing of the ranges, so these should not cut the form's set.

    Attributes
    ----------
    form : Form
        Rescaled. All lengths below are in its units.
    diameter, radius : float
        Bounds, the radius about the origin.
    lower, upper : arrays
        A box around ``form.basis @ x``.
    tolerance : float
        What `project` proves.
    drift : float
        How far the rounding of the rows may have moved the set from what the user wrote.
    """

    def __init__(
        self, form: Form, ranges: Array, diameter: float, radius: float, lower: Array, upper: Array
    ) -> None:
        rank = form.rank
        unit, units = float(power_of_two(np.array(radius))), power_of_two(ranges[rank:])
        self.form = form.rescaled(unit, units).equilibrated()
        self.diameter, self.radius = diameter / unit, radius / unit
        self.lower, self.upper = lower / unit, upper / unit
        ranges = np.concatenate([ranges[:rank] / unit, ranges[rank:] / units])
        self._certificate = Certificate(self.form, ranges, self.radius)
        self.tolerance = self._certificate.tolerance
        self.drift = 1.1 * share_that_absorbs(self.form, self.form.doubt) * self.radius
        self._program = ScaledProgram(deepcopy(self.form))
        self.batches = BatchProjector.of(deepcopy(self.form))

    @classmethod
    def measured(cls, extent: Extent) -> "Body":
        """Return the body of a form whose extent is known, about its middle."""
        form, dim = extent.form, len(extent.form.origin)
        center = form.basis @ extent.middle[: form.rank]
        lower, upper = extent.lower[:dim] - center, extent.upper[:dim] - center
        form, ranges = eased(form.shifted(extent.middle), extent.ranges)
        return cls(form, ranges, *enclose(extent), lower, upper)

    def inside(self, points: Array) -> Mask:
        """Say which rows x are seen without a solve to be within the tolerance of the set."""
        return self._certificate.feasible(self.form.completed(points))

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


#: The least thickness, relative to its length, at which an oblique slab keeps its interior.
_THINNEST = 1e-7


class ConicSet(ConvexSet):
    """A body in the weights of its form, or with no body the form's origin alone."""

    def __init__(self, form: Form, body: Body | None, rational: RationalSet | None = None) -> None:
        self._form, self._body, self._rational = form, body, rational
        self._center = self._form.origin
        self._geometry, self._rounding = _geometry(self._form, self._body)
        if self._rational is not None:
            self._error_growth = 0.0
            error = round_up(2 * ROUNDOFF * self._geometry.reach)
            self._geometry = replace(self._geometry, refined_error=error)

    @classmethod
    def measured(cls, form: Form) -> "ConicSet":
        """Return the set of any form; raise ModelError if it is empty or unbounded."""
        with np.errstate(all="ignore"):
            prepared, body = _prepare(form)
            rational = rational_set(form, prepared.rank)
            return cls(prepared, body, rational if rational and rational.is_solid() else None)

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
        return self._form.in_weights()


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
            body = Body.measured(extent)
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
    if form.is_turned:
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
