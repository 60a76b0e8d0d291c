"""A proved bound on the distance from a point to the exact minimiser, from one gradient.

Let F be λ-strongly convex with an L-Lipschitz gradient: L is β + λ, plus any penalty's curvature.
Let w* minimise it over W. Take a step t ≤ 1/L, the point p = w − t·∇F(w) and its projection y.
Write Δ = ‖w − w*‖.

*By contraction.* The map from w to y fixes w* and shrinks distances by 1 − tλ, so
Δ ≤ ‖w − y‖ / (tλ). This needs y to be near the exact projection.

*By monotonicity.* λΔ² ≤ (∇F(w) − ∇F(w*))·(w − w*). Split ∇F(w) into (w − y)/t and the inward
normal (y − p)/t, whose product with y − w* the domain's tolerance δ bounds. And since w is within
δ of W, −∇F(w*)·(w − w*) ≤ (‖∇F(w)‖ + LΔ)·δ. So λΔ² ≤ aΔ + b, and Δ ≤ a/λ + √(b/λ). This serves
domains whose projections are known only to nearly satisfy their optimality condition.

No point passes from the search to the noise without this certificate.
"""

import math

import numpy as np

from lipext._errors import CertificationError
from lipext._search.newton import proposals
from lipext._trusted.closed_form.objective import Objective, Penalty, Point
from lipext._trusted.domains.base import Domain, Geometry
from lipext._trusted.tables import CHUNK_ROWS, SUM_DEPTH
from lipext._types import ROUNDOFF, Array

#: Covers the relative rounding of the few norms and products in a bound.
_MARGIN = 1 + 2.0**-30


def distance_bound(objective: Objective, domain: Domain, point: Point) -> float:
    """Bound the distance to the minimiser from `point`, which is a computed projection."""
    geometry, regularization = domain._geometry, objective.regularization
    w, gradient = point.w, point.gradient
    length, tolerance = _norm(gradient), geometry.tolerance
    penalty = objective.penalty
    stiffness = _stiffness(geometry, objective.curvature, regularization, length, penalty)
    pushed = w - gradient / stiffness
    nearest = domain._project_precisely(pushed)
    error = objective.tilt_error + _gradient_error(
        len(w),
        objective.lipschitz,
        objective.curvature,
        stiffness,
        reach=_norm(w),
        pull=regularization * _norm(w - objective.center) + _norm(objective.tilt),
        penalty=penalty,
    )
    moved = _norm(w - nearest)
    by_contraction = (error + stiffness * (moved + geometry.precise_error)) / regularization

    normal = stiffness * (pushed - nearest)
    outward = max(0.0, float(normal @ (nearest - w))) + (len(w) + 4) * ROUNDOFF * moved * length
    linear = error + stiffness * (moved + 2 * tolerance)
    constant = outward + tolerance * (_norm(normal) + stiffness * moved + length + error)
    by_monotonicity = linear / regularization + math.sqrt(constant / regularization)
    bound = _MARGIN * min(by_contraction, by_monotonicity)
    return bound if math.isfinite(by_contraction + by_monotonicity) else math.inf


def distance_floor(
    geometry: Geometry,
    lipschitz: float,
    curvature: float,
    regularization: float,
    pull: float,
    penalty: Penalty | None = None,
) -> float:
    """Return a distance that `distance_bound` can always reach, from public numbers.

    It is the bound at a point that is a few tolerances from stationary. `pull` bounds the gradient
    of the regularizer and the tilt together.
    """
    length, tolerance = lipschitz + pull, geometry.tolerance
    length += 0.0 if penalty is None else penalty.lipschitz
    stiffness = _stiffness(geometry, curvature, regularization, length, penalty)
    reach = geometry.reach
    error = _gradient_error(geometry.dim, lipschitz, curvature, stiffness, reach, pull, penalty)
    residual = 3 * error + 4 * stiffness * tolerance
    by_contraction = (residual + stiffness * geometry.precise_error) / regularization
    linear = (residual + 2 * stiffness * tolerance) / regularization
    by_monotonicity = linear + math.sqrt(6 * tolerance * (length + residual) / regularization)
    return min(by_contraction, by_monotonicity)


def slope_error(dim: int, lipschitz: float, curvature: float, reach: float) -> float:
    """Bound the error of a unit's computed gradient, at a point of norm at most `reach`.

    The product x·w is off by at most (d + 2)·u·‖x‖·reach, which the cap β/‖x‖² turns into the first
    term. Limits and caps are off by a relative (d + 8)·3u, and every later operation errs by a few
    u times the slope's limit; the softplus by up to 400 times that, the size of its anchor.
    """
    return ROUNDOFF * ((dim + 2) * curvature * reach + (16 * dim + 4096) * lipschitz)


def _stiffness(
    geometry: Geometry,
    curvature: float,
    regularization: float,
    length: float,
    penalty: Penalty | None,
) -> float:
    """Return 1/t: at least L, and such that p stays where the domain vouches for projections."""
    curvature += 0.0 if penalty is None else penalty.curvature
    return max(_MARGIN * (curvature + regularization), length / (8 * geometry.diameter))


def _gradient_error(
    dim: int,
    lipschitz: float,
    curvature: float,
    stiffness: float,
    reach: float,
    pull: float,
    penalty: Penalty | None,
) -> float:
    """Bound the error of the gradient that leads exactly from w to the computed p."""
    summation = 2 * (CHUNK_ROWS + SUM_DEPTH) * lipschitz
    public = 0.0 if penalty is None else penalty.error(dim, reach)
    return (
        public
        + slope_error(dim, lipschitz, curvature, reach)
        + ROUNDOFF * (summation + 32 * pull + 2 * stiffness * reach)
    )


def _norm(vector: Array) -> float:
    return float(np.linalg.norm(vector))


#: Each step factors a d × d matrix, and each thread holds a few of them.
LARGEST_DIM = 4096


def check_dim(dim: int) -> None:
    """Refuse a model that is too wide, before any memory is claimed for it."""
    if dim > LARGEST_DIM:
        raise ValueError(
            f"{dim:,} weights are past the limit of {LARGEST_DIM:,} for a linear model. Noise "
            "grows with every weight, so select fewer columns or merge rare categories."
        )


@np.errstate(all="ignore")
def minimize(objective: Objective, domain: Domain, distance: float) -> Array:
    """Return a point that is proved to lie within `distance` of the minimiser over `domain`."""
    for point in proposals(objective, domain, distance):
        if distance_bound(objective, domain, point) <= distance:
            return point.w
    raise CertificationError("Newton's method could not certify the accuracy that the plan needs")
