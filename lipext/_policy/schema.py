"""The public facts of an estimator's fit, and what the fit returns."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from lipext._trusted.frames.schema import Encoding
from lipext._trusted.kernel.census import Census
from lipext._types import Array, Index, Mask, Neighbors


@dataclass(frozen=True, kw_only=True, eq=False)
class Schema:
    """What is known without a look at the records.

    Attributes
    ----------
    size : int
        The number of records or of persons, or under add-remove a noisy count of them.
    epsilon : float
        What the count has left.
    encoding : Encoding
        The columns, before any level of text is kept.
    centers, scales : array of shape (p,)
        The user's values for the numeric columns, and NaN where there are none. An infinite scale
        leaves a column out.
    flags : mask of shape (p,)
        The numeric columns whose dtype allows only 0 and 1.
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
    encoding: Encoding
    centers: Array
    scales: Array
    flags: Mask
    target: tuple[float, float] = (np.nan, np.nan)
    classes: int = 0
    class_weight: Array | str | None = None
    sparse: bool = False
    blanks: bool = False
    weighted: bool = False
    persons: bool = False
    inference: bool = False
    neighbors: Neighbors = "replace"

    @property
    def intercept(self) -> bool:
        return self.encoding.baseline

    @property
    def worth(self) -> int:
        """The evidence that an ε of 1 buys."""
        return Census(self.size, self.neighbors).worth

    @property
    def evidence(self) -> float:
        return self.worth * self.epsilon

    @property
    def moment_evidence(self) -> float:
        """The evidence that counts for second moments."""
        return Census(self.size, self.neighbors).moment_worth * self.epsilon

    @property
    def unscaled(self) -> Mask:
        """The numeric columns whose scale must be found."""
        return np.isnan(self.scales) & ~self.flags

    def without(self, columns: Index) -> Self:
        """Return the schema in which these numeric columns are left out of the fit."""
        scales = self.scales.copy()
        scales[columns] = np.inf
        return replace(self, scales=scales)

    @property
    def models(self) -> int:
        """The linear scores that are fitted: one, or one for each of three or more classes."""
        return self.classes if self.classes > 2 else 1

    @property
    def dim(self) -> int:
        """The weights of one score, where each text column counts as two."""
        return max(self.encoding.width + 2 * len(self.encoding.text) + self.intercept, 1)

    @property
    def rank(self) -> int:
        """The weights that the rows can tell apart, where each text column counts as one."""
        return max(self.encoding.width + len(self.encoding.text) + self.intercept, 1)


class Errors(NamedTuple):
    """Standard errors, and the degrees of freedom of the Student laws that match their tails."""

    deviations: Array
    freedom: Array


class Model(NamedTuple):
    """A finite linear model in the user's units, with a column for each coefficient of `encoding`.

    Attributes
    ----------
    coefficients : array of shape (models, width)
    intercepts : array of shape (models,)
    bounds : array of shape (2, width)
    centers : array of shape (width,)
        What stands in for a missing number.
    score_bounds : (float, float)
        The lowest and the highest score.
    multinomial : bool
        Whether the scores are those of a softmax, and not of each class against the rest.
    errors : Errors or None
        Of the coefficients and then the intercept; None if none is wanted, or none is finite.
    warnings : tuple of str
        What the user should know of the columns, from released values.
    """

    encoding: Encoding
    coefficients: Array
    intercepts: Array
    bounds: Array
    centers: Array
    score_bounds: tuple[float, float] = (-np.inf, np.inf)
    multinomial: bool = False
    errors: Errors | None = None
    warnings: tuple[str, ...] = ()
