"""Public penalties, given by `penalty=` or written into the loss."""

import cvxpy as cp
import numpy as np
import pytest

from lipext import Budget, ModelError, MomentBound, Problem, domains, losses

generator = np.random.default_rng(0)
X = generator.normal(size=(2000, 6))
Y = X @ [1.0, -0.7, 0, 0, 0, 0] + generator.normal(size=2000)
BALL = domains.Ball(6, 3.0)


def lasso(w):
    return 0.3 * cp.norm1(w)


def optimum(penalty, constraints=lambda w: []):
    w = cp.Variable(6)
    objective = cp.sum_squares(X @ w - Y) / (2 * len(Y)) + penalty(w)
    cp.Problem(cp.Minimize(objective), [cp.norm(w) <= 3, *constraints(w)]).solve("CLARABEL")
    return w.value


def test_a_term_of_the_loss_that_uses_no_record_is_the_same_as_a_penalty():
    inside = Problem(losses.Declared(lambda w, x, y: cp.square(x @ w - y) / 2 + lasso(w)), BALL)
    apart = Problem(losses.Squared(), BALL, None, lasso)
    first, second = (each.solve(X, Y, epsilon=1.0, random_state=0) for each in (inside, apart))
    assert first.plan == second.plan
    np.testing.assert_allclose(first.w, second.w, atol=1e-6)


@pytest.mark.parametrize(
    ("penalty", "options"),
    [
        (lasso, {}),
        (lasso, {"solver": "cutting-plane"}),
        (lambda w: 0.3 * (cp.norm(w[:2]) + cp.norm(w[2:4]) + cp.norm(w[4:])), {}),
        (lambda w: 0.3 * cp.norm1(w[2:]) + cp.sum_squares(w), {}),
        (lambda w: 1e9 * cp.norm1(w[2:]), {}),
    ],
)
def test_a_sparse_penalty_returns_exact_zeros(penalty, options):
    problem = Problem(losses.Squared(), BALL, penalty=penalty)
    w = problem.solve(X, Y, epsilon=30.0, random_state=0, **options).w
    assert (w != 0).tolist() == [True, True, False, False, False, False]
    # Only the weights that it leaves free matter, once a penalty has made the others zero.
    expected = optimum(lambda v: penalty(cp.hstack([v[:2], np.zeros(4)])), lambda v: [v[2:] == 0])
    np.testing.assert_allclose(w, expected, atol=0.06)


@pytest.mark.parametrize("epsilon", [1.0, 10.0])
@pytest.mark.parametrize(
    "loss", [losses.Logistic(), losses.Declared(lambda w, x, y: cp.logistic(-y * (x @ w)))]
)
def test_a_logistic_loss_keeps_its_weight_against_a_penalty(loss, epsilon):
    labels, w = np.sign(Y), cp.Variable(6)
    objective = cp.mean(cp.logistic(-cp.multiply(labels, X @ w))) + lasso(w) / 6
    cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    problem = Problem(loss, BALL, penalty=lambda v: lasso(v) / 6)
    fits = [problem.solve(X, labels, epsilon=epsilon, random_state=seed).w for seed in range(5)]
    np.testing.assert_allclose(np.mean(fits, axis=0), w.value, atol=0.1)


def test_zeros_keep_to_the_domains_equalities():
    domain = domains.Declared(6, lambda w: [cp.sum(w) == 0.5, cp.norm(w) <= 3])
    w = Problem(losses.Squared(), domain, penalty=lasso).solve(X, Y, epsilon=5.0, random_state=0).w
    assert np.count_nonzero(w) == 2
    assert w.sum() == pytest.approx(0.5, abs=1e-12)


@pytest.mark.parametrize(
    "penalty",
    [
        lambda w: 300 * cp.sum_squares(w - np.arange(6) / 5) + 300 * cp.tv(w),
        lambda w: 0.5 * cp.norm_inf(w) + w[2],
        lambda w: -0.05 * cp.sum(cp.log(w + 0.5)),
        lambda w: 0.3 * cp.norm(w, 3),
    ],
    ids=["far steeper than the loss", "maximum", "barrier", "general route"],
)
def test_a_penalty_is_not_extended(penalty):
    problem = Problem(losses.Squared(), BALL, penalty=penalty)
    w = problem.solve(X, Y, epsilon=30.0, random_state=0).w
    np.testing.assert_allclose(w, optimum(penalty), atol=0.05)


@pytest.mark.parametrize(
    ("penalty", "error", "cause"),
    [
        (0.1, TypeError, "penalty must be a function"),
        (lambda w: -cp.norm1(w), ModelError, "penalty is not convex"),
        (cp.abs, ModelError, "penalty .*must be a scalar"),
        (lambda w: 1.0, ModelError, "depends on the weights"),
        (lambda w, x: x @ w, ValueError, "penalty function has the signature"),
        (lambda w: cp.sum_squares(X @ w - Y), ModelError, "penalty"),
    ],
)
def test_a_bad_penalty_names_its_cause_and_costs_nothing(penalty, error, cause):
    budget = Budget(1.0)
    with pytest.raises(error, match=cause):
        Problem(losses.Squared(), BALL, penalty=penalty).solve(X, Y, epsilon=1.0, budget=budget)
    assert budget.spent == 0


@pytest.mark.parametrize("solver", ["auto", "cutting-plane"])
def test_a_penalty_that_dwarfs_the_loss_is_certified(solver):
    problem = Problem(losses.Squared(), BALL, MomentBound(1e-9), lambda w: cp.norm1(w - 0.5))
    assert BALL.contains(
        problem.solve(X[:50], Y[:50], epsilon=1.0, solver=solver, random_state=0).w
    )
