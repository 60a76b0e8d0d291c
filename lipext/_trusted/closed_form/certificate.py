"""A proved bound on the distance from a point to the exact minimiser, from one gradient.

Let F be λ-strongly convex with an L-Lipschitz gradient: L is β + λ, plus any penalty's curvature.
Let w* minimise it over W. Take a step t ≤ 1/L, the point p = w − t·∇F(w) and its projection y.
Write Δ = ‖w − w*‖.

*By contraction.* The map from w to y fixes w* and shrinks distances by 1 − tλ, so
Δ ≤ ‖w − y‖ / (tλ). This needs y to be near the exact projection.

*By monotonicity.* λΔ² ≤ (∇F(w) − ∇F(w*))·(w − w*). Split ∇F(w) into (w − y)/t and the inward
normal (y − p)/t, whose product with y − w* the domain's tolerance δ bounds. If w is within δ′ of W,
as its own projection shows, −∇F(w*)·(w − w*) ≤ (‖∇F(w)‖ + LΔ)·δ′. So λΔ² ≤ aΔ + b, and
Δ ≤ a/λ + √(b/λ). This serves domains whose projections are known only to nearly satisfy their
optimality condition.

No point passes from the search to the noise without this certificate. If the search earns none,
projected gradients take over, and `_Descent` proves how many steps they need.
"""

import math
from collections.abc import Iterator

import numpy as np

from lipext._errors import CertificationError
from lipext._search.newton import proposals
from lipext._trusted.closed_form.metered import Metered
from lipext._trusted.closed_form.objective import Objective, Penalty, Point
from lipext._trusted.domains.base import Domain, Geometry
from lipext._trusted.guard import Allowance, contained, proposed
from lipext._trusted.tables import CHUNK_ROWS, SUM_DEPTH
from lipext._types import ROUNDOFF, Array

#: Covers the relative rounding of the few norms and products in a bound.
_MARGIN = 1 + 2.0**-30


def distance_bound(objective: Objective, domain: Domain, point: Point) -> float:
    """Bound the distance to the minimiser from `point`, which came from `objective.at`."""
    geometry, regularization = domain._geometry, objective.regularization
    w, gradient = point.w, point.gradient
    if not _norm(w - domain._center) <= 2 * geometry.radius:
        return math.inf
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
    outside = tolerance + domain._distance(w)
    linear = error + stiffness * (moved + tolerance + outside)
    constant = outward + tolerance * (_norm(normal) + stiffness * moved)
    constant += outside * (length + error)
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
    """Return a distance that `minimize` always proves, from public numbers.

    It is `distance_bound` at a point that is a few tolerances from stationary, and is above the
    `limit` of `_Descent`. `pull` bounds the gradient of the regularizer and the tilt together.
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
    """Return a point that is proved to lie within `distance` of the minimiser over `domain`.

    Whether it raises is settled before the search, by the tilt and public numbers alone.
    """
    descent = _Descent(objective, domain)
    if not descent.limit < distance:
        raise CertificationError("the distance to prove is below what float64 can resolve here")
    allowance, last = Allowance(domain.dim), list[Point]()
    with contained():
        metered = Metered(objective, allowance, last)
        for proposal in proposals(metered, domain._stand_in(), distance):
            allowance.spend()
            w = proposed(proposal, (domain.dim,))
            if not (last and np.array_equal(last[0].w, w)):
                last[:] = [objective.at(w, hessian=False)]
            if distance_bound(objective, domain, last[0]) <= distance:
                return w
    return descent.finish(distance)


#: The certificate, which costs two projections and a pass, is tried once in this many steps.
_STEPS_BETWEEN_PROOFS = 16


class _Descent:
    """Projected gradients with a step of 1/L, whose length and number no record affects.

    From any computed projection, k steps end within `limit` + (1 − λ/L)ᵏ·(D + τ) of the minimiser,
    rounding included. docs/proofs/searches.md has the proof.
    """

    def __init__(self, objective: Objective, domain: Domain) -> None:
        self._objective, self._domain = objective, domain
        geometry, penalty = domain._geometry, objective.penalty
        regularization, tolerance = objective.regularization, geometry.tolerance
        pull = regularization * _norm(domain._center - objective.center) + _norm(objective.tilt)
        length = objective.lipschitz + pull + (0.0 if penalty is None else penalty.lipschitz)
        stiffness = _stiffness(geometry, objective.curvature, regularization, length, penalty)
        spread = regularization * (geometry.radius + tolerance)
        error = objective.tilt_error + _gradient_error(
            geometry.dim,
            objective.lipschitz,
            objective.curvature,
            stiffness,
            reach=geometry.reach + tolerance,
            pull=pull + spread,
            penalty=penalty,
        )
        by_contraction = (error + stiffness * geometry.precise_error) / regularization
        constant = tolerance * (2 * (length + spread) + error + 4 * stiffness * tolerance)
        linear = (error + stiffness * tolerance) / regularization
        by_monotonicity = linear + math.sqrt(constant / regularization)
        self.limit = _MARGIN * min(by_contraction, by_monotonicity)
        self._stiffness, self._condition = stiffness, stiffness / regularization

    def finish(self, distance: float) -> Array:
        """Return the first point that earns the certificate, or else the one that needs none."""
        objective, domain = self._objective, self._domain
        span = domain.diameter + 2 * domain._geometry.tolerance
        folds = 1 + max(math.log(span / (distance - self.limit)), 0.0)
        for count, w in enumerate(self._iterates(folds), 1):
            if count % _STEPS_BETWEEN_PROOFS:
                continue
            if distance_bound(objective, domain, objective.at(w, hessian=False)) <= distance:
                break
        return w

    def _iterates(self, folds: float) -> Iterator[Array]:
        """Yield Nesterov's iterates, for speed alone, and then enough plain ones for the proof."""
        root, w = math.sqrt(self._condition), self._domain._nearest(self._objective.center)
        ahead, streak = w, 0
        for _ in range(math.ceil(4 * root * (folds + math.log(self._condition)))):
            previous, w = w, self._step(ahead)
            streak = 0 if (ahead - w) @ (w - previous) > 0 else streak + 1
            momentum = min(streak / (streak + 3), (root - 1) / (root + 1))
            ahead = w + momentum * (w - previous)
            yield w
        for _ in range(math.ceil(self._condition * folds)):
            w = self._step(w)
            yield w

    def _step(self, w: Array) -> Array:
        gradient = self._objective.at(w, hessian=False).gradient
        return self._domain._project_precisely(w - gradient / self._stiffness)
