"""What a program's fit minimises, and over what."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lipext._policy.programs.coordinates import Axes, inverse_of, within
from lipext._trusted.arithmetic import NEGLIGIBLE
from lipext._trusted.binding import Binding
from lipext._trusted.cones import ConeSet
from lipext._trusted.domains import sections
from lipext._trusted.guard import contained
from lipext._types import Array


@dataclass(frozen=True, eq=False, repr=False)
class Formulation:
    """The mean of a loss plus its penalties, over a set in cone form that may be unbounded.

    `public` returns the terms without a record, as a CVXPY expression of the flat weights. Only an
    affine loss needs it.
    """

    binding: Binding
    cones: ConeSet
    public: Callable[[Any], Any] | None = None

    def feasible(self, point: Array, axes: Axes, length: float = 1.0) -> Array:
        """Return the nearest point of the set, or with barriers one about `length` inside it.

        Where the axes distort the set past resolving, nearness is judged in the user's own units.
        A result keeps the rounding error of a point that was far larger, so it is then moved again.
        """
        found = self._found(point, axes, length)
        while 0 < np.abs(found).max() < NEGLIGIBLE**0.5 * np.abs(point).max():
            point, found = found, self._found(found, axes, length)
        return found

    def _found(self, point: Array, axes: Axes, length: float) -> Array:
        for basis in (axes.basis, np.eye(len(point))):
            with contained():
                return self._nearest(point, basis, length)
        with contained():
            return sections.inner_point(self.cones, 0 * point, np.eye(len(point)))
        return point

    def _nearest(self, point: Array, basis: Array, length: float) -> Array:
        inner = sections.inner_point(self.cones, point, length * basis)
        if self.binding.has_barriers or np.array_equal(inner, point):
            return inner
        way = inverse_of(basis) @ (point - inner)
        near = sections.section(self.cones, inner, basis, 2 * float(np.linalg.norm(way)))
        nearest = near.project(way)
        return point if np.array_equal(nearest, way) else inner + basis @ nearest

    def basis(self, axes: Axes) -> Array:
        """Return the directions to search: those that keep the equalities, and matter at all."""
        is_tied = self.cones.weights.any(axis=0) | self.binding.penalized
        is_useless = axes.idle & ~axes.basis[is_tied].any(axis=0)
        return within(axes.basis[:, ~is_useless], self._normals)

    @cached_property
    def _normals(self) -> Array:
        return np.asarray(sections.hull(self.cones)[0])
