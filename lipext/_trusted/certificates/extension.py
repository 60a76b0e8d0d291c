"""A certified oracle for each record's extension, min over y in the domain of f(y) + ‖w − y‖."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from lipext._trusted.arithmetic import polar
from lipext._trusted.certificates import boundary, multipliers
from lipext._trusted.certificates.oracle import Oracle, OracleBounds
from lipext._trusted.certificates.steep_records import ROUNDS, Estimates, SteepRecords
from lipext._types import ROUNDOFF, Array, Index, Mask

#: Searches are kept between evaluations until their cuts hold this many numbers.
_MEMORY = 200_000_000

#: Solves the SOCPs of the records at an index, for w at a point.
SocpSolver: TypeAlias = Callable[[Index, Array], multipliers.Claims]


class Extension:
    """Evaluates the extensions, and remembers the steep records' cuts for the next point.

    A record with a subgradient of norm at most C at w is mild: there f_C = f, with the same
    subgradient. The steep ones are shared out among searches of bounded size.
    """

    def __init__(self, oracle: Oracle) -> None:
        self.oracle, self._domain = oracle, oracle.domain
        self._capacity = min(4096, 1 + 8_000_000 // (self._domain.dim * (self._domain.dim + 8)))
        self._searches: list[SteepRecords] = []
        self._homes, self._rows = np.full((2, oracle.records.size), -1)

    def evaluate(
        self, point: Array, tolerance: float, inside: bool = True, solver: SocpSolver | None = None
    ) -> Estimates:
        """Bound the extensions at `point`, aiming at a mean width of `tolerance`.

        `inside` says that the point is in the domain, up to the tolerance of its projection.
        A steep record takes its subgradient from `solver`, if that one can be certified.
        """
        query = point if inside else boundary.nearest(self._domain, point[None])[0]
        bounds = self.oracle.ask(query)
        if self._domain.diameter == 0:
            return _from_one_point(bounds, point - query)
        result = Estimates(*bounds[:3])
        steep = np.flatnonzero(self.steep(bounds) | (not inside))
        tolerance *= len(self._rows) / max(len(steep), 1)
        if solver is not None:
            steep = np.setdiff1d(steep, self._adopt(solver, steep, point, tolerance, result))
        queries = np.broadcast_to(query, (len(steep), len(query)))
        for search, rows, kept in self._record(steep, queries, bounds.take(steep), point):
            estimates = search.refine(rows, point, tolerance, ROUNDS * (1 if kept else 100))
            for whole, part in zip(result, estimates, strict=True):
                whole[search.owners[rows]] = part
        return result

    def _adopt(
        self, solver: SocpSolver, index: Index, point: Array, tolerance: float, result: Estimates
    ) -> Index:
        """Write the solver's certified claims into `result`, and return whose they are."""
        adopted = [index[:0]]
        for start in range(0, len(index), self._capacity):
            claims = solver(index[start : start + self._capacity], point)
            if claims.owners.size:
                estimates = multipliers.certified(self.oracle, claims, point, tolerance)
                tight = estimates.upper - estimates.lower <= tolerance
                adopted.append(claims.owners[tight])
                for whole, part in zip(result, estimates, strict=True):
                    whole[adopted[-1]] = part[tight]
        return np.concatenate(adopted)

    def steep(self, bounds: OracleBounds) -> Mask:
        """Say which answers may have a subgradient longer than C."""
        return bounds.slopes > 1 + (self._domain.dim + 4) * ROUNDOFF

    def suggest(self, index: Index, guesses: Array, point: Array) -> None:
        """Query the records at `index` where another solver puts their y, for w at `point`."""
        guesses = boundary.nearest(self._domain, guesses)
        for _ in self._record(index, guesses, self.oracle.ask(guesses, index), point):
            pass

    def _record(
        self, index: Index, queries: Array, bounds: OracleBounds, point: Array
    ) -> Iterator[tuple[SteepRecords, Index, bool]]:
        """Give each answer to its record's search. Yield each search, its rows, and if it is kept.

        Once memory is short, the last searches are dropped, and start afresh at the next point.
        """
        homes, number, held = self._homes[index], 0, 0
        waiting = np.flatnonzero(homes < 0)
        while number < len(self._searches) or waiting.size:
            if number == len(self._searches):
                self._searches.append(SteepRecords(self.oracle))
            search = self._searches[number]
            new, waiting = np.split(waiting, [self._capacity - len(search.owners)])
            if new.size:
                self._rows[index[new]] = search.open(index[new], queries[new], bounds.take(new))
                self._homes[index[new]] = homes[new] = number
            mine, kept = np.flatnonzero(homes == number), held <= _MEMORY
            if mine.size:
                search.record(self._rows[index[mine]], queries[mine], bounds.take(mine), point)
                yield search, self._rows[index[mine]], kept
            held += search.bundles.memory
            if not kept:
                self._homes[search.owners], self._searches[number] = -1, SteepRecords(self.oracle)
            number += 1


def _from_one_point(bounds: OracleBounds, offset: Array) -> Estimates:
    """Return the extensions from a domain that is a single point, at `offset` from it."""
    length, direction = polar(offset)
    error = 2 * (len(offset) + 4) * ROUNDOFF * length
    gradients = np.tile(direction, (len(bounds.lower), 1))
    return Estimates(bounds.lower + (length - error), bounds.upper + (length + error), gradients)
