"""What all of the audit's pairs of tables share.

Under replacement the two tables differ in one unit. Under add-remove the second lacks that unit,
and is often empty.
"""

import numpy as np

from lipext._trusted.kernel import Kernel
from lipext._trusted.kernel.census import Census, take_census
from lipext._trusted.kernel.ledger import Ledger
from lipext._trusted.noise import Entropy

from .patching import intercepted, uses_of

EPSILON = 2.0
#: The rows of the person who is removed, or replaced by someone with one row.
HISTORY = 3000
#: A ledger that pays for any number of runs, and whose balance a float holds to nine digits.
_AMPLE = 2.0**20


def streams(seed):
    """Return an independent `random_state` for each table. Every use of one advances it."""
    return np.random.default_rng(seed).spawn(2)


def repeats(neighbors, persons):
    """Return how many rows the differing unit has in each table."""
    return HISTORY if persons else 1, int(neighbors == "replace")


def counted_as(size, neighbors):
    """Make the count of every fit come to `size`, so that its noise hides nothing else."""
    return intercepted(lambda *_: Census.of(size, EPSILON, neighbors), *uses_of(take_census))


def kernels(seed, neighbors, table_of, differing, others=(), persons=False, variance=0.0):
    """Return a kernel for each of two `differing` rows, which stands before the `others`.

    With `persons`, the first of the two is a person who has that row `HISTORY` times. Under
    add-remove both tables were counted as the larger one's size, with this `variance`.
    """
    pair, census = [], Census(1 + len(others), neighbors, variance)
    for row, count, stream in zip(
        differing, repeats(neighbors, persons), streams(seed), strict=True
    ):
        rows = np.array([*[row] * count, *others], dtype=float).reshape(-1, *np.shape(row))
        codes = np.r_[np.zeros(count, int), 1 : 1 + len(others)] if persons else None
        pair.append(Kernel(table_of(rows), _AMPLE, Entropy(stream), codes, census))
    return pair


def charged(pair, statistics):
    """Return the ε that the kernels' own ledgers charge for a run, and the run on each."""
    charges = []
    for kernel, statistic in zip(pair, statistics, strict=True):
        kernel._ledger = Ledger(_AMPLE, kernel.size)
        statistic(kernel)
        charges.append(_AMPLE - kernel.remaining)
    return min(charges), [lambda k=k, s=s: s(k) for k, s in zip(pair, statistics, strict=True)]


def evidence(point, centers, norm, neighbors):
    """Return what is, up to a factor, the log likelihood ratio of Laplace noise about two centres.

    Under add-remove the second centre is zero.
    """
    one, other = centers
    return round(norm(point - other * (neighbors == "replace")) - norm(point - one), 3)
