"""Replace a loss that has an atom with no rule for its rounding by the largest of some of its cuts.

A maximum of affine forms is convex for any numbers, so nothing is assumed of their accuracy.
"""

import numpy as np

from lipext._trusted.arithmetic import dots, polar, row_norms
from lipext._trusted.domains.base import Domain
from lipext._trusted.losses.base import Records, batches
from lipext._trusted.losses.built_in import MaxAffineRecords
from lipext._types import Array

#: Cuts are taken at these shares of the radius along each axis,
_ALONG_AXES = np.array([-1, -1 / 4, 1 / 4, 1])
#: and at these along the record's own gradient, which is all that a function of one form needs.
_ALONG_GRADIENT = np.outer([-1, 1], (np.arange(1, 17) / 16) ** 2).ravel()
#: A cut is left out if a move of this many backward errors would use up the wanted error.
_MOVES = 8


@np.errstate(all="ignore")
def frozen(records: Records, domain: Domain, shift: float, wanted: Array) -> MaxAffineRecords:
    """Return each record's cuts at points that depend on that record and the domain alone.

    The cut at the centre stands in for those that fail, or are too steep for the `wanted` error.
    """
    center, radius, dim = domain._center, domain._geometry.radius, records.dim
    on_axes = np.kron(_ALONG_AXES[:, None], np.eye(dim))
    count = 1 + len(on_axes) + len(_ALONG_GRADIENT)
    slopes, offsets = np.zeros((records.size, count, dim)), np.zeros((records.size, count))
    for part in batches(records.size, dim):
        chunk = records.take(part)
        base, first = chunk.oracle(center)
        direction = np.nan_to_num(polar(first)[1])
        steps = [np.zeros(dim), *on_axes, *(share * direction for share in _ALONG_GRADIENT)]
        for piece, step in enumerate(steps):
            points = center + radius * step
            values, gradients = chunk.oracle(points)
            levels = values - base - dots(gradients, points)
            usable = np.isfinite(levels) & (_MOVES * shift * row_norms(gradients) <= wanted[part])
            slopes[part, piece] = np.where(usable[:, None], gradients, first)
            offsets[part, piece] = np.where(usable, levels, -dots(first, center))
    return MaxAffineRecords(slopes, offsets)
