"""Large models take work in proportion to their distinct nodes, or are refused at once."""

import cProfile
from contextlib import suppress
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.affine.affine_atom import AffAtom
from numpy.testing import assert_allclose

from lipext import Budget, ModelError, Problem, domains, losses

GENERATOR = np.random.default_rng(0)
X = GENERATOR.standard_normal((40, 3))
Y = X @ [1.0, 0.5, 0.0] + GENERATOR.standard_normal(40)
BALL = domains.Ball(3, 2.0)


def halves(e, depth):
    for _ in range(depth):
        e = 0.5 * e + 0.5 * e
    return e


def maxima(e, depth):
    for _ in range(depth):
        e = cp.maximum(e, 0.5 * e)
    return e


def chain(e, depth):
    for _ in range(depth):
        e = 1.0 * e
    return e


def solve(fn=None, penalty=None, **options):
    loss = losses.Squared() if fn is None else losses.Declared(fn)
    return Problem(loss, BALL, penalty=penalty).solve(X, Y, epsilon=1, random_state=0, **options).w


def project(fn):
    return domains.Declared(3, fn).project([3.0, 0.0, 4.0])


def calls(run, size):
    """Count the calls of Python functions, CVXPY's among them."""
    profile = cProfile.Profile(builtins=False)
    profile.runcall(run, size)
    return sum(entry.callcount for entry in profile.getstats())


SHARED = {
    "affine in a loss": lambda k: solve(lambda w, x, y: cp.square(halves(x @ w - y, k))),
    "convex in a loss": lambda k: solve(lambda w, x, y: halves(cp.abs(x @ w - y), k)),
    "maxima": lambda k: solve(lambda w, x, y: maxima(cp.abs(x @ w - y), k)),
    "cone form": lambda k: solve(lambda w, x, y: cp.norm(halves(w - x, k)), solver="clarabel"),
    "penalty": lambda k: solve(penalty=lambda w: 0.1 * cp.norm1(halves(w, k))),
    "affine in a domain": lambda k: project(lambda w: [cp.sum_squares(halves(w, k)) <= 1]),
    "convex in a domain": lambda k: project(lambda w: [halves(cp.norm(w), k) ** 2 <= 1]),
}


@pytest.mark.parametrize("name", SHARED)
def test_shared_subexpressions_take_linear_work(name):
    run = SHARED[name]
    assert_allclose(run(30), run(0), atol=1e-6)
    assert calls(run, 16) < 3 * calls(run, 8)


def test_an_atom_without_a_rule_does_not_walk_its_argument():
    checks(lambda w, x, y: cp.dotsort(halves(w - x, 40), np.array([1.0, 2.0])))


def test_sharing_that_cvxpy_would_write_out_is_refused():
    with pytest.raises(ModelError, match="inside an indicator"):
        project(lambda w: [cp.transforms.indicator([cp.norm(halves(w, 40)) <= 1]) <= 0])


def test_too_long_a_model_is_refused(monkeypatch):
    monkeypatch.setattr("lipext._trusted.building.MOST_ARGUMENTS", 100)
    with pytest.raises(ModelError, match="long sums"):
        solve(lambda w, x, y: sum([cp.abs(x @ w - y)] * 101))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_shared_concave_or_constant_part_keeps_the_set(sign):
    def constraints(w):
        root, limit = halves(cp.sqrt(1 + sign * w[0]), 6), halves(cp.Constant(0.5), 6)
        return [root >= limit, cp.abs(w) <= 1]

    domain = domains.Declared(1, constraints)
    assert_allclose(domain.project([[-9.0 * sign], [9.0 * sign]]), [[-0.75 * sign], [sign]])


class Unspent(Budget):
    """Stops a solve after its checks."""

    def spend(self, *_, **__):
        raise StopIteration


def checks(fn=None, penalty=None):
    with suppress(StopIteration):
        solve(fn, penalty, budget=Unspent(1.0))


SUMS = {
    "signs": lambda k: checks(lambda w, x, y: sum((y + i) * cp.abs(x @ w - i) for i in range(k))),
    "fields": lambda k: checks(lambda w, x, y: cp.abs(x @ w - sum(x[i % 3] for i in range(k)))),
    "penalty": lambda k: checks(penalty=lambda w: sum(cp.abs(w[i % 3] - i) for i in range(k))),
    "domain": lambda k: project(lambda w: [cp.norm(sum(w / k for _ in range(k))) <= 1]),
}


@pytest.mark.parametrize("name", SUMS)
def test_long_sums_take_linear_work(name):
    SUMS[name](4)  # The first run imports modules.
    small, middle, large = (calls(SUMS[name], size) for size in (4, 8, 16))
    assert large - middle < 2.1 * (middle - small)


def test_a_long_sum_of_fields_is_not_deep():
    loss = losses.Declared(lambda w, x: cp.abs(w[0] - sum(x[i] for i in range(300))))
    assert loss.value([0.0], np.ones((1, 300))) == 300


def test_too_deep_a_model_is_refused_before_spending():
    budget, build = Budget(1.0), partial(chain, depth=1000)
    for attempt in (
        lambda: solve(lambda w, x, y: build(cp.abs(x @ w - y)), budget=budget),
        lambda: solve(lambda w, x, y: float(y) * cp.exp(build(x @ w)), budget=budget),
        lambda: solve(penalty=lambda w: cp.norm1(build(w)), budget=budget),
        lambda: Problem(losses.Declared(lambda w, x: build(x @ w)), BALL).plan(9, 1.0),
        lambda: project(lambda w: [build(cp.norm(w)) <= 1]),
    ):
        with pytest.raises(ModelError, match="nests more than 200"):
            attempt()
    assert budget.spent == 0
    assert AffAtom.is_complex.__module__ == AffAtom.__module__  # CVXPY is as it was.


def test_the_deepest_model_works():
    deep, flat = (lambda w, x, y, k=k: cp.square(chain(x @ w - y, k)) for k in (195, 0))
    assert_allclose(solve(deep), solve(flat))
    assert_allclose(project(lambda w: [chain(cp.norm(w), 195) <= 1]), [0.6, 0, 0.8])


def test_a_domain_of_too_many_weights_is_refused():
    with pytest.raises(ValueError, match="5,000 weights are past the limit of 4,096"):
        domains.Declared(5000, lambda w: pytest.fail("the size is judged first"))
    with pytest.raises(ValueError, match="5,000 weights"):
        domains.Polytope(np.ones((1, 5000)), [1.0])
    with pytest.raises(ValueError, match="past the limit of 1,000"):
        domains.Declared(1001, lambda w: [cp.norm(w) <= 1, w[0] >= 0])


@pytest.mark.parametrize("k", [3.5, 4, np.inf])
def test_a_sum_of_more_terms_than_there_are_is_the_whole_sum(k):
    for total in (
        lambda w: cp.sum_largest(w, k),
        lambda w: -cp.sum_smallest(-w, k),
        lambda w: cp.lambda_sum_largest(cp.diag(w), k),
        lambda w: -cp.lambda_sum_smallest(-cp.diag(w), k),
    ):
        domain = domains.Declared(3, lambda w, total=total: [total(w) <= 1, cp.norm(w) <= 2])
        assert_allclose(domain.project([1.0, 1.0, 2.0]), [0, 0, 1], atol=1e-6)
        loss = losses.Declared(lambda w, x, total=total: total(w - x))
        assert_allclose(loss.value([1.0, 2.0, 3.0], X), 6 - X.sum(axis=1))
