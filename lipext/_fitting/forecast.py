"""One model of a round's error, from which its C, β, λ and split of ε follow. It is not a bound.

The error is the share of the signal that is lost. Its parts are:

- the *noise* and the *ridge's pull*, in directions whose variances follow `settings.SPECTRUM`;
- *clipping*, which grows with the share of the records that are clipped;
- *smoothing*, which grows as the cap β falls short of a typical row's own curvature;
- the noise that hides the *solver's error*, which rounding keeps above a multiple of 1/λ.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lipext._fitting import settings
from lipext._trusted.closed_form.certificate import distance_floor
from lipext._trusted.domains.base import Geometry

#: The candidates: λ over the mean curvature, the softness θ, and the solver's share of ε.
_RIDGES, _SOFTNESSES, _OUTPUT_SHARES = np.ix_(
    2.0 ** np.arange(-36, 12, 0.25),
    np.r_[2.0 ** np.arange(-48, -6, 2), 2.0 ** np.arange(-6, 1.1, 0.5)],
    np.array([0.004, 0.03, 0.2]),
)


class Choice(NamedTuple):
    """A step's λ and β, and the share of its ε that hides the solver's error."""

    ridge: float
    cap: float
    output_share: float


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """The public numbers of one round.

    Attributes
    ----------
    norm, square : float
        A typical row's ‖x‖ and ‖x‖₂².
    mean_weight : float
        The mean of the rows' weights, of which the largest is 1.
    has_levels : bool
        Whether a column may be empty, as that of a declared level can.
    """

    size: int
    epsilon: float
    dim: int
    norm: float
    square: float
    traits: settings.Traits
    mean_weight: float = 1.0
    has_levels: bool = False

    def variance(self, lipschitz: float) -> float:
        """Return the variance of the noise in the mean gradient, summed over the weights."""
        return 2 * self.dim * (2 * lipschitz / (self.size * self.epsilon)) ** 2

    @property
    def noise(self) -> float:
        """That variance for a typical row and a slope of 1: how scarce the evidence is."""
        return self.variance(self.norm / self.mean_weight)

    @property
    def clipped(self) -> float:
        """The share of the records to clip, where the bias grows as fast as the noise falls."""
        return min(self.traits.clipping * math.sqrt(self.noise), self.traits.most_clipped)

    def choose(
        self, lipschitz: float, hessian: float, peak: float, signal: float, geometry: Geometry
    ) -> Choice:
        """Return the step of least error, for a link with this mean and peak curvature."""
        hessian *= self.mean_weight
        ridges = hessian * _RIDGES
        caps = _SOFTNESSES * ridges * self.size * self.epsilon / 2
        shortfall = peak * self.square / caps
        noise = self.variance(lipschitz) * (1 + settings.SOFTNESS_COST * _SOFTNESSES**2)
        noise = noise / (1 - _OUTPUT_SHARES) ** 2
        variances, shares = np.array([settings.SPECTRUM, settings.SPECTRUM_SHARES])
        signals = shares * variances**settings.SIGNAL_POWER
        total = self.traits.smoothing * signal * shortfall**self.traits.order
        for variance, share, part in zip(
            variances, shares, signal * signals / signals.sum(), strict=True
        ):
            stiffness = hessian * variance / np.hypot(1, shortfall)
            total = (
                total + (ridges**2 * part + share * variance * noise) / (stiffness + ridges) ** 2
            )
        # The least distance that can be certified is linear in C, β and λ, over λ.
        tiny = 1e-9 * lipschitz
        flat, curved = (
            tiny * distance_floor(geometry, lipschitz, x * lipschitz, tiny, 0.0) for x in (0, 1e3)
        )
        floors = (flat + (curved - flat) * (caps + ridges) / (1e3 * lipschitz)) / ridges
        total += floors**2 * (
            1 + self.dim * (self.dim + 1) * (2 / (_OUTPUT_SHARES * self.epsilon)) ** 2
        )
        if self.has_levels:
            unseen = settings.UNSEEN * self.noise**0.1 * math.sqrt(signal)
            least = min(math.sqrt(self.variance(lipschitz) / self.dim) / unseen, ridges.max())
            total = np.where(ridges < least, np.inf, total)
        i, j, k = np.unravel_index(np.argmin(total), total.shape)
        return Choice(float(ridges[i, 0, 0]), float(caps[i, j, 0]), float(_OUTPUT_SHARES[0, 0, k]))
