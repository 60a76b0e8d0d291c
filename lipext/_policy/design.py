"""The private coordinates of a fit: its blocks of features, and the way back from them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from lipext._policy.features import Feature, Numbers
from lipext._trusted.frames.schema import Encoding
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows.design import Columns, Mixing, Standard
from lipext._types import Array, Rows


@dataclass(frozen=True, eq=False)
class Design:
    """The blocks of a fit. `declared` is their encoding before they have found anything."""

    declared: Encoding
    numbers: Numbers
    others: tuple[Feature, ...]
    sparse: bool

    @property
    def features(self) -> tuple[Feature, ...]:
        return (self.numbers, *self.others)

    @cached_property
    def columns(self) -> Columns:
        return Columns(self.numbers.columns, tuple(each.columns for each in self.others))

    @cached_property
    def encoding(self) -> Encoding:
        encoding = self.declared
        for each in self.features:
            encoding = each.encoded(encoding)
        return encoding

    @property
    def dim(self) -> int:
        """The weights of one score."""
        return self.columns.width

    @property
    def has_intercept(self) -> bool:
        """Whether the last weight is that of a column of ones."""
        return self.declared.baseline

    @property
    def typical(self) -> tuple[float, float]:
        """A guess at a row's ℓ1 norm, and at its squared Euclidean norm."""
        norm, square = np.sum([each.typical for each in self.features], axis=0)
        return max(float(norm), 1.0), max(float(square), 1.0)

    @property
    def may_be_empty(self) -> bool:
        """Whether a column may be zero in every row."""
        return any(
            each.may_be_empty and each.columns.width > each.columns.filled for each in self.others
        )

    @property
    def indicators(self) -> Array:
        """As in `Feature`, for all the columns."""
        return np.concatenate([each.indicators for each in self.features])

    @property
    def totals(self) -> Array:
        """As in `Feature`, for all the columns."""
        return np.asarray(block_diag(*(each.totals for each in self.features)))

    def within(self, bounds: Array | float) -> Self:
        """Return the design with other bounds on its numeric columns."""
        return replace(self, numbers=self.numbers.within(bounds))

    def standardised(self, kernel: Kernel[Rows], mixing: Mixing | None = None) -> Kernel[Standard]:
        """Return the view of the rows in these coordinates.

        Sparse rows are slow to build. How many entries they have is private, so it is guessed.
        """
        stored = math.isqrt(self.columns.stored) if self.sparse else self.columns.stored
        return kernel.map(replace(self.columns, mixing=mixing).standardise).kept(stored)

    def unmixed(self, w: Array, mixing: Mixing) -> Array:
        """Return the weights that give the same scores without the `mixing`."""
        matrix = w.reshape(self.dim, -1).copy()
        matrix[mixing.places] = mixing.matrix.T @ matrix[mixing.places]
        matrix[-1] -= mixing.means @ matrix[mixing.places]  # They are 0 without an intercept.
        return matrix.ravel()

    @np.errstate(all="ignore")
    def restore(self, weights: Array) -> tuple[Array, Array]:
        """Return the coefficients and the intercept of each row of weights."""
        ends = np.cumsum([each.columns.width for each in self.features])
        parts = zip(self.features, np.split(weights, ends[:-1], axis=1), strict=True)
        coefficients, intercepts = zip(
            *(each.restore(own, self.encoding) for each, own in parts), strict=True
        )
        return np.sum(coefficients, axis=0), np.sum(intercepts, axis=0)
