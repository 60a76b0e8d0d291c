"""How much of ε goes to the private choices, and over what range they choose."""

import math
from fractions import Fraction

from lipext._localization.choices import LengthChoice, LevelChoice, NormChoice
from lipext._policy.schedules.moment import LARGEST_LEVEL, MomentBound
from lipext._policy.schedules.task import Task
from lipext._trusted.noise import round_down

#: With ε·n this large, a mechanism prefers the right quantile by odds of exp(10) or more.
_RELIABLE = 80.0
_WALK_SHARE = 0.025
#: The walk overshoots the steepest record t-fold with a probability of at most t**-decay. The decay
#: is as high as it can be while the walk still gets to one record in `_RARE`.
_LEAST_DECAY, _MOST_DECAY, _RARE = 2.5, 10.0, 12
#: The usual Pareto index of gradient norms. A level is extrapolated no farther than for it.
_TAIL_INDEX = 4.0
#: A choice between two needs this share of the ε that a quantile does.
_BINARY = 0.25


def is_affordable(task: Task) -> bool:
    """Whether a reliable choice takes only a small part of ε."""
    return _quantile_share(task) <= 0.1


def level_choice(task: Task, steep: float) -> LevelChoice:
    """Return a choice that flattens about `steep` records, or as few as its ε can tell apart."""
    for_median = min(_quantile_share(task), 0.3)
    if task.moment is None:
        lowest, usual, highest = 1 / LARGEST_LEVEL, 1.0, LARGEST_LEVEL
    else:
        usual, highest = task.moment.bound, worst_case_level(task, task.moment, 4)
        lowest = usual * 2.0**-30
    for_walk = min(_WALK_SHARE, _MOST_DECAY / (steep * task.epsilon))
    per_decay = 1 / (for_walk * task.epsilon)
    counted = min(max(task.size / _RARE, _LEAST_DECAY * per_decay), _MOST_DECAY * per_decay)
    # In a Pareto tail, the levels of any three ranks are in this relation.
    fewer = max(1.0, counted / steep)
    power = math.log(fewer) / math.log(max(_TAIL_INDEX * task.size / (2 * counted), math.e))
    return LevelChoice(
        epsilon=(for_median + for_walk) * task.epsilon,
        walk_share=for_walk / (for_median + for_walk),
        steep=max(steep, counted),
        lowest=lowest,
        usual=usual,
        highest=highest,
        power=power,
        stretch=fewer ** (1 / _TAIL_INDEX),
    )


def length_choice(task: Task) -> LengthChoice:
    """Return a choice that starts from the domain's radius."""
    return LengthChoice(epsilon=_quantile_share(task) * task.epsilon, longest=task.geometry.radius)


def norm_choice(task: Task) -> NormChoice:
    return NormChoice(epsilon=_BINARY * _quantile_share(task) * task.epsilon)


def beyond_steepest(task: Task) -> float:
    """Return C over the level. Where no record is worth flattening, it passes the steepest seen."""
    return float(min(max(1.0, task.epsilon / (4 * task.geometry.dim)) ** 0.25, 4.0))


def worst_case_level(task: Task, moment: MomentBound, caution: float) -> float:
    """Return the C at which Markov's inequality allows `caution`·d/ε steep records."""
    per_steep_record = task.size * task.epsilon / (caution * task.geometry.dim)
    return moment.bound * max(1.0, per_steep_record) ** (1 / moment.order)


def remaining(task: Task, costs: list[float]) -> float:
    """Return the ε that is left for the steps."""
    return round_down(Fraction(task.spendable) - sum(map(Fraction, costs)))


def _quantile_share(task: Task) -> float:
    """Where it is cheap, buy twice the reliable amount, or more."""
    needed = _RELIABLE / (task.size * task.epsilon)
    return max(needed, min(2 * needed, 0.02), 0.002)
