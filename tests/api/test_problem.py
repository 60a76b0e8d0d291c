import subprocess
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from lipext import (
    Budget,
    BudgetExceededError,
    CertificationError,
    MomentBound,
    Problem,
    domains,
    losses,
)
from lipext._trusted.closed_form import certificate
from tests.trusted.domains.catalogue import BASIC, CATALOGUE

PROBLEM = Problem(losses.Absolute(), domains.Ball(3, 2.0), MomentBound(3.0))
TRUTH = np.array([1.2, -0.9, 0.3])


def table(size, noise=1.0):
    generator = np.random.default_rng(0)
    X = generator.standard_t(3, (size, 3))
    return X, X @ TRUTH + noise * generator.standard_t(3, size)


X, Y = table(200)


def spoiled(array, value):
    array = array.copy()
    array.flat[1] = value
    return array


@pytest.mark.parametrize(
    ("data", "options", "error", "cause"),
    [
        ((X, Y[1:]), {}, ValueError, "mismatched lengths"),
        ((X[:, :2], Y), {}, ValueError, "domain's dimension"),
        ((X, Y[:, None]), {}, ValueError, r"shape \(n,\)"),
        ((X,), {}, ValueError, "two arrays"),
        ((), {}, ValueError, "no data"),
        ((X, 1.0), {}, ValueError, "scalar"),
        ((X[:0], Y[:0]), {}, ValueError, "empty"),
        ((spoiled(X, np.nan), Y), {}, ValueError, "NaN"),
        ((X, spoiled(Y, -np.inf)), {}, ValueError, "infinity"),
        ((X, pd.array([None, *Y[1:]], dtype="Float64")), {}, ValueError, "NaN"),
        ((X, np.ma.masked_less(Y, 0)), {}, ValueError, "masked"),
        ((X.astype(str), Y), {}, TypeError, "real numbers"),
        ((X + 1j, Y), {}, TypeError, "real numbers"),
        (([[1, 2, 3], [1, 2]], [1, 2]), {}, ValueError, "ragged"),
        ((X, Y), {"epsilon": 0}, ValueError, "epsilon must be positive"),
        ((X, Y), {"epsilon": np.inf}, ValueError, "epsilon must be finite"),
        ((X, Y), {"epsilon": "1"}, TypeError, "epsilon must be a real number"),
        ((X, Y), {"schedule": "fast"}, ValueError, "schedule must be one of"),
        ((X, Y), {"solver": "mosek"}, ValueError, "solver must be one of"),
        ((X, Y), {"failure_probability": 1}, ValueError, "failure_probability"),
        ((X, Y), {"n_jobs": 0}, ValueError, "n_jobs"),
        ((X, Y), {"random_state": "seed"}, TypeError, "random_state"),
        ((X, Y), {"schedule": PROBLEM.plan(199, 1.0)}, ValueError, "number of records"),
        ((X, Y), {"schedule": PROBLEM.plan(200, 0.5)}, ValueError, "plan's epsilon"),
        (
            (X, Y),
            {"schedule": PROBLEM.plan(200, 1), "solver": "clarabel"},
            ValueError,
            "closed-form",
        ),
    ],
)
def test_bad_input_names_its_cause_and_costs_nothing(data, options, error, cause):
    budget = Budget(1.0)
    with pytest.raises(error, match=cause):
        PROBLEM.solve(*data, **{"epsilon": 1.0, "budget": budget, **options})
    assert budget.spent == 0


@pytest.mark.parametrize(
    ("build", "error", "cause"),
    [
        (lambda: MomentBound(1.0, order=1.5), ValueError, "order must be at least 2"),
        (lambda: MomentBound(-1.0), ValueError, "bound must be positive"),
        (lambda: Problem(losses.Absolute, PROBLEM.domain), TypeError, "the class Absolute"),
        (lambda: Problem(PROBLEM.loss, 2.0), TypeError, "domain must be a Domain"),
        (lambda: Problem(PROBLEM.loss, PROBLEM.domain, 3.0), TypeError, "MomentBound"),
        (lambda: PROBLEM.plan(0, 1.0), ValueError, "n must be at least 1"),
        (lambda: PROBLEM.solve(X, Y, epsilon=1, budget=1.0), TypeError, "must be a Budget"),
        (lambda: Problem(PROBLEM.loss, domains.Ball(10**4, 1)).plan(9, 1), ValueError, "limit"),
    ],
)
def test_bad_declarations_name_their_cause(build, error, cause):
    with pytest.raises(error, match=cause):
        build()


def test_hinge_labels_are_checked_before_the_budget_is_charged():
    budget = Budget(1.0)
    with pytest.raises(ValueError, match="labels of -1 and"):
        Problem(losses.Hinge(), PROBLEM.domain).solve(X, Y > 0, epsilon=1.0, budget=budget)
    assert budget.spent == 0


def test_a_plan_for_a_finer_domain_is_refused():
    far = Problem(PROBLEM.loss, domains.Ball(3, 2.0, np.full(3, 1e9)), PROBLEM.moment)
    with pytest.raises(ValueError, match="more accuracy than floating point"):
        far.solve(X, Y, epsilon=1.0, schedule=PROBLEM.plan(200, 1.0))


def read_only(array):
    array = array.astype(float)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        lambda array: array.astype(np.int16),
        lambda array: array.astype(np.float32),
        np.asfortranarray,
        read_only,
        lambda array: (pd.DataFrame if array.ndim == 2 else pd.Series)(array, dtype="Int64"),
    ],
    ids=["list", "int16", "float32", "fortran", "read-only", "pandas"],
)
def test_any_container_gives_the_result_of_float64(convert):
    data = np.round(3 * X), np.round(3 * Y)
    expected = PROBLEM.solve(*data, epsilon=1.0, random_state=0)
    assert PROBLEM.solve(*map(convert, data), epsilon=1.0, random_state=0) == expected
    assert data[0].flags.writeable


def test_a_release_states_its_guarantee_and_follows_the_public_plan():
    release = PROBLEM.solve(X, Y, epsilon=0.5, random_state=0)
    assert release.epsilon == 0.5
    assert "one record" in release.privacy_unit
    assert release.plan == PROBLEM.plan(200, epsilon=0.5)
    assert release == PROBLEM.solve(X, Y, epsilon=0.5, schedule=release.plan, random_state=0)


def test_unseeded_solves_differ_whatever_numpy_was_seeded_with():
    weights = []
    for _ in range(2):
        np.random.seed(0)  # noqa: NPY002
        weights.append(PROBLEM.solve(X, Y, epsilon=1.0).w)
    assert not np.array_equal(*weights)


def test_the_budget_is_charged_and_then_refuses():
    budget = Budget(1.0)
    PROBLEM.solve(X, Y, epsilon=0.75, budget=budget)
    with pytest.raises(BudgetExceededError):
        PROBLEM.solve(X, Y, epsilon=0.5, budget=budget)
    assert budget.remaining == 0.25


@pytest.mark.parametrize("failure", [CertificationError, KeyboardInterrupt])
def test_a_failed_or_interrupted_solve_stays_charged(monkeypatch, failure):
    budget, spent_by_then = Budget(1.0), []

    def fail(*arguments):
        spent_by_then.append(budget.spent)
        raise failure

    monkeypatch.setattr(certificate, "minimize", fail)
    with pytest.raises(failure):
        PROBLEM.solve(X, Y, epsilon=0.75, budget=budget)
    assert spent_by_then == [budget.spent] == [0.75]


def least_absolute(X, y, constraints):
    w = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.mean(cp.abs(X @ w - y))), constraints(w))
    return problem.solve(solver="CLARABEL")


@pytest.mark.parametrize("name", BASIC)
def test_the_weights_lie_in_the_domain_and_are_nearly_optimal_there(name):
    (X, y), entry = table(4000), CATALOGUE[name]
    release = Problem(losses.Absolute(), entry.domain).solve(X, y, epsilon=2.0, random_state=0)
    best, start = (
        least_absolute(X, y, entry.constraints),
        np.abs(X @ entry.domain.center - y).mean(),
    )
    assert -1e-7 <= np.abs(X @ release.w - y).mean() - best <= 0.03 * (start - best)


@pytest.mark.parametrize("solver", ["auto", "cutting-plane"])
@pytest.mark.parametrize(("unit", "radius"), [(1e-9, 2.0), (1e9, 2.0), (1.0, 1000.0)])
def test_neither_the_units_nor_a_loose_domain_need_be_known(solver, unit, radius):
    X, y = table(10_000)
    problem = Problem(losses.Absolute(), domains.Ball(3, radius))
    release = problem.solve(unit * X, unit * y, epsilon=1.0, solver=solver, random_state=0)
    np.testing.assert_allclose(release.w, TRUTH, atol=0.3)


@pytest.mark.parametrize("moment", [None, MomentBound(10.0)])
def test_a_huge_epsilon_approaches_the_ordinary_fit(moment):
    X, y = table(2000)
    problem = Problem(losses.Squared(), domains.Ball(3, 5.0), moment)
    best = np.linalg.lstsq(X, y)[0]
    errors = [
        np.median(
            [
                np.linalg.norm(problem.solve(X, y, epsilon=epsilon, random_state=seed).w - best)
                for seed in range(3)
            ]
        )
        for epsilon in (0.1, 10.0, 1e6)
    ]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-3


@pytest.mark.parametrize("schedule", ["auto", "localized", "paper"])
def test_a_single_point_is_released_as_it_is(schedule):
    problem = Problem(losses.Absolute(), domains.Box([1, 2, 3], [1, 2, 3]))
    assert problem.solve(X, Y, epsilon=1.0, schedule=schedule).w.tolist() == [1, 2, 3]


def test_heavy_libraries_load_only_when_they_are_needed():
    script = """
import sys, lipext
problem = lipext.Problem(lipext.losses.Absolute(), lipext.domains.Ball(1, 1.0))
problem.solve([[1.0]], [1.0], epsilon=1.0)
print([name for name in ("cvxpy", "sklearn", "dask", "pandas") if name in sys.modules])
lipext.QuantileRegressor
print([name for name in ("cvxpy", "sklearn", "dask") if name in sys.modules])
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert printed.stdout.splitlines() == ["[]", "['sklearn']"], printed.stderr
