"""The practical solver: a bundle method whose proximal term is a quasi-Newton metric.

The metric learns the curvature, and damps long steps.
"""

import math

import numpy as np

from lipext._search.cutting_plane.proposals import Proposal, Proposer
from lipext._trusted.certificates.objective import ExtendedObjective, Sample
from lipext._types import Array

#: The share of unforeseen curvature that is assumed in the directions not yet tried.
_CAUTION = 0.25
#: The least ratio of the metric's eigenvalues that float64 factors reliably.
_CONDITION = 1e-13


class Metric:
    """A quasi-Newton Hessian of the smooth records, plus `damping` times the identity."""

    def __init__(self, dim: int, damping: float) -> None:
        self._hessian, self._identity = np.zeros((dim, dim)), np.eye(dim)
        self.damping = damping

    def matrix(self, floor: float, scale: float = 1.0) -> Array:
        """Return `scale` times the metric, with `floor` added to its eigenvalues."""
        least = self.damping + _CONDITION * np.trace(self._hessian)
        return scale * self._hessian + (floor + scale * least) * self._identity

    def expected(self, step: Array) -> float:
        """Return the bend that the Hessian foresees along a step."""
        return float(step @ self._hessian @ step)

    def relax(self) -> None:
        """Let the cuts decide more of the step."""
        self._hessian, self.damping = self._hessian / 4, self.damping / 4

    def learn(self, step: Array, changes: Array, bends: Array, floor: float) -> None:
        """Take the larger of a BFGS update and the mean of each record's own secant matrix.

        `changes` are those of the records' gradients, and `bends` their products with the step, or
        inf for a record to leave out. The mean secant matrix is the Hessian itself if every record
        is a linear model, and is below it otherwise.
        """
        secants = (changes / bends[:, None]).T @ changes / len(bends)
        change = np.isfinite(bends) @ changes / len(bends)
        seen, expected = float(change @ step), self.expected(step)
        if seen < expected:
            hessian = self._hessian * max(seen / expected, 0.1)
        else:
            hessian = self._hessian + _CAUTION * (seen - expected) / (step @ step) * self._identity
        pushed = hessian @ step
        if seen > 0 and pushed @ step > 0:
            hessian = hessian + np.outer(change, change / seen)
            hessian -= np.outer(pushed, pushed / (pushed @ step))
        if np.isfinite(hessian).all() and np.isfinite(secants).all():
            self._hessian = _larger(hessian, secants, floor)


def _larger(first: Array, second: Array, floor: float) -> Array:
    """Return a least positive semidefinite matrix that is above both, give or take `floor`."""
    scales, axes = np.linalg.eigh(first)
    scales = np.maximum(scales, 0.0)
    roots = np.sqrt(scales + floor + _CONDITION * scales[-1])
    ratios, turns = np.linalg.eigh((axes / roots).T @ second @ (axes / roots))
    directions = (axes * roots) @ turns
    return (axes * scales) @ axes.T + (directions * np.maximum(ratios - 1, 0.0)) @ directions.T


def cutting_plane(
    objective: ExtendedObjective,
    backend: str,
    start: Array | None = None,
    radius: float = math.inf,
    samples: float = math.inf,
) -> Sample:
    """Shrink the gap until it is certified, stalls or has used up `samples`; return the incumbent.

    The first step goes no farther than `radius` from `start`, which defaults to the best point.
    """
    dim, width, accuracy = objective.domain.dim, objective.width, objective.accuracy
    start = objective.best if start is None else start
    incumbent = objective.sample(start, max(0.01 * min(objective.gap, width), accuracy / 8))
    gradient = incumbent.cut.slope + objective.ridge_gradient(start)
    proposer = Proposer(objective, backend)
    metric = Metric(dim, float(np.linalg.norm(gradient)) / radius)
    proposer.cuts.add_pooled(incumbent.cut)
    record, stalled = objective.gap, 0
    while not objective.certified and stalled < 100 + 10 * dim and samples > 1:
        # The floor keeps the step within a few diameters, however small λ is.
        floor = max(objective.regularization, 0.1 * objective.excess(incumbent) / width / width)
        share = 0.2 if stalled > 4 and stalled % 2 else 0.0
        proposal = _propose(objective, proposer, metric, floor, incumbent, share)
        if objective.gap <= accuracy:
            break
        if proposal is None:
            metric.damping, stalled = 10 * (metric.damping + floor), stalled + 20
            continue
        hope = min(incumbent.upper - proposal.value, objective.excess(incumbent))
        tolerance = max(0.05 * hope, accuracy / 16)
        trial = objective.sample(proposal.point, tolerance)
        _learn(proposer, metric, floor, incumbent, trial)
        incumbent = _judge(metric, incumbent, trial, proposal.value)
        # Steps cannot close a gap that the extensions' own bounds keep open.
        is_loose = not trial.upper - trial.lower <= max(10 * tolerance, accuracy)
        samples -= 1
        stalled += 7 if is_loose else 1
        if objective.gap < 0.7 * record:
            record, stalled = objective.gap, 0
        # The metric can hide a gap that is still open, by promising too little for a step.
        if (stalled > 2 and hope < 0.01 * objective.gap) or (stalled > 0 and hope < accuracy / 4):
            metric.relax()
    return incumbent


def _propose(
    objective: ExtendedObjective,
    proposer: Proposer,
    metric: Metric,
    floor: float,
    incumbent: Sample,
    share: float,
) -> Proposal | None:
    """Return a step that promises `share` of the gap, scaling the metric down until one does.

    A positive share makes this a step of the level method, which needs no sound metric to converge.
    """
    scale = 1.0
    for _ in range(8):
        proposal = proposer.propose(incumbent, metric.matrix(floor, scale))
        if proposal is None or objective.certified or not share:
            break
        promised = (incumbent.lower - proposal.value) / objective.gap
        if promised >= share:
            break
        scale *= min(max(promised, 0.01), 0.1)
    return proposal


def _learn(proposer: Proposer, metric: Metric, floor: float, old: Sample, new: Sample) -> None:
    """Give cuts to the records that crossed a kink, and fit the metric to all the others."""
    step = new.point - old.point
    changes = new.records.gradients - old.records.gradients
    bends = changes @ step
    noise = (old.records.upper - old.records.lower) + (new.records.upper - new.records.lower)
    rises = new.records.lower - old.records.lower - old.records.gradients @ step
    total = max(float(bends.sum()), 0.0)
    kinked = bends > total / proposer.breadth
    separated = proposer.cuts.separate.owners
    kinked[separated] = bends[separated] > 0
    # Along a parabola the rise is half of the bend. Across a kink it is any share of it.
    kinked &= abs(rises - bends / 2) > 0.05 * bends
    proposer.cuts.add_pooled(new.cut)
    proposer.cuts.add_separate(old, np.flatnonzero(kinked))
    proposer.cuts.add_separate(new, np.flatnonzero(kinked))
    if max(total, len(bends) * metric.expected(step)) > noise.sum() / 4:
        # Padding keeps a bend that is tiny, or mere noise, from implying a huge curvature.
        smooth = ~kinked & (bends > 0)
        padded = bends + noise + 1e-3 * total / len(bends)
        metric.learn(step, changes, np.where(smooth, padded, np.inf), floor)


def _judge(metric: Metric, incumbent: Sample, trial: Sample, predicted: float) -> Sample:
    """Return the next incumbent, and damp harder if the trial fell far short of the prediction."""
    hope, step = incumbent.upper - predicted, trial.point - incumbent.point
    if trial.lower <= incumbent.upper - 0.05 * (incumbent.lower - predicted):
        metric.damping /= 10 if trial.lower - predicted < hope / 2 else 2
        return trial
    if trial.lower - predicted > 3 * hope > 0 and step.any():
        metric.damping = max(2 * metric.damping, 0.3 * hope / float(step @ step))
    return incumbent
