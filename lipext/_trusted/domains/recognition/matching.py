"""Matches a form against the sets of vectors that project in batches, and against spectral sets.

Each matcher proposes a set from some of the rows. It is accepted if it implies all the others.

A spectral set only restricts a matrix's eigenvalues or singular values.
Each cone is turned into rows on the spectrum, whose set is then matched like any set of vectors.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lipext._trusted.arithmetic import norms
from lipext._trusted.cones import (
    ConeSet,
    matrix_order,
    symmetric_basis,
    to_triangle,
    triangle_places,
)
from lipext._trusted.domains.box import Box
from lipext._trusted.domains.composite import moved
from lipext._trusted.domains.conic.conic_set import ConicSet
from lipext._trusted.domains.conic.form import Form
from lipext._trusted.domains.conic.rational import has_at_most_a_ball
from lipext._trusted.domains.convex_set import ConvexSet
from lipext._trusted.domains.ellipsoid import Ellipsoid
from lipext._trusted.domains.euclidean import EuclideanBall
from lipext._trusted.domains.recognition.rewriting import CANCELLED, rewrite
from lipext._trusted.domains.simplex import L1Ball, Simplex
from lipext._trusted.domains.spectral import Spectral
from lipext._types import ROUNDOFF, Array, Index, Mask

#: Past this ratio of its axes, inverting an ellipsoid's matrix costs half of the digits.
_THINNEST = 1e-8

#: Sets that contain the form's, each with the rows that it stands for.
Proposals = Iterator[tuple[ConvexSet, Mask]]
#: CVXPY rounds a coefficient a few times on the way to its cone form.
_ROUNDINGS = 8
#: Measuring a set with no closed form takes time cubic in its weights: minutes for this many.
_MOST_MEASURED = 1000


def vector_set(form: Form) -> ConvexSet | None:
    """Return the form's set, if it is one that projects in batches."""
    for matcher in (_simplex, _box, _quadrics, _l1_ball):
        try:
            for proposal, used in matcher(form):
                if _implies(proposal, form.select(~used)):
                    return proposal
        except ValueError:  # Its size is not supported, but other rows may cut it down.
            continue
    return measured_set(form) if form.size == form.rank and has_at_most_a_ball(form) else None


def measured_set(form: Form) -> ConicSet:
    """Return the set of a form that matches no closed form, unless it is too large to measure."""
    if form.rank > _MOST_MEASURED:
        raise ValueError(
            f"{form.rank:,} weights are past the limit of {_MOST_MEASURED:,} for a domain that is "
            "not a ball, box, ellipsoid, simplex, ℓ1 ball or spectral set, nor a product of these. "
            "Use one of them, or fewer weights"
        )
    return ConicSet.measured(form)


def _implies(proposal: ConvexSet, rest: Form) -> bool:
    """Say whether the rows hold on all of a set, up to its tolerance."""
    if rest.matrix[:, rest.rank :].any():
        return False
    geometry, flat = proposal._geometry, np.isin(rest.kinds, ["zero", "nonneg"])
    for kind, rows in rest.blocks:
        if kind in ("zero", "nonneg"):
            continue
        if kind != "soc" or not rest.is_ball(rows):
            return False
        radius, center = rest.offset[rows][0], -rest.offset[rows][1:]
        about_center = norms(center - proposal._center) + geometry.radius
        if min(about_center, norms(center) + geometry.reach) > radius + geometry.tolerance:
            return False
    matrix, zero = rest.matrix[:, : rest.rank], rest.kinds == "zero"
    normals = np.vstack([-matrix[flat], matrix[zero]])
    limits = np.concatenate([rest.offset[flat], -rest.offset[zero]])
    return bool((proposal._support(normals) <= limits + geometry.tolerance * norms(normals)).all())


def _box(form: Form) -> Proposals:
    lower, upper, below, above = form.bounds()
    if np.isfinite([lower, upper]).all() and (lower <= upper).all():
        yield Box(lower, upper), below | above


def _simplex(form: Form) -> Proposals:
    """Lower bounds, and an equality on the sum."""
    lower, _, below, above = form.bounds()
    if form.size > form.rank or form.rank == 1 or not np.isfinite(lower).all():
        return
    for row in np.flatnonzero(form.kinds == "zero"):
        if slope := common_value(form.matrix[row]):
            total = math.fsum([-form.offset[row] / slope, *-lower])
            if total > CANCELLED * np.abs(lower).sum():
                used = (below & ~above) | (np.arange(len(below)) == row)
                yield moved(Simplex(form.rank), total, lower), used


def _quadrics(form: Form) -> Proposals:
    """Balls and ellipsoids: ‖matrix·w + offset‖ ≤ radius."""
    for kind, rows in form.blocks:
        block, offset = form.matrix[rows], form.offset[rows]
        if kind != "soc" or form.size > form.rank or block[0].any() or not offset[0] > 0:
            continue
        used = form.groups == form.groups[rows.start]
        if form.is_ball(rows):
            yield EuclideanBall(0.0 - offset[1:], float(offset[0])), used
            continue
        left, values, right = np.linalg.svd(block[1:], full_matrices=False)
        if len(values) < form.rank or not values[-1] > _THINNEST * values[0]:
            continue
        axes = right.T / values
        center = -axes @ (offset[1:] @ left)
        center -= axes @ ((offset[1:] + block[1:] @ center) @ left)
        room = 1 - (norms(offset[1:] + block[1:] @ center) / offset[0]) ** 2
        if room > CANCELLED:
            yield Ellipsoid(center, offset[0] * math.sqrt(room) * axes), used


def _l1_ball(form: Form) -> Proposals:
    """Two rows t ± (slope·w + offset) ≥ 0 for each weight, and one bound on the sum of the t."""
    weights, auxiliary = form.matrix[:, : form.rank], form.matrix[:, form.rank :]
    used, budget = np.count_nonzero(auxiliary, axis=1) > 0, (auxiliary < 0).any(axis=1)
    pairs = used & ~budget
    shaped = form.size == 2 * form.rank == pairs.sum() and budget.sum() == 1
    if not shaped or (form.kinds[used] != "nonneg").any() or weights[budget].any():
        return
    lone = all((np.count_nonzero(part[pairs], axis=1) == 1).all() for part in (weights, auxiliary))
    if not lone or (np.count_nonzero(auxiliary[pairs], axis=0) != 2).any():
        return
    columns, rows = np.nonzero(auxiliary.T * pairs)
    terms = np.column_stack([weights[rows], form.offset[rows]]) / auxiliary[rows, columns, None]
    first, second = terms[::2], terms[1::2]
    if (first != -second).any() or not first[:, :-1].any(axis=0).all():
        return
    slopes = first[:, :-1].sum(axis=1)
    price = common_value(-auxiliary[budget][0] * np.abs(slopes))
    if price and form.offset[budget][0] > 0:
        center = (0.0 - first[:, -1] / slopes) @ (first[:, :-1] != 0)
        yield moved(L1Ball(form.rank, form.offset[budget][0] / price), 1.0, center), used


def multiple_of(numbers: Array, pattern: Array) -> float | None:
    """Return the c for which `numbers` is c·pattern, or None if there is none."""
    place = np.abs(pattern).argmax()
    factor = float(numbers.flat[place] / pattern.flat[place])
    allowed = _ROUNDINGS * ROUNDOFF * np.abs(numbers).max()
    return factor if (np.abs(numbers - factor * pattern) <= allowed).all() else None


def common_value(numbers: Array) -> float | None:
    """Return the value of numbers that are all equal, or None if they are not."""
    return multiple_of(numbers, np.ones(numbers.shape))


class NormBound(NamedTuple):
    """A bound on the nuclear or the spectral norm of ``w[places]``, and the rows that state it."""

    places: Index
    nuclear: bool
    bound: float
    rows: Mask


def spectral_set(form: Form) -> ConvexSet | None:
    """Return the form's set, if it is a spectral one."""
    blocks = [rows for kind, rows in form.blocks if kind == "psd"]
    if not blocks:
        return None
    bounds = [bound for rows in blocks if (bound := _norm_bound(form, rows))]
    mirrors = _mirroring_rows(form)
    symmetric, order = bool(mirrors.any()), math.isqrt(form.rank)
    if not (symmetric or bounds):
        return None
    layout = np.arange(form.rank).reshape(order, order) if symmetric else bounds[0].places
    if any(bound.places.tolist() not in (layout.tolist(), layout.T.tolist()) for bound in bounds):
        return None
    rest = form.select(~np.any([mirrors, *(bound.rows for bound in bounds)], axis=0))
    spectra = _spectra(rest, min(layout.shape), symmetric, bounds)
    return spectra and Spectral(spectra, layout, symmetric, form.cone_set())


def _spectra(rest: Form, order: int, symmetric: bool, bounds: list[NormBound]) -> ConvexSet | None:
    """Return the set of spectra that the norm bounds and the rest of the rows allow."""
    identity = np.eye(order)
    nuclear = min((bound.bound for bound in bounds if bound.nuclear), default=None)
    if nuclear and not len(rest.offset) and len(bounds) == 1:
        return L1Ball(order, nuclear)
    form = Form.from_cone_set(ConeSet(identity[:0], np.zeros((0, 0)), np.zeros(0), ()))
    signed = symmetric
    for kind, rows in rest.blocks:
        image = _on_spectrum(rest, kind, rows, order, symmetric)
        if image is None:
            return None
        form = form.extended("nonneg" if kind == "psd" else kind, *image)
        signed &= not (kind == "psd" and image[0][0, 0] > 0 >= image[1][0])
    if not symmetric:
        form = form.extended("nonneg", identity, np.zeros(order))
    for bound in bounds:
        if bound.nuclear and signed:
            return None
        normals = -np.ones((1, order)) if bound.nuclear else np.vstack([identity, -identity])
        form = form.extended("nonneg", normals, np.full(len(normals), bound.bound))
    return vector_set(rewrite(form))


def _on_spectrum(
    form: Form, kind: str, rows: slice, order: int, symmetric: bool
) -> tuple[Array, Array] | None:
    """Return the rows that say of the spectrum what a block says of the matrix, if any do."""
    matrix, offset = form.matrix[rows, : form.rank], form.offset[rows]
    if form.matrix[rows, form.rank :].any():
        return None
    identity = np.eye(order)
    if kind == "soc" and form.is_ball(rows):
        level = multiple_of(offset[1:], identity.ravel()) if symmetric else 0.0
        if level is None or (not symmetric and offset[1:].any()):
            return None
        return np.eye(order + 1, order, k=-1), np.append(offset[0], np.full(order, level))
    if not symmetric:
        return None
    reduced, diagonal = matrix @ symmetric_basis(order), to_triangle(identity)
    if kind == "psd" and len(offset) == len(diagonal):
        slope, level = multiple_of(reduced, np.eye(len(diagonal))), multiple_of(offset, diagonal)
        if slope and level is not None:
            return slope * identity, np.full(order, level)
    if kind in ("zero", "nonneg"):
        slopes = [multiple_of(row, diagonal) for row in reduced]
        if None not in slopes:
            return np.outer(np.array(slopes), np.ones(order)), offset
    return None


def _mirroring_rows(form: Form) -> Mask:
    """Find the equalities that make the weights a symmetric matrix, if there are enough."""
    order = math.isqrt(form.rank)
    found = (form.kinds == "zero") & (form.offset == 0) & ~form.matrix[:, form.rank :].any(axis=1)
    if order**2 != form.rank or not found.any():
        return np.zeros(len(found), dtype=bool)
    squares = form.matrix[:, : form.rank].reshape(-1, order, order)
    found &= (squares == -squares.swapaxes(1, 2)).all(axis=(1, 2))
    rank = np.linalg.matrix_rank(form.matrix[found]) if found.any() else 0
    return found & (rank == order * (order - 1) // 2)


def _norm_bound(form: Form, rows: slice) -> NormBound | None:
    """Read a cone [[A, W], [Wᵀ, B]] ⪰ 0, in which W holds each weight once.

    With A and B equal to t·I it bounds the spectral norm by t. If they are free but for a bound on
    the sum of their traces, it bounds the nuclear norm by half of that.
    """
    weights, auxiliary = form.matrix[rows, : form.rank], form.matrix[rows, form.rank :]
    offset = form.offset[rows]
    row, column, _ = triangle_places(matrix_order(len(offset)))
    corner = weights.any(axis=1)
    if not corner.any() or not _is_permutation(weights[corner]) or auxiliary[corner].any():
        return None
    height = row[corner].max() + 1
    slope = common_value(weights[corner].sum(axis=1))
    if (corner != ((row < height) & (column >= height))).any() or not slope:
        return None
    layout = np.abs(weights[corner]).argmax(axis=1).reshape(-1, height).T
    unit, used = abs(slope) / math.sqrt(2), form.groups == form.groups[rows.start]
    if not auxiliary.any():
        level = multiple_of(offset, 1.0 * (row == column))
        return NormBound(layout, False, level / unit, used) if level and level > 0 else None
    own = form.rank + np.flatnonzero(auxiliary.any(axis=0))
    entries, budget = form.matrix[rows][~corner][:, own], ~used & form.matrix[:, own].any(axis=1)
    if offset.any() or not _is_permutation(entries) or list(form.kinds[budget]) != ["nonneg"]:
        return None
    traces = (row == column)[~corner] @ entries
    price = multiple_of(-form.matrix[budget][0], traces @ np.eye(form.size)[own])
    if not (price and price > 0 and form.offset[budget][0] > 0):
        return None
    return NormBound(layout, True, form.offset[budget][0] / (2 * price * unit), used | budget)


def _is_permutation(matrix: Array) -> bool:
    """Say whether each row and each column has exactly one entry that is not zero."""
    return all((np.count_nonzero(matrix, axis=axis) == 1).all() for axis in (0, 1))
