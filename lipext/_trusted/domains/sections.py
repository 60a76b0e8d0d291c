"""A set in cone form, seen near u = 0 in the coordinates of w = origin + basis @ u.

A section is *defined* by the rows that it ends up with, within the box that its `Body` is given.
Its geometry is proved of that set, so no step here can make it false. The steps only keep the set
within rounding of the user's, and well scaled.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from lipext._errors import ModelError
from lipext._search.projections import centering
from lipext._trusted.arithmetic import norm_bound, round_up
from lipext._trusted.cones import ConeSet
from lipext._trusted.domains.ball import Ball
from lipext._trusted.domains.base import Delegating, Domain
from lipext._trusted.domains.box import Box
from lipext._trusted.domains.conic import presolve
from lipext._trusted.domains.conic.cones import KINDS
from lipext._trusted.domains.conic.conic_set import Body, ConicSet, eased
from lipext._trusted.domains.conic.form import Form
from lipext._trusted.domains.conic.propagation import Propagation
from lipext._trusted.domains.conic.rational import rational_set
from lipext._trusted.domains.convex_set import NEAR
from lipext._trusted.domains.recognition.rewriting import paired_rows, rewrite, without_twins
from lipext._trusted.guard import contained, proposed
from lipext._types import ROUNDOFF, Array

#: A coefficient below this share of the terms that it is the sum of has cancelled.
_CANCELLED = 1e-10
#: A set is replaced by its slice across any axis that is under this share of its longest.
_THINNEST = 1e-7
#: A set is turned to its axes if its bounding box overstates its thickness this many times.
_OBLIQUE = 100.0
#: Bounds are widened by this factor, which keeps them clear of the set and of rounding.
_PADDING = 1.01
#: Up to this many variables, a projection in rational arithmetic takes a few milliseconds.
_MOST_EXACT = 24
#: Past this many entries, a matrix is bounded without a decomposition, and multiplied as sparse.
_LARGE = 200_000
#: On the way to the point nearest to u = 0, each search has this share of the last one's radius.
_SHRINK = 0.1


@np.errstate(all="ignore")
def hull(cones: ConeSet) -> tuple[Array, Array]:
    """Return the equalities ``normals @ w == heights`` that the rows state.

    Two opposite inequalities count as one. The equalities may depend on each other, and the set may
    have further ones that only a solve would find.
    """
    form = paired_rows(_simplified(cones))
    zero = (form.kinds == "zero") & ~form.matrix[:, form.rank :].any(axis=1)
    return form.matrix[zero, : form.rank], 0.0 - form.offset[zero]


@np.errstate(all="ignore")
def inner_point(cones: ConeSet, origin: Array, basis: Array) -> Array:
    """Return a w = origin + basis @ u of the set that is well inside it, with a short u.

    It is a centre of the set's part within about 1 of the u nearest to 0, and is `origin` if the
    set is seen to hold the unit ball. The set may be unbounded.

    Raises
    ------
    ModelError
        If no such w is in the set.
    """
    whole = _in_coordinates(_simplified(cones), origin, basis)
    if (point := _inside_box(whole)) is not None:
        return origin + basis @ point
    whole = presolve.without_constants(whole)
    touched = whole.matrix[:, : whole.rank].any(axis=0)
    whole = _turned(whole, whole.basis[:, touched])
    form = _reachable(whole, 1.0)
    if not len(form.offset):
        return origin.copy()
    found = None if (form.kinds == "zero").any() else _center(form, 1.0)
    if found is None or np.linalg.norm(found.point[: form.rank]) > 0.6:
        form = _reachable(_approached(whole, origin, basis), 1.0)
        found = _center(form, 1.0) if form.rank and len(form.offset) else None
    return origin + basis @ (form if found is None else form.shifted(found.point)).origin


@np.errstate(all="ignore")
def section(cones: ConeSet, origin: Array, basis: Array, radius: float) -> Domain:
    """Return the u near 0 for which origin + basis @ u is in the set, which holds `origin`.

    They are cut off by the ball of that radius, or by the cube around it if that leaves a box. A
    set that is too thin to resolve is replaced by a slice through its middle, or at worst by u = 0.
    """
    with contained():
        return _resolved(_simplified(cones), origin, basis, radius)
    with contained():  # Equalities that inequalities hide are best found in the user's own units.
        flat = presolve.center_inside(_simplified(cones))
        return _resolved(Form.from_cone_set(flat.in_weights()), origin, basis, radius)
    return Box(np.zeros(basis.shape[1]), np.zeros(basis.shape[1]))


def _resolved(form: Form, origin: Array, basis: Array, radius: float) -> Domain:
    """Return the section, or raise if it has no interior within the flat of its equalities."""
    form, rank = _in_coordinates(form, origin, basis), basis.shape[1]
    form = _reachable(_varying(form), radius)
    if not len(form.offset):
        return Ball(rank, radius)
    return _box(form, radius) or Delegating(_cut(form, radius), f"<section in {rank} weights>")


def _simplified(cones: ConeSet) -> Form:
    form = Form.from_cone_set(cones)
    if form.size == form.rank:
        return form
    return presolve.balance_squares(without_twins(presolve.substitute_auxiliaries(rewrite(form))))


def _in_coordinates(form: Form, origin: Array, basis: Array) -> Form:
    """Return the form whose x is u. A row that the basis is orthogonal to becomes a constant."""
    weights, auxiliary = form.matrix[:, : form.rank], form.matrix[:, form.rank :]
    rank = basis.shape[1]
    rows = sparse.csr_array(weights) if weights.size > _LARGE else weights
    matrix, sizes = rows @ basis, abs(rows)
    doubt = form.doubt + (form.rank + 2) * ROUNDOFF * (sizes @ np.abs(origin))
    if rank < form.rank:
        # A computed null space errs in every entry, in proportion to its largest.
        leaks = presolve.DOUBTFUL * ROUNDOFF * np.abs(basis).max(initial=0.0) * sizes.sum(axis=1)
        noise = np.maximum(_CANCELLED * (sizes @ np.abs(basis)), leaks[:, None])
        matrix[(np.abs(matrix) <= noise).all(axis=1)] = 0.0
        doubt += ROUNDOFF * np.abs(origin).max() * sizes.sum(axis=1)
    return replace(
        form,
        matrix=np.hstack([matrix, auxiliary]) if auxiliary.size else matrix,
        offset=form.offset + rows @ origin,
        doubt=doubt,
        origin=np.zeros(rank),
        basis=np.eye(rank),
    )


def _varying(form: Form) -> Form:
    """Drop the cones that involve no variable, which hold since `origin` is in the set."""
    return form.select(form.group_max(form.matrix.any(axis=1)) > 0)


def _turned(form: Form, axes: Array) -> Form:
    """Return the set's slice along orthonormal columns, in their coordinates."""
    matrix = np.hstack([form.matrix[:, : form.rank] @ axes, form.matrix[:, form.rank :]])
    return replace(form, matrix=matrix, basis=form.basis @ axes)


def _reachable(form: Form, radius: float) -> Form:
    """Drop the constraints that are seen to hold wherever ‖x‖ ≤ radius."""
    lengths = radius * np.linalg.norm(form.matrix[:, : form.rank], axis=1)
    values = form.offset
    if form.size > form.rank:
        worst = replace(form, offset=form.offset - lengths)
        values = form.values(worst.completed(np.zeros((1, form.rank)))[0])
    idle = np.zeros(len(values), dtype=bool)
    for kind, rows in form.stacks:
        if kind == "nonneg":
            # A row that decided an auxiliary variable is tight, but for rounding.
            rounding = 8 * ROUNDOFF * (np.abs(form.offset[rows]) + lengths[rows])
            idle[rows] = values[rows] + rounding >= lengths[rows]
        elif kind != "zero":
            held = KINDS[kind].holds(values[rows], lengths[rows])
            for place in np.flatnonzero(~held) if kind != "exp" else ():
                block = radius * form.matrix[rows[place], : form.rank]
                held[place] = _holds_ball(kind, values[rows[place]], block)
            idle[rows] = held[:, None]
    return form.part(*form.linked(~idle))


def _holds_ball(kind: str, values: Array, rows: Array) -> bool:
    """Say whether values + rows·z is seen to be in a ``soc`` or ``psd`` cone for all ‖z‖ ≤ 1."""
    barrier = centering.BARRIERS[kind]
    if not np.isfinite(barrier.height(values)):
        return False
    room = values[0] - np.linalg.norm(values[1:])
    if kind == "soc" and _stretch(rows[:1]) + _stretch(rows[1:]) <= room:
        return True
    rows = barrier.normalized(values[None], rows[None])[0]
    return (_stretch(rows) if kind == "psd" else _stretch(rows[:1]) + _stretch(rows[1:])) <= 1


def _stretch(matrix: Array) -> float:
    """Bound the spectral norm."""
    if matrix.size <= _LARGE and np.isfinite(matrix).all():
        return float(np.linalg.norm(matrix, 2 if len(matrix) > 1 else None))
    sizes = np.abs(matrix)
    return math.sqrt(sizes.sum(axis=0).max() * sizes.sum(axis=1).max())


def _box(form: Form, radius: float) -> Box | None:
    """Return the set within the cube, if each row bounds one coordinate."""
    lower, upper, below, above = form.bounds()
    if not (below | above).all():
        return None
    return Box(np.clip(lower, -radius, 0.0), np.clip(upper, 0.0, radius))


def _inside_box(form: Form) -> Array | None:
    """Return the inner point, if each row bounds one coordinate and the set is not empty."""
    lower, upper, below, above = form.bounds()
    if not ((below | above).all() and (lower <= upper).all()):
        return None
    walls = int(np.count_nonzero((lower > -1) | (upper < 1)))
    margins = np.minimum((upper - lower) / 2, 0.5 / math.sqrt(max(walls, 1)))
    return np.clip(0.0, lower + margins, upper - margins)


def _center(form: Form, radius: float, start: Array | None = None) -> centering.Center | None:
    with contained():
        if (found := centering.center(form, radius, start)) is not None:
            shape = form.size, form.size
            return centering.Center(proposed(found.point, shape[:1]), proposed(found.axes, shape))
    return None


def _approached(form: Form, origin: Array, basis: Array) -> Form:
    """Return the form with no equalities, about a point inside that is nearly the nearest to 0."""
    # In orthonormal coordinates the rows are as well scaled as the user wrote them.
    inverse, identity = np.linalg.inv(np.linalg.qr(basis @ form.basis).R), np.eye(form.rank)
    plain = replace(_turned(form, inverse), origin=np.zeros(form.rank), basis=identity)
    plain = presolve.center_inside(plain)
    # Back in u, the flat is measured from its point nearest to 0.
    axes, triangle = np.linalg.qr(inverse @ plain.basis)
    inside = inverse @ plain.origin
    best = np.pad(inside @ axes, (0, plain.size - plain.rank))
    plain = _turned(plain, np.linalg.inv(triangle))
    plain = replace(plain, origin=form.basis @ inside, basis=form.basis @ axes)
    form = plain.shifted(-best)
    radius = 20 * float(np.linalg.norm(best)) if len(form.offset) else 0.0
    while radius > 1 and (found := _center(form, radius := _SHRINK * radius, best)) is not None:
        best = found.point
    return form.shifted(best) if len(form.offset) else form


def _cut(form: Form, radius: float) -> ConicSet:
    """Return the set within the ball."""
    if (zero := form.kinds == "zero").any():
        # The flat goes through u = 0, however that was rounded.
        form = replace(form, offset=np.where(zero, 0.0, form.offset))
        form = _varying(presolve.restrict_to_flat(form.equilibrated()))
        if not form.rank:
            return ConicSet(form, None)
        if not len(form.offset):  # The barrier needs a row, which is dropped again below.
            form = _with_ball(form, 2 * radius)
    if (found := _center(form, radius)) is None:
        raise ModelError("the section has no interior")
    form, axes = form.shifted(found.point), found.axes
    if (turn := _principal_axes(axes[: form.rank])) is not None:
        axes = np.vstack([turn.T @ axes[: form.rank], axes[form.rank :]])
        form = _turned(form, turn)
    ranges = _ranges(form, radius, np.linalg.norm(axes, axis=1))
    return _Section(*eased(centering.normalized(form), ranges), radius)


class _Section(ConicSet):
    """The part of a form with |ξ| ≤ ranges, and within a radius of u = 0. Its origin is inside.

    If x is u less the centre, a polyhedron is also projected onto in rational arithmetic. Moving
    to x and back rounds the argument and the result once, and projections shrink distances.
    """

    def __init__(self, form: Form, ranges: Array, radius: float) -> None:
        rank, dim = form.rank, len(form.origin)
        form = replace(form, doubt=np.zeros(len(form.offset)), condition=1.0)
        form = form.select(~form.holding(form.offset, _PADDING * np.abs(form.matrix) @ ranges))
        corner, aside = norm_bound(ranges[:rank]), norm_bound(form.origin @ form.basis)
        if corner + aside > radius or not len(form.offset):
            form = _with_ball(form, radius)
        # The margin is for a basis that is orthonormal only to rounding.
        margin = round_up(1, 4 * dim * rank) if form.is_turned else 1.0
        farthest = margin * min(corner, round_up(radius + aside))
        sides = np.minimum(_PADDING * np.abs(form.basis) @ ranges[:rank], farthest)
        body = Body(form, ranges, margin * 2 * min(corner, radius), farthest, -sides, sides)
        super().__init__(body.form, body)
        self._exact = None
        if form.size <= _MOST_EXACT and not form.is_turned:
            identity = np.eye(form.size)
            boxed = form.extended("nonneg", np.vstack([identity, -identity]), np.tile(ranges, 2))
            self._exact = rational_set(boxed, rank)
        if self._exact is not None:
            known = self._geometry
            error = round_up(ROUNDOFF * (NEAR * known.diameter + 2 * known.radius + known.reach))
            self._geometry = replace(known, refined_error=error)

    def _project_precisely(self, point: Array) -> Array:
        if self._exact is None:
            return self._nearest(point)
        with np.errstate(all="ignore"):
            resolution = ROUNDOFF * self._geometry.radius
            return self._center + self._exact.project(point - self._center, resolution)


def _with_ball(form: Form, radius: float) -> Form:
    """Add ‖x − m‖ ≤ radius, where m is the x nearest to u = 0."""
    rows = np.eye(form.rank + 1, form.size, k=-1)
    return form.extended("soc", rows, np.append(radius, form.origin @ form.basis))


def _principal_axes(ellipsoid: Array) -> Array | None:
    """Return those that can be resolved, unless the coordinates will do as they are."""
    widths = np.linalg.norm(ellipsoid, axis=1)
    if widths.min() > _THINNEST * _OBLIQUE * widths.max():
        directions = ellipsoid / widths[:, None]
        if np.linalg.eigvalsh(directions @ directions.T)[0] > _OBLIQUE**-2:
            return None
    axes, lengths, _ = np.linalg.svd(ellipsoid, full_matrices=False)
    return axes[:, lengths > _THINNEST * lengths[0]]


def _ranges(form: Form, radius: float, guesses: Array) -> Array:
    """Return bounds on |ξ| that do not cut the set within the ball, if the guesses do not."""
    box = np.array([guesses, guesses])
    ball = radius - np.outer([1, -1], form.origin @ form.basis)
    box[:, : form.rank] = np.minimum(box[:, : form.rank], ball)
    return _PADDING * Propagation(form).tightened(box.ravel()).reshape(2, -1).max(axis=0)
