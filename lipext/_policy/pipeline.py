"""The fit of every estimator: private coordinates, recursive localization, and a last check."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from lipext._localization.plan import Plan, Spend
from lipext._policy import checks, intervals, settings
from lipext._policy.budget import Allowance, Stage
from lipext._policy.design import Design
from lipext._policy.families.base import Baseline, Family
from lipext._policy.features import OTHER_KINDS, Numbers, screening
from lipext._policy.levels import choose_level, share_of
from lipext._policy.magnitudes import find_magnitudes
from lipext._policy.rounds import Rounds, Shape
from lipext._policy.schema import Errors, Model, Schema
from lipext._trusted.budget.budget import spendable
from lipext._trusted.frames.rows import Rows
from lipext._trusted.kernel import Kernel
from lipext._trusted.noise import shares
from lipext._trusted.rows import numbers, raw
from lipext._types import Array

CONSTANT_NOTE = (
    "n is too small to learn from the columns at this ε, so the model is a constant. More "
    "records, a larger ε, fewer columns or public scales would help."
)
_FIT_NOTE = (
    "Each round of the fit is certified objective perturbation. Its C, β and λ follow from the "
    "private choices before it, so they are not listed. Each other line is a limit: what it turns "
    "out not to need goes to the fit, or to the constant if too few rows have a say."
)


@dataclass(frozen=True, repr=False, eq=False)
class Pipeline:
    """What a fit will do, from public facts alone."""

    schema: Schema
    family: Family

    @cached_property
    def stages(self) -> dict[object, Stage]:
        """The lines of the plan other than the fit, by the key under which `_Run` opens each."""
        schema, family, level = self.schema, self.family, settings.LEVEL_EVIDENCE
        stages: dict[object, Stage | None] = {"target": family.stage(schema)}
        if needs := _weights_evidence(schema):
            stages = {"weights": Stage("the rows' weights", needs)} | stages
        if self.can_learn(schema.evidence):
            stages |= {kind: kind.stage(schema) for kind in (Numbers, *OTHER_KINDS)}
            stages["intervals"] = intervals.stage(schema, family)
            vote = Stage("how far the line holds", settings.VOTE_EVIDENCE)
            is_worthwhile = vote.share(schema.evidence) < settings.LARGEST_SHARE / 3
            if family.votes_on_bounds and is_worthwhile and not schema.flags.all():
                stages["bounds"] = vote
            if family.bound < 1:
                stages["range"] = Stage("the range of the targets", 2 * level)
            needs = (level + settings.CHECK_EVIDENCE) * schema.models
            stages["check"] = Stage("check against a constant", needs)
        return {key: stage for key, stage in stages.items() if stage}

    @cached_property
    def epsilons(self) -> tuple[float, ...]:
        """The ε of each stage on an ordinary table, and last the fit's."""
        parts = [stage.share(self.schema.evidence) for stage in self.stages.values()]
        rest = max(1 - sum(parts), settings.LARGEST_SHARE / 2)
        return shares(spendable(self.schema.epsilon), [*parts, rest])

    @cached_property
    def plan(self) -> Plan:
        schema = self.schema
        if self.can_learn(schema.evidence):
            purposes = [*(stage.purpose for stage in self.stages.values()), "fit"]
            spends, note = tuple(map(Spend, purposes, self.epsilons)), _FIT_NOTE
        else:
            spends, note = (Spend("a constant model", spendable(schema.epsilon)),), CONSTANT_NOTE
        return Plan(
            size=schema.size,
            dim=schema.dim * schema.models,
            epsilon=schema.epsilon,
            schedule="estimator",
            extension="closed-form",
            phases=(),
            spends=spends,
            notes=(note,),
            unit="person" if schema.persons else "record",
        )

    @property
    def can_find_a_constant(self) -> bool:
        """Whether the evidence is at least half of what the constant model needs."""
        stage = self.stages.get("target")
        return stage is None or 2 * self.schema.evidence >= stage.evidence

    def can_learn(self, evidence: float) -> bool:
        """Whether this evidence is enough to scale the columns and learn from them."""
        schema = self.schema
        columns = screening.count(schema) or (np.isnan(schema.scales) & ~schema.flags).sum()
        target = self.family.stage(schema)
        needed = settings.CONSTANT_EVIDENCE + settings.COLUMN_EVIDENCE * columns
        needed += settings.TARGET_FACTOR * target.evidence if target else 0.0
        return bool(evidence >= needed * math.sqrt(schema.models) and schema.encoding.names)

    def run(self, kernel: Kernel[Rows], advance: Callable[[int], object]) -> Model:
        """Spend all of the kernel's ε. `advance` is told of each stage that is done."""
        return _Run(self, kernel.map_with_counts(raw.with_weights), advance).fit()


@dataclass(repr=False, eq=False)
class _Run:
    """One run of a pipeline.

    Attributes
    ----------
    heard, mean_weight : float
        The share of the units that have a say, and their mean weight, once they are measured.
    """

    pipeline: Pipeline
    kernel: Kernel[Rows]
    advance: Callable[[int], object]
    heard: float = 1.0
    mean_weight: float = 1.0
    errors: Callable[[Array], Errors] | None = None

    def fit(self) -> Model:
        schema, family = self.pipeline.schema, self.pipeline.family
        if "weights" in self.pipeline.stages:
            self._weigh(self._open("weights"))
        baseline = family.baseline(self.kernel, schema, self.mean_weight, self._open("target"))
        self.kernel, self.mean_weight = baseline.kernel, baseline.mean_weight
        is_hopeful = (
            self._can_learn and baseline.scale > 0 and self.kernel.remaining > schema.epsilon / 4
        )
        design = self._find_design(is_hopeful)
        starts = [_start(each, design, schema.intercept) for each in baseline.families]
        if not (is_hopeful and design.dim):
            return _model(design, baseline, starts, (-np.inf, np.inf))

        score_bounds = baseline.families[0].score_bounds(self.kernel, self._open("range"))
        bound = family.bound * settings.BOUND * math.cbrt(schema.evidence * self.heard / design.dim)
        design = design.within(bound := max(bound, settings.NEAREST))
        weights = []
        for done, (each, start) in enumerate(zip(baseline.families, starts, strict=True)):
            epsilon = self.kernel.remaining / (len(starts) - done)
            design, w = self._train(design, each, start, bound, score_bounds, epsilon, len(starts))
            weights.append(w)
        model = _model(design, baseline, weights, score_bounds)
        if self.errors is None:
            return model
        moves = design.restore(baseline.scale * np.eye(design.dim))
        return model._replace(errors=self.errors(np.column_stack(moves)))

    @property
    def _can_learn(self) -> bool:
        return self.pipeline.can_learn(self.pipeline.schema.evidence * self.heard)

    def _open(self, key: object) -> Allowance:
        """Return a stage's allowance. A constant model divides all that is left by its needs."""
        pipeline, stage = self.pipeline, self.pipeline.stages.get(key)
        if stage is None:
            return Allowance(0.0, 0.0, self.heard)
        self.advance(1)
        epsilon, remaining = pipeline.schema.epsilon, self.kernel.remaining
        wanted = stage.share(pipeline.schema.evidence * self.heard) * epsilon
        if key == "target" and not self._can_learn:
            if pipeline.family.is_bounded:
                wanted = remaining
            return Allowance(
                remaining,
                min(wanted * settings.CONST_PRICE, remaining) / stage.evidence,
                self.heard,
                is_last=True,
            )
        left = min(settings.STAGE_MOST * epsilon, settings.MOST_AT_ONCE2 * remaining)
        return Allowance(left, min(wanted, left) / stage.evidence, self.heard)

    def _weigh(self, allowance: Allowance) -> None:
        """Count the units that have a say, and bring their weights to at most 1."""
        schema = self.pipeline.schema
        if schema.weighted or schema.blanks:
            share, error = share_of(self.kernel, raw.has_say, allowance)
            self.heard = self.mean_weight = 1.0 if share > 1 - 3 * error else share
            allowance.heard, allowance.price = self.heard, allowance.price / self.heard
        if not (schema.weighted or schema.persons):
            return
        usual = settings.WINDOW
        if schema.weighted:
            view = self.kernel.map(partial(numbers.as_column, raw.positive_weights))
            found = find_magnitudes(view, 1, allowance)
            usual = float(np.clip(np.nan_to_num(found.sizes[0], nan=1.0), 1e-290, 1e290))
        factor = settings.SHORTENING if self.pipeline.family.is_bounded else settings.CLIPPING
        beyond = factor * 2 * schema.dim**1.5 / (schema.evidence * self.heard)
        heaviest = choose_level(
            self.kernel,
            raw.positive_weights,
            guess=usual,
            beyond=min(beyond, 1 / 2),
            epsilon=allowance.take(2 * settings.LEVEL_EVIDENCE),
            heard=self.heard,
        )
        self.kernel = self.kernel.map(partial(raw.capped, heaviest))
        self.mean_weight = min(share_of(self.kernel, raw.weights, allowance).value, self.heard)

    def _find_design(self, is_hopeful: bool) -> Design:
        schema, nothing = self.pipeline.schema, Allowance(0.0, 0.0)
        kinds = (Numbers, *OTHER_KINDS)
        found, *others = (
            kind.find(self.kernel, schema, self._open(kind) if is_hopeful else nothing)
            for kind in kinds
        )
        assert isinstance(found, Numbers)
        if not is_hopeful:
            found = replace(found, scales=found.scales + np.inf)
        return Design(schema.encoding, found, tuple(others))

    def _train(
        self,
        design: Design,
        family: Family,
        start: Array,
        bound: float,
        score_bounds: tuple[float, float],
        epsilon: float,
        models: int,
    ) -> tuple[Design, Array]:
        """Fit one model, settle the bounds, calibrate the scores, and check the result."""
        kernel, intercept = self.kernel, self.pipeline.schema.intercept
        leave = max(kernel.remaining - epsilon, 0.0) if epsilon < kernel.remaining else 0.0
        vote, check = (self._wanted(key) / models for key in ("bounds", "check"))
        vote *= bool(design.columns.numbers.width) and bound > 1.5 * settings.NEAREST
        epsilon = max(epsilon - vote - check, epsilon / 2)
        norm, square = design.typical
        shape = Shape(
            dim=len(start),
            norm=norm,
            square=square,
            stored=design.columns.stored,
            heard=self.heard,
            mean_weight=self.mean_weight,
            may_be_empty=design.may_be_empty,
        )
        noise = shape.noise(kernel.size, epsilon)
        rounds = Rounds(design.standardised(kernel), shape, family, family.scale)
        if "intervals" in self.pipeline.stages and (
            later := intervals.share(kernel.size, design, family, shape, epsilon + check)
        ):
            later *= epsilon + check
            w = rounds.run(start, epsilon + check - later)
            later = later if vote else kernel.remaining
            w, self.errors = intervals.refit(kernel, design, family, shape, w, rounds.scale, later)
            if vote:
                loss, stake = (
                    family.loss(rounds.scale),
                    rounds.slope * rounds.scale * settings.STAKE,
                )
                design = checks.vote_on_bounds(
                    kernel, design, loss, w, bound=bound, stake=stake, epsilon=kernel.remaining
                )
            return design, w
        balance = 0.0
        if intercept and not family.is_bounded:
            before = kernel.remaining
            tail = rounds.tail(start, family.loss(1.0), epsilon)
            epsilon -= before - kernel.remaining
            balance = (
                epsilon
                * settings.BALANCE
                * min((tail - 1) / settings.BAL_TAIL, 1)
                * min(math.sqrt(noise) / settings.BAL_NOISE, 1) ** 0.5
            )
            balance *= balance * kernel.size * self.heard > settings.BAL_LEAST
            epsilon -= balance
            shape = rounds.shape = replace(shape, clipping=tail**-settings.SKEW)
        calibration = 0.0
        if (
            len(start) == design.dim > 2
            and math.sqrt(noise) * (settings.CAL_B if family.is_bounded else settings.CAL_U)
            > settings.CALIBRATE_FROM
        ):
            calibration = (
                epsilon
                * (settings.CAL_SB if family.is_bounded else settings.CAL_SU)
                * min(10 / design.dim, 1) ** settings.CAL_P
            )
        w = rounds.run(start, epsilon - calibration)
        loss, stake = family.loss(rounds.scale), rounds.slope * rounds.scale
        if vote:
            vote = min(
                vote, (kernel.remaining - leave - calibration - balance) * vote / (vote + check)
            )
            design = checks.vote_on_bounds(
                kernel, design, loss, w, bound=bound, stake=stake * settings.STAKE, epsilon=vote
            )
            rounds.kernel = kernel.map(design.columns.standardise)
        if calibration:
            w = rounds.calibrate(w, start, intercept, calibration)
        factor = checks.best_factor(
            rounds.kernel,
            loss,
            w,
            constant=family.constant * intercept,
            bounds=score_bounds,
            stake=stake,
            noise=noise,
            allowance=Allowance(kernel.remaining - leave - balance, 0.0, self.heard),
            width=shape.stored,
        )
        w = start + factor * (w - start)
        if balance:
            w[-1] += checks.imbalance(
                rounds.kernel, loss, w, score_bounds, rounds.slope, self.heard, self.mean_weight
            )
        return design, w

    def _wanted(self, key: str) -> float:
        allowance = self._open(key)
        return allowance.price * self.pipeline.stages[key].evidence if allowance.left else 0.0


def _weights_evidence(schema: Schema) -> float:
    needs = settings.MEAN_EVIDENCE * (schema.weighted or schema.blanks)
    if schema.weighted or schema.persons:
        needs += 2 * settings.LEVEL_EVIDENCE + settings.MEAN_EVIDENCE
    return needs + 2 * settings.MAGNITUDE_EVIDENCE * schema.weighted


def _start(family: Family, design: Design, intercept: bool) -> Array:
    """Return the weights of the constant model, as a matrix of columns by scores in C order."""
    start = np.zeros((design.dim, len(family.constant)))
    if intercept:
        start[-1] = family.constant
    return start.ravel()


@np.errstate(all="ignore")
def _model(
    design: Design, baseline: Baseline, weights: list[Array], score_bounds: tuple[float, float]
) -> Model:
    """Return to the user's units. A model that floats cannot hold becomes its centre."""
    scores = len(baseline.families[0].constant)
    matrix = np.vstack([w.reshape(design.dim, scores).T for w in weights])
    if scores > 1:  # A softmax is the same for any common part of its scores.
        matrix -= matrix.mean(axis=0)
    coefficients, intercepts = design.restore(baseline.scale * matrix)
    intercepts, encoding = intercepts + baseline.center, design.encoding
    largest = np.abs(coefficients).max(initial=0.0) * (len(encoding.nominal) + 2)
    if not np.isfinite(np.abs(intercepts) + largest).all():
        coefficients[:], intercepts[:] = 0.0, baseline.center
    low, high = (baseline.center + each for each in score_bounds)
    return Model(
        encoding,
        coefficients,
        intercepts,
        bounds=encoding.spread(design.numbers.limits(), [[-np.inf], [np.inf]]),
        centers=encoding.spread(design.numbers.centers, 0.0),
        score_bounds=(low, high),
        multinomial=scores > 1,
        warnings=tuple(text for each in design.features for text in each.warnings(encoding)),
    )
