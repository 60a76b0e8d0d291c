"""Finds the frequent levels of text columns, from noisy counts of their hashes.

A record has one vote for all its text columns. It spends none on a value whose bucket is already
kept, so once the commonest levels are found, a second round counts the rare ones more sharply.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from lipext._trusted.frames import hashing
from lipext._trusted.frames.rows import Rows
from lipext._trusted.kernel import Kernel
from lipext._trusted.noise import shares
from lipext._types import Array, Index, Mask

#: The key of the step's line in an allocation.
LINE = "text"
#: The step's share of ε rises from the first to the second with the share of columns that are text.
_LEAST_SHARE, _MOST_SHARE = 0.06, 0.2
#: The plan is made before the levels are known, and takes each column to have this many.
PLANNED_LEVELS = 3
#: With fewer columns than this, a second round frees too few votes to earn its ε.
_COLUMNS_FOR_TWO_ROUNDS = 4
#: Buckets for each unit of nε that a column has. More of them part more levels, but each raises the
#: threshold a little and takes an exact draw of noise, so they are limited in a column and in all.
_BUCKETS_PER_EVIDENCE, _BUCKET_LIMITS, _MOST_DRAWS = 4, (2**6, 2**12), 2**14
#: The share of kept buckets that may be empty is this many times the noise over n, within limits.
_FALSE_SHARE, _FALSE_LIMITS = 3.0, (1e-3, 0.25)
#: The bucket of blanks is known beforehand, so it needs only to stand out among this many.
_BLANK_CANDIDATES = 10
#: However large ε is, a level needs this many records beyond twice an even share.
_LEAST_RECORDS = 20
#: The most levels that are kept of one column, and of all together.
_MOST_LEVELS, _MOST_IN_ALL = 512, 1024
#: The count of numbers and dates gets the ε to tell this many such columns, within these shares.
_MISTYPED_COLUMNS, _COUNT_SHARES = 4, (0.12, 0.4)
#: The chance that a fit wrongly names a column, and the share of its values for which it is named.
_FALSE_ALARM, _MISTYPED_SHARE = 1e-4, 0.25


@dataclass(frozen=True, eq=False)
class TextColumn:
    """What is released of one text column.

    Attributes
    ----------
    kept : list of int
        The frequent buckets, in ascending order.
    fitted : integer array
        The level that the fit gives to the pool, and then to each kept bucket.
    look : int
        `hashing.NUMBER` or `hashing.DATE` if many values look like one, and else `hashing.WORD`.
    """

    kept: list[int]
    fitted: Index
    look: int = hashing.WORD

    @property
    def levels(self) -> int:
        """The number of levels in the fit. A column with only one is left out of it."""
        return int(self.fitted.max()) + 1


@dataclass(frozen=True, eq=False)
class TextLevels:
    """The text columns, which are the last of a chunk's codes."""

    buckets: int
    columns: list[TextColumn]

    @property
    def levels(self) -> tuple[int, ...]:
        """The number of levels of each column that is in the fit."""
        return tuple(column.levels for column in self.columns if column.levels > 1)

    def recode(self, rows: Rows) -> Rows:
        """Replace fingerprints with the levels of the fit."""
        first = rows.codes.shape[1] - len(self.columns)
        used, levels = self._lookup
        buckets = hashing.bucket_of(rows.codes[:, first + used], self.buckets)
        codes = levels.take(buckets + (self.buckets + 1) * used)
        return rows._replace(codes=np.hstack([rows.codes[:, :first], codes], dtype=np.int32))

    @cached_property
    def _lookup(self) -> tuple[Index, Index]:
        """The columns that are in the fit, and each column's level for every bucket."""
        levels = np.empty((len(self.columns), self.buckets + 1), dtype=np.intp)
        for row, column in zip(levels, self.columns, strict=True):
            row[:] = column.fitted[0]
            row[column.kept] = column.fitted[1:]
        return np.flatnonzero(levels.any(axis=1)), levels

    def effects(self, fitted: Array) -> list[Array]:
        """Return each column's effects of its pool and kept buckets, from those of all `levels`."""
        effects, start = [], 0
        for column in self.columns:
            if column.levels > 1:
                effects.append(fitted[:, start + column.fitted])
                start += column.levels
            else:
                effects.append(np.zeros((len(fitted), len(column.fitted))))
        return effects


def lines(columns: int, among: int) -> list[tuple[str, str, float]]:
    """Return what `allocate` must set aside for this many text columns, among this many in all."""
    share = _LEAST_SHARE + (_MOST_SHARE - _LEAST_SHARE) * columns / among
    return [(LINE, "text: the frequent levels", share)] if columns else []


def find_levels(kernel: Kernel[Rows], columns: int, epsilon: float) -> TextLevels:
    """Spend `epsilon` on the last `columns` codes, which are fingerprints. With none, pool all."""
    if not epsilon:
        return TextLevels(1, [TextColumn([], np.zeros(1, dtype=np.intp))] * columns)
    buckets = _bucket_count(columns, kernel.size * epsilon)
    needed = 4 * min(columns, _MISTYPED_COLUMNS) * _alarm_level(columns) / kernel.size
    counting = float(np.clip(needed, *np.multiply(_COUNT_SHARES, epsilon)))
    rounds = 1 + (columns >= _COLUMNS_FOR_TWO_ROUNDS)
    *each, counting = shares(epsilon, [(epsilon - counting) / rounds] * rounds + [counting])
    kept, totals = np.zeros((columns, buckets + 1), dtype=bool), []
    for part in each:
        counts, deviation = kernel.histogram(partial(_pooled_votes, kept), kept.shape, part)
        totals.append(counts)
        summed = np.where(kept, np.inf, np.sum(totals, axis=0))
        kept = kept | _frequent(summed, len(totals), deviation / math.sqrt(2), kernel.size)
    pools, looks = _pools_and_looks(kernel, kept, counting)
    return TextLevels(buckets, list(map(_column, kept, totals[0], pools, looks)))


def _column(is_kept: Mask, counts: Array, has_pool: bool, look: int) -> TextColumn:
    """A pool that seems empty would be fitted to noise alone, so it joins the commonest level."""
    kept = np.flatnonzero(is_kept)
    pool = len(kept) if has_pool or not len(kept) else np.argmax(counts[kept])
    return TextColumn(kept.tolist(), np.r_[pool, np.arange(len(kept))], int(look))


def _pooled_votes(kept: Mask, rows: Rows) -> tuple[Index, Mask]:
    columns, cells = kept.shape
    buckets = hashing.bucket_of(rows.codes[:, -columns:], cells - 1)
    return buckets, ~kept[np.arange(columns), buckets] & _has_say(rows)


def _has_say(rows: Rows) -> Any:
    present = ~np.isnan(rows.target)
    return (present if rows.weights is None else present & (rows.weights > 0))[:, None]


def _bucket_count(columns: int, evidence: float) -> int:
    wanted = np.clip(min(_BUCKETS_PER_EVIDENCE * evidence, _MOST_DRAWS) / columns, *_BUCKET_LIMITS)
    return 2 ** int(math.log2(wanted))


def _frequent(totals: Array, rounds: int, scale: float, size: int) -> Mask:
    """Apply Benjamini and Hochberg's rule to each column's counts, summed over one or two rounds.

    An empty bucket that is kept costs a fit little, so more are risked where evidence is scarce.
    Rare values fill all buckets about evenly, and that much of a count is no evidence.
    """
    columns, cells = totals.shape
    false_share = _false_share(columns, scale, size)
    ranks = np.arange(1, min(_MOST_LEVELS, math.ceil(_MOST_IN_ALL / columns), cells) + 1)

    def needed(candidates: Any, even_share: float) -> Array:
        # Laplace noise passes t scales with chance exp(−t)/2, and a sum of two 1 + t/2 times that.
        level = np.log(candidates / (2 * false_share))
        level += (rounds - 1) * np.log1p(level / 2)
        return np.asarray(np.hypot(scale * level, rounds * (2 * even_share + _LEAST_RECORDS)))

    largest = -np.sort(-totals, axis=1)[:, : len(ranks)]
    passed = np.where(largest >= needed(cells / ranks, size / cells), largest, np.inf)
    is_frequent = totals >= passed.min(axis=1, keepdims=True)
    is_frequent[:, -1] |= totals[:, -1] >= needed(_BLANK_CANDIDATES, 0.0)
    return np.asarray(is_frequent)


def _false_share(columns: int, scale: float, size: int) -> float:
    return float(np.clip(_FALSE_SHARE * columns * scale / size, *_FALSE_LIMITS))


def _alarm_level(columns: int) -> float:
    """Return the multiple of its scale that the noise in none of the counts should reach."""
    return math.log(columns / _FALSE_ALARM)


def _pools_and_looks(kernel: Kernel[Rows], kept: Mask, epsilon: float) -> tuple[Mask, Index]:
    """Count each column's pooled words, its numbers and its dates."""
    columns = len(kept)

    def votes(rows: Rows) -> tuple[Index, Mask]:
        looks = rows.codes[:, -columns:] // hashing.HASHES
        is_word = (looks != hashing.NUMBER) & (looks != hashing.DATE)
        is_pooled = _pooled_votes(kept, rows)[1] & kept.any(axis=1)
        return np.where(is_word, hashing.WORD, looks), is_pooled | (~is_word & _has_say(rows))

    counts, deviation = kernel.histogram(votes, (columns, 3), epsilon)
    scale, others = deviation / math.sqrt(2), counts[:, hashing.NUMBER :]
    is_seen = others.max(axis=1) > scale * _alarm_level(columns)
    # Such columns share each record's vote.
    is_mistyped = is_seen & (others.max(axis=1) * is_seen.sum() > _MISTYPED_SHARE * kernel.size)
    least = max(-scale * math.log(2 * _false_share(columns, scale, kernel.size)), 0.5)
    looks = np.where(is_mistyped, others.argmax(axis=1) + hashing.NUMBER, hashing.WORD)
    return is_seen | (counts[:, hashing.WORD] > least), looks
