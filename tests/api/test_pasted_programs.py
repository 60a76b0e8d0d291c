"""A CVXPY program that was written without lipext in mind is solved, or told what to change."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import lipext
from lipext import ModelError, Private

N = 20_000
Y = np.random.default_rng(0).normal(3, 1, N)


def location(values=Y, name="y"):
    return cp.Problem(cp.Minimize(cp.norm1(Private(values, name) - cp.Variable(name="t"))))


def solved(objective, *constraints):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return lipext.solve(problem, epsilon=1.0, random_state=0).w


@pytest.mark.parametrize(
    "model",
    [
        lambda t, y: (cp.square(t), t == cp.mean(y)),
        lambda t, y: (cp.square(t), t >= cp.sum(y) / N),
        lambda t, y: (t, t >= cp.mean(y)),
        lambda t, y: (cp.square(t) + cp.mean(y), t >= cp.mean(y)),
        lambda t, y: (cp.square(t - cp.mean(y)),),
        lambda t, y: (0.1 * cp.abs(t - cp.mean(y)),),
        lambda t, y: (-t, t <= 0.95 * cp.norm(y) / np.sqrt(N)),
    ],
)
def test_the_records_may_enter_through_totals_without_variables(model):
    assert solved(*model(cp.Variable(name="t"), Private(Y)))["t"] == pytest.approx(3, abs=0.15)


def test_a_distribution_of_greatest_entropy_has_the_records_mean():
    x, p = np.random.default_rng(0).binomial(4, 0.3, N), cp.Variable(5, name="p")
    w = solved(-cp.sum(cp.entr(p)), cp.sum(p) == 1, np.arange(5) @ p == cp.mean(Private(x)))["p"]
    assert (w.sum(), np.arange(5) @ w) == pytest.approx((1, x.mean()), abs=0.02)
    assert np.ptp(np.diff(np.log(w))) < 0.01


def test_public_constraints_hold_if_a_released_total_contradicts_them():
    t = cp.Variable(name="t")
    size = cp.norm(Private(Y)) / np.sqrt(N)
    assert 0.5 <= solved(cp.square(t), t >= size, t >= 0.5, t <= 2)["t"] <= 2


def test_records_that_only_add_a_constant_are_refused():
    with pytest.raises(ModelError, match="only add a constant"):
        solved(cp.square(cp.Variable() - 1) + cp.mean(Private(Y)))


def test_a_mean_may_return_to_each_records_term():
    returns = np.random.default_rng(0).normal([5, -3], [1, 2], (N, 2))
    R, w = Private(returns), cp.Variable(2, name="w")
    found = solved(cp.mean(cp.abs(R @ w - cp.mean(R @ w))), cp.sum(w) == 1)
    assert list(found) == ["w"]
    assert found["w"] == pytest.approx([0.8, 0.2], abs=0.03)


@pytest.mark.parametrize(
    ("values", "advice"),
    [
        (np.r_[918273.0, np.nan], "contains NaN.*nan_policy='omit'"),
        (np.r_[918273.0, np.inf], "contains infinity.*nan_policy='omit'"),
        (np.array(["918273 a", "b"]), "must hold real.*categories="),
        (pd.Series(["918273 a", "b"]), "must hold real.*categories="),
        (pd.Series(pd.date_range("2000", periods=2)), r"must hold real.*dt\.days"),
    ],
)
def test_a_bad_array_is_named(values, advice):
    budget, w = lipext.Budget(1.0), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.norm1(Private([1, 2]) - w[Private(values, "day")])))
    with pytest.raises((TypeError, ValueError), match=f"^day {advice}") as caught:
        lipext.solve(problem, epsilon=1.0, budget=budget)
    assert "918273" not in str(caught.value)
    assert budget.remaining == 1


@pytest.mark.parametrize(
    ("args", "options"),
    [
        ((cp.ECOS,), {}),
        ((), {"solver": cp.CLARABEL, "verbose": True}),
        ((), {"solver": None, "warm_start": True, "canon_backend": "SCIPY", "gp": False}),
    ],
)
def test_cvxpys_options_leave_the_release_as_it_is(args, options, capsys):
    plain = lipext.solve(location(), epsilon=1.0, random_state=0)
    release = location().solve(*args, method="lipext", epsilon=1.0, random_state=0, **options)
    assert release.w == plain.w
    assert ("steps" in capsys.readouterr().err) == ("verbose" in options)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"eps": 1e-4}, TypeError, "no option 'eps'"),
        ({"epsilon": 1.0, "max_iters": 9}, TypeError, "no option 'max_iters'"),
        ({}, TypeError, "epsilon=1.0"),
        ({"epsilon": 1.0, "qcp": True}, ModelError, "qcp=True"),
        ({"epsilon": 1.0, "solver": "best"}, ValueError, "solver must be one of"),
        ({"epsilon": 1.0, "solver_path": [cp.CLARABEL, cp.SCS]}, TypeError, "once for each"),
    ],
)
def test_other_options_are_refused_before_any_spending(options, error, words):
    budget = lipext.Budget(5.0)
    with pytest.raises(error, match=words):
        location().solve(method="lipext", budget=budget, **options)
    assert budget.remaining == 5
