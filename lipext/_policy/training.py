"""The fit of one model in known coordinates: its rounds, its bounds, and the last check."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from lipext._policy import checks, settings
from lipext._policy.budget import Stage
from lipext._policy.design import Design
from lipext._policy.families.base import Family
from lipext._policy.intervals import refit
from lipext._policy.intervals.equation import Equation
from lipext._policy.intervals.sandwich import Sandwich
from lipext._policy.rounds import Rounds, Shape
from lipext._policy.schema import Schema
from lipext._trusted.frames.rows import Rows
from lipext._trusted.kernel import Kernel
from lipext._types import Array


class Trained(NamedTuple):
    """Standardised weights, a matrix of columns by scores in C order, and what goes with them."""

    design: Design
    w: Array
    score_bounds: tuple[float, float] = (-np.inf, np.inf)
    sandwich: Sandwich | None = None

    @classmethod
    def constant(cls, design: Design, family: Family) -> Self:
        """Return the constant model, which is zero unless there is an intercept."""
        w = np.zeros((design.dim, len(family.constant)))
        if design.has_intercept:
            w[-1] = family.constant
        return cls(design, w.ravel())


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Training:
    """What all the models of one fit share. `heard` and `mean_weight` are as in `Shape`."""

    kernel: Kernel[Rows]
    design: Design
    heard: float
    mean_weight: float
    score_bounds: tuple[float, float]
    wants_errors: bool

    @staticmethod
    def stages(schema: Schema, family: Family) -> dict[object, Stage | None]:
        """Return the lines of the plan for the range of the scores, the vote and the check."""
        needs = max(settings.LEAST_SHARE * schema.evidence, settings.VOTE_EVIDENCE)
        can_vote = family.votes_on_bounds and not schema.flags.all()
        can_vote &= needs < schema.evidence / 8
        vote = Stage("how far the line holds", needs) if can_vote else None
        needs = settings.CHECK_EVIDENCE * schema.models
        check = Stage("check against a constant", needs)
        return {
            "range": family.range_stage(schema),
            "bounds": vote,
            "check": check,
            "last": family.last_stage(schema),
        }

    def run(
        self,
        family: Family,
        evidence: float,
        epsilon: float,
        vote: float,
        check: float,
        last: float,
    ) -> Trained:
        """Spend `epsilon`, of which `vote`, `check` and `last` are for the steps after the rounds.

        `evidence` is that of the whole fit, and says how far out rows could be counted.
        """
        bound = family.bound * settings.BOUND * math.cbrt(evidence / self.design.dim)
        bound = max(bound, settings.NEAREST)
        kernel, design = self.kernel, self.design.within(bound)
        vote *= bound > settings.NEAREST and bool(design.columns.numbers.width)
        cut = min(epsilon / 2 / (vote + check + last), 1.0)
        vote, check, last = cut * vote, cut * check, cut * last
        epsilon -= vote + check + last

        start = Trained.constant(design, family).w
        shape = self._shape(len(start))
        rounds = Rounds(design.standardised(kernel), shape, family, family.scale)
        w, sandwich, equation = start, None, family.equation
        if equation and (parts := self._shares_for_errors(equation, epsilon + last)):
            whole, loss = epsilon + last, family.loss(1.0)
            w = rounds.run(w, parts.start * whole)
            sandwich = refit.refit(kernel, design, equation, loss, rounds, w, parts, whole)
            left = 0.0 if sandwich else (kernel.remaining - vote - check) / whole
            epsilon, last = left * epsilon, left * last  # Without intervals, the fit goes on.
        w = sandwich.weights if sandwich else rounds.run(w, epsilon)

        judge = checks.Judge(
            family.loss(rounds.scale),
            shape,
            rounds.slope,
            rounds.scale,
            self.score_bounds,
            family.is_bounded,
        )
        rows = rounds.kernel
        if vote:
            design = judge.vote_on_bounds(kernel, design, w, bound, vote)
            rows = kernel.map(design.columns.standardise)
        usual = settings.CHECK_REACH * math.sqrt(settings.SIGNAL) * family.scale
        reach = float(np.clip(np.linalg.norm(w - start), usual / 2**20, usual))
        constant = family.constant * design.has_intercept
        excess = judge.loss_over_constant(rows, w, constant, reach, check)
        if sandwich and equation:  # Shrinking would bias the intervals, so it is all or nothing.
            if sandwich.is_harmful(excess, equation.most_noise):
                return Trained(design, start)
            return Trained(design, w, self.score_bounds, sandwich)
        w = start + excess.part_to_keep(rounds.error, family.is_skewed) * (w - start)
        if last:
            w = family.last_step(judge, rows, w, min(last, kernel.remaining))
        return Trained(design, w, self.score_bounds)

    def _shares_for_errors(self, equation: Equation, epsilon: float) -> refit.Division | None:
        """Return how to divide the fit's ε, if any interval is wanted and could be finite."""
        rank = self.design.dim - max(len(self.design.totals) - 1, 0)
        evidence = self.kernel.size * epsilon * math.sqrt(self.mean_weight * self.heard)
        return refit.divide(rank, evidence, equation) if self.wants_errors else None

    def _shape(self, dim: int) -> Shape:
        norm, square = self.design.typical
        return Shape(
            dim=dim,
            norm=norm,
            square=square,
            stored=self.design.columns.stored,
            heard=self.heard,
            mean_weight=self.mean_weight,
            may_be_empty=self.design.may_be_empty,
        )
