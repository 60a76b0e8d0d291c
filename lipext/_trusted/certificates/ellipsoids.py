"""The ellipsoid method, which takes over on the general route when the searches have failed.

It needs subgradients and projections alone. It picks points, and weights for the cuts found there,
and those earn the same certificate as any search's. docs/proofs/searches.md counts its steps.
"""

import math

import numpy as np

from lipext._trusted.arithmetic import dots, matvec, polar, row_norms, vecmat
from lipext._trusted.certificates import boundary
from lipext._trusted.certificates.boundary import HalfSpaces
from lipext._trusted.domains.base import Domain
from lipext._types import Array

#: Each stage divides the bound on the shortest axis by e², so these bring it below a roundoff.
STAGES = 19


def stage_length(dim: int) -> int:
    """Return the number of cuts in a stage."""
    return 4 * dim * (dim + 1)


class Ellipsoids:
    """For each of several convex functions, a set ``center + axes @ z``, ‖z‖ ≤ 1."""

    def __init__(self, domain: Domain, count: int) -> None:
        self._domain = domain
        self._centers = np.tile(domain._center, (count, 1))
        self._axes = np.tile(2 * domain._geometry.radius * np.eye(domain.dim), (count, 1, 1))
        self._history: list[tuple[Array, Array, Array]] = []

    def queries(self) -> Array:
        """Return the points of the domain at which the next subgradients are wanted."""
        return boundary.nearest(self._domain, self._centers)

    def cut(self, queries: Array, gradients: Array) -> tuple[Array, HalfSpaces]:
        """Halve each ellipsoid. Return the multiples of half-spaces that joined the gradients."""
        dim = self._domain.dim
        multiples, spaces = self._walls(queries, gradients)
        lengths, normals = polar(gradients + multiples[:, None] * spaces.normals)
        widths, directions = polar(vecmat(normals, self._axes))
        steps = matvec(self._axes, directions)
        self._history.append((normals, np.nan_to_num(steps / widths[:, None]), lengths))
        self._centers = self._centers - steps / (dim + 1)
        along, across = dim / (dim + 1), dim / math.sqrt(max(dim * dim - 1, 1))
        squeeze = steps[:, :, None] * directions[:, None, :]
        self._axes = across * self._axes + (along - across) * squeeze
        return multiples, spaces

    def weights(self) -> Array:
        """Return, for each function, a weight for each cut so far, in any scale.

        Both ends of the shortest axis are bounded by the cuts, from the last back to the first.
        A cut with no slope was made at a minimiser, and is enough by itself.
        """
        shortest = np.linalg.svd(self._axes).U[:, :, -1]
        rests, weights = np.stack([shortest, -shortest]), []
        for normals, duals, _ in reversed(self._history):
            parts = np.maximum(dots(rests, duals), 0.0)
            rests -= parts[..., None] * normals
            weights.append(parts.sum(axis=0))
        lengths = np.column_stack([lengths for _, _, lengths in self._history])
        flat = lengths == 0
        scaled = np.column_stack(weights[::-1]) * (lengths.min(axis=1, keepdims=True) / lengths)
        return np.where(flat.any(axis=1, keepdims=True), flat, scaled)

    def _walls(self, queries: Array, gradients: Array) -> tuple[Array, HalfSpaces]:
        """Return as much of the domain's normal as lets a cut at the query pass by the centre."""
        domain, count = self._domain, len(queries)
        spaces = HalfSpaces(np.zeros_like(queries), np.full(count, -np.inf))
        falls = dots(gradients, queries - self._centers)
        outside = np.flatnonzero(falls > 0)
        if outside.size:
            centers = boundary.pull_in(domain, self._centers[outside])
            found = boundary.separating(domain, centers, queries[outside], 0.0)
            spaces.normals[outside], spaces.levels[outside] = found
        depths = spaces.levels + dots(spaces.normals, self._centers - domain._center)
        multiples = np.minimum(falls / depths, 2 * row_norms(gradients))
        return np.where(depths > 0, multiples, 0.0), spaces
