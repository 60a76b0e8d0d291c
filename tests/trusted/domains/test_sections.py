"""Sections of generated sets in generated coordinates, against CVXPY."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import null_space

from lipext import ModelError, domains
from lipext._search.projections import centering
from lipext._trusted.cones import ConeSet
from lipext._trusted.domains.compilation import cone_form
from lipext._trusted.domains.conic import barrier
from lipext._trusted.domains.sections import hull, inner_point, section
from lipext._trusted.layout import Layout
from tests.trusted.domains.catalogue import CATALOGUE
from tests.trusted.domains.test_contract import cone_constraints

DIM = 9
ROWS = np.random.default_rng(0).normal(size=(30, DIM))


def square(w):
    return cp.reshape(w, (3, 3), order="C")


# Sets of about unit size. Some are unbounded.
SETS = {
    "orthant": lambda w: [w >= 0],
    "box": lambda w: [cp.abs(w) <= 1],
    "simplex": lambda w: [w >= 0, cp.sum(w) == 1],
    "ordered": lambda w: [cp.diff(w[:5]) >= 0.05],
    "polytope": lambda w: [ROWS @ w <= 1],
    "fixed": lambda w: [w[0] == 0, w >= 0, cp.sum(w) <= 1],
    "hidden": lambda w: [w[:2] >= 0, w[0] + w[1] <= 0, cp.norm(w) <= 1],
    "ball": lambda w: [cp.norm(w) <= 1],
    "ellipsoid": lambda w: [cp.sum_squares(ROWS @ w - 0.1) <= 9],
    "cone": lambda w: [cp.norm(w[1:]) <= w[0]],
    "l1": lambda w: [cp.norm1(w) <= 1],
    "elastic": lambda w: [cp.norm1(w) + cp.sum_squares(w) <= 2],
    "groups": lambda w: [cp.norm(w[:4]) + cp.norm(w[4:]) <= 1],
    "largest": lambda w: [cp.sum_largest(w, 3) <= 1],
    "idle": lambda w: [cp.norm1(w) + 0 * cp.norm(w) <= 1, cp.max(w) <= cp.Variable()],
    "exp": lambda w: [cp.log_sum_exp(w) <= 2],
    "psd": lambda w: [square(w) >> 0],
    "sparse-psd": lambda w: [square(w) >> 0, cp.sum(cp.abs(w)) <= 2],
}


def compiled(constraints, dim=DIM):
    w = cp.Variable(dim)
    return cone_form(Layout.of(dim), w, constraints(w))


def enlarged(cones, size):
    return ConeSet(cones.weights, cones.auxiliary, size * cones.offset, cones.cones)


def flat_of(cones):
    """Return a point of the hull, and orthonormal columns that span it."""
    normals, heights = hull(cones)
    dim = normals.shape[1]
    span = null_space(normals) if len(normals) else np.eye(dim)
    return np.linalg.lstsq(normals, heights)[0], span


def nearest(constraints, target):
    w = cp.Variable(len(target))
    cp.Problem(cp.Minimize(cp.norm(w - target)), constraints(w)).solve(cp.CLARABEL)
    return w.value


def basis_of(span, rng, decades, mixed):
    rank = span.shape[1]
    scales = 10 ** rng.uniform(-decades / 2, decades / 2, rank)
    triangle = np.eye(rank) + np.tril(rng.normal(size=(rank, rank)), -1) / 3
    bases = {"diagonal": span * scales, "before": span @ triangle * scales}
    return bases.get(mixed, span * scales @ triangle)


def on_boundary(name, size, rng):
    """Return the enlarged set, a point on its boundary to rounding, and its span."""
    cones = compiled(SETS[name])
    middle, span = flat_of(cones)
    whole = section(cones, inside := inner_point(cones, middle, span), span, 100.0)
    point = inside + span @ whole.project(2 * rng.normal(size=span.shape[1]))
    return enlarged(cones, size), size * point, span


@pytest.fixture(autouse=True)
def no_last_resort(monkeypatch):
    """The searches must prove every projection here: the barrier method takes seconds."""
    monkeypatch.delattr(barrier, "project")


@pytest.mark.parametrize("mixed", ["diagonal", "before", "after"])
@pytest.mark.parametrize("name", SETS)
def test_a_section_projects_as_cvxpy_does(name, mixed):
    rng = np.random.default_rng(1)
    cones, origin, span = on_boundary(name, 1.0, rng)
    basis, radius = basis_of(span, rng, 2, mixed), 0.7
    part = section(cones, origin, basis, radius)
    order = np.inf if isinstance(part, domains.Box) else 2

    def constraints(u):
        return [*SETS[name](origin + basis @ u), cp.norm(u, order) <= radius]

    assert part._geometry.tolerance <= 1e-9 * radius
    for point in rng.normal(size=(3, part.dim)) * [[0.05], [0.3], [3]]:
        found = part.project(point)
        expected = nearest(constraints, point)
        distances = np.linalg.norm([found - point, expected - point], axis=1)
        assert distances[0] == pytest.approx(distances[1], abs=1e-5)
        np.testing.assert_allclose(found, expected, atol=3e-3)


@pytest.mark.parametrize(
    ("mixed", "size", "decades", "seed"),
    [
        ("before", 1e6, 2, 2),
        ("after", 1e-9, 2, 2),
        ("after", 1, 8, 5),
        ("diagonal", 1, 12, 2),
        ("before", 1, 12, 6),
        ("after", 1e6, 12, 2),
    ],
)
@pytest.mark.parametrize("name", SETS)
def test_any_scale_gives_a_true_geometry_within_the_set(name, mixed, size, decades, seed):
    rng = np.random.default_rng(seed)
    cones, origin, span = on_boundary(name, size, rng)
    basis = basis_of(span, rng, decades, mixed)
    part = section(cones, origin, basis, 1.0)
    geometry = part._geometry
    assert 0 < geometry.diameter <= 2.001 * (np.sqrt(part.dim) if type(part) is domains.Box else 1)
    assert geometry.tolerance <= 1e-6 * geometry.diameter
    points = part.center + geometry.diameter * rng.normal(size=(4, part.dim)) / 2
    found = part.project(points)
    slack = 2 * geometry.tolerance
    assert np.linalg.norm(found - part.center, axis=1).max() <= geometry.radius + slack
    assert np.linalg.norm(found, axis=1).max() <= geometry.reach + slack
    assert np.linalg.norm(found[:, None] - found, axis=2).max() <= geometry.diameter + slack
    for p, y in zip(points, found, strict=True):
        spans = np.linalg.norm(p - y) + np.linalg.norm(found - y, axis=1)
        assert ((found - y) @ (p - y) <= slack * spans + slack**2).all()
    precise = part._project_precisely(points[0])
    assert np.linalg.norm(precise - found[0]) <= geometry.precise_error + geometry.projection_error
    best = part._minimize_quadratic(np.eye(part.dim), part.center - points[0], part.center)
    assert np.linalg.norm(best - found[0]) <= 1e-4 * geometry.diameter
    w = (origin + basis @ found[0]) / size
    unit = max(1.0, np.abs(w).max())
    shrunk = enlarged(cones, 1 / size / unit)
    back = nearest(lambda x: cone_constraints(shrunk, x), w / unit)
    assert np.linalg.norm(back - w / unit) <= 1e-5
    # A slice leaves out only what is thin, and so stays near u = 0.
    if part._span().shape[1] == part.dim:
        assert np.linalg.norm(part.project(np.zeros(part.dim))) <= 1e-5 * geometry.diameter


@pytest.mark.parametrize("name", [name for name in CATALOGUE if "black-box" not in name])
def test_a_large_section_of_a_domain_is_the_domain(name):
    domain, rng = CATALOGUE[name].domain, np.random.default_rng(3)
    origin = domain.project(3 * rng.normal(size=3))
    for basis in (np.eye(3), flat_of(domain._cones())[1]):
        part = section(domain._cones(), origin, basis, 50.0)
        for point in 2 * rng.normal(size=(3, 3)):
            found = origin + basis @ part.project((point - origin) @ basis)
            np.testing.assert_allclose(found, domain.project(point), atol=1e-6)


@pytest.mark.parametrize("name", ["box", "polytope", "ball", "ellipsoid", "l1", "psd", "simplex"])
def test_constraints_out_of_reach_leave_a_ball(name):
    cones = enlarged(compiled(SETS[name]), 1e6)
    middle, span = flat_of(cones)
    origin = inner_point(cones, middle, 1e6 * span)
    part = section(cones, origin, span, 3.0)
    assert type(part) is domains.Ball
    assert part.radius == 3
    np.testing.assert_array_equal(inner_point(cones, origin, span), origin)


def test_no_rows_are_all_of_space():
    cones, origin = ConeSet(np.zeros((0, 2)), np.zeros((0, 0)), np.zeros(0), ()), np.ones(2)
    assert [part.shape for part in hull(cones)] == [(0, 2), (0,)]
    np.testing.assert_array_equal(inner_point(cones, origin, np.eye(2)), origin)
    assert type(section(cones, origin, np.eye(2), 1.0)) is domains.Ball


def test_the_wall_of_a_huge_ball_costs_no_precision():
    origin = 1e8 * np.array([0.6, 0.0, 0.8])
    part = section(domains.Ball(3, 1e8)._cones(), origin, np.diag([1.0, 2, 3]), 1.0)
    assert part._geometry.tolerance < 1e-12


def test_a_small_polyhedron_is_projected_onto_to_rounding():
    part = section(compiled(SETS["polytope"]), np.zeros(DIM), np.tri(DIM), 1.0)
    assert part._geometry.precise_error < 1e-14
    point = np.arange(DIM) / 3
    np.testing.assert_allclose(part._project_precisely(point), part.project(point), atol=1e-12)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(part)).project(point), part.project(point)
    )


@pytest.mark.parametrize(
    "constraints",
    [lambda w: [w == 1], lambda w: [cp.norm1(w - 1) <= 0], lambda w: [w >= 1, cp.sum(w) <= 3]],
)
def test_a_single_point_stays_one(constraints):
    cones = compiled(constraints, 3)
    np.testing.assert_allclose(inner_point(cones, np.zeros(3), np.tri(3)), 1)
    part = section(cones, np.ones(3), np.tri(3), 1.0)
    np.testing.assert_allclose(part.project([1, 2, 3]), 0, atol=1e-12)


def test_a_failed_search_leaves_the_origin(monkeypatch):
    monkeypatch.delattr(centering, "center")
    assert section(compiled(SETS["ball"]), np.zeros(DIM), np.eye(DIM), 2.0).diameter == 0


def test_the_hull_has_stated_equalities_and_opposite_rows():
    u = cp.Variable()
    cones = compiled(lambda w: [w[0] == u, w[1] == u + 1, w[2] <= 2, w[2] >= 2, w[3] >= 0], 4)
    middle, span = flat_of(cones)
    np.testing.assert_allclose(middle, [-0.5, 0.5, 2, 0], atol=1e-14)
    assert span.shape == (4, 2)


@pytest.mark.parametrize("distance", [0, 3, 1e6])
@pytest.mark.parametrize("decades", [0, 4, 12])
@pytest.mark.parametrize("name", SETS)
def test_an_inner_point_is_in_the_set_and_near_the_nearest(name, decades, distance):
    rng = np.random.default_rng(4)
    cones = compiled(SETS[name])
    middle, span = flat_of(cones)
    basis = basis_of(span, rng, decades, "before")
    origin = middle + distance * span @ rng.normal(size=span.shape[1])
    w = inner_point(cones, origin, basis)
    unit = max(1.0, np.abs(w).max())
    back = nearest(lambda x: cone_constraints(enlarged(cones, 1 / unit), x), w / unit)
    assert np.linalg.norm(back - w / unit) <= 1e-5
    if decades < 12 and distance < 1e6:
        least = nearest(lambda u: SETS[name](origin + basis @ u), np.zeros(span.shape[1]))
        length = np.linalg.norm(np.linalg.lstsq(basis, w - origin)[0])
        assert length <= np.linalg.norm(least) + 1


def test_inner_points_are_symmetric_and_well_inside():
    def inner(name):
        cones = compiled(SETS[name])
        return inner_point(cones, *flat_of(cones))

    np.testing.assert_allclose(inner("simplex"), 1 / DIM)
    matrix = inner("psd").reshape(3, 3)
    np.testing.assert_allclose(matrix, matrix[0, 0] * np.eye(3), atol=1e-12)
    assert 0.2 < matrix[0, 0] < 1
    thresholds = inner("ordered")
    gaps = np.diff(thresholds[:5])
    assert 0.15 < gaps.min() <= gaps.max() < 1.5 * gaps.min()
    np.testing.assert_allclose(gaps, gaps[::-1])
    assert not thresholds[5:].any()


@pytest.mark.parametrize(
    "constraints",
    [
        lambda w: [w >= 1, cp.sum(w) <= 1],
        lambda w: [cp.norm(w) <= 1, w[0] >= 1.001],
        lambda w: [w[0] == 1, w[0] == 2],
        lambda w: [cp.norm1(w) <= -1],
    ],
)
def test_an_empty_set_has_no_inner_point(constraints):
    with pytest.raises(ModelError, match="empty"):
        inner_point(compiled(constraints, 2), np.zeros(2), np.eye(2))
