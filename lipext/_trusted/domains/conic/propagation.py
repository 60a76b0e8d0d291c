"""Proved bounds on a form's variables from bounds on some of them, by interval arithmetic.

Bounds on the variables give bounds on the rows' values, each cone tightens those, and each row then
bounds each of its variables by the others. No cone program is solved.
"""

import math
from collections.abc import Callable

import numpy as np

from lipext._trusted.cones import matrix_order, triangle_places
from lipext._trusted.domains.conic.form import Form
from lipext._types import ROUNDOFF, Array

#: A round is worth another if it takes more than this share off some variable's interval.
_PROGRESS = 0.1
#: Every round's bounds are valid. A chain of more variables than this may stay unbounded.
_MOST_ROUNDS = 200


class Propagation:
    """Tightens boxes around the set of a form with no equalities.

    A box is one vector: the upper bounds of ξ, and then those of −ξ. They may be inf. The values
    of the rows are bounded in the same way.
    """

    def __init__(self, form: Form) -> None:
        self._stacks, count = form.stacks, len(form.offset)
        rows, columns = np.nonzero(form.matrix)
        entries = form.matrix[rows, columns]
        self._offset = np.concatenate([form.offset, -form.offset])
        self._rows, self._sizes = np.concatenate([rows, rows + count]), np.tile(np.abs(entries), 2)
        # The place in the box of the bound that makes each term greatest, and of the opposite one.
        rising, falling = columns + form.size * (entries < 0), columns + form.size * (entries > 0)
        self._ends = np.concatenate([rising, falling])
        self._opposites = np.concatenate([falling, rising])
        self._errors = (np.bincount(self._rows, minlength=2 * count) + 8) * ROUNDOFF

    def tightened(self, box: Array) -> Array:
        """Return a box that holds every point of the set that `box` holds."""
        for _ in range(_MOST_ROUNDS):
            previous, box = box, self._round(box)
            widths = [each.reshape(2, -1).sum(axis=0) for each in (previous, box)]
            narrower = widths[1] < (1 - _PROGRESS) * widths[0]
            if not narrower.any() and np.isinf(box).sum() == np.isinf(previous).sum():
                break
        return box

    def _round(self, box: Array) -> Array:
        rows, count = self._rows, len(self._offset)
        terms = self._sizes * box[self._ends]
        endless = ~np.isfinite(terms)
        terms[endless] = 0.0
        magnitudes = np.abs(self._offset) + np.bincount(rows, np.abs(terms), count)
        sums = self._offset + np.bincount(rows, terms, count) + self._errors * magnitudes
        missing = np.bincount(rows, endless, count)
        upper, negated = np.where(missing > 0, np.inf, sums).reshape(2, -1)
        lower = -negated
        for kind, stack in self._stacks:
            lower[stack], upper[stack] = _RULES[kind](lower[stack], upper[stack])
        # A term is at least the row's least value, less the greatest of all else in the row.
        least = np.concatenate([lower, -upper])
        room = (sums - least + 8 * ROUNDOFF * np.abs(least))[rows] - terms
        known = missing[rows] == endless
        box = box.copy()
        np.fmin.at(box, self._opposites[known], (room / self._sizes)[known])
        return box


def _non_negative(lower: Array, upper: Array) -> tuple[Array, Array]:
    return np.maximum(lower, 0.0), upper


def _second_order(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Each entry is within ±t of zero, and t is at least each one's magnitude."""
    lower, upper = np.maximum(lower, -upper[:, :1]), np.minimum(upper, upper[:, :1])
    lower[:, 0] = np.maximum(lower, -upper).max(axis=1, initial=0.0)
    return lower, upper


def _exponential(lower: Array, upper: Array) -> tuple[Array, Array]:
    """y and z are not negative, and x + y ≤ z."""
    lower[:, 1:] = np.maximum(lower[:, 1:], 0.0)
    others, top = lower[:, 1::-1], upper[:, 2:]
    errors = 4 * ROUNDOFF * (np.abs(top) + np.abs(others))
    upper[:, :2] = np.minimum(upper[:, :2], top - others + errors)
    return lower, upper


def _semidefinite(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The diagonal is not negative, and an entry off it is at most the geometric mean of two."""
    down, across, _ = triangle_places(matrix_order(lower.shape[1]))
    roots = np.sqrt(np.maximum(upper[:, down == across], 1e-300))
    limits = math.sqrt(2) * (1 + 8 * ROUNDOFF) * roots[:, down] * roots[:, across]
    return np.maximum(lower, np.where(down == across, 0.0, -limits)), np.minimum(upper, limits)


#: Each takes bounds on the values of a stack of cones, and returns tighter ones.
_RULES: dict[str, Callable[[Array, Array], tuple[Array, Array]]] = {
    "nonneg": _non_negative,
    "soc": _second_order,
    "exp": _exponential,
    "psd": _semidefinite,
}
