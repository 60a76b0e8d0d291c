"""The one source of random bits."""

import hashlib
import numbers
import os
from typing import Any

import numpy as np

#: A key has 256 bits, the strength of SHAKE-256.
KEY_BYTES = 32


class Entropy:
    """Random bits, from the operating system or reproducibly from a seed.

    Without a seed the object has no state: every request goes to the operating system, so copies,
    pickles and forks never share bits. With a seed, request number i is answered by
    SHAKE-256(key, i), so neither the length nor the content of one answer bears on another.

    The caller owes each thread or process a child of its own, from `spawn`, because copies of one
    seeded stream repeat each other. Whoever knows the seed can subtract the noise.

    Parameters
    ----------
    random_state : None, int, numpy.random.Generator, numpy.random.RandomState or Entropy
        A generator or another `Entropy` is advanced once, to derive the key.
    """

    def __init__(self, random_state: Any = None) -> None:
        self._key = _derive_key(random_state)
        self._requests = 0

    def read(self, size: int) -> bytes:
        """Return `size` random bytes."""
        if self._key is None:
            return os.urandom(size)
        self._requests += 1
        return hashlib.shake_256(self._key + self._requests.to_bytes(8)).digest(size)

    def bits(self, count: int) -> int:
        """Return a uniform integer below 2**count."""
        return int.from_bytes(self.read((count + 7) // 8)) >> (-count % 8)

    def generator(self) -> np.random.Generator:
        """Return a generator for data-independent shuffles. It is not fit for drawing noise."""
        return np.random.default_rng(self.bits(8 * KEY_BYTES))


def _derive_key(random_state: Any) -> bytes | None:
    if random_state is None:
        return None
    if isinstance(random_state, Entropy):
        return None if random_state._key is None else random_state.read(KEY_BYTES)
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return random_state.bytes(KEY_BYTES)
    if isinstance(random_state, bool) or not isinstance(random_state, numbers.Integral):
        raise TypeError(
            "random_state must be None, an integer, a numpy Generator or a numpy RandomState, "
            f"not {type(random_state).__name__}"
        )
    seed = int(random_state)
    if seed < 0:
        raise ValueError("random_state must not be negative")
    return hashlib.shake_256(b"lipext seed %x" % seed).digest(KEY_BYTES)
