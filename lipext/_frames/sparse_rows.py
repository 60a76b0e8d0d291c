"""Puts a sparse matrix in the one form that is read: CSR, sorted, and without duplicates."""

from typing import Any

import numpy as np
from scipy import sparse


@np.errstate(all="ignore")
def canonical(matrix: Any) -> Any:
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


def with_canonical_blocks(array: Any) -> Any:
    """Return a Dask array whose blocks, if sparse, are canonical before any are cut or joined."""
    from dask.array.utils import meta_from_array

    # An array that declares dense blocks may hold sparse ones, so each block is asked.
    return array.map_blocks(_block, meta=meta_from_array(array))


def _block(block: Any) -> Any:
    return canonical(block) if sparse.issparse(block) else block
