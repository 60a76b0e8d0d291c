"""The rows' weights: how many units have a say, and a cap on the heaviest."""

import math
from functools import partial

import numpy as np

from lipext._policy import settings
from lipext._policy.budget import Allowance, Stage
from lipext._policy.families.base import Family
from lipext._policy.levels import choose_level, means, share_of
from lipext._policy.magnitudes import find_magnitudes
from lipext._policy.schema import Schema
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import numbers, raw
from lipext._types import Rows

#: Levels around a usual weight of this, or of its inverse, are still floats.
_HEAVIEST = 1e290


def stage(schema: Schema) -> Stage | None:
    """Return the line of the plan for `settle`, unless every unit is known to weigh 1."""
    needs = settings.MEAN_EVIDENCE * (schema.weighted or schema.blanks)
    if _has_cap(schema):
        needs += 2 * settings.LEVEL_EVIDENCE + settings.TARGET_EVIDENCE / 2
        needs += (2 * settings.MAGNITUDE_EVIDENCE + _for_heavy_rows(schema)) * schema.weighted
    return Stage("the rows' weights", needs) if needs else None


def settle(
    kernel: Kernel[Rows], schema: Schema, family: Family, allowance: Allowance
) -> tuple[Kernel[Rows], float, float]:
    """Return the rows with weights of at most 1, the share that has a say, and the mean weight.

    A person weighs as much as their rows together. Weights are capped as gradients are clipped.
    """
    heard = 1.0
    if allowance.left and (schema.weighted or schema.blanks):
        share, error = share_of(kernel, raw.has_say, allowance)
        heard = 1.0 if share > max(1 - settings.SURE * error, 1 / 2) else share
        allowance.heard, allowance.line = heard, allowance.line / heard
    if not (allowance.left and _has_cap(schema)):
        is_uneven = schema.persons or schema.weighted
        return kernel.map(partial(raw.capped, math.ulp(0.0))) if is_uneven else kernel, heard, heard
    usual, most = settings.WINDOW, math.inf
    if schema.weighted:
        view = kernel.map(partial(numbers.as_column, raw.positive_weights))
        found = find_magnitudes(view, 1, allowance)
        usual = float(np.clip(np.nan_to_num(found.sizes[0], nan=1.0), 1 / _HEAVIEST, _HEAVIEST))
        # A cap of k usual weights may leave the fit only 1/k of its evidence.
        most = max(schema.evidence * heard / (settings.FIT_EVIDENCE * schema.dim), settings.WINDOW)
    factor = settings.SHORTENING if family.is_bounded else settings.CLIPPING
    beyond = min(2 * factor * schema.dim**1.5 / (schema.evidence * heard), 1 / 2)
    heaviest = _level(kernel, usual, beyond, allowance, 2 * settings.LEVEL_EVIDENCE)
    if schema.weighted and 2 * heaviest < min(most * usual, _HEAVIEST):
        heaviest = _raised_for_heavy_rows(kernel, schema, heaviest, beyond, allowance)
    kernel = kernel.map(partial(raw.capped, min(heaviest, most * usual)))
    mean, _ = share_of(kernel, raw.weights, allowance, settings.TARGET_EVIDENCE / 2)
    return kernel, heard, min(mean, heard)


def _level(
    kernel: Kernel[Rows], guess: float, beyond: float, allowance: Allowance, evidence: float
) -> float:
    epsilon, heard = allowance.take(evidence), allowance.heard
    return choose_level(
        kernel, raw.positive_weights, guess=guess, beyond=beyond, epsilon=epsilon, heard=heard
    )


def _raised_for_heavy_rows(
    kernel: Kernel[Rows], schema: Schema, level: float, beyond: float, allowance: Allowance
) -> float:
    """Choose the level again if a small group weighs far more, as a balanced rare class does."""
    heard, low = allowance.heard, 2 * level
    evidence = heard * _for_heavy_rows(schema)
    (mean,), error = means(kernel, raw.weights, low, 2 * low, epsilon=allowance.take(evidence))
    if mean <= low + settings.SURE * error:
        return level
    heavy = (mean / low - 1) / heard
    evidence = max(evidence, 2 * settings.LEVEL_EVIDENCE / heavy)  # Only they can lift it.
    return max(_level(kernel, low, min(beyond, heavy / 2), allowance, evidence), low)


def _has_cap(schema: Schema) -> bool:
    """Whether to choose a cap. With little evidence, all units that have a say count alike."""
    is_cheap = settings.LEAST_SHARE * schema.evidence > settings.LEVEL_EVIDENCE
    return (schema.weighted or schema.persons) and is_cheap


def _for_heavy_rows(schema: Schema) -> float:
    """Return the evidence for counting the rows that weigh far more than the first level."""
    return settings.LEAST_SHARE / 2 * schema.evidence
