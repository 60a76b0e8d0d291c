"""The vote of the far rows on how far a log-linear law holds.

The exponential magnifies a far value, and a few dozen wild predictions can outweigh a whole total.
So bounds start nearer than a linear model's, and the vote may move them in as well as out.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from lipext._fitting import tails
from lipext._fitting.design import Design, predictions
from lipext._fitting.log_linear import LogLinear
from lipext._fitting.samples import sampled
from lipext._trusted.frames.rows import Rows
from lipext._trusted.kernel import Kernel
from lipext._types import Array, Index

#: The bounds of the fit, over a linear model's.
NEARER = 0.4
#: The factors by which the vote may move a bound, and the log odds against either.
INWARDS, OUTWARDS, ODDS = 0.4, 2.5, 5.0
#: The odds against moving in fall, to the second, as a column's effect at its bound passes this.
LARGE_EFFECT, LEAST_ODDS = 2.5, 2.0
#: A row has a whole vote once it gains this much, times the slope at which rows are clipped.
WHOLE_VOTE = 0.2


def voted(
    kernel: Kernel[Rows], design: Design, family: LogLinear, w: Array, slope: float, epsilon: float
) -> Design:
    """Return the design with each bound moved in or out, if that lowers the deviance.

    A row votes with what it would gain or lose. `slope` is where the fit clipped a typical row.
    """
    count, reach = len(design.kept), design.reach[design.kept]
    if not np.isfinite(reach).any():
        return design

    def vote(rows: Rows) -> tuple[Index, Array]:
        far = tails.beyond(design, rows, INWARDS * reach.min())
        gains = np.zeros((len(rows.target), 2, count))
        if len(far.rows):
            parts: list[Any] = list(rows)
            held = design.standardise(Rows(*(part[far.rows] for part in parts)))
            scores, sizes, own = predictions(held, w), np.abs(far.values), reach[far.columns]
            for side, factor in enumerate((INWARDS, OUTWARDS)):
                steps = np.minimum(sizes, factor * own) - np.minimum(sizes, own)
                moves = np.copysign(1.0, far.values) * steps * w[far.columns]
                gains[far.rows, side, far.columns] = -family.changes(held, scores, moves)
        gains = gains.reshape(len(gains), -1) / (WHOLE_VOTE * slope)
        return (gains > 0).astype(np.intp), np.abs(gains)

    kernel, epsilon = sampled(kernel, epsilon, design.filled)
    effects = np.abs(w[:count]) * np.where(np.isfinite(reach), reach, 0.0)
    against = np.r_[np.clip(ODDS + LARGE_EFFECT - effects, LEAST_ODDS, ODDS), np.full(count, ODDS)]
    priors = [np.exp([odds, 0.0]) for odds in against]
    inwards, outwards = np.reshape(kernel.elect(vote, np.eye(2), priors, epsilon), (2, count))
    moved = design.reach.copy()
    moved[design.kept] *= np.where(inwards, INWARDS, np.where(outwards, OUTWARDS, 1.0))
    return replace(design, reach=moved)
