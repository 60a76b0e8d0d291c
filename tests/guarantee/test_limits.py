"""Past a limit the refusal comes from the shapes: it takes no memory, no record and no budget."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from examples.auditing.models import ESTIMATORS
from lipext import Budget, Problem, domains
from tests.guarantee.neighbours import LOSSES

PAST_A_LIMIT = [
    ("built-in Absolute", "auto", 3, 4097, r"limit of 4,096.*fewer columns"),
    ("declared absolute", "auto", 3, 4097, r"limit of 4,096.*fewer columns"),
    ("declared lasso", "auto", 3, 4097, r"limit of 4,096.*fewer columns"),
    ("black box absolute", "auto", 3, 501, r"limited to 500.*fewer features"),
    ("black box absolute", "auto", 120_000, 500, r"too many.*fewer records"),
    ("declared lasso", "clarabel", 2000, 100, r"too many.*solver='auto'"),
]


def assert_refused_at_once(action, advice):
    """One d × d matrix of 4,097 weights takes 134 MB, and the lifted programs take more."""
    budget = Budget(1.0)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=advice):
            action(budget)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10e6
    assert budget.spent == 0


@pytest.mark.parametrize(("name", "solver", "size", "dim", "advice"), PAST_A_LIMIT)
def test_a_problem_is_refused_with_or_without_data(name, solver, size, dim, advice):
    problem = Problem(LOSSES[name].loss, domains.Ball(dim, 1.0))
    # A view that takes no memory until it is converted, and that would be refused if it were read.
    data = np.broadcast_to(np.nan, (size, dim)), np.ones(size)
    with pytest.raises(ValueError, match=advice):
        problem.plan(size, 1.0, solver=solver)
    assert_refused_at_once(
        lambda budget: problem.solve(*data, epsilon=1.0, solver=solver, budget=budget), advice
    )


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_an_estimator_is_refused_before_it_reads_the_table(kind):
    X, y = np.broadcast_to(np.nan, (10_000, 5000)), np.zeros(10_000, dtype=bool)
    assert_refused_at_once(lambda budget: kind(budget=budget).fit(X, y), "limit of 4,096")


def test_categories_count_towards_the_limit_before_they_are_encoded():
    X = pd.DataFrame({"town": pd.Categorical([f"town {i}" for i in range(5000)])})
    assert_refused_at_once(
        lambda budget: ESTIMATORS[0](budget=budget).fit(X, np.zeros(len(X))), "rare categories"
    )
