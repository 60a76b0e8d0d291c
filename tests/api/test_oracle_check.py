"""The checker names each kind of seeded fault. The catalogue's tests show what it accepts."""

from itertools import count

import numpy as np
import pytest

from lipext import ModelError, domains, losses
from tests.trusted.losses.catalogue import absolute_batch, labelled, regression, squared_batch

DATA = regression(np.random.default_rng(0), 30, 3)
BALL = domains.Ball(3, 2.0)
CALLS = count()


def scaled(fn, value=1.0, gradient=1.0):
    return lambda *args: (fn(*args)[0] * value, fn(*args)[1] * gradient)


def capped(W, X, y):
    values, gradients = squared_batch(W, X, y)
    return np.minimum(values, 2), gradients * (values < 2)[:, None]


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (scaled(squared_batch, -1, -1), "not convex"),
        (capped, "not convex"),
        (scaled(absolute_batch, gradient=-1), "wrong subgradient"),
        (scaled(squared_batch, gradient=1.001), "wrong subgradient"),
        (scaled(squared_batch, gradient=[1, 1, 0]), "wrong subgradient"),
        (lambda W, X, y: (-np.log(W[:, 0]), X), "not finite"),
        (lambda W, X, y: absolute_batch(W, X, y + next(CALLS)), "not deterministic"),
        (lambda W, X, y: absolute_batch(W, X, y - y.mean()), "not independent"),
        (lambda W, X, y: absolute_batch(W[0], X, y), "not independent"),
    ],
)
def test_a_fault_is_named(fn, message):
    with pytest.raises(ModelError, match=message):
        losses.check_oracle(losses.BlackBox(fn, batched=True), BALL, *DATA)


def test_rounding_in_a_plain_formula_is_not_a_fault():
    def logistic(w, x, y):
        margin = y * (x @ w)
        return np.log(1 + np.exp(-margin)), -y * x / (1 + np.exp(margin))

    data = labelled(np.random.default_rng(0), 30, 3)
    losses.check_oracle(losses.BlackBox(logistic), domains.Ball(3, 15.0), *data)


def test_bad_arguments():
    with pytest.raises(TypeError, match="loss must be"):
        losses.check_oracle(absolute_batch, BALL, *DATA)
    with pytest.raises(TypeError, match="domain must be"):
        losses.check_oracle(losses.Absolute(), *DATA)
    with pytest.raises(ValueError, match="trials"):
        losses.check_oracle(losses.Absolute(), BALL, *DATA, trials=0)
