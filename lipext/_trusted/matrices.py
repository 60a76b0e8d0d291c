"""Operations on a chunk's features, which are a dense matrix or a CSR array.

Those that return one number for each row round it the same way whatever the other rows hold.
"""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from lipext._types import Array, Mask

Matrix: TypeAlias = Any

#: BLAS multiplies a chunk by itself faster than SciPy does, once one entry in this many is filled.
_DENSE_GRAM = 16
#: From this many columns, counting a dense chunk's entries costs little beside multiplying it.
_WIDE = 512


@np.errstate(all="ignore")
def canonical(matrix: Matrix) -> Matrix:
    """Return a canonical CSR array, which shares the memory of `matrix` if that is one already.

    Duplicates are added in the order in which they are stored. SciPy's `sum_duplicates` sorts all
    rows, unstably, if any one is unsorted, so one record would change the sums of the others.
    """
    rows = sparse.csr_array(matrix)
    was_summed = matrix.format == "coo" and rows.nnz < matrix.nnz
    if rows.has_canonical_format and not was_summed:
        return rows
    stored = matrix.tocoo()
    order = np.lexsort((stored.col, stored.row))
    row, column, entries = stored.row[order], stored.col[order], stored.data[order]
    is_first = np.r_[True, (row[1:] != row[:-1]) | (column[1:] != column[:-1])]
    sums = entries[is_first]
    np.add.at(sums, np.cumsum(is_first)[~is_first] - 1, entries[~is_first])
    return sparse.csr_array((sums, (row[is_first], column[is_first])), shape=matrix.shape)


def products(features: Matrix, w: Array) -> Array:
    """Return x·w for each row."""
    return np.asarray(features @ w if sparse.issparse(features) else np.vecdot(features, w))


def row_sizes(features: Matrix, euclidean: int | None) -> tuple[Array, Array]:
    """Return each row's squared Euclidean norm, and its norm ‖first `euclidean`‖₂ + ‖the rest‖₁."""
    squares = _squares(features)
    if euclidean is None or euclidean >= features.shape[1]:
        return squares, np.sqrt(squares)
    rest = features[:, euclidean:] if euclidean else features
    sizes = with_entries(rest, np.abs(rest.data)) if sparse.issparse(rest) else np.abs(rest)
    norms = products(sizes, np.ones(rest.shape[1]))
    return squares, norms + np.sqrt(_squares(features[:, :euclidean])) if euclidean else norms


def largest_entries(features: Matrix) -> Array:
    """Return each row's largest absolute entry, or NaN if it has one."""
    if not sparse.issparse(features):
        return np.asarray(np.abs(features).max(axis=1))
    largest = np.zeros(features.shape[0])
    np.maximum.at(largest, features.tocoo().row, np.abs(features.data))
    return largest


def scaled_rows(features: Matrix, factors: Array) -> Matrix:
    """Return a copy with each row multiplied by its factor."""
    if not sparse.issparse(features):
        return features * factors[:, None]
    return with_entries(features, features.data * np.repeat(factors, np.diff(features.indptr)))


def without_rows(features: Matrix, dropped: Mask) -> Matrix:
    """Return a copy with zeros in the rows that are `dropped`, whatever they held."""
    if not sparse.issparse(features):
        return np.where(dropped[:, None], 0.0, features)
    gone = np.repeat(dropped, np.diff(features.indptr))
    return with_entries(features, np.where(gone, 0.0, features.data))


def combination(features: Matrix, factors: Array) -> Array:
    """Return the sum of the rows, each times its factor."""
    if sparse.issparse(features):
        return np.asarray(factors @ features)
    return np.asarray(np.dot(factors, features))  # Unlike @, it lets other threads run.


def gram(features: Matrix, factors: Array, rough: bool = False) -> Array:
    """Return the sum of factor·x·xᵀ over the rows, if `rough` in single precision.

    No factor is negative.
    """
    if 2 * np.count_nonzero(factors) < len(factors):
        features, factors = features[factors > 0], factors[factors > 0]
    if not sparse.issparse(features) and _is_wide_and_empty(features):
        features = sparse.csr_array(features)
    if sparse.issparse(features) and features.nnz * _DENSE_GRAM > np.prod(features.shape):
        features = features.toarray()
    if rough and not sparse.issparse(features):
        single = features.astype(np.float32)
        single *= np.sqrt(factors).astype(np.float32)[:, None]
        if np.isfinite((square := single.T @ single).trace()):
            return np.asarray(square, dtype=np.float64)
    weighted = scaled_rows(features, np.sqrt(factors))
    square = weighted.T @ weighted
    return np.asarray(square.toarray() if sparse.issparse(square) else square)


def _is_wide_and_empty(features: Array) -> bool:
    if features.shape[1] < _WIDE:
        return False
    return bool(np.count_nonzero(features) * _DENSE_GRAM**2 <= features.size)


def _squares(features: Matrix) -> Array:
    if not sparse.issparse(features):
        return np.asarray(np.vecdot(features, features))
    return products(with_entries(features, features.data**2), np.ones(features.shape[1]))


def with_entries(features: Matrix, entries: Array) -> Matrix:
    return sparse.csr_array((entries, features.indices, features.indptr), shape=features.shape)
