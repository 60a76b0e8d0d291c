"""Made-up raw tables, and the estimators to fit to them."""

import numpy as np
from sklearn.base import is_classifier

import lipext

REGRESSORS = [lipext.LinearRegression, lipext.QuantileRegressor, lipext.HuberRegressor]
CLASSIFIERS = [lipext.LogisticRegression, lipext.LinearSVC]
LOG_LINKS = [lipext.PoissonRegressor, lipext.GammaRegressor, lipext.TweedieRegressor]
ESTIMATORS = REGRESSORS + CLASSIFIERS
EVERY_KIND = ESTIMATORS + LOG_LINKS


def people(size, seed=0):
    """Return a year, an income, an age and a flag, with a target that is linear in them."""
    rng = np.random.default_rng(seed)
    X = np.column_stack(
        [
            rng.integers(1990, 2020, size),
            rng.lognormal(10, 0.6, size),
            rng.normal(45, 12, size),
            rng.random(size) < 0.3,
        ]
    )
    signal = (X - [2005, 26_000, 45, 0.3]) @ [0.1, 5e-5, -0.05, 1.0]
    return X, 500 + 40 * (signal + rng.logistic(0, 0.4, size))


def table_for(kind, size, seed=0):
    """Return `people`, with 0/1 labels for a classifier and positive targets for a log link."""
    X, y = people(size, seed)
    if kind in LOG_LINKS:
        return X, 500 * np.exp(np.tanh(y / 500 - 1))
    return X, (y > 500).astype(float) if is_classifier(kind()) else y


def scores(model, X):
    return model.decision_function(X) if is_classifier(model) else model.predict(X)


def lost_share(predicted, X, y):
    """Return the share of least squares' signal that these predictions lose."""
    basis = np.linalg.qr(np.c_[np.ones(len(X)), (X - X.mean(axis=0)) / X.std(axis=0)])[0]
    best = basis @ (basis.T @ y)
    return np.mean((predicted - best) ** 2) / best.var()
