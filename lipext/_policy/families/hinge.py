"""The support vector machine."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from lipext._policy import settings
from lipext._policy.budget import Stage
from lipext._policy.checks import Judge
from lipext._policy.families.classes import Classification
from lipext._policy.rounds import Position, Terms
from lipext._policy.schema import Schema
from lipext._trusted.kernel import Kernel
from lipext._trusted.losses.links import Kinked
from lipext._trusted.rows import linear
from lipext._trusted.rows.design import Standard
from lipext._types import Array


@dataclass(frozen=True)
class Hinge(Classification):
    """Finds the direction with a wide, rounded hinge, and then sharpens it."""

    @property
    def constant(self) -> Array:
        """The commoner class's side. Between even classes every score in [−1, 1] is as good."""
        return np.clip([12 * self.frequency - 6], -1.0, 1.0)

    @property
    def scale(self) -> float:
        return settings.HINGE_SCALE

    def loss(self, scale: float) -> linear.ScoreLoss:
        return linear.OfMargin(Kinked(0.0, 1.0), self.label, margin=1.0)

    def terms(self, now: Position[Standard]) -> Terms:
        rows = now.kernel
        if now.shape.mean_weight < now.shape.heard:  # Clipping would undo the classes' weights.
            rows = rows.map(partial(linear.shortened, now.radius))
        # Whole groups of rows can end on the kink, so later smoothing costs in the first order.
        smoothing, order = (
            (settings.SHARP_KINK / 2, 1.0) if now.w[:-1].any() else (settings.KINK, 2.0)
        )
        records, curvature = rows.map(self.loss(1.0).records), 2 * self.variance
        return Terms(records, now.radius, curvature, 1 / 2, self.scale, smoothing, order)

    def last_stage(self, schema: Schema) -> Stage | None:
        needs = max(
            settings.LEVEL_EVIDENCE * schema.models, settings.LEAST_SHARE / 2 * schema.evidence
        )
        return Stage("whether both classes are predicted", needs) if schema.intercept else None

    def last_step(self, judge: Judge, kernel: Kernel[Standard], w: Array, epsilon: float) -> Array:
        """A fit that almost never comes near the rarer class's side cannot beat the constant.

        It loses too little for the last check to see, so the rows that come near are counted.
        """
        (common,), rarer = self.constant, min(self.frequency, 1 - self.frequency)
        nearness = partial(linear.nearness, common)
        few = max(
            rarer * judge.rounds.shape.heard * kernel.size / 8 - settings.SAFE_ODDS / epsilon, 0.0
        )
        prior, levels = np.exp([0.0, -settings.SAFE_ODDS]), np.array([-1 / 2, np.inf])
        predicts_both = judge.scored(kernel, w).level(nearness, levels, prior, epsilon, few)
        return w if predicts_both or abs(common) < 1 else np.append(0 * w[:-1], common)
