"""The mathematics of CVXPY's common atoms: a value and a slope for each argument.

Outside an atom's domain the value is NaN. At a kink the slope is one that keeps the atom's
monotonicity, so the chain rule through a DCP expression gives a true subgradient.
"""

from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from lipext._trusted.losses.declared import sums
from lipext._types import Array

Slopes: TypeAlias = tuple[Array, tuple[Any, ...]]

# Entrywise rules. The arguments broadcast against each other.


def add(*terms: Array) -> Slopes:
    return reduce(np.add, terms), (1.0,) * len(terms)


def negate(x: Array) -> Slopes:
    return -x, (-1.0,)


def multiply(x: Array, y: Array) -> Slopes:
    return x * y, (y, x)


def divide(x: Array, y: Array) -> Slopes:
    ratio = x / y
    return ratio, (1 / y, -ratio / y)


def quad_over_lin(squares: Array, y: Array) -> Slopes:
    """A sum of squares over a divisor that depends on the weights."""
    return divide(squares, nonnegative(y)[0])


def reciprocal(x: Array) -> Slopes:
    return power(nonnegative(x)[0], -1.0)


def nonnegative(x: Array) -> Slopes:
    return np.where(x >= 0, x, np.nan), (1.0,)


def nonpositive(x: Array) -> Slopes:
    return np.where(x <= 0, x, np.nan), (1.0,)


def absolute(x: Array) -> Slopes:
    return np.abs(x), (np.sign(x),)


def maximum(*terms: Array) -> Slopes:
    return _first_equal(reduce(np.maximum, terms), terms)


def minimum(*terms: Array) -> Slopes:
    return _first_equal(reduce(np.minimum, terms), terms)


def _first_equal(value: Array, terms: tuple[Array, ...]) -> Slopes:
    slopes, unclaimed = [], np.ones(value.shape, bool)
    for term in terms:
        slopes.append(unclaimed & (term == value))
        unclaimed = unclaimed ^ slopes[-1]
    return value, tuple(slopes)


def power(x: Array, exponent: float) -> Slopes:
    return x**exponent, (exponent * x ** (exponent - 1) if exponent else 0.0,)


def huber(x: Array, threshold: Array) -> Slopes:
    clipped = np.clip(x, -threshold, threshold)
    return clipped * (2 * x - clipped), (2 * clipped, None)


def logistic(x: Array) -> Slopes:
    return np.logaddexp(0.0, x), (special.expit(x),)


def exp(x: Array) -> Slopes:
    value = np.exp(x)
    return value, (value,)


def xexp(x: Array) -> Slopes:
    growth = np.where(x >= 0, np.exp(x), np.nan)
    return x * growth, ((1 + x) * growth,)


def log(x: Array) -> Slopes:
    return np.log(x), (1 / x,)


def log1p(x: Array) -> Slopes:
    return np.log1p(x), (1 / (1 + x),)


def entr(x: Array) -> Slopes:
    return -special.xlogy(x, x), (-1 - np.log(x),)


def rel_entr(x: Array, y: Array) -> Slopes:
    return special.rel_entr(x, y), (1 + np.log(x) - np.log(y), np.where(x == 0, 0.0, -x / y))


def kl_div(x: Array, y: Array) -> Slopes:
    value, (along_x, along_y) = rel_entr(x, y)
    return value - x + y, (along_x - 1, along_y + 1)


# Reductions along the first axis.


def total(x: Array) -> Slopes:
    return sums.total(x), (1.0,)


def largest(x: Array) -> Slopes:
    value = x.max(axis=0)
    return value, (_share(x == value),)


def smallest(x: Array) -> Slopes:
    value = x.min(axis=0)
    return value, (_share(x == value),)


def _share(ties: Any) -> Array:
    return ties / ties.sum(axis=0)


def sum_largest(x: Array, count: float) -> Slopes:
    ranks = np.argsort(np.argsort(-x, axis=0, kind="stable"), axis=0)
    shares = np.clip(count - ranks, 0.0, 1.0)
    return (shares * x).sum(axis=0), (shares,)


def sum_squares(x: Array) -> Slopes:
    return np.einsum("i...,i...->...", x, x), (2 * x,)


def norm(x: Array, order: float) -> Slopes:
    """The p-norm, scaled so that it neither overflows nor underflows. Below 1 it needs x ≥ 0."""
    size = np.abs(x) if order > 1 else nonnegative(x)[0]
    scale = size.max(axis=0) if order > 0 else size.min(axis=0)
    unit = x / np.where(scale == 0, 1.0, scale)
    if order == 2:
        length = np.sqrt(np.einsum("i...,i...->...", unit, unit))
        return scale * length, (unit / np.maximum(length, 1.0),)
    length = (np.abs(unit) ** order).sum(axis=0) ** (1 / order)
    if order < 1:
        return scale * length, ((unit / length) ** (order - 1),)
    return scale * length, (np.sign(x) * (np.abs(unit) / np.maximum(length, 1.0)) ** (order - 1),)


def geo_mean(x: Array, *weights: float) -> Slopes:
    shares = np.reshape(weights, (-1,) + (1,) * (x.ndim - 1))
    x = np.where(shares > 0, nonnegative(x)[0], 1.0)
    value = (x**shares).prod(axis=0)
    return value, (shares * value / x,)


def log_sum_exp(x: Array) -> Slopes:
    top = x.max(axis=0)
    terms = np.exp(x - top)
    mass = terms.sum(axis=0)
    return top + np.log(mass), (terms / mass,)
