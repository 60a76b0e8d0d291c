"""Cone forms: how losses and domains describe themselves to the conic solvers."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from lipext._types import Array, Index


class Cone(NamedTuple):
    """A block of consecutive rows that must lie in one cone, in Clarabel's conventions.

    ``soc`` is {(t, x) : ‖x‖ ≤ t}. ``exp`` is the closure of {(x, y, z) : y·exp(x/y) ≤ z, y > 0}.
    ``psd`` holds the upper triangle of a positive semidefinite matrix, column by column, with the
    entries off the diagonal multiplied by √2.
    """

    kind: Literal["zero", "nonneg", "soc", "exp", "psd"]
    size: int


def matrix_order(size: int) -> int:
    """Return the n of a symmetric n × n matrix whose triangle has `size` entries."""
    return math.isqrt(8 * size + 1) // 2


def triangle_places(order: int) -> tuple[Index, Index, Array]:
    """Return the row, the column and the factor of each entry of a ``psd`` cone's vector."""
    columns, rows = np.tril_indices(order)
    return rows, columns, np.where(rows == columns, 1.0, math.sqrt(2))


def to_triangle(matrices: Array) -> Array:
    """Return the ``psd`` vector of each symmetric matrix. It keeps their inner products."""
    rows, columns, factors = triangle_places(matrices.shape[-1])
    return matrices[..., rows, columns] * factors


def to_matrix(triangles: Array) -> Array:
    """Undo `to_triangle`."""
    order = matrix_order(triangles.shape[-1])
    rows, columns, factors = triangle_places(order)
    matrices = np.empty((*triangles.shape[:-1], order, order))
    matrices[..., rows, columns] = matrices[..., columns, rows] = triangles / factors
    return matrices


def symmetric_basis(order: int) -> Array:
    """Return orthonormal columns that turn a triangle into its matrix, flattened."""
    size = order * (order + 1) // 2
    return to_matrix(np.eye(size)).reshape(size, -1).T


@dataclass(frozen=True)
class ConeSet:
    """The points w for which some v puts ``offset + weights @ w + auxiliary @ v`` in `cones`."""

    weights: Array  # (rows, d)
    auxiliary: Array  # (rows, q); q may be 0
    offset: Array  # (rows,)
    cones: tuple[Cone, ...]


@dataclass(frozen=True)
class Epigraphs:
    """One cone program for each record, all of the same shape.

    Record i's loss at w is the least ``cost[i] @ v`` over the v that put
    ``offset[i] + weights[i] @ w + auxiliary @ v`` in `cones`.
    """

    weights: Array  # (m, rows, d)
    auxiliary: Array  # (rows, q)
    offset: Array  # (m, rows)
    cost: Array  # (m, q)
    cones: tuple[Cone, ...]
