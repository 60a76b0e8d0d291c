"""Bounds at prediction."""

import numpy as np
import pytest
from scipy import sparse

import lipext
from tests.api.estimators.tables import ESTIMATORS, scores, table_for


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_rows_are_held_within_the_bounds_unless_told_otherwise(kind):
    X, y = table_for(kind, 3000)
    model = kind(epsilon=3, random_state=0).fit(X, y)
    assert model.bounds_.shape == (2, 4)
    assert np.isfinite(model.bounds_[:, 2]).all()

    def linear(rows):
        return np.ravel(rows @ model.coef_.T + model.intercept_)

    inside = X[(model.bounds_[0] <= X).all(axis=1) & (model.bounds_[1] >= X).all(axis=1)]
    far = np.array([[2000, 1e4, 1e9, 0], [0, 1e4, -1e9, 1]])
    assert len(inside) > 0.99 * len(X)
    assert np.array_equal(scores(model, inside), linear(inside))
    assert np.array_equal(scores(model, far), linear(far.clip(*model.bounds_)))
    assert np.array_equal(scores(model.set_params(extrapolate=True), far), linear(far))


def test_the_zeros_of_a_sparse_row_are_held_too():
    X, y = table_for(lipext.LinearRegression, 3000)
    model = lipext.LinearRegression(epsilon=3, random_state=0).fit(X, y)
    model.bounds_[:, 0] = 1990, 2020
    rows = np.array([[0, 0, 1e9, 0], [2000, 1e4, 0, 1], [5, 0, 0, 0]])
    expected = rows.clip(*model.bounds_) @ model.coef_ + model.intercept_
    assert model.predict(sparse.csr_array(rows)) == pytest.approx(expected)
