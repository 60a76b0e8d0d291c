"""Convex quadratics q minimised over a set W through its projection Π, with Jacobian J.

The point u = Π(z) minimises q exactly when ∇q(u) + σ·(z − u) = 0, for any σ > 0 (Robinson's normal
map). Newton's method solves that from a good guess: the starting point, or Clarabel's answer.

The augmented Lagrangian needs no guess, but many more projections. It is q(u) + σ/2·dist²(u + m,
W), where m is the multiplier over σ, and is smooth, with generalised Hessian H + σ(I − J). Newton's
method on it is indifferent to the conditioning of H, which projected gradients are not.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from lipext._search import backends
from lipext._search.quadratics.ball import Cholesky
from lipext._trusted.arithmetic import norms
from lipext._trusted.domains.convex_set import ConvexSet
from lipext._trusted.domains.geometry import Geometry
from lipext._types import ROUNDOFF, Array

#: A residual that this many usual errors of a projection would explain counts as zero.
_SOLVED = 8
#: The largest σ, relative to the model's own scale. Rounding noise grows in proportion.
_STIFFEST = 30.0
#: σ grows by this factor whenever an update of m fails to gain as much.
_GROWTH = 10.0
#: The most updates of m. Each gains a factor of `_GROWTH`, or else stiffens σ by as much.
_UPDATES = 60
#: Newton's method converges in fewer steps than this, or the guess was too poor for it.
_NEWTON_STEPS = 15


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
    model = span @ reduced @ span.T + across, span @ gradient, point
    for guess in _guesses(convex, *model):
        if (solution := _newton(convex, *model, guess)) is not None:
            return solution
    return minimize_by_lagrangian(convex, *model)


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
    enough = _SOLVED * _usual_error(convex._geometry) * (np.linalg.norm(hessian) + stiffness)
    outside, previous = guess - slope / stiffness, np.inf
    for _ in range(_NEWTON_STEPS):
        if not np.isfinite(outside).all():
            break
        point, jacobian = _normal_jacobian(convex, outside)
        residual = gradient + hessian @ (point - start) + stiffness * (outside - point)
        size = float(np.linalg.norm(residual))
        try:
            step = np.linalg.solve(hessian - hessian @ jacobian + stiffness * jacobian, -residual)
        except np.linalg.LinAlgError:
            break
        outside = outside + step
        if size <= enough:
            return point + step - jacobian @ step
        if not size < previous:
            break
        previous = size
    return None


def minimize_by_lagrangian(
    convex: ConvexSet, hessian: Array, gradient: Array, start: Array
) -> Array:
    """Return the point of the set that minimises gradient·s + s·hessian·s / 2, s = u − start."""
    geometry, free = convex._geometry, start - Cholesky(hessian).solve(gradient)
    if np.isfinite(free).all() and convex._distance(free) <= geometry.tolerance:
        return free
    # σ starts soft: under a stiff one, Newton's steps only creep along a curved boundary.
    softest = float(norms(gradient)) / geometry.diameter
    stiffest = _STIFFEST * max(np.trace(hessian), softest)
    model = _Lagrangian(convex, hessian, gradient, start, max(softest, 1e-18 * stiffest))
    step = np.zeros_like(start)
    # At a solution the multiplier is minus the gradient, so a good start stays good.
    shift = model.normal(start - gradient / model.stiffness)
    previous = np.inf
    for _ in range(_UPDATES):
        step = model.minimize(step, shift)
        updated = model.normal(start + step + shift)
        change, shift = float(norms(updated - shift)), updated
        if change <= model.noise or previous / 2 < change <= geometry.tolerance:
            break
        if change > previous / _GROWTH:
            stiffness = min(_GROWTH * model.stiffness, stiffest)
            shift = shift * (model.stiffness / stiffness)
            model = replace(model, stiffness=stiffness)
        previous = change
    return start + step


def _usual_error(geometry: Geometry) -> float:
    """Return the error to expect of a projection, which is well below its bound."""
    return max(ROUNDOFF * geometry.reach, geometry.tolerance / 1000)


def _normal_jacobian(convex: ConvexSet, point: Array) -> tuple[Array, Array]:
    """Return the projection, and I − J by differences. Eigenvalues that are noise become 0."""
    nearest, noise = convex._project(point[None])[0], _usual_error(convex._geometry)
    base = point - nearest
    width = max(1e-3 * min(float(norms(base)), 1e-3 * convex.diameter), 1e3 * noise)
    moved = point + width * np.eye(len(point))
    jacobian = (moved - convex._project(moved) - base) / width
    values, vectors = np.linalg.eigh((jacobian + jacobian.T) / 2)
    values = np.where(values > 4 * len(point) * noise / width, np.minimum(values, 1), 0.0)
    return nearest, (vectors * values) @ vectors.T


@dataclass(frozen=True)
class _Lagrangian:
    convex: ConvexSet
    hessian: Array
    gradient: Array
    start: Array
    stiffness: float

    @property
    def noise(self) -> float:
        """The error to expect of a projection."""
        return _usual_error(self.convex._geometry)

    def normal(self, point: Array) -> Array:
        """Return what the projection removes from a point."""
        return point - self.convex._project(point[None])[0]

    def slope(self, step: Array, shift: Array) -> Array:
        """Return the gradient of the augmented Lagrangian."""
        pull = self.normal(self.start + step + shift)
        return self.gradient + self.hessian @ step + self.stiffness * pull

    def minimize(self, step: Array, shift: Array) -> Array:
        """Run Newton's method with exact line searches, for a fixed multiplier."""
        for _ in range(_NEWTON_STEPS):
            slope = self.slope(step, shift)
            floor = 2 * ROUNDOFF * norms(np.abs(self.hessian) @ np.abs(step))
            if norms(slope) <= self.stiffness * self.noise + floor:
                break
            _, jacobian = _normal_jacobian(self.convex, self.start + step + shift)
            curvature = self.hessian + self.stiffness * jacobian
            move = -Cholesky(curvature).solve(slope)
            move *= min(1.0, 2 * self.convex.diameter / float(norms(move)))
            if not slope @ move < 0:
                break
            move *= self._line_search(step, shift, move)
            step = step + move
            if norms(move) <= self.noise:
                break
        return step

    def _line_search(self, step: Array, shift: Array, move: Array) -> float:
        def derivative(share: float) -> float:
            return float(self.slope(step + share * move, shift) @ move)

        if not derivative(1.0) > 0 > derivative(0.0):
            return 1.0
        resolution = self.noise / float(norms(move))
        return float(brentq(derivative, 0, 1, xtol=resolution, rtol=1e-10, disp=False))
