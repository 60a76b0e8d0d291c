"""The default schedule: a few phases, each centred on the last and planned by the forecast.

Closed-form terms take objective perturbation, and the general route takes output perturbation.
Three things are chosen privately: the norm, the level C, and the length over which a typical
record's slope turns. The forecast plans each round in units of the last two.
"""

import math
from dataclasses import replace
from itertools import chain, product

import numpy as np

from lipext._localization import floors
from lipext._localization.plan import Choice, Phase, Plan
from lipext._policy import settings
from lipext._policy.forecast import Forecast, error_after, spectrum
from lipext._policy.schedules import choosing, loose
from lipext._policy.schedules.task import TOO_SMALL, Task
from lipext._trusted.kernel.census import Census
from lipext._trusted.kernel.steps import ObjectiveStep, Step
from lipext._trusted.losses.links import Growth
from lipext._trusted.noise import shares
from lipext._types import Array

_NOTE = "This schedule is tuned for ordinary sizes. It proves privacy, but no bound on risk."
_IF_LOOSE = "If the domain is loose, the steps are planned again for a part of it."


def auto(task: Task) -> Plan:
    """Return the plan, which warns if it is forecast to lose over half of the signal.

    A second round is regularized towards the first, and sees residuals where that saw targets.
    A coupled loss needs as many rounds as Newton's method needs steps.
    """
    if task.growth is None:
        error, ridges, parts = _search(task)
        choices = _output_choices(task, len(ridges))
    else:
        count = 1 + (task.growth in ("kinked", "growing") and task.is_ample)
        choices = _objective_choices(task, 3 if task.growth == "coupled" else count)
        parts = [*[settings.ROUND_RATIO] * (len(choices) - 1), 1.0]
    level, check, phases = choosing.planned_level(task, choices[0]), choosing.last_check(task), []
    check = (*loose.line(task), *check)
    left = choosing.remaining(task, chain(check, *choices))
    for place, epsilon in enumerate(shares(left, parts)):
        if task.growth is None:
            step = _output_step(task, level, epsilon, ridges[place])
        else:
            step, error = _objective_step(task, task.growth, level, epsilon)
        phases.append(Phase(rounds=(step,), choices=choices[place]))
    notes = [_NOTE, *[_IF_LOOSE] * len(loose.line(task)), *[TOO_SMALL] * (error > 1 / 2)]
    return replace(task.plan("auto", phases, notes), spends=check)


def _objective_choices(task: Task, rounds: int) -> list[tuple[Choice, ...]]:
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


def forecast_of(
    growth: Growth, census: Census, epsilon: float, dim: int, level: float, length: float
) -> Forecast:
    """Return the forecast for slopes of size `level` that turn over `length`."""
    peak, signal = level * math.sqrt(dim) / length, length**2
    smoothing = settings.SMOOTHING * (settings.SHARP_KINK if growth == "kinked" else 1)
    return Forecast(
        census=census,
        epsilon=epsilon,
        dim=dim,
        lipschitz=level,
        curvature=peak / dim * settings.UNEXPLAINED,
        peak=peak,
        signal=signal,
        euclidean=None,
        smoothing=smoothing * signal * (growth != "affine"),
        order=2.0 if growth == "kinked" else 3.0,
    )


def beside_penalty(step: ObjectiveStep) -> ObjectiveStep:
    """A penalty raises the floor, so more ε must hide the solver's error."""
    return replace(step, output_epsilon=max(step.output_epsilon, step.epsilon / 32))


def _objective_step(task: Task, growth: Growth, level: float, epsilon: float) -> tuple[Step, float]:
    """Return a round and its relative error. It is solved to the floor, which no length lowers."""
    geometry = task.geometry
    forecast = forecast_of(growth, task.census, epsilon, geometry.dim, level, geometry.radius)
    step, error = forecast.best(geometry)
    step = replace(beside_penalty(step) if task.penalized else step, accuracy=math.ulp(0.0))
    accuracy = floors.certifiable_accuracy(step, geometry)
    return replace(step, accuracy=accuracy), error / forecast.signal


def _search(task: Task) -> tuple[float, list[float], list[float]]:
    """Return the least error, with each phase's λ in units of C over the length, and weight in ε.

    Both grow geometrically. With ample evidence there are three phases or more, since the forecast
    leaves out that flattened records slow the early ones.
    """
    dim = task.geometry.dim
    noise = 2 * math.sqrt(dim * (dim + 1)) / task.evidence
    lasts = np.maximum(math.sqrt(noise) * 2.0 ** np.arange(-6, 8, 1 / 2), noise / 4)
    found, counts = [], range(3 if task.is_ample else 1, settings.MOST_ROUNDS + 1)
    for count, growth, trend in product(counts, 2.0 ** np.arange(1 / 2, 4), (1.0, math.sqrt(2))):
        weights = trend ** np.arange(count)
        ridges = np.outer(lasts, growth ** np.arange(1 - count, 1))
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


def _output_choices(task: Task, count: int) -> list[tuple[Choice, ...]]:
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


def _output_step(task: Task, level: float, epsilon: float, ridge: float) -> Step:
    regularization = ridge * level / task.geometry.radius
    distance = settings.OUTPUT_NOISE / 2 * level / (regularization * task.census.worth)
    # At a large ε the noise no longer hides the solver's error.
    distance *= min(1.0, 8 * task.geometry.dim / epsilon)
    return task.output_step(
        size=task.size,
        epsilon=epsilon,
        lipschitz=level,
        regularization=regularization,
        accuracy=regularization * distance**2 / 2,
    )
