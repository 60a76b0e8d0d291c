"""Rows that live in Dask collections. Only each part's small result comes back to the client."""

import copy
from collections.abc import Callable
from itertools import pairwise
from typing import Any, TypeVar

import dask
import numpy as np

from lipext._tables.containers import Fields, concatenate, is_dask, length, rows
from lipext._tables.sources import common_length

Result = TypeVar("Result")


class DaskSource:
    """Parts follow the partitions of the first Dask field; other fields are cut to match.

    Parts stay recipes and are never scattered, so the scheduler can redo a lost worker's share.
    """

    def __init__(self, fields: Fields) -> None:
        divided = [_partitions(field) for field in fields]
        self.size = common_length([int(edges[-1]) for _, edges in divided])
        leading = next(e for f, (_, e) in zip(fields, divided, strict=True) if is_dask(f))
        self._parts = [
            (start, [_between(*field, start, stop) for field in divided])
            for start, stop in pairwise(np.unique(leading).tolist())
        ]

    def run(self, task: Callable[[int, Fields], Result]) -> list[Result]:
        call = dask.delayed(lambda start, *part: task(start, part), pure=False)
        return list(dask.compute(*(call(start, *part) for start, part in self._parts)))

    def beside(self, array: Any) -> "DaskSource":
        edges = [0, common_length([self.size, length(array)])]
        stops = [start for start, _ in self._parts[1:]] + [self.size]
        wider = copy.copy(self)
        wider._parts = [
            (start, [*part, _between([array], edges, start, stop)])
            for (start, part), stop in zip(self._parts, stops, strict=True)
        ]
        return wider


def _partitions(field: Any) -> tuple[list[Any], list[int]]:
    """Return a field's partitions by rows, and the positions at which they begin and end."""
    if not is_dask(field):
        return [field], [0, length(field)]
    if hasattr(field, "chunks"):
        if np.isnan(field.shape).any():
            field = field.copy().compute_chunk_sizes()
        field = field.rechunk(dict.fromkeys(range(1, field.ndim), -1))
        parts, lengths = field.to_delayed().ravel().tolist(), field.chunks[0]
    else:
        parts = field.to_delayed()
        lengths = dask.compute(*map(dask.delayed(len), parts))
    return parts, [0, *np.cumsum(lengths).tolist()]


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
    return dask.delayed(concatenate)(pieces)
