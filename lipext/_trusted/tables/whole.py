"""A table of one chunk, for records that a solver needs all at once."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, Generic, TypeVar

import numpy as np

from lipext._types import Index

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")


@dataclass(frozen=True, repr=False, eq=False)
class Whole(Generic[Chunk]):
    """What `Table` offers, on the calling thread, for anything with a `size` and a `take`."""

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
