"""One budget and fresh noise, across threads, scikit-learn's tools and processes."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import joblib
import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline

import lipext
from examples.auditing.capture import captured
from examples.auditing.models import ESTIMATORS, domain_of, target_for
from lipext import Budget, BudgetExceededError, MomentBound, Problem, losses
from tests.guarantee.neighbours import LOSSES, table
from tests.trusted.noise.forking import in_forked_child

X, Y = table(1000, 2, [1e300, -1e9, 1e18])


def solved(name, solver="auto", **options):
    model = LOSSES[name]
    problem = Problem(model.loss, domain_of("Polytope", 2), MomentBound(3.0))
    return problem.solve(*model.fields(X[:20], Y[:20]), epsilon=5.0, solver=solver, **options).w


def fitted(kind, **options):
    return kind(epsilon=5.0, **options).fit(X, target_for(kind, Y)).coef_.ravel()


FITS = [
    partial(solved, "built-in Absolute"),
    partial(solved, "declared lasso", "clarabel"),
    partial(solved, "declared untraceable"),
    partial(solved, "black box batched square"),
    *(partial(fitted, kind) for kind in ESTIMATORS),
]


def at_once(fits):
    """Run the fits on a thread each. Return their weights, or None where the budget refused."""
    start = threading.Barrier(len(fits))

    def run(fit):
        start.wait()
        try:
            return fit()
        except BudgetExceededError:
            return None

    with ThreadPoolExecutor(len(fits)) as pool:
        return list(pool.map(run, fits))


def test_threads_fitting_at_once_never_overspend():
    budget = Budget(22.0)
    results = at_once([partial(fit, budget=budget) for fit in FITS * 2])
    assert sum(result is not None for result in results) == 4
    assert budget.spent == 20


def test_threads_neither_speak_nor_disturb_each_other():
    fits = [partial(fit, random_state=1) for fit in FITS]
    alone = [fit() for fit in fits]
    with captured() as lines:
        together = at_once(fits * 2)
    assert lines == []
    assert np.array_equal(together, alone * 2)


def test_the_budget_is_charged_before_the_loss_sees_a_record():
    budget, charges = Budget(3.0), set()

    def oracle(w, x, y):
        if y in Y:
            charges.add(budget.spent)
        return x @ w, x

    problem = Problem(losses.BlackBox(oracle), domain_of("Ball", 2))
    problem.solve(X[:20], Y[:20], epsilon=1.0, budget=budget)
    assert charges == {1.0}


def test_a_search_pays_for_every_fold_and_the_refit():
    budget = Budget(10.0)
    model = make_pipeline(lipext.LinearRegression(budget=budget))
    grid = {"linearregression__epsilon": [0.5, 1.0]}
    with joblib.parallel_config(backend="threading"):
        best = GridSearchCV(model, grid, cv=2, n_jobs=2).fit(X[1:], Y[1:]).best_estimator_[-1]
    assert best.budget is budget
    assert budget.spent == 3 + best.epsilon


def test_a_wrapper_pays_for_each_of_its_clones():
    model = lipext.LinearSVC(budget=Budget(10.0))
    OneVsRestClassifier(model).fit(X, np.digitize(Y, [-1, 1]))
    assert model.budget.spent == 3


def test_cross_validation_stops_where_the_budget_ends():
    model = lipext.LogisticRegression(budget=Budget(2.5))
    with pytest.raises(BudgetExceededError):
        cross_val_score(model, X[1:], Y[1:] > 0, cv=3, error_score="raise")
    assert model.budget.spent == 2


def test_worker_processes_refuse_to_spend_and_say_why():
    model = lipext.LogisticRegression(budget=Budget(10.0))
    with pytest.raises(BudgetExceededError, match=r"another process.*threading"):
        cross_val_score(model, X, Y > 0, cv=2, n_jobs=2, error_score="raise")
    assert model.budget.spent == 0


@pytest.mark.parametrize("fit", [FITS[0], FITS[-1]], ids=["problem", "estimator"])
def test_a_pickled_or_forked_copy_refuses_to_fit(fit):
    budget = Budget(100.0)

    def refusal(copy):
        with pytest.raises(BudgetExceededError) as caught:
            fit(budget=copy)
        return str(caught.value)

    assert "pickled" in refusal(pickle.loads(pickle.dumps(budget)))
    assert "another process" in in_forked_child(partial(refusal, budget))
    assert budget.spent == 0


@pytest.mark.parametrize("fit", [FITS[0], FITS[1], FITS[-1]], ids=["linear", "conic", "estimator"])
def test_forked_processes_never_share_noise(fit):
    results = [fit(), in_forked_child(fit), in_forked_child(fit), fit()]
    assert len(np.unique(results, axis=0)) == 4
