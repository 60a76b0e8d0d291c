"""Takes the correlations out of the numeric columns, for the rounds.

Noise is of one size in every direction, so it swamps those in which correlated columns vary little.
Flags and levels are left as they are, since mixing would fill their zeros and lengthen the rows.
"""

import math
from functools import partial

import numpy as np

from lipext._policy import settings
from lipext._policy.budget import Allowance, Stage, sampled
from lipext._policy.design import Design
from lipext._policy.schema import Schema
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows.design import Mixing
from lipext._types import Rows


def stage(schema: Schema) -> Stage | None:
    """Return the line of the plan. Columns that turn out to be flags will not need theirs."""
    count = int((~schema.flags & ~np.isinf(schema.scales)).sum())
    most = settings.OPTIONAL_SHARE * schema.evidence
    if count < 2 or schema.sparse or _needs(2) > most:
        return None
    return Stage("the columns' correlations", min(_needs(count), most))


def find_mixing(kernel: Kernel[Rows], design: Design, allowance: Allowance) -> Mixing | None:
    """Return the change of variables, unless it is too dear or would gain little."""
    places = np.flatnonzero(design.numbers.indicators == 0)
    count = len(places)
    if not (allowance.line and 2 <= count <= settings.MOST_MIXED):
        return None
    if _needs(count) > allowance.needs:
        return None
    # Rows are shortened past twice the usual squared length. The last entry of each is 1.
    rows = partial(design.columns.numbers.with_one, places, math.sqrt(2 * (count + 1)))
    sample, epsilon = sampled(kernel, allowance.take(_needs(count)), count)
    moments, deviation = sample.second_moments(rows, count + 1, epsilon)
    total = max(moments[-1, -1], deviation)
    means = moments[-1, :-1] / total * design.has_intercept
    values, vectors = np.linalg.eigh(moments[:-1, :-1] / total - np.outer(means, means))
    if settings.COLLINEAR * values[0] > values[-1]:
        return None
    floor = math.sqrt(count / 2) * deviation / total + settings.LEAST_VARIANCE
    return Mixing(places, means, vectors / np.sqrt(np.maximum(values, 0) + floor) @ vectors.T)


def _needs(count: int) -> float:
    return float(settings.MOMENTS_EVIDENCE * (count + 2) ** 2.5)
