"""Columns of text, whose frequent levels are found from noisy counts of their hashes.

A record has one vote for all its text columns. It spends none on a value whose bucket is already
kept, so once the commonest levels are found, a second count sees the rare ones more sharply.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from lipext._policy import settings
from lipext._policy.budget import Allowance, Stage
from lipext._policy.features.categories import Categories, wants_baselines
from lipext._policy.schema import Schema
from lipext._trusted.frames import hashing
from lipext._trusted.frames.schema import Encoding, label
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import raw
from lipext._trusted.rows.design import Lookup
from lipext._types import Array, Index, Mask, Rows

#: The fewest and the most buckets of a column, and the most of all: each takes a draw of noise.
_FEWEST_BUCKETS, _MOST_BUCKETS, _MOST_DRAWS = 2**6, 2**12, 2**14
#: The most levels that are kept of all columns together. One column keeps at most half as many.
_MOST_LEVELS = 1024

_MISTYPED = {
    hashing.NUMBER: "numbers. Convert it, with read_csv's decimal=, thousands= or na_values=",
    hashing.DATE: "dates. Convert it, with read_csv's parse_dates= or pandas.to_datetime",
}


@dataclass(frozen=True, eq=False)
class Text(Categories):
    """A column's levels are the pool of its rare values, and then its kept buckets.

    Attributes
    ----------
    kept : mask of shape (columns, buckets + 1)
    looks : integer array
        `hashing.NUMBER` or `hashing.DATE` if many values look like one, and else `hashing.WORD`.
    """

    kept: Mask
    looks: Index

    may_be_empty = False

    @classmethod
    def stage(cls, schema: Schema) -> Stage | None:
        if not schema.encoding.text:
            return None
        share = settings.TEXT_EVIDENCE * len(schema.encoding.text) / schema.evidence
        evidence = np.clip(share, settings.LEAST_SHARE, settings.FIT_SHARE / 3) * schema.evidence
        return Stage("text: the frequent levels", float(evidence))

    @classmethod
    def find(cls, kernel: Kernel[Rows], schema: Schema, allowance: Allowance) -> Self:
        count, first = len(schema.encoding.text), len(schema.encoding.categories)
        kept, counts = np.zeros((count, 2), bool), np.zeros((count, 2))
        has_pool, looks = np.ones(count, bool), np.full(count, hashing.WORD)
        if allowance.left:
            size = kernel.size * allowance.heard
            epsilon = allowance.spend(allowance.line)
            wanted = np.clip(settings.UNITS_FOR_EVIDENCE * size * epsilon / count, 1, _MOST_BUCKETS)
            buckets = 2 ** int(math.log2(max(min(wanted, _MOST_DRAWS / count), _FEWEST_BUCKETS)))
            kept, counts = _frequent_buckets(kernel, count, buckets, size, epsilon * 0.7)
            has_pool, looks = _pools_and_looks(kernel, kept, size, epsilon * 0.3)
        levels = dict(enumerate(map(_levels, kept, counts, has_pool), first))
        least = settings.COMMON * kernel.size * allowance.heard / max(count, 1)
        baselines = {
            place: int(np.argmax(own[is_kept]))
            for place, own, is_kept in zip(levels, counts, kept, strict=True)
            if wants_baselines(schema) and own[is_kept].max(initial=0) > least
        }
        return cls(levels, schema.intercept, baselines, kept, looks)

    @property
    def columns(self) -> Lookup:
        by_bucket = {
            place: levels[np.cumsum(is_kept) * is_kept]
            for (place, levels), is_kept in zip(self.levels.items(), self.kept, strict=True)
        }
        return self._lookup(by_bucket, self.kept.shape[1] - 1)

    def encoded(self, encoding: Encoding) -> Encoding:
        kept = (dict.fromkeys(np.flatnonzero(row).tolist()) for row in self.kept)
        text = dict(zip(encoding.text, kept, strict=True))
        return replace(encoding, text=text, buckets=self.kept.shape[1] - 1)

    def warnings(self, encoding: Encoding) -> list[str]:
        return [
            f"{label(encoding.names[position])} is text, but by a private count its values look "
            f"like {_MISTYPED[look]}, or list its levels in categories= if they are codes. This "
            "fit has used only its frequent values, as levels."
            for position, look in zip(encoding.text, self.looks.tolist(), strict=True)
            if look in _MISTYPED
        ]


def _levels(is_kept: Mask, counts: Array, has_pool: bool) -> Index:
    """A pool that seems empty would be fitted to noise alone, so it joins the commonest level."""
    kept = np.flatnonzero(is_kept)
    pool = len(kept) if has_pool or not len(kept) else np.argmax(counts[kept])
    return np.asarray(np.r_[pool, np.arange(len(kept))])


def _frequent_buckets(
    kernel: Kernel[Rows], columns: int, buckets: int, size: float, epsilon: float
) -> tuple[Mask, Array]:
    """Return the buckets to keep, and their first counts. A second needs several columns."""
    kept, totals = np.zeros((columns, buckets + 1), dtype=bool), []
    rounds = 2 if columns > 3 else 1
    for _ in range(rounds):
        votes = partial(raw.bucket_votes, kept)
        counts, deviation = kernel.histogram(votes, (columns, buckets + 1), epsilon / rounds)
        totals.append(counts)
        summed = np.where(kept, np.inf, np.sum(totals, axis=0))
        kept = kept | _stand_out(summed, len(totals), deviation / math.sqrt(2), size)
    return kept, totals[0]


def _stand_out(totals: Array, rounds: int, scale: float, size: float) -> Mask:
    """Apply Benjamini and Hochberg's rule to each column's counts, summed over one or two rounds.

    Rare values fill all buckets about evenly, and that much of a count is no evidence.
    """
    columns, cells = totals.shape
    ranks = np.arange(1, min(math.ceil(_MOST_LEVELS / max(columns, 2)), cells) + 1)

    def needed(candidates: Any, even_share: float) -> Array:
        # Laplace noise passes t scales with chance exp(−t)/2, and a sum of two 1 + t/2 times that.
        level = np.log(candidates / (2 * settings.FALSE_LEVELS))
        level += (rounds - 1) * np.log1p(level / 2)
        return np.asarray(
            np.hypot(scale * level, rounds * (2 * even_share + settings.LEAST_RECORDS))
        )

    largest = -np.sort(-totals, axis=1)[:, : len(ranks)]
    passed = np.where(largest >= needed(cells / ranks, size / cells), largest, np.inf)
    is_frequent = totals >= passed.min(axis=1, keepdims=True)
    is_frequent[:, -1] |= totals[:, -1] >= needed(columns + 1, 0.0)  # The blanks' bucket is known.
    return np.asarray(is_frequent)


def _pools_and_looks(
    kernel: Kernel[Rows], kept: Mask, size: float, epsilon: float
) -> tuple[Mask, Index]:
    """Count each column's pooled words, its numbers and its dates."""
    counts, deviation = kernel.histogram(partial(raw.look_votes, kept), (len(kept), 3), epsilon)
    scale, others = deviation / math.sqrt(2), counts[:, hashing.NUMBER :]
    is_seen = others.max(axis=1) > scale * math.log(len(kept) / settings.FALSE_ALARM)
    # Such columns share each record's vote. A quarter of the values is too many to be strays.
    is_mistyped = is_seen & (others.max(axis=1) * is_seen.sum() > size / 4)
    # Every unseen value gets the pool's effect, so an empty pool is worse than an empty level.
    least = max(-scale * math.log(2 * settings.FALSE_LEVELS**2), 0.5)
    looks = np.where(is_mistyped, others.argmax(axis=1) + hashing.NUMBER, hashing.WORD)
    return is_seen | (counts[:, hashing.WORD] > least), looks
