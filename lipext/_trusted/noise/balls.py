"""Ball arithmetic on uniform random numbers whose digits are drawn only when needed."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import TypeVar

import numpy as np
from flint import arb, ctx

from lipext._trusted.noise.entropy import Entropy
from lipext._trusted.silence import fork_safe_lock
from lipext._types import Array

T = TypeVar("T")

#: Digits are drawn this many bytes at a time. One word covers the 53 bits of a float.
_WORD_BYTES = 8
#: Balls are computed with this many bits more than were drawn, so that rounding hardly widens them.
_GUARD_BITS = 32

# flint's precision is global to the process. A fork waits for the lock, so that the child
# inherits neither a lock that nobody will release nor a precision that nobody will restore.
_LOCK = fork_safe_lock()


@contextmanager
def precision(bits: int) -> Iterator[None]:
    """Hold flint at a precision. Balls enclose the truth at any precision; more narrows them."""
    with _LOCK:
        previous = ctx.prec
        try:
            ctx.prec = bits
            yield
        finally:
            ctx.prec = previous


def enclose(value: Fraction) -> arb:
    """Return a ball that holds `value`."""
    return arb(value.numerator) / value.denominator


def upper_end(ball: arb) -> Fraction:
    """Return the exact value of an upper bound on a finite ball."""
    mantissa, exponent = ball.upper().man_exp()
    return int(mantissa) * Fraction(2) ** int(exponent)


class Uniforms:
    """Independent real numbers, uniform on [0, 1], of which a prefix of digits is known.

    The digits come from a stream of their own and in a fixed order. So a seed fixes the real
    numbers, however many digits are looked at, and later draws from `entropy` are unaffected.
    """

    def __init__(self, count: int, entropy: Entropy) -> None:
        self._count = count
        self._stream = Entropy(entropy)
        self._words: list[bytes] = []
        self._extend()

    def float_bounds(self) -> tuple[Array, Array]:
        """Return exact lower and upper bounds on every number, from its first 53 bits."""
        leading = (np.frombuffer(self._words[0], dtype=">u8") >> 11).astype(np.float64)
        return leading * 2.0**-53, (leading + 1) * 2.0**-53

    def decide(
        self, attempt: Callable[[list[arb]], T | None], among: Iterable[int] | None = None
    ) -> T:
        """Draw digits until `attempt`, given balls around the numbers `among`, is not None.

        The caller owes an `attempt` that answers only when its answer holds at every point of the
        balls. The result is then a function of the real numbers themselves.
        """
        indices = range(self._count) if among is None else list(among)
        while True:
            bits = 8 * _WORD_BYTES * len(self._words)
            with precision(bits + _GUARD_BITS):
                half_width = arb((1, -bits - 1))
                spread = arb(0, 1)
                answer = attempt(
                    [(spread + (2 * self._prefix(i) + 1)) * half_width for i in indices]
                )
            if answer is not None:
                return answer
            self._extend()

    def _prefix(self, index: int) -> int:
        start = index * _WORD_BYTES
        return int.from_bytes(b"".join([word[start : start + _WORD_BYTES] for word in self._words]))

    def _extend(self) -> None:
        self._words.append(self._stream.read(self._count * _WORD_BYTES))
