"""What every domain must do, against CVXPY."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

from lipext.domains import BlackBox
from tests.trusted.domains.catalogue import CATALOGUE, DIM, FURTHER


@pytest.fixture(params=CATALOGUE | FURTHER)
def entry(request):
    return (CATALOGUE | FURTHER)[request.param]


def scattered(count, seed=0):
    return 2 * np.random.default_rng(seed).normal(size=(count, DIM))


def minimize(objective, constraints):
    """Return the least value of an objective of w, and a minimiser."""
    w = cp.Variable(DIM)
    problem = cp.Problem(cp.Minimize(objective(w)), constraints(w))
    return problem.solve(cp.CLARABEL), w.value


def unpacked(triangle):
    order = int(np.sqrt(2 * triangle.size))

    def entry(i, j):
        return triangle[j * (j + 1) // 2 + i] / (1 if i == j else np.sqrt(2))

    return cp.bmat([[entry(*sorted((i, j))) for j in range(order)] for i in range(order)])


def cone_constraints(cone_set, w):
    values = cone_set.offset + cone_set.weights @ w
    if cone_set.auxiliary.shape[1]:
        values = values + cone_set.auxiliary @ cp.Variable(cone_set.auxiliary.shape[1])
    membership = {
        "zero": lambda s: s == 0,
        "nonneg": lambda s: s >= 0,
        "soc": lambda s: cp.SOC(s[0], s[1:]),
        "exp": lambda s: cp.ExpCone(s[0], s[1], s[2]),
        "psd": lambda s: unpacked(s) >> 0,
    }
    ends = np.cumsum([cone.size for cone in cone_set.cones])
    assert ends[-1] == len(cone_set.offset)
    return [
        membership[kind](values[end - size : end])
        for (kind, size), end in zip(cone_set.cones, ends, strict=True)
    ]


def test_projection_matches_cvxpy(entry):
    points = scattered(4)
    for p, y in zip(points, entry.domain.project(points), strict=True):
        value, nearest = minimize(lambda w, p=p: cp.sum_squares(w - p), entry.constraints)
        assert np.sum((y - p) ** 2) == pytest.approx(value, abs=1e-6)
        np.testing.assert_allclose(y, nearest, atol=1e-3)
        np.testing.assert_allclose(entry.domain.project(p), y, atol=1e-12)


def test_inside_points_come_back_unchanged(entry):
    domain = entry.domain
    inside = (domain.project(scattered(6)) + domain.center) / 2
    np.testing.assert_array_equal(domain.project(inside), inside)
    assert domain.contains(domain.center)
    assert domain.project(np.zeros((0, DIM))).shape == (0, DIM)


def test_contains_is_sharp(entry):
    p = np.array([5.0, -4.0, 3.0])
    y = entry.domain.project(p)
    assert entry.domain.contains(y)
    assert not entry.domain.contains(y + 1e-9 * (p - y))


@pytest.mark.parametrize("size", [1e9, 1e30, 1e300, 1.7e308])
def test_any_finite_point_projects_to_the_face_that_it_points_at(entry, size):
    direction = np.array([1.0, -0.6, 0.3])
    y = entry.domain.project(size * direction)
    assert entry.domain.contains(y)
    assert entry.domain._support_gap(y, direction)[0] <= 1e-6


def test_support_gap_is_valid_and_tight_at_normals(entry):
    domain, points = entry.domain, scattered(6)
    nearest = domain.project(points)
    for x, g in zip(nearest, scattered(2, seed=1), strict=False):
        value, _ = minimize(lambda w, g=g: -g @ w, entry.constraints)
        assert -value - g @ x - 1e-7 <= domain._support_gap(x, g)[0]
    limits = 4 * domain._geometry.tolerance * (np.linalg.norm(points - nearest, axis=1) + 1)
    assert (domain._support_gap(nearest, points - nearest) <= limits).all()
    odd = np.array([[0.0, 0, 0], [np.nan, 0, 0], [np.inf, 0, 0]])
    assert domain._support_gap(nearest[:3], odd).tolist() == [0, np.inf, np.inf]


def test_quick_support_is_a_bound_and_the_span_holds_the_set(entry):
    domain, directions = entry.domain, scattered(40)
    far = domain.project(domain.center + 50 * directions[:8])
    assert (domain._support(directions) >= (far @ directions.T).max(axis=0) - 1e-11).all()
    lower, upper = -domain._support(-np.eye(domain.dim)), domain._support(np.eye(domain.dim))
    assert ((lower - 1e-11 <= far) & (far <= upper + 1e-11)).all()
    assert (upper - lower <= 2.001 * domain.diameter).all()
    span, chords = domain._span(), far - domain.center
    assert span.shape[1] == np.linalg.matrix_rank(chords, tol=1e-9)
    np.testing.assert_allclose(chords @ span @ span.T, chords, atol=1e-12)


def test_sizes_are_bounds_and_not_loose(entry):
    geometry = entry.domain._geometry
    far = entry.domain.project(3 * scattered(60))
    widest = np.linalg.norm(far[:, None] - far, axis=2).max()
    slack = 2 * geometry.tolerance
    assert widest - slack <= geometry.diameter <= 1.5 * widest
    assert np.linalg.norm(far - entry.domain.center, axis=1).max() <= geometry.radius + slack
    assert np.linalg.norm(far, axis=1).max() <= geometry.reach + slack


def test_cone_form_is_the_same_set(entry):
    cone_set = entry.domain._cones()
    if cone_set is None:
        assert "BlackBox" in repr(entry.domain)
        return
    for g in scattered(3):
        ours, _ = minimize(lambda w, g=g: g @ w, lambda w: cone_constraints(cone_set, w))
        assert ours == pytest.approx(minimize(lambda w, g=g: g @ w, entry.constraints)[0], abs=1e-6)


@pytest.mark.parametrize("condition", [1, 1e6, 1e12])
def test_quadratic_is_minimised_to_near_rounding(entry, condition):
    domain, rng = entry.domain, np.random.default_rng(2)
    rotation = np.linalg.qr(rng.normal(size=(DIM, DIM))).Q
    root = np.geomspace(1, condition**-0.5, DIM)[:, None] * rotation
    hessian, start = root.T @ root, domain.center
    for size in (1e-7, 0.1, 30):
        gradient, u = size * rng.normal(size=DIM), start
        for _ in range(2):
            u = domain._minimize_quadratic(hessian, gradient + hessian @ (u - start), u)
        assert domain.contains(u)
        gap = domain._support_gap(u, -gradient - hessian @ (u - start))[0]
        assert gap <= 100 * domain._geometry.tolerance * (1 + size)
    value, _ = minimize(
        lambda w: gradient @ (w - start) + cp.sum_squares(root @ (w - start)) / 2, entry.constraints
    )
    step = u - start
    assert gradient @ step + step @ hessian @ step / 2 == pytest.approx(value, abs=1e-5)


@pytest.mark.parametrize("name", ["ball", "box", "l1-ball"])
@pytest.mark.parametrize("condition", [1, 1e6, 1e12])
def test_quadratic_is_minimised_to_the_tolerance_of_an_inexact_black_box(name, condition):
    exact, tolerance, rng = CATALOGUE[name].domain, 1e-10, np.random.default_rng(2)

    def project(w):
        return exact.project(w) + tolerance / 6 * np.sin(1e13 * w)

    domain = BlackBox(project, exact.center, exact.diameter, tolerance=tolerance)
    rotation = np.linalg.qr(rng.normal(size=(DIM, DIM))).Q
    hessian = (rotation * np.geomspace(1, 1 / condition, DIM)) @ rotation.T
    for size in (1e-7, 0.1, 30):
        gradient = size * rng.normal(size=DIM)
        u = domain._minimize_quadratic(hessian, gradient, domain.center)
        gap = exact._support_gap(u, -gradient - hessian @ (u - domain.center))[0]
        assert gap <= 100 * tolerance * (1 + size)


@pytest.mark.parametrize(
    ("curvature", "slope"), [(0, 1), (1, 0), (1e300, 1e-300), (1e-300, 1e300), (np.nan, 1), (-1, 1)]
)
def test_quadratic_never_raises(entry, curvature, slope):
    domain = entry.domain
    gradient = slope * np.array([1.0, -0.5, 0.25])
    assert domain.contains(
        domain._minimize_quadratic(curvature * np.eye(DIM), gradient, domain.center)
    )


def test_pickles_and_serves_several_threads(entry):
    points = scattered(4)
    expected = [entry.domain.project(p) for p in points]
    copy = pickle.loads(pickle.dumps(entry.domain))
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(list(pool.map(copy.project, points)), expected)
    assert repr(copy) == repr(entry.domain)


def test_projecting_leaves_no_trace(entry):
    before = pickle.dumps(entry.domain)
    entry.domain.project(scattered(3, seed=5))
    entry.domain._minimize_quadratic(np.eye(DIM), np.array([9.0, 1, 2]), entry.domain.center)
    assert pickle.dumps(entry.domain) == before
