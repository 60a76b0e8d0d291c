"""Logistic regression, of one class against the rest or of all classes at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from lipext._policy import settings
from lipext._policy.families.base import Family
from lipext._policy.families.classes import Classification
from lipext._policy.intervals import equation as equations
from lipext._policy.rounds import Position, Terms
from lipext._policy.schema import Schema
from lipext._trusted.kernel.slopes import ProperScore
from lipext._trusted.losses.links import Softplus
from lipext._trusted.rows import linear, whitened
from lipext._trusted.rows.design import Standard
from lipext._types import Array

#: The most weights and classes of a multinomial fit, which has less noise but a larger Hessian.
_MOST_JOINT_WEIGHTS, _MOST_JOINT_CLASSES = 2048, 24


@dataclass(frozen=True)
class Logistic(Classification):
    """Weights long rows down, which unlike clipping leaves a true logistic model unbiased."""

    @property
    def constant(self) -> Array:
        return np.array([math.log(self.frequency / (1 - self.frequency))])

    @property
    def scale(self) -> float:
        return settings.LOGIT_SCALE

    @property
    def first_noise(self) -> float:
        """No level depends on the weights, so an early round only moves the ridge's centre."""
        return settings.FIRST_NOISE * settings.ROUND_RATIO**4

    @property
    def equation(self) -> equations.Equation:
        return _Equation(self)

    def loss(self, scale: float) -> linear.ScoreLoss:
        return linear.OfMargin(Softplus(), self.label)

    def terms(self, now: Position[Standard]) -> Terms:
        sharpening = min(settings.SHARPENING * math.sqrt(now.noise), settings.MOST_SHARPENING)
        link = ProperScore(1 + sharpening)
        records = now.kernel.map(linear.OfMargin(link, self.label).records)
        return Terms(records, now.radius, self._curvature, link.curvature, self.scale)

    @property
    def _curvature(self) -> float:
        return settings.UNEXPLAINED * self.variance

    def _models(self, frequencies: Array, schema: Schema) -> Sequence[Family]:
        is_small = schema.dim * schema.classes <= _MOST_JOINT_WEIGHTS
        if 2 < schema.classes <= _MOST_JOINT_CLASSES and is_small:
            return [Multinomial(frequency=1 / schema.classes, frequencies=tuple(frequencies))]
        return super()._models(frequencies, schema)


@dataclass(frozen=True)
class Multinomial(Logistic):
    """A score for each class."""

    frequencies: tuple[float, ...] = ()

    @property
    def constant(self) -> Array:
        logs = np.log(self.frequencies)
        return np.asarray(logs - logs.mean())

    @property
    def scale(self) -> float:
        return settings.LOGIT_SCALE * math.sqrt(len(self.frequencies) / 2)

    def loss(self, scale: float) -> linear.ScoreLoss:
        return linear.OfClasses(len(self.frequencies))

    def terms(self, now: Position[Standard]) -> Terms:
        records = now.kernel.map(self.loss(self.scale).records)
        return Terms(records, 2 * now.radius, self._curvature, 1.0, self.scale)


@dataclass(frozen=True)
class _Equation(equations.Equation):
    """The link itself weights long rows down by their columns alone, so nothing is clipped."""

    family: Logistic

    most_noise = settings.LOGIT_SCALE**2

    def terms(self, now: equations.Whitened) -> equations.Setting:
        link, radius = ProperScore(), now.radius / math.sqrt(now.shape.heard_weight)
        loss = whitened.Weighted(linear.OfMargin(link, self.family.label), now.w)
        curvature = settings.SEPARATED * self.family.variance
        return equations.Setting(loss, link.curvature * radius**2, curvature, 1.0, 1.0, radius)

    def review(
        self, now: equations.Whitened, terms: equations.Setting, solved: whitened.Solved
    ) -> equations.Review:
        """If a class is rare, few rows come near the cap."""
        lengths = partial(whitened.lengths, solved.curvatures)
        length = now.level(lengths, math.sqrt(terms.cap / 2), min(now.long_rows, 1 / 20))
        return equations.Review(solved.curvatures, min(length**2, terms.cap), terms.bias)
