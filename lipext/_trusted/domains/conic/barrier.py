"""A projection by the barrier method in long decimals, for when no search's answer is proved.

Let φ be the usual self-concordant barrier of the form's rows, whose parameter ν is at most twice
their number. Damped Newton steps on t·‖x − p‖²/2 + φ stay strictly inside, and each lowers it by
0.026 until the Newton decrement is at most 1/4. Then x is within 1/(3√t) of that function's
minimiser, which is within √(2ν/t) of the projection. Each stage multiplies t by 16, which leaves
at most about 13ν to fall. docs/proofs/searches.md counts the steps.
"""

import math
from collections.abc import Callable
from decimal import Decimal
from typing import TypeAlias

import numpy as np

from lipext._errors import CertificationError
from lipext._trusted.cones import matrix_order, triangle_places
from lipext._trusted.decimals import DIGITS, Decimals, decimals, long_arithmetic
from lipext._trusted.domains.conic.form import Form
from lipext._types import Array

#: The gradient and the Hessian of a barrier, in the variables.
Derivatives: TypeAlias = tuple[Decimals, Decimals]

#: Each stage multiplies t by this.
_GROWTH = 16
#: Steps in a stage, for each row. The first has the most: 1/0.026 for each factor e of slack that
#: the origin lacks, and float64 spans fewer than 1,500 such factors.
_MOST_STEPS = 100_000

_UNPROVED = f"a projection onto the domain could not be certified in {DIGITS} digits"


def project(form: Form, ranges: Array, point: Array, error: float) -> Array:
    """Return a point within `error` of the projection, rounded once.

    The set is the form's part within ±`ranges`. It has no equalities, and holds the origin inside.
    """
    identity = np.eye(form.size)
    form = form.extended("nonneg", np.vstack([identity, -identity]), np.tile(ranges, 2))
    rank, last = form.rank, (2 * math.sqrt(len(form.offset)) + 1) ** 2 / error**2
    with long_arithmetic():
        matrix, offset, target = map(decimals, (form.matrix, form.offset, point))
        iterate, weight = decimals(np.zeros(form.size)), 1 / (1 + abs(target).sum())
        for _ in range(_MOST_STEPS * len(offset)):
            values = offset + matrix @ iterate
            parts = [_BARRIERS[kind](values[rows], matrix[rows]) for kind, rows in form.blocks]
            gradient, hessian = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
            gradient[:rank] += weight * (iterate[:rank] - target)
            hessian[range(rank), range(rank)] += weight
            step = _solve(hessian, gradient[:, None])[:, 0]
            decrement = (gradient @ step).sqrt()
            if 4 * decrement <= 1 and weight >= last:
                return iterate[:rank].astype(np.float64)
            iterate = iterate - step / (1 + decrement)
            if 4 * decrement <= 1:
                weight *= _GROWTH
    raise CertificationError(_UNPROVED)


def _non_negative(values: Decimals, rows: Decimals) -> Derivatives:
    """Differentiate −Σ log s."""
    _check_positive(*values)
    scaled = rows / values[:, None]
    return -scaled.sum(axis=0), scaled.T @ scaled


def _second_order(values: Decimals, rows: Decimals) -> Derivatives:
    """Differentiate −log(s₀² − ‖the rest‖²)."""
    mirrored = np.vstack([rows[:1], -rows[1:]])
    room = values[0] ** 2 - values[1:] @ values[1:]
    _check_positive(values[0], room)
    slope = 2 * (values @ mirrored) / room
    return -slope, np.outer(slope, slope) - 2 * (rows.T @ mirrored) / room


def _exponential(values: Decimals, rows: Decimals) -> Derivatives:
    """Differentiate −log(y·log(z/y) − x) − log y − log z."""
    x, y, z = values
    gradient, hessian = _non_negative(values[1:], rows[1:])
    logarithm = (z / y).ln()
    room = y * logarithm - x
    _check_positive(room)
    slope = ((logarithm - 1) * rows[1] + y / z * rows[2] - rows[0]) / room
    bend = rows[1] / y - rows[2] / z
    return gradient - slope, hessian + np.outer(slope, slope) + y / room * np.outer(bend, bend)


def _semidefinite(values: Decimals, rows: Decimals) -> Derivatives:
    """Differentiate −log det S."""
    order = matrix_order(len(values))
    down, across, _ = triangle_places(order)
    triangles = np.column_stack([values, rows])
    triangles[down != across] /= Decimal(2).sqrt()
    stack = np.empty((order, order, triangles.shape[1]), dtype=object)
    stack[down, across] = stack[across, down] = triangles
    ratios = _solve(stack[..., 0], stack[..., 1:].reshape(order, -1)).reshape(order, order, -1)
    return -np.trace(ratios), np.tensordot(ratios, ratios, axes=([0, 1], [1, 0]))


_BARRIERS: dict[str, Callable[[Decimals, Decimals], Derivatives]] = {
    "nonneg": _non_negative,
    "soc": _second_order,
    "exp": _exponential,
    "psd": _semidefinite,
}


def _solve(matrix: Decimals, right: Decimals) -> Decimals:
    """Return matrix⁻¹·right by elimination, whose pivots show the matrix positive definite."""
    table = np.hstack([matrix, right])
    for place in range(len(matrix)):
        _check_positive(table[place, place])
        row = table[place, place:] / table[place, place]
        table[:, place:] -= np.outer(table[:, place], row)
        table[place, place:] = row
    return table[:, len(matrix) :]


def _check_positive(*numbers: Decimal) -> None:
    """In exact arithmetic this never raises, since every iterate is strictly inside."""
    if not all(number > 0 for number in numbers):
        raise CertificationError(_UNPROVED)
