"""A table is a multiset: no release's law depends on the order of its rows.

Samples are uniform over positions. So it is enough that a fit gives the same result on a shuffled
table, when its samples pick the same records and its noise is the same.
"""

import numpy as np
import pytest
from scipy import stats

import lipext
from examples.auditing.models import ESTIMATORS, domain_of, target_for
from examples.auditing.patching import calls_to
from lipext._trusted.kernel import Kernel, sampling
from lipext._trusted.noise import Entropy
from lipext._trusted.tables import Table
from tests.guarantee.neighbours import LOSSES, table
from tests.guarantee.replay import units_named


def in_runs(size, length, period):
    """Mark `length` adjacent rows in every `period`, as a sorted table has its large rows."""
    return np.arange(size) % period < length


def sorted_and_shuffled(fit, size, dim=2):
    X, y = table(size, dim)
    X[in_runs(size, 13, 218)] *= 30
    results = []
    for order in (np.arange(size), np.random.default_rng(0).permutation(size)):
        with units_named(order):
            results.append(fit(X[order], y[order]))
    return results


@pytest.mark.parametrize("shift", [0, 6])
def test_a_sample_holds_as_many_large_rows_as_chance_gives(shift):
    """One row from each run of 13 would always hold the same number. False alarms: 1e-6."""
    large = np.roll(in_runs(1300, 13, 130), shift)
    kernel = Kernel(Table.of(large), 1e3, Entropy(shift))
    counts = [kernel.sample(100, 1.0)._rows.sum(lambda pair: np.sum(pair[0])) for _ in range(400)]
    cuts = np.array([-1, 6, 8, 9, 10, 11, 13, 100])
    expected = 400 * np.diff(stats.hypergeom(1300, 130, 100).cdf(cuts))
    assert stats.chisquare(np.histogram(counts, cuts + 0.5)[0], expected).pvalue > 1e-6


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_an_estimator_ignores_the_order(kind):
    def fit(X, y):
        model = kind(random_state=0)
        assert calls_to((sampling, "draw"), lambda: model.fit(X, target_for(kind, y)))
        return np.r_[model.coef_.ravel(), model.intercept_, model.bounds_.ravel()]

    np.testing.assert_allclose(*sorted_and_shuffled(fit, 2**17), rtol=0, atol=1e-4)


def test_a_wide_table_that_is_scaled_in_blocks_ignores_the_order(monkeypatch):
    monkeypatch.setattr("lipext._policy.settings.LARGE_TABLE", 2**19)

    def fit(X, y):
        model = lipext.LogisticRegression(epsilon=30, random_state=0)
        assert calls_to((Kernel, "block"), lambda: model.fit(X, y > 0))
        return model.coef_

    np.testing.assert_allclose(*sorted_and_shuffled(fit, 2**15, 80), rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "schedule", "size"),
    [
        ("built-in Absolute", "auto", 2**15),
        ("built-in Squared", "paper", 300),
        ("declared lasso", "auto", 300),
        ("black box batched absolute", "localized", 1000),
    ],
)
def test_a_problem_ignores_the_order(name, schedule, size):
    problem = lipext.Problem(LOSSES[name].loss, domain_of("Ball", 2))
    options = {"schedule": schedule, "failure_probability": 0.5, "random_state": 0}

    def solve(X, y):
        return problem.solve(X, y, epsilon=5.0, **options).w

    np.testing.assert_allclose(*sorted_and_shuffled(solve, size), rtol=0, atol=1e-3)
