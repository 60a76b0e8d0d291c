"""Row-wise arithmetic that neither overflows nor underflows, and bounds on its rounding."""

import numpy as np

from lipext._types import ROUNDOFF, Array, Index

#: Sets larger than this, or smaller than its inverse, have squares that leave float64.
LARGEST_SIZE = 1e100
#: From this many times its size away, a set looks like a point in float64.
FAR = 1e18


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
