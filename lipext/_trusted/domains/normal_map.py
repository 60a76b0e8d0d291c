"""Convex quadratics minimised over a set with a quick projection Π, in a few projections.

The point u = Π(z) minimises q exactly when ∇q(u) + σ·(z − u) = 0, for any σ > 0 (Robinson's normal
map). Newton's method solves that from a good guess: first the starting point, then Clarabel's
answer. The augmented Lagrangian, which needs no guess but many more projections, comes last.
"""

from collections.abc import Iterator

import numpy as np

from lipext._search import backends
from lipext._trusted.domains.convex_set import ConvexSet
from lipext._trusted.domains.lagrangian import minimize_by_projections, normal_jacobian, usual_error
from lipext._trusted.domains.quadratic import Cholesky
from lipext._types import ROUNDOFF, Array

_STEPS = 12
#: Newton's method goes on while each step leaves at most this share of the residual.
_PROGRESS = 0.7
#: A residual that this many usual errors of a projection would explain counts as zero.
_SOLVED = 8


def minimize(convex: ConvexSet, hessian: Array, gradient: Array, start: Array) -> Array:
    """Return the point of the set that minimises gradient·s + s·hessian·s / 2, s = u − start."""
    geometry, span = convex._geometry, convex._span()
    point = convex._project(start[None])[0]
    gradient, reduced = (gradient + hessian @ (point - start)) @ span, span.T @ hessian @ span
    free = point - span @ Cholesky(reduced).solve(gradient)
    if np.isfinite(free).all() and convex._distance(free) <= usual_error(geometry):
        return free
    # Across a flat set the model does not matter, so it is made to pull towards the set.
    across = np.abs(reduced).max() * (np.eye(len(point)) - span @ span.T)
    model = span @ reduced @ span.T + across, span @ gradient, point
    for guess in _guesses(convex, *model):
        if (solution := _newton(convex, *model, guess)) is not None:
            return solution
    return minimize_by_projections(convex._project, geometry, *model)


def _guesses(convex: ConvexSet, hessian: Array, gradient: Array, start: Array) -> Iterator[Array]:
    yield start
    if (cones := convex._cones()) is None:
        return
    unit, padding = convex.diameter, (0, cones.auxiliary.shape[1])
    size = max(np.abs(gradient).max() / unit, np.sqrt(ROUNDOFF) * np.abs(hessian).max())
    solution = backends.clarabel_guess(
        -np.hstack([cones.weights, cones.auxiliary]),
        (cones.offset + cones.weights @ start) / unit,
        cones.cones,
        np.pad(gradient / unit / size, padding),
        np.pad(hessian / size, padding),
    )
    if solution is not None:
        yield start + unit * solution.point[: len(start)]


def _newton(
    convex: ConvexSet, hessian: Array, gradient: Array, start: Array, guess: Array
) -> Array | None:
    """Return the minimiser, or None if Newton's method does not reach it from the guess."""
    slope = gradient + hessian @ (guess - start)
    stiffness = max(np.linalg.norm(slope), np.linalg.norm(gradient)) / convex.diameter
    enough = _SOLVED * usual_error(convex._geometry) * (np.linalg.norm(hessian) + stiffness)
    outside, previous = guess - slope / stiffness, np.inf
    for _ in range(_STEPS):
        if not np.isfinite(outside).all():
            break
        point, jacobian = normal_jacobian(convex._project, convex._geometry, outside)
        residual = gradient + hessian @ (point - start) + stiffness * (outside - point)
        size = float(np.linalg.norm(residual))
        try:
            step = np.linalg.solve(hessian - hessian @ jacobian + stiffness * jacobian, -residual)
        except np.linalg.LinAlgError:
            break
        outside = outside + step
        if size <= enough:
            return point + step - jacobian @ step
        if not size <= _PROGRESS * previous:
            break
        previous = size
    return None
