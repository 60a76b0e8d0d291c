"""A secret number of rows does not enter the functions that are returned."""

import cvxpy as cp
import numpy as np
import pytest

import lipext
from lipext import ModelError, PrivacyLeakWarning
from tests.trusted.programs.evaluation import reading_of, value_at


def r(t):
    return t.X @ t.w - t.y


def slack(t):
    s = cp.Variable(t.n, nonneg=True)
    return cp.sum(s) / t.n + cp.norm1(t.w), s >= r(t)


MODELS = [
    lambda t: cp.mean(cp.abs(r(t))) + cp.norm1(t.w),
    lambda t: cp.sum_squares(r(t)) + cp.norm1(t.w),
    lambda t: 1 / t.n * cp.sum_squares(r(t)) / 2 + cp.norm1(t.w),
    lambda t: cp.sum(cp.abs(r(t)) / t.n) + cp.norm1(t.w),
    lambda t: np.ones(t.n) / t.n @ cp.abs(r(t)) + cp.norm1(t.w),
    lambda t: cp.mean(cp.abs(t.X @ t.W)) + cp.norm1(t.W),
    lambda t: (cp.norm1(r(t)) + cp.norm1(t.w)) / t.n,
    lambda t: cp.quad_over_lin(r(t), t.n) + cp.norm1(t.w),
    lambda t: cp.norm(r(t)) / np.sqrt(t.n) + cp.norm1(t.w),
    lambda t: cp.var(r(t)) + cp.std(r(t)) + cp.norm1(t.w),
    lambda t: cp.sum_squares(r(t)) / (2 * t.n),
    lambda t: (cp.norm1(r(t)) + 3 * cp.sum(t.z) * cp.exp(t.b)) / (t.n - 1) + t.n,
    lambda t: cp.norm(r(t)) / (t.n + 5),
    lambda t: (cp.norm1(t.w), cp.abs((t.z - cp.mean(t.z)) @ r(t)) / t.n <= 0.1),
    lambda t: (cp.norm1(t.w), cp.norm(r(t)) / np.sqrt(t.n) <= 2),
    slack,
]


def numbers(reading):
    """Evaluate every function of a statement for 100 units, on one made-up record."""
    statement = reading.statement(100)
    w = cp.Constant(np.linspace(0.3, 1, reading.dim))
    record = [np.full(shape, 0.7) for shape in reading.shapes]
    m = statement.moments and statement.moments(w, *record)
    terms = [statement.loss, *(each.term for each in (*statement.roots, *statement.limits))]
    found = [term(w, *record) for term in terms if term]
    found += [statement.penalty(w, m)] if statement.penalty else []
    found += [c.expr for c in statement.constraints(w, m)] if statement.constraints else []
    found += [limit.public(w) for limit in statement.limits]
    return [(str(x), x.value.tolist()) for x in found], [root[1:] for root in statement.roots]


@pytest.mark.parametrize("model", MODELS)
def test_the_functions_are_the_same_to_the_last_bit_for_every_size(model):
    first, *others = (numbers(reading_of(model, True, n=n)) for n in (48, 49, 50, 333))
    assert all(other == first for other in others)


@pytest.mark.parametrize("model", MODELS[:9])
def test_at_the_true_count_the_meaning_is_kept(model):
    secret, public = (reading_of(model, flag, n=37) for flag in (True, False))
    flat = np.linspace(0.3, 1, secret.dim)
    assert value_at(secret, flat) == pytest.approx(value_at(public, flat))


@pytest.mark.parametrize(
    "model",
    [
        lambda t: cp.sum_squares(r(t)) / (2 * t.n) + cp.norm1(t.w),
        lambda t: cp.sum_squares(r(t)) / (2 * t.n) + cp.norm1(r(t)),
        lambda t: cp.sum(cp.abs(r(t)) / (t.n - 1)) + cp.norm1(t.w),
        lambda t: cp.norm(r(t)) / np.sqrt(t.n - 1) + cp.norm1(t.w),
        lambda t: (cp.norm1(t.w), t.z @ r(t) / (t.n - 1) <= 1),
        lambda t: cp.sum_squares(r(t) / np.sqrt(t.n)) + cp.norm1(t.w),
        lambda t: cp.sum_squares(r(t)) + t.n * cp.norm1(t.w),
        lambda t: cp.sum_squares(r(t)) + cp.sum(np.ones(t.n) * t.b),
        lambda t: cp.sum_squares(r(t)) + cp.sum(cp.broadcast_to(t.b, (t.n,))),
        lambda t: cp.sum_squares(r(t)) + cp.sum(cp.hstack([t.b] * t.n)),
        lambda t: cp.sum_squares(r(t)) + cp.norm1(cp.Variable(3 * t.n)),
        lambda t: cp.sum_squares(r(t) - (s := cp.Variable(t.n))) + cp.norm1(s / t.n),
    ],
)
def test_a_size_that_may_be_left_draws_a_warning(model):
    with pytest.warns(PrivacyLeakWarning, match=r"cp\.mean") as caught:
        reading_of(model, True, n=37)
    assert "37" not in str(caught[0].message)
    reading_of(model, False, n=37)


def test_a_marked_factor_is_taken_as_it_is():
    def model(t):
        return lipext.public(1 / 37) * cp.norm1(r(t)) + cp.norm1(t.w)

    assert numbers(reading_of(model, True, n=37)) == numbers(reading_of(model, True, n=50))


def test_a_number_of_worst_records_is_refused():
    with pytest.raises(ModelError, match="worst share"):
        reading_of(lambda t: cp.cvar(r(t), 0.9), True, n=50)
