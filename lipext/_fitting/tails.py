"""Two votes of the rows that lie far out: on the columns' scales, and on how far the line holds."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from lipext._fitting import settings
from lipext._fitting.design import LARGEST_SCALE, Design, predictions
from lipext._frames.rows import Rows
from lipext._kernel import Kernel
from lipext._types import Array, Index

#: The numbers of times that a scale may be doubled.
_DOUBLINGS = np.arange(21)


def covered(kernel: Kernel[Rows], design: Design, epsilon: float) -> Design:
    """Return the design with wider scales for the columns that have many rows out of bounds.

    Only those rows vote, each for the factors that would bring it in.
    """
    if not len(design.kept):
        return design

    def vote(rows: Rows) -> tuple[Index, Array]:
        excess: Array = np.abs(_values(design, rows)) / settings.BOUND
        return np.frexp(excess)[1], 1.0 * (excess > 1)

    prior = np.exp(-settings.TAIL_ODDS * (_DOUBLINGS > 0) - settings.TAIL_DECAY * _DOUBLINGS)
    cost = settings.OUT_OF_BOUNDS * kernel.size * _DOUBLINGS
    chosen = kernel.elect(vote, np.tri(len(prior)), [prior] * len(design.kept), epsilon, -cost)
    scales = design.numbers.scales.copy()
    with np.errstate(over="ignore"):
        scales[design.kept] = np.minimum(np.ldexp(scales[design.kept], chosen), LARGEST_SCALE)
    return replace(design, numbers=replace(design.numbers, scales=scales))


def widened(kernel: Kernel[Rows], design: Design, w: Array, epsilon: float) -> Design:
    """Return the design with wider bounds on the columns whose far rows follow the line.

    A row beyond `settings.FAR` scales votes for the line if its target is nearer to the line's
    prediction than to the one that stops there.
    """
    if not len(design.kept):
        return design
    near = replace(design, reach=np.minimum(design.reach, settings.FAR))

    def vote(rows: Rows) -> tuple[Index, Array]:
        values, held = _values(design, rows), near.standardise(rows)
        gains = (values - np.clip(values, -settings.FAR, settings.FAR)) * w[: values.shape[1]]
        missed = (held.target - predictions(held, w))[:, None]
        return (np.abs(missed - gains) < np.abs(missed)).astype(np.intp), gains != 0

    priors = [np.array([math.exp(settings.VOTE_ODDS), 1.0])] * len(design.kept)
    holds = kernel.elect(vote, np.diag([settings.VOTE_AGAINST, 1.0]), priors, epsilon)
    reach = design.reach.copy()
    reach[design.kept] *= settings.WIDENING ** np.array(holds)
    return replace(design, reach=reach)


def _values(design: Design, rows: Rows) -> Array:
    """Return the standardised numbers, with zeros in the rows that have no say."""
    values = design.scaled(rows.numbers)
    values = values.toarray() if sparse.issparse(values) else values
    values[np.isnan(rows.target) | (rows.weights is not None and rows.weights == 0)] = 0.0
    return np.asarray(values)
