"""No fault of a search changes the kind of outcome, or moves the point beyond its certificate."""

import ast
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from unittest.mock import Mock

import cvxpy as cp
import numpy as np
import pytest

import lipext
from lipext import CertificationError, Problem, domains, losses
from lipext._search import backends, dual_active_set, subgradient
from lipext._search.projections.batch import BatchProjector, CutBall
from lipext._trusted import guard
from lipext._trusted.certificates import dispatch
from lipext._trusted.certificates.objective import Cut, ExtendedObjective
from lipext._trusted.certificates.referee import Referee
from lipext._trusted.certificates.steep_records import Bundles
from lipext._trusted.closed_form import certificate
from lipext._trusted.closed_form.objective import Limits, Objective
from lipext._trusted.domains import black_box, box, euclidean, jacobi
from lipext._trusted.domains.conic import conic_set
from lipext._trusted.records.rescaling import Probes
from tests.search.faults import FAULTS, plant, scribble
from tests.search.reference import Reference
from tests.trusted.domains.catalogue import CATALOGUE, DIM, FURTHER
from tests.trusted.kernel import steps

pytestmark = pytest.mark.filterwarnings("error")

X = np.random.default_rng(0).normal(size=(6, DIM))
Y = X @ [2.0, -1.0, 1.0]
RIDGE, TILT = 0.5, np.array([0.6, -0.5, 0.3])


@pytest.fixture(autouse=True)
def short_allowances(monkeypatch):
    monkeypatch.setattr(guard, "CALLS", 10)
    monkeypatch.setattr(conic_set, "_MOST_CANDIDATES", 20)


def squares(tilt=TILT):
    """Least squares, with limits that no record reaches."""
    records = losses.Squared()._bind(DIM, (X, Y))
    return steps.objective_of(records, Limits(100.0, 10.0), RIDGE, np.zeros(DIM), tilt)


@cache
def least_squares(name):
    w = cp.Variable(DIM)
    total = cp.sum_squares(X @ w - Y) / 12 + RIDGE / 2 * cp.sum_squares(w) + TILT @ w
    cp.Problem(cp.Minimize(total), CATALOGUE[name].constraints(w)).solve(solver="CLARABEL")
    return w.value


def check_closed_form(name):
    w = certificate.minimize(squares(), CATALOGUE[name].build(), 1e-4)
    assert np.linalg.norm(w - least_squares(name)) <= 2e-4


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(
    ("owner", "function", "name"),
    [
        (certificate, "proposals", "ball"),
        (euclidean, "ball_step", "ball"),
        (box, "minimize_in_box", "box"),
    ],
)
def test_a_closed_form_survives(monkeypatch, owner, function, name, fault):
    calls = plant(monkeypatch, owner, function, fault)
    check_closed_form(name)
    assert calls


@pytest.mark.parametrize("fault", ["error", "garbage", "nested"])
def test_a_black_box_domain_survives(monkeypatch, fault):
    calls = plant(monkeypatch, black_box, "minimize_by_normal_map", fault)
    check_closed_form("black-box")
    assert calls


def lying(objective, domain, distance):
    w = np.zeros(DIM)
    point = objective.at(w, hessian=False)
    point.gradient[:] = 0.0
    yield point.w
    yield point
    solution = objective.at(least_squares("ball"), hessian=False)
    solution.w[:] = 0.0
    yield solution.w


def solving_another_objective(objective, domain, distance):
    for other in (objective.capped(1e-9), objective.thinned(6)):
        w = np.zeros(DIM)
        for _ in range(25):
            w = domain.project(w - other.at(w, hessian=False).gradient / 2)
        yield other.at(w, hessian=False).w


def stalling(objective, domain, distance):
    while True:
        try:
            objective.at(np.zeros(DIM), hessian=True)
        except Exception:
            continue


@pytest.mark.parametrize("search", [lying, solving_another_objective, stalling])
def test_the_certificate_takes_no_gradient_from_a_search(monkeypatch, search):
    monkeypatch.setattr(certificate, "proposals", search)
    check_closed_form("ball")


def test_the_certificate_costs_no_pass(monkeypatch):
    visited, at = [], Objective.at

    def noting(objective, w, hessian):
        visited.append(w.tobytes())
        return at(objective, w, hessian=hessian)

    monkeypatch.setattr(Objective, "at", noting)
    w = certificate.minimize(squares(), CATALOGUE["ball"].domain, 1e-6)
    assert visited.count(w.tobytes()) == 1


@pytest.mark.parametrize("name", ["ball", "box"])
def test_the_counted_steps_reach_the_floor_with_no_certificate(monkeypatch, name):
    domain = CATALOGUE[name].domain
    floor = certificate.distance_floor(domain._geometry, 100.0, 10.0, RIDGE, 3.0)
    by_newton = certificate.minimize(squares(), domain, floor)
    monkeypatch.setattr(certificate, "proposals", None)
    monkeypatch.setattr(certificate, "_STEPS_BETWEEN_PROOFS", 10**9)
    w = certificate.minimize(squares(), domain, floor)
    assert np.linalg.norm(w - by_newton) <= 2 * floor
    assert np.linalg.norm(w - least_squares(name)) <= 1e-4


def test_a_tilt_beyond_the_plan_is_refused_before_any_record_is_read(monkeypatch):
    passes, domain = plant(monkeypatch, Objective, "at", "error"), CATALOGUE["box"].domain
    floor = certificate.distance_floor(domain._geometry, 100.0, 10.0, RIDGE, 3.0)
    with pytest.raises(CertificationError, match="float64"):
        certificate.minimize(squares(1e15 * TILT), domain, floor)
    assert not passes


@pytest.mark.parametrize("name", CATALOGUE)
def test_the_floor_is_above_the_limit_of_the_descent(name):
    rng, whole = np.random.default_rng(0), CATALOGUE[name].domain
    for _ in range(10):
        lipschitz, curvature, ridge, tilt = 10 ** rng.uniform(-9, 9, 4)
        center, radius = whole.project(rng.normal(size=DIM)), 10 ** rng.uniform(-4, 1)
        limits = Limits(lipschitz, curvature)
        objective = replace(squares(tilt * TILT), limits=limits, regularization=ridge)
        objective = replace(objective, center=center, tilt_error=2.0**-49 * tilt)
        for domain, geometry in [
            (whole, whole._geometry),
            (whole.localize(center, radius), whole._geometry.localized(radius)),
        ]:
            pull = ridge * whole.diameter + tilt
            floor = certificate.distance_floor(geometry, lipschitz, curvature, ridge, pull)
            assert certificate._Descent(objective, domain).limit < floor


@pytest.mark.parametrize("stop", [KeyboardInterrupt, SystemExit])
def test_a_request_to_stop_gets_through(stop):
    with pytest.raises(stop), guard.contained():
        raise stop


#: Domains of one and two weights, with their constraints. At C = 0.7 most records are steep.
LINE = domains.Box([-1], [2]), lambda w: [w >= -1, w <= 2]
DISC = domains.Ball(2, 1.0), lambda w: [cp.norm(w) <= 1]
SEGMENT = domains.Simplex(2), lambda w: [w >= 0, cp.sum(w) == 1]


@cache
def reference(place, lipschitz):
    dim = place[0].dim
    data = X[:, :dim], Y / 4
    return Reference(lambda w, x, y: cp.abs(x @ w - y), place[1], data, dim, lipschitz)


def check_general(solver="auto", place=LINE, lipschitz=0.7, accuracy=1e-3):
    domain, center = place[0], np.zeros(place[0].dim)
    records = losses.Absolute()._bind(domain.dim, (X[:, : domain.dim], Y / 4))
    options = {"lipschitz": lipschitz, "regularization": RIDGE, "center": center}
    best = dispatch.minimize(records, domain, accuracy=accuracy, solver=solver, **options)
    reference(place, lipschitz).check({solver: best}, RIDGE, center, accuracy)
    return best


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(
    ("owner", "function", "solver"),
    [
        (backends, "solve", "clarabel"),
        (dual_active_set, "solve", "auto"),
        (subgradient, "interior_point", "dual-subgradient"),
    ],
)
def test_the_general_route_survives(monkeypatch, owner, function, solver, fault):
    monkeypatch.setattr(guard, "CALLS", 3)
    attempts = dispatch._attempts
    monkeypatch.setattr(dispatch, "_attempts", lambda *shapes: [next(attempts(*shapes))])
    calls = plant(monkeypatch, owner, function, fault)
    check_general(solver, accuracy=1e-3 if owner is backends else 0.03)
    assert calls


@pytest.mark.parametrize("fault", ["error", "panic", "lipext's own error", "none", "scribbles"])
@pytest.mark.parametrize("solver", ["subgradient", "dual-subgradient"])
def test_every_solver_may_fail_at_once(monkeypatch, solver, fault):
    monkeypatch.setattr(guard, "CALLS", 1)
    for function in ("cutting_plane", "joint_program", "subgradient", "dual_subgradient"):
        plant(monkeypatch, dispatch, function, fault)
    check_general(solver, lipschitz=3.0)


@pytest.mark.parametrize("place", [LINE, DISC, SEGMENT], ids=["line", "disc", "segment"])
def test_ellipsoids_reach_the_floor(monkeypatch, place):
    monkeypatch.setattr(dispatch, "_attempts", lambda *_: [])
    floor = dispatch.accuracy_floor(6, place[0]._geometry, 0.7, RIDGE)
    assert check_general(place=place, accuracy=floor).solver == "ellipsoid"


def test_ellipsoids_need_no_search_for_steep_records(monkeypatch):
    monkeypatch.setattr(dispatch, "_attempts", lambda *_: [])
    plant(monkeypatch, dual_active_set, "solve", "error")
    check_general(place=DISC, accuracy=0.01)


@pytest.fixture
def referee():
    records = losses.Absolute()._bind(2, (X[:, :2], Y / 4))
    with np.errstate(all="ignore"):
        yield Referee(ExtendedObjective(records, DISC[0], 3.0, RIDGE, np.zeros(2), 1e-6))


def test_a_forged_cut_is_refused(referee):
    true, cuts = referee.sample(np.zeros(2), 0.0), referee.cuts(5, 5)
    forged, gap = replace(true, cut=Cut(0.0, np.zeros(2))), referee.gap
    for attempt in (
        lambda: cuts.add_pooled(forged),
        lambda: cuts.add_separate(forged, np.arange(2)),
        lambda: cuts.offer(forged, np.zeros(0), np.zeros(0)),
        lambda: cuts.add_separate(true, np.array([-1])),
        lambda: referee.suggest(np.array([1, 1]), np.zeros((2, 2)), np.zeros(2)),
    ):
        with pytest.raises(ValueError, match="a search proposed"):
            attempt()
    cuts.add_pooled(true)
    cuts.pooled.add(np.ones(1), np.zeros((1, 2)))
    scribble((true, cuts.pooled, referee.best, referee.start, referee.epigraphs()))
    cuts.offer(true, np.full(1, np.inf), np.zeros(0))
    assert referee.gap == gap > 0.01
    assert not true.point.any()


def test_a_point_outside_the_domain_is_projected(referee):
    np.testing.assert_allclose(referee.sample(np.array([3e9, 4e9]), np.nan).point, [0.6, 0.8])


def test_a_search_that_never_ends_is_ended(monkeypatch):
    def stalling(objective, backend):
        while True:
            objective.sample(objective.start, 1.0)

    monkeypatch.setattr(guard, "CALLS", 1)
    monkeypatch.setattr(dispatch, "cutting_plane", stalling)
    monkeypatch.setattr(dispatch, "joint_program", stalling)
    assert check_general(lipschitz=3.0).solver == "ellipsoid"


@pytest.mark.parametrize("fault", FAULTS)
def test_a_projection_survives(monkeypatch, fault):
    """The set is the half of a ball where w₀ ≥ 0."""
    domain, point = CATALOGUE["declared"].build(), np.array([-1.0, 3.0, 4.0])
    places = (BatchProjector, "project"), (CutBall, "project"), (conic_set, "candidates")
    for owner, function in places:
        plant(monkeypatch, owner, function, fault)
    for nearest in (domain.project(point), domain._project_precisely(point)):
        np.testing.assert_allclose(nearest, [0, 0.9, 1.2], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "name", ["flat-polytope", "declared-groups", "declared-exp", "declared-psd"]
)
def test_the_barrier_method_projects_onto_every_kind_of_cone(monkeypatch, name):
    entry, point, w = (CATALOGUE | FURTHER)[name], np.array([2.0, 3.0, -0.5]), cp.Variable(DIM)
    domain = entry.domain
    by_search = domain.project(point)
    plant(monkeypatch, BatchProjector, "project", "error")
    calls = plant(monkeypatch, conic_set, "candidates", "error")
    nearest = domain.project(point)
    cp.Problem(cp.Minimize(cp.sum_squares(w - point)), entry.constraints(w)).solve(
        solver="CLARABEL"
    )
    assert calls
    np.testing.assert_allclose(nearest, w.value, atol=1e-4)
    np.testing.assert_allclose(nearest, by_search, atol=1e-10)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_spectral_set_survives(monkeypatch, fault):
    """Each matrix has the spectrum (3, 1), and each set cuts that down to (2, 1)."""
    sets = [
        domains.Declared((2, 2), lambda S: [S >> 0, S << 2 * np.eye(2)]),
        domains.Declared((2, 3), lambda W: [cp.sigma_max(W) <= 2]),
    ]
    calls = [plant(monkeypatch, np.linalg, name, fault) for name in ("eigh", "svd")]
    for domain, right in zip(sets, [np.eye(2), [[0.6, 0, 0.8], [0, 1, 0]]], strict=True):
        nearest = domain.project(np.array([[2, 1], [1, 2]]) @ right)
        np.testing.assert_allclose(nearest, np.array([[1.5, 0.5], [0.5, 1.5]]) @ right, atol=1e-14)
    assert all(calls)


@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (5, 2), (6, 6)])
@pytest.mark.parametrize("rank", [0, 1, 6])
def test_jacobis_factors_are_right_to_a_few_roundoffs(shape, rank):
    rng = np.random.default_rng(rank)
    matrix = rng.integers(-3, 4, (shape[0], rank)) @ rng.integers(-3, 4, (rank, shape[1])) / 32
    square = matrix.T @ matrix - np.eye(shape[1]) / 4
    for decompose, whole, expected in [
        (jacobi.singular_values, matrix, np.linalg.svd(matrix, compute_uv=False)),
        (jacobi.eigenvalues, square, np.linalg.eigvalsh(square)),
    ]:
        left, values, right = decompose(whole)
        np.testing.assert_allclose(np.sort(values), np.sort(expected), rtol=0, atol=1e-14)
        np.testing.assert_allclose(left * values @ right, whole, rtol=0, atol=1e-15)
        for gram in (left.T @ left, right @ right.T):
            np.testing.assert_allclose(gram, np.eye(len(values)), rtol=0, atol=1e-15)


def test_a_fit_and_a_solve_with_no_search_at_all(monkeypatch):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(400, 1))
    y = x[:, 0] / 2 + rng.normal(size=400) / 10
    problem = Problem(losses.Absolute(), LINE[0])

    def results():
        fitted = lipext.LinearRegression(epsilon=10.0, random_state=0).fit(x, y)
        solved = problem.solve(x, y, epsilon=10.0, solver="cutting-plane", random_state=0)
        return np.append(fitted.coef_, solved.w)

    honest = results()
    newton = plant(monkeypatch, certificate, "proposals", "error")
    clarabel = plant(monkeypatch, backends, "solve", "panic")
    np.testing.assert_allclose(results(), honest, atol=5e-3)
    assert newton
    assert clarabel


def test_the_loops_with_no_fixed_count_are_the_known_ones():
    """A loop that makes no call is beyond any allowance. docs/proofs/searches.md counts these."""
    found = {
        function.name
        for path in (Path(lipext.__file__).parent / "_search").rglob("*.py")
        for function in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(function, ast.FunctionDef)
        and any(isinstance(node, ast.While) for node in ast.walk(function))
    }
    assert found == {"narrow", "cutting_plane", "_release", "solve"}


def _steep_problem(seed, size):
    """Return a solve of squared losses that are mostly steep, its result, and a generator."""
    rng, ball = np.random.default_rng(seed), domains.Ball(2, 1.0)
    data = 2 * rng.normal(size=(size, 2)), 2 * rng.normal(size=size)
    records = Probes(losses.Squared()._bind(2, data), ball).rescaled(1.0)
    options = {"lipschitz": 1.0, "regularization": 1.0, "center": np.zeros(2), "accuracy": 1e-6}
    solve = partial(dispatch.minimize, records, ball, solver="cutting-plane", **options)
    return solve, solve().w, rng


@pytest.mark.parametrize("seed", range(5))
def test_an_error_inside_the_referee_leaves_no_trace(seed, monkeypatch):
    solve, expected, rng = _steep_problem(seed, 30)
    search = dispatch.cutting_plane

    def out_of_memory(referee, backend):
        monkeypatch.setattr(dispatch, "cutting_plane", search)
        with monkeypatch.context() as patch:
            patch.setattr(Bundles, "_grow", Mock(side_effect=MemoryError))
            referee.sample(rng.normal(size=2) / 2, 1e-7)

    monkeypatch.setattr(dispatch, "cutting_plane", out_of_memory)
    assert np.linalg.norm(solve().w - expected) <= 2 * 2e-6**0.5


@np.errstate(all="ignore")
def test_weights_whose_cuts_were_overwritten_prove_nothing_false(monkeypatch):
    solve, _, rng = _steep_problem(0, 5)
    objective = ExtendedObjective(*solve.args, 1.0, 1.0, np.zeros(2), 1e-6)
    for _ in range(40):
        referee, point = Referee(objective), 0.3 * rng.normal(size=2)
        upper = referee.sample(point, 1e-7).upper
        for _ in range(12):
            referee.suggest(np.arange(5), rng.normal(size=(5, 2)) / 2, point)
        with monkeypatch.context() as patch:
            patch.setattr(dual_active_set, "solve", Mock(side_effect=RuntimeError))
            assert referee.sample(point, 1e-7).lower <= upper
