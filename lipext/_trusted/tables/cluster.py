"""Rows that live in Dask collections. Only each part's small result comes back to the client."""

import copy
from collections.abc import Callable
from itertools import islice, pairwise
from typing import Any, TypeVar

import dask
import numpy as np

from lipext._trusted.tables import shuffles
from lipext._trusted.tables.containers import (
    Fields,
    common_length,
    concatenate,
    is_dask,
    length,
    rows,
)
from lipext._trusted.tables.pinning import Pinned, pin
from lipext._trusted.tables.threads import Combine

Result = TypeVar("Result")


class DaskSource:
    """Parts follow the partitions of the first Dask field; other fields are cut to match.

    Parts stay recipes and are never scattered, so the scheduler can redo a lost worker's share.
    """

    def __init__(self, fields: Fields, single_pass: bool) -> None:
        lazy = list(filter(is_dask, fields))
        recipes = shuffles.in_step(list(map(_partitions, lazy)), others=len(lazy) < len(fields))
        parts = [part for recipe in recipes for part in recipe]
        if single_pass and all(map(_has_known_lengths, lazy)):
            pinned = Pinned(parts, [size for field in lazy for size in field.chunks[0]])
        else:
            pinned = pin(parts, shuffled=any(map(shuffles.is_shuffled, recipes)))
        pairs, counts = zip(pinned.parts, pinned.lengths, strict=True), map(len, recipes)
        divided = [
            _with_edges(list(islice(pairs, next(counts))) if is_dask(f) else [(f, length(f))])
            for f in fields
        ]
        self.size = common_length([edges[-1] for _, edges in divided])
        leading = next(e for f, (_, e) in zip(fields, divided, strict=True) if is_dask(f))
        self._pinned = pinned  # A cluster holds the rows for as long as this lives.
        self._parts = [
            (start, stop, [_between(*field, start, stop) for field in divided])
            for start, stop in pairwise(np.unique(leading).tolist())
        ]

    def run(self, task: Callable[[int, Fields], Any], combine: Combine[Result]) -> Result:
        call = dask.delayed(lambda start, *part: task(start, part), pure=False)
        calls = (call(start, *part) for start, _, part in self._parts)
        return combine(dask.compute(*calls, scheduler=self._pinned.scheduler))

    def beside(self, array: Any) -> "DaskSource":
        edges = [0, common_length([self.size, length(array)])]
        wider = copy.copy(self)
        wider._parts = [
            (start, stop, [*part, _between([array], edges, start, stop)])
            for start, stop, part in self._parts
        ]
        return wider


def _partitions(field: Any) -> list[Any]:
    """Return a field's partitions by rows.

    They are not optimised, which would give each field its own copy of the steps that they share,
    and so its own outcome of a shuffle or a random draw.
    """
    if not _is_array(field):
        return field.to_delayed(optimize_graph=False)
    field = field.rechunk(dict.fromkeys(range(1, field.ndim), -1))
    return field.to_delayed(optimize_graph=False).ravel().tolist()


def _is_array(field: Any) -> bool:
    return hasattr(type(field), "chunks")  # A frame may have a column of that name.


def _has_known_lengths(field: Any) -> bool:
    return _is_array(field) and not np.isnan(field.shape[0])


def _with_edges(pairs: list[tuple[Any, int]]) -> tuple[list[Any], list[int]]:
    """Turn partitions and their lengths into the partitions and where they begin and end."""
    return [part for part, _ in pairs], [0, *np.cumsum([size for _, size in pairs]).tolist()]


def _between(parts: list[Any], edges: list[int], start: int, stop: int) -> Any:
    """Return the recipe for rows `start` to `stop` of a field."""
    if not is_dask(parts[0]):
        return dask.delayed(rows(parts[0], slice(start, stop)), traverse=False)
    pieces = []
    for i in range(np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop)):
        low, high = edges[i], edges[i + 1]
        if (low, high) == (start, stop):
            return parts[i]
        pieces.append(dask.delayed(rows)(parts[i], slice(max(start - low, 0), stop - low)))
    return dask.delayed(lambda *pieces: concatenate(pieces), pure=False)(*pieces)
