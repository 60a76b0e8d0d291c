"""Poisson, Gamma and Tweedie regression, against scikit-learn's ordinary fits."""

import io
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import linear_model
from sklearn.metrics import d2_tweedie_score, mean_tweedie_deviance
from sklearn.utils.estimator_checks import check_estimator

import lipext
from tests.api.estimators.test_ecosystem import EXPECTED_FAILURES
from tests.api.estimators.test_extremes import degenerate_tables

POWERS = {lipext.PoissonRegressor: 1, lipext.GammaRegressor: 2, lipext.TweedieRegressor: 1.5}
every_kind = pytest.mark.parametrize("kind", POWERS)


def policies(power, size, seed=0, frequency=1.0, exposure=None):
    """Return raw columns, rates that follow a log-linear law, and exposures."""
    rng = np.random.default_rng(seed)
    X = np.c_[rng.normal(45, 12, size), rng.uniform(0, 2e4, size), rng.random(size) < 0.3]
    mean = frequency * np.exp((X - [45, 1e4, 0]) @ [-0.03, 5e-5, 0.5])
    exposure = rng.uniform(0.05, 1, size) if exposure is None else exposure
    if power == 2:
        return X, rng.gamma(2, 400 * mean), exposure
    counts = rng.poisson(exposure * mean)
    return X, (counts if power == 1 else rng.gamma(2 * counts, 400)) / exposure, exposure


def ordinary(power, X, y, exposure, intercept=True):
    options = {"alpha": 0, "link": "log", "solver": "newton-cholesky", "tol": 1e-8}
    peer = linear_model.TweedieRegressor(power=power, fit_intercept=intercept, **options)
    return peer.fit(X, y, exposure)


def lost_share(power, predicted, X, y, exposure):
    best = ordinary(power, X, y, exposure).score(X, y, exposure)
    return 1 - d2_tweedie_score(y, predicted, sample_weight=exposure, power=power) / best


def balance(predicted, y, exposure):
    return np.average(predicted, weights=exposure) / np.average(y, weights=exposure)


@every_kind
def test_a_fit_keeps_the_signal_and_the_total(kind):
    X, y, exposure = policies(POWERS[kind], 30_000)
    model = kind(random_state=0).fit(X, y, exposure)
    predicted = model.predict(X)
    assert lost_share(POWERS[kind], predicted, X, y, exposure) < 0.02
    assert balance(predicted, y, exposure) == pytest.approx(1, abs=0.02)
    assert sum(spend.epsilon for spend in model.plan_.spends) == pytest.approx(1)


def test_rare_claims_on_short_exposures():
    exposure = np.random.default_rng(1).uniform(0, 1, 100_000) ** 2 + 1e-4
    X, y, _ = policies(1, 100_000, frequency=0.15, exposure=exposure)
    predicted = lipext.PoissonRegressor(random_state=0).fit(X, y, exposure).predict(X)
    assert lost_share(1, predicted, X, y, exposure) < 0.03
    assert balance(predicted, y, exposure) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("unit", [1e-150, 1.0, 1e150])
def test_exposures_over_orders_of_magnitude_in_any_unit(unit):
    exposure = np.random.default_rng(1).lognormal(2, 2, 20_000)
    X, y, _ = policies(1, 20_000, exposure=exposure)
    model = lipext.PoissonRegressor(random_state=0).fit(X, y / unit, exposure * unit)
    assert lost_share(1, model.predict(X) * unit, X, y, exposure) < 0.01
    assert balance(model.predict(X) * unit, y, exposure) == pytest.approx(1, abs=0.02)


@every_kind
@pytest.mark.parametrize("intercept", [True, False])
def test_a_huge_epsilon_gives_the_ordinary_fit_of_a_wrong_model(kind, intercept):
    X, y, exposure = policies(POWERS[kind], 2000)
    X[:, 1] = (X[:, 1] / 2e4) ** 4
    y = y * np.exp(-4 * X[:, 1] ** 2)
    model = kind(epsilon=1e6, fit_intercept=intercept, random_state=0).fit(X, y, exposure)
    peer = ordinary(POWERS[kind], X, y, exposure, intercept)
    np.testing.assert_allclose(model.predict(X), peer.predict(X), rtol=0.01)
    assert model.score(X, y, exposure) == pytest.approx(peer.score(X, y, exposure), abs=1e-4)


def test_bounds_move_in_where_the_exponential_overshoots():
    rng = np.random.default_rng(0)
    X = rng.exponential(size=(40_000, 1))
    bent, straight = (
        lipext.GammaRegressor(random_state=0).fit(X, rng.gamma(20, np.exp(0.6 * x))).bounds_[1, 0]
        for x in (X[:, 0].clip(max=2.5), X[:, 0])
    )
    assert 2.5 < bent < straight / 2


@every_kind
def test_predictions_are_finite_and_positive_on_any_row(kind):
    model = kind(epsilon=5, random_state=0).fit(*policies(POWERS[kind], 2000))
    rows = np.random.default_rng(0).choice([0, 1e9, -1e9, 1.7e308, -1.7e308], (200, 3))
    for extrapolate in ("auto", True):
        predicted = model.set_params(extrapolate=extrapolate).predict(rows)
        assert ((predicted > 0) & np.isfinite(predicted)).all()


@pytest.mark.parametrize(
    ("kind", "options", "value", "message"),
    [
        *((kind, {}, -1e-9, "negative") for kind in POWERS),
        (lipext.GammaRegressor, {}, 0.0, "zeros"),
        (lipext.TweedieRegressor, {"power": 2}, 0.0, "zeros"),
        (lipext.TweedieRegressor, {"power": 0}, 1.0, "between 1 and 2"),
        (lipext.TweedieRegressor, {"power": 3}, 1.0, "between 1 and 2"),
        (lipext.PoissonRegressor, {}, np.inf, "infinity"),
    ],
)
@pytest.mark.parametrize("on_dask", [False, True])
def test_bad_input_is_refused_before_any_budget_is_spent(kind, options, value, message, on_dask):
    frame = pd.DataFrame({"x": np.arange(50.0), "y": np.r_[np.ones(49), value]})
    frame, budget = dd.from_pandas(frame, 2) if on_dask else frame, lipext.Budget(1)
    with pytest.raises(ValueError, match=message):
        kind(budget=budget, **options).fit(frame[["x"]], frame["y"])
    assert budget.spent == 0


@every_kind
def test_a_row_without_exposure_has_no_say(kind):
    X, y, exposure = policies(POWERS[kind], 3000)
    exposure[:300] = 0
    first = kind(epsilon=3, random_state=0).fit(X, y, exposure)
    X[:300], y[:300] = X[:300] * 50, 1e300
    second = kind(epsilon=3, random_state=0).fit(X, y, exposure)
    np.testing.assert_allclose(second.coef_, first.coef_, rtol=1e-6)
    np.testing.assert_array_equal(second.bounds_, first.bounds_)
    assert second.intercept_ == pytest.approx(first.intercept_)


@every_kind
def test_one_extreme_record_changes_little(kind):
    X, y, exposure = policies(POWERS[kind], 8000)
    changed = [np.concatenate([np.full_like(a[:1], 1.7e308), a]) for a in (X, y, exposure)]
    for epsilon in (3, 1e4):
        predicted = kind(epsilon=epsilon, random_state=0).fit(*changed).predict(X)
        assert lost_share(POWERS[kind], predicted, X, y, exposure) < 0.1


def test_text_blanks_and_persons_on_dask_survive_saving():
    rng = np.random.default_rng(0)
    X, y, exposure = policies(1.5, 16_000)
    frame = pd.DataFrame({"age": X[:, 0], "use": np.where(X[:, 2], "work", "home"), "y": y})
    frame = frame.assign(exposure=exposure, person=rng.integers(0, 6000, len(y)))
    frame.loc[::20, "age"] = np.nan
    parts, columns = dd.from_pandas(frame, 3), frame[["age", "use"]]
    model = lipext.TweedieRegressor(1.3, epsilon=5, nan_policy="impute", random_state=0)
    model.fit(parts[["age", "use"]], parts["y"], parts["exposure"], parts["person"])
    home, work = model.predict(pd.DataFrame({"age": 40.0, "use": ["home", "work"]}))
    assert np.log(work / home) == pytest.approx(0.5, abs=0.1)
    assert model.coef_[0] == pytest.approx(-0.03, abs=0.005)
    assert balance(model.predict(columns), y, exposure) == pytest.approx(1, abs=0.03)
    assert "person" in model.privacy_unit_
    model.save(file := io.StringIO())
    for copy in (lipext.load(io.StringIO(file.getvalue())), pickle.loads(pickle.dumps(model))):
        assert (type(copy), copy.power) == (lipext.TweedieRegressor, 1.3)
        np.testing.assert_array_equal(copy.predict(columns), model.predict(columns))


@pytest.mark.parametrize(("power", "unit"), [(1, 1e3), (2, 1.0), (1.5, 1e-6)])
def test_public_scales_and_no_intercept_with_a_rate_far_from_one(power, unit):
    X, y, exposure = policies(power, 20_000)
    full = np.c_[(X[:, :2] - [45, 1e4]) / [12, 6e3], X[:, 2], 1 - X[:, 2]]
    model = lipext.TweedieRegressor(power, fit_intercept=False, scales=1.0, random_state=0)
    predicted = model.fit(full, y * unit, exposure).predict(full) / unit
    assert lost_share(power, predicted, X, y, exposure) < 0.1


def test_sparse_rows():
    X, y, exposure = policies(1, 10_000)
    model = lipext.PoissonRegressor(epsilon=5, random_state=0).fit(sparse.csr_array(X), y, exposure)
    assert lost_share(1, model.predict(sparse.csr_array(X)), X, y, exposure) < 0.05


@every_kind
@pytest.mark.parametrize("guess", [{}, {"target_center": 500, "target_scale": 500}])
def test_with_too_little_evidence_the_model_is_the_mean_rate(kind, guess):
    _, y, exposure = policies(POWERS[kind], 2000)
    y, X = y * 500 / y.mean(), np.random.default_rng(0).normal(size=(2000, 150))
    models = [kind(random_state=seed, **guess).fit(X, y, exposure) for seed in range(5)]
    assert not np.any([model.coef_ for model in models])
    balances = [balance(model.predict(X), y, exposure) for model in models]
    assert np.median(balances) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("name", degenerate_tables())
def test_degenerate_tables(name, capfd):
    X, y = degenerate_tables()[name]
    for epsilon, intercept, power, exposure in [
        (1e-12, True, 1, None),
        (3.0, True, 1.5, np.abs(X[:, 1])),
        (1e6, True, 1, np.abs(X[:, 2])),
        (1e15, False, 2, None),
    ]:
        model = lipext.TweedieRegressor(power, epsilon=epsilon, fit_intercept=intercept)
        model.set_params(random_state=0).fit(X, np.abs(y) + (power == 2) * 5e-324, exposure)
        assert np.isfinite([*model.coef_, model.intercept_, *np.log(model.predict(X))]).all()
    assert capfd.readouterr() == ("", "")


def test_the_score_is_the_share_of_deviance_explained():
    X, y, exposure = policies(1.5, 2000)
    model = lipext.TweedieRegressor(1.2, epsilon=10, random_state=0).fit(X, y, exposure)
    fitted, constant = (
        mean_tweedie_deviance(y, mean, sample_weight=exposure, power=1.2)
        for mean in (model.predict(X), np.full(len(y), np.average(y, weights=exposure)))
    )
    assert model.score(X, y, exposure) == pytest.approx(1 - fitted / constant)


@every_kind
def test_check_estimator(kind):
    check_estimator(kind(random_state=0), expected_failed_checks=EXPECTED_FAILURES, on_skip=None)
