"""Private totals of amounts at any magnitude, and the balance of predicted against actual ones.

Amounts are passed as their logarithms, with −∞ for zero, so that no product overflows.
"""

import math
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from lipext._fitting.levels import choose_level
from lipext._trusted.kernel import Kernel
from lipext._types import Array

#: The evidence for the share of amounts that are positive; and, from those, for their median and
#: for their mean. Each grows as the root of the evidence on offer, once that passes the last.
_SHARE_EVIDENCE, _MEDIAN_EVIDENCE, _MEAN_EVIDENCE, _AMPLE_EVIDENCE = 100.0, 160.0, 150.0, 2e4
#: A share is measured again, with this many times the evidence, if it is under as many errors.
_AGAIN = 6.0
#: The most of the ε on offer that one count of the share takes, and that the median takes.
_MOST_FOR_A_SHARE, _MOST_FOR_A_MEDIAN = 0.06, 0.6
#: The logarithms among which a median is chosen, and the width of the prior's bulk.
_LOGS, _USUAL_LOGS = np.arange(-1400, 1400, 0.5), 5.0
#: Near this evidence the prior of a median also falls exponentially, at most at this rate.
_WEAK_EVIDENCE, _MOST_CAUTION = 8.0, 0.4
#: A sum clips about this many records, over its ε. The prior of its level falls as this power.
_CLIPPED, _PULL = 1.0, 5.0
#: A guess at the level of a sum, over a usual amount. With this evidence a sum has at least the
#: second, and looks for a higher one. With less it has down to half of that.
_USUAL_LEVEL, _LEAST_LEVEL, _LEVEL_EVIDENCE = 8.0, 5.0, 100.0
#: The relative noise that is wanted of a balance, were the residuals as spread as the amounts.
_PRECISION = 0.0015
#: An imbalance is left alone up to this size, less this many deviations of its noise.
_TOLERANCE, _DOUBT = 0.01, 5.0
#: Past this ε of a whole fit the tolerance grows with ε, so that the fit nears the ordinary one.
_AMPLE_EPSILON = 10.0
#: The usual imbalance of a fit is this, plus this times the share of the amounts that it clipped.
_USUAL_IMBALANCE, _PER_CLIPPED = 0.05, 0.7
#: The least and the most of a balance's ε for the predicted total.
_FOR_PREDICTED = (0.02, 0.15)
#: The parts of it that are spare for the levels of the residuals above and below zero.
_FOR_LEVELS = (0.6, 0.4)
#: The predicted mean is taken to be at least this, and a balance leaves at least this part of it.
_LEAST_PREDICTED, _LEAST_LEFT = 0.4, 0.1


class Mean(NamedTuple):
    """The logarithm of a mean, and the level at which it was clipped over that mean."""

    log: float
    spread: float


def find_share(kernel: Kernel[Array], most: float) -> float:
    """Estimate the share of the amounts that are not zero, for a part of the ε `most`."""
    for evidence in (_SHARE_EVIDENCE, _AGAIN * _SHARE_EVIDENCE):
        epsilon = min(evidence * _rate(kernel, most), _MOST_FOR_A_SHARE * most)
        (found,), error = kernel.means(lambda logs: 2.0 * (logs > -np.inf) - 1, 1, epsilon)
        if 1 + found > _AGAIN * error:
            break
    return float(min(max((1 + found) / 2, error / 2, 1 / kernel.size), 1.0))


def find_mean(
    kernel: Kernel[Array], most: float, guess: float, positive: float, *, rough: bool
) -> Mean:
    """Estimate the mean of the amounts for the ε `most`, or if `rough` for what it needs of that.

    `guess` is the logarithm of a usual amount that is not zero, or NaN.
    """
    leave, rate = max(kernel.remaining - most, 0.0), _rate(kernel, most) / positive
    if math.isnan(guess):
        guess = _median(kernel, min(_MEDIAN_EVIDENCE * rate, _MOST_FOR_A_MEDIAN * most), positive)
    epsilon = min(_MEAN_EVIDENCE * rate if rough else math.inf, kernel.remaining - leave)
    found = _clipped_mean(kernel.map(lambda logs: np.exp(logs - guess)).kept(1), epsilon, positive)
    return found._replace(log=found.log + guess)


def needed_for_balance(amounts: Mean, size: int) -> float:
    """Return the ε with which the balance of such amounts has about the wanted precision."""
    return 2 * math.sqrt(2) * amounts.spread / (size * _PRECISION)


def imbalance(
    kernel: Kernel[tuple[Array, Array]], positive: float, clipped: float, whole: float
) -> float:
    """Return what to add to the scores so that the totals agree, for all the ε that is left.

    A chunk holds actual and predicted amounts, whose means are near 1. The sum is of their
    differences, so a large exposure that is predicted well is not clipped. `positive` is the share
    of the actual amounts that are not zero, `clipped` that of the rows that the fit clipped, and
    `whole` the ε of the whole fit.
    """
    epsilon = kernel.remaining
    part = float(np.clip(2 * _MEAN_EVIDENCE / (kernel.size * epsilon), *_FOR_PREDICTED))
    predicted = math.exp(_clipped_mean(kernel.map(itemgetter(1)), part * epsilon, 1.0).log)
    predicted = max(predicted, _LEAST_PREDICTED)
    gaps = kernel.map(lambda pair: np.nan_to_num(pair[0] - pair[1])).kept(1)
    high = _level(gaps, _USUAL_LEVEL / positive, epsilon, _FOR_LEVELS[0] * epsilon, positive)
    high = max(high, _least_level(kernel.size * positive * epsilon) / positive)
    low = _level(gaps.map(np.negative), _USUAL_LEVEL, epsilon, _FOR_LEVELS[1] * epsilon, 1.0)
    middle, half = (high - low) / 2, (high + low) / 2
    (found,), error = gaps.means(lambda gap: (gap - middle) / half, 1, kernel.remaining)
    ratio, error = (middle + half * found) / predicted, half * error / predicted
    usual = max(
        (_USUAL_IMBALANCE + _PER_CLIPPED * clipped / positive) ** 2, ratio**2 - (2 * error) ** 2
    )
    shift = math.log(max(1 + ratio * usual / (usual + error**2), _LEAST_LEFT))
    allowed = max(_TOLERANCE * max(whole / _AMPLE_EPSILON, 1.0) - _DOUBT * error, 0.0)
    return math.copysign(max(abs(shift) - allowed, 0.0), shift)


def _rate(kernel: Kernel[Array], most: float) -> float:
    """Return the ε for each unit of evidence that a step needs."""
    return math.sqrt(max(kernel.size * most / _AMPLE_EVIDENCE, 1.0)) / kernel.size


def _median(kernel: Kernel[Array], epsilon: float, positive: float) -> float:
    """Choose the median of the finite logarithms. Weak evidence favours amounts near 1."""
    caution = min((_WEAK_EVIDENCE / max(epsilon * kernel.size * positive, 1.0)) ** 2, _MOST_CAUTION)
    prior = (1 + (_LOGS / _USUAL_LOGS) ** 2) ** -2 * np.exp(-caution * np.abs(_LOGS))
    prior[_LOGS == 0] = prior.sum()  # One claim, or one year.
    finite = kernel.map(lambda logs: np.where(logs > -np.inf, logs, np.nan))
    return float(
        _LOGS[finite.quantile(np.asarray, (_LOGS[1:] + _LOGS[:-1]) / 2, 0.5, prior, epsilon)]
    )


def _clipped_mean(kernel: Kernel[Array], epsilon: float, positive: float) -> Mean:
    """Return the mean of amounts that are usually near 1 where they are not zero."""
    leave, evidence = kernel.remaining - epsilon, kernel.size * positive * epsilon
    level = _least_level(evidence)
    if evidence > _LEVEL_EVIDENCE:
        level = max(_level(kernel, _USUAL_LEVEL, epsilon, epsilon, positive), level)
    (found,), error = kernel.means(lambda x: 2 * x / level - 1, 1, kernel.remaining - leave)
    part = min(max((1 + found) / 2, error / 4, 2.0**-30), 1.0)
    return Mean(math.log(level * part), 1 / part)


def _least_level(evidence: float) -> float:
    """Return a level whose noise this evidence can bear. Weak evidence cannot see a long tail."""
    return _LEAST_LEVEL * min(max(math.sqrt(evidence / _LEVEL_EVIDENCE), 0.5), 1.0)


def _level(
    kernel: Kernel[Array], usual: float, epsilon: float, spare: float, positive: float
) -> float:
    """Choose where to clip a sum that has this ε."""
    beyond = min(_CLIPPED / (kernel.size * epsilon), positive / 4)
    return choose_level(kernel, np.asarray, usual=usual, beyond=beyond, spare=spare, pull=_PULL)
