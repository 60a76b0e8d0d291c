"""The semidefinite cone, as `cones` describes each kind."""

import numpy as np

from lipext._trusted.cones import matrix_order
from lipext._trusted.domains.conic.tangents import Tangent, least_length
from lipext._trusted.domains.triangles import places, to_matrix, to_triangle
from lipext._types import ROUNDOFF, Array, Mask

#: Multiples of the rounding error by which a repair tries to lift the eigenvalues.
_LIFTS = 1.25 ** np.arange(1, 16)


class Semidefinite:
    """The triangles of positive semidefinite matrices."""

    def axis(self, size: int) -> Array:
        return to_triangle(np.eye(matrix_order(size)))

    def holds(self, values: Array, errors: Array) -> Mask:
        """If Cholesky's method runs through, A is within (n + 1)·u·trace A of a product L·Lᵀ."""
        matrices = to_matrix(values)
        identity = np.eye(matrices.shape[-1])
        margin = (1 + 1e-9) * np.linalg.norm(errors, axis=-1) + _cholesky_error(matrices)
        rest = matrices - margin[..., None, None] * identity
        result = np.ones(rest.shape[:-2], dtype=bool)
        for _ in identity:
            result &= rest[..., 0, 0] > 0
            column = rest[..., 1:, 0] / np.sqrt(np.abs(rest[..., :1, 0]))
            rest = rest[..., 1:, 1:] - column[..., :, None] * column[..., None, :]
        return result

    def repair(self, dual: Array) -> Array:
        """Add the least multiple of the identity, among a few, that `holds` accepts."""
        if not (dual.any() and np.isfinite(dual).all()):
            return np.zeros(len(dual))
        values, vectors = np.linalg.eigh(to_matrix(dual))
        matrix = (vectors * np.maximum(values, 0.0)) @ vectors.T
        lifts = _cholesky_error(matrix) * _LIFTS
        trials = to_triangle(matrix) + lifts[:, None] * self.axis(len(dual))
        sure = self.holds(trials, np.zeros((1, len(dual))))
        return trials[sure.argmax()] * sure.any()

    def tangent(self, value: Array, dual: Array) -> Tangent:
        """Cut along the axes that the value X and the multiplier Z share at a solution.

        Across two axes, the linearised X·Z + Z·X = 0 is a spring of stiffness (zᵢ + zⱼ)/(xᵢ + xⱼ).
        """
        matrix, forces = to_matrix(value), to_matrix(dual)
        balance = max(np.abs(value).max(), ROUNDOFF) / max(np.abs(dual).max(), 1e-300)
        _, axes = np.linalg.eigh(np.nan_to_num(matrix - balance * forces, posinf=0, neginf=0))
        x, z = (np.maximum(np.diag(axes.T @ part @ axes), 0.0) for part in (matrix, forces))
        rows, columns, factors = places(len(axes))
        outer = axes.T[rows, :, None] * axes.T[columns, None, :]
        frame = to_triangle(outer + outer.swapaxes(1, 2)) * factors[:, None] / 2
        pulls = z[rows] + z[columns]
        stiffness = pulls / np.maximum(x[rows] + x[columns], [least_length(p) for p in pulls])
        across = rows != columns
        return Tangent(frame[~across], (np.sqrt(stiffness)[:, None] * frame)[across])


def _cholesky_error(matrices: Array) -> Array:
    """Bound the backward error of Cholesky's method, with that of making and shifting a matrix."""
    traces = np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)).sum(axis=-1)
    return (matrices.shape[-1] + 5) * ROUNDOFF * traces
