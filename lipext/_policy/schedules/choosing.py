"""The private choices of a plan: how much ε each gets, and how it is made."""

import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from lipext._localization.plan import Choice, LengthChoice, LevelChoice, NormChoice, Plan, Spend
from lipext._policy import settings
from lipext._policy.budget import Stage, divide
from lipext._policy.levels import Excess, choose_level, means
from lipext._policy.schedules.moment import LARGEST_LEVEL, MomentBound
from lipext._policy.schedules.task import LAST_CHECK, Task
from lipext._trusted.kernel import Kernel
from lipext._trusted.noise import round_down, shares
from lipext._trusted.rows import statistics
from lipext._types import Array

#: A length is chosen among this many halves of an octave, from the longest down.
_LENGTHS = 36


def is_affordable(task: Task) -> bool:
    """Whether a reliable choice takes only a small part of ε."""
    return task.evidence >= 12 * settings.MEDIAN_EVIDENCE


def level_choice(task: Task, steep: float) -> LevelChoice:
    """Return the choice of a level that flattens about `steep` records."""
    lowest, usual, highest = 1 / LARGEST_LEVEL, 1.0, LARGEST_LEVEL
    if task.moment is not None:
        usual, highest = task.moment.bound, worst_case_level(task, task.moment, 4)
        lowest = usual * 2.0**-30
    for_median = _epsilon(task, settings.MEDIAN_EVIDENCE)
    needed = max(_epsilon(task, settings.LEVEL_EVIDENCE), settings.BEYOND_EVIDENCE / steep)
    for_walk = min(needed, task.epsilon / 32)
    return LevelChoice(
        epsilon=for_median + for_walk,
        walk_share=for_walk / (for_median + for_walk),
        steep=steep,
        lowest=lowest,
        usual=usual,
        highest=highest,
    )


def level(choice: LevelChoice, norms: Kernel[Array]) -> float:
    """Return the level. A median first finds the magnitude of the `norms`, which may be any."""
    return level_above(choice, norms, median(choice, norms))


def median(choice: LevelChoice, norms: Kernel[Array]) -> float:
    """Make the first part of the choice."""
    points = math.floor(4 * math.log2(choice.highest / choice.lowest))
    grid = choice.highest * 2.0 ** (np.arange(-points, 1) / 4)
    octaves = np.log2(grid / choice.usual)  # Falling short costs less, since the walk mends it.
    prior = (1 + np.abs(octaves)) ** np.where(octaves > 0, -3.0, -2.0)
    return float(grid[norms.quantile(np.asarray, grid[:-1], 1 / 2, prior, _parts(choice)[0])])


def level_above(choice: LevelChoice, norms: Kernel[Array], least: float) -> float:
    """Make the second part: a walk up from the `least` level."""
    beyond, sizes = min(choice.steep / norms.size, 1 / 2), partial(np.maximum, least)
    found = choose_level(norms, sizes, guess=2 * least, beyond=beyond, epsilon=_parts(choice)[1])
    return min(max(found, least), choice.highest)


def _parts(choice: LevelChoice) -> Sequence[float]:
    return shares(choice.epsilon, (1 - choice.walk_share, choice.walk_share))


def length_choice(task: Task, share: float) -> LengthChoice:
    """Return the choice of the distance within which this `share` of the slopes turn."""
    epsilon = _epsilon(task, settings.MEDIAN_EVIDENCE)
    return LengthChoice(epsilon=epsilon, longest=task.geometry.radius, share=share)


def narrowing(
    choice: LengthChoice, kernel: Kernel[Any], lengths: Callable[[Array, Any], Array]
) -> float:
    """Return the planned length over the chosen one. `lengths` gets a grid of them, and a chunk."""
    octaves = np.arange(_LENGTHS, -1, -1) / 2
    grid, prior = choice.margin * choice.longest / 2 ** octaves[:-1], (1 + octaves) ** -2
    chosen = kernel.quantile(partial(lengths, grid), grid, choice.share, prior, choice.epsilon)
    return float(2 ** octaves[chosen])


def norm_choice(task: Task) -> NormChoice:
    return NormChoice(epsilon=_epsilon(task, settings.MEAN_EVIDENCE))


def is_sparse(choice: NormChoice, kernel: Kernel[Any], dim: int) -> bool:
    """Whether the ℓ1 norm would have less noise, by a tenth, for three quarters of the records."""
    edges = np.array([math.sqrt((dim + 1) / 2) / 1.1])
    return not kernel.quantile(statistics.norm_ratio, edges, 3 / 4, np.ones(2), choice.epsilon)


def last_check(task: Task) -> tuple[Spend, ...]:
    """Return the line for a check of the result, if the noise could make that do harm."""
    lost = _share_lost(task.evidence, task.geometry.dim, task.growth is None)
    epsilon = _epsilon(task, settings.CHECK_EVIDENCE / 2)
    return (Spend(LAST_CHECK, epsilon),) if lost > settings.HARM else ()


def part_to_keep(
    plan: Plan, kernel: Kernel[Any], rises: Callable[[Any], Array], steepest: float
) -> float:
    """Return the part of its way from the centre that a result keeps, by the `rises` of the loss.

    They are clipped at half of their usual size, for a row whose rise is at most `steepest`.
    """
    level = steepest / math.sqrt(plan.dim) / 2 or 1.0
    (mean,), error = means(kernel, rises, -level, level, epsilon=plan.spends[-1].epsilon)
    lost = _share_lost(kernel.worth * plan.epsilon, plan.dim, plan.route == "general")
    return max(Excess(float(mean), error, level).part_to_keep(lost), settings.LEAST_KEPT)


def planned_level(task: Task, choices: Iterable[Choice]) -> float:
    """Return a step's C: a multiple of the chosen level, or else what the moment bound suggests."""
    if task.moment is None or any(isinstance(choice, LevelChoice) for choice in choices):
        # Where no record is worth flattening, C passes the steepest that was seen.
        return float(np.clip(task.epsilon / (4 * task.geometry.dim), 1, 256) ** (1 / 4))
    return worst_case_level(task, task.moment, settings.SHORTENING)


def worst_case_level(task: Task, moment: MomentBound, caution: float) -> float:
    """Return the C at which Markov's inequality allows `caution`·d/ε steep records."""
    per_steep_record = task.evidence / (caution * task.geometry.dim)
    return float(moment.bound * max(1.0, per_steep_record) ** (1 / moment.order))


def remaining(task: Task, choices: Iterable[Choice | Spend]) -> float:
    """Return the ε that is left for the steps."""
    return round_down(Fraction(task.spendable) - sum(Fraction(each.epsilon) for each in choices))


def _epsilon(task: Task, evidence: float) -> float:
    """Return what a choice that needs this evidence gets, as an estimator's stage would."""
    return task.epsilon * divide({0: Stage("", evidence)}, task.evidence)[0]


def _share_lost(evidence: float, dim: int, is_general: bool) -> float:
    """Return a cautious guess. Noise on the weights leaves the root of what a tilt would."""
    lost = settings.COLUMN_EVIDENCE / 2 * dim / evidence
    return math.sqrt(lost) if is_general else lost
