"""The lock around flint, and the facts about flint that exact sampling relies on."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
from flint import arb, ctx

from lipext._trusted.noise import Entropy, add_laplace
from lipext._trusted.noise.balls import enclose, precision, upper_end
from tests.trusted.noise.forking import in_forked_child


def draw(seed):
    return add_laplace(np.zeros(3), 1.0, Entropy(seed)).tolist()


def test_precision_is_restored_after_an_error():
    before = ctx.prec
    with pytest.raises(KeyError), precision(999):
        raise KeyError
    assert ctx.prec == before


def test_threads_draw_what_one_thread_draws():
    before = ctx.prec
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(draw, range(400))) == [draw(seed) for seed in range(400)]
    assert ctx.prec == before


def test_a_child_forked_while_another_thread_holds_the_lock_can_draw():
    before, held = ctx.prec, threading.Event()

    def hold():
        with precision(999):
            held.set()
            time.sleep(0.1)

    thread = threading.Thread(target=hold)
    thread.start()
    held.wait()
    assert in_forked_child(lambda: (draw(0), ctx.prec)) == (draw(0), before)
    thread.join()


def test_flint_precision_is_shared_between_threads():
    with precision(999), ThreadPoolExecutor(1) as pool:
        assert pool.submit(lambda: ctx.prec).result() == 999


def test_an_undecided_comparison_is_false_both_ways():
    for ball in (arb(0, 1), arb.nan()):
        assert not ball < 0
        assert not ball >= 0


def test_a_ball_that_holds_zero_has_no_logarithm_or_root_and_so_no_cell():
    for ball in (arb(0, 1).log(), arb(0, 1).sqrt()):
        assert not ball.is_finite()
        assert ball.floor().unique_fmpz() is None
        assert not ball.rad() < 1


def test_a_floor_is_unique_only_within_one_cell():
    assert arb(2.5, 0.25).floor().unique_fmpz() == 2
    assert arb(3, 2.0**-40).floor().unique_fmpz() is None


@pytest.mark.parametrize("number", [0.1, 5e-324, 1.7e308, 2**200 + 1])
def test_floats_and_integers_convert_exactly_at_any_precision(number):
    with precision(8):
        mantissa, exponent = arb(number).man_exp()
    assert int(mantissa) * Fraction(2) ** int(exponent) == number


def test_upper_end_is_an_upper_bound_where_a_float_is_not():
    third = Fraction(1, 3)
    with precision(128):
        assert float(enclose(third).upper()) < third <= upper_end(enclose(third))
