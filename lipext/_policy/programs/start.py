"""Centres a program's targets, wherever among the floats they lie.

Along a direction that treats all records alike, each record has a minimum of its own: in a
regression, its target. The start moves to their median.
"""

from functools import partial

import numpy as np

from lipext._policy import settings
from lipext._policy.budget import Allowance, few
from lipext._policy.magnitudes import find_quantile, floats, refine_quantile, rounding_of
from lipext._trusted.kernel import Kernel
from lipext._trusted.losses.base import Records
from lipext._trusted.rows import statistics
from lipext._types import Array

#: Each record's minimum is found to this many bits, which a refined median can use.
_BITS = 12


def centered(
    kernel: Kernel[Records], start: Array, directions: Array, allowance: Allowance
) -> Array:
    """Move along each of the `directions` in turn, as far as the allowance reaches."""
    needs = settings.MEDIAN_EVIDENCE / kernel.worth
    is_ample = allowance.left >= 2 * needs * directions.shape[1]
    edges = floats(_BITS)[0]
    for direction in directions.T:
        if allowance.left < needs / 2:
            break
        minima = partial(statistics.own_minimum, start, direction, edges[edges > 0])
        sample, epsilon = few(kernel, allowance.spend(needs))
        median = find_quantile(sample, minima, epsilon)
        if median and is_ample:
            radius, start = 2 * rounding_of(median), start + median * direction
            steps = np.linspace(0, radius, 2**_BITS + 1)[1:]
            minima = partial(statistics.own_minimum, start, direction, np.r_[steps, edges[-1]])
            sample, epsilon = few(kernel, allowance.spend(needs))
            median = refine_quantile(sample, minima, 0.0, radius, epsilon)[0]
        start = start + median * direction
    return start
