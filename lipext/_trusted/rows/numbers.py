"""What a row of numbers says of their magnitudes, centres and spreads. NaN abstains."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from lipext._trusted.rows import raw
from lipext._types import Array, Index, Mask, Rows


def of_rows(places: Index, rows: Rows) -> Array:
    """Return the numeric columns at `places`, with NaN in the rows that have no say."""
    numbers = rows.numbers if len(places) == rows.numbers.shape[1] else rows.numbers[:, places]
    values = np.array(numbers.toarray() if sparse.issparse(numbers) else numbers, float, order="F")
    values[~raw.has_say(rows)] = np.nan
    return values


def with_leanings(places: Index, share: float, rows: Rows) -> tuple[Array, Array]:
    """Return those columns, and whether the target is positive, less the `share` in which it is."""
    return of_rows(places, rows), (raw.is_positive(rows) - share) / max(share, 1 - share)


def as_column(statistic: Callable[[Any], Array], chunk: Any) -> Array:
    return statistic(chunk)[:, None]


@np.errstate(all="ignore")
def reciprocal(statistic: Callable[[Any], Array], chunk: Any) -> Array:
    return 1 / statistic(chunk)


def column(place: int, values: Array) -> Array:
    return values[:, place]


def picked(which: Mask, values: Array) -> Array:
    return values if which.all() else values[:, which]


def without_ones(which: Mask, values: Array) -> Array:
    """Return some of the columns, with 0 in place of 1."""
    values = picked(which, values)
    return np.asarray(values * (values != 1))


def near_or_far(
    which: Mask, centers: Array, bounds: Array, sparse: Mask, values: Array
) -> tuple[Index, Mask]:
    """Vote on cell 1 in those of some columns whose distance from the centre passes its bound.

    A row with no such column votes on cell 0 in the `sparse` ones that are not at their centre.
    """
    gaps = np.abs(picked(which, values) - centers)
    is_far = gaps > bounds
    votes = np.where(is_far.any(axis=1, keepdims=True), is_far, sparse & (gaps > 0))
    return is_far.astype(int), votes


def beyond(place: int, center: float, bound: float, values: Array) -> Array:
    """Return a column's distance from its centre in units of `bound`. Up to 1 it abstains."""
    ratios = np.abs(values[:, place] - center) / bound
    return np.where(ratios > 1, ratios, np.nan)


def in_units(units: Array, values: Array) -> Array:
    return np.asarray(values / units)


def with_one(places: Index, centers: Array, scales: Array, length: float, values: Array) -> Array:
    """Return some columns, scaled, and a 1, over their length or `length` if that is more."""
    block = np.ones((len(values), len(places) + 1))
    block[:, :-1] = (values[:, places] - centers[places]) / scales[places]
    return np.asarray(block / np.maximum(np.sqrt(np.vecdot(block, block)), length)[:, None])


def mixed(places: Index, centers: Array, matrix: Array, length: float, values: Array) -> Array:
    """As `with_one`, for the combinations ``matrix @ (x − centers)`` of some columns x."""
    gaps = np.ascontiguousarray(values[:, places] - centers)
    combined, count = np.vecdot(gaps[:, None, :], matrix), len(places)
    return with_one(np.arange(count), np.zeros(count), np.ones(count), length, combined)


def distances(center: Array | float, values: Array) -> Array:
    """Return each row's distance from `center`. One that lies there abstains."""
    gaps = np.ascontiguousarray(values - center)
    return nonzero(np.sqrt(np.vecdot(gaps, gaps)))


def within_ball(center: Array | float, radius: float, values: Array) -> Array:
    """Return the rows in units of `radius` from `center`, shortened to a length of at most 1."""
    return np.asarray((values - center) / np.fmax(distances(center, values), radius)[:, None])


def octave(unit: float, count: int, values: Array) -> tuple[Index, Mask]:
    """Vote on the first of `count` powers of two that a column's value over `unit` rounds to."""
    cells = np.clip(np.frexp(values / unit / 2**0.5)[1], 0, count - 1)
    return cells.astype(np.intp), values > 0


def directions(constant: float, values: Array) -> Array:
    """Return each row and a constant, over their length."""
    rows = np.column_stack([values, np.full(len(values), constant)])
    return within_ball(0.0, 0.0, rows)


def gaps(which: Mask, centers: Any, units: Any, least: Any, values: Array) -> Array:
    """Return the distances from the centres in these units, and 0 for those up to `least`."""
    distances = np.abs(picked(which, values) - centers)
    return np.asarray(np.where(distances <= least, 0.0, distances / units))


def nonzero(values: Array) -> Array:
    return np.where(values == 0, np.nan, values)


def is_present(values: Array) -> Mask:
    return ~np.isnan(values)


def share_nonzero(which: Mask, values: Array) -> Array:
    """Return the share of these columns whose value is neither 0 nor blank."""
    return np.asarray((np.abs(picked(which, values)) > 0).mean(axis=1))


def sides(which: Mask, centers: Array, windows: Array, values: Array) -> Array:
    """Return each value's distance above its centre, and then each one's distance below it."""
    both = np.empty((len(values), 2 * len(centers)), order="F")
    above, below = np.hsplit(both, 2)
    np.subtract(picked(which, values), centers, out=above)
    above /= windows
    np.negative(above, out=below)
    return both


def onto_unit_range(
    statistic: Callable[[Any], Any], low: Array | float, high: Array | float, chunk: Any
) -> Array:
    """Map a statistic from [`low`, `high`] onto [−1, 1], to which the kernel clips it. NaN is 0."""
    values = np.multiply(statistic(chunk), 2 / (high - low))
    values[np.isnan(values)] = 0.0
    values -= (high + low) / (high - low)
    return np.asarray(values)


def magnitude_votes(exponents: range, values: Array) -> tuple[Index, Mask]:
    """Name each value's binary exponent, with a second run of cells for negative values.

    One more cell is for the exponents outside the range. Zero abstains.
    """
    voting, count = (values > 0) | (values < 0), len(exponents)
    if not voting.any():
        return np.zeros(values.shape, np.int8), voting
    cells = np.frexp(values)[1] - exponents.start
    is_outside = (cells < 0) | (cells >= count)
    cells += np.int32(count) * (values < 0)
    cells[is_outside] = 2 * count
    return cells, voting


def sizes(least: float, statistic: Callable[[Any], Array], chunk: Any) -> Array:
    """Return the size of a statistic, or `least` if that is more."""
    return np.maximum(np.abs(statistic(chunk)), least)
