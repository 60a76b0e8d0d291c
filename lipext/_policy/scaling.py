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
from lipext._policy.magnitudes import UNRESOLVED, find_magnitudes, find_spreads, refine_quantile
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import numbers
from lipext._types import Array, Mask

#: A normal variable's mean deviation over its standard deviation.
NORMAL_DEVIATION = math.sqrt(2 / math.pi)


class Scaling(NamedTuple):
    """The fields of `Numbers`."""

    centers: Array
    scales: Array
    deviations: Array


def needs(columns: int) -> float:
    """Return the evidence for a magnitude, a mean and twice the sides of so many columns."""
    per_column = settings.MAGNITUDE_EVIDENCE + settings.MEAN_EVIDENCE + 2 * settings.SIDES_EVIDENCE
    return columns * per_column


def as_flags(shares: Array, is_centered: bool) -> Scaling:
    """Scale columns that are 1 in these shares of the rows, and else 0.

    A centre at the commoner value keeps most rows short. Between even values it is a half.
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
    return Scaling(*np.where(is_flag, scaled_flags, known.scaling(is_centered)))


class _Estimates:
    """What is known of the columns so far: magnitudes, means, mean deviations and their errors.

    A column whose deviation is NaN was never seen to vary. Its *anchor* is 0, from which its other
    values usually lie at the distance `sizes`, or else its median, with the distance `spreads`.
    """

    def __init__(self, kernel: Kernel[Array], allowance: Allowance, count: int) -> None:
        self.kernel, self.allowance, self.count = kernel, allowance, count
        self.sizes, self.centers = np.full(count, np.nan), np.zeros(count)
        self.anchors, self.spreads = np.zeros(count), np.full(count, np.nan)
        self.deviations, self.errors = np.zeros(count), np.zeros(count)
        self.positive, self.negative = np.ones(count, bool), np.zeros(count, bool)
        self.heard, self.precision = np.full(count, allowance.heard), 1.0

    def elect_magnitudes(self, wanted: Mask) -> None:
        """Elect them among the values other than 0 and 1, so that flags do not vote."""
        view = self.kernel.map(partial(numbers.without_ones, wanted))
        found = find_magnitudes(view, int(wanted.sum()), self.allowance)
        self.sizes[wanted], self.positive[wanted], self.negative[wanted] = found

    def count_blanks(self) -> None:
        """A centre will stand in for them, so it is also made more precise, where that is cheap."""
        self.precision = settings.LONG_TAIL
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
        found, errors = means(
            self.kernel,
            partial(numbers.in_units, windows),
            -1.0 * self.negative,
            1.0 * self.positive,
            epsilon=self.allowance.take(settings.MEAN_EVIDENCE * self.count),
            width=self.count,
            heard=self.heard,
        )
        self.centers, self.errors = windows * found, windows * errors
        self.deviations = np.maximum(self.sizes, np.abs(self.centers)) / 2

    def find_ones(self, flags: Mask) -> Mask:
        """Return the flags that a closer look cannot tell from a column of ones.

        Such a column is 0 once it is centred, so it harms no prediction, and the look is a luxury.
        """
        doubted = flags & (self.centers > np.maximum(1 - settings.SURE * self.errors, 1 / 2))
        count = int(doubted.sum())
        needed = settings.RARE_EVIDENCE * math.sqrt(count)
        if not 0 < needed < settings.LARGEST_SHARE * self.allowance.evidence(self.kernel):
            return np.zeros(self.count, bool)
        gaps, epsilon = partial(numbers.gaps, doubted, 1.0, 1.0, 0.0), self.allowance.take(needed)
        found, errors = means(
            self.kernel, gaps, 0.0, 1.0, epsilon=epsilon, width=count, heard=self.heard[doubted]
        )
        doubted[doubted] = found < (settings.SURE + 1) * errors
        return np.asarray(doubted)

    def settle(self, which: Mask, is_centered: bool) -> None:
        """Measure the deviations again and again, for the columns whose estimate still moves."""
        for count in range(settings.MOST_ROUNDS // 2):
            which = which & np.isfinite(self.deviations)
            is_spent = self.allowance.left < settings.SIDES_EVIDENCE * self.allowance.price
            if not which.any() or (count and is_spent):
                return
            before, lesser = self.deviations.copy(), self._measure_sides(which)
            hidden = self._hidden(lesser) & is_centered & np.isfinite(self.sizes)
            self._find_medians(hidden)
            moved = np.maximum(self.deviations / before, before / self.deviations)
            which = which & (hidden | (moved > settings.SETTLED))

    def scaling(self, is_centered: bool) -> Scaling:
        """Leave a column uncentred if its mean cannot be told from zero.

        If it also has one sign it is mostly zero, and its other values are then sized as flags are.
        So are those of any column that seldom leaves its anchor, which a deviation would miss.
        """
        gaps = np.where(np.isnan(self.sizes), self.spreads, self.sizes)
        usual = np.maximum(np.abs(self.centers - self.anchors), self.deviations)
        is_rare = usual < gaps / UNRESOLVED
        plain = (np.abs(self.centers) < self.errors) | (not is_centered)
        deviations = np.maximum(plain * np.abs(self.centers), self.deviations)
        is_sparse = plain & (self.positive != self.negative) & np.isfinite(self.sizes)
        least = np.where(is_rare | is_sparse, gaps / settings.INDICATOR, 0.0)
        scales = np.maximum(deviations / NORMAL_DEVIATION, least)
        sizes, scales = deviations / scales, np.where(scales > 0, scales, np.inf)
        centers = np.where(is_rare, self.anchors, self.centers)
        return Scaling(np.where(plain, 0.0, centers), scales, sizes)

    def _measure_sides(self, which: Mask) -> Array:
        """Measure both sides of each centre, and return the lesser in units of its noise.

        Where evidence is cheap the window is wider, so that a long tail counts in the deviation.
        """
        centers, guess, heard = self.centers[which], self.deviations[which], self.heard[which]
        count, needs = len(centers), settings.SIDES_EVIDENCE * len(centers)
        plenty = 2 * settings.OPTIONAL_SHARE * self.allowance.evidence(self.kernel) / needs
        plenty = min(max(plenty, 1.0), settings.LONG_TAIL * self.precision)
        windows = settings.WINDOW * min(plenty, settings.LONG_TAIL) * guess
        sides = partial(numbers.sides, which, centers, windows)
        epsilon = self.allowance.take(plenty * needs)
        found, errors = means(
            self.kernel, sides, 0.0, 1.0, epsilon=epsilon, width=2 * count, heard=np.tile(heard, 2)
        )
        (above, below), noise = np.split(found, 2), np.asarray(errors)[:count]
        doubt = (np.hypot(self.errors[which], guess / 2) / windows) ** 2
        self.centers[which] += windows * (above - below) * doubt / (doubt + 2 * noise**2)
        # About the new centre, the mean deviation lies between this and the sum of the sides.
        even = 2 * np.sqrt(np.maximum(above, noise) * np.maximum(below, noise))
        self.deviations[which] = windows * np.sqrt(even * np.maximum(above + below, even))
        self.errors[which], lesser = windows * noise, np.full(self.count, np.inf)
        lesser[which] = np.minimum(above, below) / noise
        return lesser

    def _hidden(self, lesser: Array) -> Mask:
        """Return the columns whose `lesser` side may be only noise, though they are not near zero.

        Where a closer look is cheap, any doubt is enough.
        """
        offsets = np.abs(self.centers) / self.deviations
        doubted = (offsets > 1 / 2) & (lesser < settings.SURE + 1)
        cost = settings.MEDIAN_EVIDENCE * doubted.sum()
        if cost < settings.OPTIONAL_SHARE * self.allowance.evidence(self.kernel):
            return np.asarray(doubted)
        return np.asarray((offsets > settings.WINDOW) & (lesser < np.sqrt(offsets)))

    def _find_medians(self, hidden: Mask) -> None:
        """Look closely at the columns whose spread is hidden by the error of their centre."""
        allowance, radii = self.allowance, 2 * self.deviations + settings.SURE * self.errors
        affordable = int(allowance.evidence(self.kernel) / (2 * settings.MEDIAN_EVIDENCE))
        order = np.argsort(self.deviations / np.abs(self.centers))
        chosen, cells = np.zeros(self.count, bool), np.zeros(self.count)
        for place in order[hidden[order]][:affordable].tolist():
            epsilon = settings.MEDIAN_EVIDENCE / (self.kernel.worth * self.heard[place])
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
        self.anchors[chosen], self.spreads[chosen] = self.centers[chosen], spreads[chosen]
        self.sizes[chosen] = np.nan
