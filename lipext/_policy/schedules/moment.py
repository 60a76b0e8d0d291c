"""What the proved schedules rest on: the paper's assumption, and a bound on a step's error."""

import math
from dataclasses import dataclass

from scipy.special import gammainccinv

from lipext._trusted.domains.base import Geometry
from lipext._trusted.kernel.steps import OutputStep
from lipext._trusted.noise.noise import GRID_BITS
from lipext._validation import positive, real, settle

#: Smaller failure probabilities are shared out among phases only to underflow.
LEAST_FAILURE = 1e-300


def noise_quantile(dim: int, failure: float) -> float:
    """Return the norm, in units of the scale, that released noise exceeds with this probability."""
    return float(gammainccinv(dim, failure)) + math.sqrt(dim) * 2.0**-GRID_BITS


def step_error(step: OutputStep, geometry: Geometry, failure: float) -> float:
    """Bound the distance from a step's result to the exact minimiser of its extension.

    The terms are the noise, the solver's error, the projection's, and a closed-form step's cap on
    the curvature. The cap changes the objective by a function whose range is at most C²/β long.
    """
    error = noise_quantile(geometry.dim, failure) * step.noise_scale
    error += step.distance + geometry.projection_error
    if step.curvature:
        error += step.lipschitz / math.sqrt(step.curvature) / math.sqrt(step.regularization)
    return error


#: Levels of steepness stay between the inverse of this and this, far from overflow.
LARGEST_LEVEL = 2.0**100


@dataclass(frozen=True)
class MomentBound:
    """A public guess that E[sup over w of ‖∇f(w, z)‖**order] ≤ bound**order.

    It steers accuracy only. A wrong bound costs no privacy, but one computed from the private data
    does.

    Parameters
    ----------
    bound : float
        The paper's G_k.
    order : float, default 2
        The paper's k, at least 2.
    """

    bound: float
    order: float = 2

    def __post_init__(self) -> None:
        settle(self, positive, "bound")
        settle(self, real, "order")
        if not 1 / LARGEST_LEVEL <= self.bound <= LARGEST_LEVEL:
            raise ValueError(f"bound must lie between 1e-30 and 1e30, got {self.bound:g}")
        if self.order < 2:
            raise ValueError(f"order must be at least 2, got {self.order:g}")
