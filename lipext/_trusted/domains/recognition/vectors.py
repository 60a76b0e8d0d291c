"""Matches a form against the sets of vectors that project in batches.

Each matcher proposes a set from some of the rows. It is accepted if it implies all the others.
"""

import math
from collections.abc import Iterator

import numpy as np

from lipext._trusted.arithmetic import norms
from lipext._trusted.domains.box import Box
from lipext._trusted.domains.conic.conic_set import ConicSet
from lipext._trusted.domains.conic.form import Form
from lipext._trusted.domains.conic.rational import has_at_most_a_ball
from lipext._trusted.domains.convex_set import ConvexSet
from lipext._trusted.domains.ellipsoid import Ellipsoid
from lipext._trusted.domains.euclidean import EuclideanBall
from lipext._trusted.domains.moved import moved
from lipext._trusted.domains.recognition.rewriting import CANCELLED
from lipext._trusted.domains.simplex import L1Ball, Simplex
from lipext._types import ROUNDOFF, Array, Mask

#: Past this ratio of its axes, inverting an ellipsoid's matrix costs half of the digits.
_THINNEST = 1e-8

#: Sets that contain the form's, each with the rows that it stands for.
Proposals = Iterator[tuple[ConvexSet, Mask]]
#: CVXPY rounds a coefficient a few times on the way to its cone form.
_ROUNDINGS = 8


def vector_set(form: Form) -> ConvexSet | None:
    """Return the form's set, if it is one that projects in batches."""
    for matcher in (_simplex, _box, _quadrics, _l1_ball):
        try:
            for proposal, used in matcher(form):
                if _implies(proposal, form.select(~used)):
                    return proposal
        except ValueError:  # Its size is not supported, but other rows may cut it down.
            continue
    return ConicSet(form) if form.size == form.rank and has_at_most_a_ball(form) else None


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


def _bounds(form: Form) -> tuple[Array, Array, Mask, Mask]:
    """Return the weights' own lower and upper bounds, and the rows that state each kind."""
    lone = np.isin(form.kinds, ["zero", "nonneg"]) & (np.count_nonzero(form.matrix, axis=1) == 1)
    lone &= form.matrix[:, : form.rank].any(axis=1)
    columns, slopes = np.abs(form.matrix).argmax(axis=1), form.matrix.sum(axis=1)
    values, zero = 0.0 - form.offset / slopes, form.kinds == "zero"
    below, above = lone & (zero | (slopes > 0)), lone & (zero | (slopes < 0))
    lower, upper = np.full(form.rank, -np.inf), np.full(form.rank, np.inf)
    np.maximum.at(lower, columns[below], values[below])
    np.minimum.at(upper, columns[above], values[above])
    return lower, upper, below, above


def _box(form: Form) -> Proposals:
    lower, upper, below, above = _bounds(form)
    if np.isfinite([lower, upper]).all() and (lower <= upper).all():
        yield Box(lower, upper), below | above


def _simplex(form: Form) -> Proposals:
    """Lower bounds, and an equality on the sum."""
    lower, _, below, above = _bounds(form)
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
