"""Symmetric matrices as the vectors of a ``psd`` cone, which have the same inner products."""

import math

import numpy as np

from lipext._trusted.cones import matrix_order
from lipext._types import Array, Index


def places(order: int) -> tuple[Index, Index, Array]:
    """Return each entry's row and column in the matrix, and the factor that it carries."""
    columns, rows = np.tril_indices(order)
    return rows, columns, np.where(rows == columns, 1.0, math.sqrt(2))


def to_triangle(matrices: Array) -> Array:
    """Return the vector of each symmetric matrix in the last two axes."""
    rows, columns, factors = places(matrices.shape[-1])
    return matrices[..., rows, columns] * factors


def to_matrix(triangles: Array) -> Array:
    """Undo `to_triangle`."""
    order = matrix_order(triangles.shape[-1])
    rows, columns, factors = places(order)
    matrices = np.empty((*triangles.shape[:-1], order, order))
    matrices[..., rows, columns] = matrices[..., columns, rows] = triangles / factors
    return matrices


def symmetric_basis(order: int) -> Array:
    """Return orthonormal columns that turn a triangle into its matrix, flattened."""
    size = order * (order + 1) // 2
    return to_matrix(np.eye(size)).reshape(size, -1).T
