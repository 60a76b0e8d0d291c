"""The default plan for closed-form terms: up to three rounds of objective perturbation.

Curvature is free, so all of a round's ε but a sliver goes to the linear term. That ties λ to β, and
leaves three things to choose privately: the norm, the level C and the length that sets β.
"""

import math
from dataclasses import replace
from itertools import chain

from lipext._localization.choices import Choice, LengthChoice
from lipext._localization.phases import Phase
from lipext._policy.schedules import levels, prediction
from lipext._policy.schedules.task import Task
from lipext._trusted.kernel.steps import Step
from lipext._trusted.noise import shares

#: From this many times d/ε records there are two rounds, if the first can teach the second.
_TWO_ROUNDS = 300
#: A coupled loss needs as many rounds as Newton's method needs steps.
_COUPLED_ROUNDS = 3
#: Each round but the last has this share of ε, and these multiples of the last one's C and β.
_EARLY_EPSILON = {"growing": 0.15, "coupled": 0.15, "kinked": 0.2}
_EARLY_LIMITS = {"growing": (1.0, 0.5), "coupled": (1.0, 1.0), "kinked": (0.6, 0.7)}
#: A level e times as high has to spare this many times d/ε records. A bounded slope loses less.
_STEEP = {"affine": 12.0, "growing": 12.0, "coupled": 12.0, "kinked": 20.0, "saturating": 40.0}
#: The first round of a growing loss need only come near, and may flatten this share of them.
_ROUGH = {"growing": 0.5, "coupled": 0.1}
#: The θ of free curvature. At 1, λ would be least and every slope would be bent.
_SOFTNESS = 0.9
#: Kinks are this many times as wide as the forecast would have them, which assumes a median.
_WIDTH = 0.8
#: β is `_MARGIN` times the curvature that all but this share of the records stay under. The margin
#: grows as a square root once there are `_AMPLE` times d/ε records.
_MORE_CURVED, _MARGIN, _AMPLE = 0.25, 2.0, 1000.0
#: The shares of a round's ε that may pay for the solver's error. A penalty needs the larger ones.
_OUTPUT_SHARES = (0.002, 0.02, 0.15)
#: Past this ε and this nε, a λ as small as they pay for would drown in rounding error.
_LARGE_EPSILON, _LARGE_PRODUCT = 30.0, 1e7
_LEAST_RIDGE = 1e-7


def objective_phases(task: Task) -> tuple[list[Phase], float]:
    """Return the phases, and the share of the signal that they are forecast to lose.

    A second round is regularized towards the first, and sees residuals where that saw targets.
    """
    ample = task.size * task.epsilon / task.geometry.dim
    rounds = 2 if task.growth in ("kinked", "growing") and ample >= _TWO_ROUNDS else 1
    choices = _norm_and_level(task, _COUPLED_ROUNDS if task.growth == "coupled" else rounds)

    def error(width: float, output_share: float) -> float:
        return prediction.predict(_steps(task, choices, width, output_share), task.geometry)

    widths = [min(ample, 1e8) ** -0.4 * 2 ** (half / 2) for half in range(-2, 12)]
    width = min(widths, key=lambda width: error(width, _OUTPUT_SHARES[1]))
    output_share = min(_OUTPUT_SHARES[task.penalized :], key=lambda share: error(width, share))
    forecast = error(width, output_share)
    width, length = _length(task, _WIDTH * width)
    if length is not None:
        choices = [(*made, length) for made in choices]
    pairs = zip(_steps(task, choices, width, output_share), choices, strict=True)
    return [Phase(rounds=(step,), choices=made) for step, made in pairs], forecast


def _norm_and_level(task: Task, rounds: int) -> list[tuple[Choice, ...]]:
    """Return the choices of the norm and the level before each round."""
    affordable, dim = levels.is_affordable(task), task.geometry.dim
    if task.moment is not None and not affordable:
        return [()] * rounds
    norm = (levels.norm_choice(task),) if affordable and dim > 2 else ()
    level = levels.level_choice(task, _STEEP[str(task.growth)] * dim / task.epsilon)
    if task.growth in _ROUGH and rounds > 1:
        rough = levels.level_choice(task, _ROUGH[task.growth] * task.size)
        return [(*norm, rough), *[()] * (rounds - 2), (level,)]
    return [(*norm, level), ()][:rounds]


def _length(task: Task, width: float) -> tuple[float, LengthChoice | None]:
    """Return the width that the steps are planned for, and the choice that may narrow it."""
    dim = task.geometry.dim
    # At this width the ridge pulls no harder, across the domain, than half the noise.
    flat = max(width, 2 / (_SOFTNESS * math.sqrt(dim)))
    if task.growth == "affine" or not levels.is_affordable(task):
        return flat if task.growth == "affine" else width, None
    choice = levels.length_choice(task)
    if task.growth == "kinked":
        return width, choice
    ample = task.size * _paying(task, task.epsilon) / dim
    margin = _MARGIN * math.sqrt(max(1.0, ample / _AMPLE)) * width
    longest = choice.longest * flat / width
    return flat, replace(choice, longest=longest, share=_MORE_CURVED, margin=margin)


def _steps(
    task: Task, choices: list[tuple[Choice, ...]], width: float, output_share: float
) -> list[Step]:
    """`width` is that of the kinks, in typical residuals. λ is the least at which β is free."""
    level = levels.beyond_steepest(task)
    if task.moment is not None and not choices[0]:
        level = levels.worst_case_level(task, task.moment, 30)
    stiffness = level / task.geometry.radius

    def step(epsilon: float, lipschitz: float = 1.0, curvature: float = 1.0) -> Step:
        curvature *= stiffness * math.sqrt(task.geometry.dim) / width
        paying = _paying(task, epsilon * (1 - output_share))
        regularization = 2 * curvature / (_SOFTNESS * task.size * paying)
        return task.objective_step(
            epsilon=epsilon,
            lipschitz=lipschitz * level,
            curvature=curvature,
            regularization=max(regularization, _LEAST_RIDGE * stiffness),
            output_epsilon=output_share * epsilon,
            free_curvature=True,
        )

    left = levels.remaining(task, [choice.epsilon for choice in chain(*choices)])
    if len(choices) == 1:
        return [step(left)]
    early = [_EARLY_EPSILON[str(task.growth)]] * (len(choices) - 1)
    *firsts, last = shares(left, (*early, 1 - sum(early)))
    return [*(step(first, *_EARLY_LIMITS[str(task.growth)]) for first in firsts), step(last)]


def _paying(task: Task, epsilon: float) -> float:
    return min(epsilon, max(_LARGE_EPSILON, _LARGE_PRODUCT / task.size))
