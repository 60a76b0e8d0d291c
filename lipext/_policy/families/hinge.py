"""The support vector machine."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from lipext._policy import settings
from lipext._policy.families.classes import Classification
from lipext._policy.rounds import Position, Terms
from lipext._trusted.losses.links import Kinked
from lipext._trusted.rows import linear
from lipext._types import Array


@dataclass(frozen=True)
class Hinge(Classification):
    """Finds the direction with a wide, rounded hinge, and then sharpens it."""

    @property
    def constant(self) -> Array:
        """The commoner class's side. Between even classes every score in [−1, 1] is as good."""
        return np.clip([6 * self.frequency - 3], -1.0, 1.0)

    @property
    def scale(self) -> float:
        return settings.LOGIT_SCALE / 2

    def loss(self, scale: float) -> linear.ScoreLoss:
        return linear.OfMargin(Kinked(0.0, 1.0), self.label, margin=1.0)

    def terms(self, now: Position) -> Terms:
        rows = now.kernel
        if now.shape.mean_weight < now.shape.heard:  # Clipping would undo the classes' weights.
            rows = rows.map(partial(linear.shortened, now.radius))
        # Whole groups of rows can end on the kink, so later smoothing costs in the first order.
        smoothing, order = (
            (settings.SHARP_KINK / 2, 1.0) if now.w[:-1].any() else (settings.KINK, 2.0)
        )
        records, curvature = rows.map(self.loss(1.0).records), 2 * self.variance
        return Terms(records, now.radius, curvature, 1 / 2, self.scale, smoothing, order)
