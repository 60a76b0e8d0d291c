"""Two votes of the rows that lie far out: on the columns' scales, and on how far the line holds."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lipext._fitting import settings
from lipext._fitting.design import LARGEST_SCALE, Design, predictions
from lipext._fitting.samples import sampled
from lipext._trusted.frames.rows import Rows
from lipext._trusted.kernel import Kernel
from lipext._types import Array, Index, Mask

#: The numbers of times that a scale may be doubled.
_DOUBLINGS = np.arange(21)
#: Votes against and for the line, from the far rows and then from the farther. The candidates: it
#: holds for neither, for the far rows alone, or for both.
_SUPPORT = np.array([[1, 0, 1, 0], [0, 1, 1, 0], [0, 1, 0, 1]])
#: Only so many of them must each bring more rows in. A column that needs more was misjudged.
_COSTLY = 4


def covered(kernel: Kernel[Rows], design: Design, epsilon: float) -> Design:
    """Return the design with wider scales for the columns that have many rows out of bounds.

    Only those rows vote, each for the factors that would bring it in.
    """
    if not len(design.kept):
        return design

    def vote(rows: Rows) -> tuple[Index, Mask]:
        far = beyond(design, rows, settings.BOUND)
        return far.ballots(np.frexp(far.values / settings.BOUND)[1])

    prior = np.exp(-settings.TAIL_ODDS * (_DOUBLINGS > 0) - settings.TAIL_DECAY * _DOUBLINGS)
    kernel, epsilon = sampled(kernel, epsilon, design.filled)
    cost = settings.OUT_OF_BOUNDS * kernel.size * np.minimum(_DOUBLINGS, _COSTLY)
    chosen = kernel.elect(vote, np.tri(len(prior)), [prior] * len(design.kept), epsilon, -cost)
    scales = design.numbers.scales.copy()
    with np.errstate(over="ignore"):
        scales[design.kept] = np.minimum(np.ldexp(scales[design.kept], chosen), LARGEST_SCALE)
    return replace(design, numbers=replace(design.numbers, scales=scales))


def widened(kernel: Kernel[Rows], design: Design, w: Array, epsilon: float) -> Design:
    """Return the design with wider bounds on the columns whose far rows follow the line.

    A row beyond `settings.FAR` scales votes for the line if its target is nearer to the line's
    prediction than to the one that stops there. The line must also win among the rows beyond
    `settings.FARTHER`, since a short tail says nothing of a few rows far past its end.
    """
    if not len(design.kept):
        return design
    reach = design.reach[design.kept]

    def vote(rows: Rows) -> tuple[Index, Mask]:
        far, held = beyond(design, rows, settings.FAR), design.standardise(rows)
        sizes, slopes = np.abs(far.values), np.sign(far.values) * w[far.columns]
        gains = (sizes - settings.FAR) * slopes
        missed = (held.target - predictions(held, w))[far.rows]
        missed += (np.minimum(sizes, reach[far.columns]) - settings.FAR) * slopes
        holds = np.abs(missed - gains) < np.abs(missed)
        return far.ballots(holds + 2 * (sizes > settings.FARTHER), gains != 0)

    priors = [np.exp([*settings.VOTE_ODDS, 0.0])] * len(design.kept)
    kernel, epsilon = sampled(kernel, epsilon, design.filled)
    won = kernel.elect(vote, _SUPPORT, priors, epsilon)
    wider = design.reach.copy()
    wider[design.kept] *= np.array([1.0, 1.0, settings.WIDENING])[won]
    return replace(design, reach=wider)


class _Far(NamedTuple):
    """The few entries of a chunk that vote."""

    rows: Index
    columns: Index
    values: Array
    shape: tuple[int, int]

    def ballots(self, cells: Any, claims: Any = True) -> tuple[Index, Mask]:
        named, claimed = np.zeros(self.shape, np.int16), np.zeros(self.shape, bool)
        named[self.rows, self.columns], claimed[self.rows, self.columns] = cells, claims
        return named, claimed


def beyond(design: Design, rows: Rows, bound: float) -> _Far:
    """Return the standardised numbers that are larger than `bound`, in rows that have a say."""
    scaled = design.scaled(rows.numbers)
    entries = scaled.data if sparse.issparse(scaled) else scaled.ravel()
    found = np.flatnonzero((entries > bound) | (entries < -bound))
    if sparse.issparse(scaled):
        places, columns = np.searchsorted(scaled.indptr, found, "right") - 1, scaled.indices[found]
    else:
        places, columns = np.divmod(found, scaled.shape[1])
    heard = ~(np.isnan(rows.target) | (rows.weights is not None and rows.weights == 0))[places]
    return _Far(places[heard], columns[heard], entries[found[heard]], scaled.shape)
