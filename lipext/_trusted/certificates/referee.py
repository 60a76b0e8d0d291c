"""The objective of the general route as a search sees it.

A search names points and weights. The referee projects each point itself, asks the oracle itself,
and mixes only cuts of its own making. What it hands back is a copy or cannot be written to.
"""

import numpy as np

from lipext._trusted.arithmetic import row_norms
from lipext._trusted.certificates import boundary
from lipext._trusted.certificates.extension import SocpSolver
from lipext._trusted.certificates.mixtures import Cuts, RunningMeans, joint_cuts, submit
from lipext._trusted.certificates.objective import ExtendedObjective, Sample
from lipext._trusted.cones import Epigraphs
from lipext._trusted.guard import Allowance, positions, proposed
from lipext._types import Array, Index, Mask

#: No sample is asked for a tolerance below this share of the accuracy.
_FINEST = 1 / 32


class Referee:
    """One search's access to an `ExtendedObjective`, whose attributes have the same names."""

    def __init__(self, objective: ExtendedObjective) -> None:
        self._objective, self._allowance = objective, Allowance(objective.domain.dim)
        self._means = RunningMeans()
        self.domain, self.start = objective.domain._stand_in(), objective.start.copy()
        self.size, self.penalized = objective.size, objective.penalty is not None
        self.regularization, self.accuracy = objective.regularization, objective.accuracy
        self.width, self.slope = objective.width, objective.slope
        self.lipschitz = objective.oracle.lipschitz
        self.backward_error = objective.oracle.backward_error

    @property
    def best(self) -> Array:
        """The point with the least upper bound so far."""
        return self._objective.best.copy()

    @property
    def gap(self) -> float:
        """What is proved of that point."""
        return self._objective.gap

    @property
    def certified(self) -> bool:
        """Whether the search may stop. Asking is a call, so no loop can wait on it for ever."""
        self._allowance.spend()
        return self._objective.certified

    @property
    def mostly_adopted(self) -> bool:
        """Whether a solver gave at least half of the steep records' subgradients so far."""
        return self._objective.extension.adopted >= self._objective.extension.searched

    def excess(self, sample: Sample) -> float:
        """Bound how far a sample's value is above the least."""
        return self._objective.excess(sample)

    def ridge_gradient(self, point: Array) -> Array:
        """Return the regularizer's gradient."""
        return self._objective.ridge_gradient(point)

    def sample(self, point: Array, tolerance: float, solver: SocpSolver | None = None) -> Sample:
        """Bound the objective, to about `tolerance`, at the projection of `point`."""
        tolerance = max(_FINEST * self._objective.accuracy, float(tolerance))
        return self._objective.sample(self._projected([point], 1)[0], tolerance, solver)

    def cuts(self, pooled: int, separate: int) -> Cuts:
        """Return an empty store, with room for this many cuts of each kind."""
        self._allowance.spend()
        return Cuts(self._objective, self._allowance, pooled, separate)

    def steep(self, point: Array) -> Mask:
        """Say which records are steep at the projection of `point`."""
        bounds = self._objective.oracle.ask(self._projected([point], 1)[0])
        return self._objective.extension.steep(bounds)

    def suggest(self, index: Index, guesses: Array, point: Array) -> None:
        """Query the records at `index` where the search puts their y, for w at `point`."""
        index, point = positions(index, self._objective.size), self._projected([point], 1)[0]
        guesses = proposed(guesses, (len(index), len(point)))
        self._objective.extension.suggest(index, guesses, point)

    def epigraphs(self, index: Index | None = None) -> Epigraphs | None:
        """Return all records in cone form, or those at `index`, if they have one."""
        self._allowance.spend()
        return self._objective.oracle.epigraphs(index)

    def joint_gradient(self, points: Array) -> Array:
        """Return a subgradient of the joint program, whose rows are w and each record's y.

        The cuts found there are kept for `submit_means`.
        """
        objective = self._objective
        points = self._projected(points, objective.size + 1)
        bounds, links = objective.oracle.ask(points[1:]), points[0] - points[1:]
        lengths = row_norms(links)
        links /= np.where(lengths > 0, lengths, 1.0)[:, None]
        outer = links.mean(axis=0) + objective.ridge_gradient(points[0])
        if objective.penalty:
            outer += objective.penalty.evaluate(points[0], objective.accuracy / 8).gradients[0]
        gradient = np.vstack([outer, (bounds.gradients - links) / objective.size])
        if np.isinf(bounds.slopes).any():
            gradient[:] = np.inf
        self._means.add(gradient, joint_cuts(objective.domain, points, bounds, links))
        return gradient

    def submit_means(self) -> None:
        """Bound the objective by the means of the joint program's points and cuts so far."""
        self._allowance.spend()
        for cuts in self._means.means():
            if not self._objective.certified:
                submit(self._objective, cuts)

    def _projected(self, points: Array | list[Array], count: int) -> Array:
        self._allowance.spend()
        domain = self._objective.domain
        return boundary.nearest(domain, proposed(points, (count, domain.dim)))
