"""Brings Dask arrays into memory in one computation, so that their rows stay paired."""

from collections.abc import Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np

from lipext._trusted.tables import shuffles
from lipext._trusted.tables.containers import is_dask


def in_memory(fields: Sequence[Any], others: bool) -> list[Any]:
    """Compute the Dask fields. `others` tells whether local rows are paired with them too."""
    lazy = {i: da.asarray(field) for i, field in enumerate(fields) if is_dask(field)}
    blocks = [array.to_delayed(optimize_graph=False) for array in lazy.values()]
    recipes = [list(each.ravel()) for each in blocks]
    if shuffles.is_partly_shuffled(recipes, others or len(lazy) < len(fields)):
        raise ValueError(
            "some of the data comes out of a Dask shuffle (set_index, merge, sort_values) and some "
            "does not, so the rows cannot be paired. Compute the whole frame once, and pass its "
            "columns"
        )
    computed = list(fields)
    results = dask.compute(*shuffles.in_step(recipes, others=False))
    for i, layout, parts in zip(lazy, blocks, results, strict=True):
        for place, part in zip(np.ndindex(layout.shape), parts, strict=True):
            layout[place] = part
        computed[i] = np.block(layout.tolist())
    return computed
