"""The slope of a log-link deviance: its bounds on any record, its values and its rounding."""

import numpy as np
import pytest
from flint import arb
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from sklearn.metrics import mean_tweedie_deviance

from lipext._trusted.closed_form.certificate import slope_error
from lipext._trusted.closed_form.objective import Limits
from lipext._trusted.kernel import terms
from lipext._trusted.kernel.slopes import Bounds, Deviance, slopes
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._trusted.noise.balls import precision

POWERS = [1.0, 1.1, 1.5, 2 - 2.0**-40, 2.0]
powers = st.sampled_from(POWERS)
points = arrays(float, 3, elements=st.floats(-3, 3))
scales = st.sampled_from([1e-9, 1e-3, 0.7, 3.0, 1e4])
softnesses = st.sampled_from([0.0, 0.1, 1.0, 5.0])


@settings(max_examples=200, derandomize=True, deadline=None)
@given(
    power=powers,
    unit=arrays(
        float, st.tuples(st.integers(1, 3), st.just(6)), elements=st.floats(-5, 5) | st.floats()
    ),
    w=points,
    step=points,
    limits=st.builds(lambda *given: Limits(*given), scales, scales, softnesses),
)
def test_a_hostile_unit_has_a_convex_term_within_the_limits(power, unit, w, step, limits):
    rows = LinearRecords(Deviance(power), unit[:, :3], unit[:, 3], unit[:, 4], weights=unit[:, 5])
    with np.errstate(all="ignore"):
        sizes = terms.measure(rows, 0)
        rows = rows if sizes.sound else terms.repaired(rows)
        person = terms.LinearTerms(rows, sizes, np.full(len(unit), len(unit)))
        here, _, hessian = person.sums(w, limits, True)
        there = person.sums(w + step, limits, False)[0]
    share = np.abs(here).sum() / limits.lipschitz
    assert share <= 1 + 1e-12
    assert np.trace(hessian) <= limits.curvature * (1 + 1e-12)
    assert np.trace(hessian) * limits.softness <= limits.curvature * (1 - share + 1e-12)
    slack = 1e-9 * (limits.lipschitz + limits.curvature)
    assert -slack <= (there - here) @ step <= limits.curvature * step @ step + slack


@pytest.mark.parametrize("power", POWERS)
@pytest.mark.parametrize("softness", [0.0, 0.4, 2.0])
def test_differences_of_the_slope_obey_the_cap(power, softness):
    r = np.linspace(-30, 30, 6001)
    for limit, cap in [(0.01, 5.0), (0.7, 0.2), (10.0, 0.005), (10.0, 5.0)]:
        bounds = Bounds(limit + 0 * r, cap + 0 * r, 1.0, softness)
        with np.errstate(over="ignore"):
            first, second = slopes(Deviance(power), r, 0 * r, bounds)
        rates = np.diff(first) / np.diff(r)
        least = np.minimum(abs(first[1:]), abs(first[:-1])) * (first[1:] * first[:-1] > 0)
        assert -1e-12 <= rates.min() <= rates.max() <= cap * (1 + 1e-9)
        assert (rates * softness <= cap * (1 - least / limit) + 1e-9).all()
        assert np.quantile(np.abs(rates - (second[1:] + second[:-1]) / 2), 0.99) <= 2e-4


@pytest.mark.parametrize("power", [1.0, 1.3, 2.0])
@pytest.mark.parametrize(("y", "score", "exposure"), [(0.2, 1.0, 3.0), (40.0, 0.5, 0.1), (2, 0, 0)])
def test_within_its_bounds_it_is_the_slope_of_half_the_deviance(power, y, score, exposure):
    def loss(at):
        return exposure * mean_tweedie_deviance([y], [np.exp(at)], power=power) / 2

    one = np.ones(1)
    bounds = Bounds(1e3 * one, 1e3 * one, exposure * y ** (2 - power) * one)
    with np.errstate(all="ignore"):
        first = slopes(Deviance(power), score * one, -np.log(y) * one, bounds).first
    assert first[0] == pytest.approx((loss(score + 1e-5) - loss(score - 1e-5)) / 2e-5, 1e-6, 0)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(
    power=powers,
    r=st.floats(-2, 2) | st.floats(-2000, 2000),
    weight=st.floats(-450, 69).map(np.exp),
    limit=scales | st.just(1e-170),
    cap=scales,
    softness=softnesses,
)
def test_rounding_stays_within_its_stated_bound(power, r, weight, limit, cap, softness):
    one = np.ones(1)
    bounds = Bounds(limit * one, cap * one, weight * one, softness)
    with np.errstate(all="ignore"):
        computed = slopes(Deviance(power), r * one, 0 * one, bounds).first[0]
    shift = float(np.clip(np.log(bounds.weights / bounds.caps), -400, 400)[0])
    with precision(2000):
        ends = [shift + arb(rate) * r for rate in (2 - power, 1 - power)]
        upper, lower = (end.exp() if end < 0 else 1 + end for end in ends)
        size, zone = abs(cap * (upper - lower)), arb(softness) * limit
        bend = zone.min(arb(limit))
        past = (size - (limit - bend)).max(arb(0))
        exact = size.min(limit - bend) - (bend * (-past / zone).expm1() if softness else 0)
        error = float(abs(np.copysign(1.0, r).item() * exact - computed.item()).upper())
    assert error <= slope_error(1, limit, cap, 0.0)


@pytest.mark.parametrize("power", [0.0, 0.99, 2.5, np.nan])
def test_a_power_without_a_convex_loss_is_refused(power):
    with pytest.raises(ValueError, match="between 1 and 2"):
        Deviance(power)
