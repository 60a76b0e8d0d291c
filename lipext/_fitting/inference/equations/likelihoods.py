"""The equations of the logistic loss and of the log links."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lipext._fitting.design import Standard
from lipext._fitting.inference import settings
from lipext._fitting.inference.equations.base import Equation, Review
from lipext._fitting.inference.stage import Stage, Terms
from lipext._fitting.inference.whitening import White
from lipext._fitting.levels import choose_level
from lipext._fitting.log_linear import LogLinear
from lipext._trusted.kernel.scores import ProperScore
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._types import Array

#: The part of the indicator's variance that is left as curvature if the classes are well separated.
_SEPARATED = 0.1
#: The most of the rows whose logistic curvature is understated.
_UNDERSTATED = 0.05
#: The cap on a log link's curvature lets the means grow by this factor during a round.
_DRIFT = 1.3


class Logistic(Equation):
    """The link itself weights long rows down by their columns alone, so nothing is clipped."""

    priority = 5.0

    def terms(self, now: Stage) -> Terms:
        link: Any = ProperScore()

        def records(rows: White) -> LinearRecords:
            signs = 1 - 2 * rows.target
            return LinearRecords(
                link, rows.features, signs * rows.scores, signs, weights=rows.weights
            )

        radius = now.radius / math.sqrt(now.mean_weight)
        cap, hessian = link.curvature * radius**2, _SEPARATED * now.scale**2
        return Terms(records, radius, cap, hessian, now.scale, bending=1.0, level=radius)

    def review(self, now: Stage, terms: Terms, softness: float) -> Review:
        """If a class is rare, few rows come near the cap."""
        review = super().review(now, terms, softness)

        def traces(rows: White) -> Array:
            return np.where(rows.weights > 0, rows.squares * review.curvatures(rows), np.nan)

        beyond = min(settings.LONG_ROWS.at(now.scarcity), _UNDERSTATED)
        cap = choose_level(now.kernel, traces, usual=terms.cap / 2, beyond=beyond, spare=now.spare)
        return review._replace(cap=min(cap, terms.cap))


@dataclass(frozen=True)
class LogLink(Equation):
    family: LogLinear

    @property
    def needs_refining(self) -> bool:
        """Where most targets are zero, they and not the pilot's error set the levels."""
        return self.family.positive > 0.5

    def curvatures(self, rows: White, scores: Array) -> Array:
        return self.family.curvatures(Standard(*rows[:3]), scores)

    def terms(self, now: Stage) -> Terms:
        def records(rows: White) -> LinearRecords:
            found = self.family.records(self._weighted(now, rows))
            return replace(found, offsets=found.offsets + rows.scores)

        def norms(rows: White) -> Array:
            """The link is exact until a row's slope reaches C, or its amount reaches β."""
            slopes = self.family.slopes(self._weighted(now, rows), now.scores(rows))
            lengths = np.sqrt(rows.squares)
            excess = np.maximum(np.abs(slopes), -slopes * lengths / now.radius)
            return np.where(rows.weights > 0, excess * lengths, np.nan)

        scale = now.scale if self.needs_refining else 1 / self.family.positive
        terms = now.clipped(norms, Terms(records, math.inf, math.inf, 1.0, scale, 1.0, math.inf))
        return terms._replace(cap=now.radius * (_DRIFT * now.radius + terms.lipschitz))

    def review(self, now: Stage, terms: Terms, softness: float) -> Review:
        """The expected curvature has no heavy tail, as the observed one has."""

        def curvatures(rows: White) -> Array:
            return self.family.curvatures(self._weighted(now, rows), now.scores(rows))

        return Review(curvatures, now.radius**2, terms.bias)

    def _weighted(self, now: Stage, rows: White) -> Standard:
        weights = now.weights(rows, self.curvatures(rows, now.scores(rows)))
        return Standard(rows.features, rows.target, weights)
