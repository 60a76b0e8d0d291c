"""The vote of the far rows on how far a log-linear law holds.

The exponential magnifies a far value, and a few dozen wild predictions can outweigh a whole total.
So bounds start nearer than a linear model's, and the vote may move them in as well as out.
"""

from dataclasses import replace

import numpy as np

from lipext._fitting import tails
from lipext._fitting.design import Design, predictions
from lipext._fitting.log_linear import LogLinear
from lipext._fitting.samples import sampled
from lipext._frames.rows import Rows
from lipext._kernel import Kernel
from lipext._types import Array, Index

#: The bounds of the fit, over a linear model's.
NEARER = 0.4
#: The factors by which the vote may move a bound, and the log odds against each.
INWARDS, OUTWARDS, ODDS = 0.4, 2.5, (2.5, 3.5)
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
            held = design.standardise(Rows(*(part[far.rows] for part in rows)))
            scores, sizes, own = predictions(held, w), np.abs(far.values), reach[far.columns]
            for side, factor in enumerate((INWARDS, OUTWARDS)):
                steps = np.minimum(sizes, factor * own) - np.minimum(sizes, own)
                moves = np.copysign(1.0, far.values) * steps * w[far.columns]
                gains[far.rows, side, far.columns] = -family.changes(held, scores, moves)
        gains = gains.reshape(len(gains), -1) / (WHOLE_VOTE * slope)
        return (gains > 0).astype(np.intp), np.abs(gains)

    kernel, epsilon = sampled(kernel, epsilon, design.filled)
    priors = [np.exp([odds, 0.0]) for odds in np.repeat(ODDS, count)]
    inwards, outwards = np.reshape(kernel.elect(vote, np.eye(2), priors, epsilon), (2, count))
    moved = design.reach.copy()
    moved[design.kept] *= np.where(inwards, INWARDS, np.where(outwards, OUTWARDS, 1.0))
    return replace(design, reach=moved)
