"""The quick audit. It is seeded, so it repeats until the code draws its noise differently.

If the claims hold, each bound then has a false-alarm rate of at most 1e-3, and all together 11%.
"""

from functools import partial

import numpy as np
import pytest
from scipy.stats import binom, binomtest

import lipext
from examples.auditing import bound
from examples.auditing.experiments import EXPERIMENTS, KERNEL
from examples.auditing.models import ESTIMATORS
from examples.auditing.neighbours import EPSILON
from examples.auditing.patching import calls_to
from lipext._trusted.kernel import Kernel

#: The tests take this share of the long audit's runs.
SHARE = 0.1
#: One mechanism for each fault, and for each place where noise is drawn.
FAULTY = [
    ("replace", "histogram", "noise halved"),
    ("replace", "level", "noise halved"),
    ("replace", "objective, persons", "noise halved"),
    ("replace", "means, ℓ1", "clipping skipped"),
    ("replace", "objective, ℓ1", "clipping skipped"),
    ("replace", "output step, conic", "clipping skipped"),
    ("replace", "output step, closed form", "spent twice"),
    ("replace", "objective, free curvature", "curvature unpaid"),
    ("replace", "means, persons", "rows as persons"),
    ("replace", "secret sample", "sample by position"),
    ("replace", "program, step", "clipping skipped"),
    ("replace", "whole program, affine loss", "range read"),
    ("add-remove", "count", "noise halved"),
    ("add-remove", "histogram", "noise halved"),
    ("add-remove", "objective, ℓ1", "noise halved"),
    ("add-remove", "secret sample", "sample by position"),
]


@pytest.mark.parametrize(
    ("relation", "name"), [(key, name) for key, rows in EXPERIMENTS.items() for name in rows]
)
def test_the_bound_stays_below_the_claim(relation, name):
    experiment = EXPERIMENTS[relation][name]
    claimed, found = experiment.run(SHARE * experiment.runs)
    assert found <= claimed <= EPSILON * (1 + 1e-9)


@pytest.mark.parametrize(("relation", "name", "fault"), FAULTY)
def test_a_seeded_fault_is_caught(relation, name, fault):
    experiment = EXPERIMENTS[relation][name]
    half = round(experiment.runs / 2)
    if bound.epsilon_bound(half, 0, half) > EPSILON:
        claimed, found = experiment.seek(fault, experiment.runs)
    else:  # The early looks have too few runs to exceed the claim, whatever they count.
        claimed, found = experiment.run(experiment.runs, fault=fault)
    assert found > claimed


def test_every_estimator_is_stressed():
    exported = (getattr(lipext, name) for name in lipext.__all__)
    assert {each for each in exported if hasattr(each, "fit")} == set(ESTIMATORS)


@pytest.mark.parametrize("relation", EXPERIMENTS)
def test_every_mechanism_of_the_kernel_is_audited(relation):
    def called(name):
        runs = (partial(each.neighbours, 0, relation) for each in KERNEL.values())
        return any(calls_to((Kernel, name), run) for run in runs)

    views = {"map", "map_with_counts", "kept", "remaining", "size", "worth"}
    assert all(called(name) for name in vars(Kernel).keys() - views if name[0] != "_")


@pytest.mark.parametrize(("more", "fewer"), [(500, 70), (1000, 0), (40, 1), (0, 1000), (5, 5)])
def test_the_bound_is_a_ratio_of_clopper_pearson_limits(more, fewer):
    one, other = (binomtest(k, 1000).proportion_ci(1 - bound.FALSE_ALARM) for k in (more, fewer))
    expected = np.log(max(one.low / other.high, 1))
    assert bound.epsilon_bound(more, fewer, 1000) == pytest.approx(expected)


@pytest.mark.parametrize(("p", "q"), [(0.5, 0.07), (0.9, 0.9), (0.1, 0.001)])
def test_the_bound_overshoots_no_more_often_than_stated(p, q):
    counts = np.arange(151)
    bounds = bound.epsilon_bound(counts[:, None], counts, 150)
    chances = np.outer(binom.pmf(counts, 150, p), binom.pmf(counts, 150, q))
    assert chances[bounds > np.log(p / q)].sum() <= bound.FALSE_ALARM


def test_the_event_is_counted_on_other_runs_than_chose_it():
    def mechanism(early):
        outputs = iter([early] * 100 + [0.0] * 300)
        return lambda: next(outputs)

    assert bound.audit([mechanism(1.0), mechanism(-1.0)], 300) == 0
