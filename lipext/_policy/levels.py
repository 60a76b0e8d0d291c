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

#: Levels are chosen between these powers of two times a guess.
_OCTAVES = (-24, 40)


class Estimate(NamedTuple):
    """A released number, and the standard deviation of its noise."""

    value: float
    error: float


def choose_level(
    kernel: Kernel[Any],
    statistic: Callable[[Any], Array],
    *,
    guess: float,
    beyond: float,
    epsilon: float,
    heard: float = 1.0,
    width: int = 1,
    index: float = settings.TAIL_INDEX,
) -> float:
    """Return the level that about the share `beyond` of a positive statistic exceeds.

    The mechanism pushes a level up for each unit above it, and its prior pulls the level down as a
    power. The two balance with pull/(index·ε) units above, in a tail of that `index`. Where that is
    more than is wanted, the level is raised along such a tail. The prior peaks as far under `guess`
    as the units together can safely lift it.

    `heard` is the share of the units that do not abstain, and `width` the numbers in a row.
    """
    kernel, epsilon = sampled(kernel, epsilon, width, _witnesses(kernel, epsilon, beyond * heard))
    size = kernel.size * heard
    wanted, strays = beyond * size, min(settings.STRAYS, size / 100)
    lift = (size - wanted) * epsilon
    pull = max(settings.TAIL_INDEX, wanted * epsilon / index)
    pull = min(pull, max(lift / (2 + settings.OCTAVES), settings.LEAST_PULL), settings.MOST_PULL)
    under = max(min(settings.OCTAVES, lift / pull / 2), lift / pull / 4)
    octaves = np.arange(*_OCTAVES, 1 / (8 if size * epsilon < 2**10 else 64))
    above_peak = octaves + min(under, -octaves[0])
    prior = 2.0 ** -np.minimum(np.maximum(pull * above_peak, -above_peak), 1000)
    grid, passed = guess * 2.0**octaves, min(pull / epsilon / index, size / 2)
    chosen = kernel.level(statistic, grid, prior, epsilon, max(wanted - passed, strays))
    unseen = max(max(passed, strays) / wanted, 1.0) ** (1 / index)
    return float(grid[chosen] * min(unseen, settings.TAIL_INDEX * max(epsilon, 1.0)))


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
    epsilon = allowance.spend(min(max(needs / (kernel.size * heard), left / 128), left / 4))
    return choose_level(
        kernel, statistic, guess=guess, beyond=beyond, epsilon=epsilon, heard=heard, width=width
    )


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
    scaled = partial(numbers.onto_unit_range, statistic, low, high)
    found, deviation = kernel.means(scaled, width, epsilon)
    middle, half = (high + low) / 2, (high - low) / 2
    errors: Any = half * deviation / heard
    return Noisy(np.clip((middle + half * found) / heard, low, high), errors)


def share_of(
    kernel: Kernel[Any],
    statistic: Callable[[Any], Any],
    allowance: Allowance,
    evidence: float = settings.MEAN_EVIDENCE,
) -> Estimate:
    """Return the mean of numbers in [0, 1]. A small one is measured again, with more evidence."""
    for _ in range(2):
        sample, epsilon = sampled(kernel, allowance.take(evidence), 1)
        (value,), error = means(sample, statistic, 0.0, 1.0, epsilon=epsilon)
        value = min(max(value, error), 1.0)
        if value > allowance.heard / 2:
            break
        evidence *= allowance.heard / value
    return Estimate(float(value), error)


def find_mean(
    kernel: Kernel[Any],
    statistic: Callable[[Any], Array],
    guess: float,
    *,
    epsilon: float,
    heard: float,
    least: float = -np.inf,
) -> float:
    """Return the mean of a statistic of the usual size `guess`, moved towards 0 as it is noisy.

    It is at least `least`, and is clipped on each side where the bias is about as large as the
    noise. What a tail of the usual index has beyond that level is added back. Where the evidence
    cannot find the levels, they are a multiple of the guess that grows with it.
    """
    window = min(settings.MEAN_REACH * math.sqrt(epsilon * heard * kernel.size), settings.WINDOW)
    ends, beyond, part = np.full(2, window * guess), np.zeros(2), epsilon / 4
    affordable = int(part * heard * kernel.size / settings.LEVEL_EVIDENCE)
    for side, sign in enumerate((1.0, -1.0)[: min(affordable, 1 + (least < -ends[1]))]):
        share, epsilon = settings.CLIPPED_BY_SUM / (4 * part * heard * kernel.size), epsilon - part
        signed = partial(numbers.at_least, guess, sign, statistic)
        level = choose_level(
            kernel,
            signed,
            guess=ends[side],
            beyond=share,
            epsilon=part,
            heard=heard,
            index=settings.HEAVY_INDEX,
        )
        beyond[side], ends[side] = share * (level > ends[side]), max(level, guess)
    low, high = max(-ends[1], least), ends[0]
    sample, epsilon = sampled(kernel, min(epsilon, kernel.remaining), 1)
    (mean,), error = means(sample, statistic, low, high, epsilon=epsilon, heard=heard)
    mean += beyond @ (ends * [1, -1]) / (settings.TAIL_INDEX - 1)
    if not least:  # An amount that is mostly zero has no usual value to move towards.
        return float(max(mean, error / 2))
    return float(mean / (1 + (settings.MEAN_SHRINKAGE * error / (high - low)) ** 2))


def _witnesses(kernel: Kernel[Any], epsilon: float, share: float) -> float:
    """Return the size of a sample that keeps the evidence, and has a hundred units in `share`."""
    return max(min(settings.UNITS_FOR_EVIDENCE * kernel.size * epsilon, 1e3 / share), 100 / share)
