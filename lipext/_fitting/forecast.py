"""One model of a round's error, from which its C, β and λ follow. It is a guide, not a bound.

The error is the share of the signal that is lost. It has four parts.

- *Noise* and the *ridge's pull*, in directions whose variances follow `settings.SPECTRUM`.
- *Clipping*, which grows with the share of the records that are clipped.
- *Smoothing*, which grows as the cap β falls short of the curvature that a typical row would have.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lipext._fitting import settings

_RIDGES = 2.0 ** np.arange(-40, 8, 0.25)[:, None]
_SOFTNESSES = 2.0 ** np.arange(-12, 1.1, 0.5)


class Traits(NamedTuple):
    """How a loss weighs its biases against noise.

    Attributes
    ----------
    signal : float
        A usual variance of the best predictions, in standardised units.
    clipping : float
        The share of the records to clip, over the root of the noise's share of the signal.
    most_clipped : float
        The largest such share.
    smoothing : float
        The share of the signal that is lost if β is just a typical row's curvature.
    """

    signal: float
    clipping: float
    most_clipped: float
    smoothing: float


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """The public numbers of one round. `norm` and `square` are a typical row's ‖x‖ and ‖x‖₂²."""

    size: int
    epsilon: float
    dim: int
    norm: float
    square: float
    traits: Traits

    def noise(self, lipschitz: float) -> float:
        """Return the variance of the noise in the mean gradient, summed over the weights."""
        return 2 * self.dim * (2 * lipschitz / (self.size * self.epsilon)) ** 2

    @property
    def clipped(self) -> float:
        """The share of the records to clip, where the bias grows as fast as the noise falls."""
        traits = self.traits
        return min(traits.clipping * math.sqrt(self.noise(self.norm)), traits.most_clipped)

    def ridge_and_cap(
        self, lipschitz: float, hessian: float, peak: float, signal: float
    ) -> tuple[float, float]:
        """Return the λ and β of least error, for a link with this mean and peak curvature."""
        variances = np.array(settings.SPECTRUM)[:, None, None]
        shares = np.array(settings.SPECTRUM_SHARES)[:, None, None]
        signals = shares * variances**settings.SIGNAL_POWER
        signals *= signal / signals.sum()
        ridges = hessian * _RIDGES
        caps = _SOFTNESSES * ridges * self.size * self.epsilon / 2
        shortfall = peak * self.square / caps
        noise = self.noise(lipschitz) * (1 + settings.SOFTNESS_COST * _SOFTNESSES**2)
        stiffness = hessian * variances / (1 + shortfall**2) ** 0.5
        errors = (ridges**2 * signals + shares * variances * noise) / (stiffness + ridges) ** 2
        total = errors.sum(axis=0) / signal + self.traits.smoothing * shortfall**2 / (
            1 + shortfall**2
        )
        best = np.unravel_index(np.argmin(total), total.shape)
        return float(ridges[best[0], 0]), float(caps[best])
