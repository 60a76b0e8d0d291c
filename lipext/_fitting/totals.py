"""Private totals of amounts at any magnitude, and the balance of predicted against actual ones.

Amounts are passed as their logarithms, with −∞ for zero, so that no product overflows.
"""

import math
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from lipext._fitting.levels import choose_level
from lipext._kernel import Kernel
from lipext._types import Array

#: The evidence for the share of amounts that are positive; and, from those, for their median and
#: for their mean.
SHARE_EVIDENCE, MEDIAN_EVIDENCE, MEAN_EVIDENCE = 150.0, 70.0, 150.0
#: The most of a rough mean's ε that the share and the median take, each.
_MOST_FOR_A_STEP = 0.2, 0.55
#: The logarithms among which a median is chosen, and the width of the prior's bulk.
_LOGS, _USUAL_LOGS = np.arange(-1400, 1400, 0.5), 5.0
#: Near this evidence the prior of a median also falls exponentially, at most at this rate.
_WEAK_EVIDENCE, _MOST_CAUTION = 8.0, 0.4
#: A sum clips about this many records, over its ε. The prior of its level falls as this power.
_CLIPPED, _PULL = 1.0, 5.0
#: A guess at the level of a sum: of amounts, over their median; and of residuals, over the mean.
_USUAL_AMOUNT, _USUAL_RESIDUAL = 2.0, 8.0
#: The relative noise that is wanted of a balance, were the residuals as spread as the amounts.
_PRECISION = 0.0015
#: An imbalance is left alone up to this size, less this many deviations of its noise.
_TOLERANCE, _DOUBT = 0.01, 5.0
#: Past this ε of a whole fit the tolerance grows with ε, so that the fit nears the ordinary one.
_AMPLE_EPSILON = 10.0
#: The usual imbalance of a fit is at least this.
_USUAL_IMBALANCE = 0.05
#: The least and the most of a balance's ε for the predicted total.
_FOR_PREDICTED = (0.02, 0.15)
#: The parts of it that are spare for the levels of the residuals above and below zero.
_FOR_LEVELS = (0.6, 0.4)
#: One balance leaves at least this part of the predicted total.
_LEAST_LEFT = 0.1


class Mean(NamedTuple):
    """The logarithm of a mean, the clipping level over the mean, and the share that is not zero."""

    log: float
    spread: float
    positive: float = 1.0


def find_mean(kernel: Kernel[Array], most: float, guess: float, effort: float = 1.0) -> Mean:
    """Estimate the mean of the amounts roughly, for an ε of at most `most`.

    `guess` is the logarithm of a usual amount that is not zero, or NaN. The steps take `effort`
    times the evidence that they need.
    """
    leave, rate = kernel.remaining - most, effort / kernel.size
    epsilon = min(SHARE_EVIDENCE * rate, _MOST_FOR_A_STEP[0] * most)
    (balance,), error = kernel.means(lambda logs: 2.0 * (logs > -np.inf) - 1, 1, epsilon)
    positive = min(max((1 + balance) / 2, error / 2, 1 / kernel.size), 1.0)
    rate /= positive
    if math.isnan(guess):
        guess = _median(kernel, min(MEDIAN_EVIDENCE * rate, _MOST_FOR_A_STEP[1] * most), positive)
    epsilon = min(MEAN_EVIDENCE * rate, kernel.remaining - leave)
    found = _clipped_mean(kernel.map(lambda logs: np.exp(logs - guess)), epsilon, positive)
    return found._replace(log=found.log + guess)


def needed_for_balance(amounts: Mean, size: int) -> float:
    """Return the ε with which the balance of such amounts has about the wanted precision."""
    return 2 * math.sqrt(2) * amounts.spread / (size * _PRECISION)


def imbalance(kernel: Kernel[tuple[Array, Array]], positive: float, whole: float) -> float:
    """Return what to add to the scores so that the totals agree, for all the ε that is left.

    A chunk holds actual and predicted amounts, whose means are near 1. The sum is of their
    differences, so a large exposure that is predicted well is not clipped. `positive` is the share
    of the actual amounts that are not zero, and `whole` the ε of the whole fit.
    """
    epsilon = kernel.remaining
    part = float(np.clip(2 * MEAN_EVIDENCE / (kernel.size * epsilon), *_FOR_PREDICTED))
    predicted = math.exp(_clipped_mean(kernel.map(itemgetter(1)), part * epsilon, 1.0).log)
    gaps = kernel.map(lambda pair: np.nan_to_num(pair[0] - pair[1])).kept(1)
    high = _level(gaps, _USUAL_RESIDUAL / positive, epsilon, _FOR_LEVELS[0] * epsilon, positive)
    low = _level(gaps.map(np.negative), _USUAL_RESIDUAL, epsilon, _FOR_LEVELS[1] * epsilon, 1.0)
    middle, half = (high - low) / 2, (high + low) / 2
    (found,), error = gaps.means(lambda gap: (gap - middle) / half, 1, kernel.remaining)
    ratio, error = (middle + half * found) / predicted, half * error / predicted
    usual = max(_USUAL_IMBALANCE**2, ratio**2 - (2 * error) ** 2)
    shift = math.log(max(1 + ratio * usual / (usual + error**2), _LEAST_LEFT))
    allowed = max(_TOLERANCE * max(whole / _AMPLE_EPSILON, 1.0) - _DOUBT * error, 0.0)
    return math.copysign(max(abs(shift) - allowed, 0.0), shift)


def _median(kernel: Kernel[Array], epsilon: float, positive: float) -> float:
    """Choose the median of the finite logarithms. Weak evidence favours amounts near 1."""
    caution = min((_WEAK_EVIDENCE / max(epsilon * kernel.size * positive, 1.0)) ** 2, _MOST_CAUTION)
    prior = (1 + (_LOGS / _USUAL_LOGS) ** 2) ** -2 * np.exp(-caution * np.abs(_LOGS))
    finite = kernel.map(lambda logs: np.where(logs > -np.inf, logs, np.nan))
    return float(_LOGS[finite.quantile(np.asarray, _LOGS[:-1], 0.5, prior, epsilon)])


def _clipped_mean(kernel: Kernel[Array], epsilon: float, positive: float) -> Mean:
    """Return the mean of amounts that are usually near 1 where they are not zero."""
    leave = kernel.remaining - epsilon
    level = _level(kernel, _USUAL_AMOUNT, epsilon, epsilon, positive)
    (found,), error = kernel.means(lambda x: 2 * x / level - 1, 1, kernel.remaining - leave)
    part = min(max((1 + found) / 2, error / 4, 2.0**-30), 1.0)
    return Mean(math.log(level * part), 1 / part, positive)


def _level(
    kernel: Kernel[Array], usual: float, epsilon: float, spare: float, positive: float
) -> float:
    """Choose where to clip a sum that has this ε."""
    beyond = min(_CLIPPED / (kernel.size * epsilon), positive / 4)
    return choose_level(kernel, np.asarray, usual=usual, beyond=beyond, spare=spare, pull=_PULL)
