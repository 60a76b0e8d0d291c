"""Bounds each unit's outer products, and sums them. Nothing here adds noise.

Vectors are whole numbers on a `grid` G so coarse that every sum stays below 2⁵³, and is exact in
any order. A unit adds a matrix A ⪰ 0 whose trace is at most G². For two such matrices ⟨A, A′⟩ ≥ 0,
so ‖A − A′‖² ≤ ‖A‖² + ‖A′‖² ≤ 2G⁴ in the Frobenius norm. `packed` multiplies lengths by at most 5,
since 7² ≤ 2·5². So a replacement moves the packed sum by at most 5·√2·G² < `SENSITIVITY`·G².
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from lipext._trusted.kernel.tallies import UNIT, bounded
from lipext._types import Array, Index

#: The factors on a packed matrix's diagonal, and on its entries above that.
DIAGONAL, OFF_DIAGONAL = 5, 7
SENSITIVITY = 7.125
#: Covers the rounding of a root, a quotient and a product.
_MARGIN = 1 - 2.0**-30


def grid(units: int) -> int:
    """Return a power of two G ≤ UNIT with 8·units·G² ≤ 2⁵³."""
    return min(UNIT, 1 << (50 - (units - 1).bit_length()) // 2)


def of_rows(values: ArrayLike, counts: Index, width: int, grid: int) -> Array:
    """Sum the outer products of rows whose squared lengths are at most G² over their `counts`."""
    rows = bounded(values, np.ones_like(counts), width, "euclidean")
    return _gram(rows * (_MARGIN * grid / UNIT / np.sqrt(counts.astype(np.float64)))[:, None])


def of_persons(chunks: Iterable[tuple[Array, Index]], size: int, width: int, grid: int) -> Array:
    """Sum the outer products of each person's total. The rows are results of `bounded`."""
    totals = np.zeros((size, width))
    for rows, persons in chunks:
        np.add.at(totals, persons, rows)
    return _gram(totals * (grid / UNIT))


def packed(matrix: Array) -> Array:
    """Return the upper triangle of a symmetric matrix, with its factors."""
    return np.asarray((matrix * _factors(len(matrix)))[np.triu_indices(len(matrix))])


def unpacked(entries: Array, width: int) -> Array:
    """Invert `packed`."""
    upper = np.zeros((width, width))
    upper[np.triu_indices(width)] = entries
    return np.asarray((upper + np.triu(upper, 1).T) / _factors(width))


def _gram(rows: Array) -> Array:
    whole = np.trunc(rows)
    return np.asarray(whole.T @ whole)


def _factors(width: int) -> Array:
    return np.where(np.eye(width, dtype=bool), float(DIAGONAL), float(OFF_DIAGONAL))
