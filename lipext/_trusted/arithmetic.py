"""Arithmetic on rows that neither overflows nor underflows, and bounds on its rounding."""

import math

import numpy as np

from lipext._types import ROUNDOFF, Array, Index

#: Sets larger than this, or smaller than its inverse, have squares that leave float64.
LARGEST_SIZE = 1e100
#: From this many times its size away, a set looks like a point in float64.
FAR = 1e18
#: Products of two numbers up to this size, and sums of many of those, do not overflow.
SAFE_TO_SQUARE = 1e150
#: Stands for zero under a logarithm or in a divisor. It is still a normal float.
TINY = 1e-300
#: A relative difference below this, about 10,000 roundoffs, is taken for rounding of the input.
NEGLIGIBLE = 1e-12
#: Batches are whole multiples of this many rows. Vector code rounds a ragged end differently.
ALIGNMENT = 64
#: Work is cut into batches of about this many numbers, which stay in the processor's cache.
CACHED_ENTRIES = 2**16
#: Ends a search for the multiplier that puts a point on a sphere. Each converges much sooner.
SPHERE_STEPS = 250
#: `mean` adds this many rows at a time, so that its rounding grows only as a logarithm.
_BLOCK = 32


def round_up(value: float, operations: int = 4) -> float:
    """Bound from above a non-negative number that `operations` roundings may have lowered."""
    return float(value) * (1 + 2 * (operations + 1) * ROUNDOFF)


def rescale(rows: Array) -> tuple[Array, Index]:
    """Divide each row by the power of two that brings its largest entry into [1/2, 1)."""
    _, exponents = np.frexp(np.abs(rows).max(axis=-1, initial=0.0))
    with np.errstate(under="ignore"):
        return np.ldexp(rows, -exponents[..., None]), exponents


def polar(rows: Array) -> tuple[Array, Array]:
    """Return each row's norm, which is inf if it overflows, and its direction, which may be 0."""
    scaled, exponents = rescale(rows)
    with np.errstate(over="ignore", under="ignore"):
        lengths = np.sqrt(dots(scaled, scaled))
        return np.ldexp(lengths, exponents), scaled / np.maximum(lengths, 0.5)[..., None]


def drawn_in(points: Array, center: Array, size: float) -> Array:
    """Bring rows within `FAR` times a set's size, along their rays. No projection feels it."""
    if not np.abs(points).max(initial=0.0) > FAR * size:
        return points
    distances, units = polar(points - center)
    return np.where((distances > FAR * size)[:, None], center + FAR * size * units, points)


def norms(rows: Array) -> Array:
    """Return each row's norm, with a relative error of at most (d/2 + 1) roundoffs."""
    return polar(rows)[0]


def oblique(dim: int) -> Array:
    """Return a fixed vector with entries in [−1, 1], in a direction that no model favours."""
    return np.cos(np.arange(dim) ** 2)


def norm_bound(vector: Array) -> float:
    """Bound from above the norm of a vector whose entries were each rounded once."""
    return round_up(float(norms(vector)), len(vector) // 2 + 2)


def dots(left: Array, right: Array) -> Array:
    """Return the inner product of each row of `left` with the same row of `right`."""
    return np.einsum("...i,...i->...", left, right)


def dot_bounds(left: Array, right: Array) -> Array:
    """Bound `dots` from above, when the entries of one factor were each rounded once."""
    rounding = (left.shape[-1] + 4) * ROUNDOFF * dots(np.abs(left), np.abs(right))
    return dots(left, right) + rounding


def row_norms(rows: Array) -> Array:
    """Return each row's norm. This is quicker than `norms`, which it needs only at the extremes."""
    lengths = np.sqrt(dots(rows, rows))
    extreme = (lengths > SAFE_TO_SQUARE) | (lengths < 1 / SAFE_TO_SQUARE)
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
