"""Seeded fits against non-private ones, with bounds well above the usual errors."""

import numpy as np
import pytest
from sklearn import linear_model, svm
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import lipext
from tests.api.estimators.tables import (
    ESTIMATORS,
    REGRESSORS,
    lost_share,
    people,
    scores,
    table_for,
)

PEERS = {
    lipext.LinearRegression: linear_model.LinearRegression(),
    lipext.QuantileRegressor: linear_model.QuantileRegressor(alpha=0),
    lipext.HuberRegressor: linear_model.HuberRegressor(alpha=0),
    lipext.LogisticRegression: linear_model.LogisticRegression(C=1e9, tol=1e-8),
    lipext.LinearSVC: svm.SVC(kernel="linear", C=10),
}


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_growing_epsilon_approaches_the_non_private_fit(kind):
    X, y = table_for(kind, 1500)
    best = scores(make_pipeline(StandardScaler(), PEERS[kind]).fit(X, y), X)
    errors = [
        np.std(scores(kind(epsilon=epsilon, random_state=0).fit(X, y), X) - best) / best.std()
        for epsilon in (0.5, 20, 1e6)
    ]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.01


@pytest.mark.parametrize("kind", REGRESSORS)
@pytest.mark.parametrize(
    ("factor", "shift"), [(1, 0), (1e-9, 0), (1e9, 0), (1, 1.7e9), (-1e100, 1e104)]
)
def test_units_and_offsets_do_not_matter(kind, factor, shift):
    X, y = people(20_000)
    model = kind(random_state=0).fit(factor * X + shift, factor * y + shift)
    assert lost_share((model.predict(factor * X + shift) - shift) / factor, X, y) < 0.01


@pytest.mark.parametrize("quantile", [0.05, 0.3, 0.9])
def test_a_quantile_covers_its_share(quantile):
    X, y = people(20_000)
    y += np.random.default_rng(1).exponential(X[:, 1] / 500)
    model = lipext.QuantileRegressor(quantile, random_state=0).fit(X, y)
    assert np.mean(y <= model.predict(X)) == pytest.approx(quantile, abs=0.015)


@pytest.mark.parametrize("kind", [lipext.LinearRegression, lipext.QuantileRegressor])
@pytest.mark.parametrize("size", [150, 300, 600])
def test_few_rows_degrade_towards_the_constant(kind, size):
    X, y = people(size)
    lost = [lost_share(kind(random_state=seed).fit(X, y).predict(X), X, y) for seed in range(15)]
    assert np.median(lost) < 1.3
    assert np.quantile(lost, 0.85) < 3


def test_without_an_intercept_nothing_is_centred():
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(30, 20, 5000), rng.random(5000) < 0.5, np.full(5000, 5.0)]
    y = X @ [2, 30, 4] + rng.normal(0, 5, 5000)
    model = lipext.LinearRegression(epsilon=100, fit_intercept=False, random_state=0).fit(X, y)
    assert model.intercept_ == 0
    assert model.coef_ == pytest.approx(np.linalg.lstsq(X, y)[0], rel=0.02)


def test_public_scales_keep_their_share():
    X, y = people(1500)
    public = {"centers": [2005, 3e4, 45, 0.3], "scales": [9, 2e4, 12, 0.5]}
    model = lipext.LinearRegression(**public, target_center=500, target_scale=60, random_state=0)
    assert lost_share(model.fit(X, y).predict(X), X, y) < 0.05
    assert not any("scaling" in spend.purpose for spend in model.plan_.spends)


@pytest.mark.parametrize("kind", [lipext.LogisticRegression, lipext.LinearSVC])
def test_three_classes(kind):
    rng = np.random.default_rng(0)
    labels = rng.integers(3, size=9000)
    X = 100 + 7 * (rng.normal(size=(9000, 2)) + 4 * np.eye(3)[labels, :2])
    y = np.array(["b", "c", "a"])[labels]
    model = kind(classes=["c", "a", "b"], random_state=0).fit(X, y)
    assert model.classes_.tolist() == ["a", "b", "c"]
    assert model.coef_.shape == (3, 2)
    assert model.score(X, y) > 0.93
    threaded = kind(classes=["a", "b", "c"], random_state=0, n_jobs=2).fit(X, y)
    assert np.array_equal(threaded.coef_, model.coef_)


def test_probabilities_are_calibrated():
    X, y = table_for(lipext.LogisticRegression, 20_000)
    chances = lipext.LogisticRegression(random_state=0).fit(X, y).predict_proba(X)
    assert chances.sum(axis=1) == pytest.approx(1)
    for low in (0.0, 0.3, 0.7):
        rows = (low <= chances[:, 1]) & (chances[:, 1] < low + 0.3)
        assert y[rows].mean() == pytest.approx(chances[rows, 1].mean(), abs=0.03)


@pytest.mark.parametrize("unit", [1e4, 1e100])
def test_a_rare_amount_is_not_mistaken_for_a_flag(unit):
    generator = np.random.default_rng(0)
    X = generator.normal(size=(20_000, 3))
    X[:, 2] = unit * generator.lognormal(size=20_000) * (generator.random(20_000) < 0.02)
    y = X[:, 0] - X[:, 1] + generator.normal(size=20_000)
    for seed in range(3):
        assert lipext.LinearRegression(random_state=seed).fit(X, y).score(X, y) > 0.65


def test_a_rare_flag_keeps_its_coefficient():
    generator = np.random.default_rng(0)
    X = np.c_[generator.normal(size=20_000), generator.random(20_000) < 0.015]
    y = X @ [1.0, 3.0] + generator.normal(size=20_000)
    for seed in range(3):
        model = lipext.LinearRegression(random_state=seed).fit(X, y)
        np.testing.assert_allclose(model.coef_, [1.0, 3.0], rtol=0.2)
