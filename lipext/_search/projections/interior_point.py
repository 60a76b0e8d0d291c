"""Quadratic programs over a cone form, scaled so that Clarabel can solve them roughly."""

import numpy as np
from scipy import sparse

from lipext._search import backends
from lipext._search.backends import Guess
from lipext._trusted.cones import Cone
from lipext._trusted.domains.conic.form import Form, power_of_two
from lipext._types import Array

#: Above this condition number the variables are rotated, although that makes the rows dense.
_WORST_CONDITION = 1e3
#: Past this many operations to factor dense rows, the auxiliary variables are left out of that.
_MOST_DENSE_WORK = 5e6


def solve(
    matrix: sparse.csc_array,
    offset: Array,
    cones: tuple[Cone, ...],
    cost: Array,
    hessian: Array | None = None,
) -> Guess:
    """Minimise cost·ξ + ξ·hessian·ξ / 2 with ``offset - matrix @ ξ`` in the cones."""
    curvature = np.zeros(len(cost)) if hessian is None else hessian
    program = backends.ConeProgram(curvature, cost, matrix, offset, cones)
    solution = backends.solve("clarabel", program)
    if solution is None or not solution.feasible:
        return Guess(np.zeros(len(cost)), np.zeros(len(offset)), feasible=False)
    return solution


class ScaledProgram:
    """A form whose origin is strictly inside, in the variables in which the set looks round."""

    def __init__(self, form: Form) -> None:
        self._cones = form.cones
        self._rows = power_of_two(form.group_max(form.offset))
        self._offset = form.offset / self._rows
        matrix = form.matrix / self._rows[:, None]
        self.units = 1 / power_of_two(np.abs(matrix).max(axis=0))
        self._change = np.diag(self.units)
        matrix = matrix * self.units
        count = form.size if len(matrix) * form.size**2 <= _MOST_DENSE_WORK else form.rank
        values, vectors = np.linalg.svd(np.linalg.qr(matrix[:, :count], mode="r"))[1:]
        if len(values) == count and 1e-14 < values[-1] / values[0] < 1 / _WORST_CONDITION:
            self._change[:count, :count] = self.units[:count, None] * (vectors.T / values)
            matrix[:, :count] = matrix[:, :count] @ (vectors.T / values)
        self._matrix = sparse.csc_array(-matrix)

    def minimize(self, cost: Array, hessian: Array | None = None) -> Guess:
        """Minimise cost·ξ + ξ·hessian·ξ / 2 over the form."""
        cost = cost @ self._change
        size = np.abs(cost).max()
        if hessian is not None:
            hessian = self._change.T @ hessian @ self._change
            size = max(size, 1e-6 * np.abs(hessian).max())
        size = size or 1.0
        scaled = None if hessian is None else hessian / size
        point, dual, feasible = solve(self._matrix, self._offset, self._cones, cost / size, scaled)
        return Guess(self._change @ point, size * dual / self._rows, feasible)
