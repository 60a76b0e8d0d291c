"""Fits what treats all records alike, such as an intercept, wherever among the floats it lies.

Along such a direction most records may have a minimum of their own: in a regression, their target.
The median of those finds the place. Where slopes can soar, the best value may be far from it, as a
mean rate is from a typical count. The start then moves on to the *root* of the mean slope.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from lipext._policy import settings
from lipext._policy.budget import Allowance, few
from lipext._policy.levels import means
from lipext._policy.magnitudes import find_quantile, floats, refine_quantile, rounding_of
from lipext._policy.programs.coordinates import Axes
from lipext._trusted.arithmetic import NEGLIGIBLE, oblique
from lipext._trusted.binding import Binding, Fields
from lipext._trusted.coordinates import Coordinates
from lipext._trusted.kernel import Kernel
from lipext._trusted.losses.base import Records
from lipext._trusted.losses.links import Quadratic
from lipext._trusted.rows import statistics
from lipext._types import Array

#: Each record's minimum is found to this many bits, which a refined median can use.
_BITS = 12
#: A root is sought between these powers of two, of either sign. Under a log link it is a logarithm,
#: which must be found closely, and is hardly ever past `_USUAL`.
_OCTAVES = np.r_[-56:-8:8, -8:-4, -4 : 0 : 1 / 4, 0 : 5 : 1 / 12, 5 : 24 : 1 / 2, 24:60:4]
_USUAL, _UNUSUAL_ODDS, _FAR = 24.0, 1e-3, 2.0 ** _OCTAVES[-1]
#: A threshold's quantile is chosen among these log odds.
_LOG_ODDS = np.arange(-48, 49) / 8


@dataclass(repr=False, eq=False)
class Line:
    """The records' losses plus the penalties, along a direction.

    Attributes
    ----------
    share : float
        One over the number of lines. What a line may ask for grows with this part of the ε left.
    rarer : float
        The share of the records that can pull towards the side that fewer can.
    has_minima : bool
        False once few records are known to have a minimum.
    """

    kernel: Kernel[Fields]
    binding: Binding
    direction: Array
    share: float
    rarer: float = field(init=False, default=1.0)
    has_minima: bool = field(init=False, default=True)

    def is_penalized(self, w: Array) -> bool:
        """A penalty on differences does not change, but for rounding, when all its weights move."""
        binding, direction = self.binding, self.direction
        if not direction[binding.penalized].any():
            return False
        ways = np.array([direction, -direction, direction * oblique(len(w))])
        *along, across = np.abs(binding.penalties_at(w + ways) - binding.penalty_at(w))
        return not max(along) <= NEGLIGIBLE * across

    def median(self, w: Array, allowance: Allowance) -> Array:
        """Return the median of the records' minima, or a threshold's quantile. `w` if few have one.

        In a model of counts or of survival, only the records with an event have one.
        """
        if not isinstance(self.binding.link, Quadratic):
            shares = self._shares_pulling_back(w, _FAR, allowance)
            self.rarer = float(shares.min())
            self.has_minima = bool(shares.sum() - 1 >= settings.WITH_MINIMA)
            if not self.has_minima:
                return w
        quantile, edges = self._quantile(w, allowance), floats(_BITS)[0]
        needs = settings.MEDIAN_EVIDENCE / self.kernel.worth / (2 * min(quantile, 1 - quantile))
        is_ample = needs < settings.LEAST_SHARE * self._budget
        own_minimum = partial(statistics.own_minimum, self._penalties(w))
        sample, epsilon = self._sample(allowance.spend(needs * (1 + is_ample) / self.rarer))
        minima = partial(own_minimum, w, self.direction, edges[edges > 0])
        median = find_quantile(sample, minima, epsilon, quantile)
        if median and is_ample and allowance.left > needs / self.rarer:
            radius, w = 2 * rounding_of(median), w + median * self.direction
            steps = np.r_[np.linspace(0, radius, 2**_BITS + 1)[1:], edges[-1]]
            sample, epsilon = self._sample(allowance.spend(needs / self.rarer))
            minima = partial(own_minimum, w, self.direction, steps)
            median = refine_quantile(sample, minima, 0.0, radius, epsilon, quantile)[0]
        return np.asarray(w + median * self.direction)

    def root(self, w: Array, allowance: Allowance) -> Array:
        """Return the point at which the mean slope is zero, or `w` if too little ε is left.

        A larger mass means less noise and more clipping. The rarer side must be able to reach it.
        """
        worth = self.kernel.worth
        needs = max(settings.FIT_EVIDENCE, settings.SIDE_EVIDENCE / self.rarer) / worth
        wanted = np.clip(2 * settings.LEAST_SHARE * self._budget, needs, 2 * needs)
        wanted = min(wanted, settings.MOST_AT_ONCE * self.kernel.remaining, allowance.left)
        if wanted * worth < settings.MEDIAN_EVIDENCE:
            return w
        sample, epsilon = self._sample(allowance.spend(wanted))
        noise = sample.size / sample.worth / epsilon
        mass = max(settings.LEAST_MASS * noise, math.sqrt(sample.size * noise))
        mass = min(mass, self.rarer * sample.size / 2)
        middles = (_OCTAVES[1:] + _OCTAVES[:-1]) / 2
        prior = np.diff(_OCTAVES) / (16 + middles**2)
        prior[2**middles > _USUAL] *= _UNUSUAL_ODDS
        steps = np.r_[-(2.0 ** _OCTAVES[::-1]), 2.0**_OCTAVES]
        slopes = partial(statistics.slopes_along, self._penalties(w), w, self.direction, steps)
        place = sample.crossing(slopes, np.r_[prior[::-1], prior[0], prior], mass, epsilon)
        return np.asarray(w + steps[place : place + 2].mean() * self.direction)

    def imbalance(self, root: Array, allowance: Allowance) -> float:
        """Return how many records pull one way for each that pulls the other."""
        share = self.rarer
        if share > settings.COMMON and allowance.evidence(self.kernel) > settings.MEDIAN_EVIDENCE:
            share = self._shares_pulling_back(root, 2.0 ** _OCTAVES[0], allowance).min()
        return max((1 - share) / share, 1.0)

    @property
    def _budget(self) -> float:
        return self.share * self.kernel.remaining

    def _quantile(self, w: Array, allowance: Allowance) -> float:
        """Return the quantile that a lone threshold seeks, as a CVaR's does, or else 1/2.

        Rounds would take too long to climb into a tail. A quantile regression's intercept still
        starts at the median, since its columns may account for most of the tail.
        """
        needs = settings.MEDIAN_EVIDENCE / self.kernel.worth
        is_threshold = self.binding.growth == "kinked" and self.share == 1 and self.is_penalized(w)
        if not is_threshold or needs > settings.LEAST_SHARE * self._budget:
            return 1 / 2
        steps, edges = np.array([-_FAR, _FAR]), expit((_LOG_ODDS[1:] + _LOG_ODDS[:-1]) / 2)
        sought = partial(statistics.own_quantile, self._penalties(w), w, self.direction, steps)
        sample, epsilon = self._sample(allowance.spend(needs))
        chosen = sample.quantile(sought, edges, 1 / 2, np.exp(-np.abs(_LOG_ODDS)), epsilon)
        least = needs / (2 * settings.OPTIONAL_SHARE * self._budget)
        return float(np.clip(expit(_LOG_ODDS[chosen]), least, 1 - least))

    def _shares_pulling_back(self, w: Array, distance: float, allowance: Allowance) -> Array:
        """Return the shares at that distance either side. A small one is measured again."""
        steps, worth = np.array([-distance, distance]), self.kernel.worth
        pulls = partial(statistics.pulls_back, self._penalties(w), w, self.direction, steps)
        generous = min(settings.LEAST_SHARE / 3 * self._budget, settings.FIT_EVIDENCE / worth)
        wanted = max(2 * settings.MEAN_EVIDENCE / worth, generous)
        while True:
            spent = allowance.spend(min(wanted, settings.LARGEST_SHARE * allowance.left))
            sample, epsilon = self._sample(spent)
            shares, error = means(sample, pulls, 0.0, 1.0, epsilon=epsilon, width=2)
            wanted *= settings.INSISTING
            most = min(2 * settings.OPTIONAL_SHARE * self._budget, settings.VOTE_EVIDENCE / worth)
            if shares.min() > settings.SURE * error or wanted > most:
                return np.maximum(shares, min(error, 1 / 2))

    def _sample(self, epsilon: float) -> tuple[Kernel[Records], float]:
        return few(self.kernel.map(self.binding.oracle), min(epsilon, self.kernel.remaining))

    def _penalties(self, w: Array) -> list[Records]:
        penalties = self.binding.penalties if self.is_penalized(w) else []
        return [each.records(()) for each in penalties]


class Start(NamedTuple):
    """Where the rounds begin, and what the search for it has shown.

    Attributes
    ----------
    is_root : bool
        Whether `w` was moved on to a root of the mean slope.
    has_minima : bool
        Whether many records have a minimum of their own, along some line.
    imbalance : float
        How many records pull one way for each that pulls the other.
    """

    w: Array
    is_root: bool
    has_minima: bool
    imbalance: float


def find_start(
    kernel: Kernel[Fields], binding: Binding, axes: Axes, here: Coordinates, allowance: Allowance
) -> Start:
    """Move from the origin of `here`, along its directions that treat all records alike."""
    seeks_roots = binding.may_soar and bool(axes.constant(here.basis).size)
    lines = _lines_along(kernel, binding, axes.alike(here.basis))
    if len(lines) > 1 and binding.growth == "saturating" and binding.has_log_scale:
        # A line that moves two log odds nearly alike has minima far beyond any that all share.
        return Start(here.origin, is_root=False, has_minima=False, imbalance=1.0)
    w, imbalance = _centered(lines, here.origin, allowance, seeks_roots), 1.0
    if seeks_roots and not allowance.is_last:
        if binding.has_barriers:  # No intercept may reach the score under a logarithm.
            others = _lines_along(kernel, binding, axes.raising(here.basis))
            w = _centered(others, w, allowance, False)
        imbalance = lines[0].imbalance(w, allowance) if len(lines) == 1 else 1.0
    return Start(w, seeks_roots, not lines or any(line.has_minima for line in lines), imbalance)


def _lines_along(kernel: Kernel[Fields], binding: Binding, directions: Array) -> list[Line]:
    return [Line(kernel, binding, each, 1 / directions.shape[1]) for each in directions.T]


def _centered(lines: Sequence[Line], w: Array, allowance: Allowance, seeks_roots: bool) -> Array:
    """Move along each line in turn, as far as the allowance reaches.

    Those that a penalty depends on, such as a scale or a threshold, come last.
    """
    lines = sorted(lines, key=partial(Line.is_penalized, w=w))
    for move in (Line.median, Line.root) if seeks_roots else (Line.median,):
        for line in lines:
            left = min(allowance.left, line.kernel.remaining)
            if left * line.kernel.worth > settings.MEAN_EVIDENCE:
                w = move(line, w, allowance)
    return w
