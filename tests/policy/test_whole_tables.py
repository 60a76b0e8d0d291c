"""Seeded fits of the tables that people bring: far rows, flags, offsets and rare classes."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from sklearn import linear_model
from sklearn.metrics import hinge_loss, log_loss

import lipext
from lipext._trusted.kernel import Kernel
from tests.api.estimators.tables import ESTIMATORS, lost_share, table_for


def linear_table(draw, seed, size=20_000):
    generator = np.random.default_rng(seed)
    X = draw(generator, (size, 3))
    return X, X @ [1.0, -2.0, 1.5] + generator.normal(size=size)


def test_a_few_far_rows_get_no_wild_predictions():
    X, y = linear_table(np.random.Generator.standard_normal, 0)
    X[:4, 0] = 3000.0
    model = lipext.LinearRegression(random_state=0).fit(X, y)
    assert model.score(X, y) > 0.85
    assert model.set_params(extrapolate=True).score(X, y) < 0
    assert (model.bounds_[1] > 10).all()
    assert (model.bounds_[0] < -10).all()


@pytest.mark.parametrize("kind", [lipext.LinearRegression, lipext.QuantileRegressor])
def test_bounds_give_way_where_the_line_holds(kind):
    shortfalls = []
    for seed in range(3):
        X, y = linear_table(lambda generator, shape: generator.standard_t(2, shape), seed)
        best = linear_model.LinearRegression().fit(X, y).score(X, y)
        shortfalls.append(best - kind(random_state=seed).fit(X, y).score(X, y))
    assert np.median(shortfalls) < 0.02


def test_bounds_hold_nearly_all_of_a_long_tail_and_widen_with_epsilon():
    X, y = linear_table(lambda generator, shape: generator.lognormal(3, 1.5, shape), 0)
    near, far = (lipext.LinearSVC(epsilon=e, random_state=0).fit(X, y > 0) for e in (1, 100))
    assert np.mean(near.bounds_[1] < X) < 0.01
    assert (far.bounds_[1] > 3 * near.bounds_[1]).all()


def test_many_flags_and_levels_lose_little():
    generator = np.random.default_rng(0)
    flags, codes = generator.random((10_000, 25)) < 0.1, generator.integers(12, size=10_000)
    X = pd.DataFrame(1.0 * flags).assign(level=pd.Categorical(codes.astype(str)))
    X.columns = X.columns.astype(str)
    y = flags @ generator.normal(size=25) + np.sin(codes) + generator.normal(size=10_000)
    predicted = lipext.LinearRegression(random_state=0).fit(X, y).predict(X)
    assert lost_share(predicted, pd.get_dummies(X, drop_first=True).to_numpy(float), y) < 0.03


def test_declared_levels_and_flags_add_nothing_to_the_cost_of_scaling():
    X, y = linear_table(np.random.Generator.standard_normal, 0, 5000)
    plain = pd.DataFrame(X, columns=list("abc"))
    wider = plain.assign(flag=X[:, 0] > 1, level=pd.Categorical(np.where(y > 0, "up", "down")))
    costs = [
        [line.epsilon for line in model.plan_.spends if "scaling" in line.purpose]
        for model in (lipext.LinearRegression().fit(table, y) for table in (plain, wider))
    ]
    assert costs[0] == pytest.approx(costs[1])


def test_a_level_that_no_row_has_gets_a_modest_coefficient():
    generator = np.random.default_rng(0)
    level = pd.Categorical.from_codes(generator.integers(3, size=4000), list("abcd"))
    X = pd.DataFrame({"x": generator.normal(size=4000), "level": level})
    y = X.x + generator.normal(size=4000)
    models = [lipext.LinearRegression(epsilon=10, random_state=s).fit(X, y) for s in range(5)]
    assert np.median([abs(model.coef_[-1]) for model in models]) < y.std()


def test_a_hinge_on_a_rare_class_is_no_worse_than_its_constant():
    generator = np.random.default_rng(0)
    X = generator.normal(size=(10_000, 10))
    y = X[:, 0] + generator.logistic(size=10_000) > 3
    for seed in range(3):
        scores = lipext.LinearSVC(random_state=seed).fit(X, y).decision_function(X)
        assert hinge_loss(y, scores) <= 1.001 * hinge_loss(y, np.full(len(y), -1.0))


def test_a_multinomial_fit_matches_scikit_learns_and_keeps_its_rule_when_stored():
    generator = np.random.default_rng(0)
    X = generator.normal(size=(20_000, 4))
    y = np.argmax(X @ generator.normal(size=(4, 5)) + generator.gumbel(size=(20_000, 5)), axis=1)
    model = lipext.LogisticRegression(classes=range(5), random_state=0).fit(X, y)
    best = log_loss(y, linear_model.LogisticRegression(C=1e6).fit(X, y).predict_proba(X))
    assert log_loss(y, model.predict_proba(X)) - best < 0.01 * (np.log(5) - best)
    file = io.StringIO()
    model.save(file)
    for stored in (lipext.load(io.StringIO(file.getvalue())), pickle.loads(pickle.dumps(model))):
        assert stored.multi_class_ == "multinomial"
        expected = softmax(model.decision_function(X[:5]), axis=1)
        np.testing.assert_allclose(stored.predict_proba(X[:5]), expected)


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("size", [100, 1500, 15_000])
def test_a_fit_uses_all_of_its_epsilon(kind, size, monkeypatch):
    kernels, build = [], Kernel.__init__
    monkeypatch.setattr(Kernel, "__init__", lambda k, *given: build(k, *given) or kernels.append(k))
    model = kind(random_state=0).fit(*table_for(kind, size))
    (kernel,) = kernels
    assert kernel.remaining < (0.3 if model.fallback_ else 1e-9)  # A quantile may need less.
    assert model.plan_.spent == pytest.approx(1.0)
