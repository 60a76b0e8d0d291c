"""The intercept, as a column of ones."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lipext._policy.budget import Allowance
from lipext._policy.features.base import Feature
from lipext._policy.schema import Schema
from lipext._trusted.frames.rows import Rows
from lipext._trusted.frames.schema import Encoding
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows.design import Constant
from lipext._types import Array


@dataclass(frozen=True)
class Intercept(Feature):
    """One column, or none."""

    width: int

    @classmethod
    def find(cls, kernel: Kernel[Rows], schema: Schema, allowance: Allowance) -> Self:
        return cls(int(schema.intercept))

    @property
    def columns(self) -> Constant:
        return Constant(self.width)

    @property
    def typical(self) -> tuple[float, float]:
        return self.width, self.width

    @property
    def totals(self) -> Array:
        return np.eye(self.width)

    def restore(self, weights: Array, encoding: Encoding) -> tuple[Array, Array]:
        return np.zeros((len(weights), encoding.width)), weights.sum(axis=1)
