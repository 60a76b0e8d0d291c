"""A forecast of the error of phases on all records. It is a guide to choose by, not a bound.

It follows the distance to the optimum through the phases, on quadratic risks with a wide range of
curvatures. The flattest of these behave like the paper's hard instances, and the most curved like
a regression on standardised columns. Lengths are in units of the domain's radius, and slopes in
units of C.
"""

import math

import numpy as np

from lipext._trusted.domains.base import Geometry
from lipext._trusted.kernel.steps import ObjectiveStep, Step
from lipext._types import Array

#: Rounding kinks over a `width`, in units of a typical residual, loses this share times its square.
_SMOOTHING_COST = 0.01


def lost_share(dim: int, ridges: Array, tilts: Array, noises: Array, octaves: int = 14) -> Array:
    """Forecast the share of the signal lost by each row of phases.

    The arguments hold each phase's λ, its noise on the gradient and its noise on the weights.
    The curvatures span this many `octaves`.
    """
    curvatures = 2.0 ** np.arange(-float(octaves), 0) / math.sqrt(dim)
    square = np.ones((len(ridges), len(curvatures)))
    for ridge, tilt, noise in zip(*(a.T[:, :, None] for a in (ridges, tilts, noises)), strict=True):
        square = (ridge**2 * square + tilt**2) / (ridge + curvatures) ** 2
        square = np.minimum(square + noise**2, 4.0)
    return square @ curvatures / curvatures.sum()


def predict(steps: list[Step], geometry: Geometry) -> float:
    """Forecast the share of the signal that these phases lose."""
    dim, radius, last = geometry.dim, geometry.radius, steps[-1]
    ridges = [step.regularization * radius / step.lipschitz for step in steps]
    tilts = [
        spread(dim) * step.tilt_scale / (step.size * step.lipschitz)
        if isinstance(step, ObjectiveStep)
        else 0.0
        for step in steps
    ]
    noises = [(spread(dim) * step.noise_scale + step.distance) / radius for step in steps]
    width = last.lipschitz * math.sqrt(dim) / (last.curvature * radius) if last.curvature else 0.0
    lost = lost_share(dim, np.array([ridges]), np.array([tilts]), np.array([noises]))
    return float(lost[0]) + _SMOOTHING_COST * width**2


def spread(dim: int) -> float:
    """The root mean square norm of isotropic Laplace noise of scale 1."""
    return math.sqrt(dim * (dim + 1))
