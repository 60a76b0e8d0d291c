"""The private choice of a level that a share of the units exceed, and means clipped at one."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lipext._policy import settings
from lipext._policy.budget import Allowance, sampled
from lipext._trusted.kernel import Kernel
from lipext._trusted.kernel.kernel import Noisy
from lipext._trusted.rows import numbers
from lipext._types import Array

#: Levels are chosen among these powers of two times a guess.
_OCTAVES = np.arange(-24, 40, 1 / 32)
#: A prior stays above 2 to minus this, and so above zero.
_FLOAT_OCTAVES = -np.finfo(float).minexp


def choose_level(
    kernel: Kernel[Any],
    statistic: Callable[[Any], Array],
    *,
    guess: float,
    beyond: float,
    epsilon: float,
    heard: float = 1.0,
    width: int = 1,
) -> float:
    """Return the level that about the share `beyond` of a positive statistic exceeds.

    The mechanism pushes a level up for each unit above it, and its prior pulls the level down as a
    power. In a tail of the usual index, the two balance with pull/(index·ε) units above. The prior
    peaks as far under `guess` as the units together can safely lift it. If fewer than the
    strays are wanted above, the level is raised along such a tail.

    `heard` is the share of the units that do not abstain, and `width` the numbers in a row.
    """
    kernel, epsilon = sampled(kernel, epsilon, width, settings.WITNESSES / (beyond * heard))
    size = kernel.size * heard
    wanted, index = beyond * size, settings.TAIL_INDEX
    lift = (size - wanted) * epsilon
    firm = min(lift / settings.LEVEL_EVIDENCE, settings.FIRM_PULL)
    pull = max(index, firm, wanted * epsilon / index)
    pull = min(pull, max(lift / index, settings.LEAST_PULL), settings.MOST_PULL)
    above_peak = _OCTAVES + min(lift / pull / index, -_OCTAVES[0])
    prior = 2.0 ** -np.minimum(np.maximum(pull * above_peak, -above_peak), _FLOAT_OCTAVES)
    grid, spared = guess * 2.0**_OCTAVES, max(wanted - pull / epsilon / index, strays(size))
    raised = max(strays(size) / wanted, 1.0) ** (1 / index)
    return float(raised * grid[kernel.level(statistic, grid, prior, epsilon, spared)])


def strays(size: float) -> float:
    """Return how many records of a table of this size set no level, however large ε is."""
    return min(settings.STRAYS, size / 100)


def level_within(
    allowance: Allowance,
    kernel: Kernel[Any],
    statistic: Callable[[Any], Array],
    guess: float,
    beyond: float,
    width: int,
) -> float:
    """Choose a level for a round, with as much of its allowance as that needs, within limits."""
    needs = max(settings.LEVEL_EVIDENCE / min(2 - 2 * beyond, 1), settings.BEYOND_EVIDENCE / beyond)
    left, heard = allowance.left, allowance.heard
    epsilon = allowance.spend(for_level(needs / (kernel.size * heard), left))
    return choose_level(
        kernel, statistic, guess=guess, beyond=beyond, epsilon=epsilon, heard=heard, width=width
    )


def for_level(needed: float, left: float) -> float:
    """Return the ε for a level that needs so much, in a round that has so much `left`."""
    return min(max(needed, settings.LEAST_SHARE / 2 * left), settings.LARGEST_SHARE * left)


def means(
    kernel: Kernel[Any],
    statistic: Callable[[Any], Any],
    low: Array | float,
    high: Array | float,
    *,
    epsilon: float,
    width: int = 1,
    heard: Array | float = 1.0,
) -> Noisy:
    """Return the means of `width` numbers clipped to [`low`, `high`], and their errors.

    They are over the share `heard` of the units that do not answer NaN.
    """
    kernel, epsilon = sampled(kernel, min(epsilon, kernel.remaining), width)
    scaled = partial(numbers.onto_unit_range, statistic, low, high)
    found, deviation = kernel.means(scaled, width, epsilon)
    middle, half = (high + low) / 2, (high - low) / 2
    errors: Any = half * deviation / heard
    return Noisy(np.clip((middle + half * found) / heard, low, high), errors)


class Excess(NamedTuple):
    """A fit's mean loss over the constant's, its error, and the level that it was clipped at."""

    value: float
    error: float
    level: float

    def part_to_keep(self, lost: float) -> float:
        """Return the part of its way from the constant that the fit keeps.

        `lost` is the share of its signal that it was forecast to lose. The smaller it is, the more
        clearly the constant must win. Clipping hides a gain that few rows make, so a fit with next
        to no noise is given up only if most rows lose much.
        """
        trust = -math.log(min(max(lost, math.ulp(0.0)), 1.0))
        value = self.value - self.level / 2 * np.clip(trust / settings.SURE - 3 / 2, 0, 1)
        doubt = settings.CHECK_DOUBT - settings.CHECK_MARGIN * trust
        return float(np.clip(1 / 2 - (value / self.error + doubt) / settings.CHECK_RAMP, 0, 1))


def share_of(
    kernel: Kernel[Any],
    statistic: Callable[[Any], Any],
    allowance: Allowance,
    evidence: float = settings.MEAN_EVIDENCE,
) -> tuple[float, float]:
    """Return the mean of numbers in [0, 1], and its error.

    The smaller it is, the more evidence it needs, so it is measured again while that lasts. A third
    time costs so much that twice the error is accepted.
    """
    needs = wanted = evidence
    while True:
        epsilon = allowance.take(needs)
        (value,), error = means(kernel, statistic, 0.0, 1.0, epsilon=epsilon)
        value = min(max(value, error), 1.0)
        needs, wanted = wanted * allowance.heard / value, evidence / 2
        if min(needs * allowance.price, allowance.left) < 2 * epsilon:
            return float(value), error


def find_mean(
    kernel: Kernel[Any],
    statistic: Callable[[Any], Array],
    guess: float,
    allowance: Allowance,
    evidence: float = settings.TARGET_EVIDENCE,
    least: float = -np.inf,
) -> tuple[float, float]:
    """Return the mean of a statistic, at least `least` and usually of size `guess`, and its error.

    It is clipped where the bias is about as large as the noise, or with little evidence at twice
    the guess. A level far past the guess, or a mean near the level, shows a long tail. Both are
    then measured again, with more evidence. A mean that may be mostly noise is shrunk towards 0.
    """
    heard, sizes = allowance.heard, partial(numbers.sizes, guess, statistic)
    size, level = kernel.size * heard, guess
    epsilon = allowance.spend(allowance.left) if allowance.is_last else allowance.take(evidence)
    for _ in range(2):
        before, level = level, 2 * level
        # A mean that cannot be measured again needs its evidence more than it needs a level.
        if epsilon * size > 2 * (1 + allowance.is_last) * settings.LEVEL_EVIDENCE:
            part, share = settings.FOR_LEVEL * epsilon, settings.CLIPPED_BY_SUM / (epsilon * size)
            found = choose_level(
                kernel, sizes, guess=level, beyond=share, epsilon=part, heard=heard
            )
            level, epsilon = max(found, guess), epsilon - part
        low = max(-level, least)
        (mean,), error = means(kernel, statistic, low, level, epsilon=epsilon, heard=heard)
        is_long = level > settings.LONG_TAIL * before or settings.LONG_TAIL * abs(mean) > level
        evidence *= settings.WINDOW
        if not is_long or allowance.left < settings.LONG_TAIL * epsilon:
            break
        epsilon = allowance.take(evidence)
    return float(mean) / (1 + (settings.SURE * error / max(guess, 2 * abs(mean))) ** 2), error
