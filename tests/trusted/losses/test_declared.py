"""Tracing, its fallback, and the errors of a declared loss."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lipext import ModelError, Problem, domains, losses
from lipext._trusted.losses.declared.records import GroupedRecords
from lipext._trusted.silence import quiet
from tests.trusted.losses.references import assert_subgradients

X = np.random.default_rng(0).standard_normal((6, 3))
Y = np.array([1.0, 0.0, 2.0, 1.0, 0.0, 2.0])
W = np.array([0.5, -1.0, 2.0])


def bind(fn, *data):
    return losses.Declared(fn)._bind(3, data or (X, Y))


def test_importing_and_declaring_do_not_load_cvxpy():
    code = "import sys, lipext; lipext.losses.Declared(max); sys.exit('cvxpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_traced_function_never_sees_a_real_record():
    seen = []

    def fn(w, x, y):
        seen.append(y)
        return cp.norm(w - x) + y

    bind(fn, X, Y + 100).oracle(W)
    assert sum(isinstance(y, cp.Parameter) for y in seen) == 1
    assert all(isinstance(y, cp.Parameter) or y < 100 for y in seen)


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (
            lambda w, x, y: cp.norm(w) + cp.sqrt(cp.abs(x @ w - y)),
            r"rules: PowerApprox\(abs\(x @ w",
        ),
        (lambda w, x, y: cp.abs(w[0] * w[1] - y), r"rules: w\[0\] \* w\[1\] breaks"),
        (lambda w, x, y: 2 * cp.log(x @ w) + y, r"rules: log\(x @ w\) is concave"),
        (lambda w, x, y: -cp.abs(x @ w - y), "is concave"),
        (lambda w, x, y: -(y * cp.abs(x @ w)), "is concave"),
        (lambda w, x, y: cp.minimum(cp.abs(x @ w - y), 1), "not convex"),
        (lambda w, x, y: -cp.abs(x @ w - float(y)), "not convex"),
        (lambda w, x, y: cp.abs(w - x), r"scalar.*shape \(3,\)"),
        (lambda w, x, y: cp.abs(w - float(y)), r"scalar.*shape \(3,\)"),
        (lambda w, x, y: cp.abs(x @ w + cp.Variable(name="b")), "variable b besides"),
        (lambda w, x, y: cp.abs(x @ w + cp.Parameter(name="p")), "parameter p, which has no"),
        (lambda w, x, y: cp.abs(x @ w + np.nan), "constant in the loss is NaN"),
        (lambda w, x, y: cp.abs(x @ w + 1j), "complex"),
        (lambda w, x, y: cp.transforms.indicator([w >= 0]), "belong in the domain"),
    ],
)
def test_a_bad_model_is_named_from_the_shapes(fn, message):
    with pytest.raises(ModelError, match=message):
        Problem(losses.Declared(fn), domains.Ball(3, 1.0)).plan(9, 1.0, shapes=[(3,), ()])
    with pytest.raises(ModelError, match=message):
        bind(fn)


@pytest.mark.parametrize(
    ("fn", "error", "message"),
    [
        (lambda w, x: cp.norm(w - x), ValueError, "2 data array"),
        (lambda w, x, y, z: x @ w, ValueError, "missing a required argument"),
        (lambda w, x, y: x[:2] @ w, ValueError, "Incompatible dimensions"),
        (lambda w, x, y: np.abs(x @ w - y), ValueError, "NumPy"),
        (lambda w, x, y: abs(x @ w - y), ValueError, "abs"),
        (lambda w, x, y: cp.absolute(x @ w), ValueError, "AttributeError"),
        (lambda w, x, y: w[y / 2], ValueError, r"int\(y\)"),
        (lambda w, x, y: None, ValueError, "returned None"),
        (lambda w, x, y: (x @ w, x), TypeError, "BlackBox"),
        (lambda w, x, y: x @ w <= y, TypeError, "not Inequality"),
        ("abs", TypeError, "must be a function"),
    ],
)
def test_a_bad_function_is_refused(fn, error, message):
    with pytest.raises(error, match=message):
        bind(fn)


@pytest.mark.parametrize(
    ("fn", "bad", "message"),
    [
        (lambda w, x, y: y * cp.norm(w - x), -1, "y is non-negative"),
        (lambda w, x, y: y * cp.abs(x @ w), -1, "y is non-negative"),
        (lambda w, x, y: -y * cp.log(w[0] + 9) + x @ w, -1, "-y is non-positive"),
        (lambda w, x, y: cp.square(y + cp.norm(w - x)), -1, "y is non-negative"),
        (lambda w, x, y: (2 - y) * cp.logistic(x @ w), 3, "-y is non-negative"),
    ],
)
def test_a_sign_that_convexity_needs_is_required_of_the_data(fn, bad, message):
    expected = [fn(cp.Constant(W), *row).value for row in zip(X, Y, strict=True)]
    assert_allclose(bind(fn).oracle(W).values, expected, atol=1e-12)
    with pytest.raises(ValueError, match=message):
        bind(fn, X, np.append(Y[1:], bad))


UNTRACEABLE = [
    lambda w, x, y: cp.abs(x @ w) if y == 1 else cp.square(x @ w),
    lambda w, x, y: cp.abs(x @ w) if y else 0,
    lambda w, x, y: cp.abs(x @ w) if y - 1 else cp.pos(x @ w),
    lambda w, x, y: cp.abs(x @ w) if y > 0 else cp.pos(x @ w),
    lambda w, x, y: cp.abs(x @ w) * {2: 5.0, 7: 2.0}.get(y, 1.0),
    lambda w, x, y: cp.norm(x - w) * (2 if isinstance(y, float) else 1),
    lambda w, x, y: cp.abs(x @ w - np.tanh(y)),
    lambda w, x, y: cp.norm(w - x * x),
    lambda w, x, y: cp.abs(w[int(y)] - x[0]),
    lambda w, x, y: cp.huber(x @ w, y + 0.5),
    lambda w, x, y: cp.power(cp.abs(x @ w), y + 1),
    lambda w, x, y: cp.quad_form(w, np.outer(x, x) + np.eye(3)),
]


@pytest.mark.parametrize("fn", UNTRACEABLE)
def test_a_function_that_needs_numbers_is_called_for_each_record(fn):
    records = bind(fn)
    assert isinstance(records, GroupedRecords)
    w = cp.Variable(3, value=W)
    expected = [(cp.Constant(0) + fn(w, *row)).value for row in zip(X, Y, strict=True)]
    assert_allclose(records.oracle(W).values, expected, atol=1e-12)
    assert_subgradients(records, np.random.default_rng(0).standard_normal((4, 3)))


def test_records_that_differ_only_in_numbers_run_together():
    assert len(bind(lambda w, x, y: cp.abs(x @ w - np.tanh(y))).groups) == 1


def test_an_untraceable_record_that_raises_or_is_not_convex_fails_alone():
    def fn(w, x, y):
        return float(y) * cp.abs(w[int(abs(y))])

    values, gradients = bind(fn, X[:4], np.array([1.0, -1.0, 7.0, 2.0])).oracle(W)
    assert_array_equal(values, [1, np.nan, np.nan, 4])
    assert np.isnan(gradients[1:3]).all()


@pytest.mark.parametrize(
    "fn",
    [
        lambda w, x: cp.quad_form(w, np.outer(x, x) + np.eye(3)),
        lambda w, x: -cp.quad_form(w, -np.outer(x, x)),
        lambda w, x: cp.abs(w[0] - cp.sigma_max(np.outer(x, x))),
        lambda w, x: cp.abs(w[int(x[0] > 0)] - cp.normNuc(cp.outer(x, x))),
        lambda w, x: cp.sigma_max(cp.outer(x, w) + cp.outer(x, x)),
    ],
)
def test_lapack_never_complains_of_a_record(fn, capfd):
    sizes = np.array([[1.0], [1e-160], [1e154], [1e160], [1e307]])
    assert np.isfinite(bind(fn, X[:5] * sizes).oracle(W).values[0])
    assert capfd.readouterr() == ("", "")


def test_the_users_parameters_are_constants_read_at_each_binding():
    scale, exponent = cp.Parameter(value=2.0), cp.Parameter(value=2.0)
    loss = losses.Declared(lambda w, x, y: scale * cp.power(x @ w - y, exponent))
    records = loss._bind(3, (X, Y))
    scale.value = 3.0
    assert_allclose(records.oracle(W).values, 2 * (X @ W - Y) ** 2)
    assert_allclose(loss.value(W, X, Y), 3 * (X @ W - Y) ** 2)


def test_threads_can_share_a_loss():
    loss = losses.Declared(lambda w, x, y: cp.norm(w - x) - cp.geo_mean(w + y + 2))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda k: loss.value(W, X * k, Y), range(8)))
    for k, values in enumerate(found):
        means = np.cbrt(np.prod(W + Y[:, None] + 2, axis=1))
        assert_allclose(values, np.linalg.norm(W - k * X, axis=1) - means)


def test_the_cvxpy_traps_that_the_compiler_guards_against():
    y, x = cp.Parameter(value=-2.0), cp.Parameter(3)
    assert bool(y - y)
    assert (y**3).is_nonneg()
    assert (y**3).value == -8
    with quiet():
        assert (x * x).shape == ()
