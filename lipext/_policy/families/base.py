"""What a fit asks of a family: its constant model, its loss, and each round's terms.

`ResidualFamily` holds what the losses of a residual share.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

import numpy as np
from scipy.special import ndtri

from lipext._policy import settings, targets
from lipext._policy.budget import Allowance, Stage
from lipext._policy.checks import Judge
from lipext._policy.intervals.equation import Equation
from lipext._policy.rounds import Position, Terms
from lipext._policy.schema import Schema
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import linear
from lipext._trusted.rows.design import Standard
from lipext._types import Array, Rows


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Baseline:
    """The best constant, and the units in which a fit starts from it.

    Attributes
    ----------
    kernel : Kernel
        The rows, with standardised targets and their last weights.
    families : sequence of Family
        One for each model to fit, with what was measured of its target.
    center, scale : float
        A standardised score s is `center` + `scale`·s for the user. A scale of 0 means that the
        target was not seen to vary.
    mean_weight : float
        The mean weight of a unit, where the largest is 1.
    high : float, optional
        The share of the rows whose standardised target is positive, if that is known.
    """

    kernel: Kernel[Rows]
    families: Sequence["Family"]
    mean_weight: float
    center: float = 0.0
    scale: float = 1.0
    high: float | None = None


class Family(ABC):
    """A loss of the linear score."""

    #: Whether the slope is bounded, so that only long rows need weighting down.
    is_bounded: ClassVar[bool] = True
    #: Whether far rows vote on their bounds. A loss of the margin gains little by it.
    votes_on_bounds: ClassVar[bool] = True
    #: The range within which standardised scores are held.
    score_bounds: tuple[float, float] = (-np.inf, np.inf)

    @abstractmethod
    def stage(self, schema: Schema) -> Stage | None:
        """Return the line of the plan for `baseline`, unless that needs no records."""

    @abstractmethod
    def baseline(
        self, kernel: Kernel[Rows], schema: Schema, mean_weight: float, allowance: Allowance
    ) -> Baseline:
        """Find the constant model."""

    @abstractmethod
    def terms(self, now: Position[Standard]) -> Terms:
        """Choose a round's levels, and return its loss."""

    @abstractmethod
    def loss(self, scale: float) -> linear.ScoreLoss:
        """Return the loss by which fits are judged, for residuals of this scale."""

    @property
    def constant(self) -> Array:
        """The standardised score of the constant model, or its scores if there are several."""
        return np.zeros(1)

    @property
    def scale(self) -> float:
        """A guess at the first round's `Terms.scale`."""
        return 1.0

    @property
    def equation(self) -> Equation | None:
        """The loss as an estimating equation, if it has intervals."""
        return None

    @property
    def bound(self) -> float:
        """The factor on the bounds of numeric columns."""
        return 1.0

    @property
    def first_noise(self) -> float:
        """The most noise with which an early round earns its ε."""
        return settings.FIRST_NOISE

    def range_stage(self, schema: Schema) -> Stage | None:
        """Return the line of the plan for `with_range`, unless that needs no records."""
        return None

    def with_range(self, kernel: Kernel[Rows], allowance: Allowance) -> Self:
        """Return the family with its `score_bounds` found."""
        return self

    def last_stage(self, schema: Schema) -> Stage | None:
        """Return the line of the plan for `last_step`, if the family has one."""
        return None

    def last_step(self, judge: Judge, kernel: Kernel[Standard], w: Array, epsilon: float) -> Array:
        """Return the final weights, given those that the last check has left."""
        return w


class ResidualFamily(Family):
    """A loss of the score less the target. Its constant model is a quantile of the target."""

    quantile: float = 0.5

    def stage(self, schema: Schema) -> Stage | None:
        return targets.stage(schema, targets.needs(self.quantile))

    def baseline(
        self, kernel: Kernel[Rows], schema: Schema, mean_weight: float, allowance: Allowance
    ) -> Baseline:
        location = targets.locate(
            kernel, schema, allowance, is_centered=schema.intercept, quantile=self.quantile
        )
        return self._at(location, kernel, mean_weight)

    def _at(self, location: targets.Location, kernel: Kernel[Rows], mean_weight: float) -> Baseline:
        return Baseline(
            kernel=location.standardised(kernel),
            families=[self],
            mean_weight=mean_weight,
            center=location.center,
            scale=location.scale,
        )

    @staticmethod
    def residual_scale(now: Position[Standard], beyond: float = 0.5) -> float:
        """Return the deviation of a normal law that has as many residuals `beyond` some level."""
        normal = float(-ndtri(beyond / 2))
        level = now.level(partial(linear.residuals, now.w), normal * now.scale, beyond)
        return now.rescaled(level / normal)
