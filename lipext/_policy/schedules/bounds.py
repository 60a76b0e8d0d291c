"""What the proved schedules share: how far a step's result lies from its exact minimiser."""

import math

from scipy.special import gammainccinv

from lipext._trusted.domains.base import Geometry
from lipext._trusted.kernel.steps import OutputStep
from lipext._trusted.noise.noise import GRID_BITS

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
