"""The rounds of a program. Each is solved in variables that are zero at the point so far.

A round measures two things. The *level* is the slope at which a few records are flattened. The
*length* is the distance over which a typical record's slope turns, and stands for the distance to
the optimum. Both may have any size, and the set that is searched follows the length.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from lipext._localization.plan import NormChoice
from lipext._localization.recursive import Round
from lipext._policy import settings
from lipext._policy.budget import few
from lipext._policy.levels import choose_level
from lipext._policy.programs.coordinates import Axes, inverse_of
from lipext._policy.programs.formulation import Formulation
from lipext._policy.programs.gauges import Gauge, level_choice
from lipext._policy.programs.weights import Heavy
from lipext._policy.rounds import Localization, Position, Shape
from lipext._policy.schedules import auto, choosing
from lipext._policy.schedules.smoothing import Kinks, held_at_zero, smoothed, with_zeros
from lipext._trusted.arithmetic import norms
from lipext._trusted.binding import Fields
from lipext._trusted.coordinates import Coordinates
from lipext._trusted.domains.ball import Ball
from lipext._trusted.domains.base import Domain
from lipext._trusted.domains.box import Box
from lipext._trusted.domains.sections import section
from lipext._trusted.kernel import Kernel
from lipext._trusted.kernel.steps import Step
from lipext._trusted.losses.structure.pieces import Outlook, Pieces
from lipext._trusted.penalties import SmoothPenalty, parts_of
from lipext._trusted.rows import numbers, pieces, statistics
from lipext._types import Array, Mask

#: A length is chosen among these powers of two times the last one.
_OCTAVES = np.arange(-64, 64, 1 / 2)
#: Lengths stay within this factor of 1, and far slopes are read this many lengths away.
_FARTHEST = 2.0**100
#: A length is at least this part of the scores' own size, which they are rounded to.
_RESOLUTION = 2.0**-36


def shape_of(dim: int, mean_weight: float = 1.0) -> Shape:
    """Return the shape of dense rows, whose ℓ1 noise would equal that of the Euclidean norm."""
    norm = math.sqrt(dim * (dim + 1) / 2)
    return Shape(dim=dim, norm=norm, square=dim, stored=dim, heard=1.0, mean_weight=mean_weight)


def first_noise(shape: Shape) -> float:
    """Return the most noise that a first round may have. It must also pay for its choices."""
    return min(settings.FIRST_NOISE, shape.noise(1, settings.ROUND_EVIDENCE / shape.mean_weight))


@dataclass(repr=False, eq=False)
class ProgramRounds(Localization[Fields]):
    """Moves the origin of some `coordinates` towards the optimum. `scale` is the last length."""

    formulation: Formulation
    coordinates: Coordinates
    heavy: Heavy | None = None
    level: float = field(init=False, default=1.0)
    _count: int = field(init=False, default=0)
    _is_restated: bool = field(init=False, default=False)
    _is_slack: bool | None = field(init=False, default=None)  # Whether no constraint binds.
    _left_out: Domain | None = field(init=False, default=None)
    _longest: float = field(init=False, default=math.inf)  # A bound on the next length.
    _room: float = field(init=False, default=1.0)  # C over the level, if few records are to be cut.
    _drift: float = field(init=False, default=0.0)
    _euclidean: int | None = field(init=False, default=None)
    _section: Domain = field(init=False)
    _terms: Kernel[Any] = field(init=False)
    _last: Round | None = field(init=False, default=None)
    _moved: Array = field(init=False)

    @property
    def first_noise(self) -> float:
        return first_noise(self.shape)

    def run(self, epsilon: float) -> Array:
        """Spend `epsilon`, and return the weights."""
        if self.formulation.public is not None:
            return self._by_mean_slope(epsilon)
        reserve = 2 * self._price_of_a_look(self.kernel, epsilon)
        u = self._localize(np.zeros(self.coordinates.dim), epsilon - reserve)
        self._move(u, self.kernel, [reserve / 2] * 2 * bool(reserve))
        return self.coordinates.origin

    def restate(self, formulation: Formulation, axes: Axes) -> None:
        """Go on with another loss or set, from the nearest point of that."""
        origin, self._is_restated = self.coordinates.origin, True
        if formulation.cones is not self.formulation.cones:
            origin = formulation.feasible(origin, axes, self.scale / settings.PROGRAM_RADIUS)
        self.formulation, self.coordinates = formulation, replace(self.coordinates, origin=origin)

    def along(self, directions: Array, w: Array) -> "ProgramRounds":
        """Return rounds that go on from `w` in other `directions`."""
        shape = shape_of(directions.shape[1], 1.0 if self.heavy is None else self.heavy.mean)
        rounds = replace(self, shape=shape, coordinates=Coordinates(w, directions))
        rounds.level, rounds._count, rounds._is_restated = self.level, self._count, True
        if self._count:  # A few steep records must not make the optimum seem far away.
            rounds._longest = settings.LONG_TAIL * self.scale
        return rounds

    def with_zeros(self, doubtful: Mask) -> Array:
        """Return the weights, with the zeros that a penalty holds.

        A `doubtful` weight is zero too, unless it is larger than noise alone would make it, or a
        constraint or a penalty ties it to the others.
        """
        here, binding = self.coordinates, self.formulation.binding
        if self._last is None:
            return here.origin
        step, penalty, held = self._last.step, self._last.penalty, np.zeros(len(doubtful), bool)
        place = self._section, replace(here, origin=here.weights(-self._moved)), self._moved
        if isinstance(penalty, SmoothPenalty):
            held = held_at_zero(Kinks(penalty, binding.penalty_pieces()), step, *place)
        w = with_zeros(held, *place) if held.any() else here.origin
        units = norms(here.basis)
        sizes = np.abs(w) / np.where(units > 0, units, np.inf)
        if not (doubtful := doubtful & (sizes < 2 * settings.SURE * self._drift)).any():
            return w
        safer = with_zeros(held | doubtful, *place)
        moved = np.linalg.norm(inverse_of(here.basis) @ (safer - w))
        is_alone = moved <= np.linalg.norm(sizes[doubtful]) + self._drift / settings.SURE
        is_cheap = binding.penalty_at(safer) <= binding.penalty_at(w)
        return safer if is_alone and is_cheap else w

    def probe(self, epsilon: float) -> float:
        """Return the length at the origin, with no round."""
        self._choose(self._position(self.kernel, epsilon, np.zeros(self.coordinates.dim)))
        return self.scale

    def _by_mean_slope(self, epsilon: float) -> Array:
        """An affine loss is known by its mean slope. With that released, the rest is public.

        So no noise need hide a solver's error, and none can push the weights onto a barrier.
        """
        from lipext._policy.programs.public import minimized

        here, gauge, self._last = self.coordinates, Gauge(), None
        slopes = partial(statistics.slopes, here)
        rows = self.kernel.map(self.formulation.binding.oracle).map(slopes).kept(here.dim)
        gauge.mean(rows, settings.ROUND_RATIO * epsilon, here.dim)  # A centre to clip around.
        slope, error = gauge.mean(rows, (1 - settings.ROUND_RATIO) * epsilon, here.dim)
        self.level, doubt = gauge.level, error * math.sqrt(here.dim)
        self.error = min((doubt / gauge.level) ** 2 * here.dim, 1.0)
        origin = minimized(self.formulation, here, slope, settings.DOUBT * doubt)
        self.coordinates = replace(here, origin=origin)
        return origin

    def _price_of_a_look(self, kernel: Kernel[Fields], epsilon: float) -> float:
        """Return the ε for one look at the loss, or 0 if that is needless or dear."""
        binding, needs = self.formulation.binding, 2 * settings.CHECK_EVIDENCE / kernel.worth
        may_overshoot = binding.link is None and binding.growth in ("growing", "coupled")
        price = max(needs, min(settings.FIRM_PULL * needs, settings.LEAST_SHARE * epsilon / 3))
        return price if may_overshoot and price < settings.OPTIONAL_SHARE * epsilon / 2 else 0.0

    def _has_risen(self, u: Array, kernel: Kernel[Fields], epsilon: float) -> bool:
        """Say whether a move surely raises the loss. The changes choose their own level."""
        here, binding = self.coordinates, self.formulation.binding
        sample, epsilon = few(kernel, min(epsilon, kernel.remaining))
        changes = partial(binding.loss_over, here.origin, here.weights(u))
        gauge = Gauge(self.level * float(np.linalg.norm(u)) / math.sqrt(here.dim) or 1.0)
        (mean,), error = gauge.change(sample.map(partial(numbers.as_column, changes)), epsilon)
        return bool(mean > settings.SURE * error)

    def _move(self, u: Array, kernel: Kernel[Fields], looks: Iterable[float]) -> None:
        """Take a round's result, halved for each look that shows it to have overshot.

        A slope that soars, as at a barrier, is clipped at a level that was chosen where it was low.
        """
        if self._left_out is not None:
            self._is_slack = self._left_out.contains(u)
            u, self._left_out = self._left_out.project(u), None
            if self.formulation.binding.has_barriers and not self._is_slack:
                u = u / 2  # The edge of the set may be where the loss is infinite.
        for epsilon in looks:
            if not (epsilon and u.any() and self._has_risen(u, kernel, epsilon)):
                break
            u, self._longest = u / 2, float(np.linalg.norm(u)) / settings.TRAVELLING
        self._moved = u
        self.coordinates = replace(self.coordinates, origin=self.coordinates.weights(u))

    def _sampled(self, epsilon: float, part: float) -> tuple[Kernel[Fields], float]:
        return few(self.kernel, epsilon)

    def _measure(self, now: Position[Fields]) -> bool:
        price = self._price_of_a_look(now.kernel, now.allowance.left) if now.w.any() else 0.0
        self._move(now.w, now.kernel, (now.allowance.spend(price) for _ in range(3)))
        level, length, is_first = self.level, self.scale, not self._count
        moved = float(np.linalg.norm(now.w))
        self._choose(now)
        if is_first and (factors := self._stiffness(len(now.w))).any():
            basis = self.coordinates.basis / np.sqrt(1 + factors)
            self.coordinates = replace(self.coordinates, basis=basis)
            self._choose(now)
        self._count, self._longest = self._count + 1, math.inf
        has_shrunk = min(self.level / level, self.scale / length) < settings.UNSETTLED
        has_soared = level / self.level < settings.UNSETTLED**2
        is_comparable, self._is_restated = not (is_first or self._is_restated), False
        return is_comparable and (has_shrunk or has_soared or moved > settings.TRAVELLING * length)

    def _choose(self, now: Position[Fields]) -> None:
        """Choose the level and the length, and at first the norm."""
        binding, dim, is_first = self.formulation.binding, len(now.w), not self._count
        self._terms = now.kernel.map(partial(binding.terms, self.coordinates)).kept(0)
        if is_first and dim > 2 and binding.takes_sum_norm:
            choice = NormChoice(epsilon=self._take(now, settings.MEAN_EVIDENCE))
            self._euclidean = 0 if choosing.is_sparse(choice, self._terms, dim) else None
        self.level = self._level(now)
        if binding.growth == "affine":
            self.scale = max(float(np.linalg.norm(now.w)), self.scale / 2)
        elif is_first or now.allowance.evidence(now.kernel) > 2 * settings.MEDIAN_EVIDENCE:
            self.scale = min(self._length(now), self._longest)

    @np.errstate(all="ignore")
    def _stiffness(self, dim: int) -> Array:
        """Return the penalty's curvature over the loss's along each axis, or 0 where it is modest.

        A column that is nearly always 0 has a long axis, along which a round could not follow it.
        """
        binding, here = self.formulation.binding, self.coordinates
        if not binding.penalties or binding.has_barriers:
            return np.zeros(dim)
        at, steps = binding.penalty_at, self.scale * here.basis.T
        bends = np.array([at(here.origin + step) + at(here.origin - step) for step in steps])
        ratios = (bends - 2 * at(here.origin)) * math.sqrt(dim) / (self.level * self.scale)
        return np.where((ratios > settings.STIFF) & np.isfinite(ratios), ratios, 0.0)

    @property
    def _weighed(self) -> Kernel[Any]:
        """The terms that the level and the length are measured on."""
        if self.heavy is None:
            return self._terms
        return self._terms.map(partial(Pieces.with_weight, weight=self.heavy.weight))

    def _take(self, now: Position[Fields], evidence: float) -> float:
        """Return the ε for a choice that needs this evidence, and more where that is cheap."""
        left = now.allowance.left
        wanted = evidence / now.kernel.worth
        wanted = max(wanted, min(settings.FIRM_PULL * wanted, settings.LEAST_SHARE * left))
        return now.allowance.spend(min(wanted, settings.LARGEST_SHARE * left))

    def _outlook(self, radius: float) -> Outlook:
        zero = np.zeros(self.coordinates.dim)
        return Outlook(zero, zero, radius * self.scale, self.scale, self._count <= 1)

    def _level(self, now: Position[Fields]) -> float:
        is_bounded = self.formulation.binding.growth in ("kinked", "saturating")
        clipping = settings.SHORTENING if is_bounded else settings.PROGRAM_CLIPPING
        wanted = clipping * (len(now.w) - 1 / 2) / now.allowance.left
        bulk = settings.TAIL_SHARE * now.kernel.size
        steep = bulk if wanted < bulk / 2 else wanted
        needs = settings.BEYOND_EVIDENCE * now.kernel.size / steep
        for_median = self._take(now, settings.MEDIAN_EVIDENCE)
        needs = min(needs, settings.OPTIONAL_SHARE * now.kernel.worth * now.allowance.left)
        for_walk = self._take(now, max(needs, settings.LEVEL_EVIDENCE))
        choice = level_choice(self.level, steep, for_median, for_walk)
        outlook = self._outlook(_FARTHEST)
        steepness = partial(statistics.closed_form_steepness, outlook, self._euclidean)
        # Long rows are only weighted down, so a level that noise has lifted would gain nothing.
        widest = 1 + math.sqrt(now.kernel.size / steep) if is_bounded else math.inf
        sizes = self._weighed.map(steepness).kept(1)
        level, self._room = choosing.level(choice, sizes, widest), 1.0
        if steep > wanted:
            beyond = wanted / now.kernel.size
            epsilon = self._take(now, settings.BEYOND_EVIDENCE / beyond / settings.LONG_TAIL)
            found = choose_level(sizes, np.asarray, guess=level, beyond=beyond, epsilon=epsilon)
            self._room = max(found / level, 1.0)
        return level

    def _length(self, now: Position[Fields]) -> float:
        is_kinked = self.formulation.binding.growth == "kinked"
        outlook = self._outlook(_FARTHEST)
        least = _RESOLUTION * self.scale if self._count else 1 / _FARTHEST  # Ties at a kink.
        lengths = partial(statistics.closed_form_length, outlook, self.level, least)
        sample, epsilon = few(self._weighed, self._take(now, settings.MEDIAN_EVIDENCE))
        grid, prior = self.scale * 2**_OCTAVES, (1 + np.abs(_OCTAVES)) ** -2
        # A quartile needs twice the evidence of the median, and lies about this factor from it.
        share, factor = (3 / 4, settings.QUARTILE) if is_kinked else (1 / 4, 1 / settings.QUARTILE)
        is_ample = sample.worth * epsilon > 2 * settings.MEDIAN_EVIDENCE
        share, factor = (share, 1.0) if is_ample else (1 / 2, factor)
        length = factor * float(grid[sample.quantile(lengths, grid[:-1], share, prior, epsilon)])
        if is_kinked and self._count and not self._is_restated:
            # Rows can tie at a kink, and smoothing it can push them away. Neither is their spread.
            longest = max(self.scale, float(np.linalg.norm(now.w)) / settings.TRAVELLING)
            length = min(max(length, settings.LEAST_SHRINKING**2 * self.scale), longest)
        origin, basis = self.coordinates.origin, np.abs(self.coordinates.basis).max(axis=1)
        size = float(np.max(np.abs(origin) / np.where(basis > 0, basis, np.inf)))
        return min(max(length, _RESOLUTION * size, 1 / _FARTHEST), _FARTHEST)

    def _domain(self) -> Domain:
        """Return the set to search. Constraints are left out of it for as long as they hold anyway.

        Most projections are not exact. The noise that hides their error grows with the radius.
        """
        here, cones = self.coordinates, self.formulation.cones
        is_free = all(cone.kind == "zero" for cone in cones.cones)
        radius = self.scale * (settings.PROGRAM_RADIUS if is_free else settings.SECTION_RADIUS)
        domain = self._section = section(cones, here.origin, here.basis, radius)
        may_leave = bool(self._pending) if self._is_slack is None else self._is_slack
        if domain.diameter > 0 and (isinstance(domain, Ball | Box) or not may_leave):
            return domain
        self._left_out = domain
        return Ball(here.dim, radius)

    def _round(self, now: Position[Fields]) -> Round:
        binding, coordinates, dim = self.formulation.binding, self.coordinates, len(now.w)
        census = now.kernel.census
        domain = self._domain()
        epsilon, geometry = min(now.allowance.left, now.kernel.remaining), domain._geometry
        lipschitz = self._room * self.level
        forecast = auto.forecast_of(binding.growth, census, epsilon, dim, self.level, self.scale)
        left = settings.LATER_SIGNAL * forecast.signal + float(now.w @ now.w)
        signal = forecast.signal if self._count == 1 else min(left, forecast.signal)
        signal = min(signal, geometry.radius**2 / 2) or signal
        forecast = replace(forecast, lipschitz=lipschitz, euclidean=self._euclidean, signal=signal)
        forecast = replace(forecast, curvature=self.shape.mean_weight * forecast.curvature)
        planned, error = forecast.best(geometry)
        self.error = min(self.error, error / forecast.signal)
        tilt = math.sqrt(forecast.noise / dim) / planned.regularization
        self._drift = math.hypot(self._drift, tilt)
        step: Step = planned
        penalty, terms = None, self._terms
        if binding.penalties:
            parts = parts_of(binding.penalty_pieces(coordinates), domain)
            step, penalty = smoothed(parts, auto.beside_penalty(planned), geometry, None)
        if binding.link is None:
            knots = 2 * pieces.knots_for(census.size, epsilon, dim, binding.forms) // 3
            knots = settings.ROUGH_KNOTS if binding.growth == "coupled" else knots
            outlook = self._outlook(1.0)._replace(middle=domain._center, radius=geometry.radius)
            terms = terms.map(partial(pieces.survey, outlook, step, knots))
            terms = terms.map(partial(pieces.within, step)).kept(0)
        else:
            terms = terms.map(partial(statistics.weighted_down, lipschitz, self._euclidean)).kept(0)
        self._last = Round(terms, step, domain, np.zeros(dim), penalty=penalty)
        return self._last
