"""The figures that docs/reference/accuracy.md gives for a Problem, on the real table."""

import cvxpy as cp
import numpy as np
import pytest

from examples.benchmarks.real_tables import DEVELOPMENT, Scorer
from lipext import MomentBound, Problem, domains, losses


@pytest.fixture(scope="module")
def score():
    """Standardised with the table's own statistics, which only a measurement may do."""
    X, y = DEVELOPMENT["wages"].load()
    return Scorer("absolute", (X - X.mean(axis=0)) / X.std(axis=0), (y - y.mean()) / y.std())


@pytest.mark.parametrize(
    ("loss", "solver", "allowed"),
    [
        (losses.Absolute(), "auto", 0.005),
        (losses.Declared(lambda w, x, y: cp.abs(x @ w - y)), "auto", 0.005),
        (losses.Absolute(), "cutting-plane", 0.05),
    ],
    ids=["built in", "declared", "output perturbation"],
)
def test_median_regression_keeps_nearly_all_of_the_signal(score, loss, solver, allowed):
    problem = Problem(loss, domains.Ball(9, 2.0), MomentBound(3.0))
    data = np.c_[score.X, np.ones(len(score.y))], score.y
    fits = [problem.solve(*data, epsilon=1.0, solver=solver, random_state=s).w for s in range(15)]
    assert np.median([score(w[:-1], w[-1]) for w in fits]) <= allowed
