"""The sizes of a convex set, and how exactly it is projected onto in floating point."""

import math
from dataclasses import dataclass

from lipext._trusted.arithmetic import LARGEST_SIZE, round_up
from lipext._types import ROUNDOFF

#: `Geometry` speaks of the projections of points within this many diameters of the centre.
NEAR = 16
#: A localized set's tolerance, in units of its parent's. `localized.py` derives it.
LOCALIZED_TOLERANCE = 8


@dataclass(frozen=True)
class Geometry:
    """The public numbers of a domain W. Plans and certificates rely on each being an upper bound.

    Let y be the computed projection of a point p that is within 16 diameters of the centre.

    Attributes
    ----------
    dim : int
        The number of weights, d.
    diameter : float
        Bounds the distance between two points of W. The paper's D.
    radius : float
        Bounds the distance from the centre to a point of W.
    reach : float
        Bounds the norm of a point of W.
    tolerance : float
        y lies within this distance of W, and (p − y)·(u − y) ≤ tolerance·(‖p − y‖ + ‖u − y‖) for
        every u in W.
    projection_error : float
        y lies within this distance of the exact projection of p.
    refined_error : float
        The same for `_project_precisely`, where that does better. Read it as `precise_error`.
    """

    dim: int
    diameter: float
    radius: float
    reach: float
    tolerance: float
    projection_error: float
    refined_error: float = math.inf

    def __post_init__(self) -> None:
        if not self.reach <= LARGEST_SIZE or 0 < self.reach < 1 / LARGEST_SIZE:
            raise ValueError(
                f"the domain reaches {self.reach:.3g} from the origin, but only "
                f"{1 / LARGEST_SIZE:g} to {LARGEST_SIZE:g} is supported; rescale the weights"
            )

    @property
    def precise_error(self) -> float:
        """Bounds the distance from the result of `_project_precisely` to the exact projection."""
        return min(self.projection_error, self.refined_error)

    @classmethod
    def closed_form(cls, dim: int, diameter: float, radius: float, reach: float) -> "Geometry":
        """Return the geometry of a set whose projection is exact but for a few roundings."""
        error = rounding_tolerance(dim, reach)
        return cls(dim, diameter, radius, reach, tolerance=error, projection_error=error)

    @classmethod
    def with_tolerance(
        cls, dim: int, diameter: float, radius: float, reach: float, tolerance: float
    ) -> "Geometry":
        """Return the geometry of a set of whose projection only the tolerance is known."""
        return cls(dim, diameter, radius, reach, tolerance, _implied_error(tolerance, diameter))

    def perturbed(self, error: float) -> "Geometry":
        """Return the geometry when a projection's argument and result each carry a relative error.

        The argument p moves by at most error·(‖p − y‖ + reach), and y by error·reach. To first
        order that adds error·(diameter + 2·reach) to the tolerance. Doubling covers the second
        order, as the inequality is trivial unless ‖p − y‖ + ‖u − y‖ exceeds four tolerances.
        """
        tolerance = 2 * (self.tolerance + error * (self.diameter + 2 * self.reach))
        shift = error * (NEAR * self.diameter + 2 * self.reach)
        errors = (round_up(known + shift) for known in (self.projection_error, self.refined_error))
        return Geometry(self.dim, self.diameter, self.radius, self.reach, tolerance, *errors)

    def localized(self, radius: float) -> "Geometry":
        """Bound, field by field, the geometry of W ∩ B(c, radius) for every c in W."""
        radius = min(radius, round_up(self.diameter + LOCALIZED_TOLERANCE * self.tolerance))
        diameter = min(self.diameter, 2 * radius)
        tolerance = LOCALIZED_TOLERANCE * self.tolerance
        # The computed point is within `slip` of the exact projection for a radius r′ that is within
        # `slip` of r, and the projections for r and r′ are at most √|r² − r′²| apart.
        slip = self.projection_error + self.tolerance + 4 * NEAR * ROUNDOFF * diameter
        error = round_up(slip + math.sqrt(slip * (2 * radius + slip)))
        error = min(error, _implied_error(tolerance, diameter))
        return Geometry(self.dim, diameter, radius, self.reach, tolerance, error)


def rounding_tolerance(dim: int, reach: float) -> float:
    """Return the least tolerance that any domain states: that of a closed-form projection."""
    return 2 * (dim + 4) * ROUNDOFF * reach


def _implied_error(tolerance: float, diameter: float) -> float:
    """Bound the error e of a projection by its tolerance τ.

    Add the inequality of the computed point, at the exact one, to that of the exact point, at the
    point of W nearest to the computed one: e² ≤ 2τ·(distance from p to W + e).
    """
    return round_up(2 * tolerance + math.sqrt(2 * tolerance * (NEAR * diameter + tolerance)))
