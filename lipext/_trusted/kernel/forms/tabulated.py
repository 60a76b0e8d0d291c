"""A sum of scalar pieces φⱼ(uⱼ·w), each defined by a table of its slope.

Piece j gets a limit Lⱼ and a portion pⱼ = Lⱼ·Σᵢ Lᵢ·|uᵢ·uⱼ|/C², with Σpⱼ ≤ 1. Its table is made to
rise at a rate between 0 and κⱼ, and `soften` then gives a slope aⱼ·Lⱼ with |aⱼ| ≤ 1 and a
curvature of at most κⱼ·min(1, (1 − |aⱼ|)/θ). For one piece, κ = β is all that is needed. For more,
2|aᵢaⱼ| ≤ |aᵢ| + |aⱼ| gives ‖g‖²/C² ≤ A = Σpⱼ|aⱼ|. As 1 − √A ≥ (1 − A)/2, κⱼ = βpⱼ/2 is enough.
In the ℓ1 norm, ‖uᵢ‖₁·‖uⱼ‖₁ takes the place of |uᵢ·uⱼ|.
"""

from typing import Any, NamedTuple

import numpy as np

from lipext._trusted import matrices
from lipext._trusted.closed_form.objective import Limits
from lipext._trusted.kernel.forms.rows import MARGIN, TINY, combined, overlaps, total, values
from lipext._trusted.kernel.slopes import Bounds, soften
from lipext._types import ROUNDOFF, Array, Index

#: `soften` is within rounding of its limit L once its argument is this many L·max(1, θ).
_SATURATED = 40.0
_FARTHEST_KNOT = 2.0**400


class Tabulated(NamedTuple):
    """Unit rows (m, k, d), each piece's share of C (m, k), and tables (m, k, knots).

    `lines` holds the argument of `soften` at each knot. It is constant past the first and last.
    """

    rows: Array
    shares: Array
    knots: Array
    lines: Array


def allot(rows: Array, shares: Array, euclidean: int | None) -> tuple[Array, Array]:
    """Return Lⱼ/C and κⱼ/β for rows of Euclidean norm at most 1."""
    shares, products = np.fmin(np.fmax(shares, 2.0**-20), 1.0), overlaps(rows, euclidean)
    loads = shares * np.vecdot(products + np.eye(rows.shape[1]) / 2**20, shares[:, None])
    loads = np.maximum(loads, shares**2)
    whole = MARGIN * loads.sum(axis=1, keepdims=True)
    return shares / np.sqrt(whole), loads / whole / min(2, rows.shape[1])


class TabulatedTerms:
    def __init__(self, pieces: Tabulated, counts: Index, euclidean: int | None) -> None:
        is_unit = np.vecdot(pieces.rows, pieces.rows) <= 1 + 2.0**-30
        self._rows, self._counts = np.where(is_unit[..., None], pieces.rows, 0.0), counts
        allotted = allot(self._rows, pieces.shares, euclidean)
        self._slope_shares, self._cap_shares = map(np.ravel, allotted)
        self._knots = pieces.knots.reshape(len(self._slope_shares), -1)
        self._lines = pieces.lines.reshape(self._knots.shape)
        self._last: tuple[Limits, Bounds, Array, Array] | None = None

    def sums(self, w: Array, limits: Limits, hessian: bool) -> tuple[Any, ...]:
        bounds, knots, lines = self._held(limits)
        line, rate = interpolate(knots, lines, values(self._rows, w).ravel())
        first, second = soften(line, bounds.caps, bounds.limits, bounds)
        second = (second * (rate / bounds.caps)).reshape(self._rows.shape[:2])
        gradient = total(combined(self._rows, first.reshape(second.shape)), self._counts)
        if not hessian:
            return gradient, np.count_nonzero(second)
        factors = (second / self._counts[:, None]).ravel()
        matrix = matrices.gram(self._rows.reshape(-1, len(w)), factors)
        return gradient, np.count_nonzero(second), matrix

    def steepness(self, limits: Limits) -> float:
        ends = np.abs(self._lines[:, [0, -1]]).max(axis=1)
        sizes = np.fmin(ends, limits.lipschitz * self._slope_shares).reshape(len(self._rows), -1)
        return float((sizes.sum(axis=1) / self._counts).sum())

    def _held(self, limits: Limits) -> tuple[Bounds, Array, Array]:
        if self._last is None or self._last[0] != limits:
            tops, caps = limits.lipschitz * self._slope_shares, limits.curvature * self._cap_shares
            largest = _SATURATED * max(1.0, limits.softness) * tops
            tables = hold(self._knots, self._lines, largest[:, None], caps[:, None])
            self._last = limits, Bounds(tops, caps, softness=limits.softness), *tables
        return self._last[1:]


def hold(knots: Array, lines: Array, largest: Array, caps: Array) -> tuple[Array, Array]:
    """Return tables within ±`largest` that rise at a rate from 0 to `caps`, exactly as floats.

    `least` is where the knots would lie at the steepest rate, with room for rounding. Adding any
    nondecreasing sequence keeps them that far apart. The one taken is midway between the envelopes
    of the given knots less `least`: it leaves a gentle table alone, and centres a ramp on a kink.
    """
    lines = np.maximum.accumulate(np.fmin(np.fmax(lines, -largest), largest), axis=1)
    knots = np.fmin(np.fmax(knots, -_FARTHEST_KNOT), _FARTHEST_KNOT)
    least = (lines - lines[:, :1]) * (MARGIN / caps)
    size = np.abs(knots).max(axis=1, keepdims=True) + least[:, -1:]
    least += (32 * ROUNDOFF * size + TINY) * np.arange(knots.shape[1])
    slack = knots - least
    below = np.minimum.accumulate(slack[:, ::-1], axis=1)[:, ::-1]
    return least + (below + np.maximum.accumulate(slack, axis=1)) / 2, lines


def interpolate(knots: Array, lines: Array, points: Array) -> tuple[Array, Array]:
    """Return the value and the rate of each table at its own point. Knots strictly ascend."""
    length = knots.shape[1]
    inside = np.minimum(np.maximum(points, knots[:, 0]), knots[:, -1])
    at, left = np.arange(0, knots.size, length), length - 1
    while left > 1:  # Bisection: the point lies in one of `left` segments from `at` on.
        at += left // 2 * (knots.take(at + left // 2) <= inside)
        left -= left // 2
    start, level = knots.take(at), lines.take(at)
    rate = (lines.take(at + 1) - level) / (knots.take(at + 1) - start)
    return level + rate * (inside - start), rate * (inside == points)
