"""Totals over the records that are not simply added to the objective.

A total that is affine in the weights is released as a mean, and is public from then on. Any other
enters the loss times a multiplier. That of a norm follows from the norm's present size. That of a
constraint is sought from stage to stage, and the result is a mixture of the stages' weights.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from lipext._policy import settings
from lipext._policy.programs.coordinates import Axes, inverse_of, length_in
from lipext._policy.programs.formulation import Formulation
from lipext._policy.programs.gauges import Gauge
from lipext._policy.programs.measures import Measures
from lipext._policy.programs.rounds import ProgramRounds
from lipext._trusted.binding import Fields
from lipext._trusted.coordinates import Coordinates
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows.totals import Entries
from lipext._types import Array

#: Multipliers stay within this factor of 1, so that the terms which they weigh stay finite.
_LARGEST = 2.0**300
#: An error counts as at least this part of the excesses, or their linear program is ill scaled.
_RESOLUTION = 2.0**-20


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

    @property
    def balanced(self) -> Formulation:
        """The program with multipliers that make up for the public factors on its totals."""

    def allowances(self, w: Array) -> Array:
        """Return how large the mean of each constraint's term may be at `w`."""

    def public_slope(self, coordinates: Coordinates) -> float:
        """Return the objective's slope apart from the records, near the origin of `coordinates`."""

    def formulation(self, affine: Array | None, multipliers: Array) -> Formulation:
        """Return the program for these multipliers, and the affine totals ``affine @ (w, 1)``."""

    def relaxed(self, affine: Array, errors: Array) -> Array:
        """Return `affine`, moved by as few `errors` as let the constraints hold."""


@dataclass(repr=False, eq=False)
class Stages:
    """Alternates between measuring the totals and fitting the weights."""

    kernel: Kernel[Fields]
    totals: Totals
    rounds: ProgramRounds
    axes: Axes

    def __post_init__(self) -> None:
        moments, terms = self.totals.moments, self.totals.terms
        self._slopes = np.zeros((moments.count, len(self.axes.basis)))
        self._affine: Array | None = None
        self._values = [Gauge() for _ in range(moments.count)]
        self._terms = [Gauge() for _ in range(terms.count)]
        self._multipliers, self._steepness = np.ones((2, terms.count))
        self._limits = terms.count - len(self.totals.roots)

    def run(self) -> Array:
        """Spend all that is left, and return the weights.

        An error in a constraint costs in the first order, and one in the weights in the second. So
        ample evidence goes mostly to the constraints.
        """
        totals, left = self.totals, self.kernel.remaining
        share = settings.FOR_TOTALS if self._limits or totals.moments.count else settings.FOR_NORMS
        needs = 2 * settings.ROUND_EVIDENCE + settings.COLUMN_EVIDENCE * self.rounds.shape.dim
        share = min(share, max(1 - needs / (left * self.kernel.worth), settings.LARGEST_SHARE))
        measuring = left if totals.is_public else share * left
        fitting = left - measuring
        counts = np.array([totals.moments.count, len(totals.roots) / 4, self._limits])
        for_moments, for_roots, for_limits = measuring * counts / counts.sum()
        for_moments -= self._measure_slopes(settings.LARGEST_SHARE * for_moments)
        search = _Search(self._first_multipliers(for_limits)) if self._limits else None
        parts = self._parts(fitting)
        least = (
            (totals.moments.count + len(totals.roots)) * settings.FIT_EVIDENCE / self.kernel.worth
        )
        even = min(least * len(parts) / (for_moments + for_roots or 1.0), 1.0)
        for part, measured in zip(parts, even / len(parts) + (1 - even) * parts, strict=True):
            if search is not None:
                self._multipliers[len(totals.roots) :] = search.multipliers
            before, measures = self.rounds.coordinates.origin, replace(self.rounds.measures)
            self._restate(measured * for_moments, measured * for_roots)
            if fitting:
                self.rounds.run(min(part * fitting, self.kernel.remaining))
            if search is not None:
                self._report(search, for_limits, len(parts))
                self._prepare_next(search, before, measures)
        if search is not None:
            return self._mixed(search, for_limits)
        return self.rounds.with_zeros(self.axes.doubtful)

    def _prepare_next(self, search: "_Search", before: Array, measures: Measures) -> None:
        """Take stock of a stage that began at `before`, with these `measures`.

        A wrong multiplier can drive the weights far along a line with no curvature, and the next
        stage must be able to come back. If the loss has no minimum at all, the lengths grow with
        every round. Such a stage only tells the search that a multiplier was too small.
        """
        rounds = self.rounds
        has_grown = rounds.measures.length > settings.RUNAWAY * measures.length
        if measures.rounds and has_grown and search.is_far_out:
            rounds.coordinates = replace(rounds.coordinates, origin=before)
            rounds.measures = measures
            search.forget_last()
        rounds.least_distance = max(rounds.least_distance / 2, self._distance(before)) / 2

    def _parts(self, fitting: float) -> Array:
        """Return each stage's share of the fit's ε."""
        needs = settings.ROUND_EVIDENCE + settings.COLUMN_EVIDENCE * self.rounds.shape.dim
        count, ratio = self.kernel.worth * fitting / needs, 2 * settings.ROUND_RATIO
        if self._limits:
            count, ratio = np.clip(count, 3, settings.MOST_STAGES), settings.STAGE_RATIO
        else:
            count = np.clip(1 - math.log(max(count, 1), ratio), 2, settings.MOST_STAGES)
        parts = ratio ** np.arange(int(count))[::-1]
        return np.asarray(parts / parts.sum())

    def _measure_slopes(self, epsilon: float) -> float:
        """Find the affine totals' slopes in the weights, and return the ε that this took."""
        moments, here = self.totals.moments, self.rounds.coordinates
        known = [moments.public_slope(place) for place in range(moments.count)]
        count = sum(slope is None for slope in known)
        for place, slope in enumerate(known):
            if slope is None:
                rows = self.kernel.map(partial(moments.slopes, place, here))
                slope = Gauge().mean(rows, epsilon / count, here.dim)[0] @ inverse_of(here.basis)
                slope[self.axes.doubtful] = 0.0  # Noise must not tie those weights to the others.
            self._slopes[place] = slope
        return epsilon if count else 0.0

    def _restate(self, for_moments: float, for_roots: float) -> None:
        """Measure the affine totals and the norms at the weights so far, and go on from there."""
        totals, w = self.totals, self.rounds.coordinates.origin
        for place, (factor, power) in enumerate(totals.roots):
            values = self.kernel.map(partial(totals.terms.values, place, w))
            (mean,), error = self._terms[place].mean(values, for_roots / len(totals.roots))
            self._multipliers[place] = factor * power * max(mean, error) ** (power - 1)
        if totals.moments.count:
            means, errors = np.empty((2, totals.moments.count))
            for place, gauge in enumerate(self._values):
                values = self.kernel.map(partial(totals.moments.values, place, w))
                (means[place],), errors[place] = gauge.mean(values, for_moments / len(means))
            affine = np.column_stack([self._slopes, means - self._slopes @ w])
            self._affine = totals.relaxed(affine, errors)
        formulation = totals.formulation(self._affine, self._multipliers)
        self.rounds.restate(formulation, self.axes)
        if totals.is_public:
            from lipext._policy.programs.public import minimized

            here = self.rounds.coordinates
            origin = minimized(formulation, here, np.zeros(here.dim), 0.0)
            self.rounds.coordinates = Coordinates(origin, here.basis)

    def _report(self, search: "_Search", epsilon: float, stages: int) -> None:
        """Tell the search how the constraints fare at the weights so far.

        Their own means are measured only once. After that their changes are, which vary less.
        """
        w, (_, first, changes, _) = self.rounds.coordinates.origin, settings.SEARCH_SHARES
        if search.points:
            anchor, each = search.points[0], changes * epsilon / (stages - 1)
            means = search.excesses[0] + self.totals.allowances(anchor)
            means += self._means(w, anchor, each)[0]
        else:
            means, search.errors = self._means(w, None, first * epsilon)
        search.add(w, means - self.totals.allowances(w))

    def _mixed(self, search: "_Search", epsilon: float) -> Array:
        """Return the best mixture of the stages' weights, after a last look at the constraints."""
        shares, (_, first, _, last) = search.mixture(), settings.SEARCH_SHARES
        w = shares @ search.points
        excess = self._means(w, None, last * epsilon)[0] - self.totals.allowances(w)
        bias = (excess - shares @ search.excesses) * last**2 / (first**2 + last**2)
        return np.asarray(search.mixture(bias) @ search.points)

    def _means(self, w: Array, before: Array | None, epsilon: float) -> Array:
        """Return the means of the constraints' terms at `w`, less those `before`, and errors."""
        terms, found = self.totals.terms, []
        for place in range(len(self.totals.roots), terms.count):
            gauge, each = self._terms[place], epsilon / self._limits
            if before is None:
                (mean,), error = gauge.mean(self.kernel.map(partial(terms.values, place, w)), each)
            else:
                changes = self.kernel.map(partial(terms.changes, place, before, w))
                usual = self._steepness[place] * self._distance(before) / self.rounds.shape.dim**0.5
                (mean,), error = gauge.change(changes, each, usual)
            found.append((mean, error))
        return np.transpose(found)

    def _distance(self, w: Array) -> float:
        """Return how far the weights so far are from `w`, in the variables."""
        here = self.rounds.coordinates
        return length_in(here.basis, here.origin - w)

    def _first_multipliers(self, epsilon: float) -> Array:
        """Make each constraint's terms a little steeper than the objective's."""
        totals, here = self.totals, self.rounds.coordinates
        each = settings.SEARCH_SHARES[0] * epsilon / (self._limits + 1)

        def slope(entries: Entries, place: int) -> float:
            rows = self.kernel.map(partial(entries.slopes, place, here))
            return Gauge(entries.usual_slope(place)).size(rows, each)

        own = slope(totals.objective, 0) if totals.objective.count else 0.0
        first, force = len(totals.roots), math.hypot(own, totals.public_slope(here)) or 1.0
        self._steepness[first:] = [slope(totals.terms, k) for k in range(first, totals.terms.count)]
        return np.asarray(settings.FIRST_PUSH * force / self._steepness[first:])


class _Search:
    """Seeks each multiplier's logarithm, by strides that double until it is bracketed.

    Noise can fake a bracket, so they double again when three in a row go the same way.
    """

    def __init__(self, multipliers: Array) -> None:
        self.multipliers, count = _held(multipliers), len(multipliers)
        self.points: list[Array] = []
        self.excesses: list[Array] = []
        self._gaps: list[float] = []
        self._strides, self._signs = np.full(count, math.log(2)), np.zeros(count)
        self._repeats = np.zeros(count)
        self._is_bracketed, self.errors = np.zeros(count, bool), np.ones(count)

    def add(self, w: Array, excess: Array) -> None:
        """Learn of the weights that the present multipliers gave."""
        self.points.append(w)
        self.excesses.append(excess)
        self._gaps.append(float(-self.multipliers @ excess))
        signs = np.where(excess > 0, 1.0, -1.0)
        self._is_bracketed |= signs * self._signs < 0
        self._repeats = (self._repeats + 1) * (signs == self._signs)
        self._strides *= np.where(self._is_bracketed & (self._repeats < 2), 1 / 2, 2.0)
        self._strides = np.minimum(self._strides, settings.LONGEST_STRIDE)
        self.multipliers = _held(self.multipliers * np.exp(signs * self._strides))
        self._signs = signs

    @property
    def is_far_out(self) -> bool:
        """Whether the last point breaks a constraint by far more than the first was off it."""
        usual = np.abs(self.excesses[0]) + self.errors
        return bool((self.excesses[-1] > settings.RUNAWAY * usual).any())

    def forget_last(self) -> None:
        """Keep the last point out of the mixture."""
        del self.points[-1], self.excesses[-1], self._gaps[-1]

    def mixture(self, bias: Array | float = 0.0) -> Array:
        """Return the shares of the points in the best mixture that meets the constraints.

        By duality a point's objective passes the optimum by at most minus its multipliers times
        its excesses, and by convexity a mixture's is at most the mixture of those.
        """
        from scipy.optimize import linprog

        errors = np.maximum(self.errors, _RESOLUTION * np.abs(self.excesses).max(axis=0))
        excesses = (np.array(self.excesses) + bias).T / errors[:, None]
        gaps = np.array(self._gaps)
        count, limits = len(gaps), len(excesses)
        # Early points are the noisiest, so of two that seem alike the later one is taken.
        costs = gaps / (self.multipliers @ errors) - np.arange(count) / count
        costs[0] += settings.SURE * np.abs(costs).max()  # The first may have stopped far short.
        if not (np.isfinite(settings.VIOLATION_COST * costs).all() and np.isfinite(excesses).all()):
            return np.eye(count)[-1]
        found = linprog(
            np.r_[costs, np.full(limits, settings.VIOLATION_COST * (1 + np.abs(costs).max()))],
            A_ub=np.hstack([excesses, -np.eye(limits)]),
            b_ub=np.zeros(limits),
            A_eq=np.r_[np.ones(count), np.zeros(limits)][None],
            b_eq=[1.0],
        )
        shares = np.maximum(found.x[:count], 0.0) if found.success else np.eye(count)[-1]
        return np.asarray(shares / shares.sum())


def _held(multipliers: Array) -> Array:
    return np.clip(np.nan_to_num(multipliers, nan=1.0), 1 / _LARGEST, _LARGEST)
