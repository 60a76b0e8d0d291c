"""A fit that gives a constant says so, and one that cannot find even that warns before spending."""

import io
import logging
import pickle
import warnings

import numpy as np
import pytest
from sklearn.base import is_classifier
from sklearn.exceptions import NotFittedError

import lipext
from lipext._trusted.kernel import Kernel
from tests.api.estimators.tables import EVERY_KIND, REGRESSORS, scores, table_for

every_kind = pytest.mark.parametrize("kind", EVERY_KIND)


def copies(model):
    model.save(file := io.StringIO())
    return lipext.load(io.StringIO(file.getvalue())), pickle.loads(pickle.dumps(model))


def assert_says_it_is_a_constant(model, X, reason, caplog):
    assert reason in model.fallback_
    assert len(np.unique(scores(model, X))) == 1
    line = f"{type(model).__name__}: {model.fallback_}"
    assert caplog.record_tuples == [("lipext", logging.WARNING, line)]
    assert [copy.fallback_ for copy in copies(model)] == [model.fallback_] * 2


@every_kind
def test_a_fit_that_learns_says_nothing(kind, caplog):
    model = kind(epsilon=3, random_state=0).fit(*table_for(kind, 3000))
    assert [each.fallback_ for each in (model, *copies(model))] == [None] * 3
    assert not caplog.records


@every_kind
def test_too_few_records_for_the_columns(kind, caplog):
    X, y = table_for(kind, 100)
    model = kind(random_state=0).fit(X, y)
    assert_says_it_is_a_constant(model, X, "n is too small", caplog)
    assert model.fit(*table_for(kind, 5000)).fallback_ is None


@every_kind
def test_too_few_records_with_a_weight(kind, caplog):
    X, y = table_for(kind, 5000)
    model = kind(random_state=0).fit(X, y, sample_weight=np.arange(5000) < 10)
    assert_says_it_is_a_constant(model, X, "few rows may have a target and a weight", caplog)


@every_kind
def test_the_last_check_rejects_a_fit_that_went_wrong(kind, caplog, monkeypatch):
    """Every round is made to return the opposite of what it found."""
    minimize = Kernel.minimize

    def wrong(kernel, step, *arguments):
        w = minimize(kernel, step, *arguments)
        return -np.abs(w) if step.size and len(w) == 2 else np.r_[-3 * w[:-1], w[-1]]

    monkeypatch.setattr(Kernel, "minimize", wrong)
    X, y = table_for(kind, 5000)
    model = kind(random_state=0).fit(X, y)
    assert_says_it_is_a_constant(model, X, "beat a constant", caplog)


@pytest.mark.parametrize(
    "kind", [lipext.LinearRegression, lipext.PoissonRegressor, lipext.LogisticRegression]
)
def test_the_summary_says_so(kind):
    model = kind(inference=True, random_state=0).fit(*table_for(kind, 100))
    for summary in (each.summary() for each in (model, *copies(model))):
        assert summary.fallback == model.fallback_
        assert model.fallback_ in summary.as_html()
        assert "so the model is a constant" in " ".join(summary.as_text().split())
        assert summary.as_text().isascii()
    learnt = model.set_params(epsilon=5).fit(*table_for(kind, 3000)).summary()
    assert "constant" not in learnt.as_text()


def test_an_unfitted_model_has_no_fallback():
    assert not hasattr(lipext.LinearRegression(), "fallback_")
    with pytest.raises(NotFittedError):
        _ = lipext.LinearRegression().fallback_


@every_kind
def test_the_warning_comes_before_any_epsilon_is_spent(kind):
    X, y = table_for(kind, 100)
    model = kind(epsilon=0.01, budget=lipext.Budget(1), random_state=0)
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(lipext.SmallSampleWarning, match=r"100 records at epsilon=0\.01"),
    ):
        model.fit(X, y)
    assert model.budget.spent == 0
    assert not hasattr(model, "n_features_in_")
    with pytest.warns(lipext.SmallSampleWarning) as caught:
        model.fit(X, y)
    assert [each.filename for each in caught] == [__file__]
    assert ("target_center" in str(caught[0].message)) == (kind in REGRESSORS)
    assert model.budget.spent == 0.01
    assert model.fallback_


def test_the_warning_counts_persons():
    X, y = table_for(lipext.LinearRegression, 3000)
    with pytest.warns(lipext.SmallSampleWarning, match="^5 persons"):
        lipext.LinearRegression(random_state=0).fit(X, y, groups=np.arange(3000) % 5)


@pytest.mark.filterwarnings("error::lipext.SmallSampleWarning")
@every_kind
def test_no_warning_where_a_constant_can_be_found(kind):
    kind(random_state=0).fit(*table_for(kind, 500))
    kind(epsilon=100, random_state=0).fit(*table_for(kind, 10))


@pytest.mark.filterwarnings("error::lipext.SmallSampleWarning")
@pytest.mark.parametrize("kind", REGRESSORS)
def test_the_advice_of_the_warning_works(kind):
    X, y = table_for(kind, 20)
    model = kind(epsilon=0.01, target_center=500, target_scale=60, random_state=0).fit(X, y)
    assert model.predict(X) == pytest.approx(500, abs=120)


@pytest.mark.parametrize("kind", [lipext.LinearRegression, lipext.LogisticRegression])
def test_intervals_are_given_up_before_they_ruin_the_fit(kind):
    generator = np.random.default_rng(0)
    X = generator.normal(size=(700, 2))
    y = X[:, 0] + generator.normal(size=700) > 0
    for seed in range(10):
        model = kind(inference=True, random_state=seed).fit(X, 1 * y)
        predicted = model.predict_proba(X)[:, 1] if is_classifier(model) else model.predict(X)
        assert np.mean((predicted - y) ** 2) < 1.1 * y.var()
