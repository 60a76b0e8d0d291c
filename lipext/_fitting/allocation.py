"""How an estimator divides its ε. Everything here is a function of public numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lipext._fitting import scaling, settings
from lipext._fitting.families import Family
from lipext._fitting.schema import Schema
from lipext._localization.plan import Plan, Spend
from lipext._privacy import shares, spendable

_CONSTANT_NOTE = (
    "n is too small to learn from the columns at this ε, so the model is a constant. More "
    "records, a larger ε, fewer columns or public scales would help."
)
_FIT_NOTE = (
    "Each fit is certified objective perturbation. Its C, β and λ follow from the private choices "
    "before it, so they are not listed. What a line turns out not to need goes to the fit."
)


@dataclass(frozen=True)
class Allocation:
    """The lines of a plan, by the key under which the policy asks for each."""

    lines: dict[str, Spend]
    plan: Plan

    def __getitem__(self, key: str) -> float:
        return self.lines[key].epsilon if key in self.lines else 0.0


def share_for(evidence: float, schema: Schema) -> float:
    """Return the share of ε for a step that needs this evidence: more than that, if it is cheap."""
    return float((evidence / (schema.size * schema.epsilon)) ** settings.GENEROSITY)


def to_scale(schema: Schema) -> int:
    """Return the number of columns, with the target and the weights, that have no scale."""
    has_target = not schema.classes and math.isnan(schema.target[1])
    return int(schema.unscaled.sum()) + has_target + schema.weighted


def allocate(
    schema: Schema, family: Family, others: Sequence[tuple[str, str, float]] = ()
) -> Allocation:
    """Divide all of ε. `others` are further lines: a key, a purpose and a share of ε each."""
    evidence, columns = schema.size * schema.epsilon, to_scale(schema)
    has_target = not schema.classes and math.isnan(schema.target[1])
    hopeless = settings.HOPELESS * (0.5 + has_target) + settings.HOPELESS_PER_COLUMN * columns**0.8
    if evidence < hopeless * schema.models**0.5 or not schema.width:
        purpose = "class frequencies" if schema.classes else "a constant prediction"
        return _divided(schema, [("constant", purpose, 1.0)], _CONSTANT_NOTE)
    choice = min(share_for(settings.CHOICE_EVIDENCE, schema) / 2, 0.04)
    parts = list(others)
    if columns:
        most = (
            share_for(scaling.needs(columns), schema)
            + 5 * settings.ZOOM_EVIDENCE * (columns + 1) / evidence
        )
        parts.append(("scaling", "scaling: centres and scales", min(most, settings.SCALING_SHARE)))
    if schema.persons:
        parts.append(("history", "the usual number of rows of a person", choice))
    if schema.classes:
        parts.append(("frequencies", "class frequencies", choice / 2))
    if not schema.flags.all():
        parts.append(("bounds", "how far the line holds", settings.VOTE_SHARE))
    rounds = 1 if schema.classes else 2 + (schema.epsilon >= 10)
    chosen = (family.choices * (rounds + 1) + family.weights_rows + 1) * schema.models
    parts.append(("levels", "choose the levels to clip at", min(choice * chosen, 0.2)))
    parts.append(("fit", "fit", max(1 - sum(part[2] for part in parts), 0.25)))
    return _divided(schema, parts, _FIT_NOTE)


def _divided(schema: Schema, parts: Sequence[tuple[str, str, float]], note: str) -> Allocation:
    epsilons = shares(spendable(schema.epsilon), [share for _, _, share in parts])
    lines = {key: Spend(text, each) for (key, text, _), each in zip(parts, epsilons, strict=True)}
    width = schema.width - len(schema.levels) * schema.intercept + schema.intercept
    plan = Plan(
        size=schema.size,
        dim=int(np.maximum(width, 1)) * schema.models,
        epsilon=schema.epsilon,
        schedule="estimator",
        extension="closed-form",
        phases=(),
        spends=tuple(lines.values()),
        notes=(note,),
        unit="person" if schema.persons else "record",
    )
    return Allocation(lines, plan)
