"""The fit of one model in known coordinates: its rounds, its bounds, and the last check."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from lipext._policy import checks, correlations, settings
from lipext._policy.budget import Stage
from lipext._policy.design import Design
from lipext._policy.families.base import Family
from lipext._policy.intervals import refit
from lipext._policy.intervals.equation import Equation
from lipext._policy.intervals.sandwich import Sandwich
from lipext._policy.rounds import Rounds, Shape
from lipext._policy.schema import Schema
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows.design import Mixing
from lipext._types import ROUNDOFF, Array, Rows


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
    """What all the models of one fit share. `heard` and `mean_weight` are as in `Shape`.

    The numeric columns are held within `bound` scales, and the rounds see them after the `mixing`.
    """

    kernel: Kernel[Rows]
    design: Design
    bound: float
    mixing: Mixing | None
    heard: float
    mean_weight: float
    wants_errors: bool

    @staticmethod
    def stages(schema: Schema, family: Family) -> dict[object, Stage | None]:
        """Return the lines of the plan for the steps before and after the rounds."""
        needs = min(settings.VOTE_EVIDENCE, settings.OPTIONAL_SHARE * schema.evidence)
        needs = max(needs, settings.LEAST_SHARE * schema.evidence)
        least = max(settings.RARE_EVIDENCE, settings.MAGNITUDE_EVIDENCE * schema.unscaled.sum())
        can_vote = family.votes_on_bounds and not schema.flags.all() and needs > least
        check = np.clip(settings.LEAST_SHARE * schema.evidence / settings.CHECK_EVIDENCE, 1, 2)
        check *= settings.CHECK_EVIDENCE * schema.models
        return {
            "range": family.range_stage(schema),
            "mixing": correlations.stage(schema),
            "bounds": Stage("how far the line holds", needs) if can_vote else None,
            "check": Stage("check against a constant", float(check)),
            "last": family.last_stage(schema),
        }

    def run(
        self, family: Family, epsilon: float, vote: float, check: float, last: float
    ) -> Trained:
        """Spend `epsilon`, of which `vote`, `check` and `last` are for what follows the rounds."""
        kernel, design = self.kernel, self.design
        vote *= self.bound > settings.NEAREST and bool(design.columns.numbers.width)
        cut = min(epsilon / 2 / (vote + check + last), 1.0)
        vote, check, last = cut * vote, cut * check, cut * last
        epsilon -= vote + check + last

        start = Trained.constant(design, family).w
        rows = design.standardised(kernel, self.mixing)
        rounds = Rounds(rows, self._shape(len(start)), family.scale, family)
        w, sandwich, equation = start, None, family.equation
        if equation and (parts := self._shares_for_errors(equation, epsilon + last)):
            whole, loss = epsilon + last, family.loss(1.0)
            w = rounds.run(w, parts.start * whole)
            sandwich = refit.refit(kernel, design, equation, loss, rounds, w, parts, whole)
            left = 0.0 if sandwich else (kernel.remaining - vote - check) / whole
            epsilon, last = left * epsilon, left * last  # Without intervals, the fit goes on.
        w = sandwich.weights if sandwich else rounds.run(w, epsilon)
        moved = float(np.linalg.norm(w - start))
        if self.mixing:
            w = design.unmixed(w, self.mixing)

        judge = checks.Judge(family.loss(rounds.scale), rounds, family.score_bounds)
        if vote:
            design = judge.vote_on_bounds(kernel, design, w, self.bound, vote)
        if vote or self.mixing:
            rows = kernel.map(design.columns.standardise)
        usual = settings.CHECK_REACH * math.sqrt(settings.SIGNAL) * family.scale
        reach = min(max(moved, math.sqrt(ROUNDOFF) * usual), usual)
        constant = family.constant * design.has_intercept
        excess = judge.loss_over_constant(rows, w, constant, reach, check)
        if sandwich and equation:  # Shrinking would bias the intervals, so it is all or nothing.
            if sandwich.is_harmful(excess, equation.most_noise):
                return Trained(design, start)
            return Trained(design, w, family.score_bounds, sandwich)
        if last / 4 > check and excess.part_to_keep(rounds.error) < 1:  # Look closer, and farther.
            excess = judge.loss_over_constant(
                rows, w, constant, 2 * settings.WINDOW * reach, last / 4
            )
            last *= 3 / 4
        w = start + excess.part_to_keep(rounds.error) * (w - start)
        if last:
            w = family.last_step(judge, rows, w, min(last, kernel.remaining))
        return Trained(design, w, family.score_bounds)

    def _shares_for_errors(self, equation: Equation, epsilon: float) -> refit.Division | None:
        """Return how to divide the fit's ε, if any interval is wanted and could be finite."""
        rank = self.design.dim - max(len(self.design.totals) - 1, 0)
        evidence = (
            self.kernel.census.moment_worth * epsilon * math.sqrt(self.mean_weight * self.heard)
        )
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
