"""scikit-learn estimators that fit raw columns privately, with no bounds."""

from lipext._estimators.classifiers import LinearSVC, LogisticRegression
from lipext._estimators.log_link import GammaRegressor, PoissonRegressor, TweedieRegressor
from lipext._estimators.regressors import HuberRegressor, LinearRegression, QuantileRegressor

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
