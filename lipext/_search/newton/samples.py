"""Subsamples that stand in for a large table. They guide the search alone."""

import math

import numpy as np

from lipext._trusted.closed_form.objective import Objective, Point
from lipext._types import Array

#: A sample has min(n/_STRIDE, _MOST_ENTRIES/d) rows, so a pass over it costs a small part of one
#: over all.
_STRIDE = 16
#: It has at least this many rows, since a shorter pass is hardly quicker.
_LEAST_ROWS = 4000
#: It has at least this many for each weight, which holds `sampling_error` under a quarter.
_LEAST_ROWS_PER_WEIGHT = 40
#: A sample of this many numbers takes 32 MB.
_MOST_ENTRIES = 2**22
#: From this many weights a Hessian costs many passes, so even the first sample has a guide.
_WIDE = 200
#: That guide has one in this many of its rows.
_GUIDE_STRIDE = 4
#: A weight is seldom seen if its curvature is under this part of that of one whole row.
_SELDOM = 0.25
#: A sample of m rows has the relative error _ERROR·√(d/m).
_ERROR = 1.5


def nested_samples(objective: Objective) -> list[Objective]:
    """Return the objective on ever more of the rows, and last on all of them."""
    table, dim = objective.table, len(objective.center)
    rows = min(table.size // _STRIDE, _MOST_ENTRIES // dim)
    stride = max(1, table.size // max(rows, _LEAST_ROWS, _LEAST_ROWS_PER_WEIGHT * dim))
    if (stride < 4 and table.is_local) or objective.curvature == 0:
        return [objective]
    return [*nested_samples(objective.thinned(stride)), objective]


def guides(samples: list[Objective]) -> list[Objective | None]:
    """Return for each of the nested samples a smaller one, where there is any to be had."""
    first = samples[0]
    dim = len(first.center)
    is_large = dim >= _WIDE and first.table.size >= _LEAST_ROWS_PER_WEIGHT * dim
    return [first.thinned(_GUIDE_STRIDE) if is_large else None, *samples[:-1]]


def guided(objective: Objective, guide: Objective | None, w: Array) -> Point:
    """Differentiate, with the Hessian of `guide` if it will do and passes are cheap."""
    if guide is not None and objective.table.is_local:
        hessian = np.asarray(guide.at(w, hessian=True).hessian)
        if hessian.diagonal().min() >= _SELDOM * hessian.trace() / guide.table.size:
            point = objective.at(w, hessian=False)
            return point._replace(hessian=hessian, hessian_error=sampling_error(guide))
    return objective.at(w, hessian=True)


def sampling_error(sample: Objective) -> float:
    """Guess the relative error of a sample's minimiser, and of a step by its Hessian."""
    return _ERROR * math.sqrt(len(sample.center) / sample.table.size)
