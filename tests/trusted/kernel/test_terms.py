from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse
from scipy.optimize import minimize_scalar

from lipext._trusted.closed_form.certificate import slope_error
from lipext._trusted.closed_form.objective import Limits
from lipext._trusted.domains.ball import Ball
from lipext._trusted.kernel import terms
from lipext._trusted.kernel.slopes import Bounds, ProperScore, slopes
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._trusted.losses.links import Kinked, Quadratic, Softplus
from lipext._trusted.rows.statistics import steepness
from tests.trusted.kernel import exact
from tests.trusted.kernel.steps import objective_of

LINKS = [
    Kinked(-1, 1),
    Kinked(-0.9, 0.1),
    Kinked(0, 1),
    Kinked(1, 1),
    Kinked(-1, 1, 0.3),
    Quadratic(),
    Quadratic(2.0, 0.5),
    Softplus(),
    Softplus(3.0),
]
numbers = st.floats(-5, 5) | st.floats(allow_nan=False, allow_infinity=False)
points = arrays(float, 3, elements=st.floats(-3, 3))
scales = st.sampled_from([1e-3, 0.7, 3.0, 1e4])
one_record = st.builds(
    lambda link, row, offset, sign: LinearRecords(link, row, np.array([offset]), np.array([sign])),
    st.sampled_from(LINKS),
    arrays(float, (1, 3), elements=numbers),
    numbers,
    st.sampled_from([-1.0, 1.0]),
)


def term(record, lipschitz, curvature):
    return objective_of(record, Limits(lipschitz, curvature))


hostile = numbers | st.sampled_from([np.nan, np.inf, -np.inf])


@settings(max_examples=300)
@given(
    link=st.sampled_from([*LINKS, Kinked(2, -1), Kinked(1, 3, 0.5), Quadratic(-1.0, -2.0)])
    | st.builds(ProperScore, st.sampled_from([1.0, 2.5, 8.0]), scales),
    unit=arrays(float, st.tuples(st.integers(1, 3), st.just(6)), elements=hostile),
    w=points,
    step=points,
    limits=st.builds(
        lambda *given: Limits(*given), scales, scales, st.sampled_from([0.0, 0.1, 1.0, 5.0])
    ),
    euclidean=st.sampled_from([None, 0, 2]),
    layout=st.sampled_from([np.asarray, sparse.csr_array]),
)
def test_a_hostile_unit_has_a_convex_term_within_the_limits(
    link, unit, w, step, limits, euclidean, layout
):
    rows = LinearRecords(link, layout(unit[:, :3]), unit[:, 3], unit[:, 4], weights=unit[:, 5])
    with np.errstate(all="ignore"):
        sizes = terms.measure(rows, euclidean)
        rows = rows if sizes.sound else terms.repaired(rows)
        person = terms.LinearTerms(rows, sizes, np.full(len(unit), len(unit)))
        (here, _, hessian), (there, _) = (
            person.sums(w, limits, True),
            person.sums(w + step, limits, False),
        )
    split = 3 if euclidean is None else euclidean
    share = (np.linalg.norm(here[:split]) + np.abs(here[split:]).sum()) / limits.lipschitz
    assert share <= 1 + 1e-12
    assert np.trace(hessian) <= limits.curvature * (1 + 1e-12)
    assert np.trace(hessian) * limits.softness <= limits.curvature * (1 - share + 1e-12)
    slack = 1e-9 * (limits.lipschitz + limits.curvature)
    assert -slack <= (there - here) @ step <= limits.curvature * step @ step + slack


@settings(max_examples=300)
@given(one_record, points, scales, scales)
def test_no_gradient_rounds_past_the_level(record, w, lipschitz, curvature):
    gradient = term(record, lipschitz, curvature).at(w, hessian=False).gradient
    assert sum(Fraction(entry) ** 2 for entry in gradient) <= Fraction(lipschitz) ** 2


@settings(max_examples=300)
@given(one_record, points, scales, scales)
def test_rounding_stays_within_its_stated_bound(record, w, lipschitz, curvature):
    computed = term(record, lipschitz, curvature).at(w, hessian=False).gradient
    error = np.linalg.norm(computed - exact.mean_gradient(record, w, lipschitz, curvature))
    assert error <= slope_error(3, lipschitz, curvature, np.linalg.norm(w))


@settings(max_examples=300)
@given(st.floats(-50, 50), scales, scales, scales, st.sampled_from([0.1, 1.0, 5.0]))
def test_a_softened_logistic_slope_rounds_within_the_bound(r, weight, limit, cap, softness):
    bounds = Bounds(np.array([limit]), np.array([cap]), weight, softness)
    (computed,) = slopes(Softplus(), np.array([r]), np.zeros(1), bounds).first
    error = abs(computed - exact.softened_logistic(r, weight, limit, cap, softness))
    assert error <= slope_error(1, limit, cap, abs(r))


@pytest.mark.parametrize("link", LINKS, ids=str)
@pytest.mark.parametrize("limit", [0.01, 0.3, 0.7, 10.0])
@pytest.mark.parametrize("cap", [0.005, 0.15, 0.22, 5.0])
@pytest.mark.parametrize("softness", [0.0, 0.4, 2.0])
@pytest.mark.parametrize("weight", [0.1, 1.0, 16.0])
def test_slopes_rise_no_faster_than_the_cap(link, limit, cap, softness, weight):
    r = np.linspace(-30, 30, 6001)
    first, second = slopes(link, r, 0 * r, Bounds(limit + 0 * r, cap + 0 * r, weight, softness))
    rates = np.diff(first) / np.diff(r)
    assert rates.min() >= -1e-12
    least = np.minimum(abs(first[1:]), abs(first[:-1])) * (first[1:] * first[:-1] > 0)
    assert (rates * softness <= cap * (1 - least / limit) + 1e-9).all()
    assert rates.max() <= cap * (1 + 1e-9)
    assert np.quantile(np.abs(rates - (second[1:] + second[:-1]) / 2), 0.99) <= 2e-4


@pytest.mark.parametrize("steepest", [1e-6, 0.3, 1.0, 7.0, 1e9])
@pytest.mark.parametrize("sharpness", [1.0, 2.5, 8.0])
@np.errstate(divide="ignore")
def test_a_proper_score_of_any_steepness_has_the_three_properties(sharpness, steepest):
    r, link = np.linspace(-30, 30, 6001), ProperScore(sharpness, steepest)
    sizes = [0.01, 0.7, 10.0]
    for limit, cap, softness, weight in product(sizes, sizes, [0.0, 0.4, 2.0], [0.1, 1.0, 16.0]):
        first = slopes(link, r, 0 * r, Bounds(limit + 0 * r, cap + 0 * r, weight, softness)).first
        rates = np.diff(first) / np.diff(r)
        assert 0 <= first.min() < first.max() <= limit * (1 + 1e-15)
        assert -1e-12 <= rates.min() <= rates.max() <= cap * (1 + 1e-9)
        assert (rates * softness <= cap * (1 - first[:-1] / limit) + 1e-9).all()


@pytest.mark.parametrize("steepest", [1e-6, 7.0])
def test_within_its_bounds_a_proper_score_is_a_multiple_of_the_logistic_slope(steepest):
    r = np.linspace(-30, 30, 61)
    first = slopes(ProperScore(1.0, steepest), r, 0 * r, Bounds(99 + 0 * r, 99 + 0 * r, 1.0, 0.4))[
        0
    ]
    np.testing.assert_allclose(first, steepest / (1 + np.exp(-r)))


@pytest.mark.parametrize("link", LINKS, ids=str)
def test_without_a_cap_a_term_is_the_lipschitz_extension(link):
    """Integrate the slope, and compare with inf over y of φ(y) + limit·|r − y|."""
    limit, r = 0.4, np.linspace(-3, 3, 60_001)
    first = slopes(link, r, 0 * r, Bounds(limit + 0 * r, 1e9 + 0 * r)).first

    def extension(at):
        def total(y):
            return link.value(np.array(y)) + limit * abs(at - y)

        return minimize_scalar(total, bounds=(-50, 50), options={"xatol": 1e-10}).fun

    for stop in (20_000, 31_000, 60_000):
        rise = np.trapezoid(first[: stop + 1], r[: stop + 1])
        assert rise == pytest.approx(extension(r[stop]) - extension(r[0]), abs=2e-4)


@pytest.mark.parametrize("euclidean", [None, 0, 1])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_duplicate_sparse_entries_count_as_their_sum(layout, euclidean):
    row = sparse.csr_array((np.full(100, 0.1), np.ones(100, int), [0, 100]), shape=(1, 2))
    records = LinearRecords(Quadratic(), row.asformat(layout), np.zeros(1), np.ones(1))
    assert terms.measure(records, euclidean).squares == pytest.approx([100.0])


@pytest.mark.parametrize("order", "CF")
def test_a_giant_changes_no_bit_of_what_is_measured_of_the_others(order):
    generator = np.random.default_rng(0)
    features, w = generator.normal(size=(50, 17)), generator.normal(size=17)

    def measured(first_row):
        rows = np.array(np.vstack([first_row, features]), order=order)
        with np.errstate(all="ignore"):
            records = LinearRecords(Quadratic(), rows, np.ones(51), np.ones(51))
            return steepness(Ball(17, 10.0), w, None, records)

    giant = measured(np.resize([1.7e308, -1.7e308], 17))
    assert np.isfinite(giant).all()
    np.testing.assert_array_equal(giant[1:], measured(np.ones(17))[1:])
