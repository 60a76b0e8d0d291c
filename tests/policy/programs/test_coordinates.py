"""The columns of a loss, and the axes that whiten its scores, against NumPy."""

import cvxpy as cp
import numpy as np
import pytest

from lipext import Problem, domains, losses
from lipext._policy.programs.coordinates import Moments, axes_of, inverse_of, within
from lipext._trusted.binding import Fields
from lipext._trusted.cones import ConeSet
from lipext._trusted.coordinates import Coordinates

SIZE = 600
GENERATOR = np.random.default_rng(0)
MIXED = GENERATOR.normal(size=(SIZE, 3)) @ GENERATOR.normal(size=(3, 3))
X = (MIXED + np.array([0, 5, 300])) * [1e-6, 1, 1e6]
Y, CODES = GENERATOR.normal(size=SIZE), np.arange(SIZE) % 3
ONES = np.ones((SIZE, 1))
#: Each loss, its fields, its columns, and the coefficients of each of its scores.
MODELS = {
    "no intercept": (lambda w, x, y: cp.abs(x @ w - y), (X, Y), X, [X]),
    "intercept": (
        lambda w, x, y: cp.square(x @ w[:3] + w[3] - y),
        (X, Y),
        X,
        [np.hstack([X, ONES])],
    ),
    "multiples": (
        lambda w, x, y: cp.huber(y + 100 * w[0] - x @ w[1:] / 4),
        (X, Y),
        X,
        [np.hstack([100 * ONES, -X / 4])],
    ),
    "a label outside the score": (
        lambda w, x, y: cp.pos(1 - y * (x @ w[:3] + w[3])),
        (X, np.sign(Y)),
        X,
        [np.hstack([X, ONES])],
    ),
    "a computed column": (
        lambda w, x, y: cp.abs(w[0] + w[1] * x[1] + w[2] * cp.square(x[1]) - y),
        (X, Y),
        X[:, [1]] ** [1, 2],
        [X[:, [1]] ** [0, 1, 2]],
    ),
    "two scores": (
        lambda w, x, y: cp.abs(x @ w[:3] + w[3] - y) + cp.abs(x @ w[4:7] + w[7] + y),
        (X, Y),
        X,
        [np.kron(place, np.hstack([X, ONES])) for place in np.eye(2)],
    ),
    "lookup": (
        lambda w, x, k, y: cp.square(w[:3][k] + x @ w[3:] - y),
        (MIXED, CODES.astype(float), Y),
        MIXED,
        [np.hstack([np.eye(3)[CODES], MIXED])],
    ),
}


def binding_of(fn, fields, dim):
    problem = Problem(losses.Declared(fn), domains.Ball(dim, 1.0))
    return problem._route(tuple(field.shape[1:] for field in fields), "auto")


def exact_axes(binding, fields):
    values, dim = binding.column_values(Fields(fields, None)), binding.domain.dim
    centers = values.mean(axis=0)
    root = np.linalg.qr((values - centers) / np.sqrt(SIZE), mode="r")
    free = ConeSet(np.zeros((0, dim)), np.zeros((0, 0)), np.zeros(0), ())
    return axes_of(binding.columns, Moments(centers, root, np.zeros(len(root), bool)), free)


@pytest.mark.parametrize("name", MODELS)
def test_the_columns_are_the_numbers_that_multiply_the_weights(name):
    fn, fields, columns, scores = MODELS[name]
    found = binding_of(fn, fields, scores[0].shape[1]).column_values(Fields(fields, None))
    assert found.shape == columns.shape
    ratios = found[:, :, None] / columns[:, None, :]
    is_multiple = np.isclose(ratios, ratios[0], rtol=1e-12, atol=0).all(axis=0)
    assert (is_multiple.sum(axis=0) == 1).all()


@pytest.mark.parametrize("name", MODELS)
def test_exact_moments_whiten_the_scores(name):
    """A lookup is taken to be independent of the columns, which holds only roughly in a sample."""
    fn, fields, _, scores = MODELS[name]
    dim = scores[0].shape[1]
    axes = exact_axes(binding_of(fn, fields, dim), fields)
    moments = sum((score @ axes.basis).T @ (score @ axes.basis) for score in scores) / SIZE
    np.testing.assert_allclose(moments, np.eye(dim), atol=0.15 if name == "lookup" else 1e-8)
    assert not axes.idle.any()


@pytest.mark.parametrize(
    ("name", "count"), [("no intercept", 0), ("multiples", 1), ("two scores", 2)]
)
def test_constant_directions_treat_all_records_alike(name, count):
    fn, fields, _, scores = MODELS[name]
    axes = exact_axes(binding_of(fn, fields, scores[0].shape[1]), fields)
    directions = axes.constant(axes.basis)
    assert directions.shape[1] == count
    assert all(np.ptp(score @ directions, axis=0).max(initial=0) < 1e-9 for score in scores)


def test_a_repeated_column_leaves_one_axis_idle():
    rows = X[:, [0, 1, 1]] * [1, 1, 7]
    axes = exact_axes(binding_of(MODELS["intercept"][0], (rows, Y), 4), (rows, Y))
    moves = np.hstack([rows, ONES]) @ axes.basis
    assert axes.idle.tolist() in ([False, True, False, False], [False, False, True, False])
    np.testing.assert_allclose(moves.T @ moves / SIZE, np.diag(~axes.idle), atol=1e-8)


UNITS = np.array([[1e-9], [1.0], [1e9], [3.0]])
BASIS = UNITS * GENERATOR.normal(size=(4, 4))


def test_a_left_inverse_is_accurate_in_unlike_units():
    np.testing.assert_allclose(inverse_of(BASIS[:, :3]) @ BASIS[:, :3], np.eye(3), atol=1e-12)


def test_a_basis_within_a_plane_stays_orthonormal_in_the_variables():
    normal = 1 / UNITS.T
    inside = within(BASIS, normal)
    variables = np.linalg.solve(BASIS / UNITS, inside / UNITS)
    np.testing.assert_allclose(normal @ inside, 0, atol=1e-12)
    np.testing.assert_allclose(variables.T @ variables, np.eye(3), atol=1e-12)


def test_flattened_rows_have_the_same_products():
    here = Coordinates(GENERATOR.normal(size=4), GENERATOR.normal(size=(4, 2)))
    rows, u = GENERATOR.normal(size=(5, 3, 4)), GENERATOR.normal(size=2)
    flat, heights = here.flatten(rows)
    np.testing.assert_allclose(flat @ u + heights, rows @ (here.origin + here.basis @ u))
