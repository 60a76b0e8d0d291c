"""Centres a program's targets, wherever among the floats they lie.

Along a direction that treats all records alike, each record has a minimum of its own: in a
regression, its target. The start moves to their median. A record whose loss only falls abstains.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from lipext._policy import settings
from lipext._policy.budget import Allowance, few
from lipext._policy.levels import means
from lipext._policy.magnitudes import find_quantile, floats, refine_quantile, rounding_of
from lipext._trusted.arithmetic import NEGLIGIBLE
from lipext._trusted.binding import Binding, Fields
from lipext._trusted.kernel import Kernel
from lipext._trusted.losses.base import Records
from lipext._trusted.losses.links import Quadratic
from lipext._trusted.rows import numbers, statistics
from lipext._types import Array

#: Each record's minimum is found to this many bits, which a refined median can use.
_BITS = 12


def centered(
    kernel: Kernel[Fields], binding: Binding, start: Array, directions: Array, allowance: Allowance
) -> Array:
    """Move along each of the `directions` in turn, as far as the allowance reaches.

    Those that a penalty depends on, such as a scale or a threshold, come last and heed it.
    """
    needs, oracles = settings.MEDIAN_EVIDENCE / kernel.worth, kernel.map(binding.oracle)
    is_ample = 2 * needs * directions.shape[1] < 2 * settings.LEAST_SHARE * kernel.remaining
    edges, penalties = floats(_BITS)[0], [each.records(()) for each in binding.penalties]
    is_penalized = np.array([_is_penalized(binding, start, each) for each in directions.T], bool)
    for place in np.argsort(is_penalized, kind="stable"):
        if min(allowance.left, kernel.remaining) < needs / 2:
            break
        direction = directions[:, place]
        own_minimum = partial(statistics.own_minimum, penalties * int(is_penalized[place]))
        minima = partial(own_minimum, start, direction, edges[edges > 0])
        epsilon = min(allowance.spend(needs), kernel.remaining)
        if not isinstance(binding.link, Quadratic):
            epsilon = _for_those_with_one(oracles, minima, epsilon, directions.shape[1])
        if not epsilon:
            continue
        sample, spent = few(oracles, epsilon)
        median = find_quantile(sample, minima, spent)
        if median and is_ample and epsilon < 2 * needs:
            radius, start = 2 * rounding_of(median), start + median * direction
            steps = np.r_[np.linspace(0, radius, 2**_BITS + 1)[1:], edges[-1]]
            sample, epsilon = few(oracles, allowance.spend(needs))
            minima = partial(own_minimum, start, direction, steps)
            median = refine_quantile(sample, minima, 0.0, radius, epsilon)[0]
        start = start + median * direction
    return start


def _for_those_with_one(
    oracles: Kernel[Records], minima: Callable[[Records], Array], epsilon: float, directions: int
) -> float:
    """Return the ε for a median of the records that have a minimum, or 0 if they are too few.

    In a model of counts or of survival, only those with an event have one.
    """
    counting = max(epsilon / 2, settings.LEAST_SHARE / 2 * oracles.remaining / directions)
    counting = min(counting, settings.FIT_EVIDENCE / oracles.worth, oracles.remaining / 3)
    sample, counting = few(oracles, counting)
    (share,), error = means(sample.map(minima), numbers.is_present, 0.0, 1.0, epsilon=counting)
    most = max(2 * epsilon, 2 * settings.OPTIONAL_SHARE * oracles.remaining / directions)
    if share < settings.SURE * error or epsilon > 2 * share * most:
        return 0.0
    return float(min(epsilon / share, most, oracles.remaining))


def _is_penalized(binding: Binding, start: Array, direction: Array) -> bool:
    """A penalty on differences does not change, but for rounding, when all its weights move."""
    ways = direction, -direction, direction * np.cos(np.arange(len(direction)) ** 2)
    *along, across = (
        abs(binding.penalty_at(start + way) - binding.penalty_at(start)) for way in ways
    )
    return bool(direction[binding.penalized].any()) and not max(along) <= NEGLIGIBLE * across
