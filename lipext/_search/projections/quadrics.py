"""A quadratic minimised over linear rows and a few second-order cones, with no cone program.

A cone (t, s) is read as the inequality q = (‖s‖² − t²)/2 ≤ 0, which is convex for a ball or an
ellipsoid. For multipliers μ ≥ 0, the objective plus Σ μ·q is minimised over the linear rows by an
active-set method. Newton's method then moves μ until each q is 0, or is negative with μ = 0.
"""

from typing import NamedTuple

import numpy as np

from lipext._search.quadratics import Cholesky, QuadraticProgram
from lipext._trusted.domains.conic.form import Form
from lipext._types import ROUNDOFF, Array

#: With more cones than this, few bind together and an interior-point method sorts them sooner.
_MOST_CONES = 3
#: Newton's method converges in fewer steps than this, if it does at all.
_STEPS = 12
#: It has converged when each q that binds is under this share of t².
_CONVERGED = 1e-9


class _Quadric(NamedTuple):
    """A cone's rows in the form, and the Hessian of its q with the gradient at 0."""

    rows: slice
    signs: Array
    hessian: Array
    gradient: Array


def solve(form: Form, hessian: Array, gradient: Array) -> tuple[Array, Array] | None:
    """Return nearly the minimiser of gradient·x + x·hessian·x/2 and a dual, or else None."""
    curved = [(kind, rows) for kind, rows in form.blocks if kind != "nonneg"]
    if form.size > form.rank or len(curved) > _MOST_CONES or any(k != "soc" for k, _ in curved):
        return None
    quadrics = [_quadric(form, rows) for _, rows in curved]
    flat = form.kinds == "nonneg"
    lengths = np.linalg.norm(form.matrix[flat], axis=1)
    normals, slack = -form.matrix[flat] / lengths[:, None], form.offset[flat] / lengths
    multipliers, binding = np.zeros(len(quadrics)), list[int]()
    for _ in range(_STEPS):
        pairs = list(zip(multipliers, quadrics, strict=True))
        bent = hessian + sum(weight * quadric.hessian for weight, quadric in pairs)
        slope = gradient + sum(weight * quadric.gradient for weight, quadric in pairs)
        point, forces = QuadraticProgram(bent, slope, normals, slack).solve(hint=binding)
        binding, values = np.flatnonzero(forces).tolist(), form.values(point)
        heads = np.array([values[quadric.rows.start] for quadric in quadrics])
        excess = np.array([q.signs @ values[q.rows] ** 2 / 2 for q in quadrics])
        live = np.flatnonzero((excess > 0) | (multipliers > 0))
        if (np.abs(excess) <= _CONVERGED * heads**2)[live].all():
            dual = np.zeros(len(values))
            dual[flat] = forces / lengths
            for weight, quadric in pairs:
                dual[quadric.rows] = -weight * quadric.signs * values[quadric.rows]
            # q ≤ 0 holds in the cone's mirror image too.
            return (point, dual) if (heads > 0).all() else None
        outward = np.array([quadrics[k].gradient + quadrics[k].hessian @ point for k in live])
        # On a ball, 1/‖s‖ is nearly linear in μ, and this makes the step Newton's for it.
        ratios = np.sqrt(1 + 2 * excess[live] / heads[live] ** 2)
        wanted = excess[live] * 2 * ratios**2 / (1 + ratios)
        multipliers[live] = _moved(multipliers[live], wanted, bent, outward, normals[binding])
        if not np.isfinite(multipliers).all():
            break
    return None


def _quadric(form: Form, rows: slice) -> _Quadric:
    signs = np.where(np.arange(rows.stop - rows.start) == 0, -1.0, 1.0)
    signed = form.matrix[rows].T * signs
    return _Quadric(rows, signs, signed @ form.matrix[rows], signed @ form.offset[rows])


def _moved(multipliers: Array, wanted: Array, hessian: Array, outward: Array, face: Array) -> Array:
    """Return the multipliers that lower each q by about `wanted`, for a point held to a face."""
    whitened = Cholesky(hessian).whiten(np.vstack([face, outward]).T)
    root = np.asarray(np.linalg.qr(whitened, mode="r"))[len(face) :, len(face) :]
    rates = root.T @ root + ROUNDOFF * np.diag(np.sum(whitened[:, len(face) :] ** 2, axis=0))
    program = QuadraticProgram(rates, -wanted, -np.eye(len(wanted)), multipliers)
    return np.maximum(multipliers + program.solve(hint=[]).step, 0.0)
