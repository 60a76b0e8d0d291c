"""What a program's fit minimises, and over what."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lipext._policy.programs.coordinates import Axes, within
from lipext._trusted.binding import Binding
from lipext._trusted.cones import ConeSet
from lipext._trusted.domains import sections
from lipext._types import Array

#: A point that need not keep away from its constraints is sought this near to them.
_AT_THE_EDGE = 2.0**-20


@dataclass(frozen=True, eq=False, repr=False)
class Formulation:
    """The mean of a loss plus its penalties, over a set in cone form that may be unbounded."""

    binding: Binding
    cones: ConeSet

    def feasible(self, point: Array, axes: Axes, length: float = 1.0) -> Array:
        """Return a point of the set near `point`. With barriers, it is about `length` inside."""
        margin = length * (1.0 if self.binding.has_barriers else _AT_THE_EDGE)
        return sections.inner_point(self.cones, point, margin * axes.basis)

    def basis(self, axes: Axes) -> Array:
        """Return the directions to search: those that keep the equalities, and matter at all."""
        is_tied = self.cones.weights.any(axis=0) | self.binding.penalized
        is_useless = axes.idle & ~axes.basis[is_tied].any(axis=0)
        return within(axes.basis[:, ~is_useless], self._normals)

    @cached_property
    def _normals(self) -> Array:
        return np.asarray(sections.hull(self.cones)[0])
