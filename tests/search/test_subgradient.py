"""Algorithm 4 for any convex function, and the printed bounds of the literal methods."""

import numpy as np
import pytest

from lipext import CertificationError, domains
from lipext._search import subgradient
from lipext._trusted.certificates import dispatch
from lipext._trusted.certificates.mixtures import IterateCuts
from lipext.solvers import adaptive_subgradient
from tests.trusted.domains.catalogue import CATALOGUE, DIM

TARGET = np.array([2.0, -1.0, 0.5])


def distance(w):
    length = np.linalg.norm(w - TARGET)
    return length, (w - TARGET) / length


@pytest.mark.parametrize("name", ["ball", "box", "simplex", "black-box", "localized-ball"])
@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_the_gap_covers_the_excess(name, scale):
    domain = CATALOGUE[name].domain
    best = adaptive_subgradient(
        lambda w: tuple(scale * part for part in distance(w)), domain, accuracy=1e-3 * scale
    )
    excess = distance(best.w)[0] - distance(domain.project(TARGET))[0]
    assert domain.contains(best.w)
    assert scale * excess <= best.gap <= 1e-3 * scale


def test_a_kink_inside_the_domain():
    def manhattan(w):
        return np.abs(w - TARGET).sum(), np.sign(w - TARGET)

    best = adaptive_subgradient(manhattan, domains.Ball(DIM, 3), accuracy=0.05, start=[9, 9, 9])
    assert manhattan(best.w)[0] <= best.gap <= 0.05


def test_a_zero_subgradient_ends_the_run_at_once():
    calls = []
    best = adaptive_subgradient(
        lambda w: calls.append(w) or (7.0, np.zeros(DIM)), domains.Ball(DIM, 1), accuracy=1e-9
    )
    assert not best.w.any()
    assert len(calls) < 5


def test_the_printed_steps_and_stopping_rule():
    """On |w| over [−1, 3], left to run: steps of D/√S, and an end at 3D√S ≤ αt."""
    interval, visited = domains.Box([-1], [3]), []

    def ask(points):
        visited.append(points[0, 0])
        slopes = np.where(points < 0, -1.0, 1.0)
        return slopes, IterateCuts(points, slopes[:, 0], slopes, np.zeros(1))

    run = list(subgradient.algorithm_4(ask, interval, np.array([[2.5]]), 0.7, 10**6))
    np.testing.assert_allclose(visited[:4], np.cumsum([2.5, -3.5, 4 / 2**0.5, -4 / 3**0.5]))
    iterations, whole = run[-2]
    assert iterations == len(visited) == np.ceil((3 * 4 / 0.7) ** 2)
    assert abs(whole.points[0, 0]) <= 0.7
    np.testing.assert_allclose(whole.points[0, 0], np.mean(visited))


def test_too_few_iterations():
    with pytest.raises(CertificationError, match="max_iterations"):
        adaptive_subgradient(distance, domains.Ball(DIM, 5), accuracy=1e-9, max_iterations=20)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"oracle": 3}, TypeError, "oracle must be a function"),
        ({"oracle": lambda w: 1.0}, TypeError, "pair"),
        ({"oracle": lambda w: (np.nan, w)}, ValueError, "value contains NaN"),
        ({"oracle": lambda w: (1.0, w[1:])}, ValueError, "subgradient must have shape"),
        ({"domain": None}, TypeError, "domain"),
        ({"accuracy": 0}, ValueError, "accuracy"),
        ({"start": [1.0]}, ValueError, "start"),
        ({"max_iterations": 0}, ValueError, "max_iterations"),
    ],
)
def test_bad_arguments(change, error, message):
    arguments = {"oracle": distance, "domain": domains.Ball(DIM, 1), "accuracy": 0.1}
    with pytest.raises(error, match=message):
        adaptive_subgradient(**arguments | change)


def test_iteration_bounds():
    def bound(solver, accuracy=0.5):
        return dispatch.iteration_bound(solver, 3, domains.Ball(2, 1)._geometry, 3, 0.5, accuracy)

    assert bound("dual-subgradient") == (4 * 2 * (2 * 3 + 1) / 0.5) ** 2
    assert bound("subgradient") == pytest.approx((3 * 4 / 0.5) ** 2 * (4**2 + 6**2 / 3), abs=1)
    assert bound("subgradient", accuracy=1e-300) == np.inf
    assert bound("auto") is None


def test_the_literal_methods_get_bounded_work():
    assert not subgradient.hopeless(1, 10, gap=np.inf, accuracy=1e-9)
    assert not subgradient.hopeless(1000, 10, gap=0.02, accuracy=0.01)
    assert subgradient.hopeless(16, 10, gap=0.02, accuracy=1e-9)
    assert subgradient.hopeless(subgradient.PRACTICAL_ITERATIONS, 1, gap=0.011, accuracy=0.01)
    assert subgradient.hopeless(16, 10**6, gap=0.011, accuracy=0.01)
