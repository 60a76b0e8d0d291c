"""A set in cone form, seen in the coordinates u of w = origin + basis @ u, near u = 0."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from lipext._errors import ModelError
from lipext._search.projections import interior_point
from lipext._trusted.cones import ConeSet
from lipext._trusted.domains.ball import Ball
from lipext._trusted.domains.base import Delegating, Domain
from lipext._trusted.domains.box import Box
from lipext._trusted.domains.conic import presolve
from lipext._trusted.domains.conic.form import Form
from lipext._trusted.domains.recognition import recognize
from lipext._trusted.domains.recognition.rewriting import rewrite
from lipext._types import Array


@np.errstate(all="ignore")
def hull(cones: ConeSet) -> tuple[Array, Array]:
    """Return the stated equalities ``normals @ w == heights``. They may depend on each other."""
    form = presolve.substitute_auxiliaries(rewrite(Form.from_cone_set(cones)))
    zero = form.kinds == "zero"
    return form.matrix[zero, : form.rank], 0.0 - form.offset[zero]


@np.errstate(all="ignore")
def inner_point(cones: ConeSet, origin: Array, basis: Array) -> Array:
    """Return a w = origin + basis @ u with a short u, well inside the set."""
    form = _in_coordinates(cones, origin, basis)
    if not len(form.offset):
        return origin.copy()
    hessian = np.diag(1.0 * (np.arange(form.size) < form.rank))
    nearest = interior_point.solve(
        sparse.csc_array(-form.matrix), form.offset, form.cones, np.zeros(form.size), hessian
    )
    if not nearest.feasible:
        raise ModelError(presolve.EMPTY)
    start = origin + basis @ nearest.point[: form.rank]
    part = section(cones, start, basis, 1.0)
    return origin.copy() if isinstance(part, Ball) else start + basis @ part._center


@np.errstate(all="ignore")
def section(cones: ConeSet, origin: Array, basis: Array, radius: float) -> Domain:
    """Return the u within `radius` of 0 for which origin + basis @ u is in the set."""
    form, rank = _in_coordinates(cones, origin, basis), basis.shape[1]
    plain = (form.kinds == "nonneg") & ~form.matrix[:, rank:].any(axis=1)
    form = form.select(~(plain & (form.offset >= radius * np.linalg.norm(form.matrix, axis=1))))
    if not len(form.offset):
        return Ball(rank, radius)
    ball = np.eye(rank + 1, form.size, k=-1), radius * np.eye(1, rank + 1)[0]
    ball[0][:, rank:] = 0.0
    try:
        return Delegating(recognize(form.extended("soc", *ball).cone_set()), "section")
    except (ModelError, ValueError):
        return Box(np.zeros(rank), np.zeros(rank))


def _in_coordinates(cones: ConeSet, origin: Array, basis: Array) -> Form:
    form = presolve.substitute_auxiliaries(rewrite(Form.from_cone_set(cones)))
    weights, auxiliary = np.hsplit(form.matrix, [form.rank])
    rank, matrix = basis.shape[1], weights @ basis
    noise = 1e-9 * np.abs(weights) @ np.abs(basis)
    vanished = (form.kinds == "zero") & (np.abs(matrix) <= noise).all(axis=1)
    form = replace(
        form,
        matrix=np.hstack([matrix, auxiliary]),
        offset=form.offset + weights @ origin,
        origin=np.zeros(rank),
        basis=np.eye(rank),
    )
    return form.select(~vanished).equilibrated()
