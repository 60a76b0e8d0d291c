"""In a private solve every record's loss is finite and convex, and no record raises."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lipext import MomentBound, Problem, domains, losses
from tests.trusted.losses.references import epigraph_values

BALL = domains.Ball(3, 2.0)


def bind(fn, *data, domain=BALL):
    return losses.Declared(fn)._on(domain)._bind(domain.dim, data)


def symmetric(w, z):
    return cp.bmat([[w[0] + z[0], w[1] / 4], [w[1] / 4, w[2] + z[2]]])


RESTRICTED = {
    "log": lambda w, z: -cp.sum(cp.log(w + z)),
    "log1p": lambda w, z: -cp.sum(cp.log1p(w + z)),
    "sqrt": lambda w, z: -cp.sum(cp.sqrt(w + z)),
    "inverse": lambda w, z: cp.sum(cp.inv_pos(w + z)),
    "nested": lambda w, z: cp.inv_pos(cp.sqrt(w[0] + z[0])) - cp.log(cp.log(w[1] + z[1])),
    "powers": lambda w, z: (w[0] + z[0]) ** 1.5 + (w[1] + z[1]) ** 3 + (w[2] + z[2]) ** 6,
    "exp": lambda w, z: cp.exp(300 * (w[0] - z[0])) + cp.xexp(300 * cp.pos(w[1] - z[1])),
    "entr": lambda w, z: -cp.sum(cp.entr(w + z)),
    "rel_entr": lambda w, z: cp.rel_entr(w[0] + z[0], w[1] + z[1]),
    "kl_div": lambda w, z: cp.kl_div(w[0] + z[0], w[1] + z[1]),
    "quad_over_lin": lambda w, z: cp.quad_over_lin(w[:2], w[2] + z[2]),
    "norm": lambda w, z: -cp.pnorm(w + z, 0.5) - cp.harmonic_mean(w + z),
    "geo_mean": lambda w, z: -cp.geo_mean(w + z),
    "log_det": lambda w, z: -cp.log_det(symmetric(w, z)),
    "tr_inv": lambda w, z: cp.tr_inv(symmetric(w, z)),
    "matrix_frac": lambda w, z: cp.matrix_frac(w[:2], symmetric(w, z)),
    "untraceable": lambda w, z: -cp.log(w[0] + float(z[0])),
}
SIGNED = {
    "weight": lambda w, z: z[2] * cp.norm(w[:2] - z[:2]),
    "two weights": lambda w, z: z[0] * cp.logistic(-w[0]) + (9 - z[0]) * cp.logistic(w[0]),
    "concave": lambda w, z: -z[0] * cp.log(w[0] + 3),
    "offset": lambda w, z: cp.square(cp.norm(w[:2] - z[:2]) + z[2]),
    "inner weight": lambda w, z: cp.square(z[0] * cp.abs(w[0]) + z[1]),
}
ALL = RESTRICTED | SIGNED


@pytest.mark.parametrize("name", ALL)
def test_the_loss_is_unchanged_where_cvxpy_defines_it(name):
    generator = np.random.default_rng(0)
    Z, w = generator.uniform(2.5, 4, (4, 3)), generator.uniform(-1, 1, 3)
    expected = [ALL[name](cp.Constant(w), z).value for z in Z]
    assert_allclose(bind(ALL[name], Z).oracle(w).values, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("name", ALL)
def test_the_loss_is_finite_and_convex_everywhere_else(name):
    generator = np.random.default_rng(0)
    Z = np.vstack([generator.uniform(-1, 2, (30, 3)), generator.integers(-1, 2, (30, 3))])
    records = bind(ALL[name], Z)
    assert records.defined_on(BALL).all()
    points = [np.zeros(3), *np.eye(3), *generator.uniform(-1, 1, (12, 3))]
    answers = [records.oracle(point) for point in points]
    for u, (values, gradients) in zip(points, answers, strict=True):
        assert np.isfinite(gradients).all()
        for v, (others, _) in zip(points, answers, strict=True):
            rounding = 1e-12 * (abs(values) + abs(others) + abs(gradients).sum(axis=1))
            assert np.all(values + gradients @ (v - u) <= others + rounding)


def test_a_sign_is_enforced_only_where_convexity_needs_it():
    Z, w = np.array([[-3.0, -4.0, 2.0], [-3.0, -4.0, -2.0], [0.0, 1.0, -2.0]]), np.zeros(3)
    assert_allclose(bind(SIGNED["offset"], Z).oracle(w).values, [49, 9, 0])
    assert_allclose(bind(SIGNED["weight"], Z).oracle(w).values, [10, 0, 0])
    assert_allclose(losses.Declared(SIGNED["offset"]).value(w, Z[:1]), [49])
    with pytest.raises(ValueError, match=r"z\[2\] is non-negative"):
        losses.Declared(SIGNED["offset"]).value(w, Z)


def test_the_cone_form_of_a_power_is_continued_too():
    records = bind(RESTRICTED["powers"], np.array([[4.0, -1.0, -1.0], [-1.0, 2.0, 1.0]]))
    assert_allclose(records.oracle(np.zeros(3)).values, [9, 9])
    assert_allclose(epigraph_values(records.epigraphs(), np.zeros(3)), [9, 9], rtol=1e-5)


@pytest.mark.parametrize(
    "fn",
    [
        lambda w, z: cp.square(cp.pos(z[:2] @ w[:2] - z[2])),
        lambda w, z: cp.square(cp.pos(z[:2] @ w[:2] - float(z[2]))),
        lambda w, z: cp.exp(cp.sum_squares(cp.multiply(z, w))),
        lambda w, z: cp.maximum(w[0], z[0] * (z[1] * w[1]), -1),
        lambda w, z: -cp.log(1 + z[0] * (z[1] * w[1])),
    ],
)
def test_a_record_that_could_overflow_is_found_by_itself(fn):
    Z = np.array([[1e200, 1e200, 1.2e200], [400.0, -1e9, 1e12], [0.0, 0.0, 0.0]])
    records = bind(fn, Z)
    assert_array_equal(records.defined_on(BALL), [False, True, True])
    for point in BALL.project(9 * np.random.default_rng(0).standard_normal((20, 3))):
        assert all(np.isfinite(part[1:]).all() for part in records.oracle(point))


def test_the_log_of_a_mask_does_not_count_as_an_overflow():
    records = bind(lambda w, z: cp.log_sum_exp(w + cp.log(z)) - w[0], np.array([[1.0, 0.0, 1.0]]))
    assert records.defined_on(BALL).all()


@pytest.mark.parametrize(
    ("fn", "record"),
    [
        (SIGNED["offset"], [-1.0, 0.5, 0.5]),
        (SIGNED["offset"], [0.5, 0.5, -9.0]),
        (SIGNED["weight"], [0.5, 0.5, -1.0]),
        (lambda w, z: z[2] * cp.abs(z[:2] @ w[:2] - 0.1), [0.5, 0.5, -1.0]),
        (lambda w, z: cp.power(1 + z[:2] @ w[:2], 1.5), [0.6, 0.6, 0.0]),
        (lambda w, z: -cp.log(1 + z[:2] @ w[:2]), [-0.6, -0.6, 0.0]),
        (lambda w, z: -cp.sqrt(1 + z[:2] @ w[:2]), [-0.6, -0.6, 0.0]),
        (lambda w, z: -cp.entr(1 + z[:2] @ w[:2]), [0.6, 0.6, 0.0]),
    ],
)
@pytest.mark.parametrize("solver", ["auto", "cutting-plane"])
def test_no_few_records_decide_whether_a_solve_raises(fn, record, solver):
    problem = Problem(losses.Declared(fn), domains.Box([-1] * 3, [1] * 3), MomentBound(2.0))
    Z = np.random.default_rng(0).uniform(0.1, 0.4, (300, 3))
    before = problem.solve(Z, epsilon=20.0, solver=solver, random_state=0)
    Z[:2] = record
    after = problem.solve(Z, epsilon=20.0, solver=solver, random_state=0)
    assert after.plan == before.plan
    assert np.linalg.norm(after.w - before.w) < 0.5
