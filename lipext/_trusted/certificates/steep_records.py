"""The search for each steep record's y, the minimiser of f(y) + ‖w − y‖ over the domain."""

from typing import NamedTuple

import numpy as np

from lipext._errors import CertificationError
from lipext._trusted.arithmetic import dots, row_norms
from lipext._trusted.certificates import boundary, edges
from lipext._trusted.certificates.bundles import Bundles
from lipext._trusted.certificates.oracle import WALL, Oracle, OracleBounds
from lipext._types import ROUNDOFF, Array, Index

#: The most rounds of cuts in one evaluation, for a search that goes on at the next.
ROUNDS = 40
#: A record's edges are no longer sought once this many in a row gave no half-space.
_MOST_MISSES = 8
#: A point that is this many diameters beyond an edge is always worth a half-space.
_COARSEST = 1e-5


class NotFiniteError(CertificationError):
    """A record has no finite answer to start from. The rule for extreme records prevents this."""


class Estimates(NamedTuple):
    """The extensions f_C at a point w, in units of C, one row for each record.

    f_C(w) ≤ upper, f_C(u) ≥ lower + gradient·(u − w) on the domain, and ‖gradient‖ ≤ 1.
    """

    lower: Array
    upper: Array
    gradients: Array


class SteepRecords:
    """A batch of steep records. Any y bounds f_C from above, and the cuts bound it from below.

    Row k belongs to the record ``owners[k]``. Its cuts and its best y carry over to the next w.
    """

    def __init__(self, oracle: Oracle) -> None:
        self._oracle, self._domain = oracle, oracle.domain
        self.bundles = Bundles(oracle.domain)
        self.owners = np.zeros(0, dtype=int)
        self._best, self._origins = np.zeros((2, 0, self._domain.dim))
        self._least, self._misses, self._futile = np.zeros((3, 0))
        self._attempts = 0

    def open(self, index: Index, queries: Array, bounds: OracleBounds) -> Index:
        """Add rows for records, from the milder of the given answers and those at the centre."""
        central = self._oracle.ask(self._oracle.center, index)
        milder = bounds.slopes < central.slopes
        origins = np.where(np.isinf(central.slopes)[:, None], queries, self._oracle.center)
        for mine, other in zip(central, bounds, strict=True):
            mine[milder] = other[milder]
        if np.isinf(central.slopes).any():
            raise NotFiniteError("the loss or its subgradient is not finite at the domain's centre")
        points = np.where(milder[:, None], queries, self._oracle.center)
        self.owners = np.concatenate([self.owners, index])
        self._best = np.concatenate([self._best, points])
        self._least = np.concatenate([self._least, central.upper])
        self._origins = np.concatenate([self._origins, origins])
        self._misses = np.concatenate([self._misses, np.zeros(len(index))])
        self._futile = np.concatenate([self._futile, np.zeros(len(index))])
        return self.bundles.open(points, central)

    def record(self, rows: Index, queries: Array, bounds: OracleBounds, point: Array) -> None:
        """Take in one answer for each row, for w at `point`."""
        self._improve(rows, queries, bounds, point)
        self.bundles.add_cuts(rows, queries, bounds, True)

    def refine(
        self, rows: Index, point: Array, tolerance: float, rounds: int, each: bool = False
    ) -> Estimates:
        """Solve each bundle's program, query its y, and repeat until the bounds meet or stall.

        `tolerance` is for the mean width, unless `each` is set.
        """
        lower, gradients = np.full(len(rows), -np.inf), np.zeros((len(rows), len(point)))
        todo, narrowest = np.arange(len(rows)), np.full(len(rows), np.inf)
        idle, diameter = np.zeros(len(rows)), self._domain.diameter
        for attempt in range(rounds):
            mine = rows[todo]
            solved = self.bundles.solve(mine, point, min(tolerance, diameter))
            self.bundles.restart(mine[~(solved.lower >= lower[todo] - diameter)])
            higher = solved.lower > lower[todo]
            lower[todo[higher]], gradients[todo[higher]] = (
                solved.lower[higher],
                solved.gradients[higher],
            )
            projected = boundary.nearest(self._domain, solved.minimisers)
            queries, bounds = self._ask_finite(mine, projected)
            self._improve(mine, queries, bounds, point)
            widths = self._upper(rows, point) - lower
            narrower = widths < 0.99 * narrowest
            narrowest = np.where(narrower, widths, narrowest)
            idle = np.where(narrower, 0, idle + 1)
            patience = np.where(widths[todo] <= solved.resolutions, 1, rounds / 4)
            wide = ~(widths[todo] <= tolerance) & (idle[todo] < patience)
            if (widths.max() if each else widths.mean()) <= tolerance:
                break
            self.bundles.add_cuts(mine, queries, bounds, wide)
            todo, mine, queries, projected = (x[wide] for x in (todo, mine, queries, projected))
            if not todo.size:
                break
            retreats, slopes = row_norms(projected - queries), bounds.slopes[wide]
            slack = tolerance * min(1e-5, 0.01 / slopes.max(initial=1.0))
            self._add_half_spaces(
                mine, solved.minimisers[wide], projected, solved.pushed[wide], slack
            )
            edged = retreats > np.maximum(tolerance / 4 / (1 + slopes), self._futile[mine])
            edged &= slopes < WALL
            self._add_edges(mine[edged], projected[edged], retreats[edged])
            if attempt:
                self._step_back(mine[~edged], queries[~edged], point)
        return Estimates(lower, self._upper(rows, point), gradients)

    def _upper(self, rows: Index, point: Array) -> Array:
        return self._least[rows] + self._distances(self._best[rows], point)

    def _distances(self, queries: Array, point: Array) -> Array:
        return row_norms(queries - point) * (1 + (self._domain.dim + 4) * ROUNDOFF)

    def _improve(self, rows: Index, queries: Array, bounds: OracleBounds, point: Array) -> None:
        """Keep the queries that give a lower upper bound."""
        better = bounds.upper + self._distances(queries, point) < self._upper(rows, point)
        self._best[rows[better]], self._least[rows[better]] = queries[better], bounds.upper[better]

    def _add_half_spaces(
        self, rows: Index, minimisers: Array, queries: Array, pushed: Array, slack: float
    ) -> None:
        """Add two half-spaces where y left the domain: one cuts it off, one fits the multiplier."""
        outside = np.flatnonzero(row_norms(minimisers - queries) > self._oracle.backward_error)
        if outside.size:
            far = boundary.pull_in(self._domain, np.vstack([minimisers[outside], pushed[outside]]))
            near = np.vstack([queries[outside], self._domain._project(far[len(outside) :])])
            normals, levels = boundary.separating(self._domain, far, near, slack)
            for half in np.split(np.arange(len(near)), 2):
                spaces = boundary.HalfSpaces(normals[half], levels[half])
                self.bundles.add_half_spaces(rows[outside], spaces)

    def _ask_finite(self, rows: Index, queries: Array) -> tuple[Array, OracleBounds]:
        """Query each row, or, if that fails, the last finite point on the way there."""
        bounds = self._oracle.ask(queries, self.owners[rows])
        failed = np.flatnonzero(np.isinf(bounds.slopes) & (self._misses[rows] < _MOST_MISSES))
        if failed.size:
            index, queries = self.owners[rows[failed]], queries.copy()
            records, origins = self._oracle.records.take(index), self._origins[rows[failed]]
            queries[failed] = edges.last_finite(records, self._domain, origins, queries[failed])
            for whole, part in zip(bounds, self._oracle.ask(queries[failed], index), strict=True):
                whole[failed] = part
        return queries, bounds

    def _add_edges(self, rows: Index, points: Array, retreats: Array) -> None:
        """Try to cut off failing points, which are `retreats` beyond the last finite ones."""
        if not rows.size:
            return
        self._attempts += 1
        records, origins = self._oracle.records.take(self.owners[rows]), self._origins[rows]
        spaces = edges.enclosing(records, self._domain, origins, points, self._attempts)
        self.bundles.add_half_spaces(rows, spaces)
        void = np.isinf(spaces.levels)
        self._misses[rows] = np.where(void, self._misses[rows] + 1, 0)
        uncut = ~void & (spaces.levels + dots(spaces.normals, points - self._domain._center) <= 0)
        self._futile[rows[uncut]] = np.minimum(
            2 * retreats[uncut], _COARSEST * self._domain.diameter
        )

    def _step_back(self, rows: Index, queries: Array, point: Array) -> None:
        """Query halfway from the best y to the last. Cuts alone creep down an exponential."""
        moved = (queries != self._best[rows]).any(axis=1)
        if moved.any():
            rows = rows[moved]
            between = self._domain._project((self._best[rows] + queries[moved]) / 2)
            self.record(rows, between, self._oracle.ask(between, self.owners[rows]), point)
