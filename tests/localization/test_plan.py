from dataclasses import FrozenInstanceError, replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lipext import MomentBound, Problem, domains, losses
from lipext._api.problem import _planned
from lipext._localization.plan import Phase, Spend
from lipext._trusted.kernel.census import Census

PROBLEM = Problem(losses.Absolute(), domains.Ball(5, 2.0), MomentBound(3.0))


def cost_of_record(plan, position):
    total = sum(Fraction(choice.epsilon) for phase in plan.phases for choice in phase.choices)
    total += sum(Fraction(spend.epsilon) for spend in plan.spends)
    for phase in plan.phases:
        if 0 <= position - phase.start < phase.blocks * phase.rounds[0].size:
            total += sum(Fraction(step.epsilon) for step in phase.rounds)
    return total


@settings(max_examples=150)
@given(
    size=st.integers(1, 300) | st.integers(1, 10**6),
    dim=st.integers(1, 8),
    epsilon=st.floats(1e-3, 10) | st.floats(1e-12, 1e15),
    radius=st.sampled_from([1e-6, 1.0, 1e6]),
    loss=st.sampled_from(
        [losses.Absolute(), losses.Squared(), losses.Affine(), losses.MaxAffine()]
    ),
    moment=st.none() | st.builds(MomentBound, st.floats(1e-9, 1e9), st.floats(2, 50)),
    schedule=st.sampled_from(["auto", "auto", "localized", "paper"]),
)
def test_every_plan_spends_at_most_epsilon_on_every_record(
    size, dim, epsilon, radius, loss, moment, schedule
):
    problem = Problem(loss, domains.Ball(dim, radius), moment)
    plan = problem.plan(size, epsilon, schedule=schedule)
    worst = max(cost_of_record(plan, i) for i in {0, *(phase.start for phase in plan.phases)})
    assert worst <= Fraction(plan.spent) <= Fraction(epsilon)
    assert all(phase.stop <= size for phase in plan.phases)
    if schedule == "auto":
        assert worst >= Fraction(epsilon) * (1 - Fraction(1, 10**12))
    _planned(
        problem._task(Census(size), epsilon, "auto", 0.05, "record"),
        problem._route(None, "auto"),
        plan,
    )


def test_a_plan_cannot_be_edited_to_overspend():
    plan = PROBLEM.plan(10_000, 1.0)
    with pytest.raises(FrozenInstanceError):
        plan.epsilon = 0.5
    for change in (
        {"epsilon": 0.99},
        {"phases": plan.phases + plan.phases[-1:]},
        {"spends": (*plan.spends, Spend("more", 1e-9))},
    ):
        with pytest.raises(ValueError, match="more than its epsilon"):
            replace(plan, **change)
    with pytest.raises(ValueError, match="reaches past"):
        replace(plan, size=9_999)


def test_a_plan_keeps_no_list_that_could_grow_after_its_check():
    plan = PROBLEM.plan(100, 1.0)
    rounds = list(plan.phases[0].rounds)
    phases = [replace(plan.phases[0], rounds=rounds)]
    edited = replace(plan, phases=phases)
    rounds *= 10
    phases *= 10
    assert edited.spent <= 1


def test_numpy_numbers_do_not_overflow_a_steps_exact_arithmetic():
    step = PROBLEM.plan(100, 1.0, solver="clarabel").steps[0]
    edited = replace(step, epsilon=np.int64(3), size=np.int64(100))
    assert edited.noise_scale == pytest.approx(step.sensitivity / 3)


def test_phases_on_disjoint_records_share_the_epsilon_and_overlapping_ones_add():
    plan = replace(PROBLEM.plan(100, 1.0, solver="clarabel"), spends=())
    step = replace(plan.steps[0], size=20, epsilon=0.5)
    first = Phase(rounds=(step,), blocks=2)
    assert replace(plan, phases=(first, replace(first, start=40))).spent == 0.5
    assert replace(plan, phases=(first, replace(first, start=39))).spent == 1.0


def test_the_printed_table_has_each_step_with_its_epsilon_and_expected_noise():
    plan = PROBLEM.plan(100_000, 1.0, schedule="paper")
    lines = [line.split() for line in str(plan).splitlines() if line.startswith("phase")]
    assert len(lines) == len(plan.steps)
    for cells, step in zip(lines, plan.steps, strict=True):
        assert float(cells[-6]) == pytest.approx(step.epsilon, rel=0.01)
        assert float(cells[-2]) == pytest.approx(5 * step.noise_scale, rel=0.01)


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_a_plan_says_when_n_is_too_small(solver):
    assert "too small" in str(PROBLEM.plan(20, 1.0, solver=solver))
    assert "too small" in str(PROBLEM.plan(20_000, 0.001, solver=solver))
    assert "too small" not in str(PROBLEM.plan(5_000, 1.0, solver=solver))


def test_a_plan_names_its_extension_and_its_kind_of_step():
    assert "closed-form" in str(PROBLEM.plan(30_000, 1.0))
    assert "objective" in str(PROBLEM.plan(30_000, 1.0))
    assert "localized" in str(PROBLEM.plan(30_000, 1.0, solver="clarabel"))
    assert "objective" not in str(PROBLEM.plan(30_000, 1.0, solver="clarabel"))


@pytest.mark.parametrize("solver", ["subgradient", "dual-subgradient"])
def test_a_plan_warns_of_an_impractical_iteration_bound(solver):
    assert "impractical" in str(PROBLEM.plan(1_000, 1.0, solver=solver))
