"""The box: a lower and an upper bound on each weight."""

import numpy as np
from numpy.typing import ArrayLike

from lipext._errors import ModelError
from lipext._search.quadratics import minimize_in_box
from lipext._trusted.arithmetic import dot_bounds, norm_bound
from lipext._trusted.arrays import finite_array
from lipext._trusted.cones import Cone, ConeSet
from lipext._trusted.domains.base import Domain, describe
from lipext._trusted.domains.convex_set import Geometry
from lipext._types import Array


class Box(Domain):
    """The weights with ``lower <= w <= upper``.

    Parameters
    ----------
    lower, upper : arrays of shape (d,)
        Finite bounds. One of the two may be a scalar. Equal bounds fix a weight.
    """

    _error_growth = 0.0

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        lower, upper = _bounds("lower", lower), _bounds("upper", upper)
        shapes = {lower.shape, upper.shape} - {()}
        if len(shapes) != 1 or any(len(shape) != 1 or shape == (0,) for shape in shapes):
            raise ValueError(
                "lower and upper must be non-empty vectors of one length (one may be a scalar), "
                f"got shapes {lower.shape} and {upper.shape}"
            )
        self._lower, self._upper = (bound.copy() for bound in np.broadcast_arrays(lower, upper))
        crossed = np.flatnonzero(self._lower > self._upper)
        if crossed.size:
            raise ModelError(f"the box is empty: lower exceeds upper at index {crossed[0]}")
        with np.errstate(all="ignore"):
            self._center = self._lower + (self._upper - self._lower) / 2
            corner = np.maximum(self._upper - self._center, self._center - self._lower)
            self._geometry = Geometry.closed_form(
                dim=len(self._center),
                diameter=norm_bound(self._upper - self._lower),
                radius=norm_bound(corner),
                reach=norm_bound(np.maximum(np.abs(self._lower), np.abs(self._upper))),
            )

    def __repr__(self) -> str:
        return f"Box({describe(self._lower)}, {describe(self._upper)})"

    def _project(self, points: Array) -> Array:
        return np.clip(points, self._lower, self._upper)

    def _scaled_gap(self, points: Array, directions: Array) -> Array:
        return dot_bounds(directions, np.where(directions > 0, self._upper, self._lower) - points)

    def _span(self) -> Array:
        return np.eye(self.dim).compress(self._lower < self._upper, axis=1)

    def _descend(self, hessian: Array, gradient: Array, start: Array) -> Array:
        point = self._project(start)
        gradient = gradient + hessian @ (point - start)
        free = self._lower < self._upper
        block = hessian if free.all() else hessian[np.ix_(free, free)]
        point[free] = minimize_in_box(
            block, gradient[free], point[free], self._lower[free], self._upper[free]
        )
        return point

    def _cones(self) -> ConeSet:
        free = self._lower < self._upper
        blocks = Cone("zero", int((~free).sum())), Cone("nonneg", 2 * int(free.sum()))
        offset = np.concatenate([-self._lower[~free], -self._lower[free], self._upper[free]])
        columns = np.concatenate([np.flatnonzero(part) for part in (~free, free, free)])
        weights, rows = np.zeros((len(offset), self.dim)), np.arange(len(offset))
        weights[rows, columns] = np.where(rows < self.dim, 1.0, -1.0)
        return ConeSet(
            weights=weights,
            auxiliary=np.zeros((len(offset), 0)),
            offset=offset,
            cones=tuple(cone for cone in blocks if cone.size),
        )


def _bounds(name: str, value: ArrayLike) -> Array:
    """Return finite bounds; an infinite one is a fault of the model, not of the argument."""
    try:
        return finite_array(name, value)
    except ValueError as error:
        if str(error).endswith("infinity"):
            raise ModelError(f"the box is unbounded: {name} contains infinity") from None
        raise
