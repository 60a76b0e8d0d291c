"""One model of a step's error, from which every default step is planned. It is not a bound.

The error is the mean square by which the scores miss the best ones. Its parts are:

- the *noise* and the *ridge's pull*, in directions whose variances follow a usual spectrum;
- *smoothing*, which grows as the cap β falls short of a typical record's own curvature;
- the noise that hides the *solver's error*, which rounding keeps above a multiple of 1/λ.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from lipext._localization.floors import certifiable_accuracy
from lipext._policy import settings
from lipext._trusted.closed_form.certificate import distance_floor
from lipext._trusted.domains.base import Geometry
from lipext._trusted.kernel.census import Census
from lipext._trusted.kernel.steps import ObjectiveStep
from lipext._types import Array

#: The candidates: λ over the mean curvature; the softness θ, finest near 1; the solver's share.
_RIDGES, _SOFTNESSES, _OUTPUT_SHARES = np.ix_(
    2.0 ** np.arange(-36, 12, 0.25),
    2.0 ** (1 - np.linspace(0, 7, 32) ** 2),
    np.array([0.004, 0.03, 0.2]),
)
#: An unbiased step has at least this λ over the mean curvature, and gives the solver this share.
_LEAST_RIDGE, _UNBIASED_OUTPUT_SHARE = 1e-5, 0.01


def gradient_noise(dim: int, level: float, evidence: float, euclidean: int | None = 0) -> float:
    """Return the variance of a step's noise in the mean gradient, summed over the weights."""
    per_weight = dim + 1 if euclidean is None else max(euclidean + 1, 2)
    return dim * per_weight * (2 * level / evidence) ** 2


def spectrum(signal: float) -> tuple[Array, Array, Array]:
    """Return, for each group of directions, its variance, its share of them, and its signal."""
    halves = 2.0 ** -np.arange(settings.SPECTRUM_DEPTH)
    return 1.5 * halves**2, halves / halves.sum(), signal * halves**2 / (halves**2).sum()


def error_after(
    error: Array, curvature: Array | float, ridge: Array, tilt: Array, noise: Array
) -> Array:
    """Return the error that a step leaves in each group of directions, given the `error` before.

    The groups lie along the last axis. `curvature` is the loss's in a direction of variance 1.
    `tilt` and `noise` are the summed variances of the noise on the gradient and on the weights.
    """
    variances, shares, _ = spectrum(1.0)
    pulled = (ridge**2 * error + shares * variances * tilt) / (curvature * variances + ridge) ** 2
    return np.asarray(pulled + shares * variances * noise)


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """What is known or guessed of a step of objective perturbation.

    Attributes
    ----------
    lipschitz : float
        The level C.
    curvature : float
        The mean loss's curvature in a direction of variance 1.
    peak : float
        The largest trace that a typical record's Hessian reaches.
    signal : float
        The error before the step.
    euclidean : int or None
        The step's norm, as in `ObjectiveStep`.
    smoothing, order : float
        A cap β adds the error `smoothing`·(`peak`/β)**`order`.
    unseen : float
        How far noise may move a weight that no record sees.
    """

    census: Census
    epsilon: float
    dim: int
    lipschitz: float
    curvature: float
    peak: float
    signal: float
    euclidean: int | None = 0
    smoothing: float = 0.0
    order: float = 3.0
    unseen: float = math.inf

    @property
    def evidence(self) -> float:
        return self.census.worth * self.epsilon

    @property
    def noise(self) -> float:
        return gradient_noise(self.dim, self.lipschitz, self.evidence, self.euclidean)

    def best(self, geometry: Geometry) -> tuple[ObjectiveStep, float]:
        """Return the step of least error, and that error. Free curvature ties β to θ·λ."""
        ridges = self.curvature * _RIDGES
        caps = _SOFTNESSES * ridges * self.census.worth * self.epsilon / 2
        errors = self._errors(ridges, caps, geometry)
        i, j, k = np.unravel_index(np.argmin(errors), errors.shape)
        chosen = float(ridges[i, 0, 0]), float(caps[i, j, 0]), float(_OUTPUT_SHARES[0, 0, k])
        return self._step(*chosen, geometry), float(errors[i, j, k])

    def unbiased(self, geometry: Geometry) -> ObjectiveStep:
        """Return a step that smooths nothing, with a ridge so weak that its pull can be undone.

        With β at `peak`, θ·λ is given. Both cost the square of their size, so they share it evenly.
        """
        product = 2 * self.peak / self.evidence
        softness = min(2 * math.sqrt(product / self.curvature), 1 / 2)
        ridge = max(product / softness, _LEAST_RIDGE * self.curvature)
        return self._step(ridge, self.peak, _UNBIASED_OUTPUT_SHARE, geometry)

    def _step(
        self, ridge: float, cap: float, output_share: float, geometry: Geometry
    ) -> ObjectiveStep:
        census = self.census
        moved = 2 * self.lipschitz / (census.worth * (self.curvature + ridge) * math.sqrt(self.dim))
        distance = min(
            settings.OUTPUT_NOISE * output_share * moved,
            settings.LARGEST_ERROR * math.sqrt(self.signal),
        )
        step = ObjectiveStep(
            size=census.size,
            neighbors=census.neighbors,
            crowding=census.crowding,
            epsilon=self.epsilon,
            lipschitz=self.lipschitz,
            regularization=ridge,
            accuracy=max(ridge * distance**2 / 2, np.finfo(float).tiny),
            curvature=cap,
            output_epsilon=output_share * self.epsilon,
            free_curvature=True,
            euclidean=self.euclidean,
        )
        return replace(step, accuracy=certifiable_accuracy(step, geometry))

    def _errors(self, ridges: Array, caps: Array, geometry: Geometry) -> Array:
        shortfall = self.peak / caps * np.sqrt(1 + _SOFTNESSES**2 / 2)
        tilt = self.noise * (1 + settings.SOFTNESS_COST * _SOFTNESSES**2)
        tilt = tilt / (1 - _OUTPUT_SHARES) ** 2
        hiding = self.dim * (self.dim + 1) * (2 / (_OUTPUT_SHARES * self.epsilon)) ** 2
        noise = self._least_distances(ridges, caps, geometry) ** 2 * (1 + hiding)
        each = (self.curvature / np.hypot(1, shortfall), ridges, tilt, noise)
        errors = error_after(spectrum(self.signal)[2], *(x[..., None] for x in each)).sum(axis=-1)
        # Softness also bends the steepest records a little, which matters only without noise.
        errors += self.smoothing * (shortfall**self.order + (_SOFTNESSES / 16) ** 2)
        least = min(math.sqrt(self.noise / self.dim) / self.unseen, ridges.max())
        return np.where(ridges < least, np.inf, errors)

    def _least_distances(self, ridges: Array, caps: Array, geometry: Geometry) -> Array:
        """The least distance that can be certified is linear in C, β and λ, over λ.

        Where projections are not exact, either their error or the root of their tolerance adds.
        """
        exact = replace(geometry, refined_error=geometry.tolerance)
        tiny, large = 1e-9 * self.lipschitz, 1e3 * self.lipschitz
        flat, curved = (
            tiny * distance_floor(exact, self.lipschitz, cap, tiny, 0.0) for cap in (0, large)
        )
        linear = (flat + (curved - flat) * (caps + ridges) / large) / ridges
        error = max(geometry.precise_error - geometry.tolerance, 0.0)
        root = np.sqrt(6 * geometry.tolerance * (self.lipschitz / ridges + geometry.diameter))
        return np.asarray(self.census.crowding * (linear + np.minimum(error * caps / ridges, root)))
