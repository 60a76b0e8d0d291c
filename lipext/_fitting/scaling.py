"""Private centres and scales for raw columns, at any magnitude and offset.

Each step works only on the columns that need it, and takes its ε by their number. So columns of
0 and 1 cost little, and a year or a timestamp costs more. docs/scaling.md describes the steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from lipext._fitting import settings
from lipext._fitting.magnitudes import ANY, USUAL, WITHIN, find_magnitudes, zoom
from lipext._kernel import Kernel
from lipext._types import Array, Index, Mask

#: A normal variable's standard deviation over its mean deviation.
_NORMAL = 1.25
#: Zooms of 12 bits each reach a float's last bit.
_MOST_ZOOMS = 4


@dataclass(frozen=True, eq=False)
class Scaling:
    """For each column: a centre, a scale that is infinite if it is dropped, and E|x − centre|."""

    centers: Array
    scales: Array
    deviations: Array


def needs(columns: int, centered: bool = True) -> float:
    """Return the evidence that all the steps need, if no column is a flag or needs a zoom."""
    later = settings.MEAN_EVIDENCE + settings.DEVIATION_EVIDENCE + settings.REFINING_EVIDENCE
    return columns * (settings.MAGNITUDE_EVIDENCE + settings.SECOND_LOOK_EVIDENCE + later)


class _Search:
    """What is known of the columns so far. The kernel's chunks are matrices of their values."""

    def __init__(
        self, kernel: Kernel[Array], flags: Mask, claims: Array, rate: float, most: float
    ) -> None:
        self.floor = max(kernel.remaining - most, 0.0)
        self.kernel, self.claims, self.rate = kernel, claims, rate
        self.declared = flags
        self.sizes = np.full(len(flags), np.nan)
        self.low, self.high = np.zeros(len(flags)), np.ones(len(flags))
        self.centers, self.deviations = np.zeros(len(flags)), np.ones(len(flags))
        self.errors, self.present = np.zeros(len(flags)), np.ones(len(flags))

    def pay(self, evidence: float, most: float = 0.5) -> float:
        """Return the ε for a step, which leaves some for the later ones."""
        return min(evidence * self.rate, most * (self.kernel.remaining - self.floor))

    def means(
        self, statistic: Callable[[Array], Array], which: Mask, evidence: float, most: float = 0.5
    ) -> tuple[Array, Array]:
        """Return the means and errors of a statistic in [0, 1], over the values that are there."""
        present = self.present[which]
        copies = statistic(np.zeros((1, len(present)))).shape[1] // len(present)
        present = np.tile(present, copies)

        def centred(chunk: Array) -> Array:
            return 2 * statistic(chunk[:, which]) - 1

        noisy = self.kernel.means(centred, len(present), self.pay(evidence * which.sum(), most))
        return np.clip((1 + noisy.values / present) / 2, 0, 1), noisy.deviation / present / 2

    def count_blanks(self) -> None:
        everything = np.ones_like(self.declared)
        found, _ = self.means(lambda x: 1.0 * ~np.isnan(x), everything, settings.MEAN_EVIDENCE / 2)
        self.present = np.maximum(found, 0.2)

    def elect_sizes(self) -> None:
        """Find each column's magnitude. One that has none, after two looks, is taken for a flag."""
        wanted = ~self.declared

        def voters(chunk: Array) -> Array:
            return 2 * (np.abs(_unusual(chunk[:, wanted])) > 0).mean(axis=1) - 1

        busy = float(wanted.sum())
        if busy > 8:
            share = self.kernel.means(voters, 1, self.pay(busy, 0.05))
            busy *= min(max((1 + share.values[0] + share.deviation) / 2, 1 / busy), 1.0)
            busy = min(busy + 2, float(wanted.sum()))
        first = settings.MAGNITUDE_EVIDENCE * (busy + 1)
        self._look(wanted, USUAL, first, settings.FLAG_ODDS)
        second = settings.SECOND_LOOK_EVIDENCE * (busy + 3)
        self._look(wanted & np.isnan(self.sizes), USUAL, second, settings.SECOND_FLAG_ODDS)
        strange = np.isinf(self.sizes)
        self._look(strange, ANY, 1.5 * settings.MAGNITUDE_EVIDENCE * strange.sum(), 0.0)

    def _look(self, which: Mask, exponents: range, evidence: float, odds: float) -> None:
        if not which.any():
            return
        epsilon, claims = self.pay(evidence), self.claims[which]
        odds += min(1.5 * np.log(epsilon * self.kernel.size / evidence), 20.0)
        values = self.kernel.map(lambda chunk: _unusual(chunk[:, which]))
        sizes, positive, negative = find_magnitudes(values, exponents, claims / claims.max(), odds, epsilon)
        self.sizes[which] = np.where(np.isinf(sizes) & (exponents == ANY), np.nan, sizes)
        window = np.where(np.isfinite(sizes), settings.WINDOW * sizes, 1.5)
        self.low[which], self.high[which] = -negative * window, positive * window

    def center(self) -> None:
        low, span = self.low, self.high - self.low
        everything = np.ones_like(self.declared)
        found, errors = self.means(lambda x: (x - low) / span, everything, settings.MEAN_EVIDENCE)
        self.centers, self.errors = low + span * found, span * errors
        self.centers[np.abs(self.centers) < 1.5 * self.errors] = 0.0

    def measure(self, which: Mask) -> None:
        centers, windows = self.centers[which], settings.WINDOW / 2 * self.sizes[which]
        found, errors = self.means(
            lambda x: np.abs(x - centers) / windows, which, settings.DEVIATION_EVIDENCE
        )
        self.deviations[which] = windows * np.maximum(found, errors)
        self.errors[which] = np.hypot(self.errors[which], windows * errors)

    def zoom_in(self, narrow: Mask) -> None:
        """Find the columns whose spread is hidden by the error of their centre, such as years."""
        radii = 2 * self.deviations + 2 * self.errors
        price = settings.ZOOM_EVIDENCE / self.kernel.size
        for _ in range(_MOST_ZOOMS):
            spare = (self.kernel.remaining - self.floor) * 0.8
            order = np.argsort(self.deviations / np.abs(self.centers) / self.claims**4)
            chosen = np.sort(order[narrow[order]][: int(spare / (1.5 * price))])
            if not len(chosen):
                return
            each = min(max(price, self.rate * settings.ZOOM_EVIDENCE), spare / 1.5 / len(chosen))
            widths = np.empty(len(chosen))
            for place, j in enumerate(chosen):
                column = self.kernel.map(lambda chunk, j=j: chunk[:, j])  # type: ignore[misc]
                self.centers[j], widths[place] = zoom(
                    column, np.asarray, self.centers[j], radii[j], each
                )
            offsets = self.kernel.map(partial(_offsets, chosen, self.centers[chosen], radii[chosen]))
            found = find_magnitudes(offsets, WITHIN, np.ones(len(chosen)), 0.0, each * len(chosen) / 2)
            sizes = radii[chosen] * np.where(np.isfinite(found.sizes), found.sizes, np.nan)
            self.deviations[chosen] = np.where(np.isnan(sizes), self.deviations[chosen], sizes)
            narrow = np.zeros_like(narrow)
            narrow[chosen], radii[chosen] = sizes < 2 * widths, 2 * widths

    def refine(self, which: Mask, movable: Mask) -> None:
        """Measure both sides of each centre, in a window that widens as the noise falls."""
        evidence = self.pay(settings.REFINING_EVIDENCE * which.sum(), 1.0) * self.kernel.size
        reach = float(np.clip(0.7 * np.sqrt(evidence / which.sum()), 3.0, 30.0))
        centers, guess = self.centers[which], self.deviations[which]
        windows = reach * np.where(movable[which], guess, np.maximum(guess, self.sizes[which] / 2))

        def sides(x: Array) -> Array:
            return np.hstack([(x - centers) / windows, (centers - x) / windows])

        found, errors = self.means(sides, which, settings.REFINING_EVIDENCE, 1.0)
        above, below = np.split(found * np.tile(windows, 2), 2)
        trust = 1 / (1 + 2 * (errors[: len(guess)] * windows / (0.5 * guess)) ** 2)
        self.centers[which] += np.where(movable[which], trust * (above - below), 0.0)
        self.deviations[which] += trust * (np.maximum(above + below, guess / 4) - guess)


@np.errstate(all="ignore")
def find_scaling(
    kernel: Kernel[Array],
    flags: Mask,
    claims: Array,
    rate: float,
    most: float,
    *,
    centered: Mask,
    blanks: bool,
) -> Scaling:
    """Scale the columns of the kernel's chunks, of which `flags` are known to hold 0 and 1.

    `claims` say how much each column matters, and `rate` is the ε for each unit of evidence that a
    step needs. Columns that are not `centered` keep a centre of zero.
    """
    search = _Search(kernel, flags, claims, rate, most)
    search.elect_sizes()
    found = ~np.isnan(search.sizes)
    if blanks:
        search.count_blanks()
    search.center()
    means, errors = search.centers.copy(), search.errors.copy()
    search.centers[~centered] = 0.0
    if found.any():
        search.measure(found)
        movable = np.abs(search.centers) > settings.SPARSE_BELOW * search.deviations
        search.deviations[~movable] = np.minimum(
            search.deviations, np.hypot(means, search.deviations)
        )[~movable]
        search.centers[~movable] = 0.0
        search.zoom_in(
            found & movable & (search.deviations < settings.NARROW_BELOW * search.errors)
        )
        search.refine(found, movable)
    centers, deviations = search.centers, search.deviations
    scales = np.maximum(_NORMAL * deviations, (centers == 0) * search.sizes / settings.FLAG)
    ones = np.clip(means, 0.0, 1.0)
    middle = np.rint(2 * np.clip(0.5 + 1.5 * (ones - 0.5), 0, 1)) / 2 * centered
    lost = ~found & ~flags & (means > np.maximum(1.25, 1 + errors))
    return Scaling(
        centers=np.where(found, centers, middle),
        scales=np.where(found, scales, np.where(lost, np.inf, 1 / settings.FLAG)),
        deviations=np.where(found, deviations, middle * (1 - ones) + (1 - middle) * ones),
    )


def _offsets(columns: Index, centers: Array, units: Array, chunk: Array) -> Array:
    return np.asarray((chunk[:, columns] - centers) / units)


def _unusual(values: Array) -> Array:
    """Return the values, with 0 in place of 1."""
    return np.where(values == 1, 0.0, values)
