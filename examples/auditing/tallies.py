"""Worst-case neighbours for the kernel's sums, choices and secret sample.

Each function returns the ε that the ledger charges, and one mechanism for each of the two tables.
"""

from fractions import Fraction
from functools import partial

import numpy as np

from lipext._trusted.kernel.census import COUNT_SHARE, take_census
from lipext._trusted.noise import Entropy
from lipext._trusted.tables import Table

from .faults import EXCESS
from .neighbours import EPSILON, charged, evidence, kernels, streams

_ORDERS = {"max": np.inf, "euclidean": 2, "sum": 1}
#: A choice loses all of its ε only on a candidate that is unlikely, here by these odds.
_ODDS = np.exp(-EPSILON)
#: The value that is as far from a large one as the relation allows: the opposite, or nothing.
_LOWEST = {"replace": -1, "add-remove": 0}


def _audited(statistic, seed, neighbors, differing, others=(), persons=False, **options):
    pair = kernels(seed, neighbors, _table, differing, others, persons, **options)
    return charged(pair, [statistic] * 2)


def _table(rows):
    return Table.of(rows).map(lambda chunk: chunk[0])


def count(seed, neighbors):
    """A hundred units are counted, or one fewer."""

    def mechanism(units, stream):
        entropy = Entropy(stream)
        return lambda: take_census(units, EPSILON / COUNT_SHARE, neighbors, entropy).size

    return EPSILON, list(map(mechanism, (100, 99), streams(seed)))


def recounted_means(seed, neighbors):
    """A mean that counts the units anew, of which one lies far outside the unit ball."""

    def statistic(kernel):
        return round(kernel.means(np.asarray, 1, EPSILON).values[0], 3)

    return _audited(statistic, seed, neighbors, [EXCESS] * 2, [-1] * 30, variance=1e6)


def means(seed, neighbors, norm, persons=False):
    """A row lies far outside the unit ball, along a diagonal or against it."""
    length, row = partial(np.linalg.norm, ord=_ORDERS[norm]), np.full(2, EXCESS)

    def statistic(kernel):
        found = kernel.means(np.asarray, 2, EPSILON, norm).values
        return evidence(found, (row / length(row), -row / length(row)), length, neighbors)

    return _audited(statistic, seed, neighbors, [row, -row], persons=persons)


def second_moments(seed, neighbors, pooled=False, persons=False):
    """A row lies far outside the unit ball, along one axis or along the other."""

    def statistic(kernel):
        found = kernel.second_moments(np.asarray, 2, EPSILON, pooled).values
        return evidence(found, map(np.diag, np.eye(2)), np.linalg.norm, neighbors)

    return _audited(statistic, seed, neighbors, EXCESS * np.eye(2), persons=persons)


def _votes(ballots, cells):
    return np.repeat(cells.astype(int)[:, None], ballots, 1), np.full((len(cells), ballots), EXCESS)


def histogram(seed, neighbors, persons=False):
    """A row claims several votes for one cell, or for the other."""

    def statistic(kernel):
        counts = kernel.histogram(partial(_votes, 1), (1, 2), EPSILON).values.ravel()
        return np.clip(counts, 0, 1) @ [1, -(neighbors == "replace")]

    return _audited(statistic, seed, neighbors, [0, 1], persons=persons)


def elect(seed, neighbors, persons=False):
    """A row claims several votes on each of two ballots, for the outsider or the favourite."""
    priors = [np.array([_ODDS ** (0.5 if neighbors == "replace" else 1), 1.0])] * 2

    def statistic(kernel):
        return sum(kernel.elect(partial(_votes, 2), np.eye(2), priors, EPSILON))

    return _audited(statistic, seed, neighbors, [0, 1], persons=persons)


def quantile(seed, neighbors, persons=False):
    """Of two values, one lies below the other or above it, and takes the median along."""
    odds = _ODDS ** (1 if neighbors == "replace" else 1.5)
    edges, prior = np.array([-1.0, 1.0]), np.array([odds, 1e-9, 1.0])

    def statistic(kernel):
        return kernel.quantile(np.asarray, edges, 0.5, prior, EPSILON)

    return _audited(statistic, seed, neighbors, [-2, 2], [0], persons)


def level(seed, neighbors, persons=False):
    """A value lies between two levels, or below both."""
    levels, prior = np.array([1.0, 3.0]), np.array([1.0, _ODDS**1.5])

    def statistic(kernel):
        return kernel.level(np.asarray, levels, prior, EPSILON)

    return _audited(statistic, seed, neighbors, [2, 0], persons=persons)


def split(seed, neighbors, persons=False):
    """A row adds to the split of one column and undoes that of the other, or the reverse."""
    edges, prior = np.zeros(1), np.ones(1)

    def statistic(kernel):
        return kernel.split(
            lambda rows: (rows, np.full(len(rows), EXCESS)), 2, edges, prior, EPSILON
        )

    others = [[1, 1]] * 30 + [[1, np.nan]] * 3
    return _audited(statistic, seed, neighbors, [[-1, 1], [1, -1]], others, persons)


def crossing(seed, neighbors, persons=False):
    """A row is huge and positive in the middle column, or negative, and moves the crossing.

    The others put the two parts of that column's excess at different levels, so both move.
    """
    prior = np.array([_ODDS**0.5, 1.0])

    def statistic(kernel):
        return kernel.crossing(np.asarray, prior, 7.0, EPSILON)

    others = [[-1, -1, 1]] * 10 + [[-1, 1, 1]] * 8
    return _audited(statistic, seed, neighbors, [[-1, 1e9, 1], [-1, -1e9, 1]], others, persons)


def sample(seed, neighbors, persons=False):
    """One of three units is drawn, and spends all that amplification allows on a mean."""

    def statistic(kernel):
        drawn = kernel.sample(1, EPSILON / 2)
        return min(drawn.means(np.asarray, 1, drawn.remaining, "sum").values[0], 1.0)

    return _audited(statistic, seed, neighbors, [EXCESS, -1], [_LOWEST[neighbors]] * 2, persons)


def blocks(seed, neighbors):
    """Two units fall in a block each. Both blocks spend ε on a mean, which costs each unit ε."""

    def statistic(kernel):
        kernel._order.clear()  # Each fit draws its own order.
        pair = (kernel.block(start, start + 1, Fraction(EPSILON)) for start in (0, 1))
        found = [block.means(np.asarray, 1, EPSILON, "sum").values[0] for block in pair]
        return min(max(found), 1.0)

    return _audited(statistic, seed, neighbors, [EXCESS, -1], [_LOWEST[neighbors]])
