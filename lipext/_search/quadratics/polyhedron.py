"""Convex quadratics minimised over a polyhedron, to rounding accuracy, by an active-set method.

HiGHS cannot take its place. It is as accurate on generic programs, but fails on most of those whose
facets nearly coincide, so that projections go unproved. On some programs of `polish` it also prints
to standard output in spite of `output_flag`, or aborts the process, and either could reveal a
record. docs/proofs/projections.md has the figures.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, qr_delete, qr_insert

from lipext._search.quadratics.ball import Cholesky
from lipext._types import ROUNDOFF, Array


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

        The rows `hint` (by default those with no slack), then a least-distance problem, guess which
        rows bind. That guess is unreliable when the Hessian is ill conditioned, so a primal
        active-set method, which never leaves the polyhedron, has the last word. `noise` is the
        rounding error of the slack.
        """
        if hint is None:
            hint = np.flatnonzero(self.slack == 0).tolist()
        for rows in self._guesses(hint):
            step, multipliers = self._face_minimum(self.gradient, rows, self.slack[rows])
            if (self.normals @ step - self.slack <= noise + _rounding(step)).all():
                if (multipliers >= 0).all():
                    return self._minimum(step, rows, multipliers)
                if rows is not hint:  # A wrong hint is quicker to replace than to mend.
                    return self._walk(step, rows)
        step = np.zeros_like(self.gradient) if feasible is None else feasible
        binding = self.slack - self.normals @ step <= noise + _rounding(step)
        return self._walk(step, [row for row in rows if binding[row]])

    def _guesses(self, hint: list[int]) -> Iterator[list[int]]:
        if hint:
            yield hint
        factor = Cholesky(self.hessian)
        excess = -self.normals @ factor.solve(self.gradient) - self.slack
        yield [] if (excess <= 0).all() else _binding_rows(factor.whiten(self.normals.T), excess)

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


def _binding_rows(columns: Array, excess: Array) -> list[int]:
    """Return independent constraints that bind at the shortest x with columnsᵀ·x ≥ excess.

    This is Lawson and Hanson's reduction to non-negative least squares.
    """
    lengths = np.linalg.norm(columns, axis=0)
    distances = excess / lengths
    system = np.vstack([columns / lengths, np.maximum(distances / distances.max(), -1e30)])
    if not np.isfinite(system).all():
        return []
    return _positive_columns(system / np.linalg.norm(system, axis=0))


def _positive_columns(system: Array) -> list[int]:
    """Return the support of the w ≥ 0 that brings system·w nearest to the last unit vector.

    `scipy.optimize.nnls` would do, but in SciPy 1.17 it crashes the process on some such systems.
    """
    size = len(system)
    basis, triangle = np.eye(size), np.zeros((size, 0))
    chosen: list[int] = []
    weights = np.zeros(0)
    for _ in range(3 * sum(system.shape)):
        residual = basis[:, len(chosen) :] @ basis[-1, len(chosen) :]
        gains = residual @ system
        gains[chosen] = 0.0
        best = int(gains.argmax())
        if len(chosen) == size - 1 or not gains[best] > _rounding(residual):
            break
        basis, triangle = qr_insert(
            basis, triangle, system[:, best], len(chosen), "col", check_finite=False
        )
        chosen, weights = [*chosen, best], np.append(weights, 0.0)
        while chosen:
            trial = lapack.dtrtrs(triangle[: len(chosen)], basis[-1, : len(chosen)])[0]
            if (trial > 0).all():
                weights = trial
                break
            shares = np.where(trial > 0, np.inf, np.nan_to_num(weights / (weights - trial)))
            first = int(shares.argmin())
            weights = np.delete(weights + shares[first] * (trial - weights), first)
            basis, triangle = qr_delete(basis, triangle, first, which="col", check_finite=False)
            if chosen.pop(first) == best:  # Only rounding lets a column leave as it enters.
                return chosen
    return chosen


def _rounding(vector: Array) -> float:
    """Return the size below which the product of `vector` and a unit normal means nothing."""
    return 16 * ROUNDOFF * float(np.linalg.norm(vector))
