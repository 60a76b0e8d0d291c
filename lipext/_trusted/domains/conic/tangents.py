"""How Newton's method sees a curved cone near one of its rays."""

from typing import NamedTuple

from lipext._types import ROUNDOFF, Array

#: Springs are no stiffer than the inverse of this. The multipliers carry the rest.
_SOFTEST = 1e-7


class Tangent(NamedTuple):
    """Near a ray, s is in the cone if cuts·s ≥ 0, at a cost of ‖spring·s‖²/2 in the Lagrangian."""

    cuts: Array
    spring: Array


def least_length(force: float) -> float:
    """Return the distance from a corner below which a spring under `force` stops stiffening."""
    return max(_SOFTEST * min(force, 1.0), 16 * ROUNDOFF)
