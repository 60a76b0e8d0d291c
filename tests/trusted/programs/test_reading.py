"""Each kind of problem is read with its meaning, and its parts get the right roles."""

import gc
import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from lipext._trusted.losses.declared import compiler
from lipext._trusted.programs import Private, read
from tests.trusted.programs.evaluation import (
    assert_same_optimum,
    assert_same_value,
    assert_traces,
    problem_of,
    r,
    reading_of,
    table,
    value_at,
)


def softmax(t):
    scores = t.X @ t.S
    return cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(scores[np.arange(t.n), t.k])


VALUES = {
    "a total times a variable": lambda t: cp.Maximize(cp.sum(t.z) * cp.log(t.b) + t.y @ r(t)),
    "a trace with a Gram matrix": lambda t: cp.trace(t.S @ (t.X.T @ t.X)) / t.n,
    "a trace over the records": lambda t: cp.trace(t.X @ t.S @ t.X.T),
    "a diagonal over the records": lambda t: cp.sum_squares(cp.diag(t.X @ t.S @ t.X.T) - t.y),
    "a Gram form": lambda t: cp.quad_form(t.w, cp.psd_wrap(t.X.T @ t.X / t.n + np.eye(t.d))),
    "a vector times itself": lambda t: (e := r(t)) @ e,
    "the 1-norm of a column": lambda t: cp.norm(t.X @ t.W[:, :1] - t.y[:, None], 1) + t.b,
    "a stack of one row": lambda t: cp.norm1(t.X - cp.vstack([t.w] * t.n)),
    "a Kronecker product": lambda t: cp.norm1(t.X @ t.W - cp.kron(np.ones((t.n, 1)), t.W[:1])),
    "a sparse column of ones": lambda t: cp.norm1(t.X - sparse.csr_array([[1]] * t.n) @ t.S[:1]),
    "a weighted mean": lambda t: t.z @ cp.square(r(t)) / cp.sum(t.z),
    "mean returns": lambda t: cp.mean(t.X, axis=0) @ t.w,
    "a distance to the mean": lambda t: cp.sum_squares(t.w - cp.mean(t.X, axis=0)),
    "a scaled column": lambda t: cp.sum_squares(t.y / cp.norm(t.z) - t.b),
    "a root of a mean": lambda t: cp.sqrt(cp.mean(cp.square(r(t)))) + cp.norm1(t.w),
    "the square of a scaled norm": lambda t: cp.square(cp.norm(r(t)) / np.sqrt(t.n)),
    "a public table": lambda t: cp.sum_squares(cp.Constant([3.0, 1, 4])[t.k] - t.X @ t.w),
    "two indices": lambda t: cp.sum_squares(t.S[t.k, t.k - 1] - t.y),
    "a row by a slice": lambda t: cp.sum_squares(t.W[t.k, :] - t.X[:, :2]),
    "a curved table": lambda t: -cp.sum(cp.log(t.w)[t.k]),
    "softmax": softmax,
    "ufuncs": lambda t: cp.sum_squares(cp.log(t.z) - cp.sqrt(t.z) * t.b),
    "columns' squares over a variable": lambda t: cp.sum(cp.quad_over_lin(t.X @ t.W, t.b, axis=0)),
    "stacked totals": lambda t: cp.sum(cp.hstack([cp.norm1(r(t)), t.b, cp.mean(r(t))])),
    "three axes": lambda t: cp.norm1(cp.transpose(t.T, (2, 0, 1))[1:, :, 0].T @ t.w[:2] - t.y),
    "a uniform parameter": lambda t: cp.norm1(r(t) - cp.Parameter(t.n, value=np.ones(t.n))),
}


@pytest.mark.parametrize("n", [3, 7])
@pytest.mark.parametrize("name", VALUES)
def test_the_value_is_cvxpys(name, n):
    assert_traces(assert_same_value(VALUES[name], n=n))


def test_a_gram_matrix_is_known_to_be_symmetric():
    def covariance(t):
        centred = t.X - np.mean(t.X, axis=0)
        return cp.quad_form(t.w, centred.T @ centred / t.n) + t.w @ (t.X.T @ t.X) @ t.w

    reading = reading_of(covariance)
    scores = reading.fields[0].sum(axis=1)
    assert value_at(reading, np.ones(3)) == pytest.approx(scores.var() + scores @ scores)
    assert_traces(reading)


def with_epigraph(t):
    bound = cp.Variable(name="bound", nonneg=True)
    return bound + cp.norm1(t.w), cp.sum_squares(r(t)) <= bound


def minimax(t):
    worst, squares = cp.Variable(name="worst"), cp.square(r(t))
    return worst, cp.mean(squares) <= worst, t.z @ squares / t.n <= worst


def deviations_of_columns(t):
    residuals = t.X @ t.W - t.T[:, :, 0]
    return cp.sum(cp.abs(residuals - cp.mean(residuals, axis=0, keepdims=True)))


def slack_about_a_mean(t):
    s = cp.Variable(t.n, nonneg=True)
    return cp.sum(s), s >= cp.mean(r(t)) - r(t)


def robust(t):
    slack = cp.multiply(cp.abs(t.z), cp.norm(t.w, "inf")) / 5
    return cp.sum(cp.logistic(slack - r(t))), cp.mean(cp.pos(r(t) + slack)) <= 0.5


OPTIMA = {
    "a norm": lambda t: cp.norm(r(t)),
    "a 3-norm": lambda t: cp.norm(r(t), 3) / np.sqrt(t.n) + 4,
    "a Frobenius norm": lambda t: cp.norm(t.X @ t.W - t.T[:, :, 0], "fro"),
    "log-sum-exp": lambda t: cp.log_sum_exp(cp.abs(r(t))),
    "a negated norm": lambda t: cp.Maximize(-cp.norm(r(t))),
    "a variance": lambda t: cp.var(t.X @ t.w - t.y) - cp.mean(t.X @ t.w),
    "a deviation": lambda t: cp.std(t.X @ t.w - t.y),
    "a mean deviation": lambda t: cp.mean(cp.abs(r(t) - cp.mean(r(t)))),
    "squares about another mean": lambda t: cp.sum_squares(r(t) - cp.mean(t.X @ t.w)),
    "a semivariance": lambda t: cp.sum_squares(cp.neg(r(t) - cp.sum(r(t)) / t.n)),
    "deviations of columns": deviations_of_columns,
    "a slack about a mean": slack_about_a_mean,
    "a bound on a deviation": lambda t: (cp.norm1(t.w - 3), cp.norm1(r(t) - cp.mean(r(t))) <= 20),
    "a CVaR": lambda t: cp.cvar(cp.abs(r(t)), 0.7),
    "the largest few": lambda t: cp.sum_largest(cp.square(r(t)), 3),
    "fairness": lambda t: (cp.norm1(r(t)), cp.abs((t.z - cp.mean(t.z)) @ r(t)) / t.n <= 0.001),
    "balance": lambda t: (cp.norm1(r(t)), cp.mean(t.X @ t.w + t.b) == cp.mean(t.y)),
    "Dantzig": lambda t: (cp.norm1(t.w), cp.norm(t.X.T @ (t.X @ t.w - t.y), "inf") <= 0.5),
    "a bound by a mean": lambda t: (-cp.sum(t.w), t.w <= cp.mean(t.X, axis=0)),
    "a cone of moments": lambda t: (cp.norm1(t.w), cp.SOC(cp.Constant(0.5), t.X.T @ r(t))),
    "a bound on squares": lambda t: (cp.norm1(t.w - 3), cp.sum_squares(r(t)) / t.n <= 2),
    "a bound on a norm": lambda t: (cp.norm1(t.w - 3), 2 * cp.norm(r(t)) <= 9),
    "a cone of rows": lambda t: (cp.norm1(t.w - 3), cp.SOC(cp.Constant(5), r(t))),
    "a bound on log-sum-exp": lambda t: (cp.norm1(t.w - 3), cp.log_sum_exp(cp.abs(r(t))) <= 4),
    "a floor on logs": lambda t: (cp.square(t.b), cp.mean(cp.log(t.z * t.b)) >= 0.5),
    "bounds on columns": lambda t: (-cp.sum(t.W), cp.sum(cp.abs(t.X @ t.W), axis=0) <= [1, 2]),
    "an epigraph": with_epigraph,
    "minimax": minimax,
    "a norm inside a hinge": lambda t: cp.sum(cp.pos(1 - r(t) + 0.3 * cp.norm(t.w))),
    "a weighted norm in two terms": robust,
    "a norm under a square": lambda t: cp.sum(cp.square(cp.abs(r(t)) + cp.norm1(t.w) / 9)),
    "a precision matrix": lambda t: cp.trace(t.S @ (t.X.T @ t.X)) / t.n - cp.log_det(t.S),
}


@pytest.mark.parametrize("name", OPTIMA)
def test_the_optimum_is_cvxpys(name):
    assert_same_optimum(OPTIMA[name], n=12)


def roles(model):
    reading = reading_of(model)
    statement = reading.statement(7)
    names = ("loss", "roots", "moments", "penalty", "constraints", "limits")
    return {name for name in names if getattr(statement, name)} | (
        {"constants"} if reading.constants else set()
    )


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (OPTIMA["a norm"], {"loss"}),
        (lambda t: cp.norm(r(t)) + cp.norm1(t.w), {"roots", "penalty"}),
        (OPTIMA["balance"], {"loss", "moments", "constraints"}),
        (OPTIMA["fairness"], {"loss", "moments", "constraints", "constants"}),
        (OPTIMA["a bound on a norm"], {"penalty", "limits"}),
        (with_epigraph, {"loss", "penalty"}),
        (OPTIMA["a norm inside a hinge"], {"loss", "constraints"}),
        (lambda t: cp.sum(cp.abs(r(t)) + cp.norm(t.w)), {"loss"}),
        (lambda t: cp.sum(cp.pos(r(t) + t.y * cp.norm(t.w))), {"loss"}),
        (VALUES["a total times a variable"], {"loss", "constraints"}),
        (VALUES["mean returns"], {"loss"}),
    ],
)
def test_each_part_gets_its_role(model, expected):
    assert roles(model) == expected


def test_equal_norms_share_one_hidden_variable():
    assert reading_of(robust).dim == 3 + 1 + 1


def test_a_norm_that_also_has_a_private_factor_is_not_lifted():
    def model(t):
        norm = cp.norm(t.w)
        return cp.sum(cp.pos(r(t) + norm) + t.y * norm)

    assert roles(model) == {"loss"}


def test_multiples_of_one_total_share_a_moment():
    reading = reading_of(lambda t: (t.b, t.z @ r(t) <= 1, -2 * (t.z @ r(t)) <= 1))
    record = [np.ones(shape) for shape in reading.shapes]
    assert reading.statement(7).moments(cp.Variable(reading.dim), *record).shape == (1,)


@pytest.mark.parametrize(
    "model",
    [
        lambda t: cp.norm(r(t)),
        lambda t: cp.sum_squares(r(t)) + cp.norm1(t.w),
        lambda t: cp.mean(cp.huber(r(t))),
        lambda t: cp.sum(cp.logistic(-cp.multiply(t.y, t.X @ t.w))) / t.n,
    ],
)
def test_a_linear_model_is_still_recognised(model):
    reading = reading_of(model)
    assert compiler.traced(reading.statement(7).loss, reading.dim, reading.shapes).model


def test_parameters_are_frozen():
    t, weight, knee = table(Private), cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    weight.value, knee.value = 2.0, 0.5
    objective = cp.sum(cp.huber(r(t), knee)) + weight * cp.norm1(t.w)
    reading = read(cp.Problem(cp.Minimize(objective)), secret_size=False)
    before = value_at(reading, np.ones(4))
    weight.value, knee.value = 5.0, 3.0
    assert value_at(reading, np.ones(4)) == before


def feasible(reading, flat):
    return all(c.value() for c in reading.statement(7).constraints(cp.Constant(flat), None))


@pytest.mark.parametrize(
    ("attributes", "dim", "inside", "outside"),
    [
        ({"nonneg": True}, 4, [0, 1, 2, 3], [0, 1, -2, 3]),
        ({"neg": True}, 4, [-1, -1, -2, -3], [0, 1, -2, -3]),
        ({"bounds": [0, None]}, 4, [0, 1, 2, 3], [0, 1, -2, 3]),
        ({"bounds": [None, np.array([[1, np.inf], [1, 1]])]}, 4, [0, 9, 1, 1], [2, 0, 0, 0]),
        ({"PSD": True}, 3, [2, 1, 2], [1, 2, 1]),
        ({"NSD": True}, 3, [-2, 1, -2], [2, 1, 2]),
    ],
)
def test_attributes_become_constraints(attributes, dim, inside, outside):
    V = cp.Variable((2, 2), **attributes)
    reading = reading_of(lambda t: cp.sum_squares(t.X[:, :2] @ V))
    assert reading.dim == dim
    assert feasible(reading, np.array(inside, float))
    assert not feasible(reading, np.array(outside, float))
    reading.assign(np.array(outside, float))
    V.value = V.value  # CVXPY validates it.


@pytest.mark.filterwarnings("ignore:Reading from a sparse")
@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({"symmetric": True}, [[1, 2], [2, 3]]),
        ({"diag": True}, [[1, 0], [0, 2]]),
        ({"sparsity": [(0, 1), (1, 1)]}, [[0, 1], [0, 2]]),
    ],
)
def test_only_free_entries_are_weights(attributes, expected):
    V = cp.Variable((2, 2), name="V", **attributes)
    reading = reading_of(lambda t: cp.sum_squares(t.X[:, :2] @ V))
    flat = np.arange(1.0, reading.dim + 1)
    reading.assign(flat)
    np.testing.assert_array_equal(reading.values(flat)["V"], expected)
    np.testing.assert_array_equal(V.value, expected)
    assert value_at(reading, flat) == pytest.approx(
        np.sum((reading.fields[0][:, :2] @ expected) ** 2)
    )


def test_the_domain_of_an_atom_of_no_record_is_a_constraint():
    reading = reading_of(lambda t: cp.quad_over_lin(t.y, t.b) - cp.sum(cp.log(t.z + t.b + 5)))
    assert feasible(reading, np.array([0.1]))
    assert not feasible(reading, np.array([-0.1]))


def test_the_sign_of_a_variable_can_prove_convexity():
    shift = cp.Variable(nonneg=True)
    reading = reading_of(lambda t: cp.norm1(r(t)) + cp.square(cp.norm(t.w) + shift))
    assert reading.statement(7).penalty(cp.Variable(reading.dim), None).is_convex()


def test_a_noisy_divisor_keeps_the_loss_convex():
    reading = reading_of(VALUES["a weighted mean"])
    assert compiler.traced(reading.statement(7, [-0.1]).loss, reading.dim, reading.shapes)


def test_names_are_unique():
    a, b, c = cp.Variable(name="v"), cp.Variable(name="v"), cp.Variable(name="v_2")
    reading = reading_of(lambda t: cp.norm1(t.y - a - b - c))
    assert reading.values(np.arange(3.0)) == {"v": 0, "v_3": 1, "v_2": 2}


def test_an_epigraph_variable_has_no_value():
    problem = problem_of(with_epigraph, table(Private))
    problem.var_dict["bound"].value = 1.0
    read(problem, secret_size=False).assign(np.ones(4))
    assert problem.var_dict["bound"].value is None
    assert problem.var_dict["b"].value == 1
    assert problem.value is None


@pytest.mark.parametrize("name", ["fairness", "a bound on a norm", "a cone of moments"])
def test_a_statement_holds_no_private_array(name):
    reading = reading_of(OPTIMA[name])
    pending, seen = [reading.statement(7), reading.constants], {}
    assert b"Private" not in pickle.dumps(pending)
    while pending:
        if id(item := pending.pop()) not in seen and not isinstance(item, type):
            seen[id(item)] = item
            pending += gc.get_referents(item)
    assert not any(id(field) in seen for field in reading.fields)


def test_a_mean_in_a_term_is_the_same_for_every_secret_size():
    def model(t):
        return cp.mean(cp.abs(r(t) - cp.mean(r(t))))

    w, record, values = cp.Constant(np.arange(5.0)), (np.ones(3), 0.5), set()
    for n in (7, 8, 30):
        statement = reading_of(model, True, n=n).statement(5)
        (tie,) = statement.constraints(w, statement.moments(w, *record))
        values.add((float(statement.loss(w, *record).value), float(tie.expr.value)))
    assert len(values) == 1
