"""What cannot be private is refused, with the subexpression and a way to rewrite it."""

import re

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import lipext
from lipext import ModelError, PrivacyLeakWarning
from lipext._trusted.programs import Private
from tests.trusted.programs.evaluation import reading_of

N = 41
COLUMN = np.random.default_rng(0).normal(size=N)
MATRIX = np.random.default_rng(1).normal(size=(N, 3))


def r(t):
    return t.X @ t.w - t.y


def with_own(objective, *constraints):
    def model(t):
        s = cp.Variable(t.n, name="s")
        return objective(t, s), *(constraint(t, s) for constraint in constraints)

    return model


REFUSED = [
    ("maximum or a minimum", lambda t: cp.max(r(t))),
    ("maximum or a minimum", lambda t: cp.Maximize(cp.min(r(t)))),
    ("maximum or a minimum", lambda t: cp.norm(r(t), "inf")),
    ("maximum or a minimum", lambda t: cp.sum(cp.max(t.X @ t.W, axis=0))),
    ("maximum or a minimum", lambda t: cp.norm1(r(t) / cp.max(t.z))),
    ("must hold for each record", lambda t: (cp.norm1(t.w), r(t) <= 1)),
    ("must hold for each record", lambda t: (cp.norm1(t.w), t.X @ t.w == t.y)),
    ("must hold for each record", lambda t: (t.b, cp.abs(r(t)) <= t.b)),
    ("must hold for each record", lambda t: (t.b, t.y >= 0)),
    ("must hold for each record", lambda t: (t.b, cp.ExpCone(r(t), t.z, t.z))),
    ("picks out records", lambda t: cp.square(r(t)[0])),
    ("picks out records", lambda t: cp.norm1(t.X[:10] @ t.w)),
    ("picks out records", lambda t: cp.norm1(r(t)[::-1] - t.z)),
    ("picks out records", lambda t: cp.norm1(r(t)[COLUMN > 0])),
    ("picks out records", lambda t: cp.norm1(r(t)[t.k])),
    ("picks out records", lambda t: cp.norm1(cp.diff(r(t)))),
    ("accumulates", lambda t: cp.norm1(cp.cumsum(r(t)))),
    ("other records", lambda t: cp.sum(t.X @ t.S @ t.X.T)),
    ("other records", lambda t: cp.norm1(r(t) - t.z[:, None])),
    ("other records", lambda t: cp.norm1(cp.outer(t.z, r(t)))),
    ("not marked private", lambda t: cp.norm1(t.X @ t.w - COLUMN)),
    ("not marked private", lambda t: cp.norm1(MATRIX @ t.w - t.y)),
    ("not marked private", lambda t: cp.norm1(t.X @ t.w - lipext.public(COLUMN))),
    ("not marked private", lambda t: COLUMN @ cp.abs(r(t))),
    ("not marked private", lambda t: cp.norm1(sparse.eye_array(N) @ r(t))),
    ("not marked private", lambda t: cp.norm1(t.w[np.arange(N) % 3] - t.y)),
    ("not marked private", lambda t: cp.sum((t.X @ t.W)[np.arange(N), np.arange(N) % 2])),
    ("not known to treat", lambda t: cp.normNuc(t.X @ t.W)),
    ("not known to treat", lambda t: cp.quad_form(r(t), np.eye(N))),
    ("flattened or stacked", lambda t: cp.norm(cp.hstack([r(t), t.w]))),
    ("flattened or stacked", lambda t: cp.vec(t.X @ t.W, order="C")[0]),
    ("flattened", lambda t: cp.norm1(cp.vec(t.X @ t.S, order="C") - cp.vec(t.X, order="F"))),
    ("lookup", lambda t: cp.norm1(t.W[t.T[:, 0]])),
    ("back into each record", lambda t: cp.sum(cp.pos(r(t) + cp.mean(cp.abs(r(t)))))),
    ("back into each record", lambda t: cp.sum_squares(r(t) - cp.norm(t.X @ t.w))),
    ("back into each record", with_own(lambda t, s: cp.norm1(r(t) + s - cp.mean(t.z + s)))),
    (
        "constraint .* back into each record",
        with_own(lambda t, s: cp.sum(s), lambda t, s: s >= r(t) + cp.norm1(r(t))),
    ),
    ("in order to compute another", lambda t: cp.norm1(t.y / cp.std(t.y) - t.b)),
    ("applies a function", lambda t: cp.log_sum_exp(r(t)) + cp.norm1(t.w)),
    ("applies a function", lambda t: cp.maximum(cp.norm1(r(t)), cp.sum_squares(r(t)))),
    ("applies a function", lambda t: (cp.square(t.b), cp.norm(r(t)) <= t.b + t.w[0])),
    ("fixes a total", lambda t: (t.b, cp.sum_squares(r(t)) == 1)),
    ("not convex", lambda t: cp.sum(cp.sqrt(cp.abs(r(t))))),
    ("not convex", lambda t: cp.Maximize(cp.norm(r(t)))),
    ("not convex", lambda t: cp.norm1(r(t)) - cp.norm1(t.w)),
    ("not convex", lambda t: (cp.norm1(r(t)), cp.norm(t.w) >= 1)),
    ("not convex", lambda t: (cp.norm1(t.w), cp.norm1(r(t)) >= 1)),
    ("s has one entry", with_own(lambda t, s: cp.sum(cp.logistic(r(t) - s)) + cp.norm1(s))),
    ("s has one entry", with_own(lambda t, s: cp.sum_squares(r(t) - s) - cp.norm1(s))),
    ("s has one entry", with_own(lambda t, s: cp.norm(r(t) - s) + cp.norm1(s))),
    ("s has one entry", with_own(lambda t, s: cp.sum_squares(r(t) - s) + cp.sum(cp.abs(s) + s))),
    (
        "s has one entry",
        with_own(lambda t, s: cp.sum_squares(r(t) - s) + cp.norm1(s), lambda t, s: s <= 1),
    ),
    ("s has one entry", with_own(lambda t, s: cp.sum(s), lambda t, s: s <= r(t))),
    ("s has one entry", with_own(lambda t, s: cp.sum(s), lambda t, s: cp.exp(s) <= r(t))),
    (
        "must hold for each record",
        with_own(lambda t, s: cp.sum(s), lambda t, s: s >= r(t), lambda t, s: s <= 1),
    ),
    (
        "must hold for each record",
        with_own(lambda t, s: cp.sum(s), lambda t, s: s == r(t), lambda t, s: s >= 0),
    ),
    ("semidefinite", lambda t: cp.quad_form(t.w, cp.psd_wrap(t.X.T @ t.T[:, 0]))),
    ("not convex", lambda t: (cp.norm1(r(t)), cp.FiniteSet(t.b, [0, 1]))),
    ("no private array", lambda t: cp.norm1(MATRIX @ t.w - COLUMN)),
    ("numbers of rows", lambda t: cp.norm1(r(t)) + cp.norm1(Private(np.ones(N + 1)) - t.b)),
    ("none to release", lambda t: cp.sum(t.y)),
    ("whole numbers", lambda t: cp.norm1(t.y - cp.Variable(integer=True))),
    ("whole numbers", lambda t: cp.norm1(t.y - cp.Variable(boolean=True))),
    ("complex", lambda t: cp.norm1(t.y - cp.Variable(complex=True))),
    ("complex", lambda t: cp.norm1(r(t) - 1j)),
    ("has no value", lambda t: cp.norm1(r(t) - cp.Parameter())),
    ("has no value", lambda t: cp.sum(cp.huber(r(t), cp.Parameter(nonneg=True)))),
    ("cannot contain", lambda t: cp.norm1(r(t)) + cp.transforms.indicator([r(t) <= 1])),
]


@pytest.mark.parametrize("secret_size", [False, True])
@pytest.mark.parametrize(("reason", "model"), REFUSED)
def test_it_is_refused(reason, model, secret_size):
    with pytest.raises(ModelError, match=reason) as caught:
        reading_of(model, secret_size, n=N)
    if secret_size:
        words = str(caught.value)
        assert not any(f"{mark}{k}" in words for k in (N - 1, N) for mark in "( :")


@pytest.mark.parametrize(
    "model", [lambda t: cp.norm1(t.w[np.arange(t.n) % 3] - t.y), lambda t: cp.max(t.w[t.k][1:])]
)
def test_a_message_is_the_same_for_every_secret_size(model):
    messages = set()
    for n in (40, 41, 77):
        with pytest.raises(ModelError) as caught:
            reading_of(model, True, n=n)
        messages.add(str(caught.value))
    assert len(messages) == 1


def test_the_message_names_the_smallest_subexpression():
    X, w = Private(MATRIX, name="X"), cp.Variable(3, name="w")
    with pytest.raises(ModelError, match=r"^max\(X @ w\) takes"):
        reading_of(lambda t: cp.norm1(X @ w) + 2 * cp.exp(cp.max(X @ w)))


@pytest.mark.parametrize(
    ("text", "model"),
    [
        ("norm_inf(X @ w + b - y) takes", lambda X, y, w, b: cp.norm_inf(X @ w + b - y)),
        ("(X @ w)[1:] picks", lambda X, y, w, b: cp.tv(X @ w)),
        ("(X @ w - (y + 1))[0] picks", lambda X, y, w, b: (X @ w - (y + 1))[0]),
        ("X[:9, ...] picks", lambda X, y, w, b: cp.sum(X[:9, [0, 1]]) * b),
        ("X @ w - <constant (41,)> has", lambda X, y, w, b: cp.norm1(X @ w - COLUMN)),
        ("max(y - mean(X @ w)) takes", lambda X, y, w, b: cp.max(y - cp.mean(X @ w))),
        ("max(X, axis=0) takes", lambda X, y, w, b: cp.max(X, axis=0) @ w),
        ("max(w[y] / (2 * b)) takes", lambda X, y, w, b: cp.max(w[y] / (2 * b))),
        ("max(huber(y - b, 3)) takes", lambda X, y, w, b: cp.max(cp.huber(y - b, 3))),
        ("mean((y - mean(y)) ** 2) needs", lambda X, y, w, b: cp.norm1(y / cp.std(y) - b)),
        ("abs(y - b) ** 0.5 is neither", lambda X, y, w, b: cp.sum(cp.sqrt(cp.abs(y - b)))),
        ("-norm1(w) is concave", lambda X, y, w, b: cp.norm1(X @ w) - cp.norm1(w)),
        ("sum_squares(y - b) == 1 fixes", lambda X, y, w, b: (b, cp.sum_squares(y - b) == 1)),
    ],
)
def test_a_subexpression_reads_as_it_was_typed(text, model):
    X, y = Private(MATRIX, name="X"), Private(COLUMN, name="y")
    with pytest.raises(ModelError, match=f"(^| ){re.escape(text)}"):
        reading_of(lambda t: model(X, y, t.w, t.b), n=N)


def test_a_long_subexpression_is_cut_short():
    def model(t):
        wide = deep = sum(t.X[:, j % 3] * t.b for j in range(200))
        for _ in range(30):
            deep = cp.exp(deep)
        return cp.max(wide + deep)

    with pytest.raises(ModelError, match="takes a maximum") as caught:
        reading_of(model)
    assert len(str(caught.value)) < 500


def test_a_square_table_is_followed_by_its_axis():
    with pytest.raises(ModelError, match="other records"):
        reading_of(lambda t: cp.norm1((t.X + t.X.T) @ t.w), n=3)
    with pytest.raises(ModelError, match="picks out records"):
        reading_of(lambda t: cp.norm1(t.X.T[:, 0] - t.w), n=3)


def beside(constant):
    return lambda t: cp.norm1(r(t)) + cp.sum_squares(constant @ t.w)


def test_an_unmarked_table_beside_a_private_one_is_refused():
    with pytest.raises(ModelError, match=r"lipext\.Private"):
        reading_of(beside(MATRIX), n=N)


def test_with_a_secret_size_it_draws_a_warning_without_the_size():
    with pytest.warns(PrivacyLeakWarning) as caught:
        reading_of(beside(MATRIX), True, n=N)
    assert not any(str(N) in str(each.message) for each in caught)


def test_another_large_constant_draws_a_warning_unless_it_is_marked():
    with pytest.warns(PrivacyLeakWarning, match=r"shape \(20, 3\)"):
        reading_of(beside(MATRIX[:20]), n=N)
    reading_of(beside(lipext.public(MATRIX)), n=N)
