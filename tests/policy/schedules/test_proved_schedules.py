"""What "paper" and "localized" owe on any public numbers."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lipext import MomentBound, Problem, domains, losses
from lipext._api.problem import _planned
from lipext._policy.schedules.task import TOO_SMALL
from lipext._trusted.kernel.census import Census

both = pytest.mark.parametrize("schedule", ["paper", "localized"])


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


@both
@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    n=powers_of_ten(0, 15).map(int),
    epsilon=powers_of_ten(-12, 14.9),
    moment=st.none()
    | st.builds(MomentBound, powers_of_ten(-29, 29), st.floats(2, 10) | st.floats(2, 1e300)),
    dim=st.integers(1, 40),
    radius=powers_of_ten(-20, 20),
    offset=st.sampled_from([0, 1e6]),
    loss=st.sampled_from([losses.Affine(), losses.Absolute(), losses.Squared()]),
    failure=st.floats(5e-324, 0.999),
)
def test_every_plan_is_solvable_and_no_record_pays_more_than_epsilon(
    schedule, n, epsilon, moment, dim, radius, offset, loss, failure
):
    problem = Problem(loss, domains.Ball(dim, radius, np.full(dim, offset * radius)), moment)
    for solver in ("auto", "clarabel") if n <= 1000 else ("auto",):
        plan = problem.plan(
            n, epsilon, schedule=schedule, solver=solver, failure_probability=failure
        )
        assert plan.phases or TOO_SMALL in plan.notes
        shared = sum(Fraction(c.epsilon) for phase in plan.phases for c in phase.choices)
        rounds = [phase for phase in plan.phases if phase.label]
        assert all((phase.start, phase.stop) == (0, n) for phase in rounds)
        shared += sum(Fraction(step.epsilon) for phase in rounds for step in phase.rounds)
        used = 0
        for phase in plan.phases[: len(plan.phases) - len(rounds)]:
            assert used <= phase.start < phase.stop <= n
            used = phase.stop
            assert shared + sum(Fraction(step.epsilon) for step in phase.rounds) <= epsilon
        for step in plan.steps:
            moved = 2 * step.lipschitz / (step.regularization * step.size)
            moved += 2 * np.sqrt(2 * step.accuracy / step.regularization)
            assert moved * (1 - 1e-14) <= step.epsilon * step.noise_scale < np.inf
        task = problem._task(Census(n), epsilon, solver, failure, "record")
        _planned(task, problem._route(None, solver), plan)


@pytest.mark.parametrize("schedule", ["auto", "localized", "paper"])
@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    count=powers_of_ten(0, 6).map(int),
    epsilon=powers_of_ten(-12, 14.9),
    moment=st.none() | st.builds(MomentBound, powers_of_ten(-29, 29)),
    dim=st.integers(1, 40),
    radius=powers_of_ten(-20, 20),
    loss=st.sampled_from([losses.Affine(), losses.Squared(), losses.MaxAffine()]),
)
def test_every_count_has_a_plan(schedule, count, epsilon, moment, dim, radius, loss):
    """The count comes after the budget is charged, so only a limit of size may wait for it."""
    problem = Problem(loss, domains.Ball(dim, radius), moment)
    plan = problem.plan(count, epsilon, schedule=schedule, neighbors="add-remove")
    assert 0 < plan.spent <= epsilon
    for step in plan.steps:
        assert step.crowding * step.size >= step.size + 1


@both
@pytest.mark.parametrize("epsilon", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("n", [1, 2, 30, 3000])
@pytest.mark.parametrize("moment", [None, MomentBound(2.0), MomentBound(2.0, order=1e6)])
def test_any_size_and_epsilon_solves(schedule, epsilon, n, moment):
    rng = np.random.default_rng(n)
    domain = domains.Ball(2, 1.0, center=[3.0, 0.0])
    release = Problem(losses.Absolute(), domain, moment).solve(
        rng.standard_t(3, (n, 2)),
        rng.normal(size=n),
        epsilon=epsilon,
        schedule=schedule,
        random_state=0,
    )
    assert domain.contains(release.w)
    assert release.plan.phases or np.array_equal(release.w, domain.center)
