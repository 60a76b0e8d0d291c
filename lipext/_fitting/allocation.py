"""How an estimator divides its ε. Everything here is a function of public numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lipext._fitting import scaling, settings
from lipext._fitting.families import Family, Hinge, Logistic
from lipext._fitting.schema import Schema
from lipext._localization.plan import Plan, Spend
from lipext._trusted.budget.budget import spendable
from lipext._trusted.noise import shares

#: Limits on shares of ε.
_MOST_FOR_A_LEVEL, _LEAST_FOR_THE_FIT = 0.04, 0.25
#: The line for scaling has room for this many zooms, though most columns need none.
_ZOOMS_A_COLUMN = 7
#: The most weights and classes of a multinomial fit.
_MOST_JOINT, _MOST_CLASSES = 2048, 24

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
    # Flags share the evidence of other columns, so the need grows more slowly than their number.
    hopeless = settings.HOPELESS * (0.5 + has_target) + settings.HOPELESS_PER_COLUMN * columns**0.9
    if evidence < hopeless * schema.models**0.5 or not schema.width:
        purpose = "class frequencies" if schema.classes else "a constant prediction"
        return _divided(schema, [("constant", purpose, 1.0)], _CONSTANT_NOTE)
    level = min(share_for(settings.LEVEL_EVIDENCE, schema), _MOST_FOR_A_LEVEL)
    zooms = _ZOOMS_A_COLUMN * settings.ZOOM_EVIDENCE * (columns + 1) / evidence
    for_scaling = min(share_for(scaling.needs(columns), schema) + zooms, settings.SCALING_SHARE)
    for_classes = max(level / 2, settings.CLASSES_SHARE) * (
        4 if isinstance(schema.class_weight, str) else 1
    )
    weightings = schema.weighted + (schema.persons and evidence > settings.HISTORY_EVIDENCE) / 2
    is_hinge = isinstance(family, Hinge) and schema.intercept
    parts = [
        *others,
        ("scaling", "scaling: centres and scales", for_scaling * (columns > 0)),
        ("tails", "scaling: tails", _for_a_vote(settings.TAILS, evidence) * schema.unscaled.any()),
        ("weights", "the largest weight of a row or person", 2 * level * weightings),
        ("frequencies", "class frequencies", for_classes * (schema.classes > 0)),
        ("check", "check that both classes are predicted", level * is_hinge / schema.models),
        (
            "bounds",
            "how far the line holds",
            _for_a_vote(settings.VOTE, evidence) * (not (schema.flags.all() or schema.classes)),
        ),
    ]
    parts = [part for part in parts if part[2]]
    rest = max(1 - sum(part[2] for part in parts), _LEAST_FOR_THE_FIT)
    fit = (
        "fit each class against the rest"
        if schema.models > 1 and not is_multinomial(schema, family)
        else "fit"
    )
    return _divided(schema, [*parts, ("fit", fit, rest)], _FIT_NOTE)


def _for_a_vote(vote: settings.Vote, evidence: float) -> float:
    needed = vote.evidence / evidence
    return 0.0 if needed > vote.hopeless else float(np.clip(needed, vote.least, vote.most))


def is_multinomial(schema: Schema, family: Family) -> bool:
    """Whether all classes are fitted at once. That has less noise, but a larger Hessian."""
    weights = (schema.width + 1) * schema.classes
    return (
        isinstance(family, Logistic)
        and schema.classes > 2
        and weights <= _MOST_JOINT
        and schema.classes <= _MOST_CLASSES
    )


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
