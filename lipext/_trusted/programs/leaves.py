"""The leaves in which a problem is written again for one record. None holds a private array."""

import cvxpy as cp
import numpy as np

from lipext._trusted.losses.declared.trees import Expression
from lipext._trusted.programs.algebra import holds
from lipext._trusted.programs.text import written
from lipext._types import Shape


class Field(cp.Parameter):
    """One record's row of the private array at `position`."""

    def __init__(self, shape: Shape, name: str, position: int) -> None:
        super().__init__(shape, name=name)
        self.position = position


class Weight(cp.Variable):
    """A variable that all records share. Its `free` entries lie in the flat vector from `start` on.

    `places` is None if every entry is free. Otherwise it numbers the free entry that each entry
    equals, where the number after the last stands for zero. `sign` is 1, -1, or 0 if there is none.
    """

    def __init__(
        self,
        shape: Shape,
        name: str,
        places: np.ndarray | None = None,
        free: int = 0,
        sign: int = 0,
    ) -> None:
        super().__init__(shape, name=name)
        self.places, self.free = places, self.size if places is None else free
        self.declared_sign = sign
        self.start = 0


class Own(cp.Variable):
    """One record's row of a variable that has a row for each record."""


class _OfTerm:
    term: Expression
    start: int = 0

    def name(self) -> str:
        return f"mean({written(self.term)})"


class Mean(_OfTerm, cp.Variable):
    """The mean over the units of a term with variables. `width` entries were added up in it."""

    def __init__(self, term: Expression, width: int) -> None:
        super().__init__(term.shape, nonneg=term.is_nonneg())
        self.term, self.width = term, width


class FixedMean(_OfTerm, cp.Parameter):
    """The mean of a term with no variable. If it stays a leaf, it is released before the solve."""

    def __init__(self, term: Expression, width: int) -> None:
        super().__init__(term.shape, nonneg=term.is_nonneg())
        self.term, self.width = term, width


class Moment(_OfTerm, cp.Variable):
    """The mean of an affine term, which lies in the vector of moments from `start` on."""

    def __init__(self, term: Expression) -> None:
        super().__init__(term.shape)
        self.term = term


MEANS = (Mean, FixedMean)


def mean_of(term: Expression, width: int) -> Expression:
    return (Mean if holds(term, cp.Variable) else FixedMean)(term, width)
