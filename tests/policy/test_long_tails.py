"""Skewed targets and columns with long tails, where a median or a head count would mislead."""

import warnings

import numpy as np
import pytest
from scipy import stats
from sklearn import linear_model
from sklearn.metrics import log_loss, mean_poisson_deviance

import lipext
from lipext._policy import targets
from lipext._policy.magnitudes import refine_quantile
from lipext._trusted.kernel import Kernel
from lipext._trusted.noise import Entropy
from lipext._trusted.tables import Table


@pytest.mark.parametrize("kind", [lipext.LinearRegression, lipext.TweedieRegressor])
def test_the_constant_of_a_skewed_target_is_near_its_mean(kind):
    """The mean is about four times the median, and the column says nothing."""
    generator = np.random.default_rng(0)
    X = generator.normal(size=(4000, 1))
    y = np.where(generator.random(4000) < 0.3, 15.0, 1.0) * generator.lognormal(0, 0.3, 4000)
    means = [kind(random_state=seed).fit(X, y).predict(X).mean() for seed in range(7)]
    assert np.median(means) == pytest.approx(y.mean(), rel=0.15)


@pytest.mark.parametrize("epsilon", [0.14, 10])
def test_a_target_that_is_zero_in_half_of_the_rows(epsilon):
    """Its median may be anywhere in the gap above zero, and says nothing of the amounts."""
    generator = np.random.default_rng(0)
    X = generator.normal(size=(5000, 2))
    scores = X[:, 0] + generator.normal(size=5000)
    y = (scores > np.median(scores)) * generator.lognormal(7, 0.5, 5000)
    models = (lipext.LinearRegression(epsilon=epsilon, random_state=seed) for seed in range(15))
    assert min(model.fit(X, y).score(X, y) for model in models) > 0


@pytest.mark.parametrize("epsilon", [0.06, 0.15, 0.6])
def test_uneven_weights_do_no_harm_with_little_evidence(epsilon):
    generator = np.random.default_rng(0)
    X, weights = generator.normal(size=(5000, 3)), generator.lognormal(0, 1.5, 5000)
    y = 1000 + 10 * X[:, 0] + 10 * generator.normal(size=5000)
    for seed in range(10):
        model = lipext.LinearRegression(epsilon=epsilon, random_state=seed).fit(X, y, weights)
        assert model.score(X, y, weights) > -0.15


def test_a_log_link_finds_a_target_that_varies_by_a_hundredth():
    generator = np.random.default_rng(0)
    X = generator.normal(size=(5000, 3))
    y = 1000 + 10 * X[:, 0] + 10 * generator.normal(size=5000)
    models = (lipext.GammaRegressor(epsilon=0.12, random_state=seed) for seed in range(20))
    assert min(model.fit(X, y).score(X, y) for model in models) > -0.5


@pytest.mark.parametrize("classes", [2, 4])
def test_a_huge_epsilon_gives_long_rows_their_whole_say(classes):
    """The classes follow the logarithm, so the few long rows decide the slopes."""
    generator = np.random.default_rng(0)
    logs = generator.normal(size=(4000, 3))
    X, scores = np.exp(2 * logs), logs[:, 0] + generator.logistic(size=4000) / 2
    y = np.digitize(scores, np.quantile(scores, np.arange(1, classes) / classes))
    peer = linear_model.LogisticRegression(C=1e9, tol=1e-8, max_iter=5000).fit(X / 50, y)
    model = lipext.LogisticRegression(epsilon=1e9, classes=range(classes), random_state=0).fit(X, y)
    assert log_loss(y, model.predict_proba(X)) < 1.002 * log_loss(y, peer.predict_proba(X / 50))


def test_a_skewed_target_keeps_its_intervals():
    generator = np.random.default_rng(0)
    X = generator.normal(size=(10_000, 4))
    y = np.exp(0.3 * X[:, 0] + 1.7 * generator.normal(size=10_000))
    models = (lipext.LinearRegression(inference=True, random_state=seed) for seed in range(6))
    assert np.mean([np.isfinite(model.fit(X, y).conf_int()).all() for model in models]) > 0.8


def test_rare_events_do_not_pull_a_bound_in():
    """Most far rows have no event, and would each lose less under a lower prediction."""
    generator = np.random.default_rng(0)
    X = generator.exponential(size=(100_000, 1))
    y = generator.poisson(0.02 * np.exp(0.45 * X[:, 0]))
    best = mean_poisson_deviance(y, linear_model.PoissonRegressor(alpha=0).fit(X, y).predict(X))
    gain = mean_poisson_deviance(y, np.full(len(y), y.mean())) - best
    for seed in range(3):
        predicted = lipext.PoissonRegressor(random_state=seed).fit(X, y).predict(X)
        assert mean_poisson_deviance(y, predicted) - best < 0.05 * gain


@pytest.mark.parametrize("epsilon", [100, 1e9])
def test_a_log_link_recovers_from_overshooting_far_rows(epsilon):
    """The mean is linear in the column, so a slope that suits most rows explodes on the others."""
    generator = np.random.default_rng(0)
    X = generator.lognormal(0, 2, (5000, 1))
    y = generator.poisson(X[:, 0])
    peer = linear_model.PoissonRegressor(alpha=0, solver="newton-cholesky").fit(X, y)
    models = (lipext.PoissonRegressor(epsilon=epsilon, random_state=s) for s in range(3))
    assert np.median([model.fit(X, y).score(X, y) for model in models]) > peer.score(X, y) - 0.01


def test_the_noise_of_the_last_check_does_not_shrink_a_weak_tariff():
    generator = np.random.default_rng(0)
    X = generator.normal(size=(60_000, 2))
    y = generator.poisson(0.05 * np.exp(0.2 * X[:, 0]))
    slopes = [lipext.PoissonRegressor(random_state=s).fit(X, y).coef_[0] for s in range(24)]
    assert min(slopes) > 0.7 * linear_model.PoissonRegressor(alpha=0).fit(X, y).coef_[0]


@pytest.mark.parametrize("kind", [lipext.LinearRegression, lipext.PoissonRegressor])
def test_the_best_column_is_chosen_although_counts_tie_at_their_median(kind):
    generator = np.random.default_rng(0)
    X = np.c_[generator.normal(size=(5000, 5)), np.zeros((5000, 30))]
    y = generator.poisson(np.exp(0.8 * X[:, 0]))
    slopes = [kind(epsilon=0.5, random_state=seed).fit(X, y).coef_[0] for seed in range(8)]
    assert np.mean(np.array(slopes) > 0.3) >= 3 / 4


def test_rows_past_a_bound_can_keep_it_from_widening():
    """The line holds for all but the farthest fiftieth of the rows."""
    generator = np.random.default_rng(0)
    x = generator.standard_t(2, 40_000)
    y = x + 0.1 * generator.normal(size=len(x))
    x[:800] = 5000.0
    for seed in range(3):
        model = lipext.LinearRegression(random_state=seed).fit(x[:, None], y)
        assert model.bounds_[1, 0] < 200


def test_small_centred_columns_are_seldom_taken_for_flags():
    generator = np.random.default_rng(0)
    X = generator.normal(size=(6000, 20)) / 100
    models = (lipext.LinearRegression(random_state=s).fit(X, 100 * X[:, 0]) for s in range(3))
    assert np.mean([model.bounds_[1] < 0.5 for model in models]) > 0.8


@pytest.mark.parametrize(("center", "radius"), [(np.inf, 1.0), (1.0, np.inf), (np.nan, np.nan)])
def test_a_quantile_can_be_refined_from_numbers_that_overflowed(center, radius):
    kernel = Kernel(Table.of(np.ones(50)), 1.0, Entropy(0))
    found = refine_quantile(kernel, lambda chunk: chunk[0], center, radius, 1.0)
    assert np.isfinite(found).all()


@pytest.mark.parametrize(("epsilon", "factor"), [(0.25, 2), (0.75, 1.5), (2.5, 1.2)])
@pytest.mark.parametrize(("size", "spread"), [(1.0, 0.0), (2000.0, 0.7)])
def test_rare_events_keep_their_total(size, spread, epsilon, factor):
    """One row in fifty has a claim. A fit that clips them all predicts a fifth of the total."""
    generator = np.random.default_rng(0)
    X = generator.normal(size=(20_000, 5))
    y = generator.poisson(0.02, 20_000) * size * generator.lognormal(0, spread, 20_000)
    models = (lipext.TweedieRegressor(epsilon=epsilon, random_state=seed) for seed in range(7))
    totals = np.array([model.fit(X, y).predict(X).sum() for model in models]) / y.sum()
    assert np.median(np.abs(np.log(totals))) < np.log(factor)


def test_events_too_rare_to_show_a_scale_are_taken_for_counts():
    X, y = np.zeros((200_000, 1)), np.zeros(200_000)
    y[:100] = 1
    models = (lipext.PoissonRegressor(epsilon=0.15, random_state=seed) for seed in range(7))
    rates = [model.fit(X, y).predict(X[:1])[0] for model in models]
    assert np.median(rates) == pytest.approx(y.mean(), rel=0.5)


def test_the_median_of_a_skewed_target_follows_a_rare_cause():
    """One row in seven has a stay in hospital, which costs many times the bulk of the bills."""
    generator = np.random.default_rng(0)
    X = np.c_[generator.poisson(0.15, 20_000), generator.normal(size=(20_000, 7))]
    y = (1 + 40 * X[:, 0]) * generator.lognormal(0, 1, 20_000)
    models = (lipext.QuantileRegressor(epsilon=0.3, random_state=seed) for seed in range(9))
    assert np.median([model.fit(X, y).coef_[0] for model in models]) == pytest.approx(40, rel=0.25)


@pytest.mark.parametrize(("center", "scale"), [(5e-324, 1.0), (1.0, 1e-150), (1.0, 1e-280)])
def test_a_log_link_survives_a_public_location_at_the_edge_of_the_floats(center, scale):
    X, y = np.random.default_rng(0).normal(size=(2000, 1)), np.zeros(2000)
    for seed in range(3):
        model = lipext.PoissonRegressor(target_center=center, target_scale=scale, random_state=seed)
        assert np.isfinite(model.fit(X, y).predict(X)).all()


def test_least_squares_keeps_the_rate_of_a_rare_outcome():
    """A fit that clips every event predicts zero, and loses too little for the check to see."""
    generator = np.random.default_rng(0)
    X, y = generator.normal(size=(40_000, 3)), 1.0 * (generator.random(40_000) < 0.01)
    models = (lipext.LinearRegression(epsilon=3, random_state=seed) for seed in range(5))
    rates = [model.fit(X, y).predict(X).mean() for model in models]
    assert np.median(rates) == pytest.approx(y.mean(), rel=0.2)


def test_a_tariff_balances_although_a_few_rows_expect_most_events():
    generator = np.random.default_rng(0)
    X = np.c_[generator.random(30_000) < 0.005, generator.normal(size=30_000)]
    y = (generator.random(30_000) < 0.002 + 0.7 * X[:, 0]) * generator.geometric(0.1, 30_000)
    models = (lipext.PoissonRegressor(epsilon=10, random_state=seed) for seed in range(7))
    totals = [model.fit(X, y).predict(X).sum() for model in models]
    assert np.median(totals) == pytest.approx(y.sum(), rel=0.2)


@pytest.mark.parametrize("usual", [0.0, 1.0])
def test_least_squares_does_no_harm_to_a_rare_outcome(usual):
    """Noise that is small beside one event is large beside the outcome's deviation."""
    generator = np.random.default_rng(0)
    X, y = generator.normal(size=(10_000, 10)), usual + (generator.random(10_000) < 0.04)
    models = (lipext.LinearRegression(epsilon=0.5, random_state=seed) for seed in range(20))
    losses = [np.mean((model.fit(X, y).predict(X) - y) ** 2) for model in models]
    assert np.quantile(losses, 0.9) < 1.1 * y.var()


def test_intervals_for_a_rare_outcome_are_given_up_before_they_do_great_harm():
    generator = np.random.default_rng(0)
    X, y = generator.normal(size=(2500, 4)), 1.0 * (generator.random(2500) < 0.1)
    models = (lipext.LinearRegression(inference=True, random_state=seed) for seed in range(30))
    assert max(np.mean((model.fit(X, y).predict(X) - y) ** 2) for model in models) < 2 * y.var()


def test_least_squares_nears_the_ordinary_fit_of_a_far_cluster_of_targets():
    generator = np.random.default_rng(0)
    x = generator.normal(size=10_000)
    y = 1000 * (x > 1.5) + 0.01 * generator.normal(size=10_000)
    model = lipext.LinearRegression(epsilon=1e4, random_state=0).fit(x[:, None], y)
    assert [*model.coef_, model.intercept_] == pytest.approx(np.polyfit(x, y, 1), rel=0.01)


@pytest.mark.parametrize("evidence", [600, 1500])
@pytest.mark.parametrize("kind", [lipext.LinearRegression, lipext.PoissonRegressor])
def test_a_rare_outcome_gets_its_rate_from_little_evidence(kind, evidence):
    generator = np.random.default_rng(0)
    X, y = generator.normal(size=(4000, 4)), 1.0 * (generator.random(4000) < 0.12)
    models = (kind(epsilon=evidence / 4000, random_state=seed) for seed in range(60))
    scores = np.array([model.fit(X, y).score(X, y) for model in models])
    assert np.mean(scores < -0.1) < 0.15


@pytest.mark.parametrize("kind", [lipext.LinearRegression, lipext.PoissonRegressor])
@pytest.mark.parametrize("weight", [0.02, 50.0])
def test_the_mean_of_a_rare_outcome_follows_its_weights(kind, weight):
    """The count of its events, towards which it is shrunk, does not."""
    y = 1.0 * (np.random.default_rng(0).random(20_000) < 0.05)
    weights, X = np.where(y, weight, 1.0), np.zeros((20_000, 1))
    model = kind(epsilon=1e3, random_state=0).fit(X, y, weights)
    assert model.predict(X[:1]) == pytest.approx(np.average(y, weights=weights), rel=0.02)


def test_a_scale_that_noise_has_elected_does_no_harm():
    """With few votes, about one election in a hundred picks any magnitude at all."""
    generator = np.random.default_rng(0)
    X, y = generator.normal(size=(2000, 2)), 1.0 * (generator.random(2000) < 0.01)
    models = (lipext.HuberRegressor(epsilon=0.5, random_state=seed) for seed in range(300))
    assert max(np.mean((model.fit(X, y).predict(X) - y) ** 2) for model in models) < 2 * y.var()


def test_a_small_group_keeps_the_weight_that_balances_it():
    generator = np.random.default_rng(0)
    X, is_heavy = generator.normal(size=(20_000, 3)), generator.random(20_000) < 0.05
    y = X[:, 0] + is_heavy * (2 + X[:, 1]) + generator.normal(size=20_000)
    weights = np.where(is_heavy, 19.0, 1.0)
    peer = linear_model.LinearRegression().fit(X, y, weights)
    for seed in range(3):
        model = lipext.LinearRegression(epsilon=3, random_state=seed).fit(X, y, weights)
        assert model.score(X, y, weights) > 0.95 * peer.score(X, y, weights)
        classifier = lipext.LogisticRegression(classes=[False, True], epsilon=3, random_state=seed)
        chances = classifier.fit(X, is_heavy, weights).predict_proba(X)
        assert chances.mean(axis=0) == pytest.approx([0.5, 0.5], abs=0.05)


def test_a_strong_effect_on_a_rare_outcome_is_learned():
    generator = np.random.default_rng(0)
    X = generator.normal(size=(10_000, 2))
    y = 1.0 * (X[:, 0] + generator.normal(size=10_000) / 2 > 2)
    scores = [lipext.LinearRegression(random_state=seed).fit(X, y).score(X, y) for seed in range(9)]
    assert np.median(scores) > 0.8 * linear_model.LinearRegression().fit(X, y).score(X, y)


@pytest.mark.parametrize("quantile", [0.01, 0.99])
def test_a_far_quantile_finds_its_line(quantile):
    generator = np.random.default_rng(0)
    x = generator.uniform(1, 3, 20_000)
    y = x * (2 + generator.normal(size=20_000) / 2)
    model = lipext.QuantileRegressor(quantile=quantile, epsilon=10, random_state=0)
    slope = stats.norm(2, 1 / 2).ppf(quantile)
    assert model.fit(x[:, None], y).coef_[0] == pytest.approx(slope, rel=0.15)


@pytest.mark.parametrize(("epsilon", "usual", "top"), [(1e11, 1e297, 1e305), (1e15, 1.0, 1.0)])
def test_no_weight_makes_the_count_of_heavy_rows_fail(epsilon, usual, top):
    generator = np.random.default_rng(0)
    X, y = generator.normal(size=(4000, 1)), generator.normal(size=4000)
    model = lipext.LinearRegression(epsilon=epsilon, nan_policy="omit", random_state=0)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        model.fit(X, y, np.r_[top, np.full(3999, usual)])
    assert np.isfinite(model.coef_).all()


@pytest.mark.parametrize("kind", [lipext.HuberRegressor, lipext.PoissonRegressor])
def test_a_planted_scale_that_is_far_too_large_does_no_harm(kind, monkeypatch):
    monkeypatch.setattr("lipext._policy.targets._spread", lambda *_: (0.0, 1e4))
    generator = np.random.default_rng(0)
    X, y = generator.normal(size=(2000, 2)), 1.0 * (generator.random(2000) < 0.05)
    models = (kind(random_state=seed).fit(X, y) for seed in range(20))
    losses = [np.mean((model.predict(X) - y) ** 2) for model in models]
    assert np.quantile(losses, 0.8) < 1.1 * y.var()


@pytest.mark.parametrize("usual", [0.0, 5.0])
def test_a_column_that_seldom_leaves_one_value_gets_its_weight(usual):
    generator = np.random.default_rng(0)
    gaps = (generator.random((6_000, 4)) < 0.004) * generator.uniform(200, 400, (6_000, 4))
    y = gaps.sum(axis=1) / 100 + generator.normal(size=6_000)
    for seed in range(3):
        model = lipext.LinearRegression(epsilon=300.0, random_state=seed).fit(usual + gaps, y)
        np.testing.assert_allclose(model.coef_, 0.01, rtol=0.3)


def test_a_log_link_survives_a_mean_that_overflows(monkeypatch):
    monkeypatch.setattr(targets, "standard_mean", lambda *_, **__: np.inf)
    X = np.random.default_rng(0).normal(size=(2_000, 2))
    model = lipext.PoissonRegressor(epsilon=10.0, random_state=0).fit(X, np.exp(X[:, 0]))
    assert np.isfinite([*model.coef_, model.intercept_]).all()
