"""The fit of a program: private coordinates, recursive localization, and a last check."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from lipext._localization.plan import Phase, Plan, Spend, Unit
from lipext._localization.population import progress_bar
from lipext._policy import correlations, scaling, settings
from lipext._policy.budget import Allowance, Stage, divide, opened
from lipext._policy.levels import Excess, means
from lipext._policy.programs.coordinates import (
    Axes,
    Moments,
    axes_of,
    find_moments,
    inverse_of,
    length_in,
)
from lipext._policy.programs.formulation import Formulation
from lipext._policy.programs.gauges import Gauge
from lipext._policy.programs.measures import Measures
from lipext._policy.programs.rounds import ProgramRounds, first_noise, shape_of
from lipext._policy.programs.start import find_start
from lipext._policy.programs.totals import Stages, Totals
from lipext._policy.programs.weights import find_heavy
from lipext._policy.rounds import round_shares
from lipext._policy.schedules import auto
from lipext._policy.schedules.moment import LARGEST_LEVEL
from lipext._policy.schedules.task import LAST_CHECK
from lipext._trusted.binding import Binding, Fields
from lipext._trusted.budget import spendable
from lipext._trusted.coordinates import Coordinates
from lipext._trusted.domains.ball import Ball
from lipext._trusted.kernel import Kernel
from lipext._trusted.kernel.census import Census
from lipext._trusted.losses.links import Growth
from lipext._trusted.losses.structure.pieces import Pieces
from lipext._trusted.noise import shares
from lipext._trusted.rows import numbers, pieces
from lipext._trusted.rows.totals import Entries
from lipext._types import Array

CENTERING = "centring: the records' own minima"
_BALANCE = "the intercept again, with less clipping"
TOO_SMALL = (
    "n is too small to learn from the columns at this ε, so only what treats all records alike, "
    "such as an intercept, is fitted. More records, a larger ε or fewer weights would help."
)
_NOTE = (
    "The rounds are those of an ordinary table, in units of a privately chosen level and length, "
    "whose choice each pays for. A stage may take less or more, and the rounds get the rest. If "
    "the weights have yet to settle, the last round is split. The sum is the limit."
)
_IF_SCALED = "If the model proves to be scaled already, all that is left goes to its rounds."


@dataclass(frozen=True, kw_only=True, eq=False)
class Pipeline:
    """What the fit of a program will do, from public numbers alone.

    Attributes
    ----------
    epsilon : float
        What the count has left.
    dim, columns : int
        The numbers of weights, and of the columns that multiply them.
    has_lookups, is_weighted : bool
        Whether a private index picks weights, and whether records weigh their own terms.
    may_soar : bool
        As in `Binding`.
    has_domain : bool
        Whether the user has bounded the weights, and so may have scaled the columns too.
    has_totals : bool
        Whether totals other than the objective must be measured.
    constants : int
        The number of totals without the weights that the program needs beforehand.
    """

    census: Census
    epsilon: float
    unit: Unit
    dim: int
    columns: int
    growth: Growth
    has_lookups: bool = False
    is_weighted: bool = False
    may_soar: bool = False
    has_domain: bool = False
    has_totals: bool = False
    constants: int = 0

    @classmethod
    def of(cls, binding: Binding, census: Census, epsilon: float, unit: Unit) -> "Pipeline":
        return cls(
            census=census,
            epsilon=epsilon,
            unit=unit,
            dim=binding.domain.dim,
            columns=binding.columns.count,
            growth=binding.growth,
            has_lookups=bool(binding.columns.lookups),
            is_weighted=binding.is_weighted,
            may_soar=binding.may_soar,
        )

    @property
    def evidence(self) -> float:
        return self.census.worth * self.epsilon

    @property
    def can_learn(self) -> bool:
        """Whether the evidence is enough to scale the columns and learn from them."""
        return self.evidence >= self._needs

    @property
    def is_cheap(self) -> bool:
        """Whether private coordinates would cost a model that is scaled already only a little."""
        return self.evidence >= 2 * self._needs

    @property
    def _needs(self) -> float:
        for_weights = settings.COLUMN_EVIDENCE * (self.dim + self.columns)
        return settings.FIT_EVIDENCE + settings.ROUND_EVIDENCE + for_weights

    @cached_property
    def stages(self) -> dict[object, Stage]:
        """The lines of the plan other than the rounds, in order."""
        has_columns = self.can_learn and self.columns > 0
        is_risky = settings.COLUMN_EVIDENCE * self.dim > settings.HARM * self.evidence
        each = max(2 * settings.FIT_EVIDENCE, 2 * settings.OPTIONAL_SHARE * self.evidence)
        for_mean = settings.MEAN_EVIDENCE * self.columns
        for_root = settings.FIT_EVIDENCE * self.may_soar
        stages: dict[object, Stage | int | None] = {
            "constants": self.constants
            and Stage("the means that the program is stated with", each * self.constants),
            "probe": self.has_domain
            and self.growth != "affine"
            and Stage("whether the model is scaled already", settings.FIT_EVIDENCE + for_mean),
            "scales": has_columns
            and Stage("scaling: the columns' centres and scales", scaling.needs(self.columns)),
            "mixing": has_columns and correlations.stage_for(self.columns, self.evidence),
            "start": Stage(CENTERING, settings.MEDIAN_EVIDENCE + for_root),
        }
        if self.has_totals:
            needs = settings.LARGEST_SHARE * self.evidence
            stages["totals"] = Stage("the means in constraints and norms", needs)
        elif has_columns or (self.can_learn and self.has_lookups):
            for_weights = settings.OPTIONAL_SHARE * self.evidence
            stages["weights"] = self.is_weighted and Stage("the records' weights", for_weights)
            is_biased = has_columns and is_risky and self.growth == "growing" and not self.may_soar
            stages["constant"] = is_biased and Stage("the intercept alone", settings.FIT_EVIDENCE)
            stages["check"] = Stage(LAST_CHECK, settings.CHECK_EVIDENCE)
            stages["balance"] = is_biased and Stage(_BALANCE, settings.FIT_EVIDENCE)
        return {key: stage for key, stage in stages.items() if isinstance(stage, Stage)}

    @cached_property
    def plan(self) -> Plan:
        lines, shape = divide(self.stages, self.evidence), shape_of(self.dim)
        fit = 1 - sum(lines.values())
        noise = shape.noise(self.census.worth, fit * self.epsilon)
        rounds = round_shares(noise, first_noise(shape))[::-1]
        parts = shares(spendable(self.epsilon), [*lines.values(), *fit * rounds / rounds.sum()])
        geometry = Ball(self.dim, settings.PROGRAM_RADIUS)._geometry
        steps = (
            auto.forecast_of(self.growth, self.census, epsilon, self.dim, 1.0, 1.0).best(geometry)
            for epsilon in parts[len(lines) :]
        )
        return Plan(
            size=self.census.size,
            dim=self.dim,
            epsilon=self.epsilon,
            schedule="auto",
            extension="closed-form",
            phases=(Phase(rounds=tuple(step for step, _ in steps)),),
            spends=tuple(map(Spend, (stage.purpose for stage in self.stages.values()), parts)),
            notes=(_NOTE, *[_IF_SCALED] * self.has_domain, *[TOO_SMALL] * (not self.can_learn)),
            unit=self.unit,
            neighbors=self.census.neighbors,
        )


def is_adaptive(plan: Plan) -> bool:
    """Say whether a plan is a `Pipeline`'s, whose rounds follow from what its stages find."""
    return any(spend.purpose == CENTERING for spend in plan.spends)


@dataclass(repr=False, eq=False)
class Run:
    """One run of a pipeline.

    Attributes
    ----------
    blanks : bool
        Whether some rows may have no say.
    progress : bool
        Whether to show a bar over the stages.
    """

    pipeline: Pipeline
    kernel: Kernel[Fields]
    blanks: bool
    progress: bool
    _advance: Callable[[int], object] = field(init=False, default_factory=lambda: lambda _: None)

    def is_scaled(self, formulation: Formulation) -> bool:
        """Say whether slopes turn over a fair part of the domain, in the weights as they are.

        A loose domain makes them turn far sooner, and so does a column that dwarfs the others.
        A sign constraint can put a loose domain's centre far from the records, so 0 is tried too.
        Columns that are not centred show in another way: all rows point in nearly one direction.
        """
        if "probe" not in self.pipeline.stages:
            return False
        binding, count, allowance = formulation.binding, self.pipeline.columns, self._open("probe")
        domain, columns = binding.domain, binding.columns
        radius, zero = domain._geometry.radius, np.zeros(domain.dim)
        is_lopsided = np.linalg.norm(domain._center) > settings.LOPSIDED and domain.contains(zero)
        for point in (domain._center, zero)[: 1 + is_lopsided]:
            here = Coordinates(point, domain._span())
            rounds = ProgramRounds.of(self.kernel, formulation, here, Measures(length=radius))
            if rounds.probe(allowance.take(settings.FIT_EVIDENCE)) < radius / settings.LOOSE:
                return False
        has_one = columns.multiples[columns.sources == 0].any()
        if not count or count + has_one < 2:
            return True
        rows = self.kernel.map(binding.column_values).map(partial(numbers.directions, has_one))
        epsilon = allowance.take(settings.MEAN_EVIDENCE * count)
        mean, error = rows.means(np.asarray, count + 1, epsilon, "euclidean")
        return bool(mean @ mean - len(mean) * error**2 < settings.PARALLEL)

    def means(self, constants: Entries, is_last: bool) -> Array:
        """Return the means of terms without the weights, which the program needs to be stated."""
        allowance = opened(
            self.pipeline.stages, "constants", self.kernel.remaining, self.kernel.worth
        )
        zero = np.zeros(self.pipeline.dim)
        epsilon = (self.kernel.remaining if is_last else allowance.line) / constants.count
        terms = (partial(constants.values, place, zero) for place in range(constants.count))
        return np.concatenate([Gauge().mean(self.kernel.map(term), epsilon)[0] for term in terms])

    @np.errstate(all="ignore")  # Released numbers may be of any size, and no fit may warn.
    def fit(
        self, formulation: Formulation, center: Array | None = None, totals: Totals | None = None
    ) -> Array:
        """Spend the kernel's ε, and return the weights. A domain's `center` is a guess at them."""
        with progress_bar(len(self.pipeline.stages) + 1, self.progress) as self._advance:
            w = self._fit(formulation, center, totals)
            self._advance(1)
        return w

    def _fit(self, formulation: Formulation, center: Array | None, totals: Totals | None) -> Array:
        axes = self._axes(formulation)
        basis = formulation.basis(axes)
        w = formulation.feasible(np.zeros(len(basis)), axes)
        if center is not None and length_in(basis, center - w) < settings.PROGRAM_RADIUS:
            w = center
        binding = formulation.binding if totals is None else totals.balanced.binding
        allowance = self._open("start")
        if not self.pipeline.can_learn:
            allowance = replace(allowance, left=self.kernel.remaining, is_last=True)
        start = find_start(self.kernel, binding, axes, Coordinates(w, basis), allowance)
        # A root has the right scores, which a wide margin from the constraints would change.
        w = formulation.feasible(start.w, axes, settings.ROOT_MARGIN if start.is_root else 1.0)
        if not self.pipeline.can_learn:
            basis = axes.alike(basis)
        if not basis.size or self.kernel.remaining * self.kernel.worth < settings.FIT_EVIDENCE:
            return w
        here, measures = Coordinates(w, basis), Measures.of(binding, start)
        if "weights" in self.pipeline.stages:
            terms = cast(Kernel[Pieces], self.kernel.map(partial(binding.terms, here)))
            measures.heavy = find_heavy(terms.map(pieces.weights).kept(1), self._open("weights"))
        rounds = ProgramRounds.of(self.kernel, formulation, here, measures)
        if totals is None:
            return self._minimized(rounds, axes, start.is_root)
        self._advance(1)
        return Stages(self.kernel, totals, rounds, axes).run()

    def _minimized(self, rounds: ProgramRounds, axes: Axes, is_root: bool) -> Array:
        """Run the rounds of a plain objective, and compare their result with a constant model."""
        formulation, here = rounds.formulation, rounds.coordinates
        plain, basis, constant = here.origin, here.basis, axes.constant(here.basis)
        has_intercept = constant.shape[1] == 1  # These stages could not afford several.
        if (epsilon := self._open("constant").line) and has_intercept:
            rounds = rounds.along(constant, plain)
            rounds = rounds.along(basis, plain := rounds.run(epsilon))
        check, balance = (self._open(key).line for key in ("check", "balance"))
        balance *= has_intercept
        rounds.run(self.kernel.remaining - check - balance)
        fitted = rounds.with_zeros(axes.doubtful)
        if check:
            if not is_root:  # The fit has the better intercept.
                plain = plain + _part_along(constant, basis, fitted - plain)
                plain = formulation.feasible(plain, axes, rounds.measures.length)
            fitted = self._checked(rounds, plain, fitted, self.kernel.remaining - balance)
        if not balance or constant[fitted == 0].any():
            return fitted
        return rounds.along(constant, fitted).run(self.kernel.remaining)

    def _checked(self, rounds: ProgramRounds, plain: Array, fitted: Array, epsilon: float) -> Array:
        """Return as much of the way from the `plain` weights to the `fitted` as seems to gain."""
        way = fitted - plain
        moved = length_in(rounds.coordinates.basis, way) / math.sqrt(rounds.coordinates.dim)
        level = float(np.fmin(rounds.measures.level * moved / 2, LARGEST_LEVEL**2)) or 1.0
        rises = partial(rounds.formulation.binding.loss_over, plain, fitted)
        (mean,), error = means(self.kernel, rises, -level, level, epsilon=epsilon)
        part = Excess(float(mean), error, level).part_to_keep(rounds.error)
        return fitted if part == 1 else plain + part * way

    def _open(self, key: object) -> Allowance:
        stages = self.pipeline.stages
        if key not in stages:
            return Allowance(0.0)
        self._advance(1)
        return opened(stages, key, self.kernel.remaining, self.kernel.worth)

    def _axes(self, formulation: Formulation) -> Axes:
        binding, count = formulation.binding, self.pipeline.columns
        moments = Moments.unknown(count)
        if "scales" in self.pipeline.stages:
            columns = self.kernel.map(binding.column_values)
            moments = find_moments(columns, binding, self._open, self.blanks)
        return axes_of(binding.columns, moments, formulation.cones)


def _part_along(directions: Array, basis: Array, way: Array) -> Array:
    """Return the part of a move of the weights that lies along some orthonormal `directions`."""
    inverse = inverse_of(basis)
    return np.asarray(directions @ ((inverse @ directions).T @ (inverse @ way)))
