"""A lazy table that is read one cache-sized chunk at a time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from operator import itemgetter
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from lipext._trusted.tables.containers import (
    Fields,
    Picked,
    common_length,
    concatenate,
    is_dask,
    length,
    rows,
    width,
)
from lipext._trusted.tables.threads import Combine, map_on_threads
from lipext._types import Index

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")

#: No chunk has more rows. Bounds on rounding error rely on it.
CHUNK_ROWS = 8192
#: `Table.sum` passes no chunk's result through more additions. They rely on that too.
SUM_DEPTH = 128

#: A chunk of wide rows holds about this many numbers, 4 MB.
_CHUNK_ENTRIES = 2**19
#: A part is one thread's task. A sample is short, so its parts have one chunk, to fill the cores.
_CHUNKS_IN_PART = 4


class Source(Protocol):
    """Rows, divided into consecutive non-empty parts that can be worked on at once."""

    size: int

    def run(self, task: Callable[[int, Fields], Any], combine: Combine[Result]) -> Result:
        """Call `task` with each part's first position and its fields, and combine the results."""

    def beside(self, array: Any) -> "Source":
        """Return the same parts with a local array as one more field."""


class LocalSource:
    """Rows that this process can address: in memory, or mapped from a file."""

    def __init__(self, fields: Fields, part_rows: int) -> None:
        self.size = common_length([length(field) for field in fields])
        self.fields = fields
        self._part_rows = part_rows

    def run(self, task: Callable[[int, Fields], Any], combine: Combine[Result]) -> Result:
        def run_part(start: int) -> Any:
            part = slice(start, start + self._part_rows)
            return task(start, tuple(rows(field, part) for field in self.fields))

        return map_on_threads(run_part, range(0, self.size, self._part_rows), combine)

    def beside(self, array: Any) -> "LocalSource":
        return LocalSource((*self.fields, array), self._part_rows)


@dataclass(frozen=True, repr=False, eq=False)
class Table(Generic[Chunk]):
    """Aligned rows, with a function that turns a slice of them into a chunk.

    Functions run where the rows are, on threads or on Dask workers, with NumPy's floating-point
    warnings off. They must not alter their argument, which may be a view of the user's data.
    """

    _source: Source
    _chunk_rows: int
    #: Makes a chunk from fields. It gets their first position too, or None if they were picked.
    _read: Callable[[int | None, Fields], Chunk]

    @staticmethod
    def of(*fields: Any, single_pass: bool = False) -> "Table[Fields]":
        """Return the table whose chunks are tuples of slices, in the type that each field has.

        A field is a NumPy array or memory map, a SciPy CSR array, a pandas object, or a Dask
        collection. Every pass sees the same rows in the same order.
        A caller that makes only one pass may spare the cost of that promise with `single_pass`.
        """
        entries = sum(map(width, fields))
        chunk_rows = min(CHUNK_ROWS, max(256, _CHUNK_ENTRIES // max(entries, 1)))
        if any(map(is_dask, fields)):
            from lipext._trusted.tables.cluster import DaskSource

            return Table(DaskSource(fields, single_pass), chunk_rows, lambda start, part: part)
        whole = tuple(Picked(field, range(length(field))) for field in fields)
        source = LocalSource(whole, chunk_rows * _CHUNKS_IN_PART)
        return Table(source, chunk_rows, lambda start, part: _gathered(part))

    @property
    def size(self) -> int:
        """The number of rows."""
        return self._source.size

    @property
    def is_local(self) -> bool:
        """Whether a pass is as cheap as reading the rows, with no cluster to wait for."""
        return isinstance(self._source, LocalSource)

    def map(self, function: Callable[[Chunk], Result]) -> "Table[Result]":
        """Return the table of `function`'s results. They are computed anew in every pass."""
        read = self._read
        return Table(
            self._source, self._chunk_rows, lambda start, part: function(read(start, part))
        )

    def beside(self, array: NDArray[Any]) -> "Table[tuple[Chunk, NDArray[Any]]]":
        """Pair each chunk with the same rows of a local array."""
        read = self._read
        return Table(
            self._source.beside(array),
            self._chunk_rows,
            lambda start, part: (read(start, part[:-1]), part[-1]),
        )

    def annotate(self, function: Callable[[Chunk], Result]) -> "Table[tuple[Chunk, Result]]":
        """Pair each chunk with a small result, which is kept between passes if rows are local."""
        read, note = self._read, self._once(lambda start, chunk: function(chunk))

        def read_with_note(start: int | None, part: Fields) -> tuple[Chunk, Result]:
            chunk = read(start, part)
            return chunk, note(start, chunk)

        return Table(self._source, self._chunk_rows, read_with_note)

    def kept(self) -> "Table[Chunk]":
        """Return the same table with every chunk computed once and held, if rows are local."""
        return Table(self._source, self._chunk_rows, self._once(self._read))

    def sum(self, function: Callable[[Chunk], Result]) -> Result:
        """Add up `function` over the chunks. It returns a number, an array or a tuple of them."""
        return self._run(function, _pairwise)

    def collect(self, function: Callable[[Chunk], Result]) -> list[Result]:
        """Return `function`'s result for each chunk, in the order of the rows."""
        return [result for part in self._run(function, list) for result in part]

    def take(self, positions: Index) -> "Table[Chunk]":
        """Return the rows at `positions`, in ascending order. A cluster's are copied to memory."""
        read, wanted, step = self._read, np.sort(positions), self._chunk_rows
        if isinstance(self._source, LocalSource):
            picked = tuple(Picked(field, wanted) for field in self._source.fields)
            return Table(
                LocalSource(picked, step),
                step,
                lambda start, part: read(None, _gathered(part)),
            )

        def pick(start: int, part: Fields) -> Fields:
            low, high = np.searchsorted(wanted, [start, start + length(part[0])])
            return tuple(rows(field, wanted[low:high] - start) for field in part)

        fields = tuple(map(concatenate, zip(*self._source.run(pick, list), strict=True)))
        source = LocalSource(fields, step)
        return Table(source, step, lambda start, part: read(None, part))

    def only(self, positions: Index) -> "Table[Chunk]":
        """As `take`, for ascending `positions`, but a cluster's rows stay where they are."""
        if self.is_local:
            return self.take(positions)
        source: Any = self._source
        return Table(source.only(positions), self._chunk_rows, self._read)

    def _once(
        self, function: Callable[[int | None, Any], Result]
    ) -> Callable[[int | None, Any], Result]:
        """Return `function`, made to hold its result for each position if rows are local."""
        if not self.is_local:
            return function
        results: dict[int, Result] = {}

        def held(start: int | None, argument: Any) -> Result:
            if start is None:
                return function(start, argument)
            if start not in results:
                results[start] = function(start, argument)
            return results[start]

        return held

    def _run(
        self, function: Callable[[Chunk], Result], combine: Callable[[Iterable[Any]], Any]
    ) -> Any:
        """Combine the results of each part's chunks, and then those of the parts."""
        read, step = self._read, self._chunk_rows  # The task must not carry the source along.

        def task(start: int, part: Fields) -> Any:
            with np.errstate(all="ignore"):
                return combine(
                    function(read(start + i, tuple(rows(f, slice(i, i + step)) for f in part)))
                    for i in range(0, length(part[0]), step)
                )

        return self._source.run(task, combine)


def _gathered(part: Fields) -> Fields:
    """Slice the fields only now, since a chunk that is held needs none of them."""
    return tuple(field.gathered() for field in part)


@np.errstate(all="ignore")
def _pairwise(items: Iterable[Any]) -> Any:
    """Add as a binary tree, holding only a logarithmic number of partial sums."""
    partial: list[Any] = []
    for count, item in enumerate(items, start=1):
        while count % 2 == 0:
            item, count = _add(partial.pop(), item), count // 2
        partial.append(item)
    return reduce(_add, reversed(partial))


def _add(left: Any, right: Any) -> Any:
    return tuple(map(_add, left, right)) if isinstance(left, tuple) else left + right


@dataclass(frozen=True, repr=False, eq=False)
class Whole(Generic[Chunk]):
    """A table of one chunk, for records that a solver needs all at once.

    It offers what `Table` does, on the calling thread, for anything with a `size` and a `take`.
    """

    _fields: tuple[Any, ...]
    _read: Callable[[tuple[Any, ...]], Chunk]

    @staticmethod
    def of(records: Result) -> "Whole[Result]":
        return Whole((records,), itemgetter(0))

    @property
    def size(self) -> int:
        return int(self._fields[0].size)

    def map(self, function: Callable[[Chunk], Result]) -> "Whole[Result]":
        read = self._read
        return Whole(self._fields, lambda fields: function(read(fields)))

    def beside(self, array: Index) -> "Whole[tuple[Chunk, Index]]":
        read = self._read
        return Whole((*self._fields, array), lambda fields: (read(fields[:-1]), fields[-1]))

    def take(self, positions: Index) -> "Whole[Chunk]":
        return Whole(tuple(field.take(positions) for field in self._fields), self._read)

    @np.errstate(all="ignore")
    def kept(self) -> "Whole[Chunk]":
        fields, read, chunk = self._fields, self._read, self._read(self._fields)
        return Whole(fields, lambda given: chunk if given is fields else read(given))

    @np.errstate(all="ignore")
    def sum(self, function: Callable[[Chunk], Result]) -> Result:
        return function(self._read(self._fields))
