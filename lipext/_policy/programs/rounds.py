"""The rounds of a program. Each is solved in variables that are zero at the point so far."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from lipext._localization.recursive import Round
from lipext._policy import settings
from lipext._policy.budget import Allowance, few
from lipext._policy.forecast import Forecast
from lipext._policy.programs.coordinates import Axes, inverse_of
from lipext._policy.programs.formulation import Formulation
from lipext._policy.programs.gauges import Gauge
from lipext._policy.programs.measures import Measures
from lipext._policy.programs.region import Region
from lipext._policy.rounds import Localization, Position, Shape
from lipext._policy.schedules import auto
from lipext._policy.schedules.smoothing import Kinks, held_at_zero, smoothed, with_zeros
from lipext._trusted.arithmetic import norms
from lipext._trusted.binding import Fields
from lipext._trusted.coordinates import Coordinates
from lipext._trusted.kernel import Kernel
from lipext._trusted.kernel.steps import Step
from lipext._trusted.penalties import SmoothPenalty, parts_of
from lipext._trusted.rows import numbers, pieces, statistics
from lipext._types import Array, Mask

#: A move is given up once this many looks have shown it to overshoot.
_MOST_LOOKS = 3


def shape_of(dim: int, mean_weight: float = 1.0) -> Shape:
    """Return the shape of dense rows, whose ℓ1 noise would equal that of the Euclidean norm."""
    norm = math.sqrt(dim * (dim + 1) / 2)
    return Shape(dim=dim, norm=norm, square=dim, stored=dim, heard=1.0, mean_weight=mean_weight)


def first_noise(shape: Shape) -> float:
    """Return the most noise that a first round may have. It must also pay for its choices."""
    return min(settings.FIRST_NOISE, shape.noise(1, settings.ROUND_EVIDENCE / shape.mean_weight))


@dataclass(repr=False, eq=False)
class ProgramRounds(Localization[Fields]):
    """Moves the origin of some `coordinates` towards the optimum.

    Attributes
    ----------
    least_distance : float
        The optimum may be at least this far away, whatever the records' slopes suggest.
    """

    formulation: Formulation
    coordinates: Coordinates
    measures: Measures
    least_distance: float = 0.0
    _is_slack: bool | None = field(init=False, default=None)  # Whether no constraint binds.
    _is_stiff: bool = field(init=False, default=False)
    _drift: float = field(init=False, default=0.0)  # Of a weight that no record sees.
    _terms: Kernel[Any] = field(init=False)
    _last: tuple[Round, Region] | None = field(init=False, default=None)
    _moved: Array = field(init=False)

    @classmethod
    def of(
        cls, kernel: Kernel[Fields], formulation: Formulation, here: Coordinates, measures: Measures
    ) -> "ProgramRounds":
        shape = shape_of(here.dim, 1.0 if measures.heavy is None else measures.heavy.mean)
        return cls(kernel, shape, 1.0, formulation, here, measures)

    @property
    def first_noise(self) -> float:
        return first_noise(self.shape)

    def run(self, epsilon: float) -> Array:
        """Spend `epsilon`, and return the weights."""
        if self.formulation.public is not None:
            return self._by_mean_slope(epsilon)
        price = self._price_of_a_look(self.kernel, epsilon)
        looks = Allowance(max(2 * price, min(_MOST_LOOKS * price, settings.LEAST_SHARE * epsilon)))
        u = self._localize(np.zeros(self.coordinates.dim), epsilon - looks.left)
        self._move(u, self.kernel, looks, price)
        return self.coordinates.origin

    def restate(self, formulation: Formulation, axes: Axes) -> None:
        """Go on with another loss or set, from the nearest point of that."""
        origin, self.measures.is_comparable = self.coordinates.origin, False
        if formulation.cones is not self.formulation.cones:
            margin = self.measures.length / settings.PROGRAM_RADIUS
            origin = formulation.feasible(origin, axes, margin)
        self.formulation, self.coordinates = formulation, replace(self.coordinates, origin=origin)

    def along(self, directions: Array, w: Array) -> "ProgramRounds":
        """Return rounds that go on from `w` in other `directions`."""
        measures = replace(self.measures, is_comparable=False, euclidean=None)
        if measures.rounds:  # A few steep records must not make the optimum seem far away.
            measures.longest = settings.LONG_TAIL * measures.length
        return self.of(self.kernel, self.formulation, Coordinates(w, directions), measures)

    def with_zeros(self, doubtful: Mask) -> Array:
        """Return the weights, with the zeros that a penalty holds.

        A `doubtful` weight is zero too, unless it is larger than noise alone would make it, or a
        constraint or a penalty ties it to the others.
        """
        here, binding = self.coordinates, self.formulation.binding
        if self._last is None:
            return here.origin
        (last, region), held = self._last, np.zeros(len(doubtful), bool)
        place = region.allowed, replace(here, origin=here.weights(-self._moved)), self._moved
        if isinstance(last.penalty, SmoothPenalty):
            held = held_at_zero(Kinks(last.penalty, binding.penalty_pieces()), last.step, *place)
        w = with_zeros(held, *place) if held.any() else here.origin
        units = norms(here.basis)
        sizes = np.abs(w) / np.where(units > 0, units, np.inf)
        if not (doubtful := doubtful & (sizes < 2 * settings.SURE * self._drift)).any():
            return w
        safer = with_zeros(held | doubtful, *place)
        moved = np.linalg.norm(inverse_of(here.basis) @ (safer - w))
        is_alone = moved <= math.hypot(*sizes[doubtful], self._drift / settings.SURE)
        is_cheap = binding.penalty_at(safer) <= binding.penalty_at(w)
        return safer if is_alone and is_cheap else w

    def probe(self, epsilon: float) -> float:
        """Return the length at the origin, with no round."""
        now = self._position(self.kernel, epsilon, np.zeros(self.coordinates.dim))
        self.measures.choose(now, self.formulation.binding, self.coordinates)
        return self.measures.length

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
        self.measures.level, doubt = gauge.level, error * math.sqrt(here.dim)
        self.error = min((doubt / gauge.level) ** 2 * here.dim, 1.0)
        origin = minimized(self.formulation, here, slope, settings.DOUBT * doubt)
        self.coordinates = replace(here, origin=origin)
        return origin

    # Between two rounds

    def _price_of_a_look(self, kernel: Kernel[Fields], epsilon: float) -> float:
        """Return the ε for one look at the loss, or 0 if that is needless or dear."""
        needs = 2 * settings.CHECK_EVIDENCE / kernel.worth
        generous = min(settings.FIRM_PULL * needs, settings.LEAST_SHARE * epsilon / _MOST_LOOKS)
        price = max(needs, generous)
        is_cheap = 2 * price < settings.OPTIONAL_SHARE * epsilon
        return price if self.formulation.binding.may_soar and is_cheap else 0.0

    def _has_risen(self, u: Array, kernel: Kernel[Fields], epsilon: float) -> bool:
        """Say whether a move surely raises the loss.

        The changes choose their own level, but not one so low as to hide what rare events gain,
        or the few far rows that the round has heeded.
        """
        here, binding = self.coordinates, self.formulation.binding
        sample, epsilon = few(kernel, min(epsilon, kernel.remaining))
        changes = partial(binding.loss_over, here.origin, here.weights(u))
        level = self.measures.room * self.measures.level
        steep = level * float(np.linalg.norm(u)) / math.sqrt(here.dim) or 1.0
        rows = sample.map(partial(numbers.as_column, changes))
        (mean,), error = Gauge(steep).change(rows, epsilon, steep / settings.LONG_TAIL)
        return bool(mean > settings.SURE * error)

    def _move(self, u: Array, kernel: Kernel[Fields], allowance: Allowance, price: float) -> None:
        """Take a round's result, halved for each look that shows it to have overshot.

        A slope that soars is clipped at a level that was chosen where it was low. So the result may
        lie on the barrier of records too few to be seen, and the move stops a little short of it.
        """
        if self._last is not None and u.any():
            region = self._last[1]
            if region.leaves_out:
                self._is_slack = region.allowed.contains(u)
            u = region.nearest(u)
        if self.formulation.binding.has_barriers:
            u = u * (1 - math.sqrt(self.error) / 2)
        for _ in range(_MOST_LOOKS):
            epsilon = allowance.spend(price) if u.any() else 0.0
            if not (epsilon and self._has_risen(u, kernel, epsilon)):
                break
            u, self.measures.longest = u / 2, float(np.linalg.norm(u)) / settings.TRAVELLING
        else:
            u = np.zeros_like(u)
        self._moved = u
        self.coordinates = replace(self.coordinates, origin=self.coordinates.weights(u))

    def _sampled(self, epsilon: float, part: float) -> tuple[Kernel[Fields], float]:
        return few(self.kernel, epsilon)

    def _measure(self, now: Position[Fields]) -> bool:
        price = self._price_of_a_look(now.kernel, now.allowance.left)
        self._move(now.w, now.kernel, now.allowance, price)
        binding, measures = self.formulation.binding, self.measures
        before = replace(measures)
        self._terms = measures.choose(now, binding, self.coordinates)
        if not measures.rounds and (factors := self._stiffness()).any():
            basis = self.coordinates.basis / np.sqrt(1 + factors)
            self.coordinates, self._is_stiff = replace(self.coordinates, basis=basis), True
            self._terms = measures.choose(now, binding, self.coordinates)
        measures.rounds += 1
        measures.longest, measures.is_comparable = math.inf, True
        levels, lengths = measures.level / before.level, measures.length / before.length
        has_changed = min(levels, lengths, 1 / math.sqrt(levels)) < settings.UNSETTLED
        is_travelling = bool(np.linalg.norm(now.w) > settings.TRAVELLING * before.length)
        return before.is_comparable and (has_changed or is_travelling)

    @np.errstate(all="ignore")
    def _stiffness(self) -> Array:
        """Return the penalty's curvature over the loss's along each axis, or 0 where it is modest.

        A column that is nearly always 0 has a long axis, along which a round could not follow it.
        """
        binding, here, length = self.formulation.binding, self.coordinates, self.measures.length
        if not binding.penalties or binding.has_barriers:
            return np.zeros(here.dim)
        ahead, behind = (
            binding.penalties_at(here.origin + t * here.basis.T) for t in (length, -length)
        )
        bends = ahead + behind - 2 * binding.penalty_at(here.origin)
        ratios = bends * math.sqrt(here.dim) / (self.measures.level * length)
        return np.where((ratios > settings.STIFF) & np.isfinite(ratios), ratios, 0.0)

    # A round

    def _radius(self) -> float:
        """The solver's error grows with the radius, most beside inequalities or a stiff penalty."""
        is_free = all(cone.kind == "zero" for cone in self.formulation.cones.cones)
        if is_free and not self._is_stiff:
            least = self.least_distance / settings.SECTION_RADIUS
            return settings.PROGRAM_RADIUS * max(self.measures.length, least)
        distance = self.measures.distance(self.formulation.binding)
        return max(settings.SECTION_RADIUS * distance, self.least_distance)

    def _forecast(self, now: Position[Fields], radius: float) -> Forecast:
        binding, measures = self.formulation.binding, self.measures
        epsilon = min(now.allowance.left, now.kernel.remaining)
        usual = auto.forecast_of(
            binding.growth, now.kernel.census, epsilon, len(now.w), measures.level, measures.length
        )
        signal = measures.distance(binding) ** 2
        if measures.rounds > 1:
            signal = min(settings.LATER_SIGNAL * signal + float(now.w @ now.w), signal)
        signal = max(signal, self.least_distance**2)
        signal = min(signal, radius**2 / 2) or signal
        return replace(
            usual,
            lipschitz=measures.room * measures.level,
            curvature=self.shape.mean_weight * usual.curvature,
            euclidean=measures.euclidean,
            signal=signal,
        )

    def _round(self, now: Position[Fields]) -> Round:
        binding, here, measures = self.formulation.binding, self.coordinates, self.measures
        may_leave = bool(self._pending) if self._is_slack is None else self._is_slack
        region = Region.around(self.formulation.cones, here, self._radius(), may_leave)
        domain, geometry = region.searched, region.searched._geometry
        forecast = self._forecast(now, geometry.radius)
        planned, error = forecast.best(geometry)
        if measures.stiffness > 1:
            # More curvature costs ridge, which a few records are worth only if the error is small.
            stiffness = min(measures.stiffness, max(settings.HARM * forecast.signal / error, 1.0))
            planned = replace(forecast, peak=stiffness * forecast.peak).best(geometry)[0]
        self.error = min(self.error, error / forecast.signal)
        tilt = math.sqrt(forecast.noise / here.dim) / planned.regularization
        self._drift = math.hypot(self._drift, tilt)
        step: Step = planned
        penalty, terms = None, self._terms
        if binding.penalties:
            parts = parts_of(binding.penalty_pieces(here), domain)
            step, penalty = smoothed(parts, auto.beside_penalty(planned), geometry, None)
        if binding.link is None:
            knots = pieces.knots_for(step.size, step.epsilon, here.dim, binding.forms)
            knots = settings.ROUGH_KNOTS if binding.growth == "coupled" else 2 * knots // 3
            outlook = measures.outlook(here.dim)._replace(
                middle=domain._center, radius=geometry.radius
            )
            terms = terms.map(partial(pieces.survey, outlook, step, knots))
            terms = terms.map(partial(pieces.within, step))
        else:
            terms = terms.map(partial(statistics.weighted_down, step.lipschitz, measures.euclidean))
        self._last = Round(terms.kept(0), step, domain, np.zeros(here.dim), penalty=penalty), region
        return self._last[0]
