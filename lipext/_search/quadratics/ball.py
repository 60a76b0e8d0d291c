"""Convex quadratics g·s + s·H·s/2, minimised over the step s: freely, and within a ball."""

import numpy as np
from scipy.linalg import lapack

from lipext._trusted.arithmetic import SPHERE_STEPS, norms
from lipext._types import ROUNDOFF, Array


class Cholesky:
    """The factor L of a matrix L·Lᵀ, whose diagonal is raised if rounding made it indefinite."""

    def __init__(self, matrix: Array) -> None:
        self.lower, failed = lapack.dpotrf(matrix, lower=True)
        if not failed:
            return
        diagonal = np.abs(np.diag(matrix))
        diagonal = np.maximum(diagonal, ROUNDOFF**2 * max(diagonal.max(), ROUNDOFF**2))
        for share in np.logspace(-15, 0, 16):
            self.lower, failed = lapack.dpotrf(matrix + np.diag(share * diagonal), lower=True)
            if not failed:
                return
        self.lower = np.diag(np.sqrt(diagonal))

    def solve(self, right: Array) -> Array:
        """Return (L·Lᵀ)⁻¹·right."""
        return lapack.dpotrs(self.lower, right, lower=True)[0]

    def whiten(self, right: Array) -> Array:
        """Return L⁻¹·right."""
        return lapack.dtrtrs(self.lower, right, lower=True)[0]


def ball_step(hessian: Array, gradient: Array, offset: Array, radius: float) -> Array:
    """Return the best step s with ‖offset + s‖ ≤ radius.

    With a multiplier μ the step solves (H + μI)·s = −(g + μ·offset). The secular function
    1/‖offset + s‖ is concave in μ, so Newton's method climbs to its root from below (Moré and
    Sorensen). Cholesky factors, unlike eigenvectors, stay accurate when H is badly scaled.
    """
    identity = np.eye(len(gradient))
    pull = float(norms(gradient - hessian @ offset)) / radius
    multiplier = max(0.0, pull - float(np.abs(hessian).sum(axis=1).max()))
    for _ in range(SPHERE_STEPS):
        factor = Cholesky(hessian + multiplier * identity)
        step = -factor.solve(gradient + multiplier * offset)
        length = float(norms(offset + step))
        if not length > radius * (1 + 4 * ROUNDOFF):
            break
        unit = (offset + step) / length
        slope = np.sum(factor.whiten(unit) ** 2)
        increase = (length / radius - 1) / slope
        if length <= radius * (1 + 1e-9):
            # Finish along the tangent of the path: H + μI may be too coarse to show a smaller move.
            return step - increase * length * factor.solve(unit)
        multiplier += increase
    return step
