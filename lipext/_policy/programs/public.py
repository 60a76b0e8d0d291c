"""Programs of public and released numbers alone, which CVXPY solves as they are."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp

from lipext._policy.programs.formulation import Formulation
from lipext._trusted.building import building
from lipext._trusted.cones import ConeSet, matrix_order, symmetric_basis
from lipext._trusted.coordinates import Coordinates
from lipext._trusted.silence import quiet
from lipext._types import Array

#: A program that noise has left unbounded gets these ridges, in turn.
_RIDGES = (0.0, 1e-6, 1e-3, 1.0)


def minimized(formulation: Formulation, here: Coordinates, slope: Array, doubt: float) -> Array:
    """Return the weights that minimise the public terms plus ``slope @ u + doubt·‖u‖``.

    The last term is the most that an error of size `doubt` in the slope could cost.
    """
    with building():
        u = cp.Variable(here.dim)
        w = here.origin + here.basis @ u
        public = 0 if formulation.public is None else formulation.public(w)
        objective, constraints = (
            public + slope @ u + doubt * cp.norm(u),
            [*_in(formulation.cones, w)],
        )
        for ridge in _RIDGES:
            if solves(objective + ridge * cp.sum_squares(u) if ridge else objective, constraints):
                return here.weights(u.value)
    return here.origin


def solves(objective: Any, constraints: list[Any]) -> bool:
    """Minimise, and say whether that found a minimiser."""
    problem = cp.Problem(cp.Minimize(objective), constraints)
    try:
        with quiet():
            problem.solve(cp.CLARABEL)
    except (cp.SolverError, cp.DCPError):
        return False
    return bool(problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE))


def _in(cones: ConeSet, w: Any) -> Iterator[Any]:
    """Yield the constraints that put `w` in the set."""
    if not cones.cones:
        return
    rows, start = cones.offset + cones.weights @ w, 0
    if cones.auxiliary.size:
        rows += cones.auxiliary @ cp.Variable(cones.auxiliary.shape[1])
    for kind, size in cones.cones:
        part, start = rows[start : start + size], start + size
        if kind == "psd":
            order = matrix_order(size)
            yield cp.reshape(symmetric_basis(order) @ part, (order, order), order="C") >> 0
        elif kind == "soc":
            yield cp.SOC(part[0], part[1:])
        elif kind == "exp":
            yield cp.ExpCone(part[0], part[1], part[2])
        else:
            yield part == 0 if kind == "zero" else part >= 0
