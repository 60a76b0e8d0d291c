"""Matrix and named weights, indexing by a field, and the atoms of common models."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lipext import ModelError, Problem, domains, losses
from lipext._trusted.losses.declared.records import GroupedRecords, ProgramRecords
from lipext._trusted.losses.declared.translation import Opaque
from tests.trusted.losses.references import epigraph_values

GENERATOR = np.random.default_rng(0)
X, Y = GENERATOR.standard_normal((6, 3)), GENERATOR.uniform(0.5, 2, 6)
K = np.array([0, 3, 1, 2, 3, 0])
W = GENERATOR.standard_normal((4, 3))
MATRICES = domains.Declared((4, 3), lambda W: [cp.norm(W, "fro") <= 5])
NAMED = domains.Declared({"w": 3, "t": ()}, lambda v: [cp.norm(v["w"]) <= 2, cp.abs(v["t"]) <= 1])


def assert_batched(fn, domain, *data):
    records = losses.Declared(fn)._on(domain)._bind(domain.dim, data)
    assert not isinstance(records, GroupedRecords)
    if isinstance(records, ProgramRecords):
        assert not any(isinstance(step.operation, Opaque) for step in records.program.steps)
    return records


def test_a_declared_loss_gets_the_weights_in_their_shape():
    matrix = losses.Declared(lambda W, x: cp.norm(W @ x))
    assert_allclose(matrix.value(W, X), np.linalg.norm(X @ W.T, axis=1))
    named = losses.Declared(lambda v, x: v["t"] + cp.pos(x @ v["w"] - v["t"]))
    assert_allclose(named.value({"t": 0.3, "w": W[0]}, X), np.maximum(X @ W[0], 0.3))
    losses.check_oracle(matrix, MATRICES, X, trials=3)
    losses.check_oracle(named, NAMED, X, trials=3)


def one_named(v, x):
    r = x @ v["w"] - v["t"]
    return r * r / 2, {"t": -r, "w": r * x}


def many_named(v, X):
    r = np.vecdot(X, v["w"]) - v["t"]
    return r * r / 2, {"w": r[:, None] * X, "t": -r}


def test_a_black_box_gets_and_gives_the_weights_shape():
    for loss in (losses.BlackBox(one_named), losses.BlackBox(many_named, batched=True)):
        assert_allclose(loss.value({"w": W[0], "t": 1.0}, X), (X @ W[0] - 1) ** 2 / 2)
        losses.check_oracle(loss, NAMED, X, trials=3)
    matrix = losses.BlackBox(lambda W, x: (np.sum((W @ x) ** 2) / 2, np.outer(W @ x, x)))
    losses.check_oracle(matrix, MATRICES, X, trials=3)
    wrong = losses.BlackBox(lambda W, x: (np.sum((W @ x) ** 2), np.outer(W @ x, x)))
    with pytest.raises(ModelError, match="wrong subgradient"):
        losses.check_oracle(wrong, MATRICES, X, trials=3)


@pytest.mark.parametrize(
    ("loss", "w", "message"),
    [
        (losses.BlackBox(lambda W, x: (0.0, W.T)), W, r"shape \(4, 3\)"),
        (losses.BlackBox(lambda v, x: (0.0, v["w"])), {"w": W[0]}, "dict with the keys"),
        (losses.Declared(lambda v, x: x @ v["beta"]), {"w": W[0]}, "beta"),
        (losses.Declared(lambda v, x: x @ v), {"w": W[0]}, "made-up records"),
    ],
)
def test_a_mismatch_of_shapes_is_named(loss, w, message):
    with pytest.raises(ValueError, match=message):
        loss.value(w, X)


INDEXED = [
    lambda W, x, k: cp.square(W[k] @ x - 1),
    lambda W, x, k: cp.log_sum_exp(W @ x) - (W @ x)[k],
    lambda W, x, k: cp.norm(W[k, 1:] - x[:2]) + cp.abs(W.T[0, k]),
    lambda W, x, k: cp.norm(W.T[:, k] - x) + cp.abs(W[:, :2] - 1)[k, 0],
    lambda W, x, k: cp.abs(cp.vec(W, order="C")[k + 2] - x[0]) * cp.Constant([1.0, 2, 3, 4])[k],
    lambda W, x, k: cp.abs((W @ W0)[k, k] - x[1]),
]
W0 = GENERATOR.standard_normal((3, 4))


@pytest.mark.parametrize("fn", INDEXED)
def test_indexing_by_a_field_runs_in_batches(fn):
    records = assert_batched(fn, MATRICES, X, K * 1.0)
    expected = [fn(cp.Constant(W), x, k).value for x, k in zip(X, K, strict=True)]
    assert_allclose(records.oracle(W.ravel()).values, expected)
    assert_allclose(epigraph_values(records.epigraphs(), W.ravel()), expected, atol=1e-5)


def test_indices_may_be_entries_of_a_field_and_count_from_one():
    def fn(W, pair):
        return cp.logistic(W[pair[0] - 1, 0] - W[pair[1] - 1, 0])

    records = assert_batched(fn, MATRICES, np.column_stack([K, K[::-1]]) + 1.0)
    assert_allclose(records.oracle(W.ravel()).values, np.logaddexp(0, W[K, 0] - W[K[::-1], 0]))


def test_an_invalid_index_voids_its_record_alone():
    indices = np.array([1.0, -1.0, 4.0, 0.5, 1e300, 3.0])
    records = assert_batched(INDEXED[1], MATRICES, X, indices)
    valid = [True, False, False, False, False, True]
    assert_array_equal(np.isfinite(records.oracle(W.ravel()).values), valid)
    assert_array_equal(records.defined_on(MATRICES), valid)


def test_a_field_that_python_uses_as_an_index_is_not_mistaken_for_zero():
    table = [1.0, 1.0, 1.0, 7.0]  # Made-up records do not reach the last entry.
    found = losses.Declared(lambda W, k: table[k] * W[k, 0]).value(W, [*K, -1, 4, 0.5])
    assert_allclose(found, [*np.take(table, K) * W[K, 0], np.nan, np.nan, np.nan])


@pytest.mark.parametrize(
    "form",
    [
        lambda S, z: cp.quad_form(z, S),
        lambda S, z: z @ S @ z,
        lambda S, z: cp.trace(S @ np.outer(z, z)),
        lambda S, z: cp.sum(cp.multiply(S, cp.outer(z, z))),
    ],
)
def test_the_gaussian_likelihood_runs_in_batches(form):
    square = domains.Declared((3, 3), lambda S: [cp.abs(S - np.eye(3)) <= 0.3])
    records = assert_batched(lambda S, z: form(S, z) - cp.log_det(S), square, X)
    S = W.T @ W
    values, gradients = records.oracle(S.ravel())
    assert_allclose(values, np.vecdot(X @ S, X) - np.linalg.slogdet(S)[1])
    assert_allclose(gradients[0], (np.outer(X[0], X[0]) - np.linalg.inv(S)).ravel())


def test_a_precision_matrix_is_estimated():
    covariance = np.array([[1.0, 0.5], [0.5, 1.0]])
    Z = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 4000)
    loss = losses.Declared(lambda S, z: cp.trace(S @ np.outer(z, z)) - cp.log_det(S))
    domain = domains.Declared((2, 2), lambda S: [S >> 0, cp.trace(S) <= 6])
    release = Problem(loss, domain).solve(Z, epsilon=20.0, random_state=0)
    assert_allclose(release.w, np.linalg.inv(Z.T @ Z / len(Z)), atol=0.1)


@pytest.mark.parametrize("solver", ["auto", "cutting-plane"])
def test_group_means_are_estimated_in_spite_of_invalid_indices(solver):
    groups, means = np.arange(3000.0) % 3, np.array([-1.0, 0.0, 1.0])
    y = means[groups.astype(int)] + np.random.default_rng(0).normal(0, 0.3, 3000)
    groups[:300], y[:300] = np.tile([-1, 3, 0.5], 100), 9.0
    problem = Problem(losses.Declared(lambda w, k, y: cp.abs(w[k] - y)), domains.Ball(3, 2.0))
    release = problem.solve(groups, y, epsilon=20.0, solver=solver, random_state=0)
    assert_allclose(release.w, means, atol=0.06)


def tobit(w, x, y, censored):
    r = w[-1] * y - x[:2] @ w[:2]
    return (1 - censored) * (cp.square(r) / 2 - cp.log(w[-1])) - censored * cp.log_normcdf(r)


MODELS = {
    "probit": lambda w, x, y, flag: -cp.log_normcdf((2 * flag - 1) * (x @ w)),
    "two-term probit": lambda w, x, y, flag: (
        -flag * cp.log_normcdf(x @ w) - (1 - flag) * cp.log_normcdf(-x @ w)
    ),
    "tobit": tobit,
    "gamma": lambda w, x, y, flag: y * cp.exp(-x @ w) + x @ w,
    "tweedie": lambda w, x, y, flag: 2 * y * cp.exp(-x @ w / 2) + 2 * cp.exp(x @ w / 2),
    "expectile": lambda w, x, y, flag: 0.8 * cp.pos(y - x @ w) ** 2 + 0.2 * cp.neg(y - x @ w) ** 2,
    "group lasso": lambda w, x, y, flag: cp.huber(x @ w - y) + cp.norm(w[:2]) + cp.norm(w[2:]),
    "mixed norm": lambda w, x, y, flag: cp.mixed_norm(cp.vstack([w, w - x]), 2, 1),
    "divergences": lambda w, x, y, flag: cp.kl_div(y, np.abs(x) @ w) + cp.rel_entr(w[0], y),
    "xexp": lambda w, x, y, flag: cp.xexp(cp.pos(np.append(x, 1)[1:] @ w - y)),
}


@pytest.mark.parametrize("name", MODELS)
def test_common_models_run_in_batches(name):
    data, w = (X, Y, K % 2 * 1.0), np.array([0.3, 0.5, 0.8])
    records = assert_batched(MODELS[name], domains.Box([0.1] * 3, [1] * 3), *data)
    expected = [MODELS[name](cp.Constant(w), *row).value for row in zip(*data, strict=True)]
    assert_allclose(records.oracle(w).values, expected)
