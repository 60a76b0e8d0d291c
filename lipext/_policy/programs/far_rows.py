"""Checks the columns' scales against the rows that lie far outside them.

An estimator holds each column within bounds. A program's user multiplies it by its weight as it is.
So a weight that suits the bulk would ruin the few rows in which the column is a million, and a fit
would not notice, since it weights such rows down. Here the scale widens until they have their say.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from lipext._policy import settings
from lipext._policy.budget import Allowance, sampled
from lipext._policy.levels import choose_level
from lipext._policy.magnitudes import ROUNDING
from lipext._trusted.binding import Binding
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import numbers
from lipext._types import Array, Mask

#: The far rows' median is chosen among these powers of two times the bound that they passed.
_OCTAVES = np.arange(256.0)
#: A scale stays this far inside the floats, which leaves room for its bounds and correlations.
_LARGEST = 2.0**1000


class Checked(NamedTuple):
    """The scales, with 0 for a column of zeros.

    Columns that are `doubtful` may hold values of any size. Those that are `widened` have a scale
    that their tail has set, well above the spread of their bulk.
    """

    scales: Array
    doubtful: Mask
    widened: Mask


def checked(
    kernel: Kernel[Array],
    centers: Array,
    scales: Array,
    sparse: Mask,
    allowance: Allowance,
    binding: Binding,
) -> Checked:
    """Widen the scales to the far rows' median, and then to the end of their tail.

    Where slopes are bounded, far rows do too little harm to be worth the second step's noise.
    Under an exponential a single far row can outweigh all others, so a hint of a tail is enough.
    """
    is_exponential = binding.has_exponential
    columns = _Columns(kernel, centers, scales, sparse)
    columns.count(allowance, 1 + is_exponential)
    columns.widen_to_medians(allowance)
    suspects = (columns.far > 0) | (columns.hints & is_exponential)
    suspects &= ~columns.is_constant & (binding.growth in ("growing", "coupled"))
    evidence = kernel.worth * kernel.remaining
    bound = settings.TAIL_BOUND * evidence ** (1 / 4) / (1 + is_exponential)
    epsilon = settings.OPTIONAL_SHARE * kernel.remaining / max(suspects.sum(), 2)
    factors = np.ones(len(scales))
    for place in np.flatnonzero(suspects).tolist():
        factors[place] = max(columns.farthest(place, epsilon) / bound, 1.0)
    scales = np.where(columns.is_constant, 0.0, np.fmin(factors * columns.scales, _LARGEST))
    return Checked(scales, columns.doubtful, factors > settings.SETTLED)


class _Columns:
    """What is known of the columns' far rows.

    Attributes
    ----------
    reaches : array
        A row is far past this many scales. In a column that seemed constant, any that differs is.
    far : array
        The share of the rows that surely are.
    is_urgent : boolean array
        Whether they are too many for a tail, so that the scale is simply wrong.
    hints : boolean array
        Whether the count, or a mean that is small beside the scale, suggests a tail.
    """

    def __init__(self, kernel: Kernel[Array], centers: Array, scales: Array, sparse: Mask) -> None:
        self.kernel, self.centers, self.sparse = kernel, centers, sparse
        self.is_constant, is_flag = scales == 0, scales == 1 / settings.INDICATOR
        self.scales = np.where(self.is_constant, math.sqrt(ROUNDING) * np.abs(centers), scales)
        self.reaches = np.where(is_flag, settings.NEAREST, settings.FAR_OUT)
        self.far, self.is_urgent = np.zeros(len(scales)), np.zeros(len(scales), bool)
        self.doubtful = self.scales > 0
        is_skewed = (centers != 0) & (np.abs(centers) < settings.SKEWED * scales)
        self.hints = (sparse | is_skewed) & ~is_flag

    def count(self, allowance: Allowance, care: float) -> None:
        """Count the far rows of each column, and the other rows that are not 0 of a sparse one.

        A sparse column with neither is counted again, and stays doubtful if it still shows none.
        """
        kernel, which = self.kernel, self.doubtful
        least = settings.RARE_EVIDENCE / kernel.worth
        for share in (care * settings.LEAST_SHARE, settings.OPTIONAL_SHARE):
            if not which.any():
                break
            wanted = max(share * kernel.remaining, least)
            epsilon = allowance.spend(min(wanted, settings.MOST_AT_ONCE * allowance.left))
            sample, epsilon = sampled(kernel, epsilon, int(which.sum()))
            bounds, sparse = (self.reaches * self.scales)[which], self.sparse[which]
            vote = partial(numbers.near_or_far, which.copy(), self.centers[which], bounds, sparse)
            counts, error = sample.histogram(vote, (len(bounds), 2), epsilon)
            (near, beyond), error = counts.T / sample.size, error / sample.size
            usual = np.where(sparse, near / settings.LONG_TAIL, settings.FAR_OUT**-2)
            far = self.far[which] = beyond * (beyond > settings.SURE * error)
            self.hints[which] |= beyond > settings.SURE / 2 * error
            self.is_urgent[which] = far > np.maximum(usual, 0.0) * ~self.is_constant[which]
            unseen = (settings.SURE + 1) * error
            which[which] = sparse & ~self.is_urgent[which] & (near < unseen)
            if unseen * kernel.size < 1 / 2:  # No row can have hidden.
                self.scales[which], self.hints[which] = 0.0, False
                which[:] = False
        self.hints &= ~self.doubtful & (self.scales > 0)

    def widen_to_medians(self, allowance: Allowance) -> None:
        """Give each scale the size that its far rows alone would, if that is urgent or cheap."""
        kernel, far, is_urgent = self.kernel, self.far, self.is_urgent
        for place in np.flatnonzero(far).tolist():
            wanted = 2 * settings.MEDIAN_EVIDENCE / (far[place] * kernel.worth)
            if not is_urgent[place] and wanted * len(far) > settings.LEAST_SHARE * allowance.left:
                continue
            # Nothing else protects those rows, so this may overrun the allowance.
            most = settings.LARGEST_SHARE * kernel.remaining / max(is_urgent.sum(), 1)
            factor = self._far_median(place, min(wanted, most))
            share = max(far[place], is_urgent[place] * settings.FAR_OUT**-2)
            widening = max(factor * self.reaches[place] * math.sqrt(share), 1.0)
            self.scales[place] = min(widening * self.scales[place], _LARGEST)
            self.doubtful[place] = self.sparse[place] and is_urgent[place] and factor == 1
            self.is_constant[place] &= factor == 1

    def farthest(self, place: int, epsilon: float) -> float:
        """Guess how many scales out a column's farthest row lies, or 0 if none seems to be far.

        The last rows cannot be seen. The farther out those before them are, the longer the tail is
        taken to go on, up to one that has no variance.
        """
        kernel, far, rows = self.kernel, self.far[place], max(1 / epsilon, 1.0)
        is_few = far or self.sparse[place]
        heard = max(far, 2 * rows / kernel.size) if is_few else settings.BULK
        seen = choose_level(
            kernel,
            partial(numbers.beyond, place, self.centers[place], self.scales[place]),
            guess=settings.FAR_OUT / (1 if far else 2),
            beyond=min(rows / kernel.size / heard, 1 / 2),
            epsilon=epsilon,
            heard=min(heard, 1.0),
        )
        if not far and seen < self.reaches[place]:
            return 0.0
        return seen * float(np.clip(seen / settings.NEAREST, 1.0, math.sqrt(2 * rows)))

    def _far_median(self, place: int, epsilon: float) -> float:
        """Return how many times farther than the bound the far rows lie, or 1 if none are seen."""
        bound = self.reaches[place] * self.scales[place]
        distances = partial(numbers.beyond, place, self.centers[place], bound)
        sample, epsilon = sampled(self.kernel, epsilon, 1)
        edges, prior = 2 ** _OCTAVES[:-1], (1 + _OCTAVES) ** -2
        return float(2 ** _OCTAVES[sample.quantile(distances, edges, 1 / 2, prior, epsilon)])
