"""Under add-remove, all that a fit shows follows from its noisy results, whatever the true size.

A fit is recorded on one table, and replayed on others with the same result from every mechanism.
"""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from examples.auditing.capture import captured
from examples.auditing.models import ESTIMATORS, domain_of, target_for
from examples.auditing.tape import Tape
from lipext import (
    Budget,
    HuberRegressor,
    LinearRegression,
    LogisticRegression,
    MomentBound,
    Problem,
    SmallSampleWarning,
)
from tests.guarantee.neighbours import LOSSES, table
from tests.guarantee.reachable import contents

SECRET = {"neighbors": "add-remove", "progress": True}


def shown(fit, sizes):
    """Return all that is seen of the fit to each number of rows, with the first one's draws."""
    tape, seen = Tape(), []
    X, y = table(max(sizes), 2)
    for size in sizes:
        with tape.playing(), captured() as lines:
            model = fit(X[:size], y[:size])
        model.save(saved := io.StringIO())
        seen.append([lines, pickle.dumps(model), repr(model), saved.getvalue(), contents(model)])
    return model, seen


def frame_of(X):
    frame = pd.DataFrame(X, columns=["a", "b"])
    frame["level"] = pd.Categorical.from_codes(np.digitize(X[:, 0], [0, 1]), ["x", "y", "z"])
    frame["text"] = pd.array(np.where(X[:, 1] > 0, "up", "down"), "string")
    return frame


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("persons", [False, True])
def test_an_estimator_shows_nothing_of_the_size(kind, persons):
    def fit(X, y):
        groups = np.arange(len(y)) // 2 if persons else None
        model = kind(epsilon=20.0, budget=Budget(20.0, neighbors="add-remove"), **SECRET)
        return model.fit(frame_of(X), target_for(kind, y), groups=groups)

    model, (first, *others) = shown(fit, (600, 597, 0, 1, 3000))
    assert model.coef_.any()
    assert all(other == first for other in others)


@pytest.mark.parametrize("kind", [LinearRegression, HuberRegressor, LogisticRegression])
@pytest.mark.parametrize(
    ("options", "columns"),
    [({"inference": True}, np.asarray), ({"nan_policy": "impute"}, sparse.csr_array)],
)
def test_nor_do_its_other_paths(kind, options, columns):
    def fit(X, y):
        model = kind(epsilon=50.0, **options, **SECRET)
        return model.fit(columns(X), target_for(kind, y), sample_weight=np.abs(X[:, 1]))

    model, (first, *others) = shown(fit, (600, 0, 3000))
    assert model.coef_.any()
    assert all(other == first for other in others)


def test_nor_does_the_warning_that_there_are_too_few():
    tape, texts = Tape(), set()
    X, y = table(5000, 2)
    for size in (0, 1, 5000):
        with tape.playing(), pytest.warns(SmallSampleWarning) as caught:
            LinearRegression(epsilon=0.5, random_state=0, **SECRET).fit(X[:size], y[:size])
        texts.add(str(caught[0].message))
    assert len(texts) == 1


@pytest.mark.parametrize("persons", [False, True])
@pytest.mark.parametrize(
    ("name", "solver", "schedule", "size"),
    [
        ("built-in Squared", "auto", "auto", 40),
        ("built-in Squared", "auto", "localized", 300),
        ("built-in Absolute", "auto", "paper", 16),
        ("built-in Absolute", "clarabel", "auto", 40),
        ("declared lasso", "auto", "auto", 40),
        ("declared soft maximum", "auto", "auto", 40),
        ("declared coupled forms", "auto", "auto", 40),
        ("black box batched logistic", "auto", "auto", 40),
    ],
)
def test_a_release_shows_nothing_of_the_size(name, solver, schedule, size, persons):
    problem = Problem(LOSSES[name].loss, domain_of("Ball", 2), MomentBound(3.0))
    options = {"schedule": schedule, "solver": solver, "failure_probability": 0.5}

    def solve(X, y):
        groups = np.arange(len(y)) // 2 if persons else None
        data = LOSSES[name].fields(X, y)
        return problem.solve(*data, epsilon=50.0, groups=groups, **options, **SECRET)

    release, (first, *others) = shown(solve, (size, size - 3, 0, 2 * size))
    assert release.plan.steps
    assert all(other == first for other in others)
