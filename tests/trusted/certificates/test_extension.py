"""`evaluate_extension`: its bounds, its subgradient, and the extension's defining properties."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lipext import domains, losses
from lipext.solvers import evaluate_extension
from tests.search.reference import ERROR, SOLVERS, Reference
from tests.trusted.domains.catalogue import BASIC, CATALOGUE, DIM
from tests.trusted.losses.catalogue import CASES

LIPSCHITZ, ACCURACY = 0.8, 1e-6
QUICK = [case for case in CASES if case.name != "declared-untraceable"]


def evaluate(case, domain, data, point, solver="auto", lipschitz=LIPSCHITZ):
    record = [field[0] for field in data]
    return evaluate_extension(
        case.loss, domain, record, point, lipschitz=lipschitz, accuracy=ACCURACY, solver=solver
    )


@pytest.mark.parametrize("case", CASES, ids=str)
def test_bounds_and_subgradient_inequality(case):
    number = CASES.index(case)
    entry, generator = CATALOGUE[BASIC[number % len(BASIC)]], np.random.default_rng(number)
    data = case.data(generator, 1, DIM)
    reference = Reference(case.expression, entry.constraints, data, DIM, LIPSCHITZ)
    others = entry.domain.project(generator.standard_normal((5, DIM)))
    values = np.array([reference.extension(point) for point in others])
    outside = 3 * generator.standard_normal(DIM)
    for point in (others[0], entry.domain.center, outside):
        exact = reference.extension(point)
        for solver in SOLVERS[1:-1]:
            at = evaluate(case, entry.domain, data, point, solver)
            assert at.lower - ERROR <= exact <= at.upper + ERROR
            assert 0 <= at.upper - at.lower <= ACCURACY
            assert np.linalg.norm(at.subgradient) <= LIPSCHITZ
            assert (values >= at.lower + (others - point) @ at.subgradient - ERROR).all()


@settings(derandomize=True, deadline=None, max_examples=80)
@given(
    case=st.sampled_from(QUICK),
    name=st.sampled_from(["ball", "box", "simplex", "ellipsoid", "black-box", "localized-ball"]),
    seed=st.integers(0, 2**32),
    lipschitz=st.floats(0.05, 20),
    share=st.floats(0, 1),
)
def test_the_extension_is_convex_lipschitz_and_below_the_loss(case, name, seed, lipschitz, share):
    domain, generator = CATALOGUE[name].domain, np.random.default_rng(seed)
    data = case.data(generator, 1, DIM)
    first, second = domain.project(generator.standard_normal((2, DIM)))
    points = first, second, share * first + (1 - share) * second
    a, b, between = (evaluate(case, domain, data, w, lipschitz=lipschitz) for w in points)
    assert between.lower <= share * a.upper + (1 - share) * b.upper + 1e-12
    assert a.lower - b.upper <= lipschitz * np.linalg.norm(first - second) + 1e-12
    assert a.lower <= case.loss.value(first, *data)[0]


@pytest.mark.parametrize("target", [1e6, 1e12, 1e25, 1e300])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_huge_target_keeps_its_subgradient(target, solver):
    """On [−1, 1], the extension of |3w − target| at level 1 is target − 2 − w."""
    record, interval = ([3.0], target), domains.Box([-1], [1])
    at = evaluate_extension(
        losses.Absolute(), interval, record, [0.25], lipschitz=1, accuracy=1e-9, solver=solver
    )
    assert at.lower <= target - 2.25 <= at.upper
    assert at.upper - at.lower <= 1e-9 + 1e-14 * target
    np.testing.assert_allclose(at.subgradient, [-1])


def test_a_wall_of_slope_1e300_becomes_the_distance_to_it():
    record = np.array([3e300, 4e300]), -1e300
    at = evaluate_extension(
        losses.ReLU(), domains.Ball(2, 2), record, [1, 1], lipschitz=2, accuracy=1e-10
    )
    assert at.lower <= 2 * (7 - 1) / 5 <= at.upper
    np.testing.assert_allclose(at.subgradient, [1.2, 1.6])


def test_a_single_point_domain():
    point = domains.Box([1, 2], [1, 2])
    at = evaluate_extension(
        losses.Absolute(), point, ([5, 5], 1), [1, 2], lipschitz=1, accuracy=1e-9
    )
    assert at.lower <= 14 <= at.upper
    at = evaluate_extension(
        losses.Absolute(), point, ([5, 5], 1), [4, 6], lipschitz=1, accuracy=1e-9
    )
    assert at.lower <= 19 <= at.upper
