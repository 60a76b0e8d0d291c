"""Accuracy at ε = 1 on tables that nobody has scaled, against NumPy's least squares."""

import cvxpy as cp
import numpy as np
import pytest

import lipext
from lipext import Private, Problem, domains, losses
from tests.api.programs.reference import Reference, least_squares, line, share_lost

SIZE, SEEDS = 20_000, range(3)
GENERATOR = np.random.default_rng(0)
Z = GENERATOR.normal(size=(SIZE, 4))
NOISE, UNIFORM = GENERATOR.normal(size=SIZE), GENERATOR.random(SIZE)
Y = Z @ [1.0, -1.0, 0.5, 0.5] + NOISE


def fits(X, y):
    return [lipext.solve(least_squares(X, y), epsilon=1.0, random_state=seed).w for seed in SEEDS]


def worst_share(X, y):
    return max(share_lost(X, y, X @ fit["w"] + fit["b"]) for fit in fits(X, y))


def with_column(column, effect):
    return np.column_stack([Z, column]), Y + effect


YEARS, LEVELS = 1990 + (30 * UNIFORM).astype(int), np.digitize(UNIFORM, [0.5, 0.8])
TABLES = {
    "units from 1e-9 to 1e9": (Z * [1e-9, 1e-3, 1e3, 1e9], Y),
    "years": with_column(YEARS, (YEARS - 2000) / 10),
    "timestamps": with_column(1.7e9 + 86_400 * UNIFORM, 3 * UNIFORM),
    "far centres": (Z + np.array([1e3, -1e6, 1e8, 0]), Y),
    "a far target": (Z, 1e9 + 1e3 * Y),
    "a tiny target": (Z, 1e-9 * Y),
    "an age and its square": with_column(np.c_[YEARS - 1970, (YEARS - 1970) ** 2], UNIFORM**2),
    "a year and its square": (np.c_[YEARS, YEARS**2], (YEARS - 2004.5) ** 2 / 50 + NOISE),
    "a rare flag with an offset": with_column((UNIFORM < 0.07) - 0.2, 4.0 * (UNIFORM < 0.07)),
    "full dummies": with_column(np.eye(3)[LEVELS], 2.0 * LEVELS),
    "a column twice": with_column(1e3 * Z[:, 0], 0),
    "a rare large amount": with_column(1e6 * (UNIFORM < 0.03), 4.0 * (UNIFORM < 0.03)),
}


@pytest.mark.parametrize("name", TABLES)
def test_little_is_lost(name):
    assert worst_share(*TABLES[name]) < 0.03


@pytest.mark.parametrize("rows", [3, 40])
def test_an_amount_too_rare_to_be_seen_does_not_ruin_its_rows(rows):
    assert worst_share(*with_column(1e6 * (np.arange(SIZE) < rows), 0)) < 0.03


@pytest.mark.parametrize("value", [0.0, 1.0, 2024.0, 1e-9])
def test_a_column_that_never_varies_gets_no_coefficient(value):
    X, y = with_column(np.full(SIZE, value), 5.0)
    for fit in fits(X, y):
        assert fit["w"][-1] == 0
        assert share_lost(X, y, X @ fit["w"] + fit["b"]) < 0.03


@pytest.mark.parametrize("seed", SEEDS)
def test_a_private_column_of_ones_is_the_intercept(seed):
    X, y = np.column_stack([Z * 10 + 2000, np.ones(SIZE)]), Y + 300
    w = cp.Variable(5)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(Private(X) @ w - Private(y))))
    lipext.solve(problem, epsilon=1.0, random_state=seed)
    assert share_lost(X, y, X @ w.value) < 0.03


@pytest.mark.parametrize(
    "term",
    [lambda s, t: cp.abs(s - t), lambda s, t: cp.logistic(s) - cp.multiply(t, s)],
    ids=["absolute", "logistic"],
)
def test_other_losses_lose_little_too(term):
    X, y = Z[:8_000] * [1e-6, 1, 30, 1e6] + [0, 2000, 500, 0], 1.0 * (Y[:8_000] > 0)

    def build(mark):
        columns = Z[:8_000] if mark is cp.Constant else X
        return cp.Problem(cp.Minimize(cp.mean(term(line(mark(columns))[1], mark(y)))))

    reference = Reference(build)
    fit = reference.release(1.0).w
    values = {"w": fit["w"] * [1e-6, 1, 30, 1e6], "b": fit["b"] + fit["w"] @ [0, 2000, 500, 0]}
    assert reference.lost(values, {"w": np.zeros(4), "b": 0.0}) < 0.05


@pytest.mark.parametrize("looseness", [2.0, 1e3, 1e6])
@pytest.mark.parametrize("scales", [[1.0] * 4, [1e-3, 1.0, 50.0, 1e4]], ids=["scaled", "raw"])
@pytest.mark.parametrize("loss", [losses.Squared(), losses.Absolute()], ids=["squared", "absolute"])
def test_a_problem_takes_raw_columns_and_a_loose_domain(loss, scales, looseness):
    X, y = np.column_stack([(Z + 3) * scales, np.ones(SIZE)]), Y + 10
    radius = looseness * np.linalg.norm(np.linalg.lstsq(X, y)[0])
    w = Problem(loss, domains.Ball(5, radius)).solve(X, y, epsilon=1.0, random_state=0).w
    assert np.linalg.norm(w) <= radius
    assert share_lost(X, y, X @ w) < 0.03


def test_a_sign_constraint_does_not_hide_that_a_domain_is_loose():
    X = np.column_stack([Z, np.ones(SIZE)])
    box = domains.Box(np.array([0, -1e6, -1e6, -1e6, -1e6]), np.full(5, 1e6))
    w = Problem(losses.Absolute(), box).solve(X, Y, epsilon=1.0, random_state=0).w
    assert share_lost(X, Y, X @ w) < 0.03


def test_a_tight_domain_keeps_its_meaning_on_raw_columns():
    X, y = np.column_stack([Z * [1e-3, 1.0, 50.0, 1e4], np.ones(SIZE)]), Y + 0.5
    upper = np.array([500.0, 1.0, 1.0, 1.0, 1.0])
    problem = Problem(losses.Squared(), domains.Box(-upper, upper))
    w = problem.solve(X, y, epsilon=1.0, random_state=0).w
    assert (np.abs(w) <= upper).all()
    np.testing.assert_allclose(w * [1e-3, 1, 50, 1e4, 1], [0.5, -1, 0.5, 0.5, 0.5], atol=0.1)


def test_a_column_at_the_edge_of_the_floats_raises_nothing():
    X = Z[:3_000, :2] * [1e280, 1]
    X[:1_000, 0] = 1.79e308 * np.sign(X[:1_000, 0])
    for seed in range(10):
        fit = lipext.solve(least_squares(X, Z[:3_000, 1]), epsilon=10.0, random_state=seed).w
        assert np.isfinite(fit["w"]).all()


@pytest.mark.parametrize("unit", [1e20, 1e60])
def test_constraints_hold_however_far_the_targets_lie_beyond_them(unit):
    for seed in range(3):
        w = cp.Variable(3)
        errors = lipext.Private(Z[:3_000, :3] + 5) @ w - lipext.Private(unit * np.exp(Y[:3_000]))
        problem = cp.Problem(cp.Minimize(cp.sum_squares(errors)), [w >= -1, w <= 20])
        lipext.solve(problem, epsilon=100.0, random_state=seed)
        assert (np.abs(w.value - 9.5) < 10.5 + 1e-6).all()


def test_a_last_check_that_overflows_leaves_the_weights_finite():
    problem = Problem(losses.Squared(), domains.Box(-np.ones(3), np.full(3, 20.0)))
    X, y = Z[:3_000, :3] + 5, 1e290 * np.exp(Y[:3_000])
    for seed in range(4):
        assert np.isfinite(problem.solve(X, y, epsilon=100.0, random_state=seed).w).all()
