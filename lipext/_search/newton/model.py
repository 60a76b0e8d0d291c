"""A Hessian that learns from gradients, by the BFGS update."""

from functools import cached_property

import numpy as np

from lipext._trusted.closed_form.objective import Point
from lipext._trusted.domains.base import Domain
from lipext._trusted.domains.quadratic import Cholesky
from lipext._types import Array

#: From this many weights, it pays to factor a Hessian once and to try steps that ignore the domain.
_WIDE = 128


class QuadraticModel:
    """The curvature of an objective. It guides the search alone."""

    def __init__(self, hessian: Array) -> None:
        self.hessian = self._first = hessian
        self._secants: list[tuple[Array, Array]] = []

    def minimizer(self, domain: Domain, point: Point) -> Array:
        """Return the model's lowest point in `domain`, given the gradient at `point`."""
        if len(point.w) >= _WIDE:
            free = point.w - self._solve(point.gradient)
            if np.isfinite(free).all() and np.array_equal(domain.project(free), free):
                return free
        return domain._minimize_quadratic(self.hessian, point.gradient, point.w)

    def update(self, step: Array, change: Array) -> None:
        """Learn how the gradient changed, unless rounding could spoil positive definiteness."""
        predicted = self.hessian @ step
        seen, expected = float(change @ step), float(predicted @ step)
        if 0 < expected / 4 < seen < 4 * expected:
            both = np.array([change, predicted])
            self.hessian = self.hessian + (both.T / [seen, -expected]) @ both
            self._secants.append((step / seen**0.5, change / seen**0.5))

    @cached_property
    def _factor(self) -> Cholesky:
        return Cholesky(self._first)

    def _solve(self, gradient: Array) -> Array:
        """Apply the inverse of `hessian`, by the two-loop recursion."""
        parts = []
        for step, change in reversed(self._secants):
            parts.append(step @ gradient)
            gradient = gradient - parts[-1] * change
        solved = self._factor.solve(gradient)
        for step, change in self._secants:
            solved += (parts.pop() - change @ solved) * step
        return solved
