"""Keeps the level for blanks from being pure noise, in a declared column that has none."""

import math
from collections.abc import Sequence

import numpy as np

from lipext._trusted.frames.rows import Rows
from lipext._trusted.kernel import Kernel
from lipext._types import Array, Index, Mask

#: The key of the step's line in an allocation, and its share of ε.
LINE, _SHARE = "blank levels", 0.02
#: The chance that a column with no blanks is taken to have some.
_FALSE_ALARM = 0.01


def lines(columns: int) -> list[tuple[str, str, float]]:
    """Return what `allocate` must set aside for this many columns with a level for blanks."""
    return [(LINE, "blanks: which categories have any", _SHARE)] if columns else []


def find_blanks(kernel: Kernel[Rows], levels: Sequence[int], epsilon: float) -> Mask:
    """Tell which of the first nominal columns, with so many `levels`, are seen to use the last."""
    last = np.array(levels) - 1

    def votes(rows: Rows) -> tuple[Index, Mask]:
        is_blank = (rows.codes[:, : len(last)] == last) & ~np.isnan(rows.target)[:, None]
        return np.zeros(is_blank.shape, dtype=np.intp), is_blank

    counts, deviation = kernel.histogram(votes, (len(last), 1), epsilon)
    least = max(deviation / math.sqrt(2) * math.log(0.5 / _FALSE_ALARM), 0.5)
    return np.asarray(counts[:, 0] > least)


def with_plausible_blanks(
    coefficients: Array, first: int, levels: Sequence[int], seen: Mask
) -> Array:
    """Give a blank level the median effect, if it was not seen and lies beyond all the others.

    The effects of the columns' `levels` begin at `first` in each row of `coefficients`.
    """
    coefficients, ends = coefficients.copy(), first + np.cumsum(levels)
    for column in np.flatnonzero(~seen).tolist():
        last = ends[column] - 1
        others, blank = coefficients[:, last - levels[column] + 1 : last], coefficients[:, last]
        is_beyond = (blank < others.min(axis=1)) | (blank > others.max(axis=1))
        blank[is_beyond] = np.median(others, axis=1)[is_beyond]
    return coefficients
