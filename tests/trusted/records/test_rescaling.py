"""The rule for extreme records, and solves at the accuracy floor on anything it lets through."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax

from lipext import domains, losses
from lipext._trusted.certificates import dispatch
from lipext._trusted.records import rescaling
from lipext._trusted.records.rescaling import Probes
from lipext.solvers import minimize_extension
from tests.search.reference import SOLVERS
from tests.trusted.domains.catalogue import CATALOGUE, DIM
from tests.trusted.losses.catalogue import CASES

NAMED = {case.name: case for case in CASES}
MAGNITUDES = [0.0, 5e-324, 1e-9, 1.0, 1e4, 1e9, 1e16, 1e90, 1e160, 1e300, 1.7e308]
NUMBERS = st.sampled_from([sign * size for size in MAGNITUDES for sign in (1, -1)])
BALL = domains.Ball(DIM, 2)


def solve(loss, domain, data, lipschitz=2.0, regularization=0.05, solver="auto"):
    """Solve as a private step does, at the least accuracy that a plan may ask for."""
    records = Probes(loss._bind(domain.dim, tuple(data)), domain).rescaled(lipschitz)
    floor = dispatch.accuracy_floor(records.size, domain._geometry, lipschitz, regularization)
    best = dispatch.minimize(
        records,
        domain,
        lipschitz=lipschitz,
        regularization=regularization,
        center=np.zeros(domain.dim),
        accuracy=floor,
        solver=solver,
    )
    assert best.gap <= floor
    return best


def scales(loss, domain, data, lipschitz=2.0):
    records = Probes(loss._bind(domain.dim, tuple(data)), domain).rescaled(lipschitz)
    return getattr(records, "scales", np.ones(records.size))


@settings(derandomize=True, deadline=None, max_examples=50)
@given(
    case=st.sampled_from([case for case in CASES if case.name != "declared-untraceable"]),
    name=st.sampled_from(["ball", "box", "simplex", "ellipsoid", "black-box", "localized-ball"]),
    solver=st.sampled_from(SOLVERS),
    row=st.lists(NUMBERS, min_size=DIM + 1, max_size=DIM + 1),
)
def test_one_extreme_record_moves_the_minimiser_within_the_sensitivity(case, name, solver, row):
    size, domain = 12, CATALOGUE[name].domain
    data = case.data(np.random.default_rng(0), size, DIM)
    before = solve(case.loss, domain, data, regularization=1.0)
    data[0][0] = row[: data[0].shape[-1]]
    if case.data.__name__ in ("regression", "pieces"):
        data[1][0] = row[-1]
    after = solve(case.loss, domain, data, regularization=1.0, solver=solver)
    slack = np.sqrt(2 * before.gap) + np.sqrt(2 * after.gap)
    assert np.linalg.norm(before.w - after.w) <= 2 * 2.0 / size + slack


def test_ordinary_records_are_left_alone():
    case = NAMED["absolute"]
    records = case.loss._bind(DIM, case.data(np.random.default_rng(0), 1000, DIM))
    assert Probes(records, BALL).rescaled(2.0) is records


def test_the_rule_and_its_thresholds():
    features = np.array([[1e3, 0, 0], [8e3, 0, 0], [1, 0, 0], [1e120, 0, 0], [1.7e308, 0, 0]])
    targets = np.array([0.5, 0.5, 4e6, 0.5, 0.5])
    found = scales(losses.Absolute(), BALL, (features, targets))
    np.testing.assert_allclose(found, [1, 2**-2, 2**-8, 0, 0])


def test_a_loss_that_is_steep_only_far_out_keeps_its_weight():
    assert scales(NAMED["batch-poisson"].loss, BALL, (np.array([[15.0, 0, 0]]), np.ones(1))) == 1


@pytest.mark.parametrize("name", ["absolute", "batch-poisson", "declared-lasso"])
def test_a_scale_depends_on_its_own_record_alone(name):
    generator = np.random.default_rng(0)
    features, targets = NAMED[name].data(generator, 12, DIM)
    data = features * 10.0 ** generator.integers(0, 8, (12, 1)), targets
    alone = [scales(NAMED[name].loss, BALL, [x[i : i + 1] for x in data])[0] for i in range(12)]
    assert list(scales(NAMED[name].loss, BALL, data)) == alone


@pytest.mark.parametrize("steepness", [1e6, 1e100, 1e300])
def test_a_wall_that_the_probes_miss(steepness):
    """The wall cuts off a corner of the ball, and the other record pulls the minimiser into it."""
    data = np.array([[steepness] * DIM, [-1.0] * DIM]), np.array([-2.5 * steepness, 10.0])
    assert (scales(losses.ReLU(), BALL, data) == 1).all()
    best = solve(losses.ReLU(), BALL, data)
    np.testing.assert_allclose(best.w, 2.5 / DIM, atol=1e-3)


def test_a_wall_whose_slope_overflows_in_units_of_the_level():
    data = np.array([[1e300] * DIM, [-1e-20] * DIM]), np.array([-2.5e300, 1e-19])
    best = solve(losses.ReLU(), BALL, data, lipschitz=2e-20, regularization=5e-22)
    np.testing.assert_allclose(best.w, 2.5 / DIM, atol=1e-3)


def test_a_built_in_record_that_could_overflow_unseen_is_zeroed():
    features, offsets = np.full((1, DIM), 6e307), np.array([-1.3e308])
    assert scales(losses.ReLU(), domains.Ball(DIM, 0.5), (features, offsets)) == 0


def test_an_exponential_that_overflows_between_the_probes():
    def oracle(w, x, y):
        return (np.exp(x @ w - y), np.exp(x @ w - y) * x) if y else (x @ w, x)

    data = np.array([[1e6] * DIM, [-1.0] * DIM]), np.array([2.5e6, 0.0])
    best = solve(losses.BlackBox(oracle), BALL, data)
    np.testing.assert_allclose(best.w, 2.5 / DIM, atol=1e-3)


def test_an_unscaled_outlier_of_the_squared_loss():
    """Its values are too coarse to certify anything, so its subgradients must."""
    features, targets = NAMED["squared"].data(np.random.default_rng(0), 20, DIM)
    settings = {"lipschitz": 3, "regularization": 0.1, "accuracy": 1e-7}
    found = []
    for outlier in (1e4, 1e6):
        targets[0] = outlier
        found.append(minimize_extension(losses.Squared(), BALL, (features, targets), **settings).w)
    np.testing.assert_allclose(*found, atol=3e-3)


def test_formulas_that_fail_at_single_points_keep_their_loss():
    def shrunk(w, x):
        return x @ w + np.linalg.norm(w), x + w / np.linalg.norm(w)

    def entropic(w, x):
        return x @ w + w @ np.log(w), x + np.log(w) + 1

    data = [np.array([[0.0, -1.5, 0.0]])]
    best = solve(losses.BlackBox(shrunk), BALL, data, lipschitz=5.0, regularization=0.5)
    np.testing.assert_allclose(best.w, [0, 1, 0], atol=1e-3)
    best = solve(losses.BlackBox(entropic), domains.Simplex(DIM), data, 100.0, 1e-6)
    np.testing.assert_allclose(best.w, softmax(-data[0][0]), atol=1e-3)


def test_zeroed_records_have_zero_loss_whatever_their_oracle_says():
    records = losses.Squared()._bind(1, (np.array([[1e300], [1.0]]), np.zeros(2)))
    values, gradients = rescaling.ScaledRecords(records, np.array([0.0, 1.0])).oracle(np.ones(1))
    assert (list(values), list(gradients[:, 0])) == ([0, 0.5], [0, 1])


@pytest.mark.parametrize("seed", range(3))
def test_very_steep_records_on_a_thin_ellipsoid(seed):
    """Each y lies on a curved boundary, and must be found to within a few rounding errors."""
    generator = np.random.default_rng(seed)
    axes = generator.standard_normal((4, 4)) * [1, 0.3, 1e-2, 1e-4]
    data = NAMED["affine"].data(generator, 10, 4)
    solve(losses.Affine(), domains.Ellipsoid(np.zeros(4), axes), data, 1e-4, 1e-8)


DOMAINS = {
    "far": domains.Ball(8, 1, np.full(8, 1e6)),
    "point": domains.Box(np.ones(8), np.ones(8)),
    "origin": domains.Box(np.zeros(8), np.zeros(8)),
    "tiny": domains.Ball(8, 1e-60),
    "huge": domains.Ball(8, 1e60),
    "ordinary": domains.L1Ball(8, 3),
}


@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.parametrize("loss", ["hinge", "batch-logistic", "batch-absolute", "declared-mean"])
@pytest.mark.parametrize("table", ["one row", "wide", "identical", "all steep"])
def test_degenerate_tables_and_domains(table, loss, name):
    data = NAMED[loss].data(np.random.default_rng(0), 20, 8)
    rows = {"one row": [0], "wide": [0, 1, 2], "identical": [0] * 300}.get(table, slice(None))
    lipschitz, domain = 1e-5 if table == "all steep" else 5.0, DOMAINS[name]
    regularization = 0.01 * lipschitz / (domain.diameter or 1)
    solve(NAMED[loss].loss, domain, [field[rows] for field in data], lipschitz, regularization)


@pytest.mark.parametrize("lipschitz", [1e-150, 1e150])
@pytest.mark.parametrize("stiffness", [1e-12, 1e-3, 1e9])
def test_units_do_not_matter(lipschitz, stiffness):
    features, targets = NAMED["absolute"].data(np.random.default_rng(0), 9, DIM)
    plain = solve(losses.Absolute(), BALL, (features, targets), 1.0, stiffness)
    data = features * lipschitz, targets * lipschitz
    scaled = solve(losses.Absolute(), BALL, data, lipschitz, stiffness * lipschitz)
    np.testing.assert_allclose(scaled.w, plain.w, atol=1e-4)


@pytest.mark.parametrize("solver", ["cutting-plane", "clarabel"])
def test_a_target_that_cancels_a_huge_public_number_is_certified(solver):
    generator = np.random.default_rng(0)
    X, y = generator.normal(size=(200, DIM)) / 2, generator.normal(size=200)
    y[:3] = 1e12 + np.array([0.0, 0.25, 0.5])
    solve(losses.EpsilonInsensitive(1e12), BALL, (X, y), solver=solver)
    lowered = losses.Declared(lambda w, x, y: cp.abs(x @ w - y) - 1e12)
    found, plain = (
        solve(each, BALL, (X, y), solver=solver) for each in (lowered, losses.Absolute())
    )
    assert found.w == pytest.approx(plain.w, abs=1e-4)
