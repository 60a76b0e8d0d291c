"""The logistic loss and its sharper relatives, bounded by weighting the row."""

from dataclasses import dataclass

import numpy as np

from lipext._trusted.kernel.slopes import Bounds, Slopes, slopes
from lipext._types import Array


@dataclass(frozen=True)
class ProperScore:
    """The link whose slope is σ(m·r)^(1/m), for a `sharpness` m from 1 to 8. At 1 it is logistic.

    That is the logistic slope times a weight that does not depend on the label, so a true logistic
    model minimises it for every m. A larger m gives more say to the rows near the boundary.
    """

    sharpness: float = 1.0
    steepest = 1.0

    def __post_init__(self) -> None:
        if not 1 <= self.sharpness <= 8:
            raise ValueError(f"sharpness must lie between 1 and 8, got {self.sharpness}")

    @property
    def curvature(self) -> float:
        """The largest second derivative: that of t·(1 − tᵐ) over slopes t."""
        return float(self.sharpness / (self.sharpness + 1) ** (1 + 1 / self.sharpness))


@slopes.register
def _weighted(link: ProperScore, products: Array, offsets: Array, bounds: Bounds) -> Slopes:
    """Lower a from 1 until the slope a·t, which rises at a·t·(1 − tᵐ), obeys the bounds.

    With τ = θ·L/κ, property 3 asks that a·t·(1 + τ·(1 − tᵐ)) ≤ L for every t in [0, 1]. The left
    side is concave in t, and largest where tᵐ = min(1, (1 + 1/τ)/(m + 1)).
    """
    m, tau = link.sharpness, bounds.softness * bounds.limits / bounds.caps
    power = np.fmin(1.0, (1 + 1 / tau) / (m + 1))
    worst = np.where(power < 1, (1 + tau) * (m / (m + 1)), 1.0)
    binding = np.flatnonzero(worst > bounds.limits)  # A smaller `worst` changes no other row.
    worst[binding] *= _root(power[binding], m)
    top = np.fmin(np.fmin(1.0, bounds.caps / link.curvature), bounds.limits / worst)
    top *= np.minimum(bounds.weights, 1.0)  # A factor, so that weights keep their ratios.
    share = 1 / (1 + np.exp(-m * (products + offsets)))
    first = top * _root(share, m)
    return Slopes(first, first * (1 - share))


def _root(values: Array, m: float) -> Array:
    """Return the m-th roots of numbers in [0, 1], to a few roundoffs and quicker than `**`."""
    return values if m == 1 else np.asarray(np.exp(np.log(values) / m))
