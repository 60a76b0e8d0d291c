"""The private regressors, with the identity link or, for counts and amounts, the log link."""

from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import d2_tweedie_score, r2_score
from sklearn.utils import Tags

from lipext import _validation
from lipext._api.estimators.base import PrivateLinearModel
from lipext._api.estimators.intervals import IntervalsMixin
from lipext._api.estimators.parameters import REGRESSOR, documented, parameters
from lipext._policy.families.base import Family
from lipext._policy.families.huber import Huber
from lipext._policy.families.quantile import Quantile
from lipext._policy.families.squared import LeastSquares
from lipext._policy.families.tweedie import Tweedie
from lipext._trusted.frames import inputs, targets
from lipext._trusted.frames.schema import public_pair
from lipext._trusted.frames.voters import Voters
from lipext._types import Array

#: Huber's loss is as good as absolute below this range of thresholds, and squared above it.
_THRESHOLDS = (1e-3, 1e6)
#: A tail below 1/n holds no record, so all such quantiles have the same fit. A thinner one than
#: this would only underflow.
_LEAST_TAIL = 1e-12


@parameters
class Regressor(RegressorMixin, IntervalsMixin, PrivateLinearModel):  # type: ignore[misc]
    """What regressors share. One of them needs a `_family`, and may have its own link and score."""

    _: KW_ONLY
    target_center: float | None = None
    target_scale: float | None = None
    inference: bool = False

    def _target(self, y: Any, voters: Voters | None = None) -> targets.Target:
        return targets.amounts(y)

    def _target_facts(self, target: targets.Target) -> dict[str, Any]:
        given = self.target_center, self.target_scale
        return {"target": public_pair("the target", *given, bool(self.fit_intercept))}

    def _inverse_link(self, scores: Array) -> Array:
        return scores

    def _metric(self, truth: Array, predicted: Array, weights: Array | None) -> float:
        return float(r2_score(truth, predicted, sample_weight=weights))

    def predict(self, X: Any) -> Array:
        """Return the prediction for each row; with nan_policy="omit", NaN for incomplete rows."""
        return self._inverse_link(self._linear(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R², or under a log link D², on the rows not omitted. It is not private."""
        inputs.check_alignment(X, y=y, sample_weight=sample_weight)
        target = self._target(inputs.as_vector(y, "y", warn=False))
        scores, truth, weights = self._scored(X, target, sample_weight)
        return self._metric(truth, self._inverse_link(scores), weights)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # On a few hundred rows, noise rules out a good one.
        return tags


@documented(REGRESSOR)
class LinearRegression(Regressor):
    """Least squares on raw columns, under pure ε-differential privacy.

    Parameters
    ----------
    """

    def _family(self) -> Family:
        return LeastSquares()


@documented(REGRESSOR)
@parameters
class QuantileRegressor(Regressor):
    """Quantile regression on raw columns, under pure ε-differential privacy.

    Parameters
    ----------
    quantile : float, default 0.5
        The quantile to predict, strictly between 0 and 1.
    """

    quantile: float = 0.5

    def _family(self) -> Family:
        quantile = _validation.probability("quantile", self.quantile)
        return Quantile(min(max(quantile, _LEAST_TAIL), 1 - _LEAST_TAIL))


@documented(REGRESSOR)
@parameters
class HuberRegressor(Regressor):
    """Private Huber regression: `epsilon` is the privacy budget, and `threshold` is Huber's.

    scikit-learn's ``HuberRegressor(epsilon=5)`` is ``HuberRegressor(threshold=5)`` here. Carried
    over unchanged, it would spend ε = 5 of pure differential privacy, and leave the threshold at
    its default.

    Parameters
    ----------
    threshold : float, default 1.35
        Where the loss turns linear, in robust standard deviations of the residuals, which are
        estimated privately. scikit-learn calls this number epsilon.
    """

    threshold: float = 1.35

    def _family(self) -> Family:
        threshold = _validation.positive("threshold", self.threshold)
        return Huber(min(max(threshold, _THRESHOLDS[0]), _THRESHOLDS[1]))


#: Within these scores, a prediction is a positive float and a sum of many is finite.
_SCORES = (-700.0, 695.0)

_TARGET = """
    target_center, target_scale : float, optional
        Public guesses of the mean and standard deviation of `y`. With them no ε goes to the search
        for its magnitude.
"""


class LogLinkRegressor(Regressor):
    """Predicts exp(X @ coef_ + intercept_). `y` is a rate, and `sample_weight` its exposure."""

    def _power(self) -> float:
        raise NotImplementedError

    def _family(self) -> Tweedie:
        return Tweedie(self._power())

    def _target(self, y: Any, voters: Voters | None = None) -> targets.Target:
        return targets.rates(y, type(self).__name__, allow_zero=self._power() < 2)

    def _inverse_link(self, scores: Array) -> Array:
        return np.exp(np.clip(scores, *_SCORES))

    def _metric(self, truth: Array, predicted: Array, weights: Array | None) -> float:
        return float(d2_tweedie_score(truth, predicted, sample_weight=weights, power=self._power()))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


@documented(_TARGET)
class PoissonRegressor(LogLinkRegressor):
    """Poisson regression with a log link on raw columns, under pure ε-differential privacy.

    `y` is a count, or a count divided by the exposure that is passed as `sample_weight`.

    Parameters
    ----------
    """

    def _power(self) -> float:
        return 1.0


@documented(_TARGET)
class GammaRegressor(LogLinkRegressor):
    """Gamma regression with a log link on raw columns, under pure ε-differential privacy.

    `y` is a positive amount, or a mean of as many amounts as `sample_weight` says.

    Parameters
    ----------
    """

    def _power(self) -> float:
        return 2.0


@documented(_TARGET)
@parameters
class TweedieRegressor(LogLinkRegressor):
    """Tweedie regression with a log link on raw columns, under pure ε-differential privacy.

    `y` is an amount that may be zero, divided by any exposure that is passed as `sample_weight`.

    Parameters
    ----------
    power : float, default 1.5
        The variance grows as this power of the mean: from 1, for Poisson, to 2, for Gamma.
    """

    power: float = 1.5

    def _power(self) -> float:
        power = _validation.real("power", self.power)
        if not 1 <= power <= 2:
            raise ValueError(
                f"power must lie between 1 and 2, got {self.power!r}: with a log link no other "
                "power has a convex loss. For power 0, use LinearRegression"
            )
        return power
