"""The choice of a few columns, where the evidence could not scale and fit them all.

It comes before scaling, so it cannot know where a column's values lie. It needs no such thing: it
asks which column has a threshold, among all numbers in human units, that best tells high targets
from low ones.
"""

from functools import partial

import numpy as np

from lipext._policy import settings
from lipext._policy.budget import Allowance, sampled
from lipext._policy.levels import share_of
from lipext._policy.magnitudes import USUAL, floats
from lipext._policy.schema import Schema
from lipext._trusted.frames.rows import Rows
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import numbers, raw
from lipext._types import Index

#: Thresholds have this many bits.
_BITS = 3


def count(schema: Schema) -> int:
    """Return how many of the columns without a public scale to choose, or 0 to keep them all."""
    affordable = max(int((schema.evidence - settings.SCREEN_BASE) / settings.SCREEN_COST), 1)
    is_crowded = np.isnan(schema.scales).sum() > settings.CROWDED * affordable
    has_high_targets = schema.intercept and schema.models == 1
    return affordable * bool(is_crowded and has_high_targets and affordable <= settings.MOST_CHOSEN)


def needs(chosen: int) -> float:
    """Return the evidence for `choose_columns`."""
    return settings.MEAN_EVIDENCE * (chosen > 0) + settings.SPLIT_EVIDENCE * chosen


def choose_columns(kernel: Kernel[Rows], among: Index, chosen: int, allowance: Allowance) -> Index:
    """Return so many of the numeric columns `among`, one after the other."""
    share = min(share_of(kernel, raw.is_positive, allowance).value / allowance.heard, 1.0)
    (edges, prior), others = floats(_BITS, USUAL), among
    for _ in range(chosen):
        sample, epsilon = sampled(kernel, allowance.take(settings.SPLIT_EVIDENCE), len(others))
        answers = partial(numbers.with_leanings, others, share)
        others = np.delete(others, sample.split(answers, len(others), edges, prior, epsilon))
    return np.setdiff1d(among, others)
