"""Each link in the proof of the "localized" schedule's bound, and the bound in real runs."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from lipext import MomentBound, Problem, domains, losses, theory
from lipext._policy.schedules.localized import bias_bound


def claimed_bound(plan):
    return float(re.search(r"excess risk is at most (\S+)\. ", plan.notes[0])[1])


def affine_plan(n, epsilon=1.0, order=2, dim=4, failure=0.05):
    problem = Problem(losses.Affine(), domains.Ball(dim, 1.0), MomentBound(1.0, order))
    return problem.plan(n, epsilon, schedule="localized", failure_probability=failure)


@pytest.mark.parametrize("order", [2, 3, 4.5, 20])
def test_bias_bound_is_the_worst_case_over_two_valued_slopes(order):
    slopes = np.linspace(5, 15, 100_001)
    worst = np.max((2 / slopes) ** order * np.sqrt(slopes**2 - 25))
    assert bias_bound(MomentBound(2.0, order), 5.0) == pytest.approx(worst, rel=1e-6)


def test_the_extension_turns_a_steep_gradient_by_at_most_the_lemmas_amount():
    """For a smooth loss, the extension's gradient is C·(x − y)/‖x − y‖ at the inner minimiser y."""
    rng = np.random.default_rng(0)
    for _ in range(20):
        root, x = rng.normal(size=(2, 2)) * [10, 0.3], rng.normal(size=2)
        gradient = root @ root.T @ x
        level = rng.uniform(0.1, 0.9) * np.linalg.norm(gradient)
        y = optimize.minimize(
            lambda y, root, x, level: np.sum((y @ root) ** 2) / 2 + level * np.linalg.norm(x - y),
            np.zeros(2),
            args=(root, x, level),
            method="Nelder-Mead",
            options={"xatol": 1e-10, "fatol": 1e-14},
        ).x
        turned = gradient - level * (x - y) / np.linalg.norm(x - y)
        assert turned @ turned <= (gradient @ gradient - level**2) * (1 + 1e-6)


@pytest.mark.parametrize(("order", "epsilon"), [(2, 1.0), (4, 0.1), (3, 100.0)])
def test_radii_and_bound_follow_the_proof(order, epsilon):
    plan = affine_plan(300_000, epsilon, order)
    count, radius, bound = len(plan.phases), 1.0, 0.0
    kappa = math.sqrt((order - 1) ** (order - 1) / order**order)
    for t, step in enumerate(plan.steps, start=1):
        failure = 0.05 * 2.0**-t / (1 - 2.0**-count)
        log, level, lam, m = math.log(4 / failure), step.lipschitz, step.regularization, step.size
        error = kappa / level ** (order - 1) + math.sqrt(2 * log / m) + 2 * level * log / (3 * m)
        distance = math.sqrt(2 * step.accuracy / lam)
        scale = (2 * level / (lam * m) + 2 * distance) / epsilon
        bound += lam * radius**2 / 2
        radius = error / lam + distance + scale * stats.gamma(4).isf(failure / 2)
        assert step.radius == pytest.approx(radius, rel=1e-6)
    assert claimed_bound(plan) == pytest.approx(bound + radius, rel=5e-3)
    assert sum(step.size for step in plan.steps) == 300_000
    assert plan.spent == pytest.approx(epsilon)


def test_no_other_regularization_has_a_smaller_bound():
    plan = affine_plan(300_000)
    errors = np.array([step.radius * step.regularization for step in plan.steps])

    def bound(logs):
        radii = np.r_[1.0, errors / np.exp(logs)]
        return np.exp(logs) @ radii[:-1] ** 2 / 2 + radii[-1]

    assert claimed_bound(plan) <= 1.01 * optimize.minimize(bound, np.zeros(len(errors))).fun


@pytest.mark.parametrize("order", [2, 4, 50])
@pytest.mark.parametrize("dim", [1, 100])
@pytest.mark.parametrize("failure", [0.05, 1e-30])
def test_the_bound_is_within_a_constant_of_the_lower_rate(order, dim, failure):
    setting = {"diameter": 2.0, "moment": MomentBound(1.0, order), "failure_probability": failure}
    for n, epsilon in [(10**6, 1.0), (10**9, 1.0), (10**9, 0.001)]:
        bound = claimed_bound(affine_plan(n, epsilon, order, dim, failure))
        assert bound < 10 * theory.lower_rate(n, dim, epsilon=epsilon, **setting)


@pytest.mark.parametrize("mass", [0.0005, 0.005, 0.3])
def test_balls_and_risk_bound_hold_as_often_as_claimed(mass):
    """The false-alarm rate is 1e-6."""
    instance = theory.packing([1, 2], mass, moment=MomentBound(1.0))
    problem, rng = instance.problem, np.random.default_rng(0)
    plan, runs, misses = problem.plan(20_000, 1.0, schedule="localized"), 60, 0
    assert len(plan.phases) >= 3
    for seed in range(runs):
        data, center, held = instance.sample(20_000, rng), np.zeros(2), True
        for count, step in enumerate(plan.steps, start=1):
            minimiser = problem.domain.project(center - instance.mean / step.regularization)
            shortened = replace(plan, phases=plan.phases[:count])
            center = problem.solve(*data, epsilon=1.0, schedule=shortened, random_state=seed).w
            held &= np.linalg.norm(center - minimiser) <= step.radius
        misses += not (held and instance.excess_risk(center) <= claimed_bound(plan))
    assert stats.binomtest(misses, runs, 0.05, alternative="greater").pvalue > 1e-6


def absolute_problem(radius, bound=3**0.5):
    return Problem(losses.Absolute(), domains.Ball(3, radius), bound and MomentBound(bound))


def rounds_of(plan):
    return [phase.rounds[0] for phase in plan.phases if phase.label]


def test_rounds_follow_only_where_the_domain_may_be_loose():
    def count(radius, n=100_000, bound=3**0.5):
        return len(rounds_of(absolute_problem(radius, bound).plan(n, 1.0, schedule="localized")))

    assert 0 == count(2.0) == count(100.0) < 1 < count(2e3) < count(2e6)
    assert count(2.0, bound=2e3) == count(2e3, bound=2.0)
    assert count(2e3, bound=None) > 1
    assert count(2e3, n=500) == 0


@pytest.mark.parametrize("radius", [1e3, 1e6])
def test_the_bound_with_rounds_follows_the_proof(radius):
    problem = Problem(losses.Affine(), domains.Ball(4, radius), MomentBound(1.0))
    plan = problem.plan(300_000, 1.0, schedule="localized")
    rounds, bound = rounds_of(plan), 0.0
    phases = plan.steps[: -len(rounds)]
    for t, step in enumerate(phases, start=1):
        failure = 0.05 * 7 / 8 * 2.0**-t / (1 - 2.0 ** -len(phases))
        log, level, lam, m = math.log(4 / failure), step.lipschitz, step.regularization, step.size
        error = 1 / (2 * level) + math.sqrt(2 * log / m) + 2 * level * log / (3 * m)
        bound += lam * radius**2 / 2
        radius = error / lam + step.distance + step.noise_scale * stats.gamma(4).isf(failure / 2)
        assert step.radius == pytest.approx(radius, rel=1e-6)
    quantile = stats.gamma(4).isf(0.05 / 8 / len(rounds))
    rises = [1 / s.regularization + s.distance + quantile * s.noise_scale for s in rounds]
    assert claimed_bound(plan) == pytest.approx(bound + radius + sum(rises), rel=5e-3)
    assert {(step.size, step.lipschitz) for step in rounds} == {(300_000, 1.0)}
    assert phases[0].epsilon + sum(step.epsilon for step in rounds) == pytest.approx(1.0)
    assert plan.spent <= 1.0


def test_a_round_raises_the_risk_by_no_more_than_its_term_on_any_records():
    """Every record pulls as hard as it can, against a population whose risk is G·w."""
    problem = Problem(losses.Affine(), domains.Ball(1, 1e3), MomentBound(1.0))
    plan = problem.plan(20_000, 1.0, schedule="localized")
    first = next(phase for phase in plan.phases if phase.label)
    (step,), alone = first.rounds, replace(plan, phases=(first,))
    data = np.full((20_000, 1), -50.0), np.zeros(20_000)
    w = problem.solve(*data, epsilon=1.0, schedule=alone, random_state=0).w
    assert w[0] == pytest.approx(1 / step.regularization, abs=14 * step.noise_scale)


@pytest.mark.parametrize(
    ("radius", "solver"), [(2e3, "auto"), (2e6, "auto"), (2e3, "cutting-plane")]
)
def test_rounds_find_the_optimum_of_a_loose_domain(radius, solver):
    rng, optimum, n = np.random.default_rng(0), np.array([1.0, -0.5, 0.25]), 20_000
    X = rng.normal(size=(n, 3))
    y = X @ optimum + rng.standard_t(3, n)
    problem = absolute_problem(radius)
    plan = problem.plan(n, 4.0, schedule="localized", solver=solver)
    phases = replace(plan, phases=tuple(phase for phase in plan.phases if not phase.label))
    options = {"epsilon": 4.0, "solver": solver, "random_state": 0}
    errors = [
        np.linalg.norm(problem.solve(X, y, schedule=schedule, **options).w - optimum)
        for schedule in (plan, phases)
    ]
    assert errors[0] < 0.5 < errors[1] / 2
