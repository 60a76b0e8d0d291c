"""The bounds of docs/proofs/rounding.md, and what they assume of libraries, in ball arithmetic."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.affine.wraps import nonneg_wrap
from flint import arb, arb_mat, ctx
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, xlogy

from lipext import domains, losses
from lipext._api.route import route_of
from lipext._trusted.certificates.oracle import backward_error
from lipext._trusted.layout import FlatFunction
from lipext._trusted.losses.built_in import MaxAffineRecords
from lipext._trusted.losses.declared import sums
from lipext._trusted.losses.declared.enclosures import LIBRARY_ERROR, decomposition_error
from lipext._trusted.losses.declared.records import ProgramRecords
from lipext._trusted.records.persons import by_person
from lipext._trusted.records.rescaling import PROVED_ERROR, Probes
from lipext._types import ROUNDOFF
from tests.trusted.losses import catalogue
from tests.trusted.losses.test_continuation import RESTRICTED
from tests.trusted.losses.test_declared_atoms import ALL, DIM, make

BOX = domains.Box([-1.0] * DIM, [1.0] * DIM)
SIZES = [0, 1, 1, 1, 1, 1, 1e-310, 1e-20, 1e-6, 30, 1e4, 1e9, 2.0**56, 2.0**160]


@pytest.fixture(autouse=True)
def precise():
    before, ctx.prec = ctx.prec, 2400  # Sums of products of floats are then all but exact.
    yield
    ctx.prec = before


def bind(fn, data, domain=BOX):
    return losses.Declared(fn)._on(domain)._bind(domain.dim, tuple(data))


def stretched(generator, fields):
    """Give each field of each record a size of its own."""
    shapes = ((len(field),) + (1,) * (field.ndim - 1) for field in fields)
    return [f * generator.choice(SIZES, shape) for f, shape in zip(fields, shapes, strict=True)]


def hard_points(generator, domain):
    """Return clusters of points, since a cut has no room to spare near its own point."""
    seeds = [
        np.zeros(domain.dim),
        generator.integers(-1, 2, domain.dim),
        generator.random(domain.dim),
    ]
    steps = [size * generator.normal(size=domain.dim) for size in (0, 1e-16, 1e-15, 1e-12, 1e-8)]
    return domain.project(np.array([seed + step for seed in seeds for step in steps]))


def assert_consistent(records, errors, points, shift=0.0):
    """Check v + g·(p − q) ≤ v′ + shift·‖g‖ + E exactly, at each record's worst pairs of points."""
    values, gradients = map(np.array, zip(*map(records.oracle, points), strict=True))
    for i in np.flatnonzero(np.isfinite(errors)):
        v, g = values[:, i], gradients[:, i]
        assert np.isfinite(v).all()
        assert np.isfinite(g).all()
        room = shift * np.hypot.reduce(g, axis=1)
        rises = np.einsum("qd,qpd->qp", g, points[None] - points[:, None])
        excess = (v[:, None] - v[None]) + rises - room[:, None]
        for q, p in zip(*np.unravel_index(excess.argsort(None)[-2:], excess.shape), strict=True):
            terms = zip(g[q], points[p], points[q], strict=True)
            cut = arb(v[q]) + sum(arb(s) * (arb(a) - arb(b)) for s, a, b in terms)
            assert cut <= arb(v[p]) + arb(room[q]) + arb(errors[i]), i


def assert_bounded(records, generator, domain, slopes_excuse=False):
    shift = backward_error(domain._geometry)
    wanted = PROVED_ERROR * shift * generator.choice([1.0, 1e6, np.inf], records.size)
    solved, errors = records.bounded(domain, shift, wanted)
    assert np.isfinite(errors).mean() > 0.2
    assert_consistent(solved, errors, hard_points(generator, domain), shift * slopes_excuse)
    return solved


@pytest.mark.parametrize("name", ALL)
def test_no_cut_of_an_atom_lies_above_a_value_by_more_than_the_bound(name):
    generator = np.random.default_rng(0)
    data = stretched(generator, make(lambda shape: generator.integers(-3, 4, shape) / 3, size=48))
    assert isinstance(assert_bounded(bind(ALL[name], data), generator, BOX), ProgramRecords)


@pytest.mark.parametrize("name", RESTRICTED)
def test_nor_does_one_beyond_the_atoms_domain(name):
    generator, ball = np.random.default_rng(0), domains.Ball(3, 2.0)
    data = stretched(generator, [generator.integers(-2, 4, (48, 3)) / 3])
    assert_bounded(bind(RESTRICTED[name], data, ball), generator, ball)


@pytest.mark.parametrize("case", catalogue.BUILT_IN + catalogue.DECLARED_LINEAR, ids=str)
def test_nor_does_one_of_a_built_in_loss(case):
    generator = np.random.default_rng(0)
    plain = case.data(generator, 100, DIM)
    data = stretched(generator, plain)
    if case.data is catalogue.labelled:
        data[1] = plain[1]
    records = case.loss._on(BOX)._bind(DIM, tuple(data))
    assert_bounded(records, generator, BOX, slopes_excuse=True)


def test_nor_does_one_of_a_softplus_far_below_its_kink():
    records = bind(
        lambda w, x, y: 1e30 * cp.logistic(x @ w + y), (np.full((1, DIM), 3e-5), np.array([-60.0]))
    )
    assert_bounded(records, np.random.default_rng(0), BOX, slopes_excuse=True)


def test_nor_does_one_of_a_penalty():
    def penalty(w):
        return cp.abs(w[0] + 1e16) + 1e9 * cp.abs(w[1]) - 1e9 * w[1] - cp.log(w[2] + 1)

    route = route_of(losses.Absolute(), FlatFunction(penalty, BOX._layout), BOX, None)
    proved, left = route._penalty_oracle().proved(BOX, 1e-9)
    assert 0.8e-9 < left < 1e-9
    for term in proved.terms:
        errors = np.full(1, (1e-9 - left) / 4.5)
        assert_consistent(term, errors, hard_points(np.random.default_rng(0), BOX))


@pytest.mark.parametrize("count", [1, 16, 17, 66, 1000])
def test_a_long_sum_is_within_its_stated_roundings(count):
    """A sum in order would round each of the small terms away."""
    x = np.full((count, 64), 0.99 * ROUNDOFF)
    x[0] = 1.0
    scattered = np.vstack([x, x[:1]])
    for matrix in sums.scatters(np.array([1] * count + [0]), 2):
        scattered = matrix @ scattered
    product = sums.products(np.ones((1, count, 1)), x[:, None])
    for found in (sums.total(x)[0], product[0, 0, 0], scattered[1, 0]):
        assert abs(arb(found) - sum(map(arb, x[:, 0]))) <= sums.roundings(count) * ROUNDOFF
    assert scattered[0, 0] == 1
    assert sums.roundings(count) <= 24


def test_a_persons_mean_is_made_of_rows_that_are_each_bounded():
    X, y = np.array([[1e16] * DIM, [-1e16] * DIM, [1.0] * DIM]), np.zeros(3)
    rows = bind(lambda w, x, y: x @ w + cp.norm(w - y), (X, y))
    solved = Probes(by_person(rows, np.array([0, 0, 1])), BOX).rescaled(3.0)
    allowed = PROVED_ERROR * 3.0 * backward_error(BOX._geometry)
    assert_consistent(solved.rows, np.full(3, allowed), hard_points(np.random.default_rng(0), BOX))
    assert_array_equal(solved.rows.scales < 1e-12, [True, True, False])


def test_a_sign_that_is_claimed_falsely_is_not_believed():
    records = bind(lambda w, y: cp.abs(nonneg_wrap(cp.abs(w[0]) - y)), [np.array([-1.0, 0.5])])
    scales = Probes(records, BOX).rescaled(1.0).scales
    assert scales[0] == 1
    assert scales[1] < 1e-9


@pytest.mark.parametrize("name", ALL)
def test_an_ordinary_record_keeps_its_loss(name):
    generator = np.random.default_rng(0)
    records = bind(ALL[name], make(lambda shape: generator.uniform(-1, 1, shape), size=20))
    slopes = np.linalg.norm(records.oracle(np.full(DIM, 0.1)).gradients, axis=1)
    solved = Probes(records, BOX).rescaled(max(np.median(slopes), 1.0))
    for point in generator.uniform(-0.5, 0.5, (4, DIM)):
        for found, expected in zip(solved.oracle(point), records.oracle(point), strict=True):
            assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def test_the_log_of_a_mask_keeps_its_record():
    records = bind(lambda w, z: cp.log_sum_exp(w + cp.log(z)), [np.array([[1.0, 0, 1, 0]])])
    value = Probes(records, BOX).rescaled(1.0).oracle(np.zeros(DIM)).values
    assert_allclose(value, np.log(2))


@pytest.mark.parametrize(
    "fn",
    [
        lambda w, x, y: cp.exp(x @ w) - y * (x @ w),
        lambda w, x, y: cp.exp(x @ w) - float(y) * (x @ w),
        lambda w, x, y: cp.norm(w - x, 3) if y > 0 else -cp.log(cp.exp(x) @ w + 2),
        lambda w, x, y: cp.lambda_max(cp.outer(x, w)) + cp.square(cp.sum(x) * w[0] - y),
    ],
)
def test_a_term_is_the_same_to_the_last_bit_among_any_other_records(fn):
    generator = np.random.default_rng(0)
    X, y = generator.standard_t(1, (70, DIM)), generator.standard_t(1, 70)

    def terms(index):
        solved = Probes(bind(fn, (X[index], y[index])), BOX).rescaled(0.01)
        answers = (solved.take(np.full(64, i)).oracle(np.full(DIM, 0.9)) for i in range(len(index)))
        return np.array([[values[0], *gradients[0]] for values, gradients in answers])

    whole = terms(np.arange(70))
    for index in ([69], [3], [68, 5, 1]):
        assert_array_equal(terms(np.array(index)), whole[index])


def test_stacks_of_matrices_are_multiplied_by_a_rule():
    A, w = np.random.default_rng(0).normal(size=(5, 3, 4, 2)), np.array([0.1, -0.2, 0.3, 0.4])
    records = bind(lambda w, A: cp.sum_squares(A @ cp.reshape(w, (2, 2), order="C") - 1), [A])
    expected = ((A @ w.reshape(2, 2) - 1) ** 2).sum(axis=(1, 2, 3))
    assert_allclose(Probes(records, BOX).rescaled(30.0).oracle(w).values, expected)


@pytest.mark.skipif(isinstance(cp.huber, type), reason="Huber has no scale before CVXPY 1.10")
def test_an_atom_that_cvxpy_evaluates_goes_through_frozen_cuts():
    X, scales = np.array([[1.0, 2, 0, -1], [1, 0, 1, 1]]), np.array([1.0, 2.0])
    records = bind(lambda w, x, t: cp.huber(x @ w - 0.5, 1, t), (X, scales))
    solved = Probes(records, BOX).rescaled(3.0)
    assert isinstance(solved, MaxAffineRecords)
    w = np.array([0.3, 0.1, -0.2, 0.1])
    rises = (each.oracle(w).values - each.oracle(0 * w).values for each in (solved, records))
    assert_allclose(*rises, atol=0.01)


@pytest.mark.parametrize(
    ("function", "exact", "errors", "span"),
    [
        (np.exp, arb.exp, 1, (-700, 700)),
        (np.log, arb.log, 1, (0, 1e300)),
        (np.log1p, arb.log1p, 1, (-1, 1e300)),
        (lambda x: x**-0.3, lambda x: x**-0.3, 1, (0, 1e300)),
        (lambda x: x**7.0, lambda x: x**7, 1, (-1e30, 1e30)),
        (lambda x: xlogy(x, x), lambda x: x * x.log(), 1, (0, 1e300)),
        (lambda x: np.logaddexp(0.0, x), lambda x: x.exp().log1p(), 2, (-700, 700)),
        (expit, lambda x: 1 / (1 + (-x).exp()), 1, (-700, 700)),
    ],
)
def test_the_libraries_functions_are_as_accurate_as_is_assumed(function, exact, errors, span):
    ctx.prec, generator = 200, np.random.default_rng(0)
    x = generator.normal(size=600) * 10.0 ** generator.choice([-25, -8, -1, 0, 1, 2, 25], 600)
    x = np.concatenate([x, 1 + x / 1e9])
    x = x[(span[0] < x) & (x < span[1]) & (x != 1)]
    for argument, value in zip(x, function(x), strict=True):
        assert abs(arb(value) / exact(arb(argument)) - 1) < errors * LIBRARY_ERROR


@pytest.mark.parametrize("side", [2, 3, 8, 30])
@pytest.mark.parametrize("singular", [False, True])
def test_lapack_is_as_accurate_as_is_assumed(side, singular):
    """Vectors within η of orthogonal, with a residual r, are exact r + 2η·size away."""
    ctx.prec, generator = 200, np.random.default_rng(0)

    def norm(matrix):
        return np.linalg.norm(np.array(matrix.mid().tolist(), float), 2)

    for trial in range(120 // side):
        root = generator.normal(size=(side, side if trial % 2 else 1))
        root *= 10.0 ** (trial % 3 * generator.integers(-4, 5, (side, 1)))
        matrix = root @ root.T + singular * np.triu(root @ root.T)
        if singular:
            left, values, right = np.linalg.svd(matrix)
        else:
            values, left = np.linalg.eigh(matrix)
            right = left.T
        U, S, V, A, one = map(
            arb_mat, (m.tolist() for m in (left, np.diag(values), right, matrix, np.eye(side)))
        )
        skew = max(norm(U.transpose() * U - one), norm(V * V.transpose() - one)) / 2
        assert norm(U * S * V - A) / norm(A) + 2 * skew + ROUNDOFF < decomposition_error(side)
