"""Each kind of model, against plain CVXPY or NumPy."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import lipext
from examples.auditing.programs import PROGRAMS
from lipext import Private, Problem, domains, losses
from tests.api.programs.reference import HUGE, Reference, least_squares, line, regression, solved

X, Y = regression(500)
GENERATOR = np.random.default_rng(1)
Z = GENERATOR.normal(size=(20_000, 3))
NOISE = GENERATOR.logistic(size=20_000)


def assert_agrees(build, tolerance=0.01):
    reference = Reference(build)
    found = reference.release().w
    for name, value in found.items():
        assert np.shape(value) == np.shape(reference.w[name])
        np.testing.assert_allclose(value, reference.w[name], atol=tolerance)
    return found


@pytest.mark.parametrize("name", PROGRAMS)
def test_every_way_for_records_to_enter(name):
    X, y = Z[:400] + 0.3, Z[:400] @ [-1.0, 1.5, 0.5] + NOISE[:400] / 2 + 0.4
    reference = Reference(lambda mark: PROGRAMS[name](X, y, mark))
    found = reference.release().w
    if name == "softmax":  # A shift of all classes' weights changes nothing.
        found["W"] += reference.w["W"][:, :1] - found["W"][:, :1]
    assert found.keys() == reference.w.keys() - {"slacks"}
    for key, value in found.items():
        np.testing.assert_allclose(value, reference.w[key], atol=0.03)


def test_variables_of_any_shape():
    targets = np.column_stack([Y, X[:, 0] - Y])

    def build(mark):
        W, row = cp.Variable((3, 2), name="W"), cp.Variable((1, 2), name="row")
        cube = cp.Variable((2, 1, 2), name="cube")
        errors = mark(X) @ W + np.ones((len(X), 1)) @ row - mark(targets)
        pull = cp.sum_squares(cube - np.arange(4.0).reshape(2, 1, 2))
        return cp.Problem(cp.Minimize(cp.sum_squares(errors) / len(X) + pull))

    assert assert_agrees(build, 0.02).keys() == {"W", "row", "cube"}


@pytest.mark.parametrize(
    "attribute", [{"nonneg": True}, {"nonpos": True}, {"bounds": [-2, 0.05]}], ids=str
)
def test_attributes_of_vectors_bind(attribute):
    def build(mark):
        w, b = cp.Variable(3, name="w", **attribute), cp.Variable(name="b")
        return cp.Problem(cp.Minimize(cp.sum_squares(mark(X) @ w + b - mark(Y))))

    low, high = attribute.get("bounds", [0, np.inf] if "nonneg" in attribute else [-np.inf, 0])
    w = assert_agrees(build)["w"]
    assert low <= w.min() <= w.max() <= high


@pytest.mark.parametrize(("attribute", "sign"), [("symmetric", 0), ("PSD", 1), ("NSD", -1)])
def test_attributes_of_matrices_bind(attribute, sign):
    rows = Z[:500, :2]
    targets = rows @ [[1.0, 2.0], [0.0, -1.0]] + NOISE[:1000].reshape(-1, 2)

    def build(mark):
        S = cp.Variable((2, 2), name="S", **{attribute: True})
        return cp.Problem(cp.Minimize(cp.sum_squares(mark(rows) @ S - mark(targets))))

    S = assert_agrees(build)["S"]
    np.testing.assert_array_equal(S, S.T)
    assert np.linalg.eigvalsh(sign * S).min() >= -1e-12


def test_parameters_are_read_at_each_solve():
    strength, limit = cp.Parameter(nonneg=True), cp.Parameter()

    def build(mark):
        w, scores = line(mark(X))
        objective = cp.mean(cp.square(scores - mark(Y))) + strength * cp.sum_squares(w)
        return cp.Problem(cp.Minimize(objective), [w[2] <= limit])

    private, plain = build(Private), build(cp.Constant)
    for strength.value, limit.value in [(0.001, 1.0), (0.5, 0.1)]:
        solved(plain)
        found = lipext.solve(private, epsilon=HUGE, random_state=0).w["w"]
        np.testing.assert_allclose(found, plain.var_dict["w"].value, atol=0.01)


def test_pandas_gives_the_release_of_its_arrays():
    frame = pd.DataFrame(X, columns=["a", "b", "c"], index=np.arange(len(X))[::-1]).assign(y=Y)
    problems = least_squares(frame[["a", "b", "c"]], frame["y"]), least_squares(X, Y)
    one, other = (lipext.solve(each, epsilon=10.0, random_state=0) for each in problems)
    assert one == other


def test_slices_of_one_private_table():
    def build(mark):
        table = mark(np.column_stack([X, Y]))
        return cp.Problem(cp.Minimize(cp.sum_squares(line(table[:, :3])[1] - table[:, 3])))

    assert_agrees(build)


def test_a_lookup_finds_the_mean_of_each_level():
    codes = np.digitize(Z[:, 0], [-1, 0, 1])
    y, levels = 5e4 + 1e3 * (np.array([3, 0, 1, 7])[codes] + NOISE), cp.Variable(4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(levels[Private(codes)] - Private(y))))
    lipext.solve(problem, epsilon=1.0, random_state=0)
    np.testing.assert_allclose(levels.value, [y[codes == k].mean() for k in range(4)], atol=200)


def test_slacks_are_minimised_out_and_never_released():
    X, signs = Z[:8_000] * [100, 1, 0.01] + 5, np.sign(Z @ [2, -2, 1] + NOISE)[:8_000]

    def with_hinges(mark):
        return cp.Problem(
            cp.Minimize(cp.mean(cp.pos(1 - cp.multiply(mark(signs), line(mark(X))[1]))))
        )

    slacks = cp.Variable(len(X), name="slacks")
    constraints = [cp.multiply(Private(signs), line(Private(X))[1]) >= 1 - slacks, slacks >= 0]
    problem = cp.Problem(cp.Minimize(cp.sum(slacks)), constraints)
    found = lipext.solve(problem, epsilon=1.0, random_state=0).w
    assert found.keys() == {"w", "b"}
    assert slacks.value is None
    assert Reference(with_hinges).lost(found, {"w": np.zeros(3), "b": 0.0}) < 0.03


@pytest.mark.parametrize("epsilon", [1.0, HUGE])
def test_a_lasso_has_exact_zeros(epsilon):
    X, y = Z * [1, 2, 0.5] + 10, 2 * Z[:, 0] + NOISE

    def build(mark):
        w, scores = line(mark(X))
        return cp.Problem(cp.Minimize(cp.sum_squares(scores - mark(y)) + 1e4 * cp.norm1(w)))

    reference = Reference(build)
    w = reference.release(epsilon).w["w"]
    assert w[0] == pytest.approx(reference.w["w"][0], abs=0.15 if epsilon == 1 else 0.002)
    assert w[1:].tolist() == [0, 0]


@pytest.mark.parametrize(
    "objective",
    [
        lambda r, w: cp.norm(r) + 8 * cp.norm1(w),
        lambda r, w: cp.norm(r, 3) + cp.sum_squares(w),
        lambda r, w: cp.norm(r) + cp.norm1(r) / 20 + 8 * cp.norm(w),
        lambda r, w: cp.norm(r) ** 2 + 200 * cp.norm(w),
    ],
    ids=["root lasso", "third power", "two norms", "squared norm"],
)
def test_a_norm_over_the_records_keeps_its_weight_beside_a_penalty(objective):
    def build(mark):
        w, scores = line(mark(Z[:500]))
        y = Z[:500] @ [2.0, -1.5, 1.0] + NOISE[:500]
        return cp.Problem(cp.Minimize(objective(scores - mark(y), w)))

    assert_agrees(build, 0.03)


def fair(scores, y, mark):
    return cp.mean(cp.multiply(mark(np.sign(Z[: len(y), 0])), scores)), 0.5


def of_low_risk(scores, y, mark):
    return cp.mean(cp.pos(mark(y) - scores)), 0.3


@pytest.mark.parametrize(("size", "epsilon", "share"), [(20_000, 1.0, 0.1), (400, HUGE, 0.01)])
@pytest.mark.parametrize("limited", [fair, of_low_risk])
def test_a_constraint_on_a_mean_nearly_holds(limited, size, epsilon, share):
    """Both errors are shares of what heeding the constraint changes."""
    X, y = Z[:size] * [10, 1, 0.1] + 20, (30 + Z @ [2.0, -1.0, 1.0] + NOISE)[:size]

    def build(mark):
        scores = line(mark(X))[1]
        mean, limit = limited(scores, y, mark)
        return cp.Problem(cp.Minimize(cp.mean(cp.square(scores - mark(y)))), [mean <= limit])

    reference = Reference(build)
    *slopes, intercept = np.linalg.lstsq(np.column_stack([X, np.ones(len(X))]), y)[0]
    unheeded, found = {"w": np.array(slopes), "b": intercept}, reference.release(epsilon).w
    assert reference.violation(found) <= share * reference.violation(unheeded)
    assert reference.excess(found) <= -3 * share * reference.excess(unheeded)


class TestSparseInverseCovariance:
    rows = Z @ np.array([[1.0, 0.6, 0.0], [0.0, 0.8, 0.3], [0.0, 0.0, 0.7]])
    covariance = rows.T @ rows / len(rows)
    limit = np.abs(np.linalg.inv(covariance)).sum() / 2

    def assert_near_the_optimum(self, found):
        def build(_):
            S = cp.Variable((3, 3), PSD=True, name="S")
            objective = cp.Maximize(cp.log_det(S) - cp.trace(self.covariance @ S))
            return cp.Problem(objective, [cp.sum(cp.abs(S)) <= self.limit])

        reference = Reference(build)
        assert np.abs(reference.w["S"]).sum() == pytest.approx(self.limit)
        assert np.abs(found).sum() <= self.limit * (1 + 1e-7)
        assert np.linalg.eigvalsh(found)[0] > np.linalg.eigvalsh(reference.w["S"])[0] / 2
        assert reference.lost({"S": found}, {"S": np.eye(3) * 3 / np.trace(self.covariance)}) < 0.05

    @pytest.mark.parametrize("seed", range(3))
    def test_as_a_program(self, seed):
        S, rows = cp.Variable((3, 3), PSD=True), Private(self.rows)
        objective = cp.Maximize(cp.log_det(S) - cp.sum(cp.multiply(rows @ S, rows)) / len(rows))
        problem = cp.Problem(objective, [cp.sum(cp.abs(S)) <= self.limit])
        lipext.solve(problem, epsilon=1.0, random_state=seed)
        self.assert_near_the_optimum(S.value)

    @pytest.mark.parametrize("seed", range(3))
    def test_as_a_problem(self, seed):
        loss = losses.Declared(lambda S, z: z @ S @ z - cp.log_det(S))
        domain = domains.Declared(
            (3, 3), lambda S: [S >> 0, S == S.T, cp.sum(cp.abs(S)) <= self.limit]
        )
        release = Problem(loss, domain).solve(self.rows, epsilon=1.0, random_state=seed)
        self.assert_near_the_optimum((release.w + release.w.T) / 2)


@pytest.mark.parametrize("seed", range(2))
def test_a_multiplier_that_leaves_no_minimum_does_no_harm(seed):
    """Below a multiplier of 1, lowering every promise gains more than the lateness costs."""

    def build(mark):
        promises = line(mark(Z[:6000]))[1]
        lateness = cp.pos(mark(30 + 5 * Z[:6000, 0] + 3 * NOISE[:6000]) - promises)
        return cp.Problem(cp.Minimize(cp.mean(promises)), [cp.mean(lateness) <= 1.2])

    reference = Reference(build)
    found = reference.release(300.0, seed).w
    assert reference.excess(found) < 0.2
    assert reference.violation(found) < 0.02


def test_ordinal_logit_is_not_harmed_by_a_bound_that_does_not_bind():
    codes = np.digitize(Z @ [1.0, -1.0, 0.5] + NOISE, [-1.0, 0.0, 1.5])

    def deviance(slopes, cuts):
        edges, scores = np.r_[-np.inf, cuts, np.inf], Z @ slopes
        high, low = (1 / (1 + np.exp(scores - edges[codes + k])) for k in (1, 0))
        return -np.mean(np.log(high - low))

    shares = np.cumsum(np.bincount(codes))[:-1] / len(codes)
    constant = deviance(np.zeros(3), np.log(shares / (1 - shares)))
    best = minimize(lambda p: deviance(p[:3], p[3:]), [1, -1, 0.5, -1, 0, 1.5], method="SLSQP").fun

    w, cuts, levels = cp.Variable(3), cp.Variable(3), Private(np.eye(4)[codes])
    scores = Private(Z) @ w
    loss = -cp.sum(levels[:, 1:3], axis=0) @ cp.log(1 - cp.exp(-cp.diff(cuts)))
    for k in range(3):
        loss += levels[:, k] @ cp.logistic(scores - cuts[k])
        loss += levels[:, k + 1] @ cp.logistic(cuts[k] - scores)
    lipext.solve(
        cp.Problem(cp.Minimize(loss), [cp.diff(cuts) >= 0.05]), epsilon=1.0, random_state=0
    )
    assert np.diff(cuts.value).min() >= 0.05
    assert deviance(w.value, cuts.value) - best < 0.05 * (constant - best)
