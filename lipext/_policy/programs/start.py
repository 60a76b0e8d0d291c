"""Centres a program's targets, wherever among the floats they lie.

Along a direction that treats all records alike, each record has a minimum of its own: in a
regression, its target. The start moves to their median.
"""

from functools import partial

import numpy as np

from lipext._policy import settings
from lipext._policy.budget import Allowance, few
from lipext._policy.magnitudes import find_quantile, floats, refine_quantile, rounding_of
from lipext._trusted.binding import Binding, Fields
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import statistics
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
    is_penalized = np.asarray(directions[binding.penalized].any(axis=0))
    for place in np.argsort(is_penalized, kind="stable"):
        if allowance.left < needs / 2:
            break
        direction = directions[:, place]
        own_minimum = partial(statistics.own_minimum, penalties * int(is_penalized[place]))
        sample, epsilon = few(oracles, min(allowance.spend(needs), kernel.remaining))
        minima = partial(own_minimum, start, direction, edges[edges > 0])
        median = find_quantile(sample, minima, epsilon)
        if median and is_ample:
            radius, start = 2 * rounding_of(median), start + median * direction
            steps = np.r_[np.linspace(0, radius, 2**_BITS + 1)[1:], edges[-1]]
            sample, epsilon = few(oracles, allowance.spend(needs))
            minima = partial(own_minimum, start, direction, steps)
            median = refine_quantile(sample, minima, 0.0, radius, epsilon)[0]
        start = start + median * direction
    return start
