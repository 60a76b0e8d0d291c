"""Tests of whether numbers follow a pattern, but for their rounding."""

import numpy as np

from lipext._types import ROUNDOFF, Array

#: CVXPY rounds a coefficient a few times on the way to its cone form.
_ROUNDINGS = 8


def multiple_of(numbers: Array, pattern: Array) -> float | None:
    """Return the c for which `numbers` is c·pattern, or None if there is none."""
    place = np.abs(pattern).argmax()
    factor = float(numbers.flat[place] / pattern.flat[place])
    allowed = _ROUNDINGS * ROUNDOFF * np.abs(numbers).max()
    return factor if (np.abs(numbers - factor * pattern) <= allowed).all() else None


def common_value(numbers: Array) -> float | None:
    """Return the value of numbers that are all equal, or None if they are not."""
    return multiple_of(numbers, np.ones(numbers.shape))
