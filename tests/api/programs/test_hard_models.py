"""Accuracy on kinds of program that each need a mechanism of their own, against plain CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.special import softmax

import lipext
from tests.api.programs.reference import HUGE, Reference, line

SIZE = 6_000
GENERATOR = np.random.default_rng(0)
Z, UNIFORM = GENERATOR.normal(size=(SIZE, 3)), GENERATOR.random(SIZE)
ROWS, COLUMNS = GENERATOR.integers(4, size=(2, SIZE))
LOGISTIC = GENERATOR.logistic(size=SIZE)


def balanced_classes(mark):
    y = 1.0 * (2 * Z[:, 0] + LOGISTIC > 5.5)
    scores, weights = line(mark(Z[:, :2]))[1], np.where(y == 1, 1 / y.mean(), 1.0)
    return cp.Minimize(mark(weights) @ (cp.logistic(scores) - cp.multiply(mark(y), scores)) / SIZE)


def two_lookups_and_a_reference_level(mark):
    a, g = cp.Variable(4, name="a"), cp.Variable(4, name="g")
    w, y = cp.Variable(3, name="w"), 100 + ROWS - COLUMNS + Z[:, 0] + LOGISTIC
    residuals = mark(Z + 5) @ w + _at(a, mark, ROWS) + _at(g, mark, COLUMNS) - mark(y)
    return cp.Minimize(cp.sum_squares(residuals) / SIZE), [g[0] == 0]


def a_grid(mark):
    grid = cp.Variable((4, 4), name="grid")
    residuals = _at(grid, mark, ROWS, COLUMNS) - mark(500 + ROWS * COLUMNS + LOGISTIC)
    return cp.Minimize(cp.sum_squares(residuals) / SIZE)


def whitening(mark):
    root, b = cp.Variable((2, 2), PSD=True, name="root"), cp.Variable((1, 2), name="b")
    X = Z[:, :2] @ [[30.0, 10.0], [0.0, 5.0]] + [60, 1000]
    return cp.Maximize(cp.log_det(root) - cp.sum_squares(mark(X) @ root - b) / (2 * SIZE))


def choices_by_price(mark):
    chosen = np.eye(3)[np.argmax(np.random.default_rng(1).gumbel(size=(SIZE, 3)) - Z, axis=1)]
    brands = cp.Variable((1, 3), name="brands")
    utilities = cp.Variable(name="w") * mark(7 + Z) + brands
    gains = cp.sum(cp.multiply(mark(chosen), utilities)) - cp.sum(cp.log_sum_exp(utilities, axis=1))
    return cp.Maximize(gains / SIZE), [brands[0, 0] == 0]


def an_expectile_with_a_rare_flag(mark):
    X = np.column_stack([Z, UNIFORM < 0.002])
    residuals = mark(X @ [1, -1, 0, 9] + LOGISTIC) - line(mark(X))[1]
    above, below = (cp.sum_squares(side(residuals)) for side in (cp.pos, cp.neg))
    return cp.Minimize((0.9 * above + 0.1 * below) / SIZE)


def a_spline_with_thin_ends(mark):
    basis = BSpline.design_matrix(Z[:, 0], np.linspace(-9, 9, 16), 3).toarray()
    w = cp.Variable(basis.shape[1], name="w")
    misfit = cp.sum_squares(mark(basis) @ w - mark(20 + 3 * np.sin(Z[:, 0]) + LOGISTIC))
    return cp.Minimize((misfit + 10 * cp.sum_squares(cp.diff(w, 2))) / SIZE)


def rare_deaths(mark):
    days = 4000 * UNIFORM
    died = 1.0 * (LOGISTIC + Z[:, 0] + np.log(days) > 10)
    scores = line(mark(Z[:, :2]))[1]
    return cp.Maximize((mark(died) @ scores - mark(days) @ cp.exp(scores)) / SIZE)


def a_smooth_table_of_rates(mark):
    rates = cp.Variable(16, name="rates")
    scores, died = _at(rates, mark, 4 * ROWS + COLUMNS), 1.0 * (LOGISTIC > 3 - ROWS / 2)
    misfit = cp.sum(10 * cp.exp(scores)) - mark(died) @ scores
    return cp.Minimize((misfit + 1000 * cp.sum_squares(cp.diff(rates, 2))) / SIZE)


def hinges_at_all_thresholds(mark):
    sides = np.where((2 * Z[:, :1] + LOGISTIC[:, None]) > [-2, 0, 2], 1.0, -1.0)
    cuts, w = cp.Variable((1, 3), name="cuts"), cp.Variable((2, 1), name="w")
    margins = cp.multiply(mark(sides), mark(Z[:, :2] + 6) @ w - cuts)
    return cp.Minimize(cp.sum(cp.pos(1 - margins)) / SIZE)


def a_norm_inside_a_hinge(mark):
    w, scores = line(mark(Z[:, :2] * [5, 1] + 30))
    margins = cp.multiply(mark(np.sign(2 * Z[:, 0] + LOGISTIC)), scores)
    return cp.Minimize(cp.mean(cp.pos(1 - margins + 2 * cp.norm(w))))


def a_target_times_a_score(mark):
    X, y = np.column_stack([np.ones(SIZE), 10 + Z[:, 0]]), 200 + 30 * Z[:, 0] + LOGISTIC
    precision = mark(np.column_stack([np.ones(SIZE), UNIFORM])) @ cp.Variable(2, name="g")
    errors = cp.multiply(mark(y), precision) - mark(X) @ cp.Variable(2, name="w")
    return cp.Minimize(cp.mean(cp.square(errors) / 2 - cp.log(precision)))


def counts_that_weigh_their_terms(mark):
    y = np.floor(np.exp(Z[:, 0] / 2 + LOGISTIC / 2))
    scores = line(mark(Z[:, :2]))[1]
    gains = cp.multiply(mark(y), scores) - cp.multiply(mark(y + 1), cp.logistic(scores))
    return cp.Maximize(cp.mean(gains))


def rare_successes_in_many_trials(mark):
    trials, scores = np.ceil(600 * UNIFORM**2), line(mark(Z[:, :2]))[1]
    successes = np.random.default_rng(1).binomial(trials.astype(int), np.exp(Z[:, 0] / 2 - 4))
    return cp.Maximize((mark(successes) @ scores - mark(trials) @ cp.logistic(scores)) / SIZE)


def rare_claims(mark):
    amounts = 900 * (UNIFORM < 0.1) * np.exp(Z[:, 0] / 2 + Z[:, 2] / 2)
    scores = line(mark(Z[:, :2]))[1]
    return cp.Minimize(
        cp.mean(cp.multiply(mark(amounts), cp.exp(-scores / 2)) + cp.exp(scores / 2))
    )


def a_mixture_with_a_rare_part(mark):
    sizes, means = -np.log(UNIFORM) * np.where(Z[:, 0] > 2.5, 3000, 1), np.array([1, 3, 3000])
    shares = cp.Variable(3, nonneg=True, name="shares")
    densities = mark(softmax(-sizes[:, None] / means - np.log(means), axis=1).round(6)) @ shares
    return cp.Maximize(cp.mean(cp.log(densities))), [cp.sum(shares) == 1]


def a_tail_of_shifting_risk(mark):
    returns = np.exp(0.8 * LOGISTIC[:, None] / 2) * Z * [1, 1.5, 2] / 100
    w, threshold = cp.Variable(3, nonneg=True, name="w"), cp.Variable(name="threshold")
    tail = cp.mean(cp.pos(-mark(returns) @ w - threshold)) / 0.05
    return cp.Minimize(100 * (threshold + tail)), [cp.sum(w) == 1]


def a_circle_around_most_points(mark):
    center, radius = cp.Variable((1, 2), name="center"), cp.Variable(name="radius")
    distances = cp.norm(mark(Z[:, :2] * [10, 20] + [25, -60]) - center, axis=1)
    return cp.Minimize(radius + cp.mean(cp.pos(distances - radius)) / 0.1)


def log_odds_that_sum_to_zero(mark):
    W, b = cp.Variable((2, 4), name="W"), cp.Variable((1, 4), name="b")
    labels = np.eye(4)[np.digitize(2 * Z[:, 0] + LOGISTIC, [-2, 0, 2])]
    scores = mark(Z[:, :2] * [30, 8] + [40, 1990]) @ W + b
    loss = cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(mark(labels), scores))
    return cp.Minimize(loss / SIZE + 1e-3 * cp.sum_squares(W)), [cp.sum(b) == 0]


def _long_tail():
    """Return a column whose effect levels off, so that its far rows contradict the others."""
    amounts = np.exp(1.5 * Z[:, 1])
    return np.column_stack([Z[:, 0], amounts]), Z[:, 0] / 2 + np.log1p(amounts) / 2


def squares_on_a_long_tail(mark):
    X, means = _long_tail()
    return cp.Minimize(cp.sum_squares(line(mark(X))[1] - mark(means + LOGISTIC / 2)) / SIZE)


def counts_on_a_long_tail(mark):
    X, means = _long_tail()
    scores, counts = line(mark(X))[1], np.random.default_rng(1).poisson(np.exp(means))
    return cp.Minimize(cp.mean(cp.exp(scores) - cp.multiply(mark(counts), scores)))


def a_convex_curve_with_thin_ends(mark):
    hats = np.maximum(1 - np.abs(Z[:, :1] - np.arange(-4, 5)), 0)
    heights = cp.Variable(9, name="heights")
    errors = mark(hats) @ heights - mark(4 + Z[:, 0] ** 2 / 2 + LOGISTIC / 4)
    return cp.Minimize(cp.sum_squares(errors) / SIZE), [cp.diff(heights, 2) >= 0]


def _at(variable, mark, *indices):
    return variable[tuple(index if mark is cp.Constant else mark(index) for index in indices)]


def reference_of(model):
    def build(mark):
        parts = model(mark)
        return cp.Problem(*parts) if isinstance(parts, tuple) else cp.Problem(parts)

    return Reference(build)


@pytest.mark.parametrize(
    ("model", "epsilon", "most"),
    [
        (balanced_classes, 5.0, 0.05),
        (two_lookups_and_a_reference_level, 2.0, 0.02),
        (a_grid, 2.0, 0.002),
        (whitening, 2.0, 0.002),
        (choices_by_price, 2.0, 0.01),
        (rare_deaths, 2.0, 0.005),
        (a_smooth_table_of_rates, 10.0, 0.005),
        (hinges_at_all_thresholds, 2.0, 0.02),
        (a_norm_inside_a_hinge, 2.0, 0.01),
        (a_target_times_a_score, 4.0, 0.1),
        (rare_successes_in_many_trials, 2.0, 0.01),
        (rare_claims, 2.0, 0.3),
        (a_mixture_with_a_rare_part, 2.0, 0.1),
        (log_odds_that_sum_to_zero, 2.0, 0.01),
        (a_convex_curve_with_thin_ends, 300.0, 0.005),
        (a_norm_inside_a_hinge, HUGE, 1e-4),
        (counts_that_weigh_their_terms, HUGE, 1e-4),
        (an_expectile_with_a_rare_flag, HUGE, 0.005),
        (a_spline_with_thin_ends, HUGE, 0.005),
        (squares_on_a_long_tail, HUGE, 1e-4),
        (counts_on_a_long_tail, HUGE, 0.005),
    ],
    ids=lambda value: getattr(value, "__name__", None),
)
def test_the_objective_is_nearly_the_optimum(model, epsilon, most):
    reference = reference_of(model)
    for seed in range(2):
        assert reference.excess(reference.release(epsilon, seed).w) < most


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e6])
def test_with_little_evidence_a_rare_amount_keeps_about_its_mean(unit):
    """A typical record's amount is 0, so its loss falls for ever."""
    amounts = unit * (UNIFORM < 0.15) * np.exp(Z[:, 2] / 2)
    for seed in range(3):
        scores = line(lipext.Private(Z[:, :2]))[1]
        loss = cp.exp(scores) - cp.multiply(lipext.Private(amounts), scores)
        fit = lipext.solve(cp.Problem(cp.Minimize(cp.sum(loss))), epsilon=0.4, random_state=seed).w
        assert 1 / 2 < np.exp(Z[:, :2] @ fit["w"] + fit["b"]).mean() / amounts.mean() < 2


@pytest.mark.parametrize(
    ("model", "epsilon", "most"),
    [
        (balanced_classes, 5.0, 0.02),
        (a_tail_of_shifting_risk, 3.0, 0.005),
        (a_circle_around_most_points, 2.0, 0.1),
        (squares_on_a_long_tail, 5.0, 0.08),
    ],
    ids=lambda value: getattr(value, "__name__", None),
)
def test_where_few_records_decide_the_objective_is_usually_near_the_optimum(model, epsilon, most):
    """One fit in five may miss the bound."""
    reference = reference_of(model)
    excesses = [reference.excess(reference.release(epsilon, seed).w) for seed in range(9)]
    assert np.median(excesses) < most
