"""The set that a round searches. Constraints are left out of it for as long as they hold anyway.

Most projections are not exact, and the noise that hides their error grows with the radius.
"""

from dataclasses import dataclass

from lipext._trusted.cones import ConeSet
from lipext._trusted.coordinates import Coordinates
from lipext._trusted.domains.ball import Ball
from lipext._trusted.domains.base import Domain
from lipext._trusted.domains.box import Box
from lipext._trusted.domains.sections import section
from lipext._types import Array


@dataclass(frozen=True, repr=False, eq=False)
class Region:
    """The variables that are `allowed` near the origin, and those that are `searched`."""

    allowed: Domain
    searched: Domain

    @classmethod
    def around(cls, cones: ConeSet, here: Coordinates, radius: float, may_leave: bool) -> "Region":
        allowed = section(cones, here.origin, here.basis, radius)
        is_kept = allowed.diameter > 0 and (isinstance(allowed, Ball | Box) or not may_leave)
        return cls(allowed, allowed if is_kept else Ball(here.dim, radius))

    @property
    def leaves_out(self) -> bool:
        return self.searched is not self.allowed

    def nearest(self, u: Array) -> Array:
        """Return the allowed point for a result."""
        return self.allowed.project(u) if self.leaves_out else u
