"""The keywords of `lipext.solve`, what it leaves behind, and `lipext.plan`."""

import io
import pickle
import re
import warnings

import cvxpy as cp
import numpy as np
import pandas
import polars
import pyarrow
import pytest

import lipext
from examples.auditing.programs import PROGRAMS, released
from lipext import Budget, BudgetExceededError, ModelError, Private, SmallSampleWarning
from tests.api.programs.reference import HUGE, least_squares, line, regression, share_lost
from tests.guarantee.reachable import reachable

X, Y = regression()
SEEDED = {"epsilon": 5.0, "random_state": 0}


def lost(release, X=X, y=Y):
    return share_lost(X, y, X @ release.w["w"] + release.w["b"])


def test_a_solve_sets_the_variables_and_nothing_else():
    problem = PROGRAMS["slacks"](X, Y - 7)
    problem = cp.Problem(problem.objective, [*problem.constraints, problem.var_dict["w"] <= 1])
    release = lipext.solve(problem, **SEEDED)
    assert (release.epsilon, release.seeded, release.plan.unit) == (5.0, True, "record")
    for name in ("w", "b"):
        np.testing.assert_array_equal(problem.var_dict[name].value, release.w[name])
    assert problem.var_dict["slacks"].value is None
    assert problem.value is None
    assert problem.objective.value is None
    assert [constraint.dual_value for constraint in problem.constraints] == [None, None]


def test_cvxpys_own_method_does_the_same():
    problem = least_squares(X, Y)
    release = problem.solve(method="lipext", **SEEDED)
    assert release == lipext.solve(least_squares(X, Y), **SEEDED)
    np.testing.assert_array_equal(problem.var_dict["w"].value, release.w["w"])
    assert problem.value is None


def test_an_earlier_value_of_a_variable_has_no_effect():
    problem = least_squares(X, Y)
    assert lipext.solve(problem, **SEEDED) == lipext.solve(problem, **SEEDED)


def test_without_a_seed_the_noise_is_fresh():
    one, other = (lipext.solve(least_squares(X, Y), epsilon=5.0) for _ in range(2))
    assert one != other
    assert one.seeded is False


def test_each_person_counts_as_the_mean_of_their_rows():
    groups = np.r_[np.zeros(700, int), 1 + np.arange(1300) // 2]
    y, design = Y + 3.0 * (groups == 0), np.column_stack([X, np.ones(len(X))])
    roots = np.bincount(groups)[groups] ** -0.5
    expected = np.linalg.lstsq(design * roots[:, None], y * roots)[0]
    one, other = (
        lipext.solve(least_squares(X, y), epsilon=HUGE, groups=each, random_state=0)
        for each in (groups, Private(groups))
    )
    assert one == other
    assert (one.plan.size, one.plan.unit) == (651, "person")
    np.testing.assert_allclose(design @ released(one), design @ expected, atol=0.01)


@pytest.mark.parametrize("neighbors", ["replace", "add-remove"])
def test_a_budget_is_charged_exactly_epsilon(neighbors):
    budget = Budget(8.0, neighbors=neighbors)
    release = lipext.solve(least_squares(X, Y), budget=budget, neighbors=neighbors, **SEEDED)
    assert (budget.spent, release.epsilon, release.plan.neighbors) == (5.0, 5.0, neighbors)
    assert lost(release) < 0.05
    problem = least_squares(X, Y)
    with pytest.raises(BudgetExceededError):
        lipext.solve(problem, budget=budget, neighbors=neighbors, **SEEDED)
    assert budget.spent == 5.0
    assert problem.var_dict["w"].value is None


def refused():
    w, scores = line(Private(X))
    errors = scores - Private(Y)
    squares = cp.Minimize(cp.sum_squares(errors))
    blank = least_squares(X, np.r_[np.nan, Y[1:]])
    on_a_mean = cp.Problem(squares, [cp.mean(scores) <= 1, cp.norm(w) <= 9])
    return {
        "maximum": (cp.Problem(cp.Minimize(cp.max(cp.abs(errors)))), {}, ModelError),
        "hard constraint": (cp.Problem(squares, [errors >= 0]), {}, ModelError),
        "differences": (cp.Problem(cp.Minimize(cp.norm1(cp.diff(errors)))), {}, ModelError),
        "one record": (cp.Problem(squares, [scores[0] == 1]), {}, ModelError),
        "unmarked": (cp.Problem(cp.Minimize(cp.sum_squares(scores - Y))), {}, ModelError),
        "not convex": (cp.Problem(cp.Maximize(cp.sum_squares(errors))), {}, ModelError),
        "empty set": (cp.Problem(squares, [w >= 1, cp.sum(w) <= 0]), {}, ModelError),
        "no bounds": (cp.Problem(squares), {"schedule": "localized"}, ModelError),
        "a mean under a named solver": (on_a_mean, {"solver": "clarabel"}, ModelError),
        "unknown schedule": (cp.Problem(squares), {"schedule": "quick"}, ValueError),
        "unknown solver": (cp.Problem(squares), {"solver": "quick"}, ValueError),
        "too few persons named": (cp.Problem(squares), {"groups": [0, 1]}, ValueError),
        "persons by a column's name": (cp.Problem(squares), {"groups": "town"}, TypeError),
        "blank": (blank, {}, ValueError),
        "not a problem": (squares, {}, TypeError),
    }


@pytest.mark.parametrize("neighbors", ["replace", "add-remove"])
@pytest.mark.parametrize("name", refused())
def test_a_refusal_spends_nothing(name, neighbors):
    (problem, options, error), budget = refused()[name], Budget(8.0, neighbors=neighbors)
    with pytest.raises(error):
        lipext.solve(problem, budget=budget, neighbors=neighbors, **options, **SEEDED)
    assert budget.spent == 0


@pytest.mark.parametrize("frame", [pandas.DataFrame, polars.DataFrame, pyarrow.table])
@pytest.mark.parametrize("bad", [["north"] * len(Y), [*Y[1:], np.nan]], ids=["text", "blank"])
def test_a_malformed_column_is_named_and_its_values_are_not(frame, bad):
    problem = least_squares(frame({"age": X[:, 0], "region": bad, "size": X[:, 1]}), Y)
    with pytest.raises((TypeError, ValueError), match=r"\(column 'region'\)") as raised:
        lipext.solve(problem, **SEEDED)
    assert not re.search(r"north|\d", str(raised.value))


@pytest.mark.parametrize("policy", ["omit", "impute"])
def test_a_malformed_record_has_no_say(policy):
    def release(target):
        features, y = X.copy(), Y.copy()
        features[:200, 1], y[:200], y[200:220] = np.nan, target, np.inf
        return lipext.solve(least_squares(features, y), nan_policy=policy, **SEEDED)

    assert release(0.0) == release(1e6)
    assert release(0.0).plan.size == len(X)
    assert lost(release(0.0), X[220:], Y[220:]) < 0.05


@pytest.mark.parametrize("name", ["least squares", "precision", "slacks", "affine mean"])
def test_a_release_is_saved_and_pickled_without_the_records(name):
    release, file = lipext.solve(PROGRAMS[name](X, Y), **SEEDED), io.StringIO()
    release.save(file)
    assert lipext.load(io.StringIO(file.getvalue())) == release
    assert pickle.loads(pickled := pickle.dumps(release)) == release
    assert not any(value.tobytes() in pickled for value in np.r_[X.ravel(), Y])
    held = list(reachable(release))
    assert not any(isinstance(item, cp.Expression) for item in held)
    assert max(item.size for item in held if isinstance(item, np.ndarray)) <= 4


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_plan_is_the_releases_whatever_the_values(name):
    problem = PROGRAMS[name](np.full((400, 3), np.nan), np.zeros(400))
    plan = lipext.plan(problem, epsilon=5.0)
    assert plan == lipext.solve(PROGRAMS[name](X[:400], Y[:400]), **SEEDED).plan
    assert all(variable.value is None for variable in problem.variables())


def test_a_plan_counts_persons():
    groups = np.arange(len(X)) // 4
    plan = lipext.plan(least_squares(X, Y), epsilon=5.0, groups=groups)
    assert plan.size == 500
    assert plan == lipext.solve(least_squares(X, Y), groups=groups, **SEEDED).plan


def test_under_add_remove_a_plan_needs_a_public_size():
    problem, options = least_squares(X, Y), {"epsilon": 5.0, "neighbors": "add-remove"}
    with pytest.raises(ValueError, match="n="):
        lipext.plan(problem, **options)
    followed = lipext.solve(problem, random_state=0, **options).plan
    assert followed.size != len(X)
    assert lipext.plan(problem, n=followed.size, **options) == followed


def test_only_a_problems_own_plan_can_be_followed():
    problem = least_squares(X, Y)
    plan = lipext.plan(problem, epsilon=5.0)
    assert lipext.solve(problem, schedule=plan, **SEEDED) == lipext.solve(problem, **SEEDED)
    with pytest.raises(ValueError, match="another solve"):
        lipext.solve(problem, schedule=lipext.plan(problem, epsilon=6.0), **SEEDED)


@pytest.mark.parametrize(
    ("schedule", "solver"),
    [("localized", "auto"), ("paper", "auto"), ("auto", "clarabel"), ("auto", "cutting-plane")],
)
def test_a_named_schedule_or_solver_runs_as_in_a_problem(schedule, solver):
    features = np.random.default_rng(0).normal(size=(150, 2))
    y, w = features @ [1.0, -0.5] + Y[:150] / 20, cp.Variable(2, name="w")
    objective = cp.Minimize(cp.mean(cp.abs(Private(features) @ w - Private(y))))
    options = {"schedule": schedule, "solver": solver, "failure_probability": 0.5, "epsilon": 1e3}
    program = cp.Problem(objective, [cp.norm(w) <= 2])
    release = lipext.solve(program, random_state=0, **options)
    problem = lipext.Problem(lipext.losses.Absolute(), lipext.domains.Ball(2, 2.0))
    expected = problem.solve(features, y, random_state=0, **options)
    assert release.plan.schedule == schedule
    assert release.plan == lipext.plan(program, **options)
    np.testing.assert_allclose(w.value, expected.w, atol=0.01)


def test_under_a_named_schedule_a_norm_in_a_hinge_needs_no_further_bound():
    w = cp.Variable(3)
    hinges = cp.pos(1 - Private(X) @ w + cp.norm(w) / 10)
    problem = cp.Problem(cp.Minimize(cp.mean(hinges)), [cp.norm(w) <= 5])
    assert lipext.plan(problem, epsilon=5.0, schedule="localized").schedule == "localized"


def test_a_noisy_count_refuses_nothing():
    """It is taken after the budget is charged, and at this ε it may come to billions."""
    made = lipext.plan(PROGRAMS["softmax"](X, Y), epsilon=1e-9, neighbors="add-remove", n=10**10)
    assert made.size == 10**10


@pytest.mark.parametrize("neighbors", ["replace", "add-remove"])
def test_a_table_that_is_surely_too_large_is_refused(neighbors):
    with pytest.raises(lipext.ModelError, match="too many affine forms"):
        lipext.plan(PROGRAMS["softmax"](X, Y), epsilon=1.0, neighbors=neighbors, n=10**10)


def test_too_little_evidence_warns_and_fits_the_intercept_alone():
    with pytest.warns(SmallSampleWarning, match="too small") as caught:
        release = lipext.solve(least_squares(X, Y + 100), epsilon=0.25, random_state=0)
    assert [each.filename for each in caught] == [__file__]
    assert "too small" in str(release.plan)
    assert not release.w["w"].any()
    assert release.w["b"] == pytest.approx(107, abs=1)


def test_enough_evidence_does_not_warn():
    with warnings.catch_warnings(action="error"):
        release = lipext.solve(least_squares(X, Y), epsilon=1.0, random_state=0)
    assert release.w["w"].all()


def test_a_column_is_picked_whatever_the_others_are_called():
    twice = pyarrow.table([Y, Y, Y], names=["age", "size", "size"])
    for frame in (twice, pandas.DataFrame({"age": Y, "column_names": Y})):
        assert Private(frame)["age"].shape == Y.shape


def test_a_blank_is_named_as_such_in_a_table_that_repeats_a_name():
    twice = pyarrow.table([Y, Y, np.r_[Y[1:], np.nan]], names=["age", "size", "size"])
    with pytest.raises(ValueError, match="contains NaN"):
        lipext.solve(least_squares(twice, Y), **SEEDED)
