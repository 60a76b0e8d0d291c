import threading
from dataclasses import replace

import joblib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from lipext import MomentBound, Problem, domains, losses
from lipext._localization import population
from lipext._localization.plan import Phase
from lipext._policy.schedules.following import follow
from lipext._policy.schedules.task import Task
from lipext._trusted.kernel import Kernel, minimization
from lipext._trusted.kernel.census import Census
from lipext._trusted.noise import Entropy
from lipext._trusted.tables import Table

PROBLEM = Problem(losses.Absolute(), domains.Ball(2, 2.0), MomentBound(2.0))


@pytest.fixture
def blocks_of(monkeypatch):
    """Run a plan, and return each step with the positions of the records that it was given."""
    seen = []

    def note(rows, step, domain, *_, **__):
        seen.append((step, np.concatenate(rows.collect(lambda pair: pair[0][0]))))
        return domain.center

    def run(plan):
        kernel = Kernel(Table.of(np.arange(plan.size)), plan.epsilon, Entropy(0))
        follow(plan, kernel, PROBLEM.domain)
        return seen

    monkeypatch.setattr(minimization, "certified_point", note)
    return run


def table(size):
    generator = np.random.default_rng(0)
    X = generator.standard_t(3, (size, 2))
    return X, X @ [1.0, -0.5] + generator.standard_t(3, size)


def blocked_plan(size, blocks):
    """One phase of output perturbation on disjoint blocks."""
    task = Task(
        census=Census(size), epsilon=1.0, geometry=PROBLEM.domain._geometry, growth="kinked"
    )
    step = task.output_step(
        size=size // blocks, epsilon=1.0, lipschitz=4.0, regularization=0.1, accuracy=1e-9
    )
    return task.plan("blocks", [Phase(rounds=(step,), blocks=blocks)])


@pytest.mark.parametrize("schedule", ["paper", "localized"])
def test_each_record_is_in_one_block_and_pays_at_most_epsilon(schedule, blocks_of):
    plan = PROBLEM.plan(50_000, 1.0, schedule=schedule)
    seen = blocks_of(plan)
    paid = np.zeros(50_000)
    for step, positions in seen:
        assert len(set(positions)) == step.size
        paid[positions] += step.epsilon
    assert len(seen) == sum(phase.blocks * len(phase.rounds) for phase in plan.phases) > 0
    assert paid.max() == pytest.approx(plan.spent)


def test_blocks_are_spread_evenly_over_a_sorted_table(blocks_of):
    """Each block's mean position is within 6 standard errors of the middle."""
    seen = blocks_of(blocked_plan(9000, 9))
    assert all(abs(positions.mean() - 4500) < 6 * 9000 / np.sqrt(12_000) for _, positions in seen)


@pytest.mark.parametrize("random_state", [None, 3])
def test_blocks_in_other_processes_never_share_noise(monkeypatch, random_state):
    points = []
    monkeypatch.setattr(population, "aggregate", lambda found: points.extend(found) or found[0])
    X, y = np.ones((600, 2)), np.ones(600)
    plan = blocked_plan(600, 6)
    PROBLEM.solve(X, y, epsilon=1.0, schedule=plan, n_jobs=2, random_state=random_state)
    assert len(np.unique(points, axis=0)) == 6


def test_processes_do_not_change_a_seeded_result():
    options = {"epsilon": 1.0, "schedule": blocked_plan(6000, 3), "random_state": 0}
    serial, parallel = (PROBLEM.solve(*table(6000), n_jobs=jobs, **options) for jobs in (None, 2))
    np.testing.assert_allclose(parallel.w, serial.w, atol=1e-4)
    np.testing.assert_allclose(serial.w, [1.0, -0.5], atol=0.4)


@pytest.mark.parametrize(
    "config", [{"backend": "multiprocessing"}, {"prefer": "processes"}, {"require": "sharedmem"}]
)
def test_no_joblib_setting_fails_a_solve(config):
    options = {"epsilon": 1.0, "schedule": blocked_plan(600, 3), "random_state": 0}
    with joblib.parallel_config(**config):
        release = PROBLEM.solve(*table(600), n_jobs=2, **options)
    np.testing.assert_allclose(release.w, PROBLEM.solve(*table(600), **options).w, atol=1e-4)


def test_a_loss_that_cannot_be_pickled_runs_on_threads():
    lock = threading.Lock()
    assert population.backend_for(losses.BlackBox(lambda w, x: (lock, x))) == "threading"
    assert population.backend_for(losses.BlackBox(lambda w, x: (0.0, x))) == "loky"


def test_a_later_round_searches_only_the_ball_around_the_one_before():
    """The first round stays at the centre, and at this ε the second adds little noise."""
    plan = blocked_plan(2000, 1)
    free = replace(plan.steps[0], epsilon=500.0, accuracy=1e-6)
    held = replace(free, regularization=1e4, accuracy=1e-3)
    for radius, length in ((0.3, 0.3), (None, 1.0)):
        phase = Phase(rounds=(replace(held, radius=radius), free))
        rounds = replace(plan, epsilon=1000.0, phases=(phase,))
        release = PROBLEM.solve(*table(2000), epsilon=1000.0, schedule=rounds, random_state=0)
        assert np.linalg.norm(release.w) == pytest.approx(length, rel=0.1)


@given(
    arrays(float, (4, 3), elements=st.floats(-1, 1)),
    arrays(float, (3, 3), elements=st.floats(-50, 50)),
)
def test_aggregation_lands_within_three_radii_of_a_majority(near, strays):
    radius = np.linalg.norm(near, axis=1).max()
    assert np.linalg.norm(population.aggregate(np.vstack([strays, near]))) <= 3 * radius + 1e-12


def test_the_progress_bar_counts_the_steps_of_the_plan(capsys):
    PROBLEM.solve(*table(600), epsilon=1.0, schedule=blocked_plan(600, 3), progress=True)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert all(f"{done}/3 steps" in printed.err for done in range(4))
