"""The bounds that certificates rest on, checked in exact arithmetic."""

from fractions import Fraction
from functools import cache

import cvxpy as cp
import numpy as np
import pytest

from lipext import domains
from tests.trusted.domains import exact
from tests.trusted.domains.catalogue import FACETS, FLAT, LIMITS, LOWER, MATRIX, SHIFT, UPPER

THIN = MATRIX @ np.diag([1, 1e-3, 1e-7]) @ MATRIX.T
PLACES = {"unit": (1.0, 0.0), "far": (1.0, 1e6), "tiny": (1e-6, 0.0), "huge": (1e9, 0.0)}


def _both(name, *arguments):
    return getattr(domains, name)(*arguments), getattr(exact, name)(*arguments)


def _polytope(normals, limits, size, center):
    return _both("Polytope", normals, size * limits + normals @ center)


# Each takes a size and a centre, and gives the domain and its exact twin.
TWINS = {
    "ball": lambda s, c: (domains.Ball(3, s, c), exact.Ball(c, s)),
    "box": lambda s, c: _both("Box", c + s * LOWER, c + s * UPPER),
    "simplex": lambda s, c: (domains.Simplex(40), exact.Simplex()),
    "l1-ball": lambda s, c: (domains.L1Ball(40, s), exact.L1Ball(s)),
    "ellipsoid": lambda s, c: _both("Ellipsoid", c, s * MATRIX),
    "flat-ellipsoid": lambda s, c: _both("Ellipsoid", c, s * FLAT),
    "wide-ellipsoid": lambda s, c: _both("Ellipsoid", c[:2], s * FLAT.T),
    "thin-ellipsoid": lambda s, c: _both("Ellipsoid", c, s * THIN),
    "polytope": lambda s, c: _polytope(FACETS, LIMITS, s, c),
    "flat-polytope": lambda s, c: _polytope(
        np.vstack([FACETS, [1, 2, -1], [-1, -2, 1]]), np.append(LIMITS, [0.5, -0.5]), s, c
    ),
    "half-ball": lambda s, c: (
        domains.Declared(3, lambda w: [cp.norm(w - c) <= s, w[0] >= c[0]]),
        exact.HalfBall(c, s),
    ),
    "declared-l1": lambda s, c: (
        domains.Declared(6, lambda w: [cp.norm1(w) <= s]),
        exact.L1Ball(s),
    ),
    "declared-simplex": lambda s, c: (
        domains.Declared(6, lambda w: [w >= 0, cp.sum(w) == s]),
        exact.Simplex(s),
    ),
    "product": lambda s, c: (
        domains.Declared(
            6, lambda w: [cp.norm1(w[:3] - c) <= s / 1024, w[3:] >= 0, cp.sum(w[3:]) == s]
        ),
        exact.Product(exact.Shifted(exact.L1Ball(s / 1024), c), exact.Simplex(s)),
    ),
}


@cache
def twins(name, place):
    size, offset = PLACES[place]
    return TWINS[name](size, offset + size * SHIFT / 3)


def probes(domain, count, seed=0):
    """Points up to 16 diameters away, and points a hair from the faces that those project to."""
    rng = np.random.default_rng(seed)
    units = rng.normal(size=(2, count, domain.dim))
    units *= domain.diameter / np.linalg.norm(units, axis=2, keepdims=True)
    far = domain.center + units[0] * np.geomspace(0.2, 16, count)[:, None]
    return np.vstack(
        [far, domain.project(far) + units[1] * np.geomspace(1e-3, 1e-15, count)[:, None]]
    )


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("name", TWINS)
def test_projection_is_within_the_tolerance_of_the_exact_one(name, place):
    """This implies both halves of the tolerance's promise, and the projection error."""
    domain, twin = twins(name, place)
    points = probes(domain, 3 if "ellipsoid" in name else 8)
    geometry = domain._geometry
    for p, y in zip(points, exact.rational(domain.project(points)), strict=True):
        truth = twin.project(exact.rational(p))
        assert exact.norm(y - truth) <= min(geometry.tolerance, geometry.projection_error)
        precise = exact.rational(domain._project_precisely(p))
        assert exact.norm(precise - truth) <= geometry.precise_error


@pytest.mark.parametrize("place", ["unit", "far"])
@pytest.mark.parametrize("name", TWINS)
def test_the_tolerance_holds_at_any_distance_as_a_product_needs(name, place):
    domain, twin = twins(name, place)
    tolerance, rng = Fraction(domain._geometry.tolerance), np.random.default_rng(2)
    near = probes(domain, 3)[2]
    normals = rng.normal(size=(2, domain.dim))
    normals[1] = near - domain.project(near)  # A face's normal leaves the projection most play.
    points = np.vstack([domain.center + far * normals for far in (1e3, 1e8, 1e13, 1e17, 1e45)])
    nearest = exact.rational(domain.project(points))
    for p, y in zip(exact.rational(points), nearest, strict=True):
        allowed = tolerance * (exact.norm(p - y) + Fraction(domain.diameter))
        assert twin.support(p - y) - (p - y) @ y <= allowed
    assert all(exact.norm(y - twin.project(y)) <= tolerance for y in nearest[[3, -2]])


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("name", TWINS)
def test_support_gap_is_never_below_the_exact_gap(name, place):
    domain, twin = twins(name, place)
    points = probes(domain, 5)
    nearest = domain.project(points)
    others = np.random.default_rng(1).normal(size=points.shape)
    sizes = np.resize([1.0, 1e-300, 1e280, 1e-320, 3.0], len(points))[:, None]
    for at, directions in [(nearest, points - nearest), (nearest, others), (points, others)]:
        with np.errstate(under="ignore"):
            directions = directions * sizes
        gaps = domain._support_gap(at, directions)
        for gap, x, g in zip(gaps, exact.rational(at), exact.rational(directions), strict=True):
            assert Fraction(gap) >= twin.support(g) - g @ x


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("name", TWINS)
def test_sizes_bound_the_exact_widths(name, place):
    domain, twin = twins(name, place)
    geometry, center = domain._geometry, exact.rational(domain.center)
    far = domain.project(probes(domain, 8))
    for g in exact.rational(np.vstack([far, far - domain.center, far[1:] - far[:-1]])):
        length = exact.norm(g) * (1 + Fraction(1, 2**100))
        assert twin.support(g) + twin.support(-g) <= Fraction(geometry.diameter) * length
        assert twin.support(g) - g @ center <= Fraction(geometry.radius) * length
        assert twin.support(g) <= Fraction(geometry.reach) * length


@pytest.mark.parametrize("name", TWINS)
def test_tolerance_is_near_rounding(name):
    geometry = twins(name, "unit")[0]._geometry
    assert geometry.tolerance <= 1e-12 * geometry.reach


@pytest.mark.parametrize("place", ["unit", "far"])
@pytest.mark.parametrize("smallest", [False, True])
@pytest.mark.parametrize("name", ["ball", "box", "declared-simplex", "half-ball"])
def test_localized_projection_keeps_its_promises(name, smallest, place):
    parent, twin = twins(name, place)
    radius = 1000 * parent._geometry.tolerance if smallest else parent.diameter / 5
    center = parent.project(probes(parent, 5)[2])
    domain, twin = parent.localize(center, radius), exact.Localized(twin, center, radius)
    tolerance = Fraction(domain._geometry.tolerance)
    points = probes(domain, 3)
    results = domain.project(points)
    members = [twin.project(p) for p in exact.rational(points)]
    gaps = domain._support_gap(results, points - results)
    rows = map(exact.rational, (points, results, points - results, gaps))
    for p, y, g, gap, truth in zip(*rows, members, strict=True):
        assert exact.norm(y - truth) <= domain._geometry.projection_error
        assert exact.norm(y - twin.project(y)) <= tolerance
        for u in members:
            assert (p - y) @ (u - y) <= tolerance * (exact.norm(p - y) + exact.norm(u - y))
            assert g @ (u - y) <= gap
