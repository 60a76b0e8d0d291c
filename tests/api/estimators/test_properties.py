"""What every estimator must do, on generated tables.

Input that says nothing changes the score little, nor do the units of a column or of the target.
As ε grows, the fit nears one that has no privacy and shares no code with it.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn import linear_model, metrics, svm

import lipext
from lipext._trusted.kernel import kernel
from tests.api.estimators.tables import CLASSIFIERS, EVERY_KIND, LOG_LINKS, REGRESSORS, scores

SIZE, EPSILON = 6000, 4.0
POWERS = {lipext.PoissonRegressor: 1, lipext.GammaRegressor: 2, lipext.TweedieRegressor: 1.5}
LAWS = [
    lambda rng: rng.normal(size=SIZE),
    lambda rng: rng.lognormal(0, 0.5, SIZE),
    lambda rng: rng.standard_t(5, SIZE),
    lambda rng: 1.0 * (rng.random(SIZE) < 0.3),
    lambda rng: 1.0 * rng.integers(1990, 2020, SIZE),
    lambda rng: 1.0 * rng.poisson(2, SIZE),
]

every_kind = pytest.mark.parametrize("kind", EVERY_KIND)
seeds, few = st.integers(0, 2), settings(max_examples=3, phases=[Phase.generate])
factors = st.builds(
    lambda sign, power: sign * 10.0**power, st.sampled_from([1, -1]), st.integers(-30, 30)
)


class Table(NamedTuple):
    X: pd.DataFrame
    y: np.ndarray


@cache
def drawn(kind, seed):
    """Return three columns of different laws, and a target that suits the estimator."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([LAWS[k](rng) for k in rng.choice(len(LAWS), 3, replace=False)])
    line = (X - X.mean(axis=0)) / X.std(axis=0) @ rng.choice([-0.7, 0.4, 0.6], 3)
    if kind in CLASSIFIERS:
        y = rng.random(SIZE) < expit(2 * line - 0.5)
    elif kind is lipext.GammaRegressor:
        y = rng.gamma(4, 25 * np.exp(line / 2))
    elif kind in LOG_LINKS:
        y = rng.poisson(3 * np.exp(line / 2))
    else:
        y = 50 + 10 * line + 5 * rng.standard_t(5, SIZE)
    return Table(pd.DataFrame(X, columns=list("abc")), 1.0 * y)


def loss(kind, y, predicted):
    if kind is lipext.LogisticRegression:
        return metrics.log_loss(y, expit(predicted))
    if kind is lipext.LinearSVC:
        return metrics.hinge_loss(y, predicted)
    if kind in LOG_LINKS:
        return metrics.mean_tweedie_deviance(y, predicted, power=POWERS[kind])
    if kind is lipext.LinearRegression:
        return metrics.mean_squared_error(y, predicted)
    return metrics.mean_absolute_error(y, predicted)


@cache
def ordinary(kind, seed):
    """Return the scores of a fit by scikit-learn or statsmodels."""
    X, y = drawn(kind, seed)
    X = ((X - X.mean()) / X.std()).to_numpy()
    if kind is lipext.LinearSVC:
        peer = svm.LinearSVC(loss="hinge", max_iter=10**5, intercept_scaling=3, random_state=0)
        return peer.fit(X, y).decision_function(X)
    if kind is lipext.LogisticRegression:
        return sm.Logit(y, sm.add_constant(X)).fit(disp=False).fittedvalues
    if kind in LOG_LINKS:
        peer = linear_model.TweedieRegressor(power=POWERS[kind], link="log", alpha=0, tol=1e-8)
        return peer.fit(X, y).predict(X)
    peers = {lipext.QuantileRegressor: sm.QuantReg, lipext.HuberRegressor: sm.RLM}
    return peers.get(kind, sm.OLS)(y, sm.add_constant(X)).fit().fittedvalues


def lost(kind, seed, predicted):
    """Return the share of the ordinary fit's gain over its own mean score that is lost."""
    y, best = drawn(kind, seed).y, ordinary(kind, seed)
    constant = np.sign(best.mean()) if kind is lipext.LinearSVC else best.mean()
    least, most = loss(kind, y, best), loss(kind, y, np.full(SIZE, constant))
    return (loss(kind, y, predicted) - least) / (most - least)


def fitted(kind, X, y, seed, epsilon=EPSILON, weights=None, **options):
    return kind(epsilon=epsilon, random_state=seed, **options).fit(X, y, sample_weight=weights)


IDLE_COLUMNS = {
    "year": lambda X: 2024,
    "ones": lambda X: 1.0,
    "zeros": lambda X: 0.0,
    "rounding": lambda X: (X.index / 997 + 0.3) - X.index / 997,
    "one word": lambda X: "same",
    "duplicate": lambda X: X["a"],
    "row number": lambda X: 10**9 + X.index,
    "text identifier": lambda X: [f"id-{k:x}z" for k in X.index],
    "empty": lambda X: np.nan,
    "empty text": lambda X: pd.Series(None, X.index, dtype="string"),
}


@every_kind
@pytest.mark.parametrize("name", IDLE_COLUMNS)
@settings(few, max_examples=2)
@given(seed=seeds, place=st.integers(0, 3))
def test_a_column_that_says_nothing_costs_little(kind, name, seed, place):
    X, y = drawn(kind, seed)
    X = X.copy()
    X.insert(place, "idle", IDLE_COLUMNS[name](X))
    model = fitted(kind, X, y, seed, nan_policy="impute" if "empty" in name else "raise")
    assert lost(kind, seed, scores(model, X)) < 0.03
    if name in ("year", "ones", "rounding"):
        assert np.ravel(model.coef_)[place] == 0


@every_kind
@few
@given(
    seed=seeds, column=st.sampled_from("abc"), factor=factors, shift=st.integers(-(10**6), 10**6)
)
def test_the_units_of_a_column_matter_little(kind, seed, column, factor, shift):
    X, y = drawn(kind, seed)
    X = X.assign(**{column: factor * (X[column] + shift)})
    assert lost(kind, seed, scores(fitted(kind, X, y, seed), X)) < 0.03


@pytest.mark.parametrize("kind", REGRESSORS + LOG_LINKS)
@few
@given(seed=seeds, factor=factors, shift=st.integers(-(10**7), 10**7))
def test_the_units_of_the_target_matter_little(kind, seed, factor, shift):
    X, y = drawn(kind, seed)
    if kind in LOG_LINKS:
        factor, shift = abs(factor), 0.0
    predicted = fitted(kind, X, factor * (y + shift), seed).predict(X)
    assert lost(kind, seed, predicted / factor - shift) < 0.03


PATTERNS = {
    "first": lambda rows, idle: rows < idle,
    "last": lambda rows, idle: rows >= SIZE,
    "periodic": lambda rows, idle: rows % (len(rows) // SIZE) > 0,
    "scattered": lambda rows, idle: np.random.default_rng(0).permutation(rows) < idle,
}


@every_kind
@pytest.mark.parametrize("pattern", PATTERNS)
@settings(few, max_examples=2)
@given(seed=seeds, times=st.integers(1, 7), by_weight=st.booleans())
def test_rows_without_a_say_cost_little(kind, pattern, seed, times, by_weight):
    """They hold wild numbers, and either weigh nothing or are omitted for a blank."""
    X, y = drawn(kind, seed)
    idle = PATTERNS[pattern](np.arange((1 + times) * SIZE), times * SIZE)
    columns, targets = np.full((len(idle), 3), 1e9), np.ones(len(idle))
    columns[~idle], targets[~idle] = X, y
    if by_weight:
        model = fitted(kind, columns, targets, seed, weights=1.0 * ~idle)
    else:
        columns[idle, 0] = np.nan
        model = fitted(kind, columns, targets, seed, nan_policy="omit")
    assert lost(kind, seed, scores(model, X.to_numpy())) < 0.04


@every_kind
@pytest.mark.parametrize("seed", range(3))
def test_the_fit_nears_the_ordinary_one_as_epsilon_grows(kind, seed):
    X, y = drawn(kind, seed)
    for epsilon, limit in ((1.0, 0.1), (30.0, 0.005), (1e4, 0.001), (1e12, 0.001)):
        predicted = scores(fitted(kind, X, y, seed, epsilon), X)
        assert lost(kind, seed, predicted) < limit
    assert np.std(predicted - ordinary(kind, seed)) < 0.03 * np.std(predicted)


@every_kind
@pytest.mark.parametrize("epsilon", [0.05, 0.1, 0.2])
def test_little_evidence_seldom_does_harm(kind, epsilon):
    """n·ε is 300, 600 and 1,200. A constant loses all of the gain, and no more."""
    losses = []
    for seed in range(6):
        X, y = drawn(kind, seed % 3)
        losses.append(lost(kind, seed % 3, scores(fitted(kind, X, y, seed, epsilon), X)))
    assert np.median(losses) < 1.1
    assert max(losses) < 1.5


@every_kind
@pytest.mark.parametrize("epsilon", [0.3, 1e15])
def test_no_result_of_a_selection_makes_a_fit_raise(kind, epsilon, monkeypatch):
    """Every candidate has a positive probability, so each must lead to a finite model."""
    rng, honest = np.random.default_rng(0), kernel.select

    def erratic(scores, *arguments):
        if rng.random() < 0.7:
            return honest(scores, *arguments)
        return rng.integers(scores.shape[-1], size=scores.shape[:-1]).tolist()

    monkeypatch.setattr(kernel, "select", erratic)
    X, options = rng.normal(size=(100, 1)), {}
    if kind in CLASSIFIERS:
        options = {"class_weight": {0: 1e-12, 1: 1}}
    for seed in range(12):
        model = fitted(kind, X, np.ones(100), seed, epsilon, **options)
        assert np.isfinite(scores(model, X)).all()


@pytest.mark.parametrize("kind", [lipext.LinearRegression, lipext.QuantileRegressor])
def test_a_target_that_mostly_lies_in_a_tight_cluster(kind):
    X, y = drawn(kind, 0)
    y = np.maximum(y, np.quantile(y, 0.6)) + np.random.default_rng(0).normal(0, 1e-4, SIZE)
    peer = (sm.OLS if kind is lipext.LinearRegression else sm.QuantReg)(y, sm.add_constant(X))
    least = loss(kind, y, peer.fit().fittedvalues)
    for seed in range(3):
        assert loss(kind, y, fitted(kind, X, y, seed).predict(X)) < 1.05 * least


def test_a_gain_that_few_rows_make_survives_the_last_check():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 2))
    y = np.exp(2.5 * X[:, 0] + rng.normal(size=1000))
    best = sm.QuantReg(y, sm.add_constant(X)).fit(0.9).params[1]
    for seed in range(4):
        model = fitted(lipext.QuantileRegressor, X, y, seed, 1e6, quantile=0.9)
        assert model.coef_[0] == pytest.approx(best, rel=0.1)
