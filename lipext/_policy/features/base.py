"""What a fit asks of a kind of feature, and the simplest kind: the intercept."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from lipext._policy.budget import Allowance, Stage
from lipext._policy.schema import Schema
from lipext._trusted.frames.schema import Encoding
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows.design import Constant
from lipext._types import Array, Rows


class Feature(ABC):
    """All of a table's columns of one kind, as a block of standardised columns."""

    #: Whether one of its columns may be zero in every row.
    may_be_empty: ClassVar[bool] = False

    @classmethod
    def stage(cls, schema: Schema) -> Stage | None:
        """Return its line of the plan, if it has anything to learn from the records."""
        return None

    @classmethod
    @abstractmethod
    def find(cls, kernel: Kernel[Rows], schema: Schema, allowance: Allowance) -> Self:
        """Learn the block from the records. With no allowance, use what is public."""

    @property
    @abstractmethod
    def columns(self) -> Any:
        """The trusted map from a raw row to the block's columns: see `rows.design`."""

    @property
    @abstractmethod
    def typical(self) -> tuple[float, float]:
        """A guess at what the block adds to a row's ℓ1 norm, and to its squared Euclidean norm."""

    @abstractmethod
    def restore(self, weights: Array, encoding: Encoding) -> tuple[Array, Array]:
        """Return what its weights add to the coefficients and the intercepts. A row is a model."""

    @property
    def indicators(self) -> Array:
        """The value of each of its columns that is either that or 0, and 0 for the others."""
        return np.zeros(self.columns.width)

    @property
    def totals(self) -> Array:
        """The combinations of its columns that are 1 in every row, one a line."""
        return np.zeros((0, self.columns.width))

    def encoded(self, encoding: Encoding) -> Encoding:
        """Return the encoding with what the block has found, which names and saves coefficients."""
        return encoding

    def warnings(self, encoding: Encoding) -> list[str]:
        """Return what the user should know, from released values."""
        return []


@dataclass(frozen=True)
class Intercept(Feature):
    """A column of ones, or no column."""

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
