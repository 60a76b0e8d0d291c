"""A certified oracle for each record's extension, min over y in the domain of f(y) + ‖w − y‖."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from lipext._trusted.arithmetic import dots, polar, row_norms
from lipext._trusted.certificates import boundary
from lipext._trusted.certificates.oracle import Oracle, OracleBounds
from lipext._trusted.certificates.steep_records import ROUNDS, Estimates, SteepRecords
from lipext._trusted.guard import positions, proposed
from lipext._types import ROUNDOFF, Array, Index, Mask


class Claims(NamedTuple):
    """A solver's y and g for each record in `owners`, in units of C."""

    owners: Index
    minimisers: Array
    multipliers: Array


class _Tilted(Oracle):
    """Bounds on [f(y) + g·(w − y)]/level, with each record's own g."""

    def __init__(self, oracle: Oracle, tilts: Array, point: Array, level: float) -> None:
        self._oracle, self._tilts, self._point, self._level = oracle, tilts, point, level
        self.records, self.domain = oracle.records, oracle.domain
        self.center, self.backward_error = oracle.center, oracle.backward_error

    def ask(self, points: Array, index: Index | None = None) -> OracleBounds:
        lower, upper, gradients, slopes = self._oracle.ask(points, index)
        tilts, steps = self._tilts if index is None else self._tilts[index], self._point - points
        sizes = row_norms(np.atleast_2d(steps)) + (1 + slopes) * self.domain.diameter
        errors = (self.domain.dim + 8) * ROUNDOFF * sizes
        lower = lower + dots(tilts, steps) - errors - 4 * ROUNDOFF * abs(lower)
        upper = upper + dots(tilts, steps) + errors + 4 * ROUNDOFF * abs(upper)
        gradients = np.where(np.isinf(slopes)[:, None], 0.0, gradients - tilts) / self._level
        slopes = np.where(np.isinf(slopes), np.inf, row_norms(gradients))
        return OracleBounds(lower / self._level, upper / self._level, gradients, slopes)


def certified_claims(oracle: Oracle, claims: Claims, point: Array, tolerance: float) -> Estimates:
    """Bound the extensions at `point`, with the claimed slopes, to `tolerance` if they allow.

    This certifies the multiplier g that an interior-point solver claims for a record's SOCP.
    If ‖g‖ ≤ 1, then ‖u − y‖ ≥ g·(u − y), so the extension at any u is at least

        g·(u − w) + min over y in the domain of [f(y) + g·(w − y)].

    The minimum is the paper's dual objective. It is bounded from below by the oracle's cuts and the
    domain's projections alone, so neither the solver nor the cone form is trusted.
    """
    domain, index = oracle.domain, claims.owners
    stretch = 1 + (domain.dim + 4) * ROUNDOFF
    lengths = np.maximum(row_norms(claims.multipliers) * stretch, 1.0)
    tilts = np.zeros((oracle.records.size, domain.dim))
    tilts[index] = claims.multipliers / lengths[:, None]
    queries = boundary.nearest(domain, claims.minimisers)
    upper = oracle.ask(queries, index).upper + row_norms(point - queries) * stretch

    # Where the loss is smooth at y, its one cut there is often enough.
    cuts = _Tilted(oracle, tilts, point, 1.0).ask(queries, index)
    lower = cuts.lower - domain._support_gap(queries, -cuts.gradients)
    wide = np.flatnonzero(~(upper - lower <= tolerance) & np.isfinite(upper))
    if wide.size:
        # An extension at a level this low is constant on the domain, to within the tolerance.
        span = float(np.linalg.norm(point - domain._center)) + domain._geometry.radius
        level = min(tolerance / (4 * span), 1.0)
        tilted = _Tilted(oracle, tilts, point, level)
        search, bounds = SteepRecords(tilted), tilted.ask(queries[wide], index[wide])
        rows = search.open(index[wide], queries[wide], bounds)
        search.record(rows, queries[wide], bounds, point)
        least = search.refine(rows, point, span, ROUNDS + 4 * domain.dim, each=True).lower
        lower[wide] = np.fmax(lower[wide], level * (least - span * stretch))
    return Estimates(lower - 4 * ROUNDOFF * abs(lower), upper, tilts[index])


#: Searches are kept between evaluations until their cuts hold this many numbers.
_MEMORY = 200_000_000

#: Solves the SOCPs of the records at an index, for w at a point.
SocpSolver: TypeAlias = Callable[[Index, Array], Claims]


class Extension:
    """Evaluates the extensions, and remembers the steep records' cuts for the next point.

    A record with a subgradient of norm at most C at w is mild: there f_C = f, with the same
    subgradient. The steep ones are shared out among searches of bounded size.
    """

    #: Whether the ellipsoid method takes over from a search that leaves its bounds too wide.
    insistent = False

    def __init__(self, oracle: Oracle) -> None:
        self.oracle, self._domain = oracle, oracle.domain
        self._capacity = min(4096, 1 + 8_000_000 // (self._domain.dim * (self._domain.dim + 8)))
        self._searches: list[SteepRecords] = []
        self._homes, self._rows = np.full((2, oracle.records.size), -1)
        #: How many subgradients of steep records came from a solver, and how many from the cuts.
        self.adopted = self.searched = 0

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
            adopted = self._adopt(solver, steep, point, tolerance, result)
            steep = np.setdiff1d(steep, adopted)
            self.adopted += len(adopted)
        self.searched += len(steep)
        queries = np.broadcast_to(query, (len(steep), len(query)))
        for search, rows, kept in self._record(steep, queries, bounds.take(steep), point):
            estimates = search.refine(rows, point, tolerance, ROUNDS * (1 if kept else 100))
            if self.insistent:
                search.insist(rows, point, tolerance, estimates)
            for whole, part in zip(result, estimates, strict=True):
                whole[search.owners[rows]] = part
        return result

    def _adopt(
        self, solver: SocpSolver, index: Index, point: Array, tolerance: float, result: Estimates
    ) -> Index:
        """Write the solver's certified claims into `result`, and return whose they are."""
        adopted = [index[:0]]
        for start in range(0, len(index), self._capacity):
            asked = index[start : start + self._capacity]
            owners, minimisers, multipliers = solver(asked.copy(), point.copy())
            owners = positions(owners, len(self._rows))
            shape = len(owners), len(point)
            claims = Claims(owners, proposed(minimisers, shape), proposed(multipliers, shape))
            if claims.owners.size:
                estimates = certified_claims(self.oracle, claims, point, tolerance)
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
