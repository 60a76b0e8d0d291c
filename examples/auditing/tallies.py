"""Worst-case neighbours for the kernel's sums, choices and secret sample.

Each function returns the ε that the ledger charges, and one mechanism for each of the two tables.
"""

from fractions import Fraction
from functools import partial

import numpy as np

from lipext._trusted.tables import Table

from .faults import EXCESS
from .neighbours import EPSILON, charged, evidence, kernels

_ORDERS = {"max": np.inf, "euclidean": 2, "sum": 1}
#: A choice loses all of its ε only on a candidate that is unlikely, here by these odds.
_ODDS = np.exp(-EPSILON)


def _audited(statistic, seed, differing, others=(), persons=False):
    pair = kernels(seed, lambda rows: Table.of(rows).map(_only), differing, others, persons)
    return charged(pair, [statistic] * 2)


def _only(chunk):
    return chunk[0]


def means(seed, norm, persons=False):
    """A row lies far outside the unit ball, along a diagonal or against it."""
    length, row = partial(np.linalg.norm, ord=_ORDERS[norm]), np.full(2, EXCESS)

    def statistic(kernel):
        found = kernel.means(np.asarray, 2, EPSILON, norm).values
        return evidence(found, row / length(row), length)

    return _audited(statistic, seed, [row, -row], persons=persons)


def second_moments(seed, pooled=False, persons=False):
    """A row lies far outside the unit ball, along one axis or along the other."""

    def statistic(kernel):
        found = kernel.second_moments(np.asarray, 2, EPSILON, pooled).values
        return evidence(found - np.eye(2) / 2, np.diag([0.5, -0.5]), np.linalg.norm)

    return _audited(statistic, seed, EXCESS * np.eye(2), persons=persons)


def _votes(ballots, cells):
    return np.repeat(cells.astype(int)[:, None], ballots, 1), np.full((len(cells), ballots), EXCESS)


def histogram(seed, persons=False):
    """A row claims several votes for one cell, or for the other."""

    def statistic(kernel):
        counts = kernel.histogram(partial(_votes, 1), (1, 2), EPSILON).values.ravel()
        return np.clip(counts, 0, 1) @ [1, -1]

    return _audited(statistic, seed, [0, 1], persons=persons)


def elect(seed, persons=False):
    """A row claims several votes on each of two ballots, for the outsider or the favourite."""
    priors = [np.array([_ODDS**0.5, 1.0])] * 2

    def statistic(kernel):
        return sum(kernel.elect(partial(_votes, 2), np.eye(2), priors, EPSILON))

    return _audited(statistic, seed, [0, 1], persons=persons)


def quantile(seed, persons=False):
    """Of two values, one lies below the other or above it, and takes the median along."""
    edges, prior = np.array([-1.0, 1.0]), np.array([_ODDS, 1e-9, 1.0])

    def statistic(kernel):
        return kernel.quantile(np.asarray, edges, 0.5, prior, EPSILON)

    return _audited(statistic, seed, [-2, 2], [0], persons)


def level(seed, persons=False):
    """A value lies between two levels, or below both."""
    levels, prior = np.array([1.0, 3.0]), np.array([1.0, _ODDS**1.5])

    def statistic(kernel):
        return kernel.level(np.asarray, levels, prior, EPSILON)

    return _audited(statistic, seed, [2, 0], persons=persons)


def split(seed, persons=False):
    """A row adds to the split of one column and undoes that of the other, or the reverse."""
    edges, prior = np.zeros(1), np.ones(1)

    def statistic(kernel):
        return kernel.split(
            lambda rows: (rows, np.full(len(rows), EXCESS)), 2, edges, prior, EPSILON
        )

    others = [[1, 1]] * 30 + [[1, np.nan]] * 3
    return _audited(statistic, seed, [[1, -1], [-1, 1]], others, persons)


def sample(seed, persons=False):
    """One of three units is drawn, and spends all that amplification allows on a mean."""

    def statistic(kernel):
        drawn = kernel.sample(1, EPSILON / 2)
        return min(drawn.means(np.asarray, 1, drawn.remaining).values[0], 1.0)

    return _audited(statistic, seed, [EXCESS, -1], [-1, -1], persons)


def blocks(seed):
    """Two units fall in a block each. Both blocks spend ε on a mean, which costs each unit ε."""

    def statistic(kernel):
        kernel._order.clear()  # Each fit draws its own order.
        pair = (kernel.block(start, start + 1, Fraction(EPSILON)) for start in (0, 1))
        return min(max(block.means(np.asarray, 1, EPSILON).values[0] for block in pair), 1.0)

    return _audited(statistic, seed, [EXCESS, -1], [-1])
