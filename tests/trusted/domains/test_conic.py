"""Polytopes and declared domains: what they find out for themselves, and what they refuse."""

import math

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator

from lipext import ModelError
from lipext._search.backends import Guess
from lipext._search.projections import interior_point, polish
from lipext._search.projections.batch import BatchProjector
from lipext._trusted.cones import Cone, ConeSet
from lipext._trusted.domains.conic import conic_set, extent
from lipext._trusted.domains.conic.cones import KINDS
from lipext._trusted.domains.conic.form import Form
from lipext._trusted.domains.conic.propagation import Propagation
from lipext.domains import Box, Declared, Polytope

IDENTITY = np.eye(4)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4))).Q
CUBE = np.vstack([ROTATION, -ROTATION])

# Constraints on four weights, with the true diameter where the bound should meet it.
SETS = {
    "half-ball": (lambda w: [cp.norm(w) <= 3, w[0] >= 0], 6),
    "huge-square": (lambda w: [cp.sum_squares(w) <= 1e18], 2e9),
    "tiny-square": (lambda w: [cp.sum_squares(w - 1e-3) <= 1e-12], 2e-6),
    "squares": (lambda w: [cp.sum(cp.square(w)) <= 9], 6),
    "far-l1": (lambda w: [cp.norm1(w - 1e6) <= 1], 2),
    "groups": (lambda w: [cp.norm(w[:2]) + cp.norm(w[2:]) <= 1], 2),
    "idle-variable": (lambda w: [cp.norm1(w) + 0 * cp.sum_squares(w) <= 3], 6),
    "rotated-cube": (lambda w: [CUBE @ w <= 1], 4),
    "rotated-slab": (lambda w: [CUBE @ w <= np.tile([1, 1, 1, 1e-6], 2)], 2 * math.sqrt(3)),
    "loose-row": (lambda w: [cp.abs(w) <= 1e-6, ROTATION @ w <= 1e12], 4e-6),
    "stretched": (lambda w: [cp.norm(cp.multiply([1e-3, 0.1, 10, 1e3], w)) <= 1], 2000),
    "needle": (lambda w: [w[1] <= 1e-5, 1e-5 * w[0] <= w[1], w[0] >= 0, w[2:] == 0], 1),
    "apex": (lambda w: [cp.norm(w[1:] - 1) <= 0, cp.abs(w[0]) <= 1], 2),
    "infinite-bound": (lambda w: [cp.norm(w) <= 1, w <= np.inf], 2),
    "cone": (lambda w: [cp.norm(w[1:]) <= w[0], w[0] <= 1], None),
    "lens": (lambda w: [cp.norm(w - 1) <= 2.05, cp.norm(w + 1) <= 2.05], None),
    "elastic-net": (lambda w: [cp.norm1(w) + cp.sum_squares(w) <= 3], None),
    "monotone": (lambda w: [cp.diff(w) >= 0, cp.norm(w) <= 2], None),
    "top-two": (lambda w: [cp.sum_largest(cp.abs(w), 2) <= 1], None),
    "p-norm": (lambda w: [cp.norm(w, 1.5) <= 1], None),
    "huber": (lambda w: [cp.sum(cp.huber(w)) <= 3], None),
    "entropy": (lambda w: [cp.sum(cp.entr(w)) >= 0.8, cp.sum(w) == 1], None),
    "stretched-l1": (lambda w: [cp.norm1(cp.multiply([1e-3, 0.1, 10, 1e3], w)) <= 1], 2000),
    "small-top-two": (lambda w: [cp.sum_largest(cp.abs(1e4 * w - 1e3), 2) <= 1], None),
    "logarithms": (lambda w: [cp.sum(cp.log(w)) >= -2, cp.sum(w) <= 4], None),
}


@pytest.mark.parametrize("name", SETS)
def test_hard_sets_project_from_every_distance(name):
    constraints, diameter = SETS[name]
    domain = Declared(4, constraints)
    if diameter is not None:
        assert diameter <= domain.diameter <= 1.01 * diameter
    rng, w = np.random.default_rng(1), cp.Variable(4)
    points = domain.center + domain.diameter * rng.normal(size=(8, 4))
    hairs = domain.diameter * np.geomspace(1e-2, 1e-16, 8)[:, None] * rng.normal(size=(8, 4))
    points = np.vstack([points, domain.project(points) + hairs])
    nearest = domain.project(points)
    tolerance = domain._geometry.tolerance
    for p, y in zip(points, nearest, strict=True):
        spans = np.linalg.norm(p - y) + np.linalg.norm(nearest - y, axis=1)
        assert ((nearest - y) @ (p - y) <= 2 * tolerance * spans + tolerance**2).all()
        w.value = y + 1e-6 * (domain.center - y)
        assert all(np.max(constraint.violation()) <= 1e-12 for constraint in constraints(w))


@pytest.mark.parametrize(
    ("constraints", "point"),
    [
        (lambda w: [w == [1, 2, 3, 4], cp.norm(w) <= 9], [1, 2, 3, 4]),
        (lambda w: [w >= 0, cp.sum(w) <= 0], [0, 0, 0, 0]),
        (lambda w: [cp.norm1(w - 2) <= 0], [2, 2, 2, 2]),
        (lambda w: [cp.norm(w) <= 1, w[0] >= 1], [1, 0, 0, 0]),
        (lambda w: [w <= 0.3, w >= 0.1 + 0.2], [0.3] * 4),
        (lambda w: [CUBE @ w <= CUBE @ [1, 2, 3, 4]], [1, 2, 3, 4]),
    ],
)
def test_a_single_point(constraints, point):
    domain = Declared(4, constraints)
    assert domain.diameter == 0
    np.testing.assert_allclose(domain.project([5, -5, 5, 1e300]), point, atol=1e-12)
    assert domain.localize(domain.center, 1e-30) is domain
    assert domain._minimize_quadratic(IDENTITY, np.ones(4), domain.center) == pytest.approx(point)
    assert domain._cones().cones == (("zero", 4),)


@pytest.mark.parametrize("thickness", [0, 1e-14, 1e-12, 1e-9])
def test_a_slab_too_thin_to_resolve_becomes_its_middle_slice(thickness):
    domain = Declared(4, lambda w: [cp.norm(w) <= 1, cp.abs(cp.sum(w) - 1) <= thickness])
    assert domain._geometry.tolerance < 1e-12
    assert abs(domain.project([3, 1, 0, 0]).sum() - 1) <= thickness + 1e-14


@pytest.mark.parametrize("limit", [1e30, 1e80, 1e300, 1.7e308])
def test_a_remote_row_changes_nothing(limit):
    domain = Polytope(np.vstack([CUBE, np.ones(4)]), np.append(np.ones(8), limit))
    assert domain.diameter == pytest.approx(4, rel=1e-3)


def test_centre_is_central_whatever_the_redundant_rows():
    rows = np.vstack([IDENTITY, -IDENTITY, np.tile(IDENTITY[0], (50, 1))])
    assert np.abs(Polytope(rows, np.ones(len(rows))).center).max() < 0.5


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (lambda w: [cp.norm(w) <= 1, w[0] >= 1 + 1e-6], "empty"),
        (lambda w: [w <= 1, w >= 1 + 1e-9], "empty"),
        (lambda w: [w[0] == 1, w[0] == 2], "empty"),
        (lambda w: [cp.norm(w) <= -1], "empty"),
        (lambda w: [w == 1, cp.norm(w) <= 1], "empty"),
        (lambda w: [w <= -np.inf], "empty"),
        (lambda w: [], "unbounded"),
        (lambda w: [w >= 0], r"unbounded.*w\[0\] from above"),
        (lambda w: [cp.abs(w[0]) <= 1], r"unbounded.*w\[1\]"),
        (lambda w: [cp.square(w[0]) <= w[1]], "unbounded"),
        (lambda w: [cp.abs(cp.sum(w)) <= 1], "unbounded"),
        (lambda w: [cp.sum(w) == 1], "unbounded"),
        (lambda w: [w <= 2, cp.norm1(w) >= 1], r"1.0 <= norm1\(w\) is not convex"),
        (lambda w: [cp.norm(w) == 1], "not convex"),
        (lambda w: [w == cp.Variable(2, boolean=True)], "not convex"),
        (lambda w: [cp.abs(w) <= 1, cp.FiniteSet(w[0], [0, 1])], "FiniteSet.*finite set"),
        (lambda w: [cp.FiniteSet(w, [0, 0.5, 1], ineq_form=True)], "finite set"),
        (lambda w: [cp.norm(w) + indicator([cp.FiniteSet(w, [0, 1])]) <= 2], "finite set"),
        (lambda w: [cp.norm(w) + indicator([cp.norm1(w) >= 1]) <= 2], "not convex"),
        (lambda w: [cp.abs(w) <= 1, w[0] == cp.Variable(integer=True)], "integer"),
        (lambda w: [cp.abs(w) <= 1, cp.Variable(2, boolean=[(0,)]) >= w], "boolean"),
        (lambda w: [cp.lambda_max(cp.diag(w)) <= 1], "unbounded"),
        (lambda w: [cp.abs(w) <= 1, cp.bmat([[0, w[0]], [w[0], w[1]]]) >> 0], "singular"),
        (lambda w: [cp.PowCone3D(w[0], w[1], 1, 0.3)], "power cone"),
    ],
)
def test_faulty_models_are_named(constraints, message):
    with pytest.raises(ModelError, match=message):
        Declared(2, constraints)


def test_the_bounds_of_the_users_own_variables_are_kept():
    u = cp.Variable(2, bounds=[-1, 2])
    np.testing.assert_allclose(Declared(2, lambda w: [w == u]).project([9, -9]), [2, -1])


def test_an_unbounded_weight_is_named_in_its_shape():
    with pytest.raises(ModelError, match=r"limits M\[1, 0\] from"):
        Declared({"t": (), "M": (2, 2)}, lambda v: [v["t"] == 0, cp.abs(v["M"][0]) <= 1])


def test_parameters_are_read_once():
    radius = cp.Parameter(nonneg=True)
    with pytest.raises(ValueError, match="no value"):
        Declared(2, lambda w: cp.norm(w) <= radius)
    radius.value = 2.0
    domain = Declared(2, lambda w: cp.norm(w) <= radius)
    radius.value = 1.0
    np.testing.assert_allclose(domain.project([0, 5]), [0, 2], atol=1e-13)


def test_weights_are_found_among_the_users_own_variables():
    u = cp.Variable(2)
    domain = Declared(
        2, lambda w: [cp.norm(u) <= 1, cp.multiply([1, 3], u) + np.array([5, 0]) == w]
    )
    np.testing.assert_allclose(domain.project([[9, 0], [5, 9]]), [[6, 0], [5, 3]], atol=1e-12)


@pytest.mark.parametrize("name", ["half-ball", "far-l1", "tiny-square"])
def test_inside_points_need_no_solver(name, monkeypatch):
    domain = Declared(4, SETS[name][0])
    points = domain.center + domain.diameter * np.random.default_rng(0).normal(size=(9, 4))
    inside = domain.project(points)
    monkeypatch.delattr(clarabel, "DefaultSolver")
    domain.project(0.99 * inside + 0.01 * domain.center)


@pytest.mark.parametrize("name", ["half-ball", "groups", "elastic-net", "logarithms"])
def test_projection_survives_a_lying_clarabel(name, monkeypatch):
    domain, point = Declared(4, SETS[name][0]), np.array([-3.0, 4.0, 1.0, 0.5])
    honest = domain.project(point)

    def lie(matrix, offset, cones, cost, hessian=None):
        return Guess(np.full(len(cost), 0.01), np.ones(len(offset)))

    monkeypatch.setattr(interior_point, "solve", lie)
    monkeypatch.setattr(domain._inner._body, "batches", None)
    np.testing.assert_allclose(domain.project(point), honest, atol=1e-10)


@pytest.mark.parametrize("name", ["half-ball", "elastic-net", "entropy"])
@pytest.mark.parametrize("depth", [-1e-11, 0, 1e-11, 0.5])
def test_the_search_along_the_ray_suffices_alone(name, depth, monkeypatch):
    domain, point = Declared(4, SETS[name][0]), np.array([0.9, 0.4, -1.2, 3.0])
    nearest = domain.project(point)
    point = nearest + depth * (point - nearest)
    monkeypatch.setattr(conic_set, "candidates", lambda form, _, q: polish.from_boundary(form, q))
    monkeypatch.setattr(domain._inner._body, "batches", None)
    np.testing.assert_allclose(domain.project(point), nearest, atol=1e-10)


def test_a_point_by_the_edge_of_a_p_norm_ball_is_projected():
    """With weights near zero, this one needs the patient settings of `polish`."""
    domain = Declared(8, lambda w: [cp.norm(w, 1.25) <= 1])
    point = np.empty(8)
    point[::2] = (
        -1.687533029564405e-13,
        1.122538826111963e-12,
        3.7911895766156605e-12,
        -1.6410120582610492e-13,
    )
    point[1::2] = (
        -0.23046004706644213,
        -0.7530548692659353,
        -0.36686113224062067,
        -0.26961923434871526,
    )
    nearest = domain.project(point)
    assert np.linalg.norm(nearest, 1.25) == pytest.approx(1, abs=1e-8)
    ratios = (nearest - point)[1::2] / np.abs(
        nearest[1::2]
    ) ** 0.25  # The move is along the normal.
    np.testing.assert_allclose(ratios, ratios[0], rtol=1e-3)


@pytest.mark.parametrize("factor", [1 - 1e-10, 1 + 1e-10])
def test_a_slightly_wrong_projection_is_never_returned(factor, monkeypatch):
    domain, honest = Declared(4, SETS["half-ball"][0]), polish.polish

    def spoiled(*arguments):
        return ((factor * point, dual) for point, dual in honest(*arguments))

    def spoiled_batch(self, points):
        nearest, duals = batch(self, points)
        return factor * nearest, duals

    batch, nearest = BatchProjector.project, domain.project([3, 3, 3, 3])
    monkeypatch.setattr(polish, "polish", spoiled)
    monkeypatch.setattr(BatchProjector, "project", spoiled_batch)
    np.testing.assert_allclose(domain.project([3, 3, 3, 3]), nearest, rtol=1e-13)
    assert domain.contains(
        domain._minimize_quadratic(IDENTITY, -9 * np.ones(4), domain.center) * 0.99
    )


@pytest.mark.parametrize("kind", KINDS)
def test_repaired_multipliers_are_in_the_dual_cone(kind):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(2000, 3)) * 10 ** rng.uniform(-2, 2, size=(2000, 3))
    with np.errstate(all="ignore"):
        members = values[KINDS[kind].holds(values, np.zeros((1, 3)))]
        duals = np.array([KINDS[kind].repair(value) for value in values[:300]])
    assert len(members) > 100
    assert (members @ duals.T >= 0).all()


SCENARIOS = np.random.default_rng(0).normal(size=(40, 3, 4))
MANY = {
    "norms": lambda w: [cp.norm(a @ w - 0.1) <= 2 for a in SCENARIOS],
    "robust": lambda w: [a[0] @ w + cp.norm(a @ w) / 3 <= 1 for a in SCENARIOS],
    "shortfall": lambda w: [cp.sum(cp.pos(SCENARIOS[:, 0] @ w - 0.1)) <= 10],
    "tail": lambda w: [cp.sum_largest(SCENARIOS[:, 0] @ w, 5) <= 5],
    "l1": lambda w: [cp.norm1(a @ w) <= 3 for a in SCENARIOS],
    "sum-of-norms": lambda w: [sum(cp.norm(a @ w) for a in SCENARIOS) <= 40],
    "log-sum-exp": lambda w: [cp.log_sum_exp(a @ w) <= 3 for a in SCENARIOS],
}


@pytest.mark.parametrize("name", MANY)
def test_many_scenarios_take_few_cone_programs(name, monkeypatch):
    calls, solve = [], interior_point.solve
    monkeypatch.setattr(interior_point, "solve", lambda *a, **k: calls.append(1) or solve(*a, **k))
    domain = Declared(4, MANY[name])
    assert len(calls) <= 2 * 4 + extent._FEW + 8
    w = cp.Variable(4)
    for direction in ROTATION:
        ends = []
        for sign in (1, -1):
            top = cp.Problem(cp.Maximize(sign * direction @ w), MANY[name](w)).solve(cp.CLARABEL)
            assert top <= domain._support(sign * direction)[0] + 1e-6
            assert domain._distance(w.value) <= 1e-5
            ends.append(w.value)
        assert np.linalg.norm(ends[0] - ends[1]) <= domain.diameter + 1e-6


@pytest.mark.parametrize("seed", range(20))
def test_propagation_keeps_every_point_of_the_set(seed):
    rng = np.random.default_rng(seed)
    cones = (Cone("nonneg", 4), Cone("soc", 3), Cone("exp", 3), Cone("psd", 3))
    matrix = rng.normal(size=(13, 3)) * (rng.random((13, 3)) < 0.4)
    form = Form.from_cone_set(ConeSet(matrix[:, :1], matrix[:, 1:], np.zeros(13), cones))
    form = Form.from_cone_set(ConeSet(matrix[:, :1], matrix[:, 1:], form.axis, cones))
    points = rng.normal(size=(20_000, 3)) * 10 ** rng.uniform(-2, 1, size=(20_000, 3))
    with np.errstate(all="ignore"):
        inside = form.holds(form.values(points), np.zeros((1, 13))) & (np.abs(points[:, 0]) <= 1)
        box = Propagation(form).tightened(np.tile([1, np.inf, np.inf], 2))
    assert inside.sum() > 100
    assert (np.hstack([points, -points])[inside] <= box).all()


@pytest.mark.parametrize("coupling", [0, 0.02])
def test_a_wide_box_minimises_a_quadratic_by_its_free_weights(coupling, monkeypatch):
    monkeypatch.delattr(np.linalg, "qr")
    rng, box = np.random.default_rng(0), Box(-np.ones(400), np.ones(400))
    root = coupling * rng.normal(size=(400, 400))
    hessian, gradient = np.diag(rng.uniform(0.1, 2, 400)) + root @ root.T, rng.normal(size=400)
    best = box._minimize_quadratic(hessian, gradient, box.center)
    np.testing.assert_allclose(box.project(best - gradient - hessian @ best), best, atol=1e-13)
