"""Declared sets get the closed forms that they describe, and never one that they do not."""

import clarabel
import cvxpy as cp
import numpy as np
import pytest

from lipext._trusted.domains.conic.conic_set import Body
from lipext.domains import Ball, Box, Declared, Ellipsoid, L1Ball, Polytope, Simplex
from tests.trusted.domains import exact

RNG = np.random.default_rng(0)
ROTATION = np.linalg.qr(RNG.normal(size=(4, 4))).Q
AXES = np.array([1.0, 2, 3, 4])
POINTS = 3 * RNG.normal(size=(20, 4))

SPELLINGS = {
    Ball(4, 2): [
        lambda w: [cp.norm(w) <= 2],
        lambda w: [cp.sum_squares(w) <= 4],
        lambda w: [cp.sum(cp.square(w[:3])) + w[3] ** 2 <= 4],
        lambda w: [cp.square(cp.norm(w)) <= 4],
        lambda w: [cp.quad_form(w, np.eye(4)) <= 4],
        lambda w: [4 * cp.norm(ROTATION @ w / 2) + 1 <= 5, cp.abs(w) <= 2],
        lambda w: [cp.SOC(cp.Constant(2.5), cp.hstack([w, 1.5]))],
        lambda w: [cp.norm(w.reshape((2, 2), order="F"), "fro") <= 2],
    ],
    Ball(4, 3, np.ones(4)): [lambda w: [cp.sum_squares(w) <= 5 + 2 * cp.sum(w)]],
    Box(-2, np.full(4, 2)): [
        lambda w: [cp.norm(w, "inf") <= 2],
        lambda w: [cp.max(cp.abs(w)) <= 2, cp.norm(w) <= 5],
        lambda w: [cp.square(w) <= 4],
        lambda w: [cp.pos(w) <= 2, cp.min(w) >= -2],
    ],
    Simplex(4): [
        lambda w: [w >= 0, cp.sum(w) == 1],
        lambda w: [w >= 0, w <= 1, cp.mean(w) == 0.25],
        lambda w: [cp.min(w) >= 0, cp.sum(w) <= 1, 2 * cp.sum(w) >= 2],
    ],
    L1Ball(4, 2): [lambda w: [cp.norm1(w) <= 2], lambda w: [cp.sum(cp.abs(3 * w)) <= 6]],
    Ellipsoid(AXES, ROTATION * AXES): [
        lambda w: [cp.quad_form(w - AXES, ROTATION / AXES**2 @ ROTATION.T) <= 1],
        lambda w: [cp.norm((w - AXES) @ ROTATION / AXES) <= 1],
    ],
}


@pytest.mark.parametrize(
    ("built_in", "fn"), [(domain, fn) for domain, fns in SPELLINGS.items() for fn in fns]
)
def test_every_spelling_is_the_built_in_set_with_no_solver(built_in, fn, monkeypatch):
    monkeypatch.setattr(clarabel, "DefaultSolver", lambda *_: pytest.fail("a solver was called"))
    domain = Declared(4, fn)
    np.testing.assert_allclose(domain.project(POINTS), built_in.project(POINTS), atol=1e-12)
    assert domain.diameter == pytest.approx(built_in.diameter)
    assert domain._geometry.projection_error <= 2 * built_in._geometry.projection_error


@pytest.mark.parametrize(
    "fn",
    [
        lambda w: [w >= 0, w <= 0.9, cp.sum(w) == 1],
        lambda w: [w >= 0, AXES @ w == 1],
        lambda w: [w >= 0, w[0] == 0, cp.sum(w) == 1],
        lambda w: [w >= -AXES, cp.sum(w) == 1],
        lambda w: [cp.norm(w) <= 2, w[1] <= 1.9],
        lambda w: [cp.norm(w) <= 2, cp.norm(w - 0.1) <= 2.1],
        lambda w: [cp.abs(w) <= 1, cp.norm(w) <= 1.9],
        lambda w: [cp.norm1(cp.multiply(AXES, w)) <= 2],
        lambda w: [cp.norm1(w) + w[0] / 2 <= 2],
        lambda w: [cp.norm1(w - AXES) <= 2, w[0] <= 2],
        lambda w: [cp.sum(cp.maximum(w, -2 * w)) <= 2],
        lambda w: [cp.sum_squares(w[1:]) + w[0] <= 1, w[0] >= -1],
        lambda w: [cp.quad_over_lin(w[1:], w[0]) <= 1, w[0] <= 2],
        lambda w: [cp.norm(w[[0, 2]]) <= 1, w[[1, 3]] >= 0, w[1] + w[3] <= 1],
        lambda w: [cp.norm(w[:2]) <= 1, cp.norm(w[1:]) <= 1],
    ],
)
def test_sets_that_only_resemble_a_closed_form_match_cvxpy(fn):
    domain, w, target = Declared(4, fn), cp.Variable(4), cp.Parameter(4)
    problem = cp.Problem(cp.Minimize(cp.norm(w - target)), fn(w))
    for point in [*POINTS[:3], *(9 * np.eye(4)[:2])]:
        target.value = point
        distance = problem.solve(cp.CLARABEL)
        for nearest in (domain.project(point), domain._project_precisely(point)):
            assert np.linalg.norm(nearest - point) == pytest.approx(distance, abs=1e-6)
            np.testing.assert_allclose(nearest, w.value, atol=2e-3)


def test_a_ball_cut_by_dependent_rows_projects_in_one_batch(monkeypatch):
    corners = np.array([[1, a, t, t * t] for a in (-3, 2) for t in (-1.3, 0, 0.7, 2)])

    def ordered(W):
        return [cp.norm(W, "fro") <= 5, cp.diff(corners @ W, axis=1) >= 0]

    domain, W = Declared((4, 3), ordered), cp.Variable((4, 3))
    points = np.random.default_rng(1).normal(size=(300, 4, 3))
    points *= np.geomspace(0.1, 1e6, 300)[:, None, None]
    monkeypatch.delattr(Body, "_project_one")
    nearest = domain.project(points)
    for row in (0, 60, 90):
        cp.Problem(cp.Minimize(cp.sum_squares(W - points[row])), ordered(W)).solve(cp.CLARABEL)
        np.testing.assert_allclose(nearest[row], W.value, atol=1e-3)
        precise = domain._project_precisely(points[row].ravel())
        np.testing.assert_allclose(precise, nearest[row].ravel(), atol=1e-12)
    assert domain._geometry.precise_error < 1e-14


@pytest.mark.parametrize("angle", [1e-6, 1e-8, 1e-12, 2e-16])
def test_precise_projections_resolve_a_shallow_crease(angle):
    normals = np.array([[0.3, 1.0], [0.3 + angle, 1.0], [-1, -0.1], [1, -1]])
    domain, twin = Polytope(normals, np.ones(4)), exact.Polytope(normals, np.ones(4))
    for slide in (-angle, 0, angle, 5 * angle, 1e-9):
        point = np.array([0.9 + slide, 4.0])
        error = exact.rational(domain._project_precisely(point))
        error -= twin.project(exact.rational(point))
        assert exact.norm(error) <= domain._geometry.precise_error < 1e-14


def test_an_l1_bound_among_other_rows_is_projected_onto_precisely():
    signs = np.array(np.meshgrid(*[[-1.0, 1.0]] * 3)).reshape(3, -1).T
    domain = Declared(3, lambda w: [cp.norm1(w) <= 1.5, w[0] + 2 * w[1] <= 1])
    twin = exact.Polytope(np.vstack([signs, [1, 2, 0]]), np.append(np.full(8, 1.5), 1))
    for point in POINTS[:8, :3]:
        error = exact.rational(domain._project_precisely(point))
        error -= twin.project(exact.rational(point))
        assert exact.norm(error) <= domain._geometry.precise_error < 1e-14
