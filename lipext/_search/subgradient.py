"""The paper's two subgradient methods, made quick enough to certify the accuracy of a real plan.

Algorithm 4 runs as printed on the joint program while that can succeed, and then restarts on the
weights alone. The dual method's subgradients are the multipliers of the records' SOCPs, and it
keeps them as cuts. Either stops as soon as its cuts certify the gap.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from lipext._search.cone_programs import interior_point
from lipext._search.cutting_plane import CUTTING_PLANE, PROGRESS, Proposer, cutting_plane, patience
from lipext._trusted.arithmetic import norms
from lipext._trusted.certificates.mixtures import IterateCuts, RunningMeans
from lipext._trusted.certificates.referee import Referee
from lipext._trusted.domains.base import Domain
from lipext._types import Array

#: The joint program gets min(PRACTICAL_ITERATIONS, _PRACTICAL_ANSWERS/n) iterations.
PRACTICAL_ITERATIONS = 10_000
#: Each iteration asks the oracle about all n records.
_PRACTICAL_ANSWERS = 2_000_000
#: It always gets this many iterations, since the first gaps say little of its rate.
_GRACE = 4
#: The steps of each run, in the first, second and third sweep of restarts. Kinks need long runs.
_RUN_LENGTHS = (8, 16, 32)
#: A run's reach is at least the last one's divided by this. At 8 it outruns the error at kinks.
_SHRINKAGE = 3
#: The most runs in a sweep: enough to shrink the reach by 3³² = 2e15, all that float64 resolves.
_MOST_RUNS = 32
#: A run bounds the extensions to this share of the gap, which is the bias of its subgradients.
_BIAS = 0.01


def algorithm_4(
    ask: Callable[[Array], tuple[Array, IterateCuts]],
    domain: Domain,
    start: Array,
    accuracy: float,
    limit: int,
) -> Iterator[tuple[int, IterateCuts]]:
    """Run Algorithm 4 on a function whose `ask` returns a subgradient and its cuts.

    Now and then this yields the iteration count with the mean cuts of the whole run, and of the
    latest stretch. By the printed rule, the first of these certify three quarters of `accuracy`.
    """
    running = RunningMeans()

    def gradient_at(points: Array) -> Array:
        gradient, cuts = ask(points)
        running.add(gradient, cuts)
        return gradient

    for iteration in _steps(gradient_at, domain, start, accuracy, limit):
        for cuts in running.means():
            yield iteration, cuts


def _steps(
    gradient_at: Callable[[Array], Array], domain: Domain, start: Array, accuracy: float, limit: int
) -> Iterator[int]:
    """Take Algorithm 4's steps on a product of copies of the domain, one for each row of `start`.

    It yields the count at a few iterations of every doubling, and at the last. It ends by the
    printed rule, or at `limit`.
    """
    diameter = domain.diameter * math.sqrt(len(start))
    points, root = start, 0.0
    for iteration in range(1, limit + 1):
        gradient = gradient_at(points)
        length = float(norms(gradient.ravel()))
        if not 0 < length < math.inf or diameter == 0:
            yield iteration
            return
        root = math.hypot(root, length)
        step = diameter / root
        error = min(diameter, accuracy * step / (6 * diameter)) / math.sqrt(len(start))
        points = domain._project_within(points - step * gradient, error)
        finished = 3 * diameter * root <= accuracy * iteration or iteration == limit
        if finished or iteration % 2 ** max(iteration.bit_length() - 3, 2) == 0:
            yield iteration
        if finished:
            return


def subgradient(objective: Referee, backend: str) -> None:
    """Run Algorithm 4 on the joint program, whose rows are w and then each record's y.

    Once that is hopeless, restart it on w alone. `backend` weighs the cuts, and picks no point.
    """
    start, accuracy = np.tile(objective.start, (objective.size + 1, 1)), objective.accuracy
    for iteration in _steps(
        objective.joint_gradient, objective.domain, start, accuracy, PRACTICAL_ITERATIONS
    ):
        objective.submit_means()
        if objective.certified or hopeless(iteration, objective.size, objective.gap, accuracy):
            break
    proposer = Proposer(objective, backend)
    for length in _RUN_LENGTHS:
        _sweep(objective, proposer, length)


def hopeless(iterations: int, size: int, gap: float, accuracy: float) -> bool:
    """Say whether the joint program's work would run out before the rate 1/√t closes the gap."""
    budget = min(PRACTICAL_ITERATIONS, _PRACTICAL_ANSWERS // size)
    return iterations >= _GRACE and not gap * math.sqrt(iterations) < accuracy * math.sqrt(budget)


def _sweep(objective: Referee, proposer: Proposer, length: int) -> None:
    """Restart from the best point, with the distance that the last run gained in place of D.

    The sweep ends when that reach is too short for any step to close half of the gap.
    """
    reach = objective.width
    for _ in range(_MOST_RUNS):
        reach = min(reach, math.sqrt(2 * objective.gap / objective.regularization))
        if objective.certified or reach * objective.slope < objective.gap / 2:
            return
        start = objective.best
        _run(objective, proposer, length, reach)
        reach = max(float(norms(objective.best - start)), reach / _SHRINKAGE)


def _run(objective: Referee, proposer: Proposer, length: int, reach: float) -> None:
    """Take Algorithm 4's steps on w, with each y minimised out, and offer the best mix of cuts.

    S sums only what the projection leaves of each subgradient. At a minimiser on the boundary the
    rest never vanishes, and would keep the steps far shorter than `reach`.
    """
    domain, point, root = objective.domain, objective.best, 0.0
    for _ in range(length):
        sample = objective.sample(point, _BIAS * min(objective.gap, objective.width))
        if objective.certified:
            return
        proposer.cuts.add_pooled(sample)
        gradient = sample.cut.slope + objective.ridge_gradient(sample.point)
        steepness = float(norms(gradient))
        if steepness > 0:
            moved = sample.point - domain._nearest(sample.point - reach / steepness * gradient)
            root = math.hypot(root, steepness * float(norms(moved)) / reach)
        if root == 0:
            break
        step = reach / root
        error = min(reach, objective.accuracy * step / (6 * reach))
        point = domain._project_within(sample.point - step * gradient, error)
    proposer.propose(sample, objective.regularization * np.eye(domain.dim))


def dual_subgradient(objective: Referee, backend: str) -> str:
    """Run a bundle method on the multipliers that `backend` finds for the steep records' SOCPs.

    Return the method's name: with no cone forms, or few sound multipliers, it is cutting planes.
    """
    cutting_plane(objective, backend, solver=partial(interior_point, objective, backend))
    conic = objective.domain._cones() is not None and objective.epigraphs(np.arange(1)) is not None
    return "dual-subgradient" if conic and objective.mostly_adopted else CUTTING_PLANE


def acceleration(solver: str, dim: int) -> str:
    """Say, for a plan's notes, what a method does in place of the printed number of iterations."""
    if solver == "subgradient":
        return (
            f"After at most {PRACTICAL_ITERATIONS:,} of those iterations, the solver restarts on "
            "the weights alone. The next solver takes over if that does not certify the step "
            f"within {_MOST_RUNS * sum(_RUN_LENGTHS):,} passes over the records."
        )
    return (
        "The solver keeps its subgradients as cuts instead, and as a rule needs tens of passes "
        f"over the records. The next solver takes over if it stalls: at the latest, when "
        f"{patience(dim):,} passes in a row close less than {1 - PROGRESS:.0%} of the gap."
    )
