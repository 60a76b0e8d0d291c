"""The quadratic program that picks the next step of the cutting-plane method."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lipext._search import backends
from lipext._trusted.arithmetic import row_norms
from lipext._trusted.cones import Cone
from lipext._types import Array, Index


class AffineRows(NamedTuple):
    """Affine functions ``level + slope·s`` of the step s."""

    levels: Array
    slopes: Array

    def at(self, step: Array) -> Array:
        return self.levels + self.slopes @ step


class Multipliers(NamedTuple):
    """Weights on the rows of a `StepProgram`."""

    pooled: Array
    separate: Array
    half_spaces: Array


@dataclass(frozen=True)
class StepProgram:
    """Minimise gradient·s + s·metric·s/2 + the rise of the loss above the incumbent's cut.

    The rise is at least every `pooled` row. It is also at least the sum, over the groups, of the
    largest of zero and that group's `separate` rows. No row of `half_spaces` may be positive.
    """

    gradient: Array
    metric: Array
    pooled: AffineRows
    separate: AffineRows
    groups: Index
    half_spaces: AffineRows

    def rise(self, step: Array) -> float:
        """Return how far the cuts lift the loss above the incumbent's cut."""
        tops = np.zeros(self.groups.max(initial=-1) + 1)
        np.maximum.at(tops, self.groups, self.separate.at(step))
        return float(self.pooled.at(step).max(initial=tops.sum()))

    def value(self, step: Array) -> float:
        """Return the objective of the program."""
        return float((self.gradient + self.metric @ step / 2) @ step) + self.rise(step)

    def solve(self, backend: str, bend: Array, unit: float) -> tuple[Array, Multipliers] | None:
        """Return the step and its multipliers, with `bend` added to the metric.

        The program is put in coordinates where the metric is the identity and `unit`, a bound on
        the decrease, is 1. The backend's relative accuracy then shrinks along with the gap.
        """
        scales, axes = np.linalg.eigh(self.metric + bend)
        basis = axes / np.sqrt(np.maximum(scales, 1e-14 * scales[-1]))
        unit = min(unit, float(np.sum((self.gradient @ basis) ** 2)) + self.rise(0 * scales))
        basis *= np.sqrt(unit)
        blocks = self.pooled, self.separate, self.half_spaces
        levels = np.concatenate([block.levels for block in blocks]) / unit
        slopes = np.concatenate([block.slopes for block in blocks]) @ basis / unit
        kinds = np.repeat(np.arange(3), [len(block.levels) for block in blocks])
        lengths = row_norms(slopes)
        # The minimiser has a norm below 2 here, so most rows cannot matter.
        rows = np.flatnonzero(levels + 4 * lengths > 0)
        owners = np.concatenate([0 * kinds[kinds == 0], self.groups, 0 * kinds[kinds == 2]])
        weights, cost = np.zeros(len(levels)), self.gradient @ basis / unit
        if not rows.size:
            return -basis @ cost, _by_kind(weights, kinds)
        program, divisors = _program(
            cost, AffineRows(levels[rows], slopes[rows]), kinds[rows], owners[rows]
        )
        guess = backends.solve(backend, program)
        if guess is None:
            return None
        weights[rows] = np.maximum(guess.dual[: len(rows)], 0.0) / divisors
        return basis @ guess.point[: len(cost)], _by_kind(weights, kinds)


def _by_kind(weights: Array, kinds: Index) -> Multipliers:
    return Multipliers(*(np.nan_to_num(weights[kinds == kind]) for kind in range(3)))


def _program(
    cost: Array, rows: AffineRows, kinds: Index, owners: Index
) -> tuple[backends.ConeProgram, Array]:
    """Return the program in the step, the rise and one top for each group, and its rows' divisors.

    A half-space gets a unit normal. A cut is divided by the root of its norm, which balances its
    coefficients on the step against the one on its top.
    """
    count, dim = rows.slopes.shape
    pooled, separate = np.flatnonzero(kinds == 0), np.flatnonzero(kinds == 1)
    names, groups = np.unique(owners[separate], return_inverse=True)
    tops = dim + 1 + np.arange(len(names))
    lengths = row_norms(rows.slopes)
    divisors = np.where(kinds == 2, lengths, np.maximum(np.sqrt(lengths), 1.0))
    entries = [
        (
            np.repeat(np.arange(count), dim),
            np.tile(np.arange(dim), count),
            rows.slopes / divisors[:, None],
        ),
        (pooled, np.full(len(pooled), dim), -1 / divisors[pooled]),
        (separate, tops[groups], -1 / divisors[separate]),
        (count + np.arange(len(tops)), tops, -np.ones(len(tops))),
        (
            np.full(len(tops) + 1, count + len(tops)),
            np.append(tops, dim),
            np.append(np.ones(len(tops)), -1),
        ),
    ]
    down, across, values = (np.concatenate(part, axis=None) for part in zip(*entries, strict=True))
    shape = count + len(tops) + 1, dim + 1 + len(tops)
    program = backends.ConeProgram(
        curvature=np.concatenate([np.ones(dim), np.zeros(1 + len(tops))]),
        cost=np.concatenate([cost, [1.0], np.zeros(len(tops))]),
        matrix=sparse.csc_matrix((values, (down, across)), shape=shape),
        offset=np.concatenate([-rows.levels / divisors, np.zeros(len(tops) + 1)]),
        cones=(Cone("nonneg", shape[0]),),
    )
    return program, divisors
