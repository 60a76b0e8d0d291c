"""The paper's two subgradient methods, as printed, and the rule by which they hand over.

Algorithm 4 adapts its steps to the subgradients of the joint program. The dual method takes fixed
steps along the multipliers of the records' SOCPs. Either stops as soon as its cuts certify the gap.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from lipext._search.cone_programs import interior_point
from lipext._trusted.arithmetic import norms
from lipext._trusted.certificates.mixtures import IterateCuts, RunningMeans
from lipext._trusted.certificates.referee import Referee
from lipext._trusted.domains.base import Domain
from lipext._types import Array

#: The dual method runs for T = _FIRST_HORIZON·2ᵏ steps, for k = 0, 1, 2 and so on.
_FIRST_HORIZON = 16
#: A horizon is cut short if the method would be hopeless even with a gap this many times smaller.
_BENEFIT_OF_DOUBT = 100
#: A method hands over after min(PRACTICAL_ITERATIONS, _PRACTICAL_ANSWERS/n) iterations.
PRACTICAL_ITERATIONS = 10_000
#: Each iteration asks the oracle about all n records.
_PRACTICAL_ANSWERS = 2_000_000
#: It always gets this many iterations, since the first gaps say little of its rate.
_GRACE = 4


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


def subgradient(objective: Referee) -> None:
    """Run Algorithm 4 on the joint program, whose rows are w and then each record's y."""
    start, accuracy = np.tile(objective.start, (objective.size + 1, 1)), objective.accuracy
    for iteration in _steps(
        objective.joint_gradient, objective.domain, start, accuracy, PRACTICAL_ITERATIONS
    ):
        objective.submit_means()
        if objective.certified or hopeless(iteration, objective.size, objective.gap, accuracy):
            return


def dual_subgradient(objective: Referee, backend: str) -> None:
    """Run the method for horizons T that double up to the printed one, until one certifies.

    The printed T comes with a step so short that nothing could be certified before the end.
    Each steep record's subgradient is the multiplier that `backend` finds for its SOCP.
    """
    slope = 1 + objective.slope
    ratio = 4 * objective.width * slope / objective.accuracy
    printed = math.ceil(min(ratio * ratio, 2.0**62))
    point, horizon, done = objective.start, min(_FIRST_HORIZON, printed), 0
    while True:
        step = objective.width / slope / math.sqrt(horizon)
        point = _descend(objective, backend, point, horizon, step)
        done += horizon
        if objective.certified or horizon == printed:
            return
        if hopeless(done, objective.size, objective.gap, objective.accuracy):
            return
        horizon = min(2 * horizon, printed)


def _descend(objective: Referee, backend: str, point: Array, horizon: int, step: float) -> Array:
    """Take `horizon` steps, offer the mean cut, and return the mean point."""
    domain, bias = objective.domain, objective.accuracy / 4
    error = min(objective.width, objective.accuracy * step / (6 * objective.width))
    points, cuts = np.zeros((horizon, domain.dim)), objective.cuts(horizon, 0)
    solver = partial(interior_point, objective, backend)
    for t in range(horizon):
        sample = objective.sample(point, bias, solver)
        hoped = objective.gap / _BENEFIT_OF_DOUBT
        if objective.certified or hopeless(t + 1, objective.size, hoped, objective.accuracy):
            return point
        points[t] = point
        cuts.add_pooled(sample)
        gradient = sample.cut.slope + objective.ridge_gradient(point)
        point = domain._project_within(point - step * gradient, error)
    cuts.offer(sample, np.full(len(cuts.pooled.levels), 1 / horizon), np.zeros(0))
    return objective.sample(points.mean(axis=0), bias, solver).point


def hopeless(iterations: int, size: int, gap: float, accuracy: float) -> bool:
    """Say whether a literal method should hand over.

    It should once its work would run out before the gap is closed at the method's rate, 1/√t.
    """
    budget = min(PRACTICAL_ITERATIONS, _PRACTICAL_ANSWERS // size)
    return iterations >= _GRACE and not gap * math.sqrt(iterations) < accuracy * math.sqrt(budget)
