"""What the mean of a subgradient method's cuts proves."""

from typing import NamedTuple

import numpy as np

from lipext._trusted.certificates import boundary
from lipext._trusted.certificates.arithmetic import row_norms
from lipext._trusted.certificates.objective import Objective
from lipext._trusted.certificates.oracle import Bounds
from lipext._trusted.certificates.steep_records import Estimates
from lipext._trusted.domains.arithmetic import dots
from lipext._trusted.domains.base import Domain
from lipext._types import ROUNDOFF, Array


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


def submit(objective: Objective, evidence: Evidence) -> None:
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
    objective.submit(
        point, Estimates(lower + gains[better], upper, guesses[better]), objective.accuracy / 8
    )
