"""The regularized mean of smooth, bounded terms, differentiated in one pass over a table."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from lipext._trusted.tables import Table
from lipext._types import Array

#: The Hessian of this many weights takes about as long as the rest of a pass.
_WEIGHTS_A_PASS = 70
#: A Hessian in single precision is seldom off by this part of β, which bounds its trace.
_SINGLE_ROUNDING = 2e-7


class Limits(NamedTuple):
    """What each unit's term is held to: C, β, and the θ of free curvature.

    With `rough`, the Hessians, which only guide the search, may be summed in single precision.
    """

    lipschitz: float
    curvature: float
    softness: float = 0.0
    rough: bool = False


class Terms(Protocol):
    """A chunk of convex terms. A unit's has a gradient of norm ≤ C and a Hessian of norm ≤ β."""

    def sums(self, w: Array, limits: Limits, hessian: bool) -> tuple[Any, ...]:
        """Sum the gradients, count the curved terms and, if asked, sum the Hessians.

        Each unit's gradient is within the certificate's `slope_error` of the truth.
        """

    def steepness(self, limits: Limits) -> float:
        """Sum the terms' Lipschitz constants, roughly. It guides the search alone."""


class Penalty(Protocol):
    """A public convex function, made smooth by a `cap` on the curvature of each of its pieces.

    Its gradient has a norm of at most `lipschitz` and is `curvature`-Lipschitz.
    """

    @property
    def cap(self) -> float: ...

    @property
    def steepest(self) -> float:
        """The slope of its steepest piece, roughly. It guides the search alone."""

    @property
    def lipschitz(self) -> float: ...

    @property
    def curvature(self) -> float: ...

    def error(self, dim: int, reach: float) -> float:
        """Bound the error of the computed gradient, at a point of norm at most `reach`."""

    def capped(self, cap: float) -> "Penalty": ...

    def at(self, w: Array, hessian: bool) -> tuple[Array, Array | float]:
        """Return the gradient, and the Hessian if asked."""


class Point(NamedTuple):
    """Weights with the gradient there, the Hessian if asked for, and how many terms are curved.

    The gradient includes `of_penalty`. The Hessian leaves the penalty out. Two guesses guide the
    search: the passes that a Hessian here costs, and its relative error if it is a sample's.
    """

    w: Array
    gradient: Array
    hessian: Array | None
    curved: int
    of_penalty: Array | float = 0.0
    hessian_cost: float = 0.0
    hessian_error: float = 0.0


@dataclass(frozen=True, repr=False, eq=False)
class Objective:
    """sum of the terms / units + penalty + (regularization / 2)·‖w − center‖² + tilt·w.

    `tilt` may be off the true linear term by up to `tilt_error` in norm. There are at most
    `crowding` times `units` terms. It is a power of two, so that products with it are exact.
    """

    table: Table[Any]  # Of `Terms`.
    units: float
    limits: Limits
    regularization: float
    center: Array
    tilt: Array
    tilt_error: float
    penalty: Penalty | None = None
    crowding: float = 1.0

    @property
    def lipschitz(self) -> float:
        return self.crowding * self.limits.lipschitz

    @property
    def curvature(self) -> float:
        return self.crowding * self.limits.curvature

    def at(self, w: Array, *, hessian: bool) -> Point:
        """Differentiate at `w`."""
        limits = self.limits
        sums = self.table.sum(lambda terms: terms.sums(w, limits, hessian))
        gradient = sums[0] / self.units + self.regularization * (w - self.center) + self.tilt
        slope = 0.0 if self.penalty is None else self.penalty.at(w, hessian=False)[0]
        curved = min(sums[1] / self.table.size, 1.0)
        cost = self.table.is_local * curved * len(w) / _WEIGHTS_A_PASS
        if not hessian:
            return Point(w, gradient + slope, None, sums[1], slope, cost)
        matrix = sums[2] / self.units
        # The second term keeps the matrix positive definite through its own rounding.
        matrix[np.diag_indices(len(w))] += self.regularization + 1e-15 * np.trace(matrix)
        return Point(w, gradient + slope, matrix, sums[1], slope, cost)

    def mean_steepness(self) -> float:
        """Return the mean of the terms' Lipschitz constants."""
        limits = self.limits
        return float(self.table.sum(lambda terms: terms.steepness(limits)) / self.units)

    def capped(self, curvature: float) -> "Objective":
        """Return the objective under another cap, as a waypoint of the search."""
        return replace(self, limits=self.limits._replace(curvature=curvature / self.crowding))

    def roughened(self) -> "Objective":
        """Return the same objective with quicker Hessians, if the ridge covers their rounding."""
        rough = self.regularization >= _SINGLE_ROUNDING * self.curvature
        return replace(self, limits=self.limits._replace(rough=rough))

    def thinned(self, stride: int) -> "Objective":
        """Return the objective of one row in each `stride`, copied into memory, as a waypoint.

        The places vary, or a panel's period could put the same wave at all of them.
        """
        starts = np.arange(0, self.table.size, stride)
        lengths = np.minimum(stride, self.table.size - starts)
        table = self.table.take(starts + np.random.default_rng(0).integers(lengths)).kept()
        return replace(self, table=table, units=self.units * table.size / self.table.size)
