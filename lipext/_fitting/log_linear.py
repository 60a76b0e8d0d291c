"""The rounds of a model of counts or amounts, whose mean is the exponential of the score.

A standardised row holds the logarithm of its rate as its target, and its exposure as its weight.
Both are relative to their means, so the mean curvature of the loss is about 1.
"""

from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from lipext._fitting import settings
from lipext._fitting.design import Standard, predictions
from lipext._fitting.families import Family
from lipext._fitting.levels import choose_level
from lipext._fitting.rounds import Round
from lipext._trusted.kernel.deviances import Deviance
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._types import Array

_TRAITS = settings.Traits(signal=0.2, clipping=4.0, most_clipped=0.3, smoothing=0.01)
#: If under this share of the targets is positive, no pilot can make the residuals much smaller.
_RARE, _RARE_TRAITS = 0.3, _TRAITS._replace(clipping=10.0, pilot_below=0.0)
#: The rows that are weighted down: this many for each that is clipped, and no more than this share.
_HEAVY, _MOST_HEAVY = 2.0, 0.5
#: The curvature that the cap should allow, as a part of the most that an unclipped row has.
_PEAK = 0.8
#: Gradients have long tails, so their level gets a steeper prior and more evidence than most.
_PULL, _EFFORT = 7.0, 3.0
#: A rate of zero counts as this far below the mean rate, in the logarithm.
_ZERO = -80.0


@dataclass(frozen=True)
class LogLinear(Family):
    """Poisson (`power` 1), Gamma (2) or Tweedie regression.

    Attributes
    ----------
    positive : float
        The share of the rows whose target is not zero, once that is known.
    usual_score : float
        The logarithm of the mean rate. It is zero unless there is no intercept to absorb it.
    footprint : int, optional
        That of the design, if its rows may be held in less memory than dense ones.
    """

    power: float
    positive: float = 1.0
    usual_score: float = 0.0
    footprint: int | None = None

    has_residuals, has_radius = False, False

    @property
    def traits(self) -> settings.Traits:
        traits = _RARE_TRAITS if self.positive < _RARE else _TRAITS
        return traits._replace(
            signal=traits.signal + self.usual_score**2,
            most_clipped=traits.most_clipped * self.positive,
        )

    def curvatures(self, rows: Standard, scores: Array) -> Array:
        """Return the expected second derivative of each row's loss: e·μ^(2 − power)."""
        return rows.weights * np.exp((2 - self.power) * scores)

    def slopes(self, rows: Standard, scores: Array) -> Array:
        """Return the derivative of each row's loss, unclipped: e·μ^(1 − power)·(μ − y)."""
        return -self.curvatures(rows, scores) * np.expm1(rows.target - scores)

    def changes(self, rows: Standard, scores: Array, moves: Array) -> Array:
        """Return what moving its score adds to each row's loss, by Simpson's rule."""
        start, middle, end = (self.slopes(rows, scores + part * moves) for part in (0, 0.5, 1))
        return moves * (start + 4 * middle + end) / 6

    def records(self, rows: Standard) -> LinearRecords:
        """Return the rows in the form that the kernel's link reads."""
        logs = np.maximum(rows.target, self.usual_score + _ZERO)
        signs = np.broadcast_to(1.0, len(logs))
        link: Any = Deviance(self.power)
        return LinearRecords(link, rows.features, -logs, signs, weights=self.curvatures(rows, logs))

    def fit(self, now: Round) -> tuple[Array, float]:
        """Weight down the rows that are expected to be steep, and clip those that still are.

        Weights that do not depend on the target leave a true model unbiased, as clipping does not.
        The scale that is returned is the slope at which a typical row is clipped.
        """
        norm, clipped = now.forecast.norm, now.forecast.clipped
        jump = 1 / self.positive - 1  # What one rare claim adds to a slope.

        def measure(rows: Standard) -> _Measured:
            scores = np.full(len(rows.target), self.usual_score)
            scores, norms = predictions(rows, now.w) if now.w.any() else scores, now.norms(rows)
            expected = (self.curvatures(rows, scores) + jump) * norms
            return _Measured(rows, expected, np.abs(self.slopes(rows, scores)) * norms)

        width, usual = self.footprint or len(now.w), (2 + jump) * norm
        measured = now.kernel.map(measure).kept(width)
        choose = partial(choose_level, measured, width=len(now.w))
        heavy = min(_HEAVY * clipped / self.positive, _MOST_HEAVY)
        heaviest = choose(
            attrgetter("expected"), usual=usual, beyond=heavy, spare=now.spare, octaves=1.0
        )
        level = choose(
            lambda chunk: chunk.factors(heaviest) * chunk.gradients,
            usual=2 * usual,
            beyond=clipped,
            spare=now.spare,
            pull=_PULL,
            effort=_EFFORT,
        )

        def records(chunk: _Measured) -> LinearRecords:
            weights = chunk.rows.weights * chunk.factors(heaviest)
            return self.records(chunk.rows._replace(weights=weights))

        peak = _PEAK * (heaviest / (1 + jump) + level) / norm
        step, domain = now.plan(level, 1 - clipped, peak)
        w = measured.map(records).kept(width).minimize(step, domain, now.w)
        return domain.project(w), level / norm


class _Measured(NamedTuple):
    """Rows with the norm that each one's gradient is expected to have, and the norm that it has."""

    rows: Standard
    expected: Array
    gradients: Array

    def factors(self, heaviest: float) -> Array:
        return np.fmin(heaviest / self.expected, 1.0)
