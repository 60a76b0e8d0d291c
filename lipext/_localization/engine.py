"""Runs any plan on a kernel: population localization, and recursive localization."""

import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from lipext._localization import floors
from lipext._localization.choices import LengthChoice, LevelChoice, NormChoice
from lipext._localization.phases import Phase
from lipext._localization.plan import Plan
from lipext._localization.progress import progress_bar
from lipext._localization.smoothing import smoothed
from lipext._policy.zeros import with_zeros
from lipext._trusted.domains.base import Domain
from lipext._trusted.kernel import Kernel
from lipext._trusted.kernel.steps import ObjectiveStep, Step
from lipext._trusted.penalties.smooth import Parts, SmoothPenalty
from lipext._trusted.rows import pieces, statistics
from lipext._types import Array

Round: TypeAlias = tuple[Step, SmoothPenalty | None]

#: A weight within this many deviations of the last noise from a penalty's kink is put on it.
#: Output perturbation has fewer than objective perturbation, as its noise is far larger.
_DEVIATIONS = (2.5, 6.0)


@dataclass(frozen=True)
class Model:
    """The public facts of a loss that the steps need.

    Attributes
    ----------
    knots : int or None
        The length of each table, if the kernel's chunks are `Pieces`.
    penalty : Parts or None
        A penalty, for closed-form steps to smooth and for its zeros. The general solvers get theirs
        with the records.
    takes_sum_norm : bool
        Whether the terms can be bounded in the ℓ1 norm.
    penalty_slope : float
        How steep the general solvers' penalty is.
    """

    knots: int | None = None
    penalty: Parts | None = None
    takes_sum_norm: bool = True
    penalty_slope: float = 0.0


def run(
    plan: Plan,
    kernel: Kernel[Any],
    domain: Domain,
    model: Model = Model(),
    *,
    n_jobs: int | None = None,
    backend: str = "loky",
    progress: bool = False,
) -> Array:
    """Run the phases (Algorithm 1) and return the last centre."""
    center, level, narrowing, rounds = domain.center, 1.0, 1.0, []
    euclidean: int | None = None
    total = sum(phase.blocks * len(phase.rounds) for phase in plan.phases)
    with progress_bar(total, progress) as advance:
        for phase in plan.phases:
            for choice in phase.choices:
                if isinstance(choice, NormChoice):
                    euclidean = choice.choose(kernel, domain.dim, statistics.norm_ratio)
                    euclidean = euclidean if model.takes_sum_norm else None
                elif isinstance(choice, LevelChoice):
                    steepness = partial(statistics.steepness, domain, center, euclidean)
                    level = choice.choose(kernel, steepness)
            planned = [_in_norm(step, euclidean) for step in phase.rounds]
            view = kernel
            if model.knots is not None:
                first = planned[0].scaled(level)
                view = kernel.map(partial(pieces.survey, domain, center, first, model.knots)).kept(
                    0
                )
            for length in (each for each in phase.choices if isinstance(each, LengthChoice)):
                statistic = partial(statistics.turning_length, domain, center, level)
                narrowing = length.choose(view, statistic, 2)
            steps = list(floors.rescaled(planned, domain._geometry, level, narrowing))
            if model.knots is not None:
                view = view.map(partial(pieces.within, steps[0])).kept(0)
            rounds = list(_with_penalty(steps, model, domain))
            jobs = (
                partial(localize, rounds, block, domain, center) for block in _blocks(view, phase)
            )
            points = []
            for point in _results(jobs, n_jobs if phase.blocks > 1 else None, backend):
                points.append(point)
                advance(len(rounds))
            center = aggregate(np.array(points))
    if model.penalty is None or not rounds:
        return center
    step, smooth = rounds[-1]
    deviations = _DEVIATIONS[isinstance(step, ObjectiveStep)]
    noise = deviations * math.sqrt(domain.dim + 1) * step.noise_scale + step.distance
    exact = SmoothPenalty(model.penalty, math.inf, math.inf, math.inf)
    return with_zeros(smooth or exact, domain, center, noise)


def localize(rounds: Sequence[Round], block: Kernel[Any], domain: Domain, center: Array) -> Array:
    """Run one block's rounds (Algorithms 3 and 5), each in a ball around the last result."""
    point, radius = center, None
    for step, penalty in rounds:
        searched = domain if radius is None else domain.localize(point, radius)
        point = domain.project(block.minimize(step, searched, center, penalty))
        radius = step.radius
    return point


def _in_norm(step: Step, euclidean: int | None) -> Step:
    if euclidean is None or not isinstance(step, ObjectiveStep):
        return step
    return replace(step, euclidean=euclidean)


def _with_penalty(steps: list[Step], model: Model, domain: Domain) -> Iterator[Round]:
    for step, within in floors.with_balls(steps):
        if step.curvature is None:
            yield floors.beside_penalty(step, domain._geometry, within, model.penalty_slope), None
        elif model.penalty is None:
            yield step, None
        else:
            yield smoothed(model.penalty, step, domain._geometry, within)


def aggregate(points: Array) -> Array:
    """Return the point whose smallest ball that holds a majority of the points is least.

    If a majority lies within r of any x, that ball has radius at most 2r and shares a point with
    that majority, so the result is within 3r of x.
    """
    distances = np.array([np.linalg.norm(points - point, axis=1) for point in points])
    return points[np.argmin(np.sort(distances, axis=1)[:, len(points) // 2])].copy()


def backend_for(model: object) -> str:
    """Return the joblib backend for the blocks: processes, unless the model cannot be sent."""
    from joblib import wrap_non_picklable_objects

    try:
        pickle.dumps(wrap_non_picklable_objects(model))
    except Exception:
        return "threading"
    return "loky"


def _blocks(kernel: Kernel[Any], phase: Phase) -> Iterator[Kernel[Any]]:
    if phase.block_size == kernel.size:
        yield kernel
        return
    for start in range(phase.start, phase.stop, phase.block_size):
        yield kernel.block(start, start + phase.block_size, phase.cost)


def _results(
    jobs: Iterator[Callable[[], Array]], n_jobs: int | None, backend: str
) -> Iterator[Array]:
    if n_jobs is None or n_jobs == 1:
        return (job() for job in jobs)
    from joblib import Parallel, delayed

    # Every option is spelled out, so that no parallel_config can fail a solve that is paid for.
    # Without max_nbytes=None, joblib would write large blocks of records to temporary files.
    options: dict[str, Any] = {"prefer": None, "require": None, "max_nbytes": None, "verbose": 0}
    run_all = Parallel(n_jobs, backend, return_as="generator", **options)
    return iter(run_all(delayed(job)() for job in jobs))
