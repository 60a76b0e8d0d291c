"""Settles what a table's dtypes leave unsaid: the kind of a column of objects, and the labels.

Each has a default, which is public. Any other answer comes with a `PrivacyLeakWarning`, unless so
many units back it that no neighbouring table gives another without a warning or a refusal.
So two neighbours that are both read in silence have one schema.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from lipext._trusted.frames.persons import NOBODY, Coded, identifiers, numbered, persons_of
from lipext._trusted.silence import quiet
from lipext._trusted.tables import Table, is_dask
from lipext._types import Index


@dataclass(frozen=True, repr=False, eq=False)
class Voters:
    """Counts, without noise, the units that hold each value. No count comes out.

    Attributes
    ----------
    groups : result of `as_vector`, optional
        With it, each person is counted once, whatever the number of their rows.
    lenient : bool
        Whether what is outvoted becomes a blank. Otherwise any dissent is refused.
    """

    groups: Any = None
    lenient: bool = False

    @property
    def safe_lead(self) -> int:
        """The least lead of one answer over every other that is safe from any one unit.

        A replacement takes one vote from an answer, and may give it to another. A lenient reading
        must then still find it ahead and `common`. A strict one need only find one holder.
        """
        return 3 if self.lenient else 2

    def holders(self, field: Any, read: Callable[[Any], Coded]) -> Counter[Any]:
        """Return how many units hold each of the values that `read` finds in a field."""
        own, read_own = _sliceable(field, read)
        if self.groups is None:
            chunks = Table.of(own, single_pass=True).collect(lambda c: _counts(read_own(c[0])))
        else:
            found, persons = self._with_persons(own, read_own)
            codes, keys = numbered(found)
            known = (codes != NOBODY) & (persons != NOBODY)
            pairs = np.unique_counts(persons[known] * len(keys) + codes[known]).values
            chunks = [_counts((keys, pairs % max(len(keys), 1)))]
        holders: Counter[Any] = Counter()
        with quiet():
            for key, count in chain(*chunks):
                holders[key] += count
        del holders[None]
        return holders

    def _with_persons(self, field: Any, read: Callable[[Any], Coded]) -> tuple[list[Coded], Index]:
        """Only one table of both can pair the rows of Dask collections."""
        if not is_dask(self.groups):
            table = Table.of(field, self._persons, single_pass=True)
            return table.collect(lambda chunk: read(chunk[0])), self._persons
        table = Table.of(field, self.groups, single_pass=True)
        both = table.collect(lambda chunk: (read(chunk[0]), identifiers(chunk[1], lenient=True)))
        return [own for own, _ in both], numbered([who for _, who in both])[0]

    @cached_property
    def _persons(self) -> Index:
        return persons_of(self.groups, lenient=True)


def common(holders: Mapping[Any, int]) -> dict[Any, int]:
    """Leave out what only one unit holds."""
    return {key: count for key, count in holders.items() if count > 1}


def _sliceable(field: Any, read: Callable[[Any], Coded]) -> tuple[Any, Callable[[Any], Coded]]:
    """A field in memory is read once. Each slice then gets only the values that it uses."""
    if is_dask(field):
        return field, read
    keys, places = read(field)

    def read_slice(part: Index) -> Coded:
        used, inverse = np.unique(part, return_inverse=True)
        return [keys[place] for place in used], inverse

    return places, read_slice


def _counts(coded: Coded) -> list[tuple[Hashable, int]]:
    used, counts = np.unique(coded[1], return_counts=True)
    return [(coded[0][place], count) for place, count in zip(used, counts.tolist(), strict=True)]
