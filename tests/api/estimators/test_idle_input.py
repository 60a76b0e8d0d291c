"""Columns that never vary and rows that have no say leave a fit as good as it was."""

import numpy as np
import pytest

import lipext


@pytest.mark.parametrize("value", [1.0, 2024.0, 0.3, -5.0])
def test_a_column_that_never_varies_gets_the_coefficient_zero(value):
    generator = np.random.default_rng(0)
    X = np.c_[generator.normal(size=20_000), np.full(20_000, value)]
    y = 50 + 2 * X[:, 0] + generator.normal(size=20_000)
    for seed in range(3):
        model = lipext.QuantileRegressor(random_state=seed).fit(X, y)
        assert model.coef_[1] == 0
        assert model.score(X, y) > 0.79


@pytest.mark.parametrize("period", [2, 4, 16])
def test_a_panel_with_a_blank_first_wave(period):
    generator = np.random.default_rng(0)
    X = generator.normal(size=(4000 * period, 3))
    y = X @ [1, -1, 0.5] + generator.normal(size=len(X))
    X[::period, 0] = np.nan
    model = lipext.LinearRegression(epsilon=2, nan_policy="omit", random_state=0).fit(X, y)
    np.testing.assert_allclose(model.coef_, [1, -1, 0.5], atol=0.1)
