"""Long sums in blocks, so that the roundings that a term passes through grow as a logarithm."""

import numpy as np
from scipy import sparse

from lipext._types import Array, Index

#: A longer sum is cut into blocks. A block may be added up in any order.
_LONGEST = 16
_BLOCK = 4


def roundings(count: int) -> int:
    """Bound the additions that a term passes through, in this module's sums of up to `count`."""
    if count <= _LONGEST:
        return max(count - 1, 0)
    return _BLOCK - 1 + roundings(max(-(-count // _BLOCK), _LONGEST))


def total(x: Array) -> Array:
    """Add up along the first axis."""
    if len(x) <= _LONGEST:
        return x.sum(axis=0)
    end = len(x) - len(x) % _BLOCK
    blocks = x[:end].reshape(-1, _BLOCK, *x.shape[1:]).sum(axis=1)
    return total(blocks if end == len(x) else np.concatenate([blocks, x[end:].sum(axis=0)[None]]))


def products(left: Array, right: Array) -> Array:
    """Multiply matrices, which have the records along a last axis.

    BLAS would round a record's entries differently from one position to the next.
    """
    if len(right) <= _LONGEST:
        return np.einsum("ikm,kjm->ijm", left, right)
    end = len(right) - len(right) % _BLOCK
    blocks = np.einsum(
        "ibkm,bkjm->bijm",
        left[:, :end].reshape(len(left), -1, _BLOCK, left.shape[2]),
        right[:end].reshape(-1, _BLOCK, *right.shape[1:]),
    )
    if end < len(right):
        blocks = np.concatenate([blocks, products(left[:, end:], right[end:])[None]])
    return total(blocks)


def scatters(index: Index, size: int) -> list[sparse.csr_array]:
    """Return matrices that, applied in turn, add each row i to the row ``index[i]`` of `size`."""
    count, ones = len(index), np.ones(len(index))
    if np.bincount(index, minlength=1).max() <= _LONGEST:
        return [sparse.csr_array((ones, (index, np.arange(count))), (size, count))]
    order = np.argsort(index, kind="stable")
    ordered = index[order]
    starts = (np.arange(count) - np.searchsorted(ordered, ordered)) % _BLOCK == 0
    blocks = sparse.csr_array((ones, (np.cumsum(starts) - 1, order)))
    return [blocks, *scatters(ordered[starts], size)]
