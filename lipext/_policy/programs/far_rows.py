"""Checks the columns' scales against the rows that lie far outside them.

An estimator holds each column within bounds. A program's user multiplies it by its weight as it is.
So a weight that suits a flag would ruin the few rows in which the column is a million.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from lipext._policy import settings
from lipext._policy.budget import Allowance, sampled
from lipext._policy.magnitudes import ROUNDING
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import numbers
from lipext._types import Array, Mask

#: The far rows' median is chosen among these powers of two times the bound that they passed.
_OCTAVES = np.arange(256.0)


class Checked(NamedTuple):
    """The scales, with 0 for a column of zeros, and which columns may hold values of any size."""

    scales: Array
    doubtful: Mask


def checked(
    kernel: Kernel[Array], centers: Array, scales: Array, sparse: Mask, allowance: Allowance
) -> Checked:
    """Count the far rows of each column, and the other rows that are not 0 of each `sparse` one.

    A sparse column with neither is counted again, and stays doubtful if it still shows none. In one
    that seemed constant, every row that differs is far.
    """
    is_constant = scales == 0
    scales = np.where(is_constant, math.sqrt(ROUNDING) * np.abs(centers), scales)
    which, far, is_urgent = scales > 0, np.zeros(len(scales)), np.zeros(len(scales), bool)
    least = settings.RARE_EVIDENCE / kernel.worth
    for share in (settings.LEAST_SHARE, settings.OPTIONAL_SHARE):
        if not which.any():
            break
        wanted = max(share * kernel.remaining, least)
        epsilon = allowance.spend(min(wanted, settings.MOST_AT_ONCE * allowance.left))
        sample, epsilon = sampled(kernel, epsilon, int(which.sum()))
        bounds = settings.FAR_OUT * scales[which]
        vote = partial(numbers.near_or_far, which.copy(), centers[which], bounds, sparse[which])
        counts, error = sample.histogram(vote, (len(bounds), 2), epsilon)
        (near, beyond), error = counts.T / sample.size, error / sample.size
        usual = np.where(sparse[which], near / settings.LONG_TAIL, settings.FAR_OUT**-2)
        far[which] = beyond * (beyond > settings.SURE * error)
        is_urgent[which] = far[which] > np.maximum(usual, 0.0) * ~is_constant[which]
        unseen = (settings.SURE + 1) * error
        which[which] = sparse[which] & ~is_urgent[which] & (near < unseen)
        if unseen * kernel.size < 1 / 2:  # No row can have hidden.
            scales[which], which = 0.0, np.zeros(len(which), bool)
    for place in np.flatnonzero(far).tolist():
        wanted = 2 * settings.MEDIAN_EVIDENCE / (far[place] * kernel.worth)
        if not is_urgent[place] and wanted * len(far) > settings.LEAST_SHARE * allowance.left:
            continue
        # Nothing else protects those rows, so this may overrun the allowance.
        epsilon = min(wanted, settings.LARGEST_SHARE * kernel.remaining / max(is_urgent.sum(), 1))
        factor = _far_median(kernel, place, centers[place], scales[place], epsilon)
        share = max(far[place], is_urgent[place] * settings.FAR_OUT**-2)
        scales[place] *= max(factor * settings.FAR_OUT * math.sqrt(share), 1.0)
        which[place] = sparse[place] and is_urgent[place] and factor == 1
        is_constant[place] &= factor == 1
    return Checked(np.where(is_constant, 0.0, scales), which)


def _far_median(
    kernel: Kernel[Array], place: int, center: float, scale: float, epsilon: float
) -> float:
    """Return how many times farther than the bound the far rows lie, or 1 if none are seen."""
    distances = partial(numbers.beyond, place, center, settings.FAR_OUT * scale)
    prior = (1 + _OCTAVES) ** -2
    sample, epsilon = sampled(kernel, epsilon, 1)
    return float(
        2 ** _OCTAVES[sample.quantile(distances, 2 ** _OCTAVES[:-1], 1 / 2, prior, epsilon)]
    )
