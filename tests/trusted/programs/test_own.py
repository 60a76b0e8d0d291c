"""A variable with a row for each record is minimised out exactly."""

import cvxpy as cp
import numpy as np
import pytest

from lipext._trusted.programs import Private, read
from tests.trusted.programs.evaluation import (
    assert_same_optimum,
    assert_traces,
    problem_of,
    r,
    reading_of,
    table,
    value_at,
)


def hinge(t):
    s = cp.Variable(t.n, name="own")
    return cp.sum(s) + cp.norm1(t.w), cp.multiply(t.y, t.X @ t.w) >= 1 - s, s >= 0


def weighted_slack(t):
    s = cp.Variable(t.n, nonneg=True)
    return t.z @ s, 2 * s >= r(t), s + 0.5 >= -r(t)


def squared_slack(t):
    s = cp.Variable(t.n)
    return cp.sum_squares(s) + cp.sum_squares(t.w), cp.multiply(t.y, t.X @ t.w) >= 1 - s


def two_sided(t):
    s = cp.Variable(t.n)
    return cp.sum(cp.power(s, 4)), -s <= r(t), r(t) <= s


def defined(t):
    e = cp.Variable(t.n)
    return cp.sum(cp.huber(e)), e == r(t)


def quantile(t):
    u, v = cp.Variable(t.n, nonneg=True), cp.Variable(t.n, nonneg=True)
    return 0.3 * cp.sum(u) + 0.7 * cp.sum(v), r(t) == u - v


def weighted_quantile(t):
    u, v = cp.Variable(t.n), cp.Variable(t.n)
    return t.z @ (0.3 * u + 0.7 * v), r(t) + v == u, u >= 0, v >= 0


def squared_parts(t):
    u, v = cp.Variable(t.n, nonneg=True), cp.Variable(t.n, nonneg=True)
    return cp.sum_squares(u) + 3 * cp.sum_squares(v), r(t) == u - v


def newsvendor(t):
    sales = cp.Variable(t.n, nonneg=True)
    profit = 4 * sales - t.b + 0.5 * (t.b - sales)
    return cp.Maximize(cp.mean(profit)), sales <= t.b, sales <= t.z


def bounded_by_attribute(t):
    sales = cp.Variable(t.n, bounds=[0, t.z])
    return cp.Maximize(3 * cp.mean(sales) - t.b), sales <= t.b


def multiclass(t):
    s = cp.Variable((t.n, 1))
    return cp.sum(s) + cp.sum_squares(t.W), t.X @ t.W - t.T[:, :, 0] <= s, s >= 0


def matrix(t):
    U = cp.Variable((2, t.n))
    return cp.sum(U), cp.abs(t.X @ t.W - t.T[:, :, 0]).T <= U


def chained(t):
    s, u = cp.Variable(t.n), cp.Variable(t.n)
    return cp.sum(u), s >= cp.abs(r(t)), u >= 2 * s - 1, u >= s


def cones(t):
    s = cp.Variable(t.n)
    return cp.sum(s), cp.SOC(s, t.X - t.w, axis=1)


def risk_bound(t):
    s, level = cp.Variable(t.n, nonneg=True), cp.Variable(name="level")
    return cp.norm1(t.w - 3), s >= cp.abs(r(t)) - level, level + cp.mean(s) / 0.3 <= 3


def in_both(t):
    s = cp.Variable(t.n)
    return cp.sum(s) + 9 * cp.norm1(t.w - 3), s >= cp.abs(r(t)), t.z @ s <= 25


def outliers(t):
    s = cp.Variable(t.n)
    return cp.sum_squares(r(t) + s) + 1.5 * cp.norm1(s)


def scaled_outliers(t):
    s = cp.Variable(t.n)
    return 0.2 * cp.norm1(t.z - s / 2) + cp.mean(cp.square(r(t) - 3 * s)) + cp.norm1(t.w)


def outliers_of_columns(t):
    S = cp.Variable((t.n, 2))
    return cp.sum_squares(t.X @ t.W + S - t.T[:, :, 0]) + cp.sum(cp.abs(S))


def two_squares(t):
    s = cp.Variable(t.n)
    return cp.mean(cp.square(r(t) + 2 * s)) + 0.7 * cp.sum_squares(s - t.b)


def two_absolute_values(t):
    s = cp.Variable(t.n)
    return cp.norm1(r(t) - s) + 0.4 * cp.norm1(s)


EXACT = [hinge, weighted_slack, squared_slack, two_sided, defined, quantile, weighted_quantile]
EXACT += [squared_parts, newsvendor, bounded_by_attribute, multiclass, matrix, chained, cones]
EXACT += [outliers, scaled_outliers, outliers_of_columns, two_squares, two_absolute_values]


@pytest.mark.parametrize("n", [3, 8])
@pytest.mark.parametrize("model", EXACT)
def test_the_terms_add_up_to_cvxpys_partial_minimum(model, n):
    reading, plain = reading_of(model, n=n), problem_of(model, table(cp.Constant, n=n))
    flat = np.random.default_rng(0).uniform(0.5, 1.5, reading.dim)
    held = [plain.var_dict[name] == value for name, value in reading.values(flat).items()]
    best = cp.Problem(plain.objective, plain.constraints + held).solve(canon_backend="SCIPY")
    sign = -1 if isinstance(plain.objective, cp.Maximize) else 1
    assert value_at(reading, flat) == pytest.approx(sign * best, rel=1e-4, abs=1e-4)
    assert_traces(reading)


@pytest.mark.parametrize("model", [risk_bound, in_both, newsvendor])
def test_the_optimum_is_cvxpys(model):
    assert_same_optimum(model, n=12)


def test_it_is_never_released():
    problem = problem_of(hinge, table(Private))
    problem.var_dict["own"].value = np.ones(7)
    reading = read(problem, secret_size=False)
    reading.assign(np.ones(3))
    assert [variable.name() for variable in reading.variables] == ["w"]
    assert problem.var_dict["own"].value is None
