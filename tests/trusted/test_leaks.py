"""A large constant draws a warning until it is marked public, whatever the records are."""

import pickle
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from lipext import Budget, ModelError, PrivacyLeakWarning, Problem, domains, losses, public

GENERATOR = np.random.default_rng(0)
X = np.column_stack([np.ones(300, int), GENERATOR.integers(4, size=300)])
Y = X @ [3.5, 1.1] + GENERATOR.standard_normal(300)
GRID = np.column_stack([np.cos(np.arange(40)), np.sin(np.arange(40))])
PLACES = GENERATOR.integers(2, size=40)
BALL = domains.Ball(2, 20.0)


def messages(problem, *data, secret=False):
    """Return what the checks before a solve say."""
    data = data or (X.astype(float), Y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        route = problem._route(tuple(field.shape[1:] for field in data), "auto")
        route.check(data, data, None if secret else len(data[0]))
    assert all(each.category is PrivacyLeakWarning for each in caught)
    return [str(each.message) for each in caught]


def on(domain):
    return Problem(losses.Squared(), domain)


def in_each_role(term):
    yield "loss", Problem(losses.Declared(lambda w, x, y: cp.abs(x @ w - y) + term(w)), BALL)
    untraced = losses.Declared(lambda w, x, y: cp.abs(x @ w - float(y)) + term(w))
    yield "loss", Problem(untraced, BALL)
    yield "penalty", Problem(losses.Squared(), BALL, penalty=term)
    yield "domain", on(domains.Declared(2, lambda w: [term(w) <= 1e3, cp.norm(w) <= 2]))


@pytest.mark.parametrize("censored", [1, 3, 60])
@pytest.mark.parametrize("kind", ["arrays", "frame", "loop"])
def test_censored_rows_in_a_constraint_are_noticed(censored, kind):
    cap, frame = np.sort(Y)[-censored], pd.DataFrame({"one": 1, "x": X[:, 1], "y": Y})
    fn = {
        "arrays": lambda w: [X[cap <= Y] @ w >= cap],
        "frame": lambda w: [frame[frame["y"] >= cap][["one", "x"]].to_numpy() @ w >= cap],
        "loop": lambda w: [w[0] + x * w[1] >= cap for x in X[cap <= Y, 1]],
    }[kind]
    domain = domains.Declared(2, lambda w: [*fn(w), cp.norm(w) <= 20])
    budget = Budget(1.0)
    with pytest.raises(PrivacyLeakWarning, match=r"domain .*reads the large array"):
        on(domain).solve(X, Y, epsilon=1.0, budget=budget)
    assert budget.spent == 0


def test_the_warning_points_at_the_call_and_the_solve_goes_on():
    with pytest.warns(PrivacyLeakWarning, match=r"shape \(40, 2\).*lipext.public") as caught:
        release = on(domains.Polytope(GRID, np.ones(40))).solve(X, Y, epsilon=1.0, random_state=0)
    assert [each.filename for each in caught] == [__file__]
    marked = on(domains.Polytope(public(GRID), np.ones(40)))
    assert_array_equal(marked.solve(X, Y, epsilon=1.0, random_state=0).w, release.w)


def test_a_domain_remembers_what_it_holds():
    domain = domains.Polytope(GRID, np.ones(40))
    for same in (pickle.loads(pickle.dumps(domain)), domain.localize([0, 0], 0.5)):
        assert messages(on(same)) == messages(on(domain)) != []


@pytest.mark.parametrize("mark", [np.asarray, public])
def test_no_message_depends_on_how_many_records_equal_a_constant(mark):
    prices = GENERATOR.uniform(1, 9, 16)
    held = mark(prices)
    loss = losses.Declared(lambda w, x, y: cp.abs(x @ w - y) + cp.norm1(held * w[0] - 1))
    tables = (np.concatenate([prices[:count], Y[count:]]) for count in (0, 14, 15, 16))
    (found,) = {tuple(messages(Problem(loss, BALL), X, y)) for y in tables}
    assert len(found) == (0 if mark is public else 1)


@pytest.mark.parametrize("table", [X.copy(), pd.DataFrame(X), pd.Series(Y.copy())])
def test_the_length_of_a_large_array_counts_where_the_size_is_secret(table):
    def problems(number):
        box = losses.BlackBox(lambda w, x, y: (x @ w / number(), x / number()))
        yield from in_each_role(lambda w: cp.norm(w) / number())
        yield "loss", Problem(box, BALL)

    for role, problem in problems(lambda: len(table)):
        assert messages(problem) == []
        (message,) = messages(problem, secret=True)
        assert message.startswith(f"The {role} reads the large array table.")
    for _, problem in problems(lambda: table.ndim):
        assert messages(problem, secret=True) == []


USES = {
    "product": lambda mark: lambda w: cp.norm(mark(GRID) @ w),
    "operators": lambda mark: lambda w: cp.norm(w @ (-mark(GRID)[5:].T / 2 + 1)),
    "atom": lambda mark: lambda w: cp.sum_squares(cp.multiply(mark(GRID[:, 0]), w[0])),
    "sparse": lambda mark: lambda w: cp.norm(mark(sparse.csr_array(GRID)) @ w),
    "index": lambda mark: lambda w: cp.norm(w[mark(PLACES)]),
    "statistic": lambda mark: lambda w: cp.norm(w - mark(GRID.mean(axis=0))),
    "parameter": lambda mark: lambda w: cp.norm(mark(cp.Parameter((40, 2), value=GRID)) @ w),
    "rows": lambda mark, rows=tuple(GRID[:16]): lambda w: sum(mark(row) @ w for row in rows),
}


@pytest.mark.parametrize("name", USES)
def test_the_mark_answers_the_warning(name):
    for role, problem in in_each_role(USES[name](lambda array: array)):
        (message,) = messages(problem)
        assert message.startswith(f"The {role} ")
    for _, problem in in_each_role(USES[name](public)):
        assert messages(problem) == []


def test_the_checks_leave_the_users_objects_unchanged():
    class Single:
        def __copy__(self):
            return self

    held, parameter = Single(), cp.Parameter(GRID.shape, value=GRID)
    held.grid = GRID
    for _, problem in in_each_role(lambda w: cp.norm((held.grid + parameter) @ w)):
        assert messages(problem)
        assert held.grid is GRID
        assert_array_equal(parameter.value, GRID)


def test_the_mark_covers_nothing_else():
    marked, other = public(GRID), GRID + 1
    assert messages(
        Problem(losses.Squared(), BALL, penalty=lambda w: cp.norm((marked + other) @ w))
    )
    assert messages(on(domains.Polytope(marked, 2 + GRID[:, 0])))


def test_a_marked_array_keeps_its_numbers():
    grid, point = public(GRID.tolist()), np.array([3.0, -1.0])
    loss = losses.Declared(lambda w, k: cp.abs(grid[k] @ w))
    assert_allclose(loss.value(point, np.arange(40)), np.abs(GRID @ point))
    domain = domains.Polytope(-2 * grid, np.full(40, 2.0))
    assert messages(on(domain)) == []
    assert_allclose(domain.project(point), domains.Polytope(-GRID, np.ones(40)).project(point))
    assert_array_equal(domains.Box(0, public([1, 2])).project(point), [1, 0])
    with pytest.raises(TypeError, match="real numbers"):
        public(["a"])


@pytest.mark.parametrize("policy", ["raise", "omit"])
def test_a_loss_that_reads_the_table_is_refused_although_the_table_is_copied(policy):
    rows, y = X[:10], Y[:10]
    loss = losses.Declared(lambda w, x, y: cp.square(x @ w - y) + cp.sum_squares(rows @ w))
    with pytest.raises(ModelError, match="reads rows"):
        Problem(loss, BALL).solve(rows, y, epsilon=1.0, nan_policy=policy, neighbors="add-remove")


@pytest.mark.parametrize("size", [0, 15, 16, 300])
def test_reading_the_dtypes_of_a_table_is_not_reading_the_table(size):
    frame = pd.DataFrame({"a": Y, "b": X[:, 1]})[:size]
    problem = Problem(
        losses.Squared(), BALL, penalty=lambda w: cp.abs(np.asarray(frame.dtypes == "int64") @ w)
    )
    assert messages(problem, frame.to_numpy(), Y[:size], secret=True) == []


@pytest.mark.parametrize("secret", [False, True])
def test_censored_rows_of_a_polars_table_are_noticed(secret):
    table, cap = pl.DataFrame({"one": X[:, 0], "x": X[:, 1], "y": Y, "town": "a"}), np.sort(Y)[-3]

    def constraints(w):
        rows = table.filter(pl.col("y") >= cap).select("one", "x").to_numpy()
        return [rows @ w >= cap, cp.norm(w) <= 20]

    (text,) = messages(on(domains.Declared(2, constraints)), secret=secret)
    assert "reads the large array table" in text


def test_reading_the_scale_of_a_decimal_column_is_not_reading_the_table():
    table = pl.DataFrame({"y": Y}).cast(pl.Decimal(12, 2))
    loss = losses.Declared(lambda w, x: cp.abs(x @ w - table.schema["y"].scale))
    assert messages(Problem(loss, BALL), X) == []
