"""scikit-learn estimators that fit raw columns privately, with no bounds."""

from lipext._api.estimators.classifiers import LinearSVC, LogisticRegression
from lipext._api.estimators.regressors import (
    GammaRegressor,
    HuberRegressor,
    LinearRegression,
    PoissonRegressor,
    QuantileRegressor,
    TweedieRegressor,
)

__all__ = [
    "GammaRegressor",
    "HuberRegressor",
    "LinearRegression",
    "LinearSVC",
    "LogisticRegression",
    "PoissonRegressor",
    "QuantileRegressor",
    "TweedieRegressor",
]
