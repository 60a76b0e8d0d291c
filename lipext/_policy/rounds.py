"""The rounds of a fit. Each measures its levels, and is planned from the forecast.

`Localization` decides their number and what each may spend, for estimators and programs alike.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol

import numpy as np

from lipext._localization.recursive import Round, localize
from lipext._policy import settings
from lipext._policy.budget import Allowance, Chunk, sampled
from lipext._policy.forecast import Forecast, gradient_noise
from lipext._policy.levels import level_within
from lipext._trusted.domains.ball import Ball
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import linear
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
    tail : float
        A factor on the signal. The largest so far counts.
    """

    records: Kernel[Any]
    lipschitz: float
    curvature: float
    peak: float
    scale: float
    smoothing: float = 1.0
    order: float = 3.0
    tail: float = 1.0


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

    @property
    def heard_weight(self) -> float:
        """The mean weight of the units that have a say."""
        return self.mean_weight / self.heard

    def noise(self, worth: int, epsilon: float) -> float:
        """Return `gradient_noise` for a typical row and a slope of 1."""
        return gradient_noise(self.dim, self.norm, self.mean_weight * worth * epsilon)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Position(Generic[Chunk]):
    """Where a fit stands when a round begins, and what the round may spend.

    Attributes
    ----------
    w : array
        The weights so far, towards which the ridge pulls.
    scale : float
        The `Terms.scale` of the round before.
    radius : float
        The norm past which rows are weighted down, if the loss does that.
    """

    kernel: Kernel[Chunk]
    shape: Shape
    allowance: Allowance
    w: Array
    scale: float
    radius: float
    later_rounds: int

    @property
    def is_last(self) -> bool:
        return not self.later_rounds

    @property
    def noise(self) -> float:
        return self.shape.noise(self.kernel.worth, self.allowance.left)

    def share(self, factor: float) -> float:
        """Return the share of the rows to clip or weight down, whose bias then equals the noise."""
        return min(factor * math.sqrt(self.noise), settings.MOST_CLIPPED)

    def level(
        self,
        statistic: Callable[[Chunk], Array],
        guess: float,
        beyond: float,
        rows: Kernel[Chunk] | None = None,
    ) -> float:
        """Choose the level that about the share `beyond` of a statistic exceeds."""
        rows = rows or self.kernel
        return level_within(self.allowance, rows, statistic, guess, beyond, self.shape.stored)

    def rescaled(self, scale: float) -> float:
        """Return a measured scale, which must not fall too far in one round."""
        return max(scale, settings.LEAST_SHRINKING * self.scale, _LEAST_SCALE)


class Loss(Protocol):
    """What the rounds need of a family."""

    @property
    def is_bounded(self) -> bool: ...

    @property
    def first_noise(self) -> float: ...

    def terms(self, now: Position[Standard]) -> Terms: ...


def round_shares(noise: float, first_noise: float) -> Array:
    """Return the rounds' shares of ε, last round first, if one round would have this `noise`.

    There are as many as leave the first with less than `first_noise`, so that it learns something.
    """
    ratio = settings.ROUND_RATIO
    room = math.log(first_noise / noise) / 2 - math.log1p(ratio)
    count = min(max(1 + math.floor(room / -math.log(ratio)), 1), settings.MOST_ROUNDS)
    return np.asarray(ratio ** np.arange(count))


@dataclass(repr=False, eq=False)
class Localization(ABC, Generic[Chunk]):
    """Recursive localization, in which ε grows from round to round.

    Attributes
    ----------
    scale : float
        How far the last round's scores were from the best, roughly.
    radius : float
        As in `Position`.
    error : float
        The least share of its signal that a round was forecast to lose.
    """

    kernel: Kernel[Chunk]
    shape: Shape
    scale: float
    radius: float = field(init=False, default=math.inf)
    error: float = field(init=False, default=1.0)
    _pending: list[float] = field(init=False)
    _spare_rounds: int = field(init=False)

    @property
    def first_noise(self) -> float:
        """The most noise with which an early round earns its ε."""
        return settings.FIRST_NOISE

    @abstractmethod
    def _measure(self, now: Position[Chunk]) -> bool:
        """Choose a round's levels, and say whether they show that the fit has yet to settle."""

    @abstractmethod
    def _round(self, now: Position[Chunk]) -> Round:
        """Return the round for those levels, which spends the rest of the allowance."""

    def _localize(self, start: Array, epsilon: float) -> Array:
        """Spend `epsilon` on as many rounds as the evidence allows."""
        parts = round_shares(self.shape.noise(self.kernel.worth, epsilon), self.first_noise)
        self._pending = (epsilon * parts / parts.sum()).tolist()
        self._spare_rounds = settings.MOST_ROUNDS - len(parts)
        return localize(self._plans(), start)

    def _plans(self) -> Iterator[Callable[[Array], Round]]:
        while self._pending:
            yield self._plan

    def _plan(self, w: Array) -> Round:
        kernel, epsilon = self.kernel, self._pending.pop()
        is_last = not self._pending
        if not is_last:
            kernel, epsilon = self._sampled(epsilon, epsilon / (epsilon + sum(self._pending)))
        now = self._position(kernel, epsilon, w, len(self._pending))
        is_unsettled = self._measure(now)
        if is_last and is_unsettled and self._spare_rounds and now.noise < self.first_noise:
            self._pending = [now.allowance.spend(now.allowance.left * (1 - settings.ROUND_RATIO))]
            self._spare_rounds -= 1
        return self._round(now)

    def _sampled(self, epsilon: float, part: float) -> tuple[Kernel[Chunk], float]:
        """Return the units and the ε of an early round, which has this `part` of what is left."""
        kernel, stored = self.kernel, self.shape.stored
        if kernel.size * stored <= settings.LARGE_TABLE:
            return kernel, epsilon
        units = min(part * kernel.size / 2, 2 * settings.LARGE_TABLE // stored)
        return sampled(kernel, epsilon, stored, units)

    def _position(
        self, kernel: Kernel[Chunk], epsilon: float, w: Array, later_rounds: int = 0
    ) -> Position[Chunk]:
        return Position(
            kernel=kernel,
            shape=self.shape,
            allowance=Allowance(epsilon, heard=self.shape.heard),
            w=w,
            scale=self.scale,
            radius=self.radius,
            later_rounds=later_rounds,
        )


@dataclass(repr=False, eq=False)
class Rounds(Localization[Standard]):
    """Fits a linear model's weights, and remembers what the last check needs.

    Attributes
    ----------
    slopes : list of float
        The slope at which each round has clipped a typical row.
    """

    loss: Loss
    slopes: list[float] = field(default_factory=list)
    _tail: float = field(init=False, default=0.0)
    _last: Array = field(init=False)
    _terms: Terms = field(init=False)

    @property
    def first_noise(self) -> float:
        return self.loss.first_noise

    def run(self, start: Array, epsilon: float) -> Array:
        """Spend `epsilon`, and return the weights."""
        now, self._last = self._position(self.kernel, epsilon, start), start
        if self.loss.is_bounded:
            self.radius = now.level(linear.norms, self.shape.norm, now.share(settings.SHORTENING))
        return self._localize(start, now.allowance.left)

    def _measure(self, now: Position[Standard]) -> bool:
        terms = self._terms = self.loss.terms(now)
        self.scale, self._tail = terms.scale, max(self._tail, terms.tail)
        slope = terms.lipschitz / self.shape.norm
        self.slopes.append(min(slope, 1.0) if self.loss.is_bounded else slope)
        return terms.scale < settings.UNSETTLED * now.scale

    def _round(self, now: Position[Standard]) -> Round:
        terms, shape, w = self._terms, self.shape, now.w
        usual = settings.SIGNAL * terms.scale**2
        moved, self._last = float(np.linalg.norm(w - self._last)), w
        unseen = settings.UNSEEN * math.sqrt(usual) * now.noise ** (1 / 8)
        # Long rows that the radius leaves whole need more curvature than a typical one.
        stretch = self.radius / (2 * shape.norm) if self.loss.is_bounded else 1.0
        forecast = Forecast(
            census=now.kernel.census,
            epsilon=min(now.allowance.left, now.kernel.remaining),
            dim=len(w),
            lipschitz=terms.lipschitz,
            curvature=terms.curvature * shape.mean_weight,
            peak=terms.peak * shape.square * max(stretch, 1.0),
            signal=self._tail * (usual + settings.FURTHER * moved**2),
            smoothing=settings.SMOOTHING * terms.smoothing * usual,
            order=terms.order,
            unseen=unseen if shape.may_be_empty else math.inf,
        )
        radius = settings.SEARCH_RADIUS * math.sqrt(forecast.signal) + float(np.linalg.norm(w))
        ball = Ball(len(w), radius, w)
        step, error = forecast.best(ball._geometry)
        self.error = min(self.error, error / forecast.signal)
        return Round(terms.records, step, ball, w)
