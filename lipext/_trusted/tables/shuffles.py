"""Finds the shuffles in Dask graphs, and keeps fields that were shuffled apart in step.

Dask's shuffle through the disk appends rows in the order in which its tasks happen to finish. Its
other shuffles keep the order of their input. Tasks are recognised by name, which tests pin.
"""

import copy
import warnings
from collections.abc import Hashable
from typing import Any

from dask.delayed import Delayed

_ANY_SHUFFLE = "shuffle"
_APPEND = "shuffle-partition-"
_STORE = "zpartd-"
_OUTPUT = "diskshuffle-"


def is_shuffled(parts: list[Delayed]) -> bool:
    """Tell whether computing a field's partitions runs a shuffle."""
    return any(_ANY_SHUFFLE in name for name in _names(parts))


def is_partly_shuffled(fields: list[list[Delayed]], others: bool) -> bool:
    """Tell whether some fields have no fixed order of rows, while the rest, or `others`, do."""
    shuffles = list(map(_disk_shuffles, fields))
    return any(shuffles) and (others or not all(shuffles))


def in_step(fields: list[list[Delayed]], others: bool) -> list[list[Delayed]]:
    """Return the partitions of Dask fields, so that one computation gives all the same order.

    Columns of one frame share its shuffle. Arrays made from them each have their own, because Dask
    optimises each as it is made. `others` tells whether the table has local fields too.
    """
    if is_partly_shuffled(fields, others):
        warnings.warn(
            "Some of the data comes out of a Dask shuffle (set_index, merge, sort_values), whose "
            "order of rows can change between computations, and some does not. Rows are paired by "
            "position, so they may be mismatched. Pass columns of one Dask frame, uncomputed.",
            UserWarning,
            stacklevel=2,
        )
    shuffles = {frozenset(_disk_shuffles(parts)) for parts in fields}
    return fields if len(shuffles) == 1 else list(map(_in_input_order, fields))


def _disk_shuffles(parts: list[Delayed]) -> set[str]:
    names = _names(parts)
    runs = any(name.startswith(_APPEND) for name in names)
    return {name for name in names if runs and name.startswith(_OUTPUT)}


def _in_input_order(parts: list[Delayed]) -> list[Delayed]:
    """Make each append wait for the one before it, and go to the disk at once."""
    graph = dict(parts[0].dask)
    for key, task in graph.items():
        if _name(key).startswith(_APPEND) and key[1] > 0:
            graph[key] = (_after, (key[0], key[1] - 1), task)
        elif _name(key).startswith(_STORE):
            store = copy.copy(task[0])
            store.buffer = False  # A full buffer returns its late rows before its early ones.
            graph[key] = (store,)
    return [Delayed(part.key, graph) for part in parts]


def _after(earlier: Any, result: Any) -> Any:
    return result


def _names(parts: list[Delayed]) -> set[str]:
    return set(map(_name, parts[0].dask))  # A field's partitions share one graph.


def _name(key: Hashable) -> str:
    return str(key[0] if isinstance(key, tuple) else key)
