"""Sums and products over many rows, with what the certificates must know of their rounding."""

import math

import numpy as np

from lipext._trusted.domains.arithmetic import dots, norms
from lipext._types import Array

_BLOCK = 32


def row_norms(rows: Array) -> Array:
    """Return each row's norm. This is quicker than `norms`, which it needs only at the extremes."""
    lengths = np.sqrt(dots(rows, rows))
    extreme = (lengths > 1e150) | (lengths < 1e-150)
    if extreme.any() and rows[extreme].any():
        lengths[extreme] = norms(rows[extreme])
    return lengths


def matvec(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix of a stack by its own column vector."""
    return (matrices @ vectors[..., None])[..., 0]


def vecmat(vectors: Array, matrices: Array) -> Array:
    """Multiply each matrix of a stack by its own row vector."""
    return (vectors[..., None, :] @ matrices)[..., 0, :]


def mean(rows: Array) -> Array:
    """Return the mean row, summed in a tree so that it suffers `mean_roundings` at most."""
    count = len(rows)
    while len(rows) > _BLOCK:
        whole = len(rows) - len(rows) % _BLOCK
        blocks = rows[:whole].reshape(_BLOCK, -1, *rows.shape[1:]).sum(axis=0)
        rows = np.concatenate([blocks, rows[whole:].sum(axis=0, keepdims=True)])
    return rows.sum(axis=0) / count


def mean_roundings(count: int) -> int:
    """Bound the number of roundings that one of `count` rows passes through in `mean`."""
    return min(count, _BLOCK * (int(math.log(count, _BLOCK)) + 2)) + 1
