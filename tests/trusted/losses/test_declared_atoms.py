"""The compiled form of each atom, against CVXPY's own evaluation of the same function."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lipext
from lipext import domains, losses
from lipext._trusted.losses.declared.records import ProgramRecords
from lipext._trusted.losses.declared.translation import Opaque
from tests.trusted.losses.references import assert_subgradients, epigraph_values

DIM = 4
MIX = np.array([[2.0, 1, 0, 0], [1, 2, 0, 1], [0, 0, 1, 0], [0, 1, 0, 3]])

# A record is a vector x, a 3 × 4 matrix A and a number y. Every entry lies in [−1, 1].
CONIC = {
    "abs": lambda w, x, A, y: cp.sum(cp.abs(A @ w - y)),
    "maximum": lambda w, x, A, y: cp.maximum(x @ w, y, w[0], -1),
    "minimum": lambda w, x, A, y: -cp.sum(cp.minimum(w, x, y)),
    "max": lambda w, x, A, y: cp.max(A @ w) - cp.min(w - x),
    "max-axis": lambda w, x, A, y: cp.sum(cp.max(cp.multiply(A, w[None, :]), axis=0)),
    "min-keepdims": lambda w, x, A, y: -cp.sum(cp.min(A + w[None, :], axis=1, keepdims=True)),
    "norm1-axis": lambda w, x, A, y: cp.max(cp.norm1(A - w[None, :], axis=1, keepdims=True) + A),
    "norm2-axis": lambda w, x, A, y: cp.sum(cp.norm(A.T - w[:, None], 2, axis=0)),
    "norm-inf": lambda w, x, A, y: cp.norm(w - x, "inf"),
    "norm-3": lambda w, x, A, y: cp.norm(w - x, 3),
    "norm-half": lambda w, x, A, y: -cp.pnorm(w + x + 3, 0.5),
    "harmonic": lambda w, x, A, y: -cp.harmonic_mean(w + x + 3),
    "frobenius": lambda w, x, A, y: cp.norm(A - cp.outer(x[:3], w), "fro"),
    "fourth-power": lambda w, x, A, y: (x @ w - y) ** 4,
    "power-of-abs": lambda w, x, A, y: cp.abs(x @ w - y) ** 1.5,
    "powers-0-1": lambda w, x, A, y: cp.norm(w**1 - x) + w[0] ** 0,
    "sqrt": lambda w, x, A, y: -cp.sqrt(x @ w + 5) + cp.inv_pos(w[1] + 2),
    "squared-hinge": lambda w, x, A, y: cp.square(cp.pos(1 - y * x @ w)),
    "sum-squares": lambda w, x, A, y: cp.sum_squares(A @ w - y),
    "quad-over-lin": lambda w, x, A, y: cp.quad_over_lin(A @ w, w[0] + y + 3),
    "quad-form": lambda w, x, A, y: cp.quad_form(w - x, MIX),
    "concave-form": lambda w, x, A, y: -cp.quad_form(w - x, -MIX),
    "huber": lambda w, x, A, y: cp.sum(cp.huber(A @ w - y, 0.4)),
    "logistic": lambda w, x, A, y: cp.logistic(x @ w) - y * (x @ w),
    "exp-log": lambda w, x, A, y: cp.exp(x @ w) - cp.log(w[0] + 2) - cp.log1p(w[1] / 2),
    "xexp": lambda w, x, A, y: cp.xexp(cp.abs(x @ w) / 2),
    "log-sum-exp": lambda w, x, A, y: cp.log_sum_exp(cp.hstack([0, A @ w, y])),
    "sum-largest": lambda w, x, A, y: cp.sum_largest(w - x, 2) - cp.sum_smallest(A @ w, 1.5),
    "entr": lambda w, x, A, y: -cp.sum(cp.entr(w + x + 3)),
    "kl-div": lambda w, x, A, y: cp.sum(cp.kl_div(w + 2, w[::-1] + x + 3)),
    "rel-entr": lambda w, x, A, y: cp.sum(cp.rel_entr(x + 2, w + 2)),
    "indexing": lambda w, x, A, y: cp.norm(w[[3, 0, 0]] - A[:, 1]) + cp.abs(w[x.size - 1]),
    "reshape": lambda w, x, A, y: cp.norm1(cp.reshape(w, (2, 2), order="F") @ A[:2, 1:] - y),
    "left-product": lambda w, x, A, y: cp.norm(w[:3] @ A - x @ MIX),
    "stacking": lambda w, x, A, y: cp.sum(cp.pos(cp.vstack([w, x, w - x]) - A)),
    "cumsum": lambda w, x, A, y: cp.norm(cp.cumsum(w) - x) + cp.tv(w - x),
    "cummax": lambda w, x, A, y: cp.sum(cp.cummax(A - w[None, :], 1)) + cp.cummax(w - x)[2],
    "diag-trace": lambda w, x, A, y: cp.abs(cp.trace(A @ cp.diag(w) @ A.T)) + cp.norm(w),
    "division": lambda w, x, A, y: cp.norm(w / (x + 2)) / 3,
    "field-divides": lambda w, x, A, y: cp.norm(w - x) / (y + 2),
    "vector-of-weights": lambda w, x, A, y: cp.square(x) @ cp.abs(w - y) + y,
    "atoms-of-fields": lambda w, x, A, y: cp.norm(w - x / cp.norm(x + 2) - y**3),
    "affine-field": lambda w, x, A, y: A[0, :] @ w + y + cp.norm(w),
    "no-weights": lambda w, x, A, y: cp.sum(A) + y,
    "no-record": lambda w, x, A, y: cp.norm(w),
    "geo-mean": lambda w, x, A, y: -cp.geo_mean(w + x + 3),
    "dotsort": lambda w, x, A, y: cp.dotsort(w - x, [3, 1, 0.5]),
    "weighted-mean": lambda w, x, A, y: -cp.geo_mean(w + x + 3, [1, 0, 2, 1]),
    "dotsort-of-matrix": lambda w, x, A, y: cp.dotsort(A - cp.outer(x[:3], w), [3, -1, 0.5]),
    "log-normcdf": lambda w, x, A, y: -cp.sum(cp.log_normcdf(A @ w - y)),
    "log-gamma": lambda w, x, A, y: cp.loggamma(x @ w + 5),
    "kron": lambda w, x, A, y: cp.norm(cp.kron(A[:2, :3], cp.reshape(w, (2, 2), order="C"))[1]),
    "convolve": lambda w, x, A, y: cp.norm(cp.convolve(x, w) - y),
}
WITHOUT_CONE_FORM = {
    "inner-weight": lambda w, x, A, y: cp.maximum(cp.abs(y) * cp.norm(w - x), 1),
    "form-of-field": lambda w, x, A, y: cp.quad_form(w, A.T @ A, assume_PSD=True),
    "irrational-power": lambda w, x, A, y: cp.abs(x @ w) ** np.pi,
}
SEMIDEFINITE = {
    "log-det": lambda w, x, A, y: -cp.log_det(definite(w, A)),
    "tr-inv": lambda w, x, A, y: cp.tr_inv(definite(w, A)),
    "entropy": lambda w, x, A, y: -cp.von_neumann_entr(cp.symmetric_wrap(definite(w, A))),
    "lambda-max": lambda w, x, A, y: cp.lambda_max(definite(w, A)) - cp.lambda_min(cp.diag(w - x)),
    "lambda-sum": lambda w, x, A, y: cp.lambda_sum_largest(definite(w, A), 2),
    "matrix-frac": lambda w, x, A, y: cp.matrix_frac(w[1:] - x[:3], definite(w, A)),
    "matrix-frac-of-matrix": lambda w, x, A, y: cp.matrix_frac(A, definite(w, A)),
    "field-in-matrix-frac": lambda w, x, A, y: cp.matrix_frac(w[:3], A @ A.T + np.eye(3)),
    "sigma-max": lambda w, x, A, y: cp.sigma_max(A - cp.outer(x[:3], w)),
    "nuclear": lambda w, x, A, y: cp.normNuc(cp.reshape(w, (2, 2), order="C") @ A[:2, :3] - y),
}
OPAQUE = {"product-of-field": lambda w, x, A, y: cp.norm(w - cp.cumprod(x))}
ALL = CONIC | WITHOUT_CONE_FORM | SEMIDEFINITE | OPAQUE


def definite(w, A):
    return A @ cp.diag(w + 2) @ A.T + np.eye(3)


def make(draw, size=4):
    return draw((size, DIM)), draw((size, 3, DIM)), draw(size)


@pytest.mark.parametrize("name", ALL)
def test_an_atom_matches_cvxpy(name):
    fn, generator = ALL[name], np.random.default_rng(0)
    data = make(lambda shape: generator.uniform(-1, 1, shape))
    records = losses.Declared(fn)._bind(DIM, data)
    assert isinstance(records, ProgramRecords)
    assert any(isinstance(s.operation, Opaque) for s in records.program.steps) == (name in OPAQUE)

    w = generator.uniform(-1, 1, DIM)
    expected = [fn(cp.Constant(w), *map(cp.Constant, row)).value for row in zip(*data, strict=True)]
    values, gradients = records.oracle(w)
    assert_allclose(values, expected, atol=1e-12)

    direction = generator.standard_normal(DIM) * 1e-6
    rise = records.oracle(w + direction).values - records.oracle(w - direction).values
    assert_allclose(rise / 2, gradients @ direction, atol=1e-11)

    epigraphs = records.epigraphs()
    assert (epigraphs is None) == (name in WITHOUT_CONE_FORM | SEMIDEFINITE)
    if epigraphs is not None:
        assert_allclose(epigraph_values(epigraphs, w), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", CONIC | WITHOUT_CONE_FORM | SEMIDEFINITE)
def test_subgradients_hold_at_kinks(name):
    """Entries of −1, 0 and 1 put many points on ties and at zeros."""
    generator = np.random.default_rng(1)
    data = make(lambda shape: generator.integers(-1, 2, shape) * 1.0, size=40)
    corners = [np.zeros(DIM), data[0][0], *(generator.integers(-1, 2, (6, DIM)) * 1.0)]
    nearby = [0.999 * point + generator.uniform(-1e-3, 1e-3, DIM) for point in corners]
    assert_subgradients(losses.Declared(ALL[name])._bind(DIM, data), corners + nearby)


@pytest.mark.parametrize(
    "fn",
    [
        lambda w, y: -cp.log(w[0] + y),
        lambda w, y: -cp.sqrt(w[0] + y),
        lambda w, y: cp.inv_pos(w[0] + y),
        lambda w, y: (w[0] + y) ** 3,
        lambda w, y: -cp.entr(w[0] + y),
        lambda w, y: cp.kl_div(1, w[0] + y),
        lambda w, y: cp.quad_over_lin(w, w[0] + y),
        lambda w, y: -cp.pnorm(w + y, 0.5),
        lambda w, y: -cp.geo_mean(w + y),
        lambda w, y: y**3 * cp.norm(w),
        lambda w, y: cp.quad_form(w, y * np.eye(2), assume_PSD=True),
    ],
)
def test_outside_an_atoms_domain_only_that_row_fails(fn):
    outside, inside = losses.Declared(fn).value([1.0, 1.0], [-2.0, 2.0])
    assert np.isnan(outside) or outside == np.inf
    assert np.isfinite(inside)


def test_a_power_of_a_curved_term_follows_the_cone_form():
    loss = losses.Declared(lambda w, y: (cp.abs(w[0]) - y) ** 3)
    records = loss._bind(1, (np.array([0.0, 5.0]),))
    assert_allclose(records.oracle(np.array([2.0])).values, [8, 0])
    assert_allclose(epigraph_values(records.epigraphs(), np.array([2.0])), [8, 0], atol=1e-6)


@pytest.mark.parametrize("scale", [5e-324, 1e-200, 1e200])
@pytest.mark.parametrize("order", [2, 3])
def test_norms_neither_overflow_nor_underflow(scale, order):
    loss = losses.Declared(lambda w, x: cp.norm(w - x, order))
    values, gradients = loss._bind(2, (np.array([[scale, 0.0]]),)).oracle(np.zeros(2))
    assert (values.tolist(), gradients.tolist()) == ([scale], [[-1, 0]])


@pytest.mark.parametrize("name", [*list(CONIC)[::2], "atoms-of-fields", *SEMIDEFINITE])
def test_a_record_that_is_passed_as_defined_is_finite_on_the_whole_domain(name, capfd):
    generator, ball = np.random.default_rng(2), domains.Ball(DIM, 5.0)
    sizes = [0, 1, 1, 1, 1, 1e-310, 1e-160, 1e9, 1e60, 1e110, 1e160, 1e300]
    data = [
        field * np.reshape(generator.choice(sizes, 200), (-1,) + (1,) * (field.ndim - 1))
        for field in make(lambda shape: generator.integers(-2, 3, shape) / 2, size=200)
    ]
    records = losses.Declared(ALL[name])._on(ball)._bind(DIM, tuple(data))
    defined = records.defined_on(ball)
    assert defined.mean() > 0.2
    for point in [*generator.integers(-2, 3, (6, DIM)), *generator.uniform(-2, 2, (3, DIM))]:
        assert all(np.isfinite(part[defined]).all() for part in records.oracle(point * 1.0))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "fn",
    [
        lambda w, y: cp.power(w[0] + y, 0.9999),
        lambda w, y: -cp.power(w[0] + y, 1.0001),
        lambda w, y: cp.power(w[0] + y, 1e-5),
        lambda w, y: -cp.power(cp.abs(w[0] + y), 1e-5),
        lambda w, y: cp.power(cp.abs(w[0] + y) - 0.5, 2, approx=False),
        lambda w, y: cp.power(cp.abs(w[0] + y) - 0.5, 4, max_denom=3),
        lambda w, y: cp.power(cp.abs(w[0] + y) - 0.5, 2048, approx=False),
    ],
)
def test_a_power_is_judged_by_its_own_exponent_and_not_by_a_nearby_fraction(fn):
    with pytest.raises(lipext.ModelError, match="not convex"):
        lipext.Problem(losses.Declared(fn), domains.Ball(1, 1.0)).solve(np.full(50, 2.0), epsilon=1)


@pytest.mark.parametrize(("sign", "exponent"), [(1, 1.0001), (-1, 0.9999), (1, 2.0001), (1, np.pi)])
def test_a_power_beside_a_simple_fraction_keeps_its_value_and_has_no_cone_form(sign, exponent):
    y = np.array([1.0, 1e6])
    loss = losses.Declared(lambda w, y: sign * cp.power(w[0] + y, exponent))
    records = loss._bind(1, (y,))
    assert_allclose(records.oracle(np.ones(1)).values, sign * (1 + y) ** exponent)
    assert records.epigraphs() is None


@pytest.mark.skipif(isinstance(cp.huber, type), reason="Huber has no scale before CVXPY 1.10")
def test_an_atom_with_a_domain_that_it_does_not_declare_is_refused():
    """Huber's loss is infinite where its scale is not positive."""
    x = np.linspace(1, 2, 50)
    loss = losses.Declared(lambda w, x: cp.huber(w[0] - x, 1, x * w[1] + 1))
    with pytest.raises(lipext.ModelError, match="cannot be proved"):
        lipext.Problem(loss, domains.Ball(2, 1.0)).solve(x, epsilon=1)

    # CVXPY evaluates this atom, record by record, at every knot of a table.
    loss, few = losses.Declared(lambda w, x: cp.huber(w[0] - 0.5, 1, x)), np.linspace(1, 2, 5)
    release = lipext.Problem(loss, domains.Ball(1, 1.0)).solve(few, epsilon=1e6, random_state=0)
    assert release.w == pytest.approx([0.5], abs=0.01)


@pytest.mark.parametrize(
    ("exponent", "whole"), [(2.2 - 1.2, 1), (0.1 + 0.2 - 0.3, 0), (2 + 4e-16, 2), (16 + 4e-15, 16)]
)
def test_an_exponent_that_is_whole_but_for_rounding_is_whole(exponent, whole):
    y = np.array([-3.0, 2.0])
    loss = losses.Declared(lambda w, y: cp.power(w[0] + y, exponent))
    assert_allclose(loss._bind(1, (y,)).oracle(np.zeros(1)).values, y**whole)


def test_a_huge_power_beside_a_power_of_two_is_convex_as_evaluated():
    loss = losses.Declared(
        lambda w, y: cp.power(1e-15 * cp.abs(w[0] - y) - 1, 2**50 + 2, approx=False)
    )
    records = loss._bind(1, (np.zeros(1),))
    left, middle, right = (records.oracle(np.array([w])).values[0] for w in (-1.0, 0.0, 1.0))
    assert middle <= (left + right) / 2
