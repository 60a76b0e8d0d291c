"""The fit of every estimator: private coordinates, recursive localization, and a last check."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lipext._localization.plan import Plan, Spend
from lipext._policy import correlations, screening, settings, weights
from lipext._policy.budget import Allowance, Stage, divide, opened
from lipext._policy.design import Design
from lipext._policy.families.base import Baseline, Family
from lipext._policy.features import KINDS, Numbers
from lipext._policy.intervals import refit
from lipext._policy.schema import Model, Schema
from lipext._policy.training import Trained, Training
from lipext._trusted.budget import spendable
from lipext._trusted.kernel import Kernel
from lipext._trusted.noise import shares
from lipext._trusted.rows import raw
from lipext._types import Rows

CONSTANT_NOTE = (
    "n is too small to learn from the columns at this ε, so the model is a constant. More "
    "records, a larger ε, fewer columns or public scales would help."
)
_FIT_NOTE = (
    "Each round of the fit is certified objective perturbation. Its C, β and λ follow from the "
    "private choices before it, so they are not listed. The other lines are what an ordinary "
    "table needs. A stage may take less or more, and the fit gets the rest: the sum is the limit."
)


@dataclass(frozen=True, repr=False, eq=False)
class Pipeline:
    """What a fit will do, from public facts alone."""

    schema: Schema
    family: Family

    @cached_property
    def stages(self) -> dict[object, Stage]:
        """The lines of the plan other than the fit, in order, by the key that `_Run` opens."""
        schema, family = self.schema, self.family
        stages: dict[object, Stage | None] = {
            "weights": weights.stage(schema) if self.can_learn or schema.weighted else None,
            "target": family.stage(schema),
        }
        if self.can_learn:
            stages["screening"] = screening.stage(self.chosen)
            stages |= {kind: kind.stage(self._planned) for kind in KINDS}
            stages |= Training.stages(self._planned, family)
        return {key: stage for key, stage in stages.items() if stage}

    @cached_property
    def plan(self) -> Plan:
        schema, epsilon = self.schema, spendable(self.schema.epsilon)
        lines, note = {"a constant model": 1.0}, CONSTANT_NOTE
        if self.can_learn:
            parts = divide(self.stages, schema.evidence)
            lines = {stage.purpose: parts[key] for key, stage in self.stages.items()}
            fit, note = 1 - sum(parts.values()), _FIT_NOTE
            if part := self.share_of_intervals * fit:
                lines["intervals: Hessian and covariance"] = part
            lines["fit"] = fit - part
        return Plan(
            size=schema.size,
            dim=schema.dim * schema.models,
            epsilon=schema.epsilon,
            schedule="estimator",
            extension="closed-form",
            phases=(),
            spends=tuple(map(Spend, lines, shares(epsilon, list(lines.values())))),
            notes=(note,),
            unit="person" if schema.persons else "record",
            neighbors=schema.neighbors,
        )

    @cached_property
    def share_of_intervals(self) -> float:
        """The part of the fit's ε that measures its errors, on an ordinary table."""
        return parts.ingredients if (parts := self._shares_for_intervals) else 0.0

    @cached_property
    def chosen(self) -> int:
        """How many numeric columns the evidence can afford, or 0 if there is no need to choose."""
        if self._shares_for_intervals:  # A column that is left out would bias the others.
            return 0
        return screening.count(self.schema, self._spare)

    @property
    def needs_of_constant(self) -> float:
        """The evidence that the constant model needs."""
        stage = self.family.stage(self.schema)
        return stage.evidence if stage else 0.0

    @property
    def can_find_a_constant(self) -> bool:
        """Whether the evidence is at least half of what the constant model needs."""
        return 2 * self.schema.evidence >= self.needs_of_constant

    @cached_property
    def can_learn(self) -> bool:
        """Whether the evidence is enough to scale the columns and learn from them."""
        needed = settings.COLUMN_EVIDENCE * self._planned.unscaled.sum()
        needed += settings.SPLIT_EVIDENCE * self.chosen
        return bool(self._spare >= needed and self.schema.encoding.names)

    def run(self, kernel: Kernel[Rows], advance: Callable[[int], object]) -> Model:
        """Spend the kernel's ε. `advance` is told of each stage that is done."""
        return _Run(self, kernel.map_with_counts(raw.with_weights), advance).fit()

    @cached_property
    def _shares_for_intervals(self) -> refit.Division | None:
        """None, unless intervals are wanted and could be finite."""
        equation = self.family.equation if self.schema.inference else None
        return refit.divide(self.schema.rank, self.schema.moment_evidence, equation)

    @property
    def _spare(self) -> float:
        """The evidence that one model has beyond what a fit of no columns needs."""
        needed = settings.FIT_EVIDENCE + self.needs_of_constant
        return self.schema.evidence / math.sqrt(self.schema.models) - needed

    @cached_property
    def _planned(self) -> Schema:
        """The schema with as many columns as the fit will have."""
        unscaled = np.flatnonzero(np.isnan(self.schema.scales))
        by_cost = unscaled[np.argsort(self.schema.flags[unscaled], kind="stable")]
        return self.schema.without(by_cost[self.chosen :]) if self.chosen else self.schema


@dataclass(repr=False, eq=False)
class _Run:
    """One run of a pipeline. `heard` is the share of the units that have a say."""

    pipeline: Pipeline
    kernel: Kernel[Rows]
    advance: Callable[[int], object]
    heard: float = 1.0

    def fit(self) -> Model:
        schema, family = self.pipeline.schema, self.pipeline.family
        self.kernel, self.heard, mean_weight = weights.settle(
            self.kernel, schema, family, self._open("weights")
        )
        # From here on, the plan is that of a table of the units that have a say.
        schema = replace(schema, size=math.ceil(schema.size * self.heard))
        pipeline = self.pipeline = Pipeline(schema, family)
        baseline = family.baseline(self.kernel, schema, mean_weight, self._open("target"))
        self.kernel = baseline.kernel
        if pipeline.can_learn:  # And what a hard constant has overrun is gone.
            epsilon = self.kernel.remaining + 2 * pipeline.needs_of_constant / schema.worth
            schema = replace(schema, epsilon=min(schema.epsilon, epsilon))
            pipeline = self.pipeline = Pipeline(schema, family)
        is_hopeful = pipeline.can_learn and baseline.scale > 0
        design = self._find_design(baseline, is_hopeful)
        if not (is_hopeful and design.dim):
            return _model(baseline, [Trained.constant(design, each) for each in baseline.families])

        bound = family.bound * settings.BOUND * math.sqrt(schema.evidence)
        bound = max(bound, settings.NEAREST)
        design, wants_errors = design.within(bound), pipeline.share_of_intervals > 0
        allowance = self._open("range")
        families = [each.with_range(self.kernel, allowance) for each in baseline.families]
        mixing = None
        if not wants_errors:  # Intervals have coordinates of their own.
            mixing = correlations.find_mixing(self.kernel, design, self._open("mixing"))
        training = Training(
            kernel=self.kernel,
            design=design,
            bound=bound,
            mixing=mixing,
            heard=self.heard,
            mean_weight=baseline.mean_weight,
            wants_errors=wants_errors,
        )
        count = len(families)
        lines = [self._open(key).line / count for key in ("bounds", "check", "last")]
        models = [
            training.run(each, self.kernel.remaining / (count - done), *lines)
            for done, each in enumerate(families)
        ]
        return _model(baseline, models)

    def _open(self, key: object) -> Allowance:
        """Return a stage's allowance: its part of what is left, and more if it must overrun.

        The constant comes first, so the weights and the target may take much more.
        """
        schema, stages = self.pipeline.schema, self.pipeline.stages
        if key not in stages:
            return Allowance(0.0, heard=self.heard)
        self.advance(1)
        remaining = self.kernel.remaining
        allowance = replace(opened(stages, key, remaining, schema.worth), heard=self.heard)
        if key == "target" and not self.pipeline.can_learn:
            # A mean gains from all that is left, so the steps before it take only their needs.
            has_mean = not self.pipeline.family.is_bounded
            line = min(allowance.needs / schema.worth, remaining) if has_mean else remaining
            return replace(allowance, left=remaining, line=line, is_last=True)
        if key in ("weights", "target"):
            allowance.left = settings.MOST_AT_ONCE * remaining
        return allowance

    def _find_design(self, baseline: Baseline, is_hopeful: bool) -> Design:
        """Find the private coordinates. A fit without hope has no numeric column, and no text."""
        schema, kernel, chosen = self.pipeline.schema, self.kernel, self.pipeline.chosen
        if not is_hopeful:
            schema = schema.without(np.arange(len(schema.scales)))
        elif chosen:
            allowance = self._open("screening")
            schema = screening.choose(kernel, schema, chosen, baseline.high, allowance)
        numbers, *others = (
            kind.find(kernel, schema, self._open(kind) if is_hopeful else Allowance(0.0))
            for kind in KINDS
        )
        assert isinstance(numbers, Numbers)
        return Design(schema.encoding, numbers, tuple(others), schema.sparse)


@np.errstate(all="ignore")
def _model(baseline: Baseline, models: list[Trained]) -> Model:
    """Return to the user's units. A model that floats cannot hold becomes its centre."""
    design, _, (low, high), sandwich = models[-1]
    scores, encoding = len(baseline.families[0].constant), design.encoding
    matrix = np.vstack([each.w.reshape(design.dim, scores).T for each in models])
    if scores > 1:  # A softmax is the same for any common part of its scores.
        matrix -= matrix.mean(axis=0)
    coefficients, intercepts = design.restore(baseline.scale * matrix)
    intercepts = intercepts + baseline.center
    largest = np.abs(coefficients).max(initial=0.0) * (len(encoding.nominal) + 2)
    if not np.isfinite(np.abs(intercepts) + largest).all():
        coefficients[:], intercepts[:], sandwich = 0.0, baseline.center, None
    model = Model(
        encoding,
        coefficients,
        intercepts,
        bounds=encoding.spread(design.numbers.limits(), [[-np.inf], [np.inf]]),
        centers=encoding.spread(design.numbers.centers, 0.0),
        score_bounds=(baseline.center + low, baseline.center + high),
        multinomial=scores > 1,
        warnings=tuple(text for each in design.features for text in each.warnings(encoding)),
    )
    if sandwich is None:
        return model
    moves = np.column_stack(design.restore(baseline.scale * np.eye(design.dim)))
    return model._replace(errors=sandwich.errors(moves))
