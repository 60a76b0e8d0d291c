"""How a black box is checked on binding, and how its failures are contained."""

import threading
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lipext import losses
from lipext._trusted.silence import quiet
from tests.trusted.losses.catalogue import absolute_batch, absolute_oracle

X = np.random.default_rng(0).standard_normal((9, 3))
Y = 100.0 + np.arange(9)
W = np.array([0.5, -1.0, 2.0])

both_forms = pytest.mark.parametrize(
    ("fn", "batched"), [(absolute_oracle, False), (absolute_batch, True)]
)


def bind(fn, batched=False):
    return losses.BlackBox(fn, batched)._bind(3, (X, Y))


def raising(value, gradient, bad):
    raise RuntimeError


@both_forms
@pytest.mark.parametrize(
    "spoil",
    [
        raising,
        lambda value, gradient, bad: None,
        lambda value, gradient, bad: (value, gradient[..., :2]),
        lambda value, gradient, bad: (value / ~bad, gradient),
        lambda value, gradient, bad: (value, gradient / ~bad[..., None]),
    ],
)
def test_a_failing_record_is_nan_and_the_others_are_intact(fn, batched, spoil):
    def faulty(w, x, y):
        bad = np.isin(y, (102, 108))
        return spoil(*fn(w, x, y), bad) if bad.any() else fn(w, x, y)

    values, gradients = bind(faulty, batched).oracle(W)
    expected = absolute_batch(W, X, Y)
    expected[0][[2, 8]] = expected[1][[2, 8]] = np.nan
    assert_allclose(values, expected[0])
    assert_allclose(gradients, expected[1])


@both_forms
def test_a_warning_is_silenced_and_a_finite_answer_kept(fn, batched):
    def noisy(w, x, y):
        warnings.warn("about a record", stacklevel=1)
        value, gradient = fn(w, x, y)
        return value + 1 / np.exp(1e3 * y), gradient

    filters = list(warnings.filters)
    with np.errstate(all="raise"):
        assert_allclose(bind(noisy, batched).oracle(W).values, np.abs(X @ W - Y))
    assert warnings.filters == filters
    with pytest.raises(UserWarning):
        warnings.warn("from elsewhere", stacklevel=1)


def test_silence_does_not_reach_other_threads():
    inside, done = threading.Event(), threading.Event()

    def stay_quiet():
        with quiet():
            inside.set()
            done.wait(10)

    thread = threading.Thread(target=stay_quiet)
    thread.start()
    inside.wait(10)
    try:
        with pytest.raises(UserWarning):
            warnings.warn("from the main thread", stacklevel=1)
    finally:
        done.set()
        thread.join()


@both_forms
def test_an_interrupt_passes(fn, batched):
    def interrupted(w, x, y):
        if np.any(y > 50):
            raise KeyboardInterrupt
        return fn(w, x, y)

    records = bind(interrupted, batched)
    with pytest.raises(KeyboardInterrupt):
        records.oracle(W)


@both_forms
def test_arguments_are_read_only_and_binding_sees_no_real_record(fn, batched):
    calls = []

    def spy(w, x, y):
        calls.append((w.flags.writeable or x.flags.writeable, np.max(y)))
        return fn(w, x, y)

    records = bind(spy, batched)
    assert max(y for _, y in calls) < 100
    records.take(np.arange(2)).oracle(np.ones((2, 3)))
    assert not any(writeable for writeable, _ in calls)


def test_a_reused_buffer_and_a_plain_zero_are_accepted():
    buffer = np.empty(3)

    def fn(w, x, y):
        buffer[:] = x
        return (x @ w, buffer) if x @ w > 0 else (0, 0)

    assert_array_equal(bind(fn).oracle(W).gradients, X * (X @ W > 0)[:, None])


def test_a_function_may_refuse_made_up_records():
    def fn(w, x, y):
        if y < 100:
            raise ValueError("too early")
        return absolute_oracle(w, x, y)

    assert_allclose(bind(fn).oracle(W).values, np.abs(X @ W - Y))


@pytest.mark.parametrize(
    ("fn", "batched", "error", "message"),
    [
        (None, False, TypeError, "must be a function"),
        (absolute_oracle, "yes", TypeError, "batched must be"),
        (lambda w, x: (0, x), False, ValueError, "signature"),
        (lambda w, x, y: x @ w, False, TypeError, "pair"),
        (lambda w, x, y: None, False, ValueError, "returned None"),
        (lambda w, x, y: (x, x @ w), False, ValueError, "value must have shape"),
        (lambda w, x, y: (x @ w, x[:2]), False, ValueError, r"subgradient must have shape \(3,\)"),
        (lambda w, x, y: (x @ w, 1.0), False, ValueError, "subgradient must have shape"),
        (lambda w, x, y: (1j, x), False, TypeError, "real numbers"),
        (lambda w, x, y: (x[:2] @ w, x), False, ValueError, "made-up records"),
        (lambda w, x, y: (w[y], x), False, ValueError, r"int\(y\)"),
        (lambda w, x, y: (np.add(x, 1, out=x) @ w, x), False, ValueError, "read-only"),
        (lambda w, x, y: (missing if y < 0 else 0, x), False, ValueError, "NameError"),  # noqa: F821
        (absolute_oracle, True, ValueError, "made-up records"),
        (absolute_batch, False, ValueError, "made-up records"),
        (lambda W, X, y: (y.sum(), X), True, ValueError, "for a batch"),
        (lambda W, X, y: (y, X.T), True, ValueError, "for a batch"),
    ],
)
def test_a_mistake_is_reported_on_binding(fn, batched, error, message):
    with pytest.raises(error, match=message):
        bind(fn, batched)


def test_answers_in_float32_are_refused():
    loss = losses.BlackBox(lambda w, x: (x @ w, x.astype(np.float32)))
    with pytest.raises(TypeError, match="compute it in float64"):
        loss.value(np.zeros(2), np.ones((3, 2)))
