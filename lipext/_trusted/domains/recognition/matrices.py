"""Matches a form against the sets that only restrict a matrix's eigenvalues or singular values.

Each cone is turned into rows on the spectrum, whose set is then matched like any set of vectors.
"""

import math
from typing import NamedTuple

import numpy as np

from lipext._trusted.cones import (
    ConeSet,
    matrix_order,
    symmetric_basis,
    to_triangle,
    triangle_places,
)
from lipext._trusted.domains.conic.form import Form
from lipext._trusted.domains.convex_set import ConvexSet
from lipext._trusted.domains.recognition.rewriting import rewrite
from lipext._trusted.domains.recognition.vectors import common_value, multiple_of, vector_set
from lipext._trusted.domains.simplex import L1Ball
from lipext._trusted.domains.spectral import Spectral
from lipext._types import Array, Index, Mask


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
