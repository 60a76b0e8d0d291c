"""`Problem.solve(groups=...)`."""

import io

import cvxpy as cp
import numpy as np
import pytest

import lipext
from lipext import Budget, Problem, domains, losses

generator = np.random.default_rng(0)
PERSONS = 400
GROUPS = np.repeat(np.arange(PERSONS), generator.integers(1, 6, PERSONS))
X = generator.normal(size=(len(GROUPS), 2))
Y = X @ [1.0, -0.5] + generator.normal(size=len(GROUPS))
BALL = domains.Ball(2, 3.0)
LOSSES = {
    "closed form": losses.Squared(),
    "tabulated": losses.Declared(lambda w, x, y: cp.square(x @ w) - 2 * y * (x @ w)),
    "general": losses.BlackBox(
        lambda W, X, y: ((np.vecdot(W, X) - y) ** 2, 2 * (np.vecdot(W, X) - y)[:, None] * X), True
    ),
}


@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
def test_a_person_with_thousands_of_rows_counts_as_one(loss):
    problem, shares = Problem(loss, BALL), np.sqrt(1 / np.bincount(GROUPS))[GROUPS]
    best = np.linalg.lstsq(X * shares[:, None], Y * shares)[0]
    crowd = np.ones((3000, 2)), np.full(3000, -5.0), np.full(3000, PERSONS)
    *data, groups = map(np.concatenate, zip((X, Y, GROUPS), crowd, strict=True))
    release = problem.solve(*data, epsilon=20.0, groups=groups, random_state=0)
    np.testing.assert_allclose(release.w, best, atol=0.07)
    assert release.plan == problem.plan(PERSONS + 1, 20.0, unit="person")
    release.save(file := io.StringIO())
    assert "person" in lipext.load(io.StringIO(file.getvalue())).privacy_unit
    assert str(len(groups)) not in file.getvalue().split()


def test_identifiers_may_be_text_and_rows_may_come_in_any_order():
    problem, order = Problem(losses.Squared(), BALL), generator.permutation(len(GROUPS))
    names = [f"p{code}" for code in GROUPS[order]]
    first = problem.solve(X, Y, epsilon=1.0, groups=GROUPS, random_state=0)
    second = problem.solve(X[order], Y[order], epsilon=1.0, groups=names, random_state=0)
    np.testing.assert_allclose(first.w, second.w, atol=1e-6)


def test_a_schedule_of_blocks_divides_the_persons():
    problem = Problem(losses.Squared(), BALL)
    release = problem.solve(X, Y, epsilon=50.0, groups=GROUPS, schedule="localized", random_state=0)
    assert sum(step.size for step in release.plan.steps) == PERSONS


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        ((X, Y), {"groups": GROUPS[1:]}, "each row needs one person$"),
        ((X, Y[1:]), {"groups": GROUPS}, "mismatched lengths$"),
        ((X, Y), {"groups": np.r_[np.nan, GROUPS[1:]]}, "blanks"),
        (
            (X, Y),
            {"groups": GROUPS, "schedule": Problem(losses.Squared(), BALL).plan(PERSONS, 1.0)},
            "unit of privacy is record",
        ),
    ],
)
def test_bad_groups_name_their_cause_but_no_count_of_rows(data, options, cause):
    budget = Budget(1.0)
    with pytest.raises(ValueError, match=cause):
        Problem(losses.Squared(), BALL).solve(*data, epsilon=1.0, budget=budget, **options)
    assert budget.spent == 0
