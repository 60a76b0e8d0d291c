"""Small domains in three dimensions, each with CVXPY constraints written independently of it.

``CATALOGUE[name].domain`` is built on first use; ``CATALOGUE[name].constraints(w)`` describes the
same set for a CVXPY vector ``w`` of length ``DIM``. ``BASIC`` names one domain of each class.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from lipext import domains

DIM = 3
SHIFT = np.array([0.5, -0.25, 0.125])
MATRIX = np.array([[1.5, 0.3, 0.0], [-0.4, 0.8, 0.2], [0.1, 0.0, 0.5]])
FLAT = np.array([[1.0, 0.5], [0.0, 1.0], [-1.0, 0.25]])
LOWER, UPPER = np.array([-1.0, -0.5, 0.25]), np.array([1.0, 1.5, 0.75])
FACETS = np.array([[1, 1, 1], [-1, 0, 0], [0, -1, 0], [0, 0, -2], [1, -2, 0.5], [-1, 1, 0]])
LIMITS = np.array([1.5, 1.0, 0.5, 2.0, 1.5, 1.25])


@dataclass(frozen=True)
class Entry:
    build: Callable
    constraints: Callable

    @cached_property
    def domain(self):
        return self.build()


def _declared(constraints):
    return Entry(lambda: domains.Declared(DIM, constraints), constraints)


def _localized(name, toward, radius):
    """The part of a set around its nearest point to `toward`, so that both constraints bind."""

    def center():
        return CATALOGUE[name].domain.project(toward)

    return Entry(
        lambda: CATALOGUE[name].domain.localize(center(), radius),
        lambda w: [*CATALOGUE[name].constraints(w), cp.norm(w - center()) <= radius],
    )


def _ellipsoid(matrix):
    def constraints(w):
        u = cp.Variable(matrix.shape[1])
        return [w == SHIFT + matrix @ u, cp.norm(u) <= 1]

    return Entry(lambda: domains.Ellipsoid(SHIFT, matrix), constraints)


def _project_to_cylinder(w):
    return np.append(w[:2] / max(1.0, np.hypot(*w[:2])), np.clip(w[2], -0.5, 0.5))


CATALOGUE = {
    "ball": Entry(lambda: domains.Ball(DIM, 1.5, SHIFT), lambda w: [cp.norm(w - SHIFT) <= 1.5]),
    "l1-ball": Entry(lambda: domains.L1Ball(DIM, 1.5), lambda w: [cp.norm1(w) <= 1.5]),
    "box": Entry(lambda: domains.Box(LOWER, UPPER), lambda w: [w >= LOWER, w <= UPPER]),
    "flat-box": Entry(
        lambda: domains.Box([-1, 0.5, 0], [1, 0.5, 2]),
        lambda w: [cp.abs(w[0]) <= 1, w[1] == 0.5, cp.abs(w[2] - 1) <= 1],
    ),
    "simplex": Entry(lambda: domains.Simplex(DIM), lambda w: [w >= 0, cp.sum(w) == 1]),
    "ellipsoid": _ellipsoid(MATRIX),
    "flat-ellipsoid": _ellipsoid(FLAT),
    "polytope": Entry(lambda: domains.Polytope(FACETS, LIMITS), lambda w: [FACETS @ w <= LIMITS]),
    "flat-polytope": Entry(
        lambda: domains.Polytope(
            np.vstack([FACETS, [1, 2, -1], [-2, -4, 2]]), np.append(LIMITS, [0.5, -1])
        ),
        lambda w: [FACETS @ w <= LIMITS, w[0] + 2 * w[1] - w[2] == 0.5],
    ),
    "declared": _declared(lambda w: [cp.norm(w) <= 1.5, w[0] >= 0]),
    "declared-flat": _declared(lambda w: [cp.sum(w) == 1, cp.sum_squares(w) <= 2]),
    "declared-l1": _declared(lambda w: [cp.norm1(w - SHIFT) <= 1.5, w[1] <= 0.5]),
    "declared-groups": _declared(lambda w: [cp.norm(w[:2]) + cp.abs(w[2]) <= 1]),
    "declared-exp": _declared(lambda w: [cp.log_sum_exp(w) <= 1.5, w >= -1]),
    "black-box": Entry(
        lambda: domains.BlackBox(_project_to_cylinder, np.zeros(DIM), 2.25),
        lambda w: [cp.norm(w[:2]) <= 1, cp.abs(w[2]) <= 0.5],
    ),
    "localized-ball": _localized("ball", [3, 1, 0], 0.75),
    "localized-box": _localized("box", [0.75, 3, 0.5], 0.5),
    "localized-simplex": _localized("simplex", [0.8, 0.3, -1], 0.4),
    "localized-polytope": _localized("polytope", [2, 2, 0], 0.75),
    "localized-declared": _localized("declared", [-1, 1.25, 0], 0.5),
    "localized-black-box": _localized("black-box", [2, 0, 0.25], 0.5),
}

# Sets that only the domains' own tests use.
FURTHER = {
    "declared-product": _declared(lambda w: [w[::2] >= -1, w[0] + w[2] == 1, cp.abs(w[1]) <= 1]),
    "declared-cylinder": _declared(lambda w: [cp.norm(w[1:]) <= 1, cp.abs(w[0]) <= 0.5]),
    "declared-psd": _declared(lambda w: [cp.bmat([[w[0], w[1]], [w[1], w[2]]]) >> 0, w <= 1]),
}

BASIC = (
    "ball",
    "l1-ball",
    "box",
    "simplex",
    "ellipsoid",
    "polytope",
    "declared",
    "black-box",
    "localized-box",
)
