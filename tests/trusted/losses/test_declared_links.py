"""Which declared losses are proved to be linear models."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from lipext import losses
from lipext._trusted.losses.declared.recognition import Piecewise
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._trusted.losses.links import Kinked, Quadratic, Softplus
from tests.trusted.losses.catalogue import regression

DIM = 3
PINBALL = Kinked(-0.25, 0.75)

LINEAR = [
    (lambda w, x, y: cp.abs(y - w @ x), Kinked(-1, 1)),
    (lambda w, *record: cp.abs(record[0] @ w - record[1]), Kinked(-1, 1)),
    (lambda w, x, y: cp.abs(cp.sum(cp.multiply(x, w)) - y) * 2, Kinked(-2, 2)),
    (lambda w, x, y: cp.maximum(x @ w - y, y - x @ w), Kinked(-1, 1)),
    (lambda w, x, y: cp.abs(x @ w - y - 1) - 4, Kinked(-1, 1)),
    (lambda w, x, y: cp.abs(x @ w - cp.log(cp.abs(y))), Kinked(-1, 1)),
    (lambda w, x, y: cp.abs(np.square(x) @ w[: len(x)] - np.exp(y) * abs(y)), Kinked(-1, 1)),
    (lambda w, x, y: cp.pos(1 - y * x @ w), Kinked(0, 1)),
    (lambda w, x, y: cp.neg(y * (x @ w) - 1), Kinked(0, 1)),
    (lambda w, x, y: cp.maximum(2, x @ w + y), Kinked(0, 1)),
    (lambda w, x, y: x @ w + y, Kinked(1, 1)),
    (lambda w, x, y: -(x @ w), Kinked(1, 1)),
    (lambda w, x, y: cp.maximum(0.25 * (y - x @ w), (0.25 - 1) * (y - x @ w)), PINBALL),
    (lambda w, x, y: 0.25 * cp.pos(y - x @ w) + 0.75 * cp.neg(y - x @ w), PINBALL),
    (lambda w, x, y: 0.25 * cp.pos(y - x @ w) + 0.75 * cp.pos(x @ w - y), PINBALL),
    (lambda w, x, y: cp.abs(y - x @ w) / 2 + (0.25 - 0.5) * (y - x @ w), PINBALL),
    (lambda w, x, y: cp.scalene(x @ w - y, 0.75, 0.25), PINBALL),
    (lambda w, x, y, q=0.25: cp.scalene(y - x @ w, q, 1 - q), PINBALL),
    (lambda w, x, y: cp.pos(cp.abs(x @ w - y) - 0.3), Kinked(-1, 1, 0.3)),
    (lambda w, x, y: cp.maximum(x @ w - y - 1, 0, 2 * (y - x @ w)), Kinked(-2, 1, 0.5)),
    (lambda w, x, y: cp.square(x @ w - y), Quadratic(2)),
    (lambda w, x, y: 0.5 * (3 * (y - x @ w) + 1) ** 2, Quadratic(9)),
    (lambda w, x, y: cp.huber(2 * (x @ w - y), 1.5) / 2, Quadratic(4, 3)),
    (lambda w, x, y: 2 * cp.logistic(1 - 3 * (y * (x @ w))), Softplus(2)),
    (lambda w, x, y: cp.abs(y) * cp.square(x @ w - y) / 2, Quadratic(1)),
    (lambda w, x, y: cp.abs(x @ w - y) * cp.exp(y), Kinked(-1, 1)),
]
OTHERS = [
    lambda w, x, y: cp.logistic(x @ w) - y * (x @ w),
    lambda w, x, y: cp.abs(x @ w - y) + cp.abs(x @ w + y),
    lambda w, x, y: cp.abs(x @ w - y) + cp.abs(x @ w - y - 1) / 2,
    lambda w, x, y: cp.abs(x @ w - y) + x @ w,
    lambda w, x, y: cp.abs(x @ w - y) + y,
    lambda w, x, y: cp.maximum(x @ w, y),
    lambda w, x, y: cp.maximum(x @ w - y, y - (1 + 2**-52) * (x @ w)),
    lambda w, x, y: cp.square(cp.pos(x @ w - y)),
    lambda w, x, y: (x @ w - y) ** 4,
    lambda w, x, y: cp.exp(x @ w - y),
    lambda w, x, y: cp.abs(y) * cp.huber(x @ w - y),
    lambda w, x, y: cp.abs(y) * (cp.abs(x @ w - y) + 1),
    lambda w, x, y: 0 * cp.abs(x @ w - y),
    lambda w, x, y: cp.sum_squares(x @ w - y),
    lambda w, x, y: cp.sum(cp.abs(x @ w - y)),
    lambda w, x, y: cp.norm(x @ w - y),
]


def assert_same_loss(fn, dim, data, link):
    loss, w = losses.Declared(fn), np.linspace(-1, 2, dim)
    records = loss._bind(dim, data)
    assert (records.link if isinstance(records, LinearRecords) else None) == link
    expected = [fn(cp.Constant(w), *row).value for row in zip(*data, strict=True)]
    assert_allclose(records.oracle(w).values, expected, atol=1e-12)


@pytest.mark.parametrize(("fn", "link"), LINEAR + [(fn, None) for fn in OTHERS])
def test_the_link_is_found_exactly_when_it_can_be_proved(fn, link):
    assert_same_loss(fn, DIM, regression(np.random.default_rng(0), 12, DIM), link)


@pytest.mark.parametrize("dim", [2, 4])
def test_an_intercept_among_the_weights(dim):
    data = regression(np.random.default_rng(0), 5, dim - 1)
    assert_same_loss(lambda w, x, y: cp.abs(x @ w[:-1] + w[-1] - y), dim, data, Kinked(-1, 1))


def test_scalar_features():
    data = tuple(np.random.default_rng(0).standard_normal((2, 5)))
    assert_same_loss(lambda w, t, y: cp.square(w[0] + t * w[1] - y), 2, data, Quadratic(2))


def test_a_model_of_some_of_the_weights():
    data = regression(np.random.default_rng(0), 5, 2)
    assert_same_loss(lambda w, x, y: cp.abs(x @ w[:2] - y), 5, data, Kinked(-1, 1))


def test_a_record_that_overflows_gets_zero_features_but_keeps_its_value():
    loss = losses.Declared(lambda w, x, y: cp.pos(1 - y * (x @ w)))
    data = np.array([[1e200], [2.0]]), np.array([1e200, -1.0])
    records = loss._bind(1, data)
    assert_array_equal(records.features, [[0], [2]])
    assert_array_equal(records.offsets, [0, 1])
    assert_allclose(loss.value([-1e-300], *data), [1e100, 1])


numbers = st.integers(-4, 4).map(Fraction)
functions = st.builds(
    Piecewise, numbers, numbers, st.dictionaries(numbers, numbers.filter(bool), max_size=3)
)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(functions, functions)
def test_piecewise_arithmetic_is_pointwise(f, g):
    high, low, size = f.maximum(g), f.minimum(g), f.absolute()
    for r in (Fraction(k**3, 7) for k in range(-8, 9)):
        assert (high(r), low(r), size(r)) == (max(f(r), g(r)), min(f(r), g(r)), abs(f(r)))
