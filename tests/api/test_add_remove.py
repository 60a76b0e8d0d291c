"""What a user of neighbors="add-remove" sees."""

import io
import pickle

import numpy as np
import pytest
from scipy import stats

import lipext
from lipext import (
    Budget,
    BudgetExceededError,
    MomentBound,
    Problem,
    SmallSampleWarning,
    domains,
    losses,
)
from tests.api.estimators.tables import EVERY_KIND, lost_share, people, scores, table_for

SECRET = {"neighbors": "add-remove"}
PROBLEM = Problem(losses.Absolute(), domains.Ball(2, 3.0), MomentBound(3.0))
TRUTH = np.array([1.0, -2.0])


def regression(size):
    rng = np.random.default_rng(size)
    X = rng.normal(size=(size, 2))
    return X, X @ TRUTH + rng.standard_t(3, size)


def reloaded(model):
    model.save(file := io.StringIO())
    return lipext.load(io.StringIO(file.getvalue()))


def test_the_size_is_a_count_with_the_noise_that_the_plan_pays_for():
    """Rounding is slight beside the noise. The false-alarm rate is 1e-4."""
    X, y = regression(1000)
    options = {"epsilon": 0.3, "schedule": "localized", **SECRET}
    plans = [PROBLEM.solve(X, y, random_state=seed, **options).plan for seed in range(60)]
    count = plans[0].spends[0]
    assert count.purpose == "a noisy count"
    assert all(0 < plan.spent <= plan.epsilon == 0.3 for plan in plans)
    law = stats.laplace(1000, 1 / count.epsilon)
    assert stats.kstest([plan.size for plan in plans], law.cdf).pvalue > 1e-4


def test_the_plan_is_the_one_for_the_count():
    release = PROBLEM.solve(*regression(2000), epsilon=1.0, random_state=0, **SECRET)
    assert release.plan == PROBLEM.plan(release.plan.size, epsilon=1.0, **SECRET)
    assert np.linalg.norm(release.w - TRUTH) < 0.2
    assert "added or removed" in release.plan.privacy_unit
    assert f"about {release.plan.size:,} records" in str(release.plan)


def test_it_is_about_as_accurate_as_replacement_at_twice_the_epsilon():
    X, y = people(8000)

    def lost(**options):
        models = (lipext.LinearRegression(random_state=seed, **options) for seed in range(9))
        return np.median([lost_share(model.fit(X, y).predict(X), X, y) for model in models])

    found = lost(epsilon=0.5, **SECRET)
    assert found < lost(epsilon=0.5) / 1.5
    assert found < 2 * lost(epsilon=1.0)


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_an_empty_table_is_a_table(kind):
    X, y = table_for(kind, 10)
    with pytest.warns(SmallSampleWarning, match="By a noisy count"):
        model = kind(epsilon=0.5, random_state=0, **SECRET).fit(X[:0], y[:0])
    assert np.isfinite(scores(model, X)).all()
    with pytest.raises(ValueError, match="empty"):
        kind().fit(X[:0], y[:0])


@pytest.mark.parametrize("copied", [reloaded, lambda model: pickle.loads(pickle.dumps(model))])
def test_the_relation_is_stored(copied):
    X, y = people(3000)
    model = lipext.HuberRegressor(**SECRET).fit(X, y, groups=np.arange(3000) // 2)
    again = copied(model)
    assert (again.neighbors, again.plan_) == ("add-remove", model.plan_)
    assert again.privacy_unit_ == model.privacy_unit_
    assert "person's records added or removed" in again.privacy_unit_
    release = PROBLEM.solve(*regression(500), epsilon=1.0, **SECRET)
    assert copied(release).plan == release.plan


def test_a_summary_says_that_its_count_is_noisy():
    model = lipext.LinearRegression(epsilon=5.0, inference=True, **SECRET).fit(*people(3000))
    assert f"about {model.plan_.size}" in str(model.summary()).replace(",", "")


def test_a_budget_of_replacement_is_charged_twice():
    budget = Budget(1.0)
    lipext.LinearRegression(epsilon=0.25, budget=budget, **SECRET).fit(*people(3000))
    PROBLEM.solve(*regression(500), epsilon=0.125, budget=budget, **SECRET)
    assert budget.spent == 0.75
    with pytest.raises(BudgetExceededError):
        PROBLEM.solve(*regression(500), epsilon=0.25, budget=budget, **SECRET)


def test_a_budget_of_add_remove_refuses_a_fit_that_reveals_the_size():
    budget = Budget(1.0, **SECRET)
    with pytest.raises(ValueError, match="add-remove"):
        lipext.LinearRegression(epsilon=0.25, budget=budget).fit(*people(3000))
    with pytest.raises(ValueError, match="add-remove"):
        PROBLEM.solve(*regression(500), epsilon=0.25, budget=budget)
    assert budget.spent == 0


@pytest.mark.parametrize("relation", ["add", "unbounded", None])
def test_an_unknown_relation_is_refused(relation):
    with pytest.raises((ValueError, TypeError), match="neighbors"):
        lipext.LinearSVC(neighbors=relation).fit(*table_for(lipext.LinearSVC, 100))
    with pytest.raises((ValueError, TypeError), match="neighbors"):
        PROBLEM.solve(*regression(100), epsilon=1.0, neighbors=relation)


def test_a_plan_cannot_stand_in_for_the_count():
    plan = PROBLEM.plan(500, epsilon=1.0, **SECRET)
    for options in (SECRET, {}):
        with pytest.raises(ValueError, match="neighbors"):
            PROBLEM.solve(*regression(500), epsilon=1.0, schedule=plan, **options)


def test_intervals_are_finite_and_cover():
    """Under exact coverage of 95%, under 100 of 120 has a chance below 1e-5."""
    ends = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(6000, 2))
        model = lipext.PoissonRegressor(inference=True, random_state=seed, **SECRET)
        ends.append(model.fit(X, rng.poisson(np.exp(X @ [0.5, -0.3] + 0.2))).conf_int()[:2])
    low, high = np.moveaxis(ends, -1, 0)
    assert np.isfinite(high).mean() > 0.85
    assert ((low <= [0.5, -0.3]) & (high >= [0.5, -0.3])).sum() >= 100
