"""Rows that live in Dask collections. Only each part's small result comes back to the client.

Every pass must see the same rows, in the same order.
A graph that has no shuffle, and gives the same rows twice, is computed anew in each pass. Any other
is computed once and held. Whatever Dask may compute again is compared with a checksum in each pass.

Dask's shuffle through the disk appends rows in the order in which its tasks happen to finish. Its
other shuffles keep the order of their input. Tasks are recognised by name, which tests pin.
"""

import copy
import os
import pickle
import re
import tempfile
import threading
import warnings
import weakref
import zlib
from collections.abc import Callable, Hashable
from contextlib import suppress
from fractions import Fraction
from itertools import islice, pairwise
from typing import Any, NamedTuple, TypeVar

import dask
import numpy as np
from dask.base import get_scheduler
from dask.delayed import Delayed
from scipy import sparse

from lipext._trusted.silence import quiet
from lipext._trusted.tables.containers import (
    Fields,
    common_length,
    concatenate,
    declares_sparse,
    in_form,
    is_dask,
    length,
    plain_arrow,
    rows,
    without_index,
)
from lipext._trusted.tables.threads import Combine
from lipext._types import Index

#: Without a cluster, rows that are held move from memory to a temporary file at this size.
_MEMORY_BYTES = 2**28
#: Where an object lies in memory, which its `repr` may tell, changes when it is made anew.
_ADDRESS = re.compile(" at 0x[0-9a-fA-F]+")


class Pinned(NamedTuple):
    """Partitions that do not change, their lengths, and the scheduler that they need, if any."""

    parts: list[Delayed]
    lengths: list[int]
    scheduler: str | None = None


def pin(parts: list[Delayed], shuffled: bool) -> Pinned:
    """Pin the partitions of all fields together, so that they come from one computation."""
    if not shuffled and (marks := _survey(parts)) == _survey(parts):
        return _checked(parts, marks)
    if hasattr(getattr(get_scheduler(), "__self__", None), "persist"):  # A cluster's client.
        # Under the graph's own keys, held rows would make it seem repeatable to another table.
        parts = list(dask.persist(*map(dask.delayed(lambda part: part, pure=False), parts)))
        return _checked(parts, _survey(parts))
    spool = _Spool()
    write, read = (dask.delayed(method, pure=False) for method in (spool.write, spool.read))
    places = dask.compute(*map(write, parts), scheduler="threads")
    return Pinned(
        [read(offset, size) for offset, size, _ in places], [rows for *_, rows in places], "threads"
    )


class _Spool:
    """Partitions in a file that has no name, so that it vanishes even if the process is killed."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_MEMORY_BYTES)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def write(self, part: Any) -> tuple[int, int, int]:
        """Store a partition. Return its offset, its bytes and its rows."""
        data = pickle.dumps(part, pickle.HIGHEST_PROTOCOL)
        with self._lock:
            return self._file.seek(0, os.SEEK_END), self._file.write(data), length(part)

    def read(self, offset: int, size: int) -> Any:
        with self._lock:
            self._file.seek(offset)
            data = self._file.read(size)
        return pickle.loads(data)


def _survey(parts: list[Delayed]) -> tuple[tuple[int, int], ...]:
    return dask.compute(*map(dask.delayed(_mark, pure=False), parts))


def _checked(parts: list[Delayed], marks: tuple[tuple[int, int], ...]) -> Pinned:
    check = dask.delayed(_unchanged, pure=False)
    return Pinned(list(map(check, parts, marks)), [rows for rows, _ in marks])


def _unchanged(part: Any, mark: tuple[int, int]) -> Any:
    if _mark(part) != tuple(mark):
        raise RuntimeError(
            "a partition of the Dask collection changed between two passes, so nothing is "
            "released. Its source changed, or a worker that held shuffled or random rows was "
            "lost. Write the table to storage, and fit what you read back"
        )
    return part


def _mark(part: Any) -> tuple[int, int]:
    """Return a partition's length and checksum."""
    with quiet():
        return length(part), zlib.crc32(_contents(part))


def _contents(part: Any) -> bytes:
    """Return bytes that depend on the values and their order, and not on how they are stored."""
    if sparse.issparse(part):
        entries = part.tocoo()
        return b"".join(map(_contents, (entries.data, *entries.coords)))
    if hasattr(part, "iloc") and part.ndim == 2:
        return b"".join(_contents(column) for _, column in part.items())
    if hasattr(part, "iloc"):
        return _column_contents(part)
    if np.ma.isMaskedArray(part):
        return np.ma.getmaskarray(part).tobytes() + _contents(part.compressed())
    values = np.asarray(part)
    if values.dtype.hasobject:
        return ",".join(map(_text_or_nothing, values.flat)).encode()
    if values.dtype == np.longdouble:  # Its padding is arbitrary.
        values = values.astype(float)
    return values.tobytes()


def _column_contents(column: Any) -> bytes:
    """As `_contents`, for a pandas column. No value raises, since errors quote it.

    If nothing can read the column, only the places of its blanks stand for it.
    """
    from pandas.arrays import ArrowExtensionArray
    from pandas.util import hash_pandas_object

    with suppress(Exception):
        if isinstance(column.array, ArrowExtensionArray):
            return _arrow_contents(column)
    with suppress(Exception):
        if column.dtype.type is not np.object_:  # pandas hashes an object by the first equal one.
            return _contents(hash_pandas_object(column, index=False).to_numpy())
    with suppress(Exception):
        return _contents(column.astype(object).to_numpy())
    return _contents(column.isna().to_numpy())


def _arrow_contents(column: Any) -> bytes:
    """As `_contents`, for what Arrow stores, decoded as for a fit.

    pandas would round large integers beside a null, drop nanoseconds, and fail on far dates and on
    text that is not UTF-8.
    """
    import pyarrow
    from pandas.util import hash_array

    stored, types = plain_arrow(column), pyarrow.types
    if types.is_temporal(stored.type):
        stored = stored.cast(f"int{stored.type.bit_width}")
    present = stored.drop_null()
    if types.is_primitive(stored.type):
        values = np.asarray(present) + 0  # Joining dictionaries can turn −0.0 into 0.0.
    elif str(stored.type) in ("string", "large_string", "binary", "large_binary"):
        coded = present.cast("large_binary").combine_chunks().dictionary_encode()
        values = hash_array(np.asarray(coded.dictionary), categorize=False)[coded.indices]
    else:
        values = np.fromiter(present.to_pylist(), object, len(present))
    return np.asarray(stored.is_null()).tobytes() + _contents(values)


def _text_or_nothing(value: Any) -> str:
    try:
        return ascii(value) if type(value) is str else _ADDRESS.sub("", _text(value))
    except Exception:
        return ""


def _text(value: Any) -> str:
    """Write out an object. Python refuses to write a very long integer in decimal."""
    if isinstance(value, int | Fraction):
        return f"{value.numerator:x}/{value.denominator:x}"
    if isinstance(value, list | tuple | set | frozenset | dict):
        return f"[{','.join(map(_text, value.items() if isinstance(value, dict) else value))}]"
    return ascii(value)


Result = TypeVar("Result")


class DaskSource:
    """Parts follow the partitions of the first Dask field; other fields are cut to match.

    Parts stay recipes and are never scattered, so the scheduler can redo a lost worker's share.
    """

    def __init__(self, fields: Fields, single_pass: bool) -> None:
        lazy = list(filter(is_dask, fields))
        recipes = in_step(list(map(_partitions, lazy)), others=len(lazy) < len(fields))
        unlabelled = dask.delayed(without_index, pure=False)
        parts = [
            part if _is_array(field) else unlabelled(part)
            for field, recipe in zip(lazy, recipes, strict=True)
            for part in recipe
        ]
        if single_pass and all(_is_array(each) and not np.isnan(each.shape[0]) for each in lazy):
            pinned = Pinned(parts, [size for field in lazy for size in field.chunks[0]])
        else:
            pinned = pin(parts, shuffled=any(map(is_shuffled, recipes)))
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

    def only(self, positions: Index) -> "DaskSource":
        """Return the rows at ascending `positions`, which stay where they are."""
        fewer, pick = copy.copy(self), dask.delayed(rows, pure=False)
        fewer.size, fewer._parts = len(positions), []
        for start, stop, part in self._parts:
            low, high = np.searchsorted(positions, [start, stop]).tolist()
            if low < high:
                own = positions[low:high] - start
                fewer._parts.append((low, high, [pick(field, own) for field in part]))
        return fewer


def computed(fields: Fields, others: bool) -> list[Any]:
    """Bring the Dask fields into memory. `others` tells whether other rows are paired with them."""
    import dask.array as da

    arrays = [da.asarray(field) for field in fields if is_dask(field)]
    recipes = [_partitions(in_form(array, declares_sparse(array))) for array in arrays]
    if is_partly_shuffled(recipes, others or len(recipes) < len(fields)):
        raise ValueError(
            "some of the data comes out of a Dask shuffle (set_index, merge, sort_values) and some "
            "does not, so the rows cannot be paired. Compute the whole frame once, and pass its "
            "columns"
        )
    results = iter(dask.compute(*in_step(recipes, others=False)))
    return [concatenate(next(results)) if is_dask(field) else field for field in fields]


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
