"""An affine change of variables, w = origin + basis·u. Both are public, or have been released."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from lipext._trusted.losses.declared.program import BoundProgram
from lipext._types import Array


@dataclass(frozen=True, eq=False, repr=False)
class Coordinates:
    """The weights w as a function of the variables u, of which there may be fewer.

    Products are sparse. They keep a record's numbers apart from those of the others, to the last
    bit, and take no time for the zeros of a basis that only scales and centres.
    """

    origin: Array
    basis: Array

    @classmethod
    def identity(cls, dim: int) -> "Coordinates":
        return cls(np.zeros(dim), np.eye(dim))

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.basis.shape[1]

    def weights(self, u: Array) -> Array:
        return np.asarray(self.origin + self.basis @ u)

    def flatten(self, rows: Array) -> tuple[Array, Array]:
        """Return the a and b with ``rows @ w == a @ u + b``, for rows along the last axis."""
        both = (self._transposed @ rows.reshape(-1, rows.shape[-1]).T).T
        both = both.reshape(*rows.shape[:-1], self.dim + 1)
        return np.ascontiguousarray(both[..., :-1]), np.ascontiguousarray(both[..., -1])

    def of(self, program: BoundProgram) -> "InCoordinates":
        """Return a function of the weights as one of the variables."""
        return InCoordinates(program, self.origin[:, None], sparse.csr_array(self.basis))

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return sparse.csr_array(np.vstack([self.basis.T, self.origin]))


@dataclass(frozen=True, eq=False, repr=False)
class InCoordinates:
    """A bound program whose points, one column for each record, are variables."""

    program: BoundProgram
    origin: Array
    basis: sparse.csr_array

    def gradient(self, points: Array, multiples: Array) -> Array:
        weights = self.origin + self.basis @ points
        return np.asarray(self.basis.T @ self.program.gradient(weights, multiples))
