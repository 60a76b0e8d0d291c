"""The default plan on the general route: output-perturbed phases, each centred on the last."""

import math
from itertools import chain, product

import numpy as np

from lipext._localization.plan import Choice, Phase
from lipext._policy import settings
from lipext._policy.forecast import error_after, spectrum
from lipext._policy.schedules import choosing
from lipext._policy.schedules.task import Task
from lipext._trusted.kernel.steps import Step
from lipext._trusted.noise import shares
from lipext._types import Array


def output_phases(task: Task) -> tuple[list[Phase], float]:
    """Return the phases, and the share of the signal that they are forecast to lose."""
    error, ridges, weights = _search(task)
    choices = _choices(task, len(ridges))
    level, left = (
        choosing.planned_level(task, choices[0]),
        choosing.remaining(task, chain(*choices)),
    )
    steps = (_step(task, level, *pair) for pair in zip(shares(left, weights), ridges, strict=True))
    pairs = zip(steps, choices, strict=True)
    return [Phase(rounds=(step,), choices=made) for step, made in pairs], error


def _search(task: Task) -> tuple[float, list[float], list[float]]:
    """Return the least error, with each phase's λ in units of C over the length, and weight in ε.

    Both grow geometrically. With ample evidence there are three phases or more, since the forecast
    leaves out that flattened records slow the early ones.
    """
    dim = task.geometry.dim
    noise = 2 * math.sqrt(dim * (dim + 1)) / (task.size * task.epsilon)
    lasts = np.maximum(math.sqrt(noise) * 2.0 ** np.arange(-6, 8, 1 / 2), noise / 4)
    found, counts = [], range(3 if task.is_ample else 1, settings.MOST_ROUNDS + 1)
    for count, growth, trend in product(counts, 2.0 ** np.arange(1 / 2, 4), (1.0, math.sqrt(2))):
        weights, ridges = (
            trend ** np.arange(count),
            np.outer(lasts, growth ** np.arange(1 - count, 1)),
        )
        errors = _errors(dim, ridges, noise * weights.sum() / weights / ridges)
        best = np.argmin(errors)
        score = errors[best] * settings.WORTH_A_PHASE**count
        found.append((score, float(errors[best]), ridges[best].tolist(), weights.tolist()))
    return min(found)[1:]


def _errors(dim: int, ridges: Array, noises: Array) -> Array:
    """Forecast each row of phases, for an optimum one length away and the noise on the weights."""
    errors, curvature = spectrum(1.0)[2], settings.SIGNAL / math.sqrt(dim)
    for ridge, noise in zip(ridges.T[..., None], noises.T[..., None], strict=True):
        errors = error_after(errors, curvature, ridge, 0 * noise, noise**2)
    return np.asarray(errors.sum(axis=-1))


def _choices(task: Task, count: int) -> list[tuple[Choice, ...]]:
    """Choose anew before the last of many phases, where gradients are those of the optimum.

    This noise is not divided by the loss's own curvature, so it pays to flatten more records.
    """
    choices: list[tuple[Choice, ...]] = [()] * count
    steep, half = 2 * settings.SHORTENING * task.geometry.dim / task.epsilon, task.size / 2
    level, rough = (choosing.level_choice(task, min(k * steep, half)) for k in (1, 4))
    if not choosing.is_affordable(task):
        return choices if task.moment is not None else [(level,), *choices[1:]]
    length = choosing.length_choice(task, 1 / 2)
    if count < 3:
        return [(level, length), *choices[1:]]
    return [(rough, length), *choices[2:], (level, length)]


def _step(task: Task, level: float, epsilon: float, ridge: float) -> Step:
    regularization = ridge * level / task.geometry.radius
    distance = settings.OUTPUT_NOISE / 2 * level / (regularization * task.size)
    # At a large ε the noise no longer hides the solver's error.
    distance *= min(1.0, 8 * task.geometry.dim / epsilon)
    return task.output_step(
        size=task.size,
        epsilon=epsilon,
        lipschitz=level,
        regularization=regularization,
        accuracy=regularization * distance**2 / 2,
    )
