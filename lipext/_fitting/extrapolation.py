"""A private vote of the far rows on whether the line still holds for them."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from lipext._fitting import settings
from lipext._fitting.design import Design, predictions
from lipext._frames.rows import Rows
from lipext._kernel import Kernel
from lipext._types import Array, Index


def widened(kernel: Kernel[Rows], design: Design, w: Array, epsilon: float) -> Design:
    """Return the design with wider bounds on the columns whose far rows follow the line.

    A row votes on its farthest column: for the line if its target is nearer to the line's
    prediction than to the one that stops at `settings.FAR` scales.
    """
    if not len(design.kept):
        return design
    near = replace(design, reach=np.minimum(design.reach, settings.FAR))

    def vote(rows: Rows) -> tuple[Index, Array]:
        values, held = design.scaled(rows.numbers), near.standardise(rows)
        values = values.toarray() if sparse.issparse(values) else values
        gains = (values - np.clip(values, -settings.FAR, settings.FAR)) * w[: values.shape[1]]
        missed = (held.target - predictions(held, w))[:, None]
        holds = np.abs(missed - gains) < np.abs(missed)
        return holds.astype(np.intp), (gains != 0) * (held.weights > 0)[:, None]

    priors = [np.array([math.exp(settings.VOTE_ODDS), 1.0])] * len(design.kept)
    reach = design.reach.copy()
    reach[design.kept] *= np.array([1.0, settings.WIDENING])[
        kernel.elect(vote, np.eye(2), priors, epsilon)
    ]
    return replace(design, reach=reach)
