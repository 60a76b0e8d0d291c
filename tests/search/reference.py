"""The paper's joint program in CVXPY, with a copy of the weights for every record."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

from lipext._search import backends

#: How far the reference's own answers may be off.
ERROR = 1e-6

ECOS = pytest.param(
    "ecos", marks=pytest.mark.skipif("ecos" not in backends.installed(), reason="no ECOS here")
)
BACKENDS = ["clarabel", ECOS]
SOLVERS = ["auto", "cutting-plane", *backends.installed(), "subgradient", "dual-subgradient"]


class Reference:
    """``expression(w, *record)`` is one record's loss, and ``constraints(w)`` the domain."""

    def __init__(self, expression, constraints, data, dim, lipschitz):
        self.w, self.point = cp.Variable(dim), cp.Parameter(dim)
        terms, self.lifted = [], []
        for record in zip(*data, strict=True):
            y = cp.Variable(dim)
            terms.append(expression(y, *record) + lipschitz * cp.norm(self.w - y))
            self.lifted += constraints(y)
        self.mean = sum(terms) / len(terms)
        self.feasible = constraints(self.w)
        self.pinned = cp.Problem(cp.Minimize(self.mean), [*self.lifted, self.w == self.point])

    def extension(self, point):
        """Return the mean extension at a point."""
        self.point.value = point
        return _solve(self.pinned)

    def minimum(self, regularization, center):
        """Return the least value of the regularized objective, and its minimiser."""
        objective = self.mean + regularization / 2 * cp.sum_squares(self.w - center)
        value = _solve(cp.Problem(cp.Minimize(objective), self.lifted + self.feasible))
        return value, self.w.value.copy()

    def check(self, results, regularization, center, accuracy):
        """Assert that each result's gap covers its excess and its distance from the minimiser."""
        least, minimiser = self.minimum(regularization, center)
        for name, result in results.items():
            value = self.extension(result.w) + regularization / 2 * np.sum((result.w - center) ** 2)
            assert 0 <= result.gap <= accuracy, name
            assert -ERROR <= value - least <= result.gap + ERROR, name
            distance = np.linalg.norm(result.w - minimiser)
            assert regularization / 2 * distance**2 <= (result.gap**0.5 + ERROR**0.5) ** 2, name


def _solve(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return problem.solve(solver=cp.CLARABEL)
