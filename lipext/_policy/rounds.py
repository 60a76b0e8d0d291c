"""The rounds of a linear model. Each measures its levels, and is planned from the forecast."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from lipext._localization.recursive import Round, localize
from lipext._policy import settings
from lipext._policy.budget import Allowance, sampled
from lipext._policy.forecast import Forecast
from lipext._policy.levels import choose_level, level_evidence
from lipext._trusted.domains.ball import Ball
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import linear, numbers
from lipext._trusted.rows.design import Standard
from lipext._types import Array

#: Smaller residuals would drown in the rounding of the scores.
_LEAST_SCALE = 2.0**-24


class Terms(NamedTuple):
    """A round's loss, as a family has chosen it.

    Attributes
    ----------
    records : Kernel
        The view whose chunks the kernel minimises over.
    lipschitz : float
        The level C.
    curvature, peak : float
        The loss's mean and largest second derivative in the score, for a weight of 1.
    scale : float
        The size of the residuals, or of a usual score.
    smoothing, order : float
        As in `Forecast`.
    """

    records: Kernel[Any]
    lipschitz: float
    curvature: float
    peak: float
    scale: float
    smoothing: float = 1.0
    order: float = 3.0


@dataclass(frozen=True, kw_only=True)
class Shape:
    """What is known of the standardised rows.

    Attributes
    ----------
    norm, square : float
        A typical row's ℓ1 norm and squared Euclidean norm.
    stored : int
        The numbers that are stored of a row.
    heard, mean_weight : float
        The share of the units that have a say, and the mean weight, where the largest is 1.
    """

    dim: int
    norm: float
    square: float
    stored: int
    heard: float
    mean_weight: float
    may_be_empty: bool = False
    clipping: float = 1.0
    smoothing: float = 1.0

    def noise(self, size: int, epsilon: float) -> float:
        """Return `Forecast.noise` for a typical row and a slope of 1."""
        return 2 * self.dim * (2 * self.norm / (self.mean_weight * size * epsilon)) ** 2


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Position:
    """Where a fit stands when a round begins, and what the round may spend.

    Attributes
    ----------
    w : array
        The weights so far, towards which the ridge pulls.
    scale : float
        The `Terms.scale` of the round before.
    radius : float or None
        The norm past which rows are weighted down, once a round has chosen it.
    """

    kernel: Kernel[Standard]
    shape: Shape
    allowance: Allowance
    w: Array
    scale: float
    radius: float
    is_last: bool

    @property
    def noise(self) -> float:
        return self.shape.noise(self.kernel.size, self.allowance.left)

    def share(self, factor: float) -> float:
        """Return the share of the rows to clip or weight down, whose bias then equals the noise."""
        return min(factor * self.shape.clipping * math.sqrt(self.noise), settings.MOST_CLIPPED)

    def level(
        self,
        statistic: Callable[[Standard], Array],
        guess: float,
        beyond: float,
        rows: Kernel[Standard] | None = None,
    ) -> float:
        """Choose the level that about the share `beyond` of a statistic exceeds."""
        left, heard = self.allowance.left, self.shape.heard
        needed = level_evidence(beyond) / (self.kernel.size * heard)
        epsilon = self.allowance.spend(min(max(needed, left / 128), left / 4))
        return choose_level(
            rows or self.kernel,
            statistic,
            guess=guess,
            beyond=beyond,
            epsilon=epsilon,
            heard=heard,
            width=self.shape.stored,
        )

    def rescaled(self, scale: float) -> float:
        """Return a measured scale, which must not fall too far in one round."""
        return max(scale, settings.LEAST_SHRINKING * self.scale, _LEAST_SCALE)


class Loss(Protocol):
    """What the rounds need of a family."""

    @property
    def is_bounded(self) -> bool: ...

    @property
    def first_noise(self) -> float: ...

    @property
    def round_ratio(self) -> float: ...

    def terms(self, now: Position) -> Terms: ...


@dataclass(repr=False, eq=False)
class Rounds:
    """Fits weights by recursive localization, and remembers the last round's terms."""

    kernel: Kernel[Standard]
    shape: Shape
    loss: Loss
    scale: float
    radius: float = math.inf
    slope: float = 1.0
    last: Array = field(init=False)
    pending: list[float] = field(init=False)
    spare_rounds: int = 0

    def run(
        self, start: Array, epsilon: float, count: int | None = None, last: Array | None = None
    ) -> Array:
        """Spend `epsilon` on `count` rounds, or on as many as the evidence allows."""
        self.last = start if last is None else last
        if self.loss.is_bounded:
            now = self._position(self.kernel, epsilon, start, True)
            beyond = now.share(settings.SHORTENING)
            self.radius = now.level(linear.norms, self.shape.norm, beyond)
            epsilon = now.allowance.left
        parts = self.loss.round_ratio ** np.arange(count or self._count(epsilon))
        self.pending = (epsilon * parts / parts.sum()).tolist()
        self.spare_rounds = 0 if count else settings.MOST_ROUNDS - len(parts)
        return localize(self._plans(), start)

    def tail(self, start: Array, loss: linear.ScoreLoss, epsilon: float) -> float:
        """Return how many times as long as a normal one the tail of the slopes at `start` is."""
        now = self._position(self.kernel, epsilon, start, True)
        if epsilon * self.kernel.size * self.shape.heard < settings.TAIL_FROM:
            return 1.0
        rows = self.kernel.map(partial(linear.scored, start)).kept(3)
        sizes = partial(numbers.size_of, partial(linear.downhill, loss))
        bulk = now.level(sizes, min(self.scale, 1.0), 0.3, rows)
        far = now.level(sizes, 2.25 * bulk, 0.02, rows)
        return float(np.clip(far / bulk / 2.25, 1, 16))

    def _plans(self) -> Iterator[Callable[[Array], Round]]:
        while self.pending:
            yield self._plan

    def _count(self, epsilon: float) -> int:
        """Return the most rounds of which the first can still learn something."""
        noise, ratio = self.shape.noise(self.kernel.size, epsilon), self.loss.round_ratio
        room = math.log(self.loss.first_noise / noise) / 2 - math.log1p(ratio)
        return min(max(1 + math.floor(room / -math.log(ratio)), 1), settings.MOST_ROUNDS)

    def _plan(self, w: Array) -> Round:
        kernel, shape, epsilon = self.kernel, self.shape, self.pending.pop()
        is_last, part = not self.pending, epsilon / (epsilon + sum(self.pending))
        if not is_last and kernel.size * shape.stored > settings.LARGE_TABLE:
            units = min(part * kernel.size, 2 * settings.LARGE_TABLE // shape.stored)
            kernel, epsilon = sampled(kernel, epsilon, shape.stored, units)
        now = self._position(kernel, epsilon, w, is_last)
        terms = self.loss.terms(now)
        if is_last and self.spare_rounds and terms.scale < settings.UNSETTLED * self.scale:
            self.pending = [now.allowance.spend(now.allowance.left * (1 - settings.ROUND_RATIO))]
            self.spare_rounds -= 1
        self.scale, self.slope = terms.scale, terms.lipschitz / shape.norm
        usual = settings.SIGNAL * terms.scale**2
        moved, self.last = float(np.linalg.norm(w - self.last)), w
        forecast = Forecast(
            size=kernel.size,
            epsilon=min(now.allowance.left, kernel.remaining),
            dim=len(w),
            lipschitz=terms.lipschitz,
            curvature=terms.curvature * shape.mean_weight,
            peak=terms.peak * shape.square,
            signal=usual + settings.FURTHER * moved**2,
            smoothing=settings.SMOOTHING * terms.smoothing * usual * shape.smoothing,
            order=terms.order,
            has_empty_columns=shape.may_be_empty,
        )
        radius = settings.SEARCH_RADIUS * math.sqrt(forecast.signal) + float(np.linalg.norm(w))
        ball = Ball(len(w), radius, w)
        return Round(terms.records, forecast.step(ball._geometry), ball, w)

    def _position(
        self, kernel: Kernel[Standard], epsilon: float, w: Array, is_last: bool
    ) -> Position:
        return Position(
            kernel=kernel,
            shape=self.shape,
            allowance=Allowance(epsilon, 0.0, self.shape.heard),
            w=w,
            scale=self.scale,
            radius=self.radius,
            is_last=is_last,
        )

    def calibrate(self, w: Array, start: Array, intercept: bool, epsilon: float) -> Array:
        """Fit a factor on the scores, and the intercept again.

        Most of the bias of clipping, smoothing and the ridge lies in these two directions. Noise
        grows with the number of weights, so a round on two can afford far less of each.
        """
        move, constant = w - start, float(intercept)
        scored = self.kernel.map(partial(linear.scored, move)).kept(3)
        now = self._position(scored, epsilon, w, True)
        unit = now.level(linear.score_sizes, self.scale, settings.CHECK_CLIPPING) / 2.5
        shape = replace(
            self.shape,
            dim=2,
            norm=1.6,
            square=1.6,
            clipping=settings.CALIBRATION_CLIPPING,
            smoothing=settings.CAL_SMOOTH,
            stored=2,
            may_be_empty=False,
        )
        line = Rounds(
            scored.map(partial(linear.as_line, unit, constant)), shape, self.loss, self.scale
        )
        factor, shift = line.run(
            np.array([unit, start[-1]]), now.allowance.left, 1, np.array([0, start[-1]])
        )
        w = move * factor / unit
        w[-1] += shift * constant
        return np.asarray(w)
