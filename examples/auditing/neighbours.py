"""What all of the audit's pairs of tables share."""

import numpy as np

from lipext._trusted.kernel import Kernel
from lipext._trusted.kernel.ledger import Ledger
from lipext._trusted.noise import Entropy

EPSILON = 2.0
#: The rows of the person who is replaced by someone with one row.
HISTORY = 3000
#: A ledger that pays for any number of runs, and whose balance a float holds to nine digits.
_AMPLE = 2.0**20


def streams(seed):
    """Return an independent `random_state` for each table. Every use of one advances it."""
    return np.random.default_rng(seed).spawn(2)


def kernels(seed, table_of, differing, others=(), persons=False):
    """Return a kernel for each of two `differing` rows, which stands before the `others`.

    With `persons`, the first of the two is a person who has that row `HISTORY` times.
    """
    pair = []
    repeats = (HISTORY if persons else 1, 1)
    for row, count, stream in zip(differing, repeats, streams(seed), strict=True):
        rows = np.array([*[row] * count, *others], dtype=float)
        codes = np.r_[np.zeros(count, int), 1 : 1 + len(others)] if persons else None
        pair.append(Kernel(table_of(rows), _AMPLE, Entropy(stream), codes))
    return pair


def charged(pair, statistics):
    """Return the ε that the kernels' own ledgers charge for a run, and the run on each."""
    charges = []
    for kernel, statistic in zip(pair, statistics, strict=True):
        kernel._ledger = Ledger(_AMPLE, kernel.size)
        statistic(kernel)
        charges.append(_AMPLE - kernel.remaining)
    return min(charges), [lambda k=k, s=s: s(k) for k, s in zip(pair, statistics, strict=True)]


def evidence(point, center, norm):
    """Return what is, up to a factor, the log likelihood ratio of Laplace noise about ±`center`."""
    return round(norm(point + center) - norm(point - center), 3)
