"""With too little evidence for all its columns, a fit keeps those that tell the most."""

import numpy as np
import pandas as pd
import pytest

import lipext
from tests.api.estimators.tables import scores

GENERATOR = np.random.default_rng(0)
NORMAL = GENERATOR.normal(size=(1000, 30))
X = (NORMAL + 3) * 10.0 ** (np.arange(30) % 6 - 1)
Y = 100 + 20 * NORMAL[:, 17] + 5 * GENERATOR.normal(size=1000)


@pytest.mark.parametrize(
    ("kind", "y"),
    [
        (lipext.LinearRegression, Y),
        (lipext.QuantileRegressor, Y),
        (lipext.GammaRegressor, Y),
        (lipext.LogisticRegression, Y > 110),
    ],
)
def test_the_one_column_that_matters_is_found_among_thirty(kind, y):
    for seed in range(3):
        model = kind(random_state=seed).fit(X, y)
        assert np.count_nonzero(model.coef_) <= 2
        assert np.corrcoef(scores(model, X), NORMAL[:, 17])[0, 1] > 0.9
        assert any("of the numeric columns" in each.purpose for each in model.plan_.spends)


def test_columns_with_public_scales_are_all_kept():
    model = lipext.LinearRegression(centers=0.0, scales=1.0, random_state=0).fit(NORMAL, Y)
    assert np.count_nonzero(model.coef_) == 30


def test_a_fit_that_leaves_columns_out_gives_no_finite_interval():
    model = lipext.LinearRegression(inference=True, random_state=0).fit(X, Y)
    assert model.coef_[17] > 0
    assert np.isinf(model.stderr_).all()


def test_the_chosen_columns_may_all_be_booleans():
    flags = pd.DataFrame(NORMAL > 0).assign(number=X[:, 0]).rename(columns=str)
    model = lipext.LinearRegression(random_state=0).fit(flags, Y)
    assert model.coef_[17] > 15
