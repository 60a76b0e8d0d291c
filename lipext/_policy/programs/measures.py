"""What each round of a program measures first. Both may have any size.

The *level* is the slope at which a few records are flattened. The *length* is the distance over
which a typical record's slope changes by that much.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lipext._localization.plan import NormChoice
from lipext._policy import settings
from lipext._policy.budget import few
from lipext._policy.levels import choose_level, means
from lipext._policy.programs.gauges import level_choice
from lipext._policy.programs.start import Start
from lipext._policy.programs.weights import Heavy
from lipext._policy.rounds import Position
from lipext._policy.schedules import choosing
from lipext._trusted.binding import Binding, Fields
from lipext._trusted.coordinates import Coordinates
from lipext._trusted.kernel import Kernel
from lipext._trusted.losses.structure.pieces import Outlook, Pieces
from lipext._trusted.rows import numbers, statistics
from lipext._types import Array

#: A length is chosen among these powers of two times the last one.
_OCTAVES = np.arange(-64, 64, 1 / 2)
#: Lengths stay within this factor of 1, and far slopes are read this many lengths away.
_FARTHEST = 2.0**100
#: A length is at least this part of the scores' own size, which they are rounded to.
_RESOLUTION = 2.0**-36


@dataclass(repr=False, eq=False)
class Measures:
    """The latest measurements, which are the guesses for the next.

    Attributes
    ----------
    heavy : Heavy, optional
        The weight that every record is taken to have.
    least_ratio : float
        The level is at least this many times the `median` slope.
    room, stiffness : float
        C over the level, and the curvature that is left whole over a typical record's, if fewer
        records are to be flattened than a length can be measured with.
    euclidean : int or None
        The norm, as in `ObjectiveStep`.
    longest, farthest : float
        Bounds on the next length, and on the `distance`.
    rounds : int
        The number of rounds that have been measured.
    is_comparable : bool
        Whether the last of them had the present loss and variables.
    may_abstain : bool
        Whether most records may have no slope, as inside a hinge, or one that never turns.
    """

    heavy: Heavy | None = None
    least_ratio: float = 1.0
    level: float = 1.0
    median: float = 1.0
    room: float = 1.0
    stiffness: float = 1.0
    length: float = 1.0
    euclidean: int | None = None
    longest: float = math.inf
    farthest: float = math.inf
    rounds: int = 0
    is_comparable: bool = False
    may_abstain: bool = False

    @classmethod
    def of(cls, binding: Binding, start: Start) -> "Measures":
        """Begin with what the start has shown.

        The records on the rarer side are as much steeper, and clipping them would undo the balance.
        An exponential also needs room to grow, which a barrier's piece gets anyway.
        """
        ratio = start.imbalance
        if binding.may_soar and not binding.has_barriers:
            ratio = settings.HEADROOM * max(ratio, 2)
        is_near = binding.has_log_scale and not start.has_minima
        farthest = settings.LOG_DISTANCE if is_near else math.inf
        return cls(least_ratio=ratio, farthest=farthest, may_abstain=binding.may_soar)

    def outlook(self, dim: int) -> Outlook:
        zero = np.zeros(dim)
        return Outlook(zero, zero, _FARTHEST * self.length, self.length, self.rounds <= 1)

    def distance(self, binding: Binding) -> float:
        """Return a guess at how far the optimum is. A long tail lifts the length, but not that."""
        part = settings.USUAL_LEVEL * self.median / self.level if binding.growth == "growing" else 1
        return min(self.length * min(max(part, 1 / settings.LONG_TAIL), 1.0), self.farthest)

    def choose(self, now: Position[Fields], binding: Binding, here: Coordinates) -> Kernel[Any]:
        """Measure at the origin of `here`, and return the records' terms in its variables."""
        self.farthest = max(self.farthest, float(np.linalg.norm(now.w)) / settings.TRAVELLING)
        terms, is_first = now.kernel.map(partial(binding.terms, here)).kept(0), not self.rounds
        if is_first and here.dim > 2 and binding.takes_sum_norm:
            choice = NormChoice(epsilon=_take(now, settings.MEAN_EVIDENCE))
            self.euclidean = 0 if choosing.is_sparse(choice, terms, here.dim) else None
        before, is_bounded = self.level, binding.growth in ("kinked", "saturating")
        clipping = settings.SHORTENING if is_bounded else settings.PROGRAM_CLIPPING
        wanted = clipping * (here.dim - 1 / 2) / now.allowance.left
        bulk = settings.TAIL_SHARE * terms.size
        steep = bulk if wanted < bulk / 2 else wanted
        steepness = partial(
            statistics.closed_form_steepness, self.outlook(here.dim), self.euclidean
        )
        sizes = self._weighed(terms).map(steepness).kept(1)
        self._choose_level(now, sizes, steep, is_bounded)
        if binding.growth == "affine":
            self.length = max(float(np.linalg.norm(now.w)), self.length / 2)
        elif is_first or now.allowance.evidence(now.kernel) > 2 * settings.MEDIAN_EVIDENCE:
            length = self._length(now, terms, binding.growth == "kinked", self.level / before)
            units = np.abs(here.basis).max(axis=1)
            scores = float(np.max(np.abs(here.origin) / np.where(units > 0, units, np.inf)))
            length = max(length, _RESOLUTION * scores, 1 / _FARTHEST)
            self.length = min(length, _FARTHEST, self.longest)
        self.room = self.stiffness = 1.0
        if steep > wanted:
            beyond = wanted / terms.size
            sizes = sizes if self.heavy is None else terms.map(steepness)
            self.room = _factor_to_top(now, sizes, np.asarray, self.level, beyond)
            if binding.growth not in ("kinked", "affine"):
                self.stiffness = self._stiffness(now, terms, beyond)
        return terms

    def _weighed(self, terms: Kernel[Any]) -> Kernel[Any]:
        if self.heavy is None:
            return terms
        return terms.map(partial(Pieces.with_weight, weight=self.heavy.weight))

    def _heard(self, now: Position[Fields], answers: Kernel[Array]) -> float:
        """Return the share of the rows that answer, if it is too small for a median, or else 1."""
        if not self.may_abstain or now.allowance.evidence(now.kernel) < settings.ROUND_EVIDENCE:
            return 1.0
        sample, epsilon = few(answers, _take(now, settings.MEAN_EVIDENCE))
        (share,), error = means(sample, numbers.is_present, 0.0, 1.0, epsilon=epsilon)
        return float(max(share, error)) if share < settings.SELDOM else 1.0

    def _choose_level(
        self, now: Position[Fields], sizes: Kernel[Array], steep: float, is_bounded: bool
    ) -> None:
        """About `steep` records are left beyond it."""
        size = now.kernel.size
        for_median = settings.MEDIAN_EVIDENCE / self._heard(now, sizes)
        # The first has no guess, and a sum of squares in dollars may have slopes of 10¹².
        for_median = _take(now, for_median * (1 if self.rounds else 3 / 2))
        most = settings.OPTIONAL_SHARE * now.kernel.worth * now.allowance.left
        needs = min(settings.BEYOND_EVIDENCE * size / steep, most)
        for_walk = _take(now, max(needs, settings.LEVEL_EVIDENCE))
        choice = level_choice(self.level, steep, for_median, for_walk)
        # Long rows are only weighted down, so a level that noise has lifted would gain nothing.
        widest = 1 + math.sqrt(size / steep) if is_bounded else math.inf
        self.median = choosing.median(choice, sizes)
        least = self.least_ratio * self.median
        self.level = min(choosing.level_above(choice, sizes, least), widest * least)

    def _stiffness(self, now: Position[Fields], terms: Kernel[Any], beyond: float) -> float:
        """A row far out in a column is curved far more than a typical one, whatever its slope."""
        level, length = self.room * self.level, self.room * self.length
        lengths = partial(statistics.closed_form_length, self.outlook(len(now.w)), level, 0.0)
        return _factor_to_top(now, terms, partial(numbers.reciprocal, lengths), 1 / length, beyond)

    def _length(
        self, now: Position[Fields], terms: Kernel[Any], is_kinked: bool, rise: float
    ) -> float:
        """`rise` is the level over the one before."""
        least = _RESOLUTION * self.length if self.rounds else 1 / _FARTHEST  # Ties at a kink.
        lengths = partial(
            statistics.closed_form_length, self.outlook(len(now.w)), self.level, least
        )
        terms = self._weighed(terms)
        heard = self._heard(now, terms.map(lengths))
        sample, epsilon = few(terms, _take(now, settings.MEDIAN_EVIDENCE / heard))
        grid, prior = self.length * 2**_OCTAVES, (1 + np.abs(_OCTAVES)) ** -2
        # A quartile needs twice the evidence of the median, and lies about this factor from it.
        share, factor = (3 / 4, settings.QUARTILE) if is_kinked else (1 / 4, 1 / settings.QUARTILE)
        is_ample = heard * sample.worth * epsilon > 2 * settings.MEDIAN_EVIDENCE
        share, factor = (share, 1.0) if is_ample else (1 / 2, factor)
        length = factor * float(grid[sample.quantile(lengths, grid[:-1], share, prior, epsilon)])
        if not self.is_comparable:
            return length
        reach = max(self.length, float(np.linalg.norm(now.w)) / settings.TRAVELLING)
        if not is_kinked:  # If few slopes turn, noise may choose any length.
            return min(length, settings.LENGTHENING * max(reach, rise * self.length))
        # Rows can tie at a kink, and smoothing it can push them away. Neither is their spread.
        return min(max(length, settings.KINK_SHRINKING * self.length), reach)


def _factor_to_top(
    now: Position[Fields],
    rows: Kernel[Any],
    statistic: Callable[[Any], Array],
    usual: float,
    beyond: float,
) -> float:
    """Return the level that only the share `beyond` of a statistic exceeds, over a `usual` one."""
    epsilon = _take(now, settings.BEYOND_EVIDENCE / beyond / settings.LONG_TAIL)
    top = choose_level(rows, statistic, guess=usual, beyond=beyond, epsilon=epsilon)
    return max(top / usual, 1.0)


def _take(now: Position[Fields], evidence: float) -> float:
    """Return the ε for a choice that needs this evidence, and more where that is cheap."""
    left, wanted = now.allowance.left, evidence / now.kernel.worth
    wanted = max(wanted, min(settings.FIRM_PULL * wanted, settings.LEAST_SHARE * left))
    return now.allowance.spend(min(wanted, settings.LARGEST_SHARE * left))
