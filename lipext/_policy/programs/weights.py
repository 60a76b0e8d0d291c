"""Finds the weights that a program puts on its records' terms.

A bounded slope's level is a typical record's, and steeper ones are weighted down. That would undo
the large weights of a rare class, so the level is measured as if every record had such a weight.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from lipext._policy import settings
from lipext._policy.budget import Allowance
from lipext._policy.programs.gauges import Gauge
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import numbers
from lipext._types import Array

#: The records are counted by the power of two that is nearest to their weight over the median.
_OCTAVES = 16


class Heavy(NamedTuple):
    """The largest weight that matters, and the mean of the weights over it."""

    weight: float
    mean: float


def find_heavy(weights: Kernel[Array], allowance: Allowance) -> Heavy | None:
    """Return the weight past which the records hold little of the total, if it is no usual one."""
    for_median = min(settings.MEDIAN_EVIDENCE / weights.worth, allowance.line / 2)
    median = Gauge().size(weights, for_median)
    vote = partial(numbers.octave, median, _OCTAVES)
    (counts,), error = weights.histogram(vote, (1, _OCTAVES), allowance.line - for_median)
    masses = counts * (counts > (settings.SURE + 1 / 2) * error) * 2.0 ** np.arange(_OCTAVES)
    beyond = masses[::-1].cumsum()[::-1]
    top = int(np.count_nonzero(beyond > settings.COMMON * beyond[0])) - 1
    if top <= 0:
        return None
    return Heavy(median * 2.0**top, min(beyond[0] / 2.0**top / weights.size, 1.0))
