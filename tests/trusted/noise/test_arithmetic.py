import decimal
import math
import sys
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from lipext._trusted.noise import log1p_up, round_down, round_up, shares, sqrt_up

seeded = settings(derandomize=True, deadline=None)
magnitudes = st.floats(0, 1e300).map(Fraction) | st.builds(
    lambda ratio, exponent: ratio * Fraction(2) ** exponent,
    st.fractions(0, 100),
    st.integers(-1200, 1000),
)


@seeded
@given(magnitudes, st.sampled_from([-1, 1]))
def test_rounding_gives_the_neighbouring_floats(magnitude, sign):
    value = sign * magnitude
    assert math.nextafter(round_up(value), -math.inf) < value <= round_up(value)
    assert round_down(value) <= value < math.nextafter(round_down(value), math.inf)


def test_rounding_beyond_the_floats():
    assert round_up(Fraction(10**400)) == math.inf
    assert round_down(Fraction(10**400)) == sys.float_info.max


@seeded
@given(magnitudes)
@example(Fraction(4))
@example(4 + Fraction(1, 10**60))
def test_sqrt_up_is_the_least_float_whose_square_suffices(value):
    root = sqrt_up(value)
    assert Fraction(root) ** 2 >= value
    assert root == 0 or Fraction(math.nextafter(root, 0)) ** 2 < value


@seeded
@given(magnitudes)
def test_log1p_up_is_just_above_the_logarithm(value):
    with decimal.localcontext(prec=1000):
        exact = Fraction((1 + decimal.Decimal(value.numerator) / value.denominator).ln())
    assert exact <= log1p_up(value) <= float(exact) + 2 * math.ulp(float(exact))


@seeded
@given(st.floats(1e-9, 1e9), st.lists(st.floats(1e-9, 1e9), min_size=1, max_size=30))
def test_shares_are_proportional_and_never_exceed_epsilon(epsilon, weights):
    parts = shares(epsilon, weights)
    assert sum(map(Fraction, parts)) <= epsilon
    np.testing.assert_allclose(parts, epsilon * np.array(weights) / sum(weights), rtol=1e-13)


def test_numpy_integers_do_not_overflow():
    assert shares(0.1, np.array([2**62, 2**62])) == (0.05, 0.05)


@pytest.mark.parametrize("weights", [[], [0], [1, -1], [math.nan], [math.inf]])
def test_bad_weights(weights):
    with pytest.raises(ValueError, match=r"weight|finite"):
        shares(1.0, weights)
