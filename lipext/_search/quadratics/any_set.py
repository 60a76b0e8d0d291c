"""Convex quadratics q minimised over a set W through its projection Π, with Jacobian J.

The point u = Π(z) minimises q exactly when ∇q(u) + σ·(z − u) = 0, for any σ > 0 (Robinson's normal
map). Newton's method solves that from a good guess, and is indifferent to the conditioning of q,
which projected gradients are not.

Proximal steps lead to such a guess. Each minimises q + μ/2·‖u − v‖² from the last point v, which is
a good guess itself if the damping μ is large enough.
"""

import math

import numpy as np

from lipext._search.quadratics.ball import Cholesky
from lipext._trusted.arithmetic import norms
from lipext._trusted.domains.convex_set import ConvexSet
from lipext._trusted.domains.geometry import Geometry
from lipext._types import ROUNDOFF, Array

#: A residual that this many usual errors of a projection would explain counts as zero.
_SOLVED = 8
#: Newton's method converges in fewer steps than this, or the guess was too poor for it.
_NEWTON_STEPS = 15
#: So it was if more steps than this fail to lower the residual. An inexact J can cause a few.
_SETBACKS = 2
#: The most proximal steps. Float64 resolves about 16 powers of ten of μ, and failures undo some.
_PROXIMAL_STEPS = 60
#: μ is divided by this after a proximal step.
_EASING = 10.0
#: It is multiplied by this if Newton's method fails on one, which is too little to undo an easing.
_STIFFENING = 3.0


def minimize_by_normal_map(
    convex: ConvexSet, hessian: Array, gradient: Array, start: Array
) -> Array:
    """Return the point of the set that minimises gradient·s + s·hessian·s / 2, s = u − start."""
    geometry, span = convex._geometry, convex._span()
    point = convex._project(start[None])[0]
    gradient, reduced = (gradient + hessian @ (point - start)) @ span, span.T @ hessian @ span
    free = point - span @ Cholesky(reduced).solve(gradient)
    if np.isfinite(free).all() and convex._distance(free) <= _usual_error(geometry):
        return free
    # Across a flat set the model does not matter, so it is made to pull towards the set.
    across = np.abs(reduced).max() * (np.eye(len(point)) - span @ span.T)
    return _by_proximal_steps(convex, span @ reduced @ span.T + across, span @ gradient, point)


def _by_proximal_steps(convex: ConvexSet, hessian: Array, gradient: Array, start: Array) -> Array:
    """Take ever less damped steps, until Newton's method can finish from one of them."""
    point, damping = start, float(np.linalg.norm(hessian))
    solution = _newton(convex, hessian, gradient, point, 0.0)
    for _ in range(_PROXIMAL_STEPS):
        if solution is not None:
            return solution
        nearer = _newton(convex, hessian, gradient + hessian @ (point - start), point, damping)
        if nearer is None:
            damping *= _STIFFENING
        else:
            point, damping = nearer, damping / _EASING
            solution = _newton(convex, hessian, gradient + hessian @ (point - start), point, 0.0)
    return point


def _newton(
    convex: ConvexSet, hessian: Array, gradient: Array, start: Array, damping: float
) -> Array | None:
    """Return the damped model's minimiser, or None if it is not reached from the start."""
    hessian = hessian + damping * np.eye(len(start))
    stiffness = max(float(np.linalg.norm(gradient)) / convex.diameter, damping)
    scale = np.linalg.norm(hessian) + stiffness
    outside, least, best, setbacks = start - gradient / stiffness, np.inf, start, 0
    for _ in range(_NEWTON_STEPS):
        if setbacks > _SETBACKS or not np.isfinite(outside).all():
            break
        point, jacobian = _normal_jacobian(convex, outside)
        residual = gradient + hessian @ (point - start) + stiffness * (outside - point)
        error = float(np.linalg.norm(residual)) / scale
        try:
            step = np.linalg.solve(hessian - hessian @ jacobian + stiffness * jacobian, -residual)
        except np.linalg.LinAlgError:
            break
        if error <= _SOLVED * _usual_error(convex._geometry):
            return point + step - jacobian @ step
        if error < least:
            least, best = error, point
        else:
            setbacks += 1
        outside = outside + step
    # An inexact projection may allow no better.
    return best if least <= convex._geometry.tolerance else None


def _usual_error(geometry: Geometry) -> float:
    """Return the error to expect of a projection, which is well below its bound."""
    return max(ROUNDOFF * geometry.reach, geometry.tolerance / 1000)


def _normal_jacobian(convex: ConvexSet, point: Array) -> tuple[Array, Array]:
    """Return the projection, and I − J by differences. Eigenvalues that are noise become 0."""
    nearest, noise = convex._project(point[None])[0], _usual_error(convex._geometry)
    base = point - nearest
    # This width balances the error of the projections against that of their curvature.
    width = max(math.sqrt(convex._geometry.tolerance * float(norms(base))), 1e3 * noise)
    moved = point + width * np.eye(len(point))
    jacobian = (moved - convex._project(moved) - base) / width
    values, vectors = np.linalg.eigh((jacobian + jacobian.T) / 2)
    values = np.where(values > 4 * len(point) * noise / width, np.minimum(values, 1), 0.0)
    return nearest, (vectors * values) @ vectors.T
