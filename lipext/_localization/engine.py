"""Runs any plan on a kernel: population localization, and recursive localization."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from lipext._kernel import Kernel
from lipext._kernel.steps import Step
from lipext._localization import floors, statistics
from lipext._localization.choices import LevelChoice
from lipext._localization.phases import Phase
from lipext._localization.plan import Plan
from lipext._localization.progress import progress_bar
from lipext._types import Array
from lipext.domains._base import Domain


def run(
    plan: Plan,
    kernel: Kernel[Any],
    domain: Domain,
    *,
    n_jobs: int | None = None,
    backend: str = "loky",
    progress: bool = False,
) -> Array:
    """Run the phases (Algorithm 1) and return the last centre."""
    center, level, narrowing = domain.center, 1.0, 1.0
    total = sum(phase.blocks * len(phase.rounds) for phase in plan.phases)
    with progress_bar(total, progress) as advance:
        for phase in plan.phases:
            for choice in phase.choices:
                if isinstance(choice, LevelChoice):
                    level = choice.choose(kernel, partial(statistics.steepness, domain, center))
                else:
                    length = partial(statistics.turning_length, domain, center, level)
                    narrowing = choice.choose(kernel, length)
            rounds = list(floors.rescaled(phase.rounds, domain._geometry, level, narrowing))
            jobs = (
                partial(localize, rounds, block, domain, center) for block in _blocks(kernel, phase)
            )
            points = []
            for point in _results(jobs, n_jobs if phase.blocks > 1 else None, backend):
                points.append(point)
                advance(len(rounds))
            center = aggregate(np.array(points))
    return center


def localize(rounds: Sequence[Step], block: Kernel[Any], domain: Domain, center: Array) -> Array:
    """Run one block's rounds (Algorithms 3 and 5), each in a ball around the last result."""
    point, radius = center, None
    for step in rounds:
        searched = domain if radius is None else domain.localize(point, radius)
        point = domain.project(block.minimize(step, searched, center))
        radius = step.radius
    return point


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
