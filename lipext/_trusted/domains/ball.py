"""The Euclidean ball."""

import numpy as np
from numpy.typing import ArrayLike

from lipext import _validation
from lipext._trusted.arrays import finite_vector
from lipext._trusted.domains.base import Domain, describe
from lipext._trusted.domains.euclidean import EuclideanBall


class Ball(EuclideanBall, Domain):
    """The weights within a Euclidean distance of a centre.

    Parameters
    ----------
    dim : int
        The number of weights.
    radius : float
        The largest distance from the centre.
    center : array of shape (dim,), optional
        The origin by default.
    """

    def __init__(self, dim: int, radius: float, center: ArrayLike | None = None) -> None:
        dim = _validation.count("dim", dim)
        radius = _validation.positive("radius", radius)
        middle = np.zeros(dim) if center is None else finite_vector("center", center, dim)
        super().__init__(middle, radius)

    def __repr__(self) -> str:
        center = f", center={describe(self._center)}" if self._center.any() else ""
        return f"Ball({self.dim}, {self.radius:g}{center})"
