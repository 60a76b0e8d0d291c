"""Finite input never raises, warns or prints, and nothing but the weights depends on it."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import is_classifier

from tests.api.estimators.tables import ESTIMATORS, scores, table_for

NUMBERS = st.sampled_from([0.0, 5e-324, 1.0, 1e9, -1e155, 1.7e308, -1.7e308]) | st.floats(
    allow_nan=False, allow_infinity=False
)


def assert_finite(model):
    assert np.isfinite(model.coef_).all()
    assert np.isfinite(model.intercept_).all()


@pytest.mark.parametrize("kind", ESTIMATORS)
@settings(derandomize=True, deadline=None, max_examples=12)
@given(record=st.lists(NUMBERS, min_size=5, max_size=5), epsilon=st.sampled_from([2.0, 1e6]))
def test_one_extreme_record_changes_little(kind, record, epsilon):
    X, y = table_for(kind, 3000)
    changed, target = X.copy(), y.copy()
    changed[0], target[0] = record[:4], y[0] if is_classifier(kind()) else record[4]
    model = kind(epsilon=epsilon, random_state=0).fit(changed, target)
    assert_finite(model)
    scores(model, changed)
    assert np.corrcoef(scores(model, X), y)[0, 1] > 0.5


def degenerate_tables():
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(300, 3))
    return {
        "one row": (normal[:1], normal[:1, 0]),
        "two rows": (normal[:2], normal[:2, 0]),
        "wide": (rng.normal(size=(5, 30)), normal[:5, 0]),
        "zeros": (np.zeros((300, 3)), np.zeros(300)),
        "identical rows": (np.full((300, 3), 4.5), np.full(300, 4.5)),
        "duplicated columns": (normal[:, [0, 0, 0]], normal[:, 0] + normal[:, 1]),
        "exact fit": (normal, normal[:, 0]),
        "largest": (np.sign(normal) * 1.7e308, np.sign(normal[:, 0]) * 1.7e308),
        "smallest": (np.rint(normal) * 5e-324, np.rint(normal[:, 0]) * 5e-324),
        "slope past floats": (normal * 1e-300, normal[:, 0] * 1e300),
        "every magnitude": (normal * 10.0 ** rng.integers(-300, 300, (300, 3)), normal[:, 0]),
    }


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("name", degenerate_tables())
def test_degenerate_tables(kind, name, capfd):
    X, y = degenerate_tables()[name]
    for epsilon, intercept in [(1e-12, True), (3.0, True), (1e6, True), (1e15, False)]:
        model = kind(epsilon=epsilon, fit_intercept=intercept, random_state=0)
        assert_finite(model.fit(X, y > 0 if is_classifier(model) else y))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_only_the_weights_depend_on_the_records(kind, capfd):
    X, y = table_for(kind, 1000)
    outputs = []
    for table in (X, np.zeros_like(X)):
        model = kind(progress=True).fit(table, y)
        del model.coef_, model.intercept_
        outputs.append((pickle.dumps(model), str(model.plan_), capfd.readouterr()))
    assert outputs[0] == outputs[1]
