"""The "paper" schedule against the printed formulas, and its balls in real runs."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy import stats

from lipext import MomentBound, Problem, domains, losses
from lipext._policy.schedules.paper import block_count
from lipext._trusted.kernel import Kernel


def printed_rounds(m, d, eps, lam, G, k, D):
    """Algorithms 2 and 3, line by line, in the paper's symbols."""
    R_star = G / lam * (d / (m * eps)) ** (1 - 1 / k)
    a, S, R = 1 / (k + 1), math.ceil(math.log(math.log(math.e * D / R_star), k + 1)), D
    for j in range(S):
        theta = (1 - a) * a ** (S - 1 - j) / (1 - a**S)
        e, beta = eps / 2 * theta, theta / 100
        ell = math.log(1 / beta)
        C = G ** (k * a) * (lam * R) ** a * (m * e / (d * ell)) ** (2 * a) * beta**-a
        alpha = C**2 / (100 * lam * m**2) * min(1, (d * ell / e) ** 2)
        bias = math.sqrt(R * G**k / (lam * beta * C ** (k - 1)))
        yield e, C, alpha, 10 * C / (e * lam * m), 100 * (bias + C * d * ell / (lam * m * e))
        R = min(
            D, 1000 * (G / lam) ** (k * a) * R**a * (d * ell / (m * e)) ** ((k - 1) * a) / beta**a
        )


@pytest.mark.parametrize(("order", "epsilon"), [(2, 1.0), (2, 300.0), (3.5, 0.2), (8, 1.0)])
def test_constants_are_the_printed_ones(order, epsilon):
    n, domain = 5000, domains.Ball(3, 2.0)
    plan = Problem(losses.Affine(), domain, MomentBound(1.5, order)).plan(
        n, epsilon, schedule="paper"
    )
    first, start = plan.steps[0].regularization, 0
    assert len(plan.phases) >= 4
    for t, phase in enumerate(plan.phases[:4], start=1):
        m, lam = n // 2**t // phase.blocks, 32 ** (t - 1) * first
        assert (phase.start, phase.block_size) == (start, m)
        start += n // 2**t
        expected = list(printed_rounds(m, 3, epsilon, lam, 1.5, order, domain.diameter))
        actual = [
            (step.epsilon, step.lipschitz, step.accuracy, step.noise_scale, step.radius)
            for step in phase.rounds
        ]
        assert {step.regularization for step in phase.rounds} == {lam}
        np.testing.assert_allclose(np.delete(actual, 2, 1), np.delete(expected, 2, 1), rtol=1e-9)
        assert actual[0][2] == pytest.approx(expected[0][2], rel=1e-9)
        assert all(a[2] >= e[2] * (1 - 1e-9) for a, e in zip(actual, expected, strict=True))


@pytest.mark.parametrize("n", [1, 27, 28, 55, 56, 200, 500])
def test_the_number_of_phases_is_the_printed_one(n):
    problem = Problem(losses.Affine(), domains.Ball(2, 1.0), MomentBound(1.0))
    plan = problem.plan(n, 1.0, schedule="paper")
    assert len(plan.phases) == max(0, math.floor(math.log2(n / (2 * block_count(n, 0.05)))))


def test_phases_that_rounding_would_drown_are_left_out_and_the_plan_says_so():
    problem = Problem(losses.Affine(), domains.Ball(2, 1.0), MomentBound(1.0))
    plan = problem.plan(10**6, 1.0, schedule="paper")
    printed = math.floor(math.log2(10**6 / (2 * plan.phases[0].blocks)))
    assert f"last {printed - len(plan.phases)} of the {printed} phases" in " ".join(plan.notes)


@pytest.mark.parametrize(("n", "failure"), [(100, 0.2), (10**6, 0.05), (10**9, 1e-12)])
def test_block_count_is_the_least_that_makes_every_majority_likely(n, failure):
    def miss(count):
        return math.log2(n) * stats.binom.cdf(count // 2, count, 0.9)

    count = block_count(n, failure)
    assert miss(count) <= failure < miss(count - 2)


def test_first_regularization_balances_the_bound():
    domain = domains.Ball(3, 2.0)
    step = (
        Problem(losses.Affine(), domain, MomentBound(1.5))
        .plan(10**5, 1.0, schedule="paper")
        .phases[0]
        .rounds[-1]
    )
    lam = step.regularization
    error = 1.5 * (math.sqrt(3) + 1) / math.sqrt(step.size) + lam * 3 * step.noise_scale
    assert lam * domain.diameter**2 == pytest.approx(32 * error**2 / lam)


def test_rounds_shrink_the_ball_and_it_holds_the_minimiser_as_often_as_claimed(monkeypatch):
    """The false-alarm rate is 1e-6."""
    searched, minimize = [], Kernel.minimize

    def watched(kernel, step, domain, *others):
        searched.append(domain)
        return minimize(kernel, step, domain, *others)

    monkeypatch.setattr(Kernel, "minimize", watched)
    # On the unit disc, a gradient's norm is at most 1 + |y|, whose second moment is under 4.
    problem = Problem(losses.Squared(), domains.Ball(2, 1.0), MomentBound(2.0))
    full = problem.plan(100_000, 1.0, schedule="paper")
    phase = replace(full.phases[4], start=0, blocks=1)
    plan, size = replace(full, size=phase.block_size, phases=(phase,)), phase.block_size
    radii = [step.radius for step in phase.rounds]
    assert len(radii) >= 3
    assert all(later < earlier / 3 for earlier, later in pairwise([1.0, *radii]))

    rng, runs, misses = np.random.default_rng(0), 100, 0
    for _ in range(runs):
        searched.clear()
        angles = rng.uniform(0, 2 * np.pi, size)
        X = np.c_[np.cos(angles), np.sin(angles)]
        y = np.sign(X[:, 0]) * np.abs(rng.standard_t(3, size)) / math.sqrt(3)
        w = problem.solve(X, y, epsilon=1.0, schedule=plan, random_state=rng).w
        ridge = size * phase.rounds[0].regularization * np.eye(2)
        minimiser = np.linalg.solve(X.T @ X + ridge, X.T @ y)
        widths = [ball.diameter for ball in searched[1:]]
        np.testing.assert_allclose(widths, 2 * np.array(radii[:-1]))
        held = all(ball.contains(minimiser) for ball in searched)
        misses += not (held and np.linalg.norm(w - minimiser) <= radii[-1])
    assert stats.binomtest(misses, runs, 0.02, alternative="greater").pvalue > 1e-6
