"""Where a table's rows are."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

from lipext._trusted.tables.containers import Fields, length, rows
from lipext._trusted.tables.threads import Combine, map_on_threads

Result = TypeVar("Result")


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


def common_length(lengths: Sequence[int]) -> int:
    """Return the number of rows that all fields share."""
    if len(set(lengths)) > 1:
        raise ValueError(
            "the data has inconsistent numbers of samples: its fields differ in length"
        )
    if lengths[0] == 0:
        raise ValueError("the data is empty: it has no records")
    return lengths[0]
