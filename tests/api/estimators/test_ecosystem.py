"""scikit-learn's conventions, and one budget under its tools."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

import lipext
from lipext._trusted.kernel import Kernel
from tests.api.estimators.tables import ESTIMATORS, people

#: The checks that a private estimator may fail, and why.
EXPECTED_FAILURES = {
    "check_classifiers_one_label": "ten records cannot privately settle which label to predict",
    "check_all_zero_sample_weights_error": "the error would show whether one weight is positive",
    "check_sample_weight_equivalence_on_dense_data": "k copies are k records, and n sets the noise",
    "check_sample_weight_equivalence_on_sparse_data": "as on dense data",
}


@pytest.mark.filterwarnings("ignore::lipext.PrivacyLeakWarning")
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_check_estimator(kind):
    check_estimator(kind(random_state=0), expected_failed_checks=EXPECTED_FAILURES, on_skip=None)


@pytest.mark.filterwarnings("ignore::lipext.PrivacyLeakWarning")
@pytest.mark.parametrize("kind", [lipext.QuantileRegressor, lipext.LogisticRegression])
def test_check_estimator_where_tiny_tables_get_a_full_fit(kind):
    check_estimator(
        kind(epsilon=1e3, random_state=0), expected_failed_checks=EXPECTED_FAILURES, on_skip=None
    )


def test_clones_and_pipelines_spend_from_one_budget():
    X, y = people(1500)
    budget = lipext.Budget(1.0)
    model = lipext.LinearRegression(epsilon=0.2, budget=budget)
    clone(model).fit(X, y)
    make_pipeline(FunctionTransformer(np.log1p), model).fit(X, y)
    cross_val_score(model, X, y, cv=3)
    assert budget.remaining == 0
    before = model.coef_
    with pytest.raises(lipext.BudgetExceededError):
        model.fit(X[:, :2], y)
    assert model.coef_ is before
    assert model.n_features_in_ == 4


def test_a_pickled_model_predicts_but_does_not_spend():
    X, y = people(1500)
    model = lipext.HuberRegressor(budget=lipext.Budget(5)).fit(X, y)
    copy = pickle.loads(pickle.dumps(model))
    assert np.array_equal(copy.predict(X), model.predict(X))
    assert (copy.plan_, copy.epsilon_) == (model.plan_, 1.0)
    with pytest.raises(lipext.BudgetExceededError, match="pickled"):
        copy.fit(X, y)


def test_an_interrupted_fit_stays_charged(monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(Kernel, "minimize", interrupt)
    model = lipext.LinearRegression(budget=lipext.Budget(3))
    with pytest.raises(KeyboardInterrupt):
        model.fit(*people(1500))
    assert model.budget.spent == 1
    with pytest.raises(NotFittedError):
        model.predict(people(5)[0])


def test_fits_differ_unless_they_are_seeded():
    X, y = people(3000)
    free, seeded = (
        [lipext.LinearRegression(epsilon=5, random_state=seed).fit(X, y).intercept_ for _ in "ab"]
        for seed in (None, 3)
    )
    assert free[0] != free[1]
    assert seeded[0] == seeded[1]
