"""Convex quadratics minimised over a polyhedron, to rounding accuracy, by an active-set method.

HiGHS cannot take its place. It is as accurate on generic programs, but fails on most of those whose
facets nearly coincide, so that projections go unproved. On some programs of `polish` it also prints
to standard output in spite of `output_flag`, or aborts the process, and either could reveal a
record. docs/proofs/projections.md has the figures.
"""

from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, qr

from lipext._search.quadratics.ball import Cholesky
from lipext._types import ROUNDOFF, Array

#: Guesses of the binding rows that settle at all do so in fewer rounds than this.
_MOST_GUESSES = 20
#: A unit normal this near to the span of the others depends on them.
_DEPENDENT = 1e-9


class Optimum(NamedTuple):
    """A step, and a non-negative multiplier for each row."""

    step: Array
    multipliers: Array


@dataclass(frozen=True)
class QuadraticProgram:
    """Minimise gradient·s + s·hessian·s / 2 subject to normals·s ≤ slack, with unit normals."""

    hessian: Array
    gradient: Array
    normals: Array
    slack: Array

    def solve(
        self,
        feasible: Array | None = None,
        hint: list[int] | None = None,
        noise: Array | float = 0.0,
    ) -> Optimum:
        """Return the minimum, given a `feasible` step (zero by default).

        The rows `hint` (by default those with no slack) are a first guess of which rows bind, and
        each guess's minimum suggests the next. Guesses can go round in a circle, so a primal
        active-set method, which never leaves the polyhedron, has the last word. `noise` is the
        rounding error of the slack.
        """
        rows = np.flatnonzero(self.slack == 0).tolist() if hint is None else hint
        tried: set[frozenset[int]] = set()
        best = None
        while frozenset(rows) not in tried and len(tried) < _MOST_GUESSES:
            tried.add(frozenset(rows))
            step, multipliers = self._face_minimum(self.gradient, rows, self.slack[rows])
            excess = self.normals @ step - self.slack - noise - _rounding(step)
            if (excess <= 0).all():
                if (multipliers >= 0).all():
                    return self._minimum(step, rows, multipliers)
                best = step, rows
            rows = self._next_guess(list(compress(rows, multipliers > 0)), excess)
        if best is not None:
            return self._walk(*best)
        step = np.zeros_like(self.gradient) if feasible is None else feasible
        binding = self.slack - self.normals @ step <= noise + _rounding(step)
        return self._walk(step, [row for row in rows if binding[row]])

    def _next_guess(self, pushing: list[int], excess: Array) -> list[int]:
        """Return independent rows from those that push, and then from the most violated."""
        priorities = np.where(excess > 0, excess / excess.max(), 0.0)
        priorities[pushing] = 2.0
        rows = np.flatnonzero(priorities > 0)
        if not rows.size:
            return []
        weighted = self.normals[rows].T * priorities[rows]
        triangle, order = qr(weighted, mode="r", pivoting=True, check_finite=False)
        sizes = np.abs(np.diag(triangle))
        rows = rows[order[: len(sizes)]]
        return rows[sizes > _DEPENDENT * priorities[rows]].tolist()

    def _face_minimum(self, gradient: Array, rows: list[int], slack: Array) -> tuple[Array, Array]:
        """Return the best step at which `rows` bind, and their multipliers; NaN if they depend."""
        count, normals = len(rows), self.normals[rows]
        if count == 0:
            return -Cholesky(self.hessian).solve(gradient), np.zeros(0)
        basis, triangle = np.linalg.qr(normals.T, mode="complete")
        across, along, triangle = basis[:, :count], basis[:, count:], triangle[:count]
        if count > len(gradient) or not np.abs(np.diag(triangle)).min() > 64 * ROUNDOFF:
            return np.full(len(gradient), np.nan), np.full(count, np.nan)
        reduced = Cholesky(along.T @ self.hessian @ along) if along.size else None
        step, multipliers = np.zeros(len(gradient)), np.zeros(count)
        # The second pass refines the first, so that small entries are accurate too.
        for _ in range(2):
            step += across @ lapack.dtrtrs(triangle, slack - normals @ step, trans=1)[0]
            force = gradient + multipliers @ normals
            if reduced is not None:
                step -= along @ reduced.solve((force + self.hessian @ step) @ along)
            multipliers -= lapack.dtrtrs(triangle, (force + self.hessian @ step) @ across)[0]
        return step, multipliers

    def _walk(self, step: Array, rows: list[int]) -> Optimum:
        """Run the primal active-set method from a feasible step at which `rows` bind."""
        rows = list(rows)
        best = Optimum(step, np.zeros(len(self.slack)))
        settled: set[frozenset[int]] = set()
        for _ in range(20 * len(step) + 2 * len(self.slack)):
            gradient = self.gradient + self.hessian @ step
            move, multipliers = self._face_minimum(gradient, rows, np.zeros(len(rows)))
            if not np.isfinite(move).all():
                break
            room = np.maximum(self.slack - self.normals @ step, 0.0)
            rates = self.normals @ move
            rates[rows] = 0.0
            blocking = np.flatnonzero(rates > room + _rounding(move))
            if blocking.size:
                # Harris's ratio test: of the rows that block at about the same place, the most
                # squarely hit keeps the working rows far from dependent.
                shares = room[blocking] / rates[blocking]
                first = ((room[blocking] + _rounding(step) / 16) / rates[blocking]).min()
                choice = int(np.where(shares <= first, rates[blocking], 0.0).argmax())
                step = step + shares[choice] * move
                rows.append(int(blocking[choice]))
                continue
            step = step + move
            best = self._minimum(step, rows, multipliers)
            # Meeting a face's minimum twice means that only rounding calls a multiplier negative.
            if (multipliers >= 0).all() or frozenset(rows) in settled:
                break
            settled.add(frozenset(rows))
            del rows[int(multipliers.argmin())]
        return Optimum(step, best.multipliers)

    def _minimum(self, step: Array, rows: list[int], multipliers: Array) -> Optimum:
        full = np.zeros(len(self.slack))
        full[rows] = np.maximum(multipliers, 0.0)
        return Optimum(step, full)


def _rounding(vector: Array) -> float:
    """Return the size below which the product of `vector` and a unit normal means nothing."""
    return 16 * ROUNDOFF * float(np.linalg.norm(vector))
