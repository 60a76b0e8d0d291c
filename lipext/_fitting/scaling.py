"""Private centres and scales for raw columns, at any magnitude and offset.

Each step works only on the columns that need it, and takes its ε by their number. So columns of
0 and 1 cost little, and a year or a timestamp costs more.
docs/reference/scaling.md describes the steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import numpy as np

from lipext._fitting import settings
from lipext._fitting.magnitudes import ANY, USUAL, WITHIN, find_magnitudes, zoom
from lipext._trusted.kernel import Kernel
from lipext._types import Array, Index, Mask

#: A normal variable's standard deviation over its mean deviation.
_NORMAL = 1.25
#: The mean of a sparse column of one sign is about this part of its mean deviation.
_FROM_ZERO = 0.7
#: The mean that is assumed of a flag whose own was not measured.
_RARE_FLAG = 0.2
#: A value under this part of a magnitude speaks against it.
_FAR_SMALLER = 1 / 12
#: The most times that a step is repeated. Four zooms of 12 bits reach a float's last digits.
_REPEATS = 4
#: A column with no magnitude has its mean taken up to here. Near that, it is no flag after all.
_FLAG_WINDOW, _NO_FLAG = 1.5, 1.25
#: With fewer columns than this, counting those that vote would cost more than it saves.
_FEW_COLUMNS = 8
#: The log odds for a flag grow as the root of the evidence, until that is this many times the need.
_MOST_SURE = 16.0
#: A zoom gains nothing from more than this many times the evidence that it needs.
_MOST_FOR_A_ZOOM = 1.3
#: A column is taken to have values in at least this share of its rows.
_LEAST_PRESENT = 0.2


@dataclass(frozen=True, eq=False)
class Scaling:
    """For each column: a centre, a scale that is infinite if it is dropped, and E|x − centre|."""

    centers: Array
    scales: Array
    deviations: Array


def needs(columns: int) -> float:
    """Return the evidence that the steps need, if no column is a flag or needs a zoom."""
    looks = settings.LOOK_EVIDENCE + settings.LATER_LOOK_EVIDENCE
    return columns * (looks + settings.MEAN_EVIDENCE + 1.5 * settings.SIDES_EVIDENCE)


@np.errstate(all="ignore")
def find_scaling(
    kernel: Kernel[Array],
    *,
    flags: Mask,
    centered: Mask,
    claims: Array,
    blanks: bool,
    rate: float,
    most: float,
) -> Scaling:
    """Scale the columns of the kernel's chunks, for an ε of at most `most`.

    Parameters
    ----------
    flags, centered : masks
        The columns that are known to hold only 0 and 1, and those that may be centred.
    claims : array
        How much each column matters.
    rate : float
        The ε that a step pays for each unit of evidence that it needs.
    """
    search = _Search(kernel, claims, rate, max(kernel.remaining - most, 0.0))
    search.find_sizes(~flags)
    if blanks:
        search.count_blanks()
    search.find_means(search.everything)
    search.check_sizes()
    found, means = np.isfinite(search.sizes), search.centers.copy()
    lost = ~found & ~flags & (means > np.maximum(_NO_FLAG, 1 + search.errors))
    search.settle(found, centered)
    centers, deviations = search.centers, search.deviations
    # A column of one sign whose mean is small beside its deviation is mostly zero.
    one_sign = search.one_sign
    least = np.where(one_sign, settings.SPARSE_BELOW * deviations, search.errors)
    plain = ~centered | (np.abs(centers) < least)
    from_zero = np.maximum(np.abs(centers), np.where(one_sign, _FROM_ZERO, 1.0) * deviations)
    deviations = np.where(plain, from_zero, deviations)
    scales = np.maximum(_NORMAL * deviations, (plain & one_sign) * search.sizes / settings.FLAG)
    ones = np.clip(means, 0.0, 1.0)
    middle = np.digitize(ones, [1 / 3, 2 / 3]) / 2 * centered
    centers = np.where(found, np.where(plain, 0.0, centers), middle)
    scales = np.where(found, scales, np.where(lost, np.inf, 1 / settings.FLAG))
    # Dividing by a spread that was never seen would magnify the error of the centre.
    is_ones = ~found & centered & (means > 1 - 3 * search.errors) & (means > 0.8)
    scales[search.unvarying | is_ones] = np.inf
    return Scaling(
        centers=centers,
        scales=scales,
        deviations=np.where(found, deviations, middle * (1 - ones) + (1 - middle) * ones),
    )


class _Search:
    """What is known of the columns so far: magnitudes, means, mean deviations and their errors."""

    def __init__(self, kernel: Kernel[Array], claims: Array, rate: float, leave: float) -> None:
        self.kernel, self.claims, self.rate, self.leave = kernel, claims, rate, leave
        self.sizes, self.centers, self.deviations, self.errors = np.full((4, len(claims)), np.nan)
        self.low, self.high = np.zeros(len(claims)), np.full(len(claims), _FLAG_WINDOW)
        self.present, self.everything = np.ones(len(claims)), np.ones(len(claims), bool)
        self.zoomed, self.unvarying = ~self.everything, ~self.everything

    def find_sizes(self, wanted: Mask) -> None:
        """Elect magnitudes, and again for the columns that have none, while that finds any."""
        voting = float(wanted.sum())
        if voting > _FEW_COLUMNS:
            columns = self.kernel.map(partial(_unusual, wanted))
            share = columns.means(lambda x: 2 * (abs(x) > 0).mean(axis=1) - 1, 1, self._pay(voting))
            voting = float(
                np.clip(voting * (1 + share.values[0] + share.deviation) / 2 + 2, 1, voting)
            )
        found = self._look(wanted, USUAL, settings.LOOK_EVIDENCE * (voting + 1))
        for count in range(_REPEATS - 1):
            evidence = settings.LATER_LOOK_EVIDENCE * (min(voting, 2 * found) + 3)
            if count == 0:  # An amount that is mostly zero has few votes.
                evidence = max(evidence, settings.SECOND_LOOK_SHARE * self._spare / self.rate)
            found = self._look(wanted & np.isnan(self.sizes), USUAL, evidence)
            if found < 2:
                break
        strange = np.isinf(self.sizes)
        self._look(strange, ANY, 2 * settings.LOOK_EVIDENCE * strange.sum())

    def count_blanks(self) -> None:
        evidence = settings.MEAN_EVIDENCE / 2
        shares, _ = self._means(lambda x: 1.0 * ~np.isnan(x), self.everything, evidence)
        self.present = np.maximum(shares, _LEAST_PRESENT)

    def find_means(self, which: Mask) -> None:
        low, span = self.low[which], (self.high - self.low)[which]
        found, errors = self._means(lambda x: (x - low) / span, which, settings.MEAN_EVIDENCE)
        self.centers[which], self.errors[which] = low + span * found, span * errors
        self.deviations = settings.FIRST_DEVIATION * np.maximum(self.sizes, np.abs(self.centers))

    def check_sizes(self) -> None:
        """Ask the columns whose mean does not bear out their magnitude what their values are.

        They may be mostly 1, which had no say. Or the magnitude came by chance, and is too large.
        """
        is_sparse = (np.abs(self.centers) < self.sizes / 2 + self.errors) | (self.sizes < 1 / 2)
        which = np.flatnonzero(np.isfinite(self.sizes) & is_sparse & self.one_sign)
        # With too little evidence, the odds alone would turn amounts into flags.
        if not 0 < len(which) < self._spare * self.kernel.size / settings.ONES_EVIDENCE:
            return
        small = self.sizes[which] * _FAR_SMALLER

        def vote(chunk: Array) -> tuple[Index, Mask]:
            values = chunk[:, which]
            return np.where(values == 1, 1, 2 * (np.abs(values) < small)), np.abs(values) > 0

        priors = [np.exp([settings.ONES_ODDS, 0.0, -1.0])] * len(which)
        won = np.zeros(len(self.sizes), int)
        won[which] = self.kernel.elect(vote, np.eye(3), priors, settings.ONES_SHARE * self._spare)
        self.sizes[won == 1], self.centers[won == 1] = np.nan, _RARE_FLAG
        if (again := won == 2).any():
            self._look(again, USUAL, 2 * settings.LOOK_EVIDENCE * again.sum())
            self.sizes[np.isinf(self.sizes)] = np.nan
            self.find_means(again)

    def settle(self, which: Mask, centered: Mask) -> None:
        """Measure the deviations again and again, for the columns whose estimate still moves."""
        for count in range(_REPEATS):
            if not which.any() or self._spare < self.rate * settings.SIDES_EVIDENCE * (count > 0):
                return
            before = self.deviations.copy()
            lesser = self._measure(which, first=count == 0)
            offsets = np.abs(self.centers) / self.deviations / settings.NARROW
            narrow = centered & (offsets > 1) & (lesser < settings.ONE_SIDED * np.sqrt(offsets))
            if count < 2:
                self._zoom_in(narrow & ~self.zoomed)
            which = which & (narrow | (np.abs(np.log(self.deviations / before)) > settings.SETTLED))

    def _measure(self, which: Mask, first: bool) -> Array:
        """Measure both sides of each centre, and return the lesser in units of its noise."""
        evidence = self._pay(settings.SIDES_EVIDENCE * which.sum()) * self.kernel.size / which.sum()
        centers, guess, sizes = self.centers[which], self.deviations[which], self.sizes[which]
        reach = np.clip(settings.REACH * np.sqrt(evidence), 2.0, 30.0) * (0.7 if first else 1.0)
        is_sparse = (np.abs(centers) < sizes / 3) & (first | self.one_sign[which])
        windows = np.maximum(reach * guess, settings.WINDOW * sizes * is_sparse)

        def sides(x: Array) -> Array:
            both = np.empty((len(x), 2 * len(centers)), order="F")
            above, below = np.hsplit(both, 2)
            np.subtract(x, centers, out=above)
            above /= windows
            np.negative(above, out=below)
            return both

        found, errors = self._means(sides, which, settings.SIDES_EVIDENCE)
        (above, below), noise = np.split(found, 2), errors[: len(centers)]
        doubt, blur = (np.hypot(self.errors[which], guess / 2) / windows) ** 2, 2 * noise**2
        self.centers[which] += windows * (above - below) * doubt / (doubt + blur)
        # About the new centre, the mean deviation is nearer to this than to the sum of the sides.
        deviations = 2 * np.sqrt(np.maximum(above, noise) * np.maximum(below, noise))
        deviations = np.sqrt(deviations * np.maximum(above + below, deviations))
        deviations *= windows / np.maximum(1.2 - above - below, 0.3).clip(max=1.0)
        trust = 1 / (1 + (noise * reach / settings.HALF_TRUSTED) ** 2)
        self.deviations[which] = guess * (deviations / guess) ** trust
        self.errors[which], lesser = windows * noise, np.full(len(which), np.inf)
        lesser[which] = np.minimum(above, below) / noise
        return lesser

    def _zoom_in(self, narrow: Mask) -> None:
        """Find the columns whose spread is hidden by the error of their centre, such as years."""
        radii = 2 * self.deviations + 3 * self.errors
        least = settings.ZOOM_EVIDENCE / self.kernel.size
        price = min(max(self.rate * settings.ZOOM_EVIDENCE, least), _MOST_FOR_A_ZOOM * least)
        for _ in range(_REPEATS):
            order = np.argsort(self.deviations / np.abs(self.centers) / self.claims**4)
            spare = 0.8 * self._spare
            chosen = np.sort(order[narrow[order]][: int(spare / (1.5 * least))])
            if not len(chosen):
                return
            each, widths = min(price, spare / 1.5 / len(chosen)), np.zeros(len(narrow))
            for j in chosen:
                column = self.kernel.map(itemgetter((slice(None), j)))
                self.centers[j], widths[j] = zoom(
                    column, np.asarray, self.centers[j], radii[j], each
                )
            offsets = partial(_offsets, chosen, self.centers[chosen], radii[chosen], widths[chosen])
            sizes = find_magnitudes(
                self.kernel.map(offsets),
                WITHIN,
                np.ones(len(chosen)),
                settings.FLAG_ODDS,
                each * len(chosen) / 2,
            ).sizes
            seen, narrow = np.isfinite(sizes), np.zeros_like(narrow)
            self.deviations[chosen] = np.where(seen, radii[chosen] * sizes, widths[chosen])
            self.errors[chosen], self.zoomed[chosen] = self.deviations[chosen] / 2, seen
            self.unvarying[chosen] = ~seen
            narrow[chosen[~seen]], radii = True, 2 * widths

    def _look(self, which: Mask, exponents: range, evidence: float) -> int:
        """Elect the magnitudes of some columns, and return how many were found."""
        if not which.any():
            return 0
        epsilon, claims = self._pay(evidence), self.claims[which]
        odds = (
            settings.FLAG_ODDS
            * np.clip(epsilon * self.kernel.size / evidence, 1.0, _MOST_SURE) ** 0.5
        )
        values = self.kernel.map(partial(_unusual, which))
        sizes, positive, negative = find_magnitudes(
            values, exponents, claims / claims.max(), odds * (exponents == USUAL), epsilon
        )
        self.sizes[which] = sizes
        window = np.where(np.isfinite(sizes), settings.WINDOW * sizes, _FLAG_WINDOW)
        self.low[which], self.high[which] = -negative * window, positive * window
        return int((~np.isnan(sizes)).sum())

    def _means(
        self, statistic: Callable[[Array], Array], which: Mask, evidence: float
    ) -> tuple[Array, Array]:
        """Return the means and errors of a new array in [0, 1], over the values that are there."""
        width = statistic(np.zeros((1, int(which.sum())))).shape[1]
        present = np.resize(self.present[which], width)
        epsilon = self._pay(evidence * which.sum())

        def signed(chunk: Array) -> Array:
            values = statistic(_columns(which, chunk))
            values *= 2
            values -= 1
            return values

        noisy = self.kernel.means(signed, width, epsilon)
        return np.clip((1 + noisy.values / present) / 2, 0, 1), noisy.deviation / present / 2

    @property
    def one_sign(self) -> Mask:
        return np.asarray((self.low == 0) | (self.high == 0))

    @property
    def _spare(self) -> float:
        return self.kernel.remaining - self.leave

    def _pay(self, evidence: float) -> float:
        """Return the ε for a step, which leaves some for the later ones."""
        return min(evidence * self.rate, 0.6 * self._spare)


def _offsets(columns: Index, centers: Array, units: Array, cells: Array, chunk: Array) -> Array:
    """Return the distances from the centres, with 0 for those within a cell of a zoom."""
    offsets = chunk[:, columns] - centers
    return np.where(np.abs(offsets) > cells, offsets / units, 0.0)


def _unusual(which: Mask, chunk: Array) -> Array:
    """Return some of the columns, with 0 in place of 1."""
    values = _columns(which, chunk)
    return np.asarray(values * (values != 1))


def _columns(which: Mask, chunk: Array) -> Array:
    return chunk if which.all() else chunk[:, which]
