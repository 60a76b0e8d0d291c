import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from flint import arb
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from lipext import MomentBound, domains, losses
from lipext._policy.schedules import auto
from lipext._policy.schedules.task import Task
from lipext._trusted.kernel.census import Census
from lipext._trusted.kernel.steps import ObjectiveStep, OutputStep, largest_tilt
from lipext._trusted.losses.links import growth_of
from lipext._trusted.noise.balls import precision
from tests.trusted.kernel.steps import kernel_of, point_of

positives = st.floats(1e-6, 1e6)
numbers = st.floats(-5, 5) | st.sampled_from([0, 5e-324, 1e9, -1e160, 1.7e308, -1.7e308])
LINEAR = [
    losses.Absolute(),
    losses.Pinball(0.2),
    losses.EpsilonInsensitive(0.5),
    losses.Squared(),
    losses.Huber(1.0),
    losses.Hinge(),
    losses.Logistic(),
    losses.Affine(),
    losses.ReLU(),
]


@given(st.integers(1, 10**9), positives, positives, positives, positives)
def test_output_noise_covers_the_exact_sensitivity(size, epsilon, lipschitz, ridge, accuracy):
    step = OutputStep(
        size=size, epsilon=epsilon, lipschitz=lipschitz, regularization=ridge, accuracy=accuracy
    )
    covered = Fraction(step.noise_scale) * Fraction(epsilon)
    for_solver = covered - 2 * Fraction(lipschitz) / (Fraction(ridge) * size)
    assert for_solver > 0
    assert for_solver**2 >= 8 * Fraction(accuracy) / Fraction(ridge)
    sharp = 2 * lipschitz / (ridge * size) + 2 * math.sqrt(2 * accuracy / ridge)
    assert step.noise_scale == pytest.approx(sharp / epsilon, rel=1e-14)


@given(st.integers(1, 10**9), st.floats(1e-3, 100), positives, positives, st.floats(0.01, 0.9))
def test_the_parts_of_an_objective_step_sum_to_its_epsilon(size, epsilon, lipschitz, cap, share):
    ridge = cap / (size * math.expm1(share * epsilon))
    step = ObjectiveStep(
        size=size,
        epsilon=epsilon,
        lipschitz=lipschitz,
        regularization=ridge,
        accuracy=1e-9,
        curvature=cap,
        output_epsilon=epsilon / 50,
    )
    with precision(300):
        spent = 2 * arb(lipschitz) / step.tilt_scale + (arb(cap) / ridge / size).log1p()
        spent += 2 * (2 * arb(1e-9) / ridge).sqrt() / step.noise_scale
        assert epsilon * (1 - 1e-14) < spent <= epsilon


@given(st.integers(1, 10**9), st.floats(1e-3, 100), positives, positives, positives)
def test_free_curvature_fits_in_the_slack_of_the_gradient(size, epsilon, lipschitz, cap, ridge):
    fields = {"lipschitz": lipschitz, "regularization": ridge, "curvature": cap, "accuracy": 1e-9}
    step = ObjectiveStep(
        size=size, epsilon=epsilon, output_epsilon=epsilon / 50, free_curvature=True, **fields
    )
    for_gradient = Fraction(lipschitz) / Fraction(step.tilt_scale)
    assert 2 * for_gradient + Fraction(step.output_epsilon) <= epsilon
    assert Fraction(cap) / Fraction(step.softness) / (size * Fraction(ridge)) <= for_gradient


def test_an_objective_step_cannot_overspend():
    fields = {"size": 100, "epsilon": 1.0, "lipschitz": 1.0, "accuracy": 1e-9, "curvature": 1.0}
    with pytest.raises(ValueError, match="no epsilon is left"):
        ObjectiveStep(**fields, regularization=0.005, output_epsilon=0.01)


@pytest.mark.parametrize("dim", [1, 10, 4096])
def test_the_largest_tilt_is_all_but_never_exceeded(dim):
    assert stats.gamma.logsf(largest_tilt(dim, 1, 1.0), dim) < -700


@settings(max_examples=120)
@given(
    loss=st.sampled_from(LINEAR),
    domain=st.sampled_from(
        [domains.Ball(2, 2.0), domains.Box([0, -1], [1, 3]), domains.Simplex(2)]
    ),
    size=st.sampled_from([1, 3, 40]),
    rows=st.tuples(*[st.tuples(numbers, numbers, numbers)] * 2),
    solver=st.sampled_from(["auto", "auto", "clarabel", "cutting-plane"]),
)
def test_one_record_moves_the_certified_point_within_the_sensitivity(
    loss, domain, size, rows, solver
):
    link = loss._link(2) if solver == "auto" else None
    growth = None if link is None else growth_of(link)
    task = Task(
        census=Census(size),
        epsilon=5.0,
        geometry=domain._geometry,
        moment=MomentBound(2.0),
        growth=growth,
    )
    step = auto._output_step(task, level=2.0, epsilon=5.0, ridge=0.1)
    table, points = np.random.default_rng(size).standard_t(2, (size, 3)), []
    for table[0] in rows:
        labelled = isinstance(loss, losses.Hinge | losses.Logistic)
        y = np.where(table[:, 2] > 0, 1.0, -1.0) if labelled else table[:, 2].copy()
        records = loss._bind(2, (table[:, :2].copy(), y))
        points.append(point_of(kernel_of(records, None if link else solver), step, domain))
    assert np.linalg.norm(points[0] - points[1]) <= step.sensitivity


def test_opposite_steep_records_nearly_attain_the_sensitivity():
    domain = domains.Ball(1, 100.0)
    step = Task(census=Census(10), epsilon=1.0, geometry=domain._geometry, growth="affine")
    step = step.output_step(size=10, epsilon=1.0, lipschitz=2.0, regularization=1.0, accuracy=1e-8)
    points = []
    for first in (1e9, -1e9):
        records = losses.Affine()._bind(1, (np.r_[first, np.zeros(9)][:, None], np.zeros(10)))
        points += [point_of(kernel_of(records), step, domain)]
    assert 0.99 * step.sensitivity < abs(points[0] - points[1])[0] <= step.sensitivity


@pytest.mark.parametrize("solver", [None, "clarabel", "cutting-plane"])
@pytest.mark.parametrize("others", [0, 1, 9, 500])
def test_under_add_remove_the_sum_of_the_terms_is_divided_by_the_count(others, solver):
    """Terms of slope 0.01, and one of 1e9 held to C = 2, pull against λ·10 = 10."""
    domain, census = domains.Ball(1, 100.0), Census.of(10, 50.0, "add-remove")
    task = Task(
        census=census, epsilon=1.0, geometry=domain._geometry, growth=None if solver else "affine"
    )
    step = task.output_step(size=10, epsilon=1.0, lipschitz=2.0, regularization=1.0, accuracy=1e-6)
    assert step.sensitivity == pytest.approx(0.2 + 2 * step.distance)
    for steep in (0, 1):
        X = np.r_[np.full(steep, 1e9), np.full(others, 0.01)][:, None]
        kernel = kernel_of(losses.Affine()._bind(1, (X, np.zeros(len(X)))), solver, census=census)
        expected = -(2.0 * steep + 0.01 * others) / 10
        assert point_of(kernel, step, domain)[0] == pytest.approx(
            expected, abs=step.distance + 1e-4
        )


@pytest.mark.parametrize("kind", ["output", "objective", "free, mixed norm"])
def test_a_step_adds_the_noise_that_it_states(kind):
    """With no signal the result is the noise. The false-alarm rate is 1e-4."""
    domain, loss = domains.Ball(3, 1e3), losses.Affine()
    task = Task(census=Census(20), epsilon=1.0, geometry=domain._geometry, growth="affine")
    if kind == "output":
        step = task.output_step(
            size=20, epsilon=1.0, lipschitz=1.0, regularization=2.0, accuracy=1e-9
        )
        scale = 2 * 1.0 / (2.0 * 20)
    else:
        step = ObjectiveStep(
            size=20,
            epsilon=1.0,
            lipschitz=1.0,
            curvature=10.0,
            regularization=2.0,
            output_epsilon=0.1,
            accuracy=1e-14,
        )
        scale = 2 * 1.0 / (2.0 * 20) / (0.9 - math.log(1.25))
    if kind == "free, mixed norm":
        step, scale = replace(step, free_curvature=True, euclidean=2), 2 * 1.0 / (2.0 * 20) / 0.9
    kernel = kernel_of(loss._bind(3, (np.zeros((20, 3)), np.zeros(20))))
    draws = np.array([kernel.minimize(step, domain, np.zeros(3)) for _ in range(600)])
    split = 2 if kind == "free, mixed norm" else 3
    norms = np.linalg.norm(draws[:, :split], axis=1) + np.abs(draws[:, split:]).sum(axis=1)
    assert stats.kstest(norms, stats.gamma(3, scale=scale).cdf).pvalue > 1e-4


def test_rescaling_a_step_leaves_its_noise_on_the_weights():
    step = OutputStep(size=50, epsilon=1.0, lipschitz=1.0, regularization=0.1, accuracy=1e-7)
    assert step.scaled(37.0).noise_scale == pytest.approx(step.noise_scale)
    assert step.scaled(37.0, 4.0).noise_scale < step.noise_scale
    assert replace(step, least_noise=9.0).noise_scale == 9.0
