"""Strongly correlated columns are fitted nearly as well as independent ones."""

import numpy as np
import pytest
from scipy import sparse
from sklearn import linear_model
from sklearn.metrics import log_loss

import lipext
from tests.api.estimators.tables import lost_share

GENERATOR = np.random.default_rng(0)
NORMAL = GENERATOR.normal(size=(30_000, 3))
#: The first two columns have a correlation of 0.995, and only their difference tells of the target.
X = np.c_[NORMAL[:, 0] + 0.1 * NORMAL[:, 1], NORMAL[:, 0], NORMAL[:, 2]] * 10 + 40
SCORES = NORMAL[:, 1] + NORMAL[:, 2] / 2
Y = SCORES + GENERATOR.normal(size=len(X))


@pytest.mark.parametrize("kind", [lipext.LinearRegression, lipext.QuantileRegressor])
def test_a_signal_in_a_small_difference(kind):
    lost = [lost_share(kind(random_state=s).fit(X, Y).predict(X), X, Y) for s in range(5)]
    assert np.median(lost) < 0.005


def test_each_of_three_classes_gets_its_weights_back():
    y = np.digitize(Y, [-0.7, 0.7])
    peer = linear_model.LogisticRegression(C=1e6, solver="newton-cholesky").fit(X, y)
    model = lipext.LogisticRegression(epsilon=3, classes=range(3), random_state=0).fit(X, y)
    best = log_loss(y, peer.predict_proba(X))
    assert log_loss(y, model.predict_proba(X)) - best < 0.02 * (np.log(3) - best)


def test_without_an_intercept_the_line_passes_through_zero():
    y = X @ [1.0, -1.0, 0.05] + GENERATOR.normal(size=len(X))
    model = lipext.LinearRegression(epsilon=10, fit_intercept=False, random_state=0).fit(X, y)
    assert model.intercept_ == 0
    np.testing.assert_allclose(model.coef_, np.linalg.lstsq(X, y)[0], atol=0.05)


@pytest.mark.parametrize(
    ("table", "epsilon", "is_planned"),
    [(X, 1.0, True), (X, 0.03, False), (X[:, :1], 1.0, False), (sparse.csr_array(X), 1.0, False)],
    ids=["ample", "scarce", "one column", "sparse"],
)
def test_the_plan_has_a_line_only_where_it_could_be_used(table, epsilon, is_planned):
    plan = lipext.LinearRegression(epsilon=epsilon, random_state=0).fit(table, Y).plan_
    assert any("correlations" in line.purpose for line in plan.spends) == is_planned
