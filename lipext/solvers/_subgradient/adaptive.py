"""The paper's Algorithm 4, with the certificate that its subgradients give along the way."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lipext._types import ROUNDOFF, Array
from lipext.domains._arithmetic import dots, norms
from lipext.domains._base import Domain
from lipext.solvers._certificates import boundary
from lipext.solvers._certificates.arithmetic import row_norms
from lipext.solvers._certificates.objective import Objective
from lipext.solvers._certificates.oracle import Bounds
from lipext.solvers._certificates.steep_records import Estimates
from lipext.solvers._limits import PRACTICAL_ITERATIONS, hopeless


class Evidence(NamedTuple):
    """An iterate, and cuts ``level + slope·(u − centre)`` found there. Means are evidence too."""

    points: Array
    levels: Array
    slopes: Array
    sizes: Array  # The magnitude of each cut over the domain, which bounds its rounding.


class Tally:
    """The sum of the evidence of some iterations."""

    def __init__(self, first: Evidence) -> None:
        self._sums, self._count = [part.copy() for part in first], 1

    def add(self, evidence: Evidence) -> None:
        for total, part in zip(self._sums, evidence, strict=True):
            total += part
        self._count += 1

    def mean(self) -> Evidence:
        """Return the mean, with its cuts lowered by their rounding error."""
        points, levels, slopes, sizes = (total / self._count for total in self._sums)
        rounding = (self._count + points.shape[1] + 8) * ROUNDOFF * sizes
        return Evidence(points, levels - rounding, slopes, sizes)


def witness(domain: Domain, iterate: Array, queries: Array, bounds: Bounds) -> Evidence:
    """Return the evidence of an iterate, at which the oracle was asked about `queries`."""
    levels = bounds.lower + dots(bounds.gradients, domain._center - queries)
    sizes = abs(levels) + 2 * domain.diameter * bounds.slopes
    return Evidence(iterate, levels, bounds.gradients, sizes)


def algorithm_4(
    ask: Callable[[Array], tuple[Array, Evidence]],
    domain: Domain,
    start: Array,
    accuracy: float,
    limit: int,
) -> Iterator[tuple[int, Evidence]]:
    """Run Algorithm 4 on a product of copies of the domain, one for each row of `start`.

    `ask` returns a subgradient. At a few iterations of every doubling this yields the iteration
    count with the mean evidence of the whole run, and of the latest stretch. It ends by the printed
    rule, which makes the first of these certify three quarters of `accuracy`, or at `limit`.
    """
    diameter = domain.diameter * math.sqrt(len(start))
    points, root = start, 0.0
    tallies: list[Tally] = []
    for iteration in range(1, limit + 1):
        gradient, evidence = ask(points)
        length = float(norms(gradient.ravel()))
        if not 0 < length < math.inf or diameter == 0:
            yield iteration, Tally(evidence).mean()
            return
        for tally in tallies:
            tally.add(evidence)
        if (iteration - 1).bit_count() <= 1:
            tallies = [*tallies[:1], Tally(evidence)]
        root = math.hypot(root, length)
        step = diameter / root
        error = min(diameter, accuracy * step / (6 * diameter)) / math.sqrt(len(start))
        points = domain._project_within(points - step * gradient, error)
        finished = 3 * diameter * root <= accuracy * iteration or iteration == limit
        if finished or iteration % 2 ** max(iteration.bit_length() - 3, 2) == 0:
            for tally in tallies:
                yield iteration, tally.mean()
        if finished:
            return


def subgradient(objective: Objective) -> None:
    """Run Algorithm 4 on the joint program, whose rows are w and then each record's y."""
    domain, oracle, size = objective.domain, objective.oracle, objective.size

    def ask(points: Array) -> tuple[Array, Evidence]:
        bounds, links = oracle.ask(points[1:]), points[0] - points[1:]
        lengths = row_norms(links)
        links /= np.where(lengths > 0, lengths, 1.0)[:, None]
        outer = links.mean(axis=0) + objective.penalty_gradient(points[0])
        gradient = np.vstack([outer, (bounds.gradients - links) / size])
        if np.isinf(bounds.slopes).any():
            gradient[:] = np.inf
        evidence = witness(domain, points, points[1:], bounds)
        return gradient, evidence._replace(slopes=np.stack([bounds.gradients, links]))

    start = np.tile(objective.start, (size + 1, 1))
    for iteration, evidence in algorithm_4(
        ask, domain, start, objective.accuracy, PRACTICAL_ITERATIONS
    ):
        _submit(objective, evidence)
        if objective.certified or hopeless(iteration, size, objective.gap, objective.accuracy):
            return


def _submit(objective: Objective, evidence: Evidence) -> None:
    """Bound each extension from a mean cut of its loss, with the slope a.

    For any g with ‖g‖ ≤ 1, ‖u − y‖ ≥ g·(u − y), so the extension at u is at least the cut's level
    + g·u + the least (a − g)·y. Each record takes the better of the norm's mean subgradient and
    a itself, clipped.
    """
    domain, oracle = objective.domain, objective.oracle
    points = boundary.nearest(domain, evidence.points)
    point, (slopes, links) = points[0], evidence.slopes
    stretch = 1 + (domain.dim + 4) * ROUNDOFF
    through = oracle.ask(points[1:]).upper + row_norms(point - points[1:]) * stretch
    upper = np.minimum(through, oracle.ask(point).upper)
    guesses = np.vstack([links, slopes])
    guesses /= np.maximum(row_norms(guesses), 1.0)[:, None]
    gains = guesses @ (point - domain._center)
    gains -= boundary.support(domain, guesses - np.vstack([slopes, slopes]))
    better = gains.reshape(2, -1).argmax(axis=0) * len(links) + np.arange(len(links))
    lower = evidence.levels - 2 * (stretch - 1) * (evidence.sizes + domain.diameter)
    objective.submit(point, Estimates(lower + gains[better], upper, guesses[better]))
