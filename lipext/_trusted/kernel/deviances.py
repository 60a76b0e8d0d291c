"""Half the Poisson, Gamma or Tweedie deviance under a log link, with a bounded slope.

With r = log(μ/y) and α = 2 − power, a record of exposure e has the slope

    e·μ^(α − 1)·(μ − y) = A·(exp(α·r) − exp((α − 1)·r)),   where A = e·y^α is the row's weight.

Let E(s) be exp(s) up to s = 0 and 1 + s beyond, and c = log(A/κ). The kernel uses

    line(r) = κ·(E(c + α·r) − E(c + (α − 1)·r)),

which is that slope while both exponentials, times A, are at most κ, and is zero at r = 0 always.
Since 0 < E′ ≤ 1, it rises at a rate between 0 and κ·(α + (1 − α)) = κ, whatever c is. So `soften`
gives it the three properties of `slopes`.

*Rounding.* The term is defined by the computed c, which depends on the row alone. |line|/κ is the
integral of E′ over an interval of length |r|, and is computed as a sum of two parts that are not
negative. As E″ ≤ E′, an error in the interval's upper end is a relative error of no more in the
integral: at most 2·|c| + 4 roundoffs, with |c| ≤ 400. `soften` is concave in |line|, so it turns
this into as many roundoffs of L, which `slope_error` covers.
"""

import math
from dataclasses import dataclass

import numpy as np

from lipext._trusted.kernel.slopes import Bounds, Slopes, slopes, soften
from lipext._types import Array

_LARGEST_SHIFT = 400.0


@dataclass(frozen=True)
class Deviance:
    """The link of a variance proportional to μ^`power`. It is convex for powers from 1 to 2."""

    power: float
    steepest = math.inf

    def __post_init__(self) -> None:
        if not 1 <= self.power <= 2:
            raise ValueError(f"power must lie between 1 and 2, got {self.power}")


@slopes.register
def _deviance(link: Deviance, products: Array, offsets: Array, bounds: Bounds) -> Slopes:
    r, caps = products + offsets, bounds.caps
    rising, falling = 2.0 - link.power, link.power - 1.0  # Both are exact.
    shift = np.clip(np.log(bounds.weights / caps), -_LARGEST_SHIFT, _LARGEST_SHIFT)
    length, outer = np.abs(r), np.where(r > 0, rising, falling)
    end = shift + outer * length
    straight = np.minimum(np.maximum(end, 0.0), length)
    top = np.exp(np.minimum(end, 0.0))
    drop = top * np.expm1(straight - length)
    scale = caps * (bounds.weights > 0)
    first, bending = soften(np.copysign(scale * (straight - drop), r), caps, bounds.limits, bounds)
    return Slopes(first, bending * (scale / caps) * (top + (1 - outer) * drop))
