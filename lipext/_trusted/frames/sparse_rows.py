"""Puts the sparse blocks of a Dask array in the one form that is read: canonical CSR."""

from typing import Any

from scipy import sparse

from lipext._trusted.matrices import canonical


def with_canonical_blocks(array: Any) -> Any:
    """Return a Dask array whose blocks, if sparse, are canonical before any are cut or joined."""
    from dask.array.utils import meta_from_array

    # An array that declares dense blocks may hold sparse ones, so each block is asked.
    return array.map_blocks(_block, meta=meta_from_array(array))


def _block(block: Any) -> Any:
    return canonical(block) if sparse.issparse(block) else block
