"""What the terms share. `rows` has the shape (records, forms, weights)."""

import numpy as np

from lipext._types import Array, Index

MOST_FORMS = 128
MARGIN = 1 + 2.0**-24
TINY = 2.0**-400
_LARGEST = 2.0**150


def sound(rows: Array, offsets: Array) -> tuple[Array, Array]:
    """Give zero loss to each record whose numbers are NaN or could overflow."""
    kept = np.maximum(np.abs(rows).max(axis=(1, 2)), np.abs(offsets).max(axis=1)) < _LARGEST
    return np.where(kept[:, None, None], rows, 0.0), np.where(kept[:, None], offsets, 0.0)


def overlaps(rows: Array, euclidean: int | None = None) -> Array:
    """Return M ≥ 0 for each record, with ‖Σ cⱼ·rowⱼ‖² ≤ Σ |cᵢcⱼ|·Mᵢⱼ.

    The norm is Euclidean, or else ℓ1, which bounds the norm of any step.
    """
    if euclidean is None:
        return np.abs(np.vecdot(rows[:, :, None], rows[:, None]))
    norms = np.abs(rows).sum(axis=2)
    return np.asarray(norms[:, :, None] * norms[:, None])


def values(rows: Array, w: Array) -> Array:
    """Return each row times w."""
    return (rows.reshape(-1, len(w)) @ w).reshape(rows.shape[:2])


def combined(rows: Array, factors: Array) -> Array:
    """Return each record's sum of its rows times their factors."""
    return np.asarray(np.einsum("mk,mkd->md", factors, rows))


def total(gradients: Array, counts: Index) -> Array:
    """Sum the records' gradients, each divided by the number of rows that its unit has."""
    return np.asarray(np.dot(1.0 / counts, gradients))
