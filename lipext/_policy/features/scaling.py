"""Private centres and scales for raw columns, at any magnitude and offset.

Each step works only on the columns that need it, and takes its ε by their number. So columns of
0 and 1 cost little, and a year or a timestamp costs more.
docs/reference/scaling.md describes the steps.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from lipext._policy import settings
from lipext._policy.budget import Allowance
from lipext._policy.levels import means
from lipext._policy.magnitudes import find_magnitudes, find_spreads, refine_quantile
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import numbers
from lipext._types import Array, Mask

#: A normal variable's standard deviation over its mean deviation.
_NORMAL = (np.pi / 2) ** 0.5
#: Deviations are measured at most this many times.
_REPEATS = 4
_MOST_DOUBLINGS = 20


class Scaling(NamedTuple):
    """The fields of `Numbers`."""

    centers: Array
    scales: Array
    deviations: Array


def needs(columns: int) -> float:
    """Return the evidence for two elections, a mean and two sides of so many ordinary columns."""
    return columns * (1.5 * settings.MAGNITUDE_EVIDENCE + 3.25 * settings.MEAN_EVIDENCE)


def as_flags(shares: Array, is_centered: bool) -> Scaling:
    """Scale columns that are 1 in these shares of the rows, and else 0.

    A centre at the commoner value keeps most rows short.
    """
    centers = np.digitize(shares, [1 / 3, 2 / 3]) / 2 * is_centered
    deviations = settings.INDICATOR * (centers * (1 - shares) + (1 - centers) * shares)
    return Scaling(centers, np.full(len(shares), 1 / settings.INDICATOR), deviations)


@np.errstate(all="ignore")
def find_scaling(
    kernel: Kernel[Array], flags: Mask, allowance: Allowance, *, is_centered: bool, blanks: bool
) -> Scaling:
    """Scale the columns of the kernel's chunks, of which `flags` hold only 0 and 1."""
    known = _Estimates(kernel, allowance, len(flags))
    if not flags.all():
        known.elect_magnitudes(~flags)
    if blanks:
        known.count_blanks()
    known.take_means()
    is_flag = np.isnan(known.sizes)
    scaled_flags = as_flags(known.centers, is_centered)
    if is_centered:
        scaled_flags.scales[known.find_ones(is_flag)] = np.inf
    known.settle(~is_flag, is_centered)
    varying = ~is_flag & np.isfinite(known.deviations)
    if blanks and varying.any() and allowance.needs > 2 * needs(len(flags)):
        known.measure_sides(varying, allowance.take(allowance.needs / 2))  # Centres fill blanks.
    found = Scaling(*np.where(is_flag, scaled_flags, known.scaling(is_centered)))
    return _covering_tails(kernel, found, allowance)


def _covering_tails(kernel: Kernel[Array], found: Scaling, allowance: Allowance) -> Scaling:
    """Double a scale for as long as that brings many far rows in. Clipped deviations miss them.

    Only the far rows vote, each for the factors that would bring it in.
    """
    doublings, epsilon = np.arange(_MOST_DOUBLINGS), allowance.spend(allowance.left / 16)
    vote = partial(numbers.octave_votes, found.centers, settings.FAR * found.scales, len(doublings))
    prior = np.exp(-settings.SAFE_ODDS * (doublings > 0)) / 2.0**doublings
    costs = settings.FAR_SHARE * allowance.heard * kernel.size * np.minimum(doublings, 4)
    priors, support = [prior] * len(found.scales), np.tri(len(prior))
    factors = np.exp2(kernel.elect(vote, support, priors, epsilon, -costs))
    return Scaling(found.centers, found.scales * factors, found.deviations / factors)


class _Estimates:
    """What is known of the columns so far: magnitudes, means, mean deviations and their errors.

    A column whose deviation is NaN was never seen to vary.
    """

    def __init__(self, kernel: Kernel[Array], allowance: Allowance, count: int) -> None:
        self.kernel, self.allowance, self.count = kernel, allowance, count
        self.sizes, self.centers, self.deviations, self.errors = np.full((4, count), np.nan)
        self.positive, self.negative = np.ones(count, bool), np.zeros(count, bool)
        self.heard = np.full(count, allowance.heard)

    def elect_magnitudes(self, wanted: Mask) -> None:
        """Elect them among the values other than 0 and 1, so that flags cost nothing."""
        allowance, voting = self.allowance, float(wanted.sum())
        if voting > 8:  # With fewer, counting those that vote would cost more than it saves.
            unusual, epsilon = partial(numbers.share_unusual, wanted), allowance.take(voting)
            (share,), error = means(self.kernel, unusual, 0.0, 1.0, epsilon=epsilon)
            voting = min(voting * (share + error) / allowance.heard + 2, voting)
        view = self.kernel.map(partial(numbers.without_ones, wanted))
        found = find_magnitudes(view, int(wanted.sum()), allowance, voting)
        self.sizes[wanted], self.positive[wanted], self.negative[wanted] = found

    def count_blanks(self) -> None:
        epsilon = self.allowance.take(settings.MEAN_EVIDENCE * self.count / 2)
        shares, error = means(
            self.kernel, numbers.is_present, 0.0, 1.0, epsilon=epsilon, width=self.count
        )
        is_blank = shares < self.heard - 2 * error
        self.heard = np.where(
            is_blank, np.maximum(shares, settings.LEAST_PRESENT * self.heard), self.heard
        )

    def take_means(self) -> None:
        windows = np.nan_to_num(settings.WINDOW * self.sizes, nan=1.0)
        epsilon = self.allowance.take(settings.MEAN_EVIDENCE * self.count)
        everything = np.ones(self.count, bool)
        found, errors = means(
            self.kernel,
            partial(numbers.offsets, everything, 0 * windows, windows),
            -1.0 * self.negative,
            1.0 * self.positive,
            epsilon=epsilon,
            width=self.count,
            heard=self.heard,
        )
        self.centers, self.errors = windows * found, windows * errors
        self.deviations = settings.FIRST_DEVIATION * np.maximum(self.sizes, np.abs(self.centers))

    def find_ones(self, flags: Mask) -> Mask:
        """Return the flags that a closer look cannot tell from a column of ones."""
        doubted = flags & (self.centers > np.maximum(1 - 3 * self.errors, 2 / 3))
        is_cheap = self.allowance.evidence(self.kernel) > 8 * settings.RARE_EVIDENCE
        doubted &= is_cheap  # Such a column is 0 once it is centred, so it harms no prediction.
        if count := int(doubted.sum()):
            epsilon = self.allowance.take(settings.RARE_EVIDENCE * math.sqrt(count))
            gaps = partial(numbers.gaps, doubted, 1.0, 1.0, 0.0)
            found, errors = means(
                self.kernel, gaps, 0.0, 1.0, epsilon=epsilon, width=count, heard=self.heard[doubted]
            )
            doubted[doubted] = found < 4 * errors
        return np.asarray(doubted)

    def settle(self, which: Mask, is_centered: bool) -> None:
        """Measure the deviations again and again, for the columns whose estimate still moves."""
        for count in range(_REPEATS):
            which = which & np.isfinite(self.deviations)
            is_spent = self.allowance.left < 2 * settings.MEAN_EVIDENCE * self.allowance.price
            if not which.any() or (count and is_spent):
                return
            before = self.deviations.copy()
            epsilon = self.allowance.take(1.5 * settings.MEAN_EVIDENCE * which.sum())
            lesser = self.measure_sides(which, epsilon)
            offsets = np.abs(self.centers) / self.deviations / settings.WINDOW
            hidden = (offsets > 1) & (lesser < settings.HIDDEN * np.sqrt(offsets))
            hidden &= is_centered & np.isfinite(self.sizes)
            self._find_medians(hidden)
            moved = np.maximum(self.deviations / before, before / self.deviations)
            which = which & (hidden | (moved > settings.SETTLED))

    def scaling(self, is_centered: bool) -> Scaling:
        """Leave a column uncentred if it is mostly zero, or its mean cannot be told from zero."""
        centers, one_sign = self.centers, self.positive != self.negative
        least = np.where(one_sign, settings.SPARSE_BELOW * self.deviations, self.errors)
        plain = (np.abs(centers) < least) | (not is_centered)
        # About zero, a sparse column's mean deviation is about half of that about its mean.
        from_zero = np.where(one_sign, settings.SPARSE_BELOW, 1.0) * self.deviations
        deviations = np.where(plain, np.maximum(np.abs(centers), from_zero), self.deviations)
        least = np.nan_to_num((plain & one_sign) * self.sizes / settings.INDICATOR)
        scales = np.maximum(_NORMAL * deviations, least)
        sizes, scales = deviations / scales, np.where(scales > 0, scales, np.inf)
        return Scaling(np.where(plain, 0.0, centers), scales, sizes)

    def measure_sides(self, which: Mask, epsilon: float) -> Array:
        """Measure both sides of each centre, and return the lesser in units of its noise."""
        centers, guess, sizes = self.centers[which], self.deviations[which], self.sizes[which]
        count, heard = len(centers), self.heard[which]
        reach = np.clip(settings.REACH * np.sqrt(epsilon * self.kernel.size * heard / count), 2, 30)
        is_sparse = np.abs(centers) < sizes / settings.WINDOW
        windows = np.fmax(reach * guess, settings.WINDOW * sizes * is_sparse)
        sides = partial(numbers.sides, which, centers, windows)
        found, errors = means(
            self.kernel, sides, 0.0, 1.0, epsilon=epsilon, width=2 * count, heard=np.tile(heard, 2)
        )
        (above, below), noise = np.split(found, 2), np.asarray(errors)[:count]
        doubt = (np.hypot(self.errors[which], guess / 2) / windows) ** 2
        self.centers[which] += windows * (above - below) * doubt / (doubt + 2 * noise**2)
        # About the new centre, the mean deviation lies between this and the sum of the sides.
        even = 2 * np.sqrt(np.maximum(above, noise) * np.maximum(below, noise))
        deviations = windows * np.sqrt(even * np.maximum(above + below, even))
        deviations /= np.clip(1.2 - above - below, 0.3, 1.0)  # What the window cut off.
        trust = 1 / (1 + (noise * reach / 0.4) ** 2)
        self.deviations[which] = guess * (deviations / guess) ** trust
        self.errors[which], lesser = windows * noise, np.full(self.count, np.inf)
        lesser[which] = np.minimum(above, below) / noise
        return lesser

    def _find_medians(self, hidden: Mask) -> None:
        """Find the columns whose spread is hidden by the error of their centre, such as years."""
        allowance, radii = self.allowance, 2 * self.deviations + 3 * self.errors
        affordable = int(allowance.evidence(self.kernel) / (2 * settings.MEDIAN_EVIDENCE))
        order = np.argsort(self.deviations / np.abs(self.centers))
        chosen, cells = np.zeros(self.count, bool), np.zeros(self.count)
        for place in order[hidden[order]][:affordable].tolist():
            epsilon = settings.MEDIAN_EVIDENCE / (self.kernel.size * self.heard[place])
            self.centers[place], cells[place] = refine_quantile(
                self.kernel,
                partial(numbers.column, place),
                self.centers[place],
                radii[place],
                allowance.take(epsilon / allowance.price),
            )
            chosen[place] = True
        self.centers, spreads = find_spreads(self.kernel, chosen, self.centers, cells, allowance)
        self.deviations[chosen], self.errors[chosen] = spreads[chosen], spreads[chosen] / 2
        self.sizes[chosen] = np.nan
