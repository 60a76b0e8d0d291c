"""What a raw row says of its weight, its target and its text. NaN abstains.

A row *has a say* if it has a target and a positive weight. `with_weights` comes first, and gives
every other row the weight zero and the target zero.
"""

from typing import Any

import numpy as np

from lipext._trusted.frames import hashing
from lipext._types import Array, Index, Mask, Rows

#: Standardised targets are clipped here, far beyond where a record's influence stops growing.
_LARGEST_TARGET = 2.0**100


def with_weights(rows: Rows, counts: Index) -> Rows:
    """The kernel averages a person's rows, so their number is a factor of each one's weight."""
    weights: Array = counts.astype(float)
    if rows.weights is not None:
        weights = np.nan_to_num(weights * rows.weights)
    has_say = ~np.isnan(rows.target) & (weights > 0)
    if has_say.all():
        return rows._replace(weights=weights)
    return rows._replace(
        target=np.where(has_say, rows.target, 0.0), weights=np.where(has_say, weights, 0.0)
    )


def capped(heaviest: float, rows: Rows) -> Rows:
    """Bring the weights to at most 1."""
    return rows._replace(weights=np.minimum(weights(rows) / heaviest, 1.0))


def by_class(factors: Array, rows: Rows) -> Rows:
    """Multiply each weight by the factor of the row's class."""
    own = factors.take(rows.target.astype(np.intp), mode="clip")
    return rows._replace(weights=weights(rows) * own)


def with_scaled_target(center: float, scale: float, rows: Rows) -> Rows:
    target = (rows.target - center) / scale
    return rows._replace(target=target.clip(-_LARGEST_TARGET, _LARGEST_TARGET))


def with_log_target(center: float, rows: Rows) -> Rows:
    """A target of zero becomes −∞."""
    return rows._replace(target=np.log(rows.target) - center)


def weights(rows: Any) -> Array:
    return np.asarray(rows.weights)


def has_say(rows: Any) -> Mask:
    return weights(rows) > 0


def if_heard(values: Array, rows: Any) -> Array:
    """Return the values, with NaN for the rows that have no say."""
    return np.where(has_say(rows), values, np.nan)


def positive_weights(rows: Rows) -> Array:
    return if_heard(weights(rows), rows)


def targets(rows: Rows) -> Array:
    return if_heard(rows.target, rows)


def weighted_targets(rows: Rows) -> Array:
    return if_heard(weights(rows) * rows.target, rows)


def is_positive(rows: Rows) -> Mask:
    return np.asarray(rows.target > 0)


def rates(sign: float, usual: float, rows: Rows) -> Array:
    """Return the positive targets from their logarithms, or with a `sign` of −1 their inverses."""
    ratios = np.exp(sign * (rows.target - usual))
    return if_heard(np.where(rows.target > -np.inf, ratios, np.nan), rows)


def class_votes(rows: Rows) -> tuple[Array, Array]:
    return rows.target, weights(rows)


def level_votes(places: list[int], rows: Rows) -> tuple[Index, Mask]:
    """Name the level of each of some nominal columns."""
    levels = rows.codes[:, places]
    return levels, np.broadcast_to(has_say(rows)[:, None], levels.shape)


def bucket_votes(kept: Mask, rows: Rows) -> tuple[Index, Mask]:
    """Name the bucket of each text column, unless it is `kept`. Text comes last in the codes."""
    columns, cells = kept.shape
    buckets = hashing.bucket_of(rows.codes[:, -columns:], cells - 1)
    return buckets, ~kept[np.arange(columns), buckets] & has_say(rows)[:, None]


def look_votes(kept: Mask, rows: Rows) -> tuple[Index, Mask]:
    """Name what each text looks like. A word votes only if it is pooled beside some kept level."""
    looks = rows.codes[:, -len(kept) :] // hashing.HASHES
    is_word = (looks != hashing.NUMBER) & (looks != hashing.DATE)
    is_pooled = bucket_votes(kept, rows)[1] & kept.any(axis=1)
    return np.where(is_word, hashing.WORD, looks), is_pooled | (~is_word & has_say(rows)[:, None])
