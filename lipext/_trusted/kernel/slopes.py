"""The slope of a linear model's term, as a function of its argument r.

Each row has a `limit` L, a `cap` κ and a weight; `softness` θ is the step's. Whatever the link, the
weight and r are, each function here returns a slope y(r) that

1. never falls as r grows, so the term is convex;
2. lies within ±L;
3. rises at a rate of at most κ, and of at most κ·(1 − |y|/L)/θ if θ > 0.

Without κ and θ the term is the Lipschitz extension of the weighted link over all of R.
"""

import math
from dataclasses import dataclass
from functools import singledispatch
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from lipext._trusted.losses.links import Kinked, Quadratic, Softplus
from lipext._types import Array

_TINY = 2.0**-1000


class Slopes(NamedTuple):
    """The first and second derivative of each term in r."""

    first: Array
    second: Array


class Bounds(NamedTuple):
    """Each row's L, κ and weight, and θ. The weights are finite and not negative."""

    limits: Array
    caps: Array
    weights: Array | float = 1.0
    softness: float = 0.0


@singledispatch
def slopes(link: object, products: Array, offsets: Array, bounds: Bounds) -> Slopes:
    """Differentiate each term at r = product + offset."""
    raise TypeError(f"{type(link).__name__} is not a link")


def soften(line: Array, rates: Array, reach: Array, bounds: Bounds) -> Slopes:
    """Bend a function that rises at `rates` ≤ κ so that it nears ±`reach` exponentially.

    The map S is the identity until a zone z = θ·L·rate/κ from ±reach, and has the derivative
    (reach − |S|)/z beyond. So S(line) rises at a rate of at most κ·(reach − |S|)/(θ·L). That is
    property 3 for a slope m + S with |m| + reach ≤ L. `rates` must not depend on r.
    """
    if not bounds.softness:
        first = np.minimum(np.maximum(line, -reach), reach)
        return Slopes(first, rates * (first == line))
    zone = bounds.softness * bounds.limits * (rates / bounds.caps) + _TINY
    bend, size = np.minimum(zone, reach), np.abs(line)
    past = np.maximum(size - (reach - bend), 0.0) / zone
    gone = np.expm1(-past)
    first = np.copysign(np.minimum(size, reach - bend) - bend * gone, line)
    return Slopes(first, rates * (bend / zone) * (1 + gone))


def _ramp(r: Array, rates: Array, middle: Array, low: Array, high: Array, bounds: Bounds) -> Slopes:
    """Rise through `middle` at r = 0, and stop at `low` and `high`, which lie within ±L."""
    bent, second = soften(rates * r, rates, bounds.limits - np.abs(middle), bounds)
    line = middle + bent
    first = np.minimum(np.maximum(line, low), high)
    return Slopes(first, second * ((line == first) & (low < high)))


def _held(slope: float, bounds: Bounds) -> Array:
    """Weight a slope, which may be infinite, and clip it to ±L."""
    weighted = bounds.weights * (0.0 if math.isnan(slope) else min(max(slope, -1e300), 1e300))
    return np.minimum(np.maximum(weighted, -bounds.limits), bounds.limits)


@slopes.register
def _quadratic(link: Quadratic, products: Array, offsets: Array, bounds: Bounds) -> Slopes:
    top = np.abs(_held(link.steepest, bounds))
    rates = np.fmin(bounds.caps, bounds.weights * abs(link.curvature))
    return _ramp(products + offsets, rates, np.zeros(1), -top, top, bounds)


@slopes.register
def _kinked(link: Kinked, products: Array, offsets: Array, bounds: Bounds) -> Slopes:
    low, high, caps = _held(link.left, bounds), _held(link.right, bounds), bounds.caps
    if not link.width > 0:  # A ramp centred on the kink shifts the minimiser least.
        return _ramp(products + offsets, caps, (low + high) / 2, low, high, bounds)
    zero = np.zeros(1)
    # Each kink's position is rounded once, so that the sums below cancel without error.
    below = _ramp(products + (offsets + link.width), caps, zero, np.minimum(low, 0), zero, bounds)
    above = _ramp(products + (offsets - link.width), caps, zero, zero, np.maximum(high, 0), bounds)
    return Slopes(below.first + above.first, np.maximum(below.second, above.second))


@slopes.register
def _softplus(link: Softplus, products: Array, offsets: Array, bounds: Bounds) -> Slopes:
    """Replace the sigmoid by a line through its steepest point, until they meet.

    The line's rate is κ, or the sigmoid's own largest if that is less, so that `soften` spares a
    gentle row. The held sigmoid is convex below that anchor and concave above it. So wherever it is
    flatter than the line on average since the anchor, it is flatter than it at that point too.
    """
    r, limits = products + offsets, bounds.limits
    top = np.fmin(bounds.weights * abs(link.steepest), 2.0**100 * limits) + _TINY
    share, rates = 1 / (1 + np.exp(-r)), np.minimum(bounds.caps, top / 4)
    sigmoid, level = top * share, np.minimum(limits, top / 2)
    room = rates * np.abs(r - logit(level / top))
    capped = np.minimum(np.maximum(sigmoid, level - room), level + room)
    second = np.where(capped == sigmoid, np.minimum(sigmoid * (1 - share), rates), rates)
    first, bending = soften(np.minimum(capped, limits), rates, limits, bounds)
    return Slopes(first, bending * (second / rates) * (capped <= limits))


@dataclass(frozen=True)
class ProperScore:
    """The link whose slope is `steepest`·σ(m·r)^(1/m), for a `sharpness` m from 1 to 8.

    At 1 it is logistic. Otherwise it is that slope times a weight that does not depend on the
    label, so a true logistic model still minimises it. A larger m favours rows near the boundary.
    """

    sharpness: float = 1.0
    steepest: float = 1.0

    def __post_init__(self) -> None:
        if not 1 <= self.sharpness <= 8:
            raise ValueError(f"sharpness must lie between 1 and 8, got {self.sharpness}")
        if not self.steepest > 0:
            raise ValueError(f"steepest must be positive, got {self.steepest}")

    @property
    def curvature(self) -> float:
        """The largest second derivative over `steepest`: that of t·(1 − tᵐ) over slopes t."""
        return float(self.sharpness / (self.sharpness + 1) ** (1 + 1 / self.sharpness))


@slopes.register
def _weighted(link: ProperScore, products: Array, offsets: Array, bounds: Bounds) -> Slopes:
    """Lower a from `steepest` until the slope a·t, which rises at a·t·(1 − tᵐ), obeys the bounds.

    With τ = θ·L/κ, property 3 asks that a·t·(1 + τ·(1 − tᵐ)) ≤ L for every t in [0, 1]. The left
    side is concave in t, and largest where tᵐ = min(1, (1 + 1/τ)/(m + 1)).
    """
    m, tau = link.sharpness, bounds.softness * bounds.limits / bounds.caps
    power = np.fmin(1.0, (1 + 1 / tau) / (m + 1))
    worst = np.where(power < 1, (1 + tau) * (m / (m + 1)), 1.0)
    binding = np.flatnonzero(
        link.steepest * worst > bounds.limits
    )  # A smaller `worst` changes no other row.
    worst[binding] *= _root(power[binding], m)
    top = np.fmin(np.fmin(link.steepest, bounds.caps / link.curvature), bounds.limits / worst)
    top *= np.minimum(bounds.weights, 1.0)  # A factor, so that weights keep their ratios.
    share = 1 / (1 + np.exp(-m * (products + offsets)))
    first = top * _root(share, m)
    return Slopes(first, first * (1 - share))


def _root(values: Array, m: float) -> Array:
    """Return the m-th roots of numbers in [0, 1], to a few roundoffs and quicker than `**`."""
    return values if m == 1 else np.asarray(np.exp(np.log(values) / m))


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
    """Half the Poisson, Gamma or Tweedie deviance under a log link, with a bounded slope.

    With r = log(μ/y) and α = 2 − power, a record of exposure e has the slope

        e·μ^(α − 1)·(μ − y) = A·(exp(α·r) − exp((α − 1)·r)),   where A = e·y^α is the row's weight.

    Let E(s) be exp(s) up to s = 0 and 1 + s beyond, and c = log(A/κ). The kernel uses

        line(r) = κ·(E(c + α·r) − E(c + (α − 1)·r)),

    which is that slope while both exponentials, times A, are at most κ, and is zero at r = 0
    always. Since 0 < E′ ≤ 1, it rises at a rate between 0 and κ·(α + (1 − α)) = κ, whatever c is.
    So `soften` gives it the three properties above.

    *Rounding.* The term is defined by the computed c, which depends on the row alone. |line|/κ is
    the integral of E′ over an interval of length |r|, and is computed as a sum of two parts that
    are not negative. As E″ ≤ E′, an error in the interval's upper end is a relative error of no
    more in the integral: at most 2·|c| + 4 roundoffs, with |c| ≤ 400. `soften` is concave in
    |line|, so it turns this into as many roundoffs of L, which `slope_error` covers.
    """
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
