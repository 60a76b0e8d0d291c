"""The search for each steep record's y, the minimiser of f(y) + ‖w − y‖ over the domain."""

from typing import NamedTuple

import numpy as np

from lipext._types import ROUNDOFF, Array, Index
from lipext.solvers._certificates import boundary
from lipext.solvers._certificates.arithmetic import row_norms
from lipext.solvers._certificates.bundles import Bundles
from lipext.solvers._certificates.oracle import Bounds, Oracle, UnanswerableError

#: The search gives a record up if its oracle fails at this many of its y in a row.
_PATIENCE = 200


class Estimates(NamedTuple):
    """The extensions f_C at a point w, in units of C, one row for each record.

    f_C(w) ≤ upper, f_C(u) ≥ lower + gradient·(u − w) on the domain, and ‖gradient‖ ≤ 1.
    """

    lower: Array
    upper: Array
    gradients: Array


class Search:
    """A batch of steep records. Any y bounds f_C from above, and the cuts bound it from below.

    Row k belongs to the record ``owners[k]``. Its cuts and its best y carry over to the next w.
    """

    def __init__(self, oracle: Oracle) -> None:
        self._oracle, self._domain = oracle, oracle.domain
        self.bundles = Bundles(oracle.domain)
        self.owners = np.zeros(0, dtype=int)
        self._best = np.zeros((0, self._domain.dim))
        self._least, self._strides, self._failures = np.zeros((3, 0))

    def open(self, index: Index, queries: Array, bounds: Bounds) -> Index:
        """Add rows for records, from the milder of the given answers and those at the centre."""
        central = self._oracle.ask(self._oracle.center, index)
        milder = bounds.slopes < central.slopes
        for mine, other in zip(central, bounds, strict=True):
            mine[milder] = other[milder]
        if np.isinf(central.slopes).any():
            raise UnanswerableError(index[np.isinf(central.slopes)])
        points = np.where(milder[:, None], queries, self._oracle.center)
        self.owners = np.concatenate([self.owners, index])
        self._best = np.concatenate([self._best, points])
        self._least = np.concatenate([self._least, central.upper])
        self._strides = np.concatenate([self._strides, np.full(len(index), 0.5)])
        self._failures = np.concatenate([self._failures, np.zeros(len(index))])
        return self.bundles.open(points, central)

    def record(self, rows: Index, queries: Array, bounds: Bounds, point: Array) -> None:
        """Take in one answer for each row, for w at `point`."""
        self._improve(rows, queries, bounds, point)
        self.bundles.add_cuts(rows, queries, bounds, True)

    def refine(self, rows: Index, point: Array, tolerance: float, rounds: int) -> Estimates:
        """Solve each bundle's program, query its y, and repeat until the bounds meet or stall."""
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
            queries = boundary.nearest(self._domain, solved.minimisers)
            bounds = self._oracle.ask(queries, self.owners[mine])
            self._improve(mine, queries, bounds, point)
            widths = self._upper(rows, point) - lower
            narrower = widths < 0.99 * narrowest
            narrowest = np.where(narrower, widths, narrowest)
            idle = np.where(narrower, 0, idle + 1)
            idle[todo[np.isinf(bounds.slopes)]] = 0
            patience = np.where(widths[todo] <= solved.resolutions, 1, rounds / 4)
            wide = ~(widths[todo] <= tolerance) & (idle[todo] < patience)
            if widths.mean() <= tolerance:
                break
            self.bundles.add_cuts(mine, queries, bounds, wide)
            todo, mine, queries = todo[wide], mine[wide], queries[wide]
            if not todo.size:
                break
            self._fence(mine, solved.minimisers[wide], queries, solved.pushed[wide], tolerance)
            if attempt:
                self._step_back(mine, queries, bounds.slopes[wide], point)
        return Estimates(lower, self._upper(rows, point), gradients)

    def _upper(self, rows: Index, point: Array) -> Array:
        return self._least[rows] + self._distances(self._best[rows], point)

    def _distances(self, queries: Array, point: Array) -> Array:
        return row_norms(queries - point) * (1 + (self._domain.dim + 4) * ROUNDOFF)

    def _improve(self, rows: Index, queries: Array, bounds: Bounds, point: Array) -> None:
        """Keep the queries that give a lower upper bound."""
        better = bounds.upper + self._distances(queries, point) < self._upper(rows, point)
        self._best[rows[better]], self._least[rows[better]] = queries[better], bounds.upper[better]

    def _fence(
        self, rows: Index, minimisers: Array, queries: Array, pushed: Array, tolerance: float
    ) -> None:
        """Add two half-spaces where y left the domain: one cuts it off, one fits the multiplier."""
        outside = np.flatnonzero(row_norms(minimisers - queries) > self._oracle.blur)
        if outside.size:
            far = boundary.pull_in(self._domain, np.vstack([minimisers[outside], pushed[outside]]))
            near = np.vstack([queries[outside], self._domain._project(far[len(outside) :])])
            normals, levels = boundary.separating(self._domain, far, near, 1e-5 * tolerance)
            for half in np.split(np.arange(len(near)), 2):
                spaces = boundary.HalfSpaces(normals[half], levels[half])
                self.bundles.add_half_spaces(rows[outside], spaces)

    def _step_back(self, rows: Index, queries: Array, ahead: Array, point: Array) -> None:
        """Query between the best y and the last: halfway, or nearer while the oracle fails.

        Cuts alone creep down an exponential one step at a time, and say nothing of an overflow.
        `ahead` holds the slopes at the last y.
        """
        moved = (queries != self._best[rows]).any(axis=1)
        if not moved.any():
            return
        rows, best = rows[moved], self._best[rows[moved]]
        between = self._domain._project(best + self._strides[rows, None] * (queries[moved] - best))
        bounds = self._oracle.ask(between, self.owners[rows])
        self.record(rows, between, bounds, point)
        failed = np.isinf(bounds.slopes)
        shorter = self._strides[rows] * np.where(failed, 0.25, 1.0)
        self._strides[rows] = np.where(np.isinf(ahead[moved]), shorter, 0.5)
        self._failures[rows] = np.where(np.isinf(ahead[moved]), self._failures[rows] + 1, 0)
        cornered = failed & (row_norms(between - best) <= 4 * self._oracle.blur)
        lost = cornered | (self._failures[rows] > _PATIENCE)
        if lost.any():
            raise UnanswerableError(self.owners[rows[lost]])
