"""The private regressors for counts and amounts."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import Tags

from lipext import _validation
from lipext._api.estimators.docstrings import documented
from lipext._api.estimators.parameters import parameters
from lipext._api.estimators.regressors import Regressor
from lipext._policy.families.tweedie import Tweedie
from lipext._trusted.frames import series, targets
from lipext._types import Array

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

    def _target(self, y: Any) -> targets.Target:
        read = partial(_read_rates, type(self).__name__, self._power() < 2)
        return targets.Target(targets.amounts(y).values, read)

    def _inverse_link(self, scores: Array) -> Array:
        return np.exp(np.clip(scores, *_SCORES))

    def _metric(self, truth: Array, predicted: Array, weights: Array | None) -> float:
        return float(d2_tweedie_score(truth, predicted, sample_weight=weights, power=self._power()))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return D², the share of the deviance that is explained. It is not private."""
        return super().score(X, y, sample_weight)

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


def _read_rates(name: str, allow_zero: bool, part: series.Series) -> Array:
    """Return the targets. The check of the records reads them all, before any ε is spent."""
    rates = targets.read_numbers("y", part)
    if (rates < 0).any():
        raise ValueError(f"y contains negative values, which {name} cannot fit")
    if not allow_zero and (rates == 0).any():
        raise ValueError(
            f"y contains zeros, but {name} needs positive values at power 2. For amounts that may "
            "be zero, use TweedieRegressor with a power below 2"
        )
    return rates
