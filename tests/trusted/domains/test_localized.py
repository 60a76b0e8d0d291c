"""The localized set W ∩ B(c, r)."""

import dataclasses
import math

import numpy as np
import pytest

from lipext import domains
from tests.trusted.domains.catalogue import BASIC, CATALOGUE, DIM


@pytest.mark.parametrize("name", BASIC)
@pytest.mark.parametrize("share", [0, 1e-6, 0.3, 0.8, 5])
def test_geometry_is_within_what_was_planned_before_the_centre_was_known(name, share):
    parent = CATALOGUE[name].domain
    radius = max(share * parent.diameter, 1000 * parent._geometry.tolerance)
    planned = parent._geometry.localized(radius)
    assert planned.tolerance <= 8 * parent._geometry.tolerance
    assert planned.diameter == min(parent.diameter, 2 * radius)
    for center in (parent.center, parent.project([4, 3, -2])):
        domain = parent.localize(center, radius)
        actual = dataclasses.astuple(domain._geometry)
        assert all(np.less_equal(actual, dataclasses.astuple(planned)))
        y = domain.project(center + radius * np.array([-3, 1, 2]))
        assert np.linalg.norm(y - center) <= radius + planned.tolerance
        assert parent.contains(y)


def test_a_ball_that_covers_the_set_gives_the_set_itself():
    box = domains.Box([0, 0], [3, 4])
    assert box.localize([1.5, 2], 2.51) is box
    assert box.localize([0, 0], 5.01) is box
    assert box.localize([0, 0], 4.99).center.tolist() == [0, 0]


@pytest.mark.parametrize("name", [name for name in CATALOGUE if name.startswith("localized")])
@pytest.mark.parametrize("error", [0.1, 1e-6])
def test_inexact_projection_is_inside_and_within_its_error(name, error):
    domain = CATALOGUE[name].domain
    points = 2 * np.random.default_rng(0).normal(size=(3, DIM))
    rough = domain._project_within(points, error)
    assert np.linalg.norm(rough - domain.project(points), axis=1).max() <= error
    assert all(domain.contains(point) for point in rough)
    assert domain._project_within(points[0], error).shape == (DIM,)


def test_inexact_projection_makes_the_papers_number_of_calls():
    calls = []

    def clip(w):
        calls.append(w)
        return np.clip(w, -1, 1)

    domain = domains.BlackBox(clip, [0, 0], 3).localize([1, 0], 0.5)
    calls.clear()
    domain._project_within(np.array([[4.0, 4.0]]), 1e-3)
    assert len(calls) == 2 + math.ceil(math.log2(1 + 25 / (0.5 * 1e-3)))


def test_a_sphere_that_barely_reaches_a_face():
    """Here the projection moves by the square root of any change in the radius."""
    domain = domains.Box([-5, -5], [5, 1]).localize([0, 0], 1 + 1e-12)
    corner = [math.sqrt((1 + 1e-12) ** 2 - 1), 1]
    error = np.linalg.norm(domain.project([1e-5, 7]) - corner)
    assert error <= domain._geometry.projection_error < 1e-6


@pytest.mark.parametrize(
    ("center", "radius", "message"),
    [
        ([2, 0], 1, "outside"),
        ([0, 0], 0, "positive"),
        ([0, 0], 1e-17, "rounding"),
        ([0], 1, "shape"),
    ],
)
def test_bad_arguments(center, radius, message):
    with pytest.raises(ValueError, match=message):
        domains.Ball(2, 1).localize(center, radius)
