"""Population localization, the paper's Algorithm 1: phases, each pulled towards the last.

A phase runs recursive localization on each of its blocks of units, and aggregates their points.
A bar may count the steps. It shows no times, which could leak.
"""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from lipext._localization.recursive import Round, localize
from lipext._types import Array


@contextmanager
def progress_bar(total: int, shown: bool) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar."""
    if not shown:
        yield lambda steps: None
        return
    from tqdm import tqdm

    layout = "lipext |{bar:30}| {n_fmt}/{total_fmt} steps"
    with tqdm(total=total, bar_format=layout, mininterval=0, miniters=1) as bar:
        yield bar.update


class Blocks(NamedTuple):
    """The rounds of each of a phase's blocks, which are drawn as they are needed."""

    rounds: Iterable[Sequence[Round]]
    number: int


def localize_population(
    phases: Iterable[Callable[[Array], Blocks]],
    start: Array,
    advance: Callable[[int], object],
    n_jobs: int | None = None,
    backend: str = "loky",
) -> Array:
    """Return the last centre. Each of `phases` plans its blocks from the centre so far."""
    center = start
    for plan in phases:
        blocks, points = plan(center), []
        for point, count in _results(
            blocks.rounds, center, n_jobs if blocks.number > 1 else None, backend
        ):
            points.append(point)
            advance(count)
        center = aggregate(np.array(points))
    return center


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


def _run(rounds: Sequence[Round], center: Array) -> tuple[Array, int]:
    return localize(rounds, center), len(rounds)


def _results(
    blocks: Iterable[Sequence[Round]], center: Array, n_jobs: int | None, backend: str
) -> Iterator[tuple[Array, int]]:
    if n_jobs is None or n_jobs == 1:
        return (_run(rounds, center) for rounds in blocks)
    from joblib import Parallel, delayed

    # Every option is spelled out, so that no parallel_config can fail a solve that is paid for.
    # Without max_nbytes=None, joblib would write large blocks of records to temporary files.
    options: dict[str, Any] = {"prefer": None, "require": None, "max_nbytes": None, "verbose": 0}
    run_all = Parallel(n_jobs, backend, return_as="generator", **options)
    return iter(run_all(delayed(_run)(rounds, center) for rounds in blocks))
