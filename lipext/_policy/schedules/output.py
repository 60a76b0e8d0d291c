"""The default plan on the general route: output-perturbed phases, each centred on the last."""

import math
from dataclasses import replace
from itertools import chain, product

import numpy as np

from lipext._localization.choices import Choice
from lipext._localization.phases import Phase
from lipext._policy.schedules import levels, prediction
from lipext._policy.schedules.task import Task
from lipext._trusted.kernel.steps import Step
from lipext._trusted.noise import shares

#: The solver's error adds this share to a step's sensitivity.
_SOLVER_SHARE = 0.02
#: A level e times as high has to spare this many times d/ε records. Noise costs more here than in
#: objective perturbation, since it is not divided by the loss's own curvature.
_STEEP = 100.0
#: The early phases need only come near. They may flatten this many, or half of the records.
_ROUGH = 400.0
#: The optimum's distance in lengths, and the octaves that the curvatures span, that are planned for
#: with a chosen length and with only the domain's radius.
_MEASURED, _UNMEASURED = (1.0, 7), (0.5, 14)
#: Each phase costs a solve, so it has to divide the error by this much.
_WORTH_A_PHASE = 1.1
_MOST_PHASES = 6
#: From this many times d/ε records there are three phases or more: the forecast leaves out that
#: flattened records slow the early ones.
_AMPLE, _AMPLE_PHASES = 300, 3


def output_phases(task: Task) -> tuple[list[Phase], float]:
    """Return the phases, and the share of the signal that they are forecast to lose."""
    ridges, weights = _search(task)
    choices = _choices(task, len(ridges))
    level = levels.beyond_steepest(task)
    if task.moment is not None and not choices[0]:
        level = levels.worst_case_level(task, task.moment, 30)
    left = levels.remaining(task, [choice.epsilon for choice in chain(*choices)])
    pairs = zip(shares(left, weights), ridges, strict=True)
    steps = [_step(task, level, epsilon, ridge) for epsilon, ridge in pairs]
    phases = [Phase(rounds=(s,), choices=made) for s, made in zip(steps, choices, strict=True)]
    return phases, prediction.predict(steps, task.geometry)


def _search(task: Task) -> tuple[list[float], list[float]]:
    """Return each phase's λ, in units of C over the length, and its weight in ε.

    Both change geometrically from one phase to the next.
    """
    dim = task.geometry.dim
    noise = 2 * (1 + _SOLVER_SHARE) * prediction.spread(dim) / (task.size * task.epsilon)
    distance, octaves = _MEASURED if levels.is_affordable(task) else _UNMEASURED
    noise /= distance
    fewest = _AMPLE_PHASES if task.size * task.epsilon >= _AMPLE * dim else 1
    lasts = np.maximum(math.sqrt(noise) * 2.0 ** np.arange(-6, 8, 0.5), noise / 4)
    found, counts = [], range(fewest, _MOST_PHASES + 1)
    for count, growth, trend in product(counts, (1.4, 2, 4, 8), (0.7, 1, 1.4, 2)):
        weights = float(trend) ** np.arange(count)
        ridges = lasts[:, None] * growth ** np.arange(1.0 - count, 1)
        noises = noise * weights.sum() / weights / ridges
        errors = prediction.lost_share(dim, ridges, np.zeros_like(ridges), noises, octaves)
        best = np.argmin(errors)
        score = errors[best] * _WORTH_A_PHASE**count
        found.append((score, ridges[best].tolist(), weights.tolist()))
    return min(found)[1:]


def _choices(task: Task, count: int) -> list[tuple[Choice, ...]]:
    """Choose anew before the last of many phases, where gradients are those of the optimum."""
    choices: list[tuple[Choice, ...]] = [()] * count
    affordable = levels.is_affordable(task)
    if task.moment is not None and not affordable:
        return choices
    per_record = task.geometry.dim / task.epsilon
    level = levels.level_choice(task, min(_STEEP * per_record, task.size / 2))
    if not affordable:
        return [(level,), *choices[1:]]
    length = replace(levels.length_choice(task), share=0.5)
    if count < _AMPLE_PHASES:
        return [(level, length), *choices[1:]]
    rough = levels.level_choice(task, min(_ROUGH * per_record, task.size / 2))
    return [(rough, length), *choices[2:], (level, length)]


def _step(task: Task, level: float, epsilon: float, ridge: float) -> Step:
    regularization = ridge * level / task.geometry.radius
    distance = _SOLVER_SHARE * level / (regularization * task.size)
    # At a large ε the noise no longer hides the solver's error.
    distance *= min(1.0, 10 * task.geometry.dim / epsilon)
    return task.output_step(
        size=task.size,
        epsilon=epsilon,
        lipschitz=level,
        regularization=regularization,
        accuracy=regularization * distance**2 / 2,
    )
