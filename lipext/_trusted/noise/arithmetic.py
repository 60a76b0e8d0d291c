"""Floats that err on the private side: sensitivities round up and shares of ε round down."""

import math
import sys
from collections.abc import Iterable
from fractions import Fraction

from lipext._trusted.noise.balls import enclose, precision, upper_end

#: Bits of a logarithm: over twice a float's, so only the last rounding matters.
_PRECISION = 128


def round_up(value: Fraction | float) -> float:
    """Return the least float that is at least `value`; infinity if there is none."""
    try:
        nearest = float(value)
    except OverflowError:
        return math.inf if value > 0 else -sys.float_info.max
    # Python compares a float with a Fraction exactly.
    return math.nextafter(nearest, math.inf) if nearest < value else nearest


def round_down(value: Fraction | float) -> float:
    """Return the greatest float that is at most `value`; minus infinity if there is none."""
    return 0.0 - round_up(-value)


def sqrt_up(value: Fraction | float) -> float:
    """Return the least float that is at least √value."""
    exact = _non_negative(value)
    # Scaled by 2**shift the root exceeds 2⁶⁴, so the floats near it are integers and none lies
    # between it and its ceiling.
    shift = max(0, 66 - (exact.numerator.bit_length() - exact.denominator.bit_length()) // 2)
    square = math.ceil(exact * 4**shift)
    ceiling = math.isqrt(square - 1) + 1 if square else 0
    return round_up(Fraction(ceiling, 2**shift))


def log1p_up(value: Fraction | float) -> float:
    """Return a float that is at least log(1 + value), and within two units in the last place."""
    exact = _non_negative(value)
    with precision(_PRECISION):
        return round_up(min(exact, upper_end(enclose(exact).log1p())))


def shares(epsilon: Fraction | float, weights: Iterable[Fraction | float]) -> tuple[float, ...]:
    """Split ε in proportion to `weights`. Each share rounds down, so the exact sum is at most ε."""
    parts = [_non_negative(weight) for weight in weights]
    if not any(parts):
        raise ValueError("at least one weight must be positive")
    unit = _non_negative(epsilon) / sum(parts)
    return tuple(round_down(unit * part) for part in parts)


def _non_negative(value: Fraction | float) -> Fraction:
    if not 0 <= value < math.inf:
        raise ValueError(f"expected a finite number that is not negative, got {value}")
    # A NumPy integer inside a Fraction would overflow silently.
    exact = Fraction(value)
    return Fraction(int(exact.numerator), int(exact.denominator))
