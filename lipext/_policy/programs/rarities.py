"""Tells flags from amounts that are mostly zero, among the columns that showed no magnitude.

An estimator holds such a column within bounds. A program's user multiplies it by its weight as it
is, so a weight that suits a flag would ruin the few rows in which it is a million.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lipext._policy import settings
from lipext._policy.budget import Allowance, sampled
from lipext._policy.magnitudes import find_magnitudes
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import numbers
from lipext._types import Array, Mask


class Rarities(NamedTuple):
    """What the columns turned out to hold apart from zeros.

    Attributes
    ----------
    sizes : array
        That of an amount, 0 for a column of zeros, and otherwise NaN.
    doubtful : boolean array
        Whether the column may be an amount of unknown size.
    """

    sizes: Array
    doubtful: Mask


def find_rarities(kernel: Kernel[Array], which: Mask, allowance: Allowance) -> Rarities:
    """Count the ones and the other values in some columns, and again where neither was seen."""
    sizes, unseen, others = np.full(len(which), np.nan), which.copy(), np.zeros(len(which))
    plenty = settings.OPTIONAL_SHARE * kernel.remaining
    for wanted in (settings.RARE_EVIDENCE / kernel.worth, plenty):
        if not unseen.any():
            break
        epsilon = allowance.spend(min(wanted, settings.MOST_AT_ONCE * allowance.left))
        sample, epsilon = sampled(kernel, epsilon, int(unseen.sum()))
        vote = partial(numbers.one_or_other, unseen.copy())
        counts, error = sample.histogram(vote, (int(unseen.sum()), 2), epsilon)
        is_seen = counts > settings.SURE * error
        others[unseen] = is_seen[:, 1] * counts[:, 1] / sample.size
        unseen[unseen] = ~is_seen.any(axis=1)
        if settings.SURE * error * kernel.size / sample.size < 1 / 2:  # No row can have hidden.
            sizes[unseen], unseen = 0.0, np.zeros(len(which), bool)
    if (amounts := others > 0).any():
        dearer = replace(allowance, line=allowance.line / math.sqrt(others[amounts].min()))
        values = kernel.map(partial(numbers.without_ones, amounts))
        sizes[amounts] = find_magnitudes(values, int(amounts.sum()), dearer).sizes
    return Rarities(sizes, unseen | (amounts & np.isnan(sizes)))
