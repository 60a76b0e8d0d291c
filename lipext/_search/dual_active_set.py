"""The paper's second-order cone program for one record's extension, solved for many at once.

Given rows (n, κ, b), find the z and t that minimise t + ‖z‖ subject to b + n·z ≤ κ·t. A row with
κ > 0 is an affine piece of the loss, and one with κ = 0 is a half-space of the domain. The dual
maximises Σθb over θ ≥ 0 with Σθκ = 1 and ‖Σθn‖ ≤ 1, and Σθn is the extension's subgradient.

This is a dual active-set method. Every iterate is dual feasible, so it may stop anywhere.
"""

from typing import NamedTuple

import numpy as np

from lipext._trusted.arithmetic import dots, matvec, vecmat
from lipext._types import ROUNDOFF, Array, Mask

#: Keeps dependent rows from being exactly singular. Their huge step then drops one of them.
_DAMPING = 1e-18


class Iterates(NamedTuple):
    """One row for each program."""

    weights: Array  # θ
    steps: Array  # z
    spans: Array  # τ, with z = −τ·Σθn


def solve(normals: Array, shares: Array, levels: Array, weights: Array, slack: float) -> Iterates:
    """Improve the dual feasible `weights` until no row is violated by more than `slack`."""
    count, _, dim = normals.shape
    best = Iterates(weights.copy(), np.zeros((count, dim)), np.zeros(count))
    active = weights > 0
    entries = np.zeros(active.shape, dtype=int)
    rows = np.arange(count)
    for _ in range(4 * dim + 16):
        mine = normals[rows], shares[rows], levels[rows]
        target, heights = _solve_active(*mine, active[rows])
        moved, blocked = _advance(best.weights[rows], target.weights, active[rows])
        sound = np.isfinite(moved).all(axis=1) & (dots(moved, mine[1]) > 0.5)
        arrived = sound & ~blocked
        best.weights[rows[sound]] = moved[sound]
        best.steps[rows[arrived]] = target.steps[arrived]
        best.spans[rows[arrived]] = target.spans[arrived]
        excess = mine[2] + matvec(mine[0], target.steps) - mine[1] * heights[:, None]
        # A row that keeps coming back is violated by rounding alone.
        excess[active[rows] | (entries[rows] >= 2)] = -np.inf
        entering = arrived & (excess.max(axis=1) > slack)
        active[rows] = moved > 0
        places = rows[entering], excess[entering].argmax(axis=1)
        active[places] = True
        entries[places] += 1
        rows = rows[entering | (sound & blocked)]
        if not rows.size:
            break
    return best


def _advance(weights: Array, target: Array, active: Mask) -> tuple[Array, Mask]:
    """Move towards `target` until a weight reaches zero, and say where one did."""
    room = np.where(active & (target < 0), weights / (weights - target), np.inf)
    length = room.min(axis=1, keepdims=True)
    blocked = length < 1
    moved = np.where(blocked, weights + length * (target - weights), target)
    return np.where(blocked & (room == length), 0.0, np.maximum(moved, 0.0)), blocked[:, 0]


def _solve_active(
    normals: Array, shares: Array, levels: Array, active: Mask
) -> tuple[Iterates, Array]:
    """Solve with the active rows as equations, and return t as well.

    The mildest piece a·z + b stands in for t, which leaves: minimise a·z + ‖z‖ subject to Nz = h.
    Differences of close rows stay well scaled in N, where a Gram matrix would lose them.
    """
    count, _, dim = normals.shape
    width = max(int(active.sum(axis=1).max()), 2)
    order = np.argsort(np.where(active, -shares, 1.0), axis=1, kind="stable")[:, :width]
    chosen = np.arange(count)[:, None], order
    used = active[chosen][:, 1:]
    normals, shares, levels = normals[chosen], shares[chosen], levels[chosen]
    slope, level = normals[:, 0] / shares[:, :1], levels[:, 0] / shares[:, 0]

    ratios = shares[:, 1:] / shares[:, :1]
    sides = (normals[:, 1:] - ratios[..., None] * normals[:, :1]) * used[..., None]
    lengths = np.sqrt(dots(sides, sides))
    lengths = np.where(lengths > 0, lengths, 1.0)
    offsets = np.where(used, ratios * levels[:, :1] - levels[:, 1:], 0.0) / lengths
    damping = np.where(used, _DAMPING, 1.0)[..., None] * np.eye(width - 1)
    basis, triangle = np.linalg.qr(np.concatenate([(sides / lengths[..., None]).mT, damping], 1))

    basis = basis[:, :dim]
    along = _substitute(triangle.mT, offsets, range(width - 1))
    inside = vecmat(slope, basis)
    across = slope - matvec(basis, inside)
    across -= matvec(basis, vecmat(across, basis))
    spare = np.sqrt(np.maximum(1 - dots(across, across), ROUNDOFF))
    spans = np.sqrt(dots(along, along)) / spare
    steps = matvec(basis, along) - spans[:, None] * across
    pull = inside + along / np.where(spans > 0, spans, 1.0)[:, None]
    others = -_substitute(triangle, pull, range(width - 2, -1, -1)) / lengths * used

    weights = np.zeros(active.shape)
    first = (1 - dots(others, shares[:, 1:])) / shares[:, 0]
    weights[chosen] = np.column_stack([first, others])
    return Iterates(weights, steps, spans), level + dots(slope, steps)


def _substitute(triangles: Array, right: Array, order: range) -> Array:
    """Solve a stack of triangular systems, finding the unknowns in the given order."""
    result = np.zeros_like(right)
    for j in order:
        result[:, j] = (right[:, j] - dots(triangles[:, j], result)) / triangles[:, j, j]
    return result
