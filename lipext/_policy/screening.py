"""The choice of a few columns, where the evidence could not scale and fit them all.

It comes before scaling, so it cannot know where a column's values lie. It needs no such thing: it
asks which column has a threshold, among all numbers in human units, that best tells high targets
from low ones.
"""

from functools import partial

import numpy as np

from lipext._policy import settings
from lipext._policy.budget import Allowance, Stage, sampled
from lipext._policy.levels import means
from lipext._policy.magnitudes import USUAL, floats
from lipext._policy.schema import Schema
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import numbers, raw
from lipext._types import Rows

#: Thresholds have this many bits.
_BITS = 3
#: Each choice takes a pass over the table, and weighs a thousand thresholds in every column. So
#: there are at most this many choices, among at most this many columns.
_MOST_CHOSEN, _MOST_COLUMNS = 16, 128


def count(schema: Schema, spare: float) -> int:
    """Return how many columns to choose for this `spare` evidence, or 0 to keep them all."""
    affordable = max(int(spare / settings.CHOSEN_EVIDENCE), 1)
    is_crowded = settings.CROWDED * affordable < np.isnan(schema.scales).sum() <= _MOST_COLUMNS
    has_high_targets = schema.intercept and schema.models == 1
    return affordable * bool(is_crowded and has_high_targets and affordable <= _MOST_CHOSEN)


def stage(chosen: int) -> Stage | None:
    """Return the line of the plan for `choose`."""
    needs = 3 * settings.MEAN_EVIDENCE + settings.SPLIT_EVIDENCE * chosen
    return Stage(f"choice of {chosen} of the numeric columns", needs) if chosen else None


def choose(
    kernel: Kernel[Rows], schema: Schema, chosen: int, high: float | None, allowance: Allowance
) -> Schema:
    """Keep so many of the columns without a public scale. `high` is as in `Baseline`."""
    if high is None:
        epsilon, heard = allowance.take(3 * settings.MEAN_EVIDENCE), allowance.heard
        (share,), error = means(kernel, raw.is_positive, 0.0, 1.0, epsilon=epsilon, heard=heard)
        high = float(share) if abs(share - 1 / 2) > 3 / 2 * error else 1 / 2  # Ties skew it.
    (edges, prior), others = floats(_BITS, USUAL), np.flatnonzero(np.isnan(schema.scales))
    for _ in range(chosen):
        sample, epsilon = sampled(kernel, allowance.take(settings.SPLIT_EVIDENCE), len(others))
        answers = partial(numbers.with_leanings, others, high)
        others = np.delete(others, sample.split(answers, len(others), edges, prior, epsilon))
    return schema.without(others)
