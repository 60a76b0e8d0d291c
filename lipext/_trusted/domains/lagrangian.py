"""Convex quadratics minimised over a set of which only the projection is known.

The augmented Lagrangian of q(u) over W is q(u) + σ/2·dist²(u + m, W), where m is the multiplier
over σ. It is smooth, with generalised Hessian H + σ(I − J) for the Jacobian J of the projection.
Newton's method on it is indifferent to the conditioning of H, which projected gradients are not.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from lipext._trusted.arithmetic import norms
from lipext._trusted.domains.geometry import Geometry
from lipext._trusted.domains.quadratic import Cholesky
from lipext._types import ROUNDOFF, Array

#: The largest σ, relative to the model's own scale. Rounding noise grows in proportion.
_STIFFEST = 30.0
#: σ grows by this factor whenever an update of m fails to gain as much.
_GROWTH = 10.0
_UPDATES = 60
_NEWTON_STEPS = 15


def minimize_by_projections(
    project: Callable[[Array], Array],
    geometry: Geometry,
    hessian: Array,
    gradient: Array,
    start: Array,
) -> Array:
    """Return the point of the set that minimises gradient·s + s·hessian·s / 2, s = u − start."""
    free = start - Cholesky(hessian).solve(gradient)
    if np.isfinite(free).all() and norms(project(free[None])[0] - free) <= geometry.tolerance:
        return free
    # σ starts soft: under a stiff one, Newton's steps only creep along a curved boundary.
    softest = float(norms(gradient)) / geometry.diameter
    stiffest = _STIFFEST * max(np.trace(hessian), softest)
    model = _Lagrangian(project, geometry, hessian, gradient, start, max(softest, 1e-18 * stiffest))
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
            shift, model = (
                shift * (model.stiffness / stiffness),
                replace(model, stiffness=stiffness),
            )
        previous = change
    return start + step


def usual_error(geometry: Geometry) -> float:
    """Return the error to expect of a projection, which is well below its bound."""
    return max(ROUNDOFF * geometry.reach, geometry.tolerance / 1000)


def normal_jacobian(
    project: Callable[[Array], Array], geometry: Geometry, point: Array
) -> tuple[Array, Array]:
    """Return the projection, and I − J by differences. Eigenvalues that are noise become 0."""
    nearest, noise = project(point[None])[0], usual_error(geometry)
    base = point - nearest
    width = max(1e-3 * min(float(norms(base)), 1e-3 * geometry.diameter), 1e3 * noise)
    moved = point + width * np.eye(len(point))
    jacobian = (moved - project(moved) - base) / width
    values, vectors = np.linalg.eigh((jacobian + jacobian.T) / 2)
    values = np.where(values > 4 * len(point) * noise / width, np.minimum(values, 1), 0.0)
    return nearest, (vectors * values) @ vectors.T


@dataclass(frozen=True)
class _Lagrangian:
    project: Callable[[Array], Array]
    geometry: Geometry
    hessian: Array
    gradient: Array
    start: Array
    stiffness: float

    @property
    def noise(self) -> float:
        """The error to expect of a projection."""
        return usual_error(self.geometry)

    def normal(self, point: Array) -> Array:
        """Return what the projection removes from a point."""
        return point - self.project(point[None])[0]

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
            _, jacobian = normal_jacobian(self.project, self.geometry, self.start + step + shift)
            curvature = self.hessian + self.stiffness * jacobian
            move = -Cholesky(curvature).solve(slope)
            move *= min(1.0, 2 * self.geometry.diameter / float(norms(move)))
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
