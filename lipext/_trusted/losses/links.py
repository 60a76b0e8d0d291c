"""The scalar convex functions φ of linear models, whose loss is φ(r) at r = a·w + b."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy.special import expit

from lipext._types import Array


@dataclass(frozen=True)
class Kinked:
    """Slope `left` below −`width`, slope `right` above `width`, and zero between.

    ``left ≤ right``, and a positive width needs ``left ≤ 0 ≤ right``.
    """

    left: float
    right: float
    width: float = 0.0

    @property
    def steepest(self) -> float:
        return max(abs(self.left), abs(self.right))

    def value(self, r: Array) -> Array:
        return self.slope(r) * (r - np.clip(r, -self.width, self.width))

    def slope(self, r: Array) -> Array:
        flat = min(max(0.0, self.left), self.right)
        return np.where(r > self.width, self.right, np.where(r < -self.width, self.left, flat))


@dataclass(frozen=True)
class Quadratic:
    """``curvature·r²/2``, continued linearly once its slope reaches ±`steepest`."""

    curvature: float = 1.0
    steepest: float = math.inf

    def value(self, r: Array) -> Array:
        slope = self.slope(r)
        return slope * (r - slope / (2 * self.curvature))

    def slope(self, r: Array) -> Array:
        return np.clip(self.curvature * r, -self.steepest, self.steepest)


@dataclass(frozen=True)
class Softplus:
    """``steepest·log(1 + exp(r))``."""

    steepest: float = 1.0

    @property
    def curvature(self) -> float:
        """The largest second derivative."""
        return self.steepest / 4

    def value(self, r: Array) -> Array:
        return self.steepest * np.logaddexp(0.0, r)

    def slope(self, r: Array) -> Array:
        return self.steepest * expit(r)


Link: TypeAlias = Kinked | Quadratic | Softplus

#: How a loss's slope behaves: it is constant, jumps between bounds, nears them smoothly, or grows.
#: A coupled loss is known only near each round's centre.
Growth: TypeAlias = Literal["affine", "kinked", "saturating", "growing", "coupled"]


def growth_of(link: Link) -> Growth:
    if isinstance(link, Kinked):
        return "affine" if link.left == link.right else "kinked"
    return "saturating" if isinstance(link, Softplus) else "growing"
