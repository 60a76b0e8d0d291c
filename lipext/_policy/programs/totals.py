"""Totals over the records that are not simply added to the objective.

A total that is affine in the weights is released as a mean, and is public from then on. Any other
enters the loss times a multiplier. That of a norm follows from the norm's present size. That of a
constraint is sought from stage to stage, and the result is a mixture of the stages' weights.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import numpy as np
from scipy.optimize import linprog

from lipext._policy import settings
from lipext._policy.programs.coordinates import Axes, inverse_of
from lipext._policy.programs.formulation import Formulation
from lipext._policy.programs.gauges import Gauge
from lipext._policy.programs.rounds import ProgramRounds
from lipext._trusted.binding import Fields
from lipext._trusted.coordinates import Coordinates
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows.totals import Entries
from lipext._types import Array


class Totals(Protocol):
    """A program's totals, and its public parts as functions of what is known of them."""

    @property
    def moments(self) -> Entries:
        """The terms of the affine totals."""

    @property
    def terms(self) -> Entries:
        """The terms of the norms, and then of the constraints."""

    @property
    def objective(self) -> Entries:
        """The terms of the objective's own mean and of its norms."""

    @property
    def roots(self) -> Array:
        """The factor and the power of each norm, one in each row."""

    @property
    def is_public(self) -> bool:
        """Whether the records enter through the affine totals alone."""

    def allowances(self, w: Array) -> Array:
        """Return how large the mean of each constraint's term may be at `w`."""

    def public_slope(self, coordinates: Coordinates) -> float:
        """Return the objective's slope apart from the records, near the origin of `coordinates`."""

    def formulation(self, affine: Array | None, multipliers: Array) -> Formulation:
        """Return the program for these multipliers, if the affine totals are ``affine @ (w, 1)``."""

    def relaxed(self, affine: Array, errors: Array) -> Array:
        """Return `affine`, moved by as few `errors` as let the constraints hold."""

    def solved(self, affine: Array, coordinates: Coordinates) -> Array:
        """Return the minimiser of a program that `is_public`."""


def stage_count(totals: Totals, evidence: float, dim: int) -> int:
    """Return how often the totals are measured and the weights fitted."""
    if totals.terms.count == len(totals.roots):
        return 3 if len(totals.roots) else 2
    affordable = evidence / (settings.FIT_EVIDENCE + settings.COLUMN_EVIDENCE * dim) / 2
    return int(np.clip(affordable, 3, settings.MOST_STAGES))


@dataclass(repr=False, eq=False)
class Stages:
    """Alternates between measuring the totals and fitting the weights."""

    kernel: Kernel[Fields]
    totals: Totals
    rounds: ProgramRounds
    axes: Axes
    _affine: Array | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        moments, terms = self.totals.moments, self.totals.terms
        self._values = [Gauge() for _ in range(moments.count)]
        self._slopes = [Gauge() for _ in range(moments.count)]
        self._terms = [Gauge() for _ in range(terms.count)]
        self._multipliers = np.ones(terms.count)
        self._limits = terms.count - len(self.totals.roots)

    def run(self, measuring: float, fitting: float) -> Array:
        """Spend so much ε on each of the two, and return the weights."""
        evidence = self.kernel.worth * (measuring + fitting)
        count = stage_count(self.totals, evidence, self.rounds.coordinates.dim)
        ratio = settings.STAGE_RATIO if self._limits else 2 * settings.ROUND_RATIO
        parts = ratio ** np.arange(count)[::-1]
        parts /= parts.sum()
        if self.totals.is_public:
            measuring, fitting = measuring + fitting, 0.0
        search, last = None, 0.0
        if self._limits:
            first, last = measuring / count / 2, settings.LARGEST_SHARE * measuring
            search, measuring = _Search(self._first_multipliers(first)), measuring - first - last
        kinds = bool(self._limits) + bool(self._values or len(self.totals.roots))
        for stage, part in enumerate(parts):
            self._revise(part * measuring / kinds, search, is_last=stage == count - 1)
            if fitting:
                w = self.rounds.run(min(part * fitting, self.kernel.remaining))
            if search is not None:
                search.add(w, *self._excess(w, part * measuring / kinds))
        if search is None:
            return (
                self.rounds.with_zeros(self.axes.doubtful)
                if fitting
                else self.rounds.coordinates.origin
            )
        shares = search.mixture()
        excess, _ = self._excess(shares @ search.points, min(last, self.kernel.remaining))
        return np.asarray(search.mixture(excess - shares @ search.excesses) @ search.points)

    def _revise(self, epsilon: float, search: "_Search | None", is_last: bool) -> None:
        """Measure the affine totals and the norms here, and state the program anew."""
        totals, here = self.totals, self.rounds.coordinates
        each = epsilon / max(totals.moments.count + len(totals.roots), 1)
        for place, (factor, power) in enumerate(totals.roots):
            gauge = self._terms[place]
            mean, error = gauge.mean(self._term(place, here.origin), each)
            self._multipliers[place] = factor * power * max(mean[0], error) ** (power - 1)
        if search is not None:
            self._multipliers[len(totals.roots) :] = search.multipliers
        if totals.moments.count:
            rows = [self._linearized(place, here, each) for place in range(totals.moments.count)]
            affine, errors = map(np.array, zip(*rows, strict=True))
            self._affine = totals.relaxed(affine, errors)
        if totals.is_public and self._affine is not None:
            self.rounds.coordinates = Coordinates(totals.solved(self._affine, here), here.basis)
        else:
            self.rounds.restate(totals.formulation(self._affine, self._multipliers), self.axes)

    def _linearized(self, place: int, here: Coordinates, epsilon: float) -> tuple[Array, float]:
        """Return an affine total's row of `affine`, and the error of its value here."""
        moments = self.totals.moments
        slope = moments.public_slope(place)
        if slope is None:
            epsilon /= 2
            rows = self.kernel.map(partial(moments.slopes, place, here))
            in_variables, _ = self._slopes[place].mean(rows, epsilon, here.dim)
            slope = in_variables @ inverse_of(here.basis)
        values = self.kernel.map(partial(moments.values, place, here.origin))
        (value,), error = self._values[place].mean(values, epsilon)
        return np.append(slope, value - slope @ here.origin), error

    def _term(self, place: int, w: Array) -> Kernel[Array]:
        return self.kernel.map(partial(self.totals.terms.values, place, w))

    def _excess(self, w: Array, epsilon: float) -> tuple[Array, Array]:
        """Return by how much each constraint fails at `w`, and the errors of that."""
        places = range(len(self.totals.roots), self.totals.terms.count)
        found = [self._terms[k].mean(self._term(k, w), epsilon / len(places)) for k in places]
        means, errors = np.array([(mean[0], error) for mean, error in found]).T
        return means - self.totals.allowances(w), errors

    def _first_multipliers(self, epsilon: float) -> Array:
        """Give each constraint's term the slope of the objective."""
        totals, here = self.totals, self.rounds.coordinates

        def slope(entries: Entries, place: int) -> float:
            rows = self.kernel.map(partial(entries.slopes, place, here))
            return Gauge().size(rows, epsilon / (self._limits + 1))

        own = slope(totals.objective, 0) if totals.objective.count else 0.0
        slopes = [slope(totals.terms, k) for k in range(len(totals.roots), totals.terms.count)]
        return np.asarray((math.hypot(own, totals.public_slope(here)) or 1.0) / np.array(slopes))


class _Search:
    """Seeks each multiplier's logarithm: by growing strides until its constraint flips, then halving."""

    def __init__(self, multipliers: Array) -> None:
        self.multipliers, count = multipliers, len(multipliers)
        self.points: list[Array] = []
        self.excesses: list[Array] = []
        self._gaps: list[float] = []
        self._strides, self._signs = np.full(count, math.log(2)), np.zeros(count)
        self._is_bracketed, self._errors = np.zeros(count, bool), np.ones(count)

    def add(self, w: Array, excess: Array, errors: Array) -> None:
        """Learn of the weights that the present multipliers gave."""
        self.points.append(w)
        self.excesses.append(excess)
        self._gaps.append(float(-self.multipliers @ excess))
        signs = np.where(excess > 0, 1.0, -1.0)
        self._is_bracketed |= signs * self._signs < 0
        self._strides *= np.where(self._is_bracketed, 1 / 2, 2.0)
        self._strides = np.minimum(self._strides, settings.LONGEST_STRIDE)
        self.multipliers = self.multipliers * np.exp(signs * self._strides)
        self._signs, self._errors = signs, errors

    def mixture(self, bias: Array | float = 0.0) -> Array:
        """Return the shares of the points in the best mixture that meets the constraints.

        By duality a point's objective passes the optimum by at most minus its multipliers times
        its excesses, and by convexity a mixture's is at most the mixture of those.
        """
        excesses = (np.array(self.excesses) + bias).T / self._errors[:, None]
        gaps = np.array(self._gaps)
        count, limits = len(gaps), len(excesses)
        # Early points are the noisiest, so of two that seem alike the later one is taken.
        costs = gaps / (self.multipliers @ self._errors) - np.arange(count) / count
        found = linprog(
            np.r_[costs, np.full(limits, settings.VIOLATION_COST * (1 + np.abs(costs).max()))],
            A_ub=np.hstack([excesses, -np.eye(limits)]),
            b_ub=np.zeros(limits),
            A_eq=np.r_[np.ones(count), np.zeros(limits)][None],
            b_eq=[1.0],
        )
        shares = np.maximum(found.x[:count], 0.0) if found.success else np.eye(count)[-1]
        return np.asarray(shares / shares.sum())
