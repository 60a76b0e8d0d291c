"""Poisson, Gamma and Tweedie regression, whose mean is the exponential of the score.

A row's target is a rate and its weight an exposure. Their product is its *amount*.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from lipext._policy import settings, targets
from lipext._policy.budget import Allowance, Stage
from lipext._policy.checks import Judge
from lipext._policy.families.base import Baseline, Family
from lipext._policy.intervals import equation as equations
from lipext._policy.levels import choose_level, find_mean, means, share_of
from lipext._policy.rounds import Position, Terms
from lipext._policy.schema import Schema
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import linear, raw, whitened
from lipext._trusted.rows.design import Standard
from lipext._types import ROUNDOFF, Array, Rows


@dataclass(frozen=True)
class Tweedie(Family):
    """Poisson at a `power` of 1, and Gamma at 2.

    Attributes
    ----------
    positive : float
        The share of the rows with a say whose target is not zero, once that is known.
    usual : float
        The standardised score of the mean rate. It is zero unless there is no intercept.
    """

    power: float
    positive: float = 1.0
    usual: float = 0.0
    spread: float = 1.0
    score_bounds: tuple[float, float] = (-np.inf, np.inf)

    is_bounded = False

    def stage(self, schema: Schema) -> Stage:
        return Stage("the mean rate", targets.needs() + settings.TARGET_EVIDENCE)

    def baseline(
        self, kernel: Kernel[Rows], schema: Schema, mean_weight: float, allowance: Allowance
    ) -> Baseline:
        """Find the mean rate. A median of zero means that few rows tell of it, which costs more."""
        center, scale, _ = location = targets.locate(kernel, schema, allowance, is_centered=True)
        rate, positive = abs(center), 1.0
        may_have_zeros = self.power < 2 and center < 2 * scale and not allowance.is_last
        if may_have_zeros and allowance.evidence(kernel) > settings.TARGET_EVIDENCE:
            share, error = share_of(kernel, raw.is_positive, allowance)
            if share < allowance.heard - settings.SURE * error:
                positive = share / allowance.heard
        if scale:
            least = min(-center / scale, 0.0)
            # A rate that varies as much as its size is skewed, and too low a mean costs the most.
            guess = 1 + min(scale / (rate or scale), 1.0)
            needs = settings.TARGET_EVIDENCE / positive
            mean = targets.standard_mean(
                kernel, location, mean_weight, allowance, needs, guess=guess, least=least
            )
            rate = max(center + scale * mean, rate / 2)
        elif not rate:  # Too few rows are positive to show a scale, so they are taken for counts.
            (mean,), error = means(kernel, raw.weighted_targets, 0.0, 1.0, epsilon=kernel.remaining)
            rate = max(mean, error / 2) / mean_weight
        usual = math.log(np.clip(rate, math.ulp(0.0), np.finfo(float).max))
        center = usual * schema.intercept
        spread = min(max(scale / (rate or 1), ROUNDOFF), 1.0)
        found = replace(self, positive=positive, usual=usual - center, spread=spread)
        logs, unit = kernel.map(partial(raw.with_log_target, center)), float(scale > 0)
        return Baseline(
            kernel=logs, families=[found], mean_weight=mean_weight, center=center, scale=unit
        )

    @property
    def scale(self) -> float:
        return math.hypot(self.spread, self.usual / math.sqrt(settings.SIGNAL))

    @property
    def bound(self) -> float:
        return 1 / 2

    @property
    def first_noise(self) -> float:
        """Where most targets are zero, they and not the fit's error set the levels."""
        return settings.FIRST_NOISE * self.positive**4

    @property
    def equation(self) -> equations.Equation:
        return _Equation(self)

    def loss(self, scale: float) -> linear.OfRatio:
        return linear.OfRatio(self.power, self.usual, self.score_bounds[1])

    def terms(self, now: Position[Standard]) -> Terms:
        """Weight down the rows that are expected to be steep, and clip those that still are.

        Weights that do not depend on the target leave a true model unbiased, as clipping does not.
        """
        loss, norm, jump = self.loss(1.0), now.shape.norm, 1 / self.positive - 1
        # Half as many are clipped as under least squares, since these targets are more skewed.
        clipped = min(now.share(settings.CLIPPING / 2), settings.MOST_CLIPPED * self.positive / 2)
        usual, heavy = (2 + jump) * norm, min(4 * clipped / self.positive, 1 / 2)
        if now.later_rounds > 1:  # The means are still rough.
            rough = now.share(settings.SHORTENING * settings.CLIPPING)
            heavy = max(heavy, min(rough, settings.BULK))
        most = now.level(partial(loss.expected, now.w, jump), usual, heavy)
        rows = now.kernel.map(partial(loss.shortened, now.w, jump, most)).kept(now.shape.stored)
        level = now.level(
            partial(loss.gradient_norms, now.w), usual * min(now.scale, 1.0), clipped, rows
        )
        # Rare events may be too few to lift the level, and a fit that clips them all sinks to zero.
        level = max(level, most * min(now.scale, 1.0) * settings.LEAST_SHRINKING, jump * norm)
        peak = (most / (1 + jump) + level) / norm
        curvature = min(1 - clipped, peak)
        scale = min(level / most, 1.0) if now.w.any() or not self.usual else self.scale
        return Terms(
            rows.map(loss.records).kept(now.shape.stored), level, curvature, peak, scale, 0.3, 2.0
        )

    def last_stage(self, schema: Schema) -> Stage | None:
        needs = min(settings.BALANCE * math.sqrt(schema.evidence), schema.evidence / 4)
        is_useful = schema.intercept and needs > 2 * settings.RARE_EVIDENCE
        return Stage("the predicted total", needs) if is_useful else None

    def range_stage(self, schema: Schema) -> Stage:
        needs = max(2 * settings.LEVEL_EVIDENCE, settings.LEAST_SHARE / 4 * schema.evidence)
        return Stage("the range of the targets", needs)

    def with_range(self, kernel: Kernel[Rows], allowance: Allowance) -> Self:
        """It is the range in which targets were counted, widened. Zeros leave it open below."""
        heard = allowance.heard * self.positive

        def end(sign: float) -> float:
            epsilon = allowance.take(allowance.needs / 2 / self.positive)
            counted = max(1 / epsilon, 1.0)
            level = choose_level(
                kernel,
                partial(raw.rates, sign, self.usual),
                guess=1 + 2 * self.spread / self.positive,
                beyond=counted / (kernel.size * heard + counted),
                epsilon=epsilon,
                heard=heard,
            )
            margin = settings.RATE_MARGIN * max(epsilon, 1.0) ** 2  # It must not bind at a huge ε.
            return self.usual + sign * math.log1p(margin * max(level - 1, self.spread))

        low = end(-1.0) if self.positive == 1 else -np.inf
        return replace(self, score_bounds=(low, end(1.0)))

    def last_step(self, judge: Judge, kernel: Kernel[Standard], w: Array, epsilon: float) -> Array:
        """A tariff must predict the total, of which clipping takes a large part if it is skewed.

        A shift multiplies all means. The one that cancels the slopes is a ratio of two sums.
        """
        rows, heard = judge.scored(kernel, w).kept(3), judge.rounds.shape.heard
        curvature = judge.rounds.shape.mean_weight
        usual = judge.rounds.scale * judge.rounds.shape.heard_weight * (2 / self.positive - 1)
        # It must bind neither at a huge ε, nor on the few rows that are expected to have events.
        most = max(settings.WINDOW * max(epsilon, 1.0), usual / settings.WINDOW**2)
        if self.power < 2:
            statistic, part = partial(linear.curvatures, judge.loss), epsilon / 16
            (found,), error = means(rows, statistic, 0.0, settings.WINDOW * most, epsilon=part)
            trust, epsilon = 1 / (1 + (2 * error / curvature) ** 2), epsilon - part
            curvature = max(curvature + trust * (found - curvature), curvature / 4)
        slopes = partial(linear.downhill, judge.loss)
        # No slope is under minus its curvature, which for a Gamma is the row's weight.
        least = -1.0 if self.power == 2 else -most if self.positive < 1 else -np.inf
        allowance = Allowance(epsilon, heard=heard, is_last=True)
        slope, error = find_mean(rows, slopes, usual, allowance, least=least)
        # What was clipped is about as large as the noise, unless the level came out high.
        slope += min(error, settings.LOST_TAIL * usual / (epsilon * rows.size * heard))
        plausible = curvature * judge.rounds.scale / heard
        if self.positive < settings.BULK:  # The mean rate had more evidence than this step has.
            plausible /= 2
        plausible = max(plausible, slope - settings.SURE * error)
        slope /= 1 + (error / plausible) ** 2
        factor = max(1 + slope * heard / curvature, 1 / settings.RATE_MARGIN**2)
        return np.append(w[:-1], w[-1] + math.log(factor))


@dataclass(frozen=True)
class _Equation(equations.Equation):
    family: Tweedie

    is_bounded = False

    @property
    def most_noise(self) -> float:
        """An error in a score multiplies the mean, so it must be small however wide the spread."""
        return min(settings.SIGNAL * self.family.spread**2, 2 * settings.HARM)

    @property
    def needs_refining(self) -> bool:
        """Where most targets are zero, they and not the start's error set the levels."""
        return self.family.positive > 1 / 2

    def terms(self, now: equations.Whitened) -> equations.Setting:
        """The cap lets the means grow by a third during a round."""
        scale = now.scale if self.needs_refining else 1 / self.family.positive
        loss = now.weighted(self.family.loss(1.0))
        terms = now.clipped(equations.Setting(loss, math.inf, 1.0, scale, bending=1.0))
        return terms._replace(cap=now.radius * (4 / 3 * now.radius + terms.lipschitz))

    def review(
        self, now: equations.Whitened, terms: equations.Setting, solved: whitened.Solved
    ) -> equations.Review:
        """The expected curvature has no heavy tail, as the observed one has."""
        return equations.Review(now.weighted(terms.loss.loss).curvatures, now.radius**2, terms.bias)
