"""Takes the correlations out of the numeric columns, for the rounds.

Noise is of one size in every direction, so it swamps those in which correlated columns vary little.
Flags and levels are left as they are, since mixing would fill their zeros and lengthen the rows.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lipext._policy import settings
from lipext._policy.budget import Allowance, Chunk, Stage, sampled
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows.design import Mixing
from lipext._types import Array, Rows

if TYPE_CHECKING:  # These load scikit-learn, which a program does without.
    from lipext._policy.design import Design
    from lipext._policy.schema import Schema


def stage(schema: "Schema") -> Stage | None:
    """Return the line of an estimator's plan."""
    count = int((~schema.flags & ~np.isinf(schema.scales)).sum())
    return None if schema.sparse else stage_for(count, schema.evidence)


def stage_for(count: int, evidence: float) -> Stage | None:
    """Return the line for so many columns. Those that turn out to be flags will not need theirs."""
    most = settings.OPTIONAL_SHARE * evidence
    if count < 2 or needs(2) > most:
        return None
    return Stage("the columns' correlations", min(needs(count), most))


class Correlations(NamedTuple):
    """The scaled columns' means, and their covariance by its eigenvalues and eigenvectors."""

    means: Array
    variances: Array
    axes: Array
    is_resolved: bool  # Whether the least variance stands clear of the noise.


def find_mixing(kernel: Kernel[Rows], design: "Design", allowance: Allowance) -> Mixing | None:
    """Return an estimator's change of variables, if it has one."""
    places = np.flatnonzero(design.numbers.indicators == 0)
    rows = partial(design.columns.numbers.with_one, places)
    found = find(kernel, rows, len(places), allowance, is_centered=design.has_intercept)
    if found is None:
        return None
    return Mixing(places, found.means, found.axes / np.sqrt(found.variances) @ found.axes.T)


def find(
    kernel: Kernel[Chunk],
    with_one: Callable[[float, Chunk], Array],
    count: int,
    allowance: Allowance,
    is_centered: bool = True,
) -> Correlations | None:
    """Measure `count` columns, unless that is too dear or would gain little.

    `with_one` returns each row's columns and a 1, over their length or a given one if that is more.
    """
    if not (allowance.line and 2 <= count <= settings.MOST_MIXED):
        return None
    if needs(count) > allowance.needs:
        return None
    rows = partial(with_one, math.sqrt(2 * (count + 1)))  # Twice the usual squared length.
    sample, epsilon = sampled(kernel, allowance.take(needs(count)), count)
    moments, deviation = sample.second_moments(rows, count + 1, epsilon)
    total = max(moments[-1, -1], deviation)
    means = moments[-1, :-1] / total * is_centered
    values, vectors = np.linalg.eigh(moments[:-1, :-1] / total - np.outer(means, means))
    if settings.COLLINEAR * values[0] > values[-1]:
        return None
    floor = math.sqrt(count / 2) * deviation / total + settings.LEAST_VARIANCE
    return Correlations(means, np.maximum(values, 0) + floor, vectors, values[0] > 2 * floor)


def needs(count: int) -> float:
    """Return the evidence for the correlations of so many columns."""
    return float(settings.MOMENTS_EVIDENCE * (count + 2) ** 2.5)
