"""Records that fail only in a corner of the domain, which no shared probe reaches."""

import cvxpy as cp
import numpy as np
import pytest

from lipext import domains, losses
from lipext._trusted.certificates import dispatch
from lipext._trusted.records.rescaling import Probes, _ends, screen
from tests.trusted.domains.catalogue import CATALOGUE, DIM

SQUARES = {
    "box": domains.Box([-1, -1], [1, 1]),
    "polytope": domains.Polytope(np.vstack([np.eye(2), -np.eye(2)]), np.ones(4)),
}


def naive_softplus(W, X, y):
    power = np.exp(np.vecdot(X, W) - y)
    return np.log(1 + power), (power / (1 + power))[:, None] * X


def kept(loss, domain, *data):
    """Say which records still have a slope at the corner (1, 1) or at the centre."""
    records = screen(loss._bind(2, data), data, domain)
    slopes = [records.oracle(np.array(point)).gradients for point in ([1.0, 1.0], [0.0, 0.0])]
    return np.any(np.array(slopes) != 0, axis=(0, 2)).tolist()


@pytest.mark.parametrize("name", SQUARES)
@pytest.mark.parametrize(
    ("loss", "x", "y"),
    [
        (losses.Declared(lambda w, x, y: cp.square(cp.pos(x @ w - y)) + w[0]), 1e200, 1.2e200),
        (losses.Declared(lambda w, x, y: cp.power(y + x @ w, 1.5)), 0.9, 1.0),
        (losses.BlackBox(naive_softplus, batched=True), 640.0, 0.0),
    ],
    ids=["sudden overflow", "outside an atom's domain", "overflow at a mild slope"],
)
def test_a_record_that_gives_out_in_a_corner_is_zeroed_and_no_other(name, loss, x, y):
    X = np.array([[x, x], [0.3, 0.2]])
    assert kept(loss, SQUARES[name], X, np.array([y, 1.0])) == [False, True]


def test_a_record_that_grows_steep_before_it_overflows_is_kept():
    poisson = losses.Declared(lambda w, x, y: cp.exp(x @ w) - y * (x @ w))
    assert kept(poisson, SQUARES["box"], np.array([[400.0, 400.0]]), np.array([3.0])) == [True]


def certified_point(loss, data):
    ball = domains.Ball(3, 2.0)
    records = Probes(screen(loss._bind(3, data), data, ball), ball).rescaled(4.0)
    options = {"lipschitz": 4.0, "regularization": 1.0, "accuracy": 1e-8, "solver": "auto"}
    return dispatch.minimize(records, ball, center=np.zeros(3), **options).w


def normalised(W, X, y):
    residuals = np.vecdot(X, W) - y
    return np.abs(residuals) - np.abs(y), np.sign(residuals)[:, None] * X


@pytest.mark.parametrize("target", [1e9, 1e19, 2.0**64])
@pytest.mark.parametrize(
    "loss",
    [
        losses.Declared(lambda w, x, y: cp.abs(x @ w - y) - cp.abs(y)),
        losses.BlackBox(normalised, batched=True),
    ],
    ids=["declared", "black box"],
)
def test_a_value_that_cancels_cannot_forge_the_certificate(loss, target):
    generator = np.random.default_rng(0)
    X = generator.normal(size=(500, 3))
    y = X @ [0.5, -0.5, 0.2] + generator.normal(size=500)
    ordinary = certified_point(loss, (X, y))
    np.testing.assert_allclose(ordinary, certified_point(losses.Absolute(), (X, y)), atol=3e-4)
    X[0], y[0] = [2048, -2048, 1024], target
    assert np.linalg.norm(certified_point(loss, (X, y)) - ordinary) <= 2 * 4 / 500 + 3e-4


def test_one_record_never_changes_the_scale_of_another():
    """Each kink lies on a probe, where the last bit of x·w decides the slope."""
    generator = np.random.default_rng(0)
    ball = domains.Ball(10, 1.0, generator.normal(size=10))
    X, Z = 1e7 * generator.normal(size=(403, 10)), generator.normal(size=(403, 10))
    y = (X @ (ball.center + np.vstack([np.eye(10), -np.eye(10)]) / 8).T).max(axis=1)
    loss = losses.Declared(lambda w, x, y, z: cp.pos(x @ w - y) + cp.abs(z @ w))
    before = Probes(loss._bind(10, (X, y, Z)), ball).rescaled(3.0).scales
    X[0], y[0] = 0, 0
    np.testing.assert_array_equal(
        Probes(loss._bind(10, (X, y, Z)), ball).rescaled(3.0).scales[1:], before[1:]
    )


def ragged(W, X):
    """Like vector code, this rounds the rows past the last whole eight in another way."""
    products = np.vecdot(X, W) + 1e-300 * (np.arange(len(X)) >= len(X) // 8 * 8)
    return np.maximum(products, 0), (products > 0)[:, None] * X


def test_a_scale_does_not_depend_on_the_position_in_a_batch():
    segment = domains.Box([0, -1], [0, 1])
    records = losses.BlackBox(ragged, batched=True)._bind(2, (np.tile([1e9, 0.0], (11, 1)),))
    assert Probes(records, segment).rescaled(1.0) is records


@pytest.mark.parametrize(
    "name", ["ball", "box", "simplex", "l1-ball", "ellipsoid", "flat-polytope"]
)
def test_where_a_record_is_screened_does_not_depend_on_the_others(name):
    domain, X = CATALOGUE[name].domain, np.random.default_rng(0).normal(size=(9, DIM))
    records = losses.BlackBox(lambda w, x: (x @ w if x @ w < 0 else np.nan, x))._bind(DIM, (X,))
    with np.errstate(all="ignore"):
        alone = [_ends(records.take([i]), domain, X[i, None])[0] for i in range(9)]
        np.testing.assert_array_equal(_ends(records, domain, X), alone)
