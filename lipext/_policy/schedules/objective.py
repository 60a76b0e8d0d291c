"""The default plan for closed-form terms: up to three rounds of objective perturbation.

Three things are chosen privately: the norm, the level C, and the length over which a typical
record's slope turns. The forecast plans each round in units of the last two.
"""

import math
from dataclasses import replace
from itertools import chain

from lipext._localization import floors
from lipext._localization.plan import Choice, Phase
from lipext._policy import settings
from lipext._policy.forecast import Forecast
from lipext._policy.schedules import choosing
from lipext._policy.schedules.task import Task
from lipext._trusted.kernel.steps import Step
from lipext._trusted.noise import shares


def objective_phases(task: Task) -> tuple[list[Phase], float]:
    """Return the phases, and the share of the signal that they are forecast to lose.

    A second round is regularized towards the first, and sees residuals where that saw targets.
    A coupled loss needs as many rounds as Newton's method needs steps.
    """
    count = 1 + (task.growth in ("kinked", "growing") and task.is_ample)
    choices = _choices(task, 3 if task.growth == "coupled" else count)
    level, left = (
        choosing.planned_level(task, choices[0]),
        choosing.remaining(task, chain(*choices)),
    )
    parts = [*[settings.ROUND_RATIO] * (len(choices) - 1), 1.0]
    steps, errors = zip(*(_step(task, level, each) for each in shares(left, parts)), strict=True)
    pairs = zip(steps, choices, strict=True)
    return [Phase(rounds=(step,), choices=made) for step, made in pairs], errors[-1]


def _choices(task: Task, rounds: int) -> list[tuple[Choice, ...]]:
    """Return the choices before each round. A growing slope's first level need only be rough."""
    is_affordable, dim = choosing.is_affordable(task), task.geometry.dim
    if task.moment is not None and not is_affordable:
        return [()] * rounds
    is_bounded = task.growth in ("kinked", "saturating")
    steep = settings.SHORTENING if is_bounded else 2 * settings.CLIPPING
    level = choosing.level_choice(task, steep * dim / task.epsilon)
    choices: list[tuple[Choice, ...]] = [(level,), *[()] * (rounds - 1)]
    if rounds > 1 and not is_bounded:
        rough = task.size * (settings.ROUGH if task.growth == "coupled" else 1 / 2)
        choices = [(choosing.level_choice(task, rough),), *choices[2:], (level,)]
    if is_affordable and dim > 2:
        choices[0] = (choosing.norm_choice(task), *choices[0])
    if is_affordable and task.is_curved:
        share = 3 / 4 if task.growth == "kinked" else 1 / 4
        length = choosing.length_choice(task, share)
        choices = [(*made, length) for made in choices]
    return choices


def _step(task: Task, level: float, epsilon: float) -> tuple[Step, float]:
    """Return a round and its relative error. It is solved to the floor, which no length lowers."""
    dim, length = task.geometry.dim, task.geometry.radius
    peak, signal = level * math.sqrt(dim) / length, length**2
    smoothing = settings.SMOOTHING * (settings.SHARP_KINK if task.growth == "kinked" else 1 / 8)
    step, error = Forecast(
        size=task.size,
        epsilon=epsilon,
        dim=dim,
        lipschitz=level,
        curvature=peak / dim * settings.UNEXPLAINED,
        peak=peak,
        signal=signal,
        euclidean=None,
        smoothing=smoothing * signal * task.is_curved,
        order=2.0 if task.growth == "kinked" else 3.0,
    ).best(task.geometry)
    # A penalty raises the floor, so more ε must hide the solver's error.
    output_epsilon = max(step.output_epsilon, task.penalized * epsilon / 32)
    step = replace(step, output_epsilon=output_epsilon, accuracy=math.ulp(0.0))
    return replace(step, accuracy=floors.certifiable_accuracy(step, task.geometry)), error / signal
