"""Secret, exactly uniform samples. No position in a table is likelier than any other."""

from fractions import Fraction

import numpy as np

from lipext._trusted.noise import Entropy
from lipext._trusted.noise.balls import enclose, precision, upper_end
from lipext._types import Index


def draw(size: int, count: int, entropy: Entropy) -> Index:
    """Return the first `count` positions of a uniform permutation of range(`size`).

    Both ways are symmetric in the positions: the first distinct values among independent uniform
    draws, and the order of independent keys that have no ties.
    """
    drawn = np.empty(0, dtype=np.int64)
    while 4 * count <= size:
        words = (_words(2 * count, entropy) % np.uint64(2 ** size.bit_length())).astype(np.int64)
        drawn = np.r_[drawn, words[words < size]]
        order = np.argsort(drawn)  # `np.unique` would use a stable sort, which is far slower.
        starts = np.flatnonzero(np.diff(drawn[order], prepend=-1))
        drawn = drawn[np.sort(np.minimum.reduceat(order, starts))]
        if len(drawn) >= count:
            return drawn[:count]
    while True:
        keys = _words(size, entropy)
        order = np.argsort(keys)
        if np.diff(keys[order]).all():
            return order[:count]


def seats(units: int, size: int, entropy: Entropy) -> Index:
    """Return for each of the `units` its own position, independent and uniform in range(`size`)."""
    drawn = np.empty(0, dtype=np.int64)
    while len(drawn) < units:
        words = _words(units - len(drawn), entropy) % np.uint64(2 ** (size - 1).bit_length())
        drawn = np.r_[drawn, words[words < size].astype(np.int64)]
    return drawn


def amplified(epsilon: Fraction, count: int, size: int) -> Fraction:
    """Return the ε′ that a secret sample of `count` units may spend at a cost of ε to all `size`.

    The differing unit is drawn with probability q = count/size. Let P and P′ be the laws of the
    result if it is, and Q if it is not. Swapping it for a uniform outsider couples the samples as
    neighbours, so P ≤ e^ε′·min(P′, Q) ≤ P′ + (e^ε′ − 1)·(qP′ + (1 − q)Q). Hence
    qP + (1 − q)Q ≤ (1 + q·(e^ε′ − 1))·(qP′ + (1 − q)Q), and that factor is e^ε.

    Under add-remove, each unit is drawn by itself. The laws with the unit and without it are then
    qP + (1 − q)Q and Q, where P/Q lies between e^−ε′ and e^ε′. Their ratio is at most that same
    factor, and at least 1 + q·(e^−ε′ − 1), whose product with the factor is at least 1.
    """
    with precision(128):
        exact = (enclose(epsilon).expm1() * size / count).log1p()
        return max(epsilon, -upper_end(-exact))


def _words(count: int, entropy: Entropy) -> Index:
    return np.frombuffer(entropy.read(8 * count), dtype="<u8")
