"""What the records say of a finished fit: how far its line holds, and whether it beats a constant."""

import math
from functools import partial

import numpy as np

from lipext._policy import settings
from lipext._policy.budget import Allowance, sampled
from lipext._policy.design import Design
from lipext._policy.levels import choose_level, find_mean, means
from lipext._trusted.frames.rows import Rows
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import linear
from lipext._trusted.rows.design import Standard
from lipext._types import Array

#: What the cells of `FarVote` give to a nearer bound, to the same one, and to a wider one.
_SUPPORT = np.array([[1, 0, 0, 0], [0, 1, 1, 0], [0, 1, 0, 1]])
#: The candidates of the last check, as factors on the fit's distance from the constant.
_FACTORS = np.array([1.0, 0.5])


def vote_on_bounds(
    kernel: Kernel[Rows],
    design: Design,
    loss: linear.ScoreLoss,
    w: Array,
    *,
    bound: float,
    stake: float,
    epsilon: float,
) -> Design:
    """Move each `bound` in if far rows leave the line, and out if they follow it closely.

    A short tail says nothing of a few rows far past its end, so only the farther rows can widen it.
    """
    bounds, near = design.columns.numbers.bounds, max(settings.NEAR * bound, settings.NEAREST)
    vote = linear.FarVote(design.columns, loss, w, near, 2 * near, settings.LEEWAY, stake)
    priors = [np.exp([-settings.BOUND_ODDS, 0.0, -settings.WIDE_ODDS])] * len(bounds)
    kernel, epsilon = sampled(kernel, epsilon, design.columns.stored)
    factors = np.array([near / bound, 1.0, settings.WIDENING])[
        kernel.elect(vote, _SUPPORT, priors, epsilon)
    ]
    return design.within(bounds * factors)


def best_factor(
    kernel: Kernel[Standard],
    loss: linear.ScoreLoss,
    w: Array,
    *,
    constant: Array,
    bounds: tuple[float, float],
    stake: float,
    noise: float,
    allowance: Allowance,
    width: int,
) -> float:
    """Return 1 to keep the fit, 0 for the `constant` scores, or 1/2 for the model between them.

    The candidates are compared by clipped differences of their losses, whose usual size is
    `stake`. The less `noise` the fit had, the more clearly another must beat it.
    """
    kernel, epsilon = sampled(kernel, allowance.left, width)
    heard, for_level = allowance.heard, epsilon / 3
    differences = partial(linear.losses_over, loss, constant, _FACTORS, bounds)
    view = kernel.map(partial(linear.scored, w)).map(differences).kept(len(_FACTORS))
    level = choose_level(
        view,
        linear.first_size,
        guess=stake,
        beyond=settings.CHECK_CLIPPING,
        epsilon=for_level,
        heard=heard,
    )
    epsilon = min(epsilon - for_level, kernel.remaining)
    if settings.SINGLE:
        (loss_,), error = means(view, lambda v: v[:, 0], -level, level, epsilon=epsilon)
        z = (
            loss_ / error
            - settings.CHECK_MARGIN * max(-math.log(noise), 0.0)
            + settings.CHECK_DOUBT
        )
        return float(np.clip(0.5 - z / settings.CHECK_RAMP, 0, 1))
    ends = level * _FACTORS
    losses, errors = means(view, np.asarray, -ends, ends, epsilon=epsilon, width=len(_FACTORS))
    losses[0] -= settings.CHECK_MARGIN * max(-math.log(noise), 0.0) * np.max(errors)
    return float(np.r_[0.0, _FACTORS][np.argmin(np.r_[0.0, losses])])


def imbalance(kernel, loss, w, bounds, slope, heard, mean_weight) -> float:
    """Return what to add to all scores so that their residuals cancel, for the ε that is left."""
    rows = kernel.map(partial(linear.scored, w)).map(partial(linear.held, bounds)).kept(3)
    allowance = Allowance(kernel.remaining, 1 / (kernel.size * heard), heard, is_last=True)
    curvature = mean_weight
    if isinstance(loss, linear.OfRatio) and loss.power < 2:
        statistic = partial(linear.curvatures, loss)
        (curvature,), error = means(
            rows, statistic, 0.0, 8.0, epsilon=allowance.spend(allowance.left / 10)
        )
        curvature = max(
            (curvature * mean_weight**2 / 4 + mean_weight * error**2)
            / (mean_weight**2 / 4 + error**2),
            mean_weight / 4,
        )
    mean = find_mean(rows, partial(linear.downhill, loss), allowance, slope) * heard / curvature
    return math.log1p(max(mean, -0.7)) if isinstance(loss, linear.OfRatio) else mean
