"""The private regressors."""

from dataclasses import KW_ONLY
from typing import Any

from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags

from lipext import _validation
from lipext._api.estimators.base import PrivateLinearModel
from lipext._api.estimators.docstrings import REGRESSOR, documented
from lipext._api.estimators.intervals import IntervalsMixin
from lipext._api.estimators.parameters import parameters
from lipext._policy.families.base import Family
from lipext._policy.families.huber import Huber
from lipext._policy.families.quantile import Quantile
from lipext._policy.families.squared import LeastSquares
from lipext._trusted.frames import inputs, targets
from lipext._trusted.frames.schema import public_pair
from lipext._types import Array

#: Huber's loss is as good as absolute below this range of thresholds, and squared above it.
_THRESHOLDS = (1e-3, 1e6)


@parameters
class Regressor(RegressorMixin, IntervalsMixin, PrivateLinearModel):  # type: ignore[misc]
    """What regressors share. One of them needs a `_family`, and may have its own link and score."""

    _: KW_ONLY
    target_center: float | None = None
    target_scale: float | None = None
    inference: bool = False

    def _target(self, y: Any) -> targets.Target:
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
        """Return R² on the rows that `nan_policy` does not omit. It is not private."""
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
        return Quantile(_validation.probability("quantile", self.quantile))


@documented(REGRESSOR)
@parameters
class HuberRegressor(Regressor):
    """Huber regression on raw columns, under pure ε-differential privacy.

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
