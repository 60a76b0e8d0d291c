"""Constructors: what they accept, what they refuse, and how they print."""

import cvxpy as cp
import numpy as np
import pytest

from lipext import ModelError
from lipext.domains import Ball, BlackBox, Box, Declared, Ellipsoid, L1Ball, Polytope, Simplex


def clip(w):
    return np.clip(w, -1, 1)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Ball(0, 1), ValueError, "dim"),
        (lambda: Ball(2.0, 1), TypeError, "dim"),
        (lambda: Ball(2, -1), ValueError, "radius"),
        (lambda: Ball(2, np.inf), ValueError, "radius"),
        (lambda: Ball(2, 1e300), ValueError, "rescale"),
        (lambda: Ball(2, 1, [0, 0, 0]), ValueError, "center"),
        (lambda: Ball(2, 1).project([1, 2, 3]), ValueError, "shape"),
        (lambda: Ball(2, 1).project([1, np.nan]), ValueError, "NaN"),
        (lambda: Ball(2, 1).contains([[1, 2]]), ValueError, "shape"),
        (lambda: L1Ball(2, 0), ValueError, "radius"),
        (lambda: Simplex(0), ValueError, "dim"),
        (lambda: Box(0, 1), ValueError, "vectors"),
        (lambda: Box([], []), ValueError, "non-empty"),
        (lambda: Box([0, 0], [1, 1, 1]), ValueError, "one length"),
        (lambda: Box([0, np.nan], 1), ValueError, "NaN"),
        (lambda: Box([0, 2], 1), ModelError, "empty.*index 1"),
        (lambda: Box([0, 0], [1, np.inf]), ModelError, "unbounded"),
        (lambda: Box([-1.7e308], [1.7e308]), ValueError, "rescale"),
        (lambda: Ellipsoid([0, 0], np.eye(3)), ValueError, "row for each"),
        (lambda: Ellipsoid([0, 0], [1, 1]), ValueError, "matrix"),
        (lambda: Polytope([[1, 0]], [1, 2]), ValueError, "shapes"),
        (lambda: Polytope([[np.nan]], [1]), ValueError, "NaN"),
        (lambda: Polytope([[1], [-1]], [0, -1]), ModelError, "empty"),
        (lambda: Polytope([[0, 0]], [-1]), ModelError, "empty"),
        (lambda: Polytope([[1, 1], [-1, -1]], [1, 1]), ModelError, "unbounded"),
        (lambda: Polytope(np.zeros((0, 2)), []), ModelError, "unbounded"),
        (lambda: Declared(2, None), TypeError, "callable"),
        (lambda: Declared(2, lambda w: None), TypeError, "constraints"),
        (lambda: Declared(2, lambda w: cp.norm(w)), TypeError, "constraints"),
        (lambda: Declared(2, lambda w: [w <= 1, True]), TypeError, "bool"),
        (lambda: Declared(2, lambda w: [cp.abs(w) <= np.nan]), ValueError, "NaN"),
        (lambda: BlackBox(None, [0], 1), TypeError, "callable"),
        (lambda: BlackBox(clip, [], 1), ValueError, "center"),
        (lambda: BlackBox(clip, [0, 0], 0), ValueError, "diameter"),
        (lambda: BlackBox(lambda w: w[:1], [0, 0], 3), ValueError, "shape"),
        (lambda: BlackBox(lambda w: w * np.nan, [0, 0], 3), ValueError, "NaN"),
        (lambda: BlackBox(clip, [2, 0], 3), ModelError, "moves center"),
        (lambda: BlackBox(np.tanh, [0, 0], 3), ModelError, "its own results"),
        (lambda: BlackBox(clip, [0, 0], 2), ModelError, "diameter"),
        (lambda: BlackBox(lambda w: w, [0, 0], 2), ModelError, "diameter"),
        (lambda: BlackBox(lambda w: w / max(1, abs(w).sum()), [0, 0], 2), ModelError, "nearest"),
    ],
)
def test_bad_arguments_are_named(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize(
    ("build", "text"),
    [
        (lambda: Ball(2, 1.5), "Ball(2, 1.5)"),
        (lambda: Ball(2, 1, [0, 3]), "Ball(2, 1, center=[0, 3])"),
        (lambda: L1Ball(4, 2), "L1Ball(4, 2)"),
        (lambda: Box(0, [1, 2]), "Box([0, 0], [1, 2])"),
        (lambda: Simplex(2).localize([1, 0], 0.5), "Simplex(2).localize([1, 0], 0.5)"),
        (lambda: Ellipsoid([0], [[1, 2]]), "Ellipsoid([0], [[1, 2]])"),
        (lambda: Box(0, np.ones(20)), "Box(<array of shape (20,)>, <array of shape (20,)>)"),
        (lambda: Polytope([[1], [-1]], [2, 0]), "Polytope([[1], [-1]], [2, 0])"),
        (lambda: Declared(2, lambda w: [cp.norm1(w) <= 1]), "Declared(2, [norm1(w) <= 1.0])"),
        (lambda: BlackBox(clip, [0, 0], 3), "BlackBox(clip, [0, 0], 3)"),
    ],
)
def test_repr(build, text):
    assert repr(build()) == text


@pytest.mark.parametrize(
    "build",
    [
        lambda: Box([0.0], [0.0]),
        lambda: Box([2, 3], [2, 3]),
        lambda: Simplex(1),
        lambda: Ellipsoid([2, 3], np.zeros((2, 2))),
    ],
)
def test_a_single_point(build):
    domain = build()
    ones = np.ones(domain.dim)
    assert domain.diameter == 0
    np.testing.assert_array_equal(domain.project(-7 * ones), domain.center)
    assert domain._minimize_quadratic(np.diag(ones), ones, domain.center) == pytest.approx(
        domain.center
    )
    assert 0 <= domain._support_gap(domain.center, ones)[0] < 1e-14


def test_later_changes_to_an_array_do_not_move_the_set():
    array = np.ones(2)
    sets = [Ball(2, 1, array), Box(0, array), Ellipsoid(array, np.eye(2))]
    before = [domain.project([9, 9]) for domain in sets]
    array += 5
    for domain, expected in zip(sets, before, strict=True):
        domain.center[:] = 7
        np.testing.assert_array_equal(domain.project([9, 9]), expected)


def test_black_box_may_overwrite_its_argument():
    point = np.array([3.0, 0.5])
    assert BlackBox(lambda w: np.clip(w, -1, 1, out=w), [0, 0], 3).project(point).tolist() == [
        1,
        0.5,
    ]
    assert point.tolist() == [3, 0.5]


def test_an_inexact_black_box_gets_a_tolerance_to_match():
    def rough(w):
        return clip(w) + 1e-8 * np.sin(1e9 * w)

    assert 1.5e-8 < BlackBox(rough, [0, 0], 3)._geometry.tolerance < 1e-6
    assert BlackBox(rough, [0, 0], 3, tolerance=2e-8)._geometry.tolerance == 2e-8
    with pytest.raises(ModelError, match="tolerance="):
        BlackBox(rough, [0, 0], 3, tolerance=1e-12)
