"""On neighbouring tables, everything but the weights is the same, and no object keeps a record."""

import gc
import io
import logging
import os
import pickle
import sys
import warnings
import weakref

import numpy as np
import pandas as pd
import pytest

from examples.auditing.capture import captured
from examples.auditing.models import DOMAINS, ESTIMATORS, SCHEDULES, SOLVERS, domain_of, target_for
from lipext import Budget, MomentBound, Problem, losses
from lipext._trusted.noise import Entropy
from tests.guarantee.neighbours import LOSSES, SIZES, neighbours, table
from tests.guarantee.reachable import contents, reachable

ROUTES = [
    *(("built-in Squared", "auto", schedule) for schedule in SCHEDULES),
    *(("declared lasso", solver, "auto") for solver in SOLVERS),
    ("declared untraceable", "auto", "paper"),
    ("black box Poisson", "auto", "auto"),
    ("black box batched logistic", "auto", "localized"),
]
GENERATORS = np.random.Generator | np.random.BitGenerator | np.random.RandomState | Entropy


def observed(fit, released):
    """Return all that can be seen of a fit, once the attributes `released` are zeroed in place."""
    with captured() as lines:
        model = fit()
    assert not any(isinstance(item, GENERATORS) for item in reachable(model))
    for name in released:
        if isinstance(value := getattr(model, name), np.ndarray):
            value[...] = 0.0
        else:
            setattr(model, name, type(value)(0))
    saved = io.StringIO()
    model.save(saved)
    return {
        "output": lines,
        "pickle": pickle.dumps(model),
        "repr": (repr(model), str(model)),
        "JSON": saved.getvalue(),
        "objects": contents(model),  # Last, since the first pickling of a class adds to it.
    }


@pytest.mark.parametrize(("name", "solver", "schedule"), ROUTES)
def test_releases_differ_in_their_weights_alone(name, solver, schedule):
    model = LOSSES[name]
    problem = Problem(model.loss, domain_of("Ball", 2), None)
    options = {"schedule": schedule, "solver": solver, "failure_probability": 0.5}

    def seen(X, y):
        data = model.fields(X, y)
        return observed(lambda: problem.solve(*data, epsilon=50, progress=True, **options), ["w"])

    one, other = (seen(*data) for data in neighbours(SIZES[schedule]))
    assert "lipschitz" in one["JSON"]
    assert one["output"]
    assert one == other


def test_a_release_does_not_hold_the_points_of_the_other_blocks():
    problem = Problem(losses.Absolute(), domain_of("Ball", 2), MomentBound(3.0))
    release = problem.solve(*table(30, 2), epsilon=1.0, schedule="paper")
    assert release.plan.phases[-1].blocks > 1
    arrays = [item for item in reachable(release) if isinstance(item, np.ndarray)]
    assert max(array.size for array in arrays) == 2


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize(("size", "epsilon"), [(20, 1.0), (400, 1.0), (400, 1e4)])
def test_fitted_estimators_differ_in_their_weights_alone(kind, size, epsilon):
    def seen(X, y):
        model = kind(epsilon=epsilon, budget=Budget(1e5), progress=True)
        frame = pd.DataFrame(X, columns=["a", "b"])
        frame["c"] = pd.Categorical.from_codes((X[:, 0] > 1e300) * 1, ["usual", "rare"])
        released = ["coef_", "intercept_", "bounds_", "score_bounds_"]
        return observed(lambda: model.fit(frame, target_for(kind, y)), released)

    one, other = (seen(*data) for data in neighbours(size))
    assert one["output"]
    assert one == other


def lasting_state(*objects):
    """Return the contents of the objects, of lipext's modules and of the process's settings."""
    modules = [vars(module) for name, module in sys.modules.items() if name.startswith("lipext")]
    own = [value for names in modules for name, value in names.items() if name[:2] != "__"]
    legacy_stream = np.random.get_state()  # noqa: NPY002
    return contents([objects, own, legacy_stream, np.geterr(), warnings.filters])


def assert_nothing_is_kept(fit, size, *objects):
    """The first fit may fill caches with public values. Other records must then change nothing."""
    fit(*table(size, 2))
    before = lasting_state(*objects)
    X, y = table(size, 2, [1e9, -3.0, 1e3])
    references = [weakref.ref(X), weakref.ref(y)]
    result = fit(X, y)
    del X, y
    if any(reference() is not None for reference in references):
        gc.collect()
    assert [reference() for reference in references] == [None, None], result
    assert lasting_state(*objects) == before


@pytest.mark.parametrize(
    ("name", "shape", "solver"),
    [
        *((name, "Box", "auto") for name in LOSSES),
        *(("built-in Huber", shape, "auto") for shape in DOMAINS),
        *(("built-in Absolute", shape, "clarabel") for shape in DOMAINS),
        *(("declared lasso", "Ball", solver) for solver in SOLVERS),
    ],
)
def test_a_problem_keeps_nothing_of_the_records(name, shape, solver):
    model = LOSSES[name]
    problem = Problem(model.loss, domain_of(shape, 2), MomentBound(3.0))

    def solve(X, y):
        return problem.solve(*model.fields(X, y), epsilon=1.0, solver=solver, random_state=0)

    assert_nothing_is_kept(solve, 12, problem)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_an_estimator_keeps_nothing_of_the_records(kind):
    assert_nothing_is_kept(lambda X, y: kind(epsilon=5).fit(X, target_for(kind, y)), 400)


def test_a_loss_that_hoards_would_be_noticed():
    largest = [0.0]

    def hoarder(w, x, y):
        largest[0] = max(largest[0], float(y))
        return 0.0, np.zeros(2)

    problem = Problem(losses.BlackBox(hoarder), domain_of("Box", 2), MomentBound(3.0))
    with pytest.raises(AssertionError):
        assert_nothing_is_kept(lambda X, y: problem.solve(X, y, epsilon=1.0), 12, problem)


def test_every_kind_of_output_would_be_noticed():
    with captured() as lines:
        print("printed", file=sys.stderr)
        os.write(1, b"written\n")
        logging.getLogger("anything").debug("logged")
        with pytest.raises(RuntimeWarning):
            np.exp(1e3)
    assert lines[:3] == ["printed", "written", "anything: logged"]
