"""Each person's rows as one record, whose loss is the mean of the rows' losses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lipext._trusted.losses.base import Answer, Records
from lipext._types import Array, Index

#: Sums are taken this many terms at a time, so that their rounding grows only as a logarithm.
_BLOCK = 8


@dataclass(frozen=True, eq=False, repr=False)
class Runs:
    """Consecutive runs of rows, of which number p is ``counts[p]`` long. None is empty."""

    counts: Index

    def take(self, index: Index) -> tuple["Runs", Index]:
        """Return the runs at `index`, and the positions of their rows."""
        counts = self.counts[index]
        shifts = _starts(self.counts)[index] - _starts(counts)
        return Runs(counts), np.repeat(shifts, counts) + np.arange(counts.sum())

    def spread(self, points: Array) -> Array:
        """Give each row its run's point. A shared point stays shared."""
        return points if points.ndim == 1 else np.repeat(points, self.counts, axis=0)

    def mean(self, rows: Array) -> Array:
        """Return each run's mean row. Even its rounding depends on that run alone."""
        rows = (rows.T / self._divisors).T
        for starts in self._blocks:
            rows = np.add.reduceat(rows, starts, axis=0)
        return rows

    @cached_property
    def roundings(self) -> Array:
        """Bound, for each run, the roundings that one of its rows passes through in `mean`."""
        levels = np.floor(np.log2(self.counts) / np.log2(_BLOCK)) + 1
        return np.minimum(self.counts, (_BLOCK - 1) * levels + 1)

    @cached_property
    def _divisors(self) -> Index:
        return np.repeat(self.counts, self.counts)

    @cached_property
    def _blocks(self) -> list[Index]:
        """Where the blocks start, at each level of the tree of sums."""
        levels: list[Index] = []
        counts = self.counts
        while counts.max(initial=1) > 1:
            places = np.arange(counts.sum()) - np.repeat(_starts(counts), counts)
            levels.append(np.flatnonzero(places % _BLOCK == 0))
            counts = -(-counts // _BLOCK)
        return levels


@dataclass(eq=False, repr=False)
class PersonRecords(Records):
    """Record p has the mean loss of run p of `rows`.

    Rows can cancel in a mean, which then hides their rounding error. So the rule for extreme
    records and the certificate both look at the rows, and this must be the outermost wrapper.
    """

    rows: Records
    runs: Runs

    def __post_init__(self) -> None:
        self.size, self.dim = len(self.runs.counts), self.rows.dim

    def take(self, index: Index) -> "PersonRecords":
        runs, positions = self.runs.take(index)
        return PersonRecords(self.rows.take(positions), runs)

    @np.errstate(all="ignore")
    def oracle(self, points: Array) -> Answer:
        return Answer(*map(self.runs.mean, self.rows.oracle(self.runs.spread(points))))


def by_person(records: Records, persons: Index) -> PersonRecords:
    """Return one record for each person, given each row's code in ``range(n_persons)``."""
    persons = np.asarray(persons)
    if persons.shape != (records.size,) or persons.dtype.kind not in "iu":
        raise ValueError("persons must hold one integer code for each row")
    codes, counts = np.unique(persons, return_counts=True)
    if not np.array_equal(codes, np.arange(len(codes))):
        raise ValueError("the persons' codes must be 0, 1, 2 and so on, with none left out")
    return PersonRecords(records.take(np.argsort(persons, kind="stable")), Runs(counts))


def _starts(counts: Index) -> Index:
    return np.cumsum(counts) - counts
