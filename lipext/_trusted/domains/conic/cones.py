"""Tests of membership in each kind of cone and in its dual, which hold in spite of rounding."""

import math
from typing import Protocol

import numpy as np

from lipext._trusted.cones import matrix_order, to_matrix, to_triangle
from lipext._types import ROUNDOFF, Array, Mask

#: Multiples of the rounding error by which a repair tries to lift the eigenvalues.
_LIFTS = 1.25 ** np.arange(1, 16)


class Kind(Protocol):
    """One kind of cone."""

    def axis(self, size: int) -> Array:
        """Return a vector deep inside both the cone and its dual."""

    def holds(self, values: Array, errors: Array) -> Mask:
        """Say, for each row, whether all vectors within `errors` of it are surely in the cone."""

    def repair(self, dual: Array) -> Array:
        """Return, for each row, a vector near it that is surely in the dual cone."""


class NonNegative:
    """The non-negative orthant."""

    def axis(self, size: int) -> Array:
        return np.ones(size)

    def holds(self, values: Array, errors: Array) -> Mask:
        return np.all(values >= errors, axis=-1)

    def repair(self, dual: Array) -> Array:
        return np.maximum(dual, 0.0)


class SecondOrder:
    """The vectors (t, x) with ‖x‖ ≤ t."""

    def axis(self, size: int) -> Array:
        return np.eye(1, size)[0]

    def holds(self, values: Array, errors: Array) -> Mask:
        cushion = 1 + (values.shape[-1] / 2 + 4) * ROUNDOFF
        length = np.linalg.norm(np.abs(values[..., 1:]) + errors[..., 1:], axis=-1)
        return values[..., 0] - errors[..., 0] >= length * cushion

    def repair(self, dual: Array) -> Array:
        tails = dual.reshape(-1, dual.shape[-1])[:, 1:].tolist()
        lengths = np.reshape([math.hypot(*tail) for tail in tails], dual.shape[:-1])
        result = dual.copy()
        result[..., 0] = np.maximum(dual[..., 0], lengths * (1 + 4 * ROUNDOFF))
        return result


class Exponential:
    """The closure of the vectors (x, y, z) with y·exp(x/y) ≤ z and y > 0."""

    def axis(self, size: int) -> Array:
        return np.array([-1.0, 0.5, 1.25])

    def holds(self, values: Array, errors: Array) -> Mask:
        x, z = values[..., 0] + errors[..., 0], values[..., 2] - errors[..., 2]
        result = (values[..., 1] > errors[..., 1]) & (z > 0)
        for y in (values[..., 1] - errors[..., 1], values[..., 1] + errors[..., 1]):
            bound = y * np.log(z / y)
            result &= x <= bound - 8 * ROUNDOFF * (np.abs(bound) + y)
        return result

    def repair(self, dual: Array) -> Array:
        """The dual cone is the closure of the (−a, b, c) with a > 0 and b ≥ a·(log(a/c) − 1)."""
        a, b, c = -dual[..., 0], dual[..., 1], np.maximum(dual[..., 2], 0.0)
        cushion = 8 * ROUNDOFF
        least_c = a * np.exp(-b / a - 1) * (1 + cushion * (2 + abs(b / a))) + 1e-300
        logarithm = np.log(a / c)
        least_b = a * (logarithm - 1 + cushion * (2 + abs(logarithm)))
        curved = np.where(
            least_c - c <= least_b - b,
            [-a, b, np.maximum(c, least_c)],
            [-a, np.maximum(b, least_b), c],
        )
        flat = [np.zeros(a.shape), np.maximum(b, 0.0), c]
        return np.moveaxis(np.where(a > 0, curved, flat), 0, -1)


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
        triangles = dual.reshape(-1, dual.shape[-1])
        return np.reshape([self._lifted(triangle) for triangle in triangles], dual.shape)

    def _lifted(self, dual: Array) -> Array:
        """Add the least multiple of the identity, among a few, that `holds` accepts."""
        if not (dual.any() and np.isfinite(dual).all()):
            return np.zeros(len(dual))
        values, vectors = np.linalg.eigh(to_matrix(dual))
        matrix = (vectors * np.maximum(values, 0.0)) @ vectors.T
        lifts = _cholesky_error(matrix) * _LIFTS
        trials = to_triangle(matrix) + lifts[:, None] * self.axis(len(dual))
        sure = self.holds(trials, np.zeros((1, len(dual))))
        return trials[sure.argmax()] if sure.any() else np.zeros(len(dual))


def _cholesky_error(matrices: Array) -> Array:
    """Bound the backward error of Cholesky's method, with that of making and shifting a matrix."""
    traces = np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)).sum(axis=-1)
    return (matrices.shape[-1] + 5) * ROUNDOFF * traces


KINDS: dict[str, Kind] = {
    "nonneg": NonNegative(),
    "soc": SecondOrder(),
    "exp": Exponential(),
    "psd": Semidefinite(),
}
#: The kinds that are not polyhedra.
CURVED = ("soc", "exp", "psd")
