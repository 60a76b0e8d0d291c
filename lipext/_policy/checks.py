"""What the records say of a finished fit: how far its line holds, and if it beats a constant."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from lipext._policy import settings
from lipext._policy.budget import sampled
from lipext._policy.design import Design
from lipext._policy.levels import Excess, means
from lipext._policy.rounds import Rounds
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import linear
from lipext._trusted.rows.design import Standard
from lipext._types import Array, Rows


@dataclass(frozen=True, eq=False)
class Judge:
    """Compares models by their `loss`, after the `rounds` of a fit."""

    loss: linear.ScoreLoss
    rounds: Rounds
    score_bounds: tuple[float, float]

    def vote_on_bounds(
        self, kernel: Kernel[Rows], design: Design, w: Array, bound: float, epsilon: float
    ) -> Design:
        """Move each `bound` in if far rows leave the line, and out if they follow it closely.

        A short tail says nothing of a few rows far past its end, so only farther rows can widen it.
        Those past the bound can forbid that, as they do if correlated columns would not cancel.
        """
        bounds, near = design.columns.numbers.bounds, max(settings.NEAR * bound, settings.NEAREST)
        far, level = 3 / 2 * near, self.rounds.slopes[-1] * self.rounds.shape.norm
        vote = linear.FarVote(design.columns, self.loss, w, near, far, settings.LEEWAY, level)
        # A wrong objection only leaves the bound where it is, so it needs fewer votes.
        odds = settings.SAFE_ODDS, settings.SAFE_ODDS, settings.OBJECTION_ODDS
        priors = [np.exp([0.0, -each]) for each in odds] * len(bounds)
        kernel, epsilon = sampled(kernel, min(epsilon, kernel.remaining), self.rounds.shape.stored)
        answers = kernel.elect(vote, np.eye(2), priors, epsilon)
        nearer, follows, harms = np.reshape(answers, (-1, len(odds))).T
        held = np.where(nearer, near, bounds)
        return design.within(np.where(follows > harms, settings.WIDENING * bounds, held))

    def scored(self, kernel: Kernel[Standard], w: Array) -> Kernel[Standard]:
        """Return the rows with the scores that they would be given, in place of their features."""
        return kernel.map(partial(linear.scored, w, self.score_bounds))

    def loss_over_constant(
        self, kernel: Kernel[Standard], w: Array, constant: Array, reach: float, epsilon: float
    ) -> Excess:
        """Return the mean of the differences between the losses of `w` and of a constant.

        They are clipped at what a row's loss changes by if its score moves as far as `reach`.
        """
        level = reach * max(min(self.rounds.slopes), reach * (not self.rounds.loss.is_bounded))
        excess = partial(linear.loss_over, self.loss, constant)
        (mean,), error = means(self.scored(kernel, w), excess, -level, level, epsilon=epsilon)
        return Excess(float(mean), error, level)
