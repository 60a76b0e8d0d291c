"""Any finite record is fitted in silence, and moves no step's point beyond its sensitivity."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from examples.auditing.capture import captured
from examples.auditing.faults import clipping_skipped
from examples.auditing.models import ESTIMATORS, SCHEDULES, SOLVERS, domain_of, target_for
from examples.auditing.patching import intercepted
from examples.auditing.tables import MAGNITUDES
from examples.auditing.tape import Tape
from lipext import MomentBound, Problem
from lipext._trusted.kernel import minimization
from tests.guarantee.neighbours import LOSSES, SIZES, table

numbers = (
    st.sampled_from([sign * size for size in MAGNITUDES[::-1] for sign in (1, -1)])
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.floats(-1e3, 1e3)
)
records = st.tuples(numbers, numbers, numbers)
shapes = st.sampled_from(["Ball", "Box", "L1Ball", "Simplex", "Ellipsoid", "BlackBox"])
moments = st.sampled_from([MomentBound(3.0), None])


def certified_points(fit, tape):
    """Return each step of a silent fit with its certified point."""
    points = []

    def minimize(original, rows, step, *rest, **options):
        points.append((step, original(rows, step, *rest, **options)))
        return points[-1][1]

    with (
        tape.playing(),
        intercepted(minimize, (minimization, "certified_point")),
        captured() as lines,
    ):
        fit()
    assert lines == []
    return points


def assert_within_sensitivity(fit, size, record):
    """Compare the fits with `record` and with its mirror image, which pulls the other way."""
    tape = Tape()
    first, second = (
        certified_points(partial(fit, *table(size, 2, np.multiply(record, signs))), tape)
        for signs in (1, [-1, -1, 1])
    )
    assert first
    for (step, point), (same_step, other) in zip(first, second, strict=True):
        assert step == same_step
        # With its linear term held fixed, objective perturbation obeys the same bound.
        exact = 2 * step.lipschitz / (step.regularization * step.size)
        assert np.linalg.norm(point - other) <= exact + 2 * step.distance


def solver_of(name, shape, moment, **options):
    model = LOSSES[name]
    problem = Problem(model.loss, domain_of(shape, 2), moment)
    options |= {"failure_probability": 0.5, "random_state": 0}
    return lambda X, y: problem.solve(*model.fields(X, y), **options)


@pytest.mark.parametrize("name", LOSSES)
@settings(max_examples=3)
@given(record=records, shape=shapes, moment=moments)
def test_every_loss(name, record, shape, moment):
    assert_within_sensitivity(solver_of(name, shape, moment, epsilon=5.0), 20, record)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("solver", SOLVERS)
@settings(max_examples=3)
@given(record=records, name=st.sampled_from(list(LOSSES)), moment=moments)
def test_every_solver_under_every_schedule(solver, schedule, record, name, moment):
    solve = solver_of(name, "Ball", moment, epsilon=50.0, solver=solver, schedule=schedule)
    assert_within_sensitivity(solve, SIZES[schedule], record)


@pytest.mark.parametrize("kind", ESTIMATORS)
@settings(max_examples=8)
@given(record=records, epsilon=st.sampled_from([3.0, 100.0, 1e6]), intercept=st.booleans())
def test_every_estimator(kind, record, epsilon, intercept):
    model = kind(epsilon=epsilon, fit_intercept=intercept, random_state=0)
    assert_within_sensitivity(lambda X, y: model.fit(X, target_for(kind, y)), 1000, record)


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
def test_a_skipped_extension_would_be_noticed(solver):
    options = {"epsilon": 50.0, "schedule": "localized", "solver": solver}
    solve = solver_of("built-in Affine", "Ball", MomentBound(3.0), **options)
    with clipping_skipped(), pytest.raises(AssertionError, match="distance"):
        assert_within_sensitivity(solve, 1000, (1e3, 0.0, 0.0))
