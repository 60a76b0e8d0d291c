"""Rounding may make no record's loss a staircase, and no record's quadratic form concave."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lipext import Problem, domains, losses
from lipext._trusted.kernel.steps import OutputStep
from lipext._trusted.records.rescaling import Probes
from tests.trusted.kernel.steps import kernel_of, point_of

BALL = domains.Ball(2, 1.0)


def bound(fn, *data, domain=BALL):
    return losses.Declared(fn)._on(domain)._bind(domain.dim, data)


def scales(records, lipschitz=3.0, domain=BALL):
    return getattr(Probes(records, domain).rescaled(lipschitz), "scales", np.ones(records.size))


@pytest.mark.parametrize(
    "fn",
    [
        lambda w, A, P: cp.quad_form(A @ w, P),
        lambda w, A, P: cp.quad_form(A @ w, np.array(P, float)),
        lambda w, A, P: -cp.quad_form(A @ w, -P),
        lambda w, A, P: cp.matrix_frac(A @ w, P),
    ],
)
@pytest.mark.parametrize(
    "matrix",
    [
        [[1e13, 0, 0], [0, 0.01, -30], [0, -30, 0.01]],
        [[-1, 1e12, 0], [-1e12, -1, 0], [0, 0, -1]],
    ],
)
def test_a_nearly_semidefinite_matrix_gives_a_convex_term(fn, matrix):
    records = bound(fn, np.eye(3, 2, -1)[None], np.array([matrix], float))
    records = Probes(records, BALL).rescaled(3.0)
    left, middle, right = (records.oracle(np.full(2, t)).values[0] for t in (-0.5, 0, 0.5))
    assert middle <= (left + right) / 2 + 1e-15 * abs(middle)


def test_a_quadratic_form_keeps_its_value():
    rng = np.random.default_rng(0)
    roots, w = rng.normal(size=(50, 1, 2)), np.array([0.3, -0.4])
    records = bound(lambda w, P: cp.quad_form(w, P), roots.swapaxes(1, 2) @ roots)
    assert_allclose(records.oracle(w).values, (roots[:, 0] @ w) ** 2, atol=1e-14)


CANCELLING = {
    "traced": lambda w, x, z, y: cp.abs(x @ w + z - y) ** 1.5,
    "untraced": lambda w, x, z, y: cp.abs(x @ w + float(z) - y) ** 1.5,
    "in a corner": lambda w, x, z, y: cp.pos(x @ w + z - y - 1.2) ** 2,
    "curved": lambda w, x, z, y: cp.pos(cp.abs(x @ w) + z - y) ** 2,
    "inside an atom": lambda w, x, z, y: cp.pos(cp.abs(x @ w + z + 2) - y - 2) ** 2,
    "weights": lambda w, x, z, y: cp.abs(x @ w + z * w[0] - y * w[0]) ** 1.5,
    "beside a wall": lambda w, x, z, y: (
        cp.pos(1e16 * cp.pos(-x @ w - 1.3) + cp.pos(x @ w) + z - y) ** 2
    ),
    "norm": lambda w, x, z, y: cp.norm(cp.multiply(x, w) + z - y),
}


@pytest.mark.parametrize("name", CANCELLING)
def test_a_record_that_cancels_is_scaled_until_its_error_is_negligible(name):
    shifts = np.array([0.0, 1.0, 10.0, 1e10, 1e16])
    records = bound(CANCELLING[name], np.full((5, 2), 0.99), shifts, shifts)
    solved, angles = Probes(records, BALL).rescaled(3.0), np.linspace(0, 2 * np.pi, 41)
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    values, gradients = map(np.array, zip(*map(solved.oracle, points), strict=True))
    cuts = values[:, None] + np.einsum("qid,qpd->qpi", gradients, points - points[:, None])
    assert (cuts - values).max() < 1e-11
    if name != "beside a wall":  # Its slope of 1e16 magnifies the rounding of every record.
        assert_allclose(values[:, :3], [records.oracle(w).values[:3] for w in points], atol=1e-14)


def test_a_record_that_cancels_does_not_fail_a_solve():
    rng = np.random.default_rng(0)
    X, z = rng.normal(size=(300, 2)), np.zeros(300)
    y = X @ [0.6, 0.6] + 0.1 * rng.normal(size=300)
    X[0], z[0], y[0] = 0.99, 1e16, 1e16
    problem = Problem(losses.Declared(CANCELLING["traced"]), BALL)
    release = problem.solve(X, z, y, epsilon=4.0, solver="cutting-plane", random_state=0)
    assert np.linalg.norm(release.w - 0.6) < 0.4


ORDINARY = {
    "power": lambda w, x, y: cp.abs(x @ w - y) ** 1.5,
    "quartic": lambda w, x, y: (x @ w - y) ** 4,
    "poisson": lambda w, x, y: cp.exp(x @ w + 1) - y * (x @ w),
    "barrier": lambda w, x, y: -cp.log(x @ w + 1 + y**2),
    "inner barrier": lambda w, x, y: -cp.log(1 - cp.exp(x @ w - 1 - cp.abs(y))),
    "probit": lambda w, x, y: -cp.log_normcdf(y * (x @ w)),
    "nested": lambda w, x, y: cp.exp(cp.logistic(x @ w - y) + 1) / 2,
    "softmax": lambda w, x, y: cp.log_sum_exp(cp.hstack([0, x @ w, y * w[0]])) - x @ w,
    "median": lambda w, x, y: cp.norm(w - x) - cp.norm(x),
    "quantile": lambda w, x, y: w[0] + cp.pos(y - x @ w - w[0]) / 0.05,
    "entropy": lambda w, x, y: cp.sum(cp.kl_div(cp.abs(x), w + 1)),
}


@pytest.mark.parametrize("name", ORDINARY)
@pytest.mark.parametrize("radius", [0.1, 10.0])
def test_ordinary_records_are_not_scaled_for_rounding(name, radius, monkeypatch):
    rng, ball = np.random.default_rng(1), domains.Ball(5, radius)
    X = rng.standard_t(3, (500, 5)) * (rng.random((500, 5)) < 0.6)
    records = bound(ORDINARY[name], X, rng.standard_t(2, 500), domain=ball)
    slopes = np.linalg.norm(records.oracle(np.zeros(5)).gradients, axis=1)
    level = np.median(slopes)
    found = scales(records, level, ball)
    monkeypatch.setattr(records, "is_proved", False)  # It is then judged by its probes alone.
    changed = found != scales(records, level, ball)
    # Only a record that the extension flattens in any case may be scaled, and it stays that steep.
    assert (found * slopes >= level)[changed].all()
    assert (slopes > 10 * level)[changed].all()


@pytest.mark.parametrize(
    "flat",
    [
        lambda r, rest: rest + cp.abs(r) - r,
        lambda r, rest: rest + cp.logistic(r) - r,
        lambda r, rest: cp.sum(cp.hstack([cp.abs(r), rest, -r])),
        lambda r, rest: np.ones(3) @ cp.hstack([cp.abs(r), rest, -r]),
    ],
    ids=["sum", "logistic", "total", "product"],
)
@pytest.mark.parametrize("size", [2.0**52, 2.0**60])
def test_steep_terms_that_cancel_cannot_forge_a_certificate(flat, size):
    loss = losses.Declared(lambda w, x, z, u, v: flat(x @ w + z, cp.abs(u @ w - v)))
    domain = domains.Ball(1, 1.0)
    step = OutputStep(size=200, epsilon=1.0, lipschitz=1.0, regularization=1.0, accuracy=1e-6)
    points = []
    for first in ([0, 0, 0, 100], [size, 0.9 * size, 0, 100], [size, 0.9 * size, 1, 0.3]):
        x, z, u, v = np.vstack([first, np.tile([0, 0, 1, 0.6734], (199, 1))]).T
        records = loss._on(domain)._bind(1, (x[:, None], z, u[:, None], v))
        points.append(point_of(kernel_of(records, "cutting-plane"), step, domain)[0])
    assert np.ptp(points) <= step.sensitivity


HIDDEN, ORDINARY_ROW = (2.0**56, 1.5 * 2.0**59 + 128, 0, 64), (0, 1, 0, 0, 0, 1)
WALL, LARGE = (2.0**140, -0.999 * 2.0**140), 9.405140855532283e17


@pytest.mark.parametrize(
    ("formula", "record"),
    [
        (lambda r, s, t: t + cp.abs(r) - r + cp.pos(s), (*HIDDEN, *WALL)),
        (lambda r, s, t: t + cp.maximum(r, s) - r, (*HIDDEN, *WALL)),
        (lambda r, s, t: cp.sum_largest(cp.hstack([r, t, -r]), 3), (*HIDDEN, 0, 0)),
        (lambda r, s, t: cp.dotsort(cp.hstack([r, t, -r]), np.ones(3)), (*HIDDEN, 0, 0)),
        (lambda r, s, t: t + cp.kl_div(r, s), (2.0**56, LARGE, 0, 0, 2.0**56 - 32, LARGE)),
    ],
    ids=["wall", "wall in a maximum", "sum_largest", "dotsort", "kl_div"],
)
def test_terms_that_cancel_behind_a_wall_or_inside_an_atom_cannot_either(formula, record):
    loss = losses.Declared(
        lambda w, x, z, u, v, a, b: formula(x @ w + z, a @ w + b, cp.abs(u @ w - v))
    )
    domain = domains.Ball(1, 1.0)
    step = OutputStep(size=200, epsilon=1.0, lipschitz=1.0, regularization=1.0, accuracy=1e-6)
    points = []
    for first in (ORDINARY_ROW, record):
        x, z, u, v, a, b = np.vstack([first, np.tile([0, 1, 1, 0.67339196, 0, 1], (199, 1))]).T
        records = loss._on(domain)._bind(1, (x[:, None], z, u[:, None], v, a[:, None], b))
        points.append(point_of(kernel_of(records, "cutting-plane"), step, domain)[0])
    assert np.ptp(points) <= step.sensitivity


def test_a_sorted_product_of_terms_of_one_sign_keeps_its_records():
    A = np.random.default_rng(0).normal(size=(50, 3, 2))
    records = bound(lambda w, a: cp.dotsort(cp.inv_pos(a @ w + 1), np.array([1.0, 0.5])), A)
    assert_array_equal(scales(records), 1.0)


MATRIX_LOSS = losses.Declared(lambda w, A0, A1, B: cp.lambda_max(w[0] * A0 + w[1] * A1 + B))
SQUARE = domains.Box([0, 0], [1, 1])


def matrix_tables(kink):
    """Return neighbours whose records are |w₀ − kink|, but for one whose loss is 0 or rounding."""
    plain = np.zeros((3, 200, 3, 3))
    plain[0], plain[2] = np.diag([1, -1, 0]), np.diag([-kink, kink, -5])
    changed, wall, large = plain.copy(), -(2.0**160), 2.0**57
    changed[0, 0] = [[0, large, 0], [-large, 0, 0], [0, 0, wall]]
    changed[1, 0] = [[-3.5 * large, 7 * large, 0], [0, -3.5 * large, 0], [0, 0, wall]]
    changed[2, 0] = 0
    return plain, changed


@pytest.mark.parametrize("kink", [0.78083925, 0.78084005])
def test_nor_can_terms_that_cancel_inside_a_matrix_atom(kink):
    """Unscaled, the record moves the point by nine sensitivities at one kink, or else raises."""
    step = OutputStep(size=200, epsilon=1.0, lipschitz=1.0, regularization=1.0, accuracy=1e-6)
    for table in matrix_tables(kink):
        kernel = kernel_of(bound(MATRIX_LOSS.fn, *table, domain=SQUARE), "cutting-plane")
        point = point_of(kernel, step, SQUARE)
        assert np.linalg.norm(point - [kink, 0.5]) <= step.distance


@pytest.mark.parametrize("options", [{}, {"nan_policy": "omit"}, {"neighbors": "add-remove"}])
def test_such_matrices_do_not_fail_a_solve(options):
    plain, changed = matrix_tables(0.7)
    changed[:, 1] = 0
    changed[0, 1] = -(2.0**160) * np.outer([1, 0, 1], [1, 0, 1])  # LAPACK errs by 1e32 on this.
    for table in (plain, changed):
        release = Problem(MATRIX_LOSS, SQUARE).solve(
            *table, epsilon=50.0, random_state=0, **options
        )
        assert release.w[0] == pytest.approx(0.7, abs=0.05)


@pytest.mark.parametrize("atom", [cp.sum, cp.sum_squares, cp.norm, cp.norm1])
def test_a_record_may_select_no_weights(atom):
    X, w = np.array([[1.0, 1.0], [-1.0, 1.0], [-1.0, -1.0]]), np.array([0.3, 0.4])
    records = bound(lambda w, x: atom(cp.abs(w[np.asarray(x) > 0])) + cp.norm(w - x), X)
    chosen = [atom(w).value, atom(w[1:]).value, 0.0]
    values = Probes(records, BALL).rescaled(3.0).oracle(w).values
    assert_allclose(values, chosen + np.linalg.norm(w - X, axis=1))


def test_a_record_whose_atom_of_no_weights_has_no_value_fails_by_itself():
    X = np.array([[1.0, 1.0], [-1.0, -1.0]])
    records = bound(lambda w, x: cp.max(w[np.asarray(x) > 0]) + cp.norm(w - x), X)
    assert_array_equal(scales(records), [1, 0])


@pytest.mark.parametrize("radius", [1.0, 30.0])
def test_a_record_of_many_rows_keeps_its_loss(radius):
    rng, ball = np.random.default_rng(0), domains.Ball(4, radius)
    A, y, w = rng.standard_t(4, (20, 203, 3)), rng.standard_t(4, (20, 203)), np.full(4, 0.1)
    records = bound(lambda w, A, y: cp.sum_squares(A @ w[1:] + w[0] - y), A, y, domain=ball)
    residuals = A @ w[1:] + w[0] - y
    expected = 2 * np.column_stack([residuals.sum(axis=1), np.einsum("nk,nkd->nd", residuals, A)])
    level = 2 * np.median(np.linalg.norm(expected, axis=1))
    assert_allclose(Probes(records, ball).rescaled(level).oracle(w).gradients, expected)


@pytest.mark.parametrize(
    "extra",
    [
        lambda w: 1e12,
        lambda w: 1e12 * cp.pos(w[0] - 0.99),
        lambda w: cp.pos(cp.pos(w[0] - 0.55) * 100 + 1e16) - 1e16,
    ],
    ids=["constant", "wall", "staircase"],
)
def test_a_term_of_a_penalty_that_rounds_badly_leaves_the_others_whole(extra):
    X = np.tile([0.8, 0.0], (200, 1)) + np.random.default_rng(0).normal(0, 0.01, (200, 2))
    loss = losses.Declared(lambda w, x: cp.sum_squares(w - x))
    problem = Problem(loss, BALL, penalty=lambda w: cp.sum_squares(w) + cp.abs(w[1]) + extra(w))
    release = problem.solve(X, epsilon=1e3, solver="cutting-plane", random_state=0)
    assert_allclose(release.w, [0.4, 0.0], atol=0.02)


def test_a_record_whose_norm_has_its_order_rounded_to_zero_has_no_loss():
    loss = losses.Declared(lambda w, p, c: c * cp.sum_squares(w) - cp.pnorm(w + 3, float(p)))
    ridges = np.r_[0, np.full(11, 5.0)]
    solve = partial(Problem(loss, BALL).solve, epsilon=1e3, nan_policy="omit", random_state=0)
    tiny, blank, valid = (solve(np.r_[p, np.full(11, 0.5)], ridges).w for p in (1e-4, np.nan, 0.5))
    assert_allclose(tiny, blank, atol=0.002)
    assert np.all(valid > blank + 0.01)
