"""Makes every pass over Dask partitions see the same rows, in the same order.

A graph that has no shuffle, and gives the same rows twice, is computed anew in each pass. Any other
is computed once and held. Whatever Dask may compute again is compared with a checksum in each pass.
"""

import os
import pickle
import tempfile
import threading
import weakref
import zlib
from fractions import Fraction
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.base import get_scheduler
from dask.delayed import Delayed
from scipy import sparse

from lipext._trusted.tables.containers import length

#: Without a cluster, rows that are held move from memory to a temporary file at this size.
_MEMORY_BYTES = 2**28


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
    return length(part), zlib.crc32(_contents(part))


@np.errstate(all="ignore")
def _contents(part: Any) -> bytes:
    """Return bytes that depend on the values and their order, and not on how they are stored."""
    if sparse.issparse(part):
        entries = part.tocoo()
        return b"".join(map(_contents, (entries.data, *entries.coords)))
    if hasattr(part, "iloc"):
        from pandas.util import hash_pandas_object

        try:
            part = hash_pandas_object(part, index=False)
        except (TypeError, ValueError):  # It holds objects that pandas cannot hash.
            part = part.astype(object)
    values = np.asarray(part)
    if values.dtype.hasobject:
        return _text(values.tolist()).encode()
    if values.dtype == np.longdouble:  # Its padding is arbitrary.
        values = values.astype(float)
    return values.tobytes()


def _text(value: Any) -> str:
    """Write out an object. Python refuses to write a very long integer in decimal."""
    if isinstance(value, int | Fraction):
        return f"{value.numerator:x}/{value.denominator:x}"
    if isinstance(value, list | tuple | set | frozenset | dict):
        return f"[{','.join(map(_text, value.items() if isinstance(value, dict) else value))}]"
    return ascii(value)
