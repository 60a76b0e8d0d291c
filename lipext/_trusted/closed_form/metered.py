"""The closed-form objective as a search sees it: it counts the passes, and remembers the last."""

from copy import deepcopy
from typing import Self

import numpy as np

from lipext._trusted.closed_form.objective import Objective, Point
from lipext._trusted.guard import Allowance, frozen, proposed
from lipext._types import Array


class Metered:
    """Answers a search's questions about an `Objective`, or about a waypoint made from it.

    `last` is where a pass over the true objective leaves its point, for the certificate. The search
    gets copies. A waypoint with other gradients has a list of its own, which nobody reads.
    """

    def __init__(self, objective: Objective, allowance: Allowance, last: list[Point]) -> None:
        self._objective, self._allowance, self._last = objective, allowance, last
        self.size, self.is_local = objective.table.size, objective.table.is_local
        self.regularization, self.curvature = objective.regularization, objective.curvature
        self.center = frozen(objective.center)
        self.penalty = deepcopy(objective.penalty)

    def at(self, w: Array, *, hessian: bool) -> Point:
        """Differentiate at `w`."""
        self._allowance.spend()
        point = self._objective.at(proposed(w, self.center.shape), hessian=hessian)
        self._last[:] = [point._replace(hessian=None)]
        return point._replace(w=np.copy(point.w), gradient=np.copy(point.gradient))

    def mean_steepness(self) -> float:
        """Return the mean of the terms' Lipschitz constants."""
        self._allowance.spend()
        return self._objective.mean_steepness()

    def roughened(self) -> Self:
        """Return the objective with quicker Hessians and the same gradients."""
        return type(self)(self._objective.roughened(), self._allowance, self._last)

    def capped(self, curvature: float) -> Self:
        """Return the waypoint with another cap."""
        return self._waypoint(self._objective.capped(curvature))

    def thinned(self, stride: int) -> Self:
        """Return the waypoint of one row in each `stride`."""
        return self._waypoint(self._objective.thinned(stride))

    def _waypoint(self, objective: Objective) -> Self:
        self._allowance.spend()
        return type(self)(objective, self._allowance, [])
