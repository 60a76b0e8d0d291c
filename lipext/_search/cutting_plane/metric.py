"""The quadratic term of the cutting-plane method: learned curvature, and damping of long steps."""

import numpy as np

from lipext._types import Array

#: The share of unforeseen curvature that is assumed in the directions not yet tried.
_CAUTION = 0.25
#: The least ratio of the metric's eigenvalues that float64 factors reliably.
_CONDITION = 1e-13


class Metric:
    """A quasi-Newton Hessian of the smooth records, plus `damping` times the identity."""

    def __init__(self, dim: int, damping: float) -> None:
        self._hessian, self._identity = np.zeros((dim, dim)), np.eye(dim)
        self.damping = damping

    def matrix(self, floor: float, scale: float = 1.0) -> Array:
        """Return `scale` times the metric, with `floor` added to its eigenvalues."""
        least = self.damping + _CONDITION * np.trace(self._hessian)
        return scale * self._hessian + (floor + scale * least) * self._identity

    def expected(self, step: Array) -> float:
        """Return the bend that the Hessian foresees along a step."""
        return float(step @ self._hessian @ step)

    def relax(self) -> None:
        """Let the cuts decide more of the step."""
        self._hessian, self.damping = self._hessian / 4, self.damping / 4

    def learn(self, step: Array, changes: Array, bends: Array, floor: float) -> None:
        """Take the larger of a BFGS update and the mean of each record's own secant matrix.

        `changes` are those of the records' gradients, and `bends` their products with the step, or
        inf for a record to leave out. The mean secant matrix is the Hessian itself if every record
        is a linear model, and is below it otherwise.
        """
        secants = (changes / bends[:, None]).T @ changes / len(bends)
        change = np.isfinite(bends) @ changes / len(bends)
        seen, expected = float(change @ step), self.expected(step)
        if seen < expected:
            hessian = self._hessian * max(seen / expected, 0.1)
        else:
            hessian = self._hessian + _CAUTION * (seen - expected) / (step @ step) * self._identity
        pushed = hessian @ step
        if seen > 0 and pushed @ step > 0:
            hessian = hessian + np.outer(change, change / seen)
            hessian -= np.outer(pushed, pushed / (pushed @ step))
        if np.isfinite(hessian).all() and np.isfinite(secants).all():
            self._hessian = _larger(hessian, secants, floor)


def _larger(first: Array, second: Array, floor: float) -> Array:
    """Return a least positive semidefinite matrix that is above both, give or take `floor`."""
    scales, axes = np.linalg.eigh(first)
    scales = np.maximum(scales, 0.0)
    roots = np.sqrt(scales + floor + _CONDITION * scales[-1])
    ratios, turns = np.linalg.eigh((axes / roots).T @ second @ (axes / roots))
    directions = (axes * roots) @ turns
    return (axes * scales) @ axes.T + (directions * np.maximum(ratios - 1, 0.0)) @ directions.T
