"""The public facts of a fit, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lipext._types import Array, Mask


@dataclass(frozen=True, kw_only=True, eq=False)
class Schema:
    """What is known without a look at the records.

    Attributes
    ----------
    size : int
        The number of records, or of persons.
    centers, scales : array of shape (p,)
        The user's values for the numeric columns, and NaN where there are none.
    flags : mask of shape (p,)
        The numeric columns whose dtype allows only 0 and 1.
    levels : tuple of int
        The number of levels of each nominal column.
    target : (float, float)
        A regressor's public centre and scale, or NaN for both.
    classes : int
        Zero for a regressor.
    class_weight : array of shape (classes,), "balanced" or None
    sparse, blanks, weighted, persons : bool
        Whether the numbers are a CSR array, whether anything may be missing, whether rows have
        weights, and whether the unit is the person.
    inference : bool
        Whether standard errors are wanted.
    """

    size: int
    epsilon: float
    centers: Array
    scales: Array
    flags: Mask
    levels: tuple[int, ...] = ()
    target: tuple[float, float] = (np.nan, np.nan)
    classes: int = 0
    class_weight: Array | str | None = None
    intercept: bool = True
    sparse: bool = False
    blanks: bool = False
    weighted: bool = False
    persons: bool = False
    inference: bool = False

    @property
    def width(self) -> int:
        """The numeric columns and the levels together."""
        return len(self.flags) + sum(self.levels)

    @property
    def models(self) -> int:
        """The linear scores that are fitted: one, or one for each of three or more classes."""
        return self.classes if self.classes > 2 else 1

    @property
    def unscaled(self) -> Mask:
        """The numeric columns whose scale has to be found."""
        return np.asarray(np.isnan(self.scales) & ~self.flags)


class Errors(NamedTuple):
    """Standard errors, and the degrees of freedom of the Student laws that match their tails."""

    deviations: Array
    freedom: Array


class Uncertainty(NamedTuple):
    """The errors of a model's coefficients, and of any linear function of them.

    Row k of `coefficients` and `intercepts` says how the model moves with the k-th weight of the
    fit. `errors` takes a column of such moves for each quantity.
    """

    coefficients: Array
    intercepts: Array
    errors: Callable[[Array], Errors]


class Model(NamedTuple):
    """Finite weights in the user's units.

    Attributes
    ----------
    coefficients : array of shape (models, width)
        For the numeric columns, and then for every level of each nominal one.
    intercepts : array of shape (models,)
    bounds : array of shape (2, p)
    centers : array of shape (p,)
        What stands in for a missing number.
    multinomial : bool
        Whether the scores are those of a softmax, and not of each class against the rest.
    uncertainty : Uncertainty or None
        None if no interval was wanted, or none is finite.
    """

    coefficients: Array
    intercepts: Array
    bounds: Array
    centers: Array
    multinomial: bool = False
    uncertainty: Uncertainty | None = None
