"""The cutting-plane method, the practical solver, which needs only values and subgradients.

It is a bundle method whose proximal term is a quasi-Newton metric. The metric learns the curvature,
and damps long steps. The cuts and the domain's half-spaces propose a step by a quadratic program.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lipext._search import backends
from lipext._trusted.arithmetic import row_norms
from lipext._trusted.certificates import boundary
from lipext._trusted.certificates.extension import SocpSolver
from lipext._trusted.certificates.mixtures import Pool
from lipext._trusted.certificates.objective import Cut, Sample
from lipext._trusted.certificates.referee import Referee
from lipext._trusted.cones import Cone
from lipext._trusted.domains.base import Domain
from lipext._types import Array, Index


class AffineRows(NamedTuple):
    """Affine functions ``level + slope·s`` of the step s."""

    levels: Array
    slopes: Array

    def at(self, step: Array) -> Array:
        return self.levels + self.slopes @ step


class Multipliers(NamedTuple):
    """Weights on the rows of a `StepProgram`."""

    pooled: Array
    separate: Array
    half_spaces: Array


@dataclass(frozen=True)
class StepProgram:
    """Minimise gradient·s + s·metric·s/2 + the rise of the loss above the incumbent's cut.

    The rise is at least every `pooled` row. It is also at least the sum, over the groups, of the
    largest of zero and that group's `separate` rows. No row of `half_spaces` may be positive.
    """

    gradient: Array
    metric: Array
    pooled: AffineRows
    separate: AffineRows
    groups: Index
    half_spaces: AffineRows

    def rise(self, step: Array) -> float:
        """Return how far the cuts lift the loss above the incumbent's cut."""
        tops = np.zeros(self.groups.max(initial=-1) + 1)
        np.maximum.at(tops, self.groups, self.separate.at(step))
        return float(self.pooled.at(step).max(initial=tops.sum()))

    def value(self, step: Array) -> float:
        """Return the objective of the program."""
        return float((self.gradient + self.metric @ step / 2) @ step) + self.rise(step)

    def solve(self, backend: str, bend: Array, unit: float) -> tuple[Array, Multipliers] | None:
        """Return the step and its multipliers, with `bend` added to the metric.

        The program is put in coordinates where the metric is the identity and `unit`, a bound on
        the decrease, is 1. The backend's relative accuracy then shrinks along with the gap.
        """
        scales, axes = np.linalg.eigh(self.metric + bend)
        basis = axes / np.sqrt(np.maximum(scales, 1e-14 * scales[-1]))
        unit = min(unit, float(np.sum((self.gradient @ basis) ** 2)) + self.rise(0 * scales))
        basis *= np.sqrt(unit)
        blocks = self.pooled, self.separate, self.half_spaces
        levels = np.concatenate([block.levels for block in blocks]) / unit
        slopes = np.concatenate([block.slopes for block in blocks]) @ basis / unit
        kinds = np.repeat(np.arange(3), [len(block.levels) for block in blocks])
        lengths = row_norms(slopes)
        # The minimiser has a norm below 2 here, so most rows cannot matter.
        rows = np.flatnonzero(levels + 4 * lengths > 0)
        owners = np.concatenate([0 * kinds[kinds == 0], self.groups, 0 * kinds[kinds == 2]])
        weights, cost = np.zeros(len(levels)), self.gradient @ basis / unit
        if not rows.size:
            return -basis @ cost, _by_kind(weights, kinds)
        program, divisors = _program(
            cost, AffineRows(levels[rows], slopes[rows]), kinds[rows], owners[rows]
        )
        guess = backends.solve(backend, program)
        if guess is None:
            return None
        weights[rows] = np.maximum(guess.dual[: len(rows)], 0.0) / divisors
        return basis @ guess.point[: len(cost)], _by_kind(weights, kinds)


def _by_kind(weights: Array, kinds: Index) -> Multipliers:
    return Multipliers(*(np.nan_to_num(weights[kinds == kind]) for kind in range(3)))


def _program(
    cost: Array, rows: AffineRows, kinds: Index, owners: Index
) -> tuple[backends.ConeProgram, Array]:
    """Return the program in the step, the rise and one top for each group, and its rows' divisors.

    A half-space gets a unit normal. A cut is divided by the root of its norm, which balances its
    coefficients on the step against the one on its top.
    """
    count, dim = rows.slopes.shape
    pooled, separate = np.flatnonzero(kinds == 0), np.flatnonzero(kinds == 1)
    names, groups = np.unique(owners[separate], return_inverse=True)
    tops = dim + 1 + np.arange(len(names))
    lengths = row_norms(rows.slopes)
    divisors = np.where(kinds == 2, lengths, np.maximum(np.sqrt(lengths), 1.0))
    entries = [
        (
            np.repeat(np.arange(count), dim),
            np.tile(np.arange(dim), count),
            rows.slopes / divisors[:, None],
        ),
        (pooled, np.full(len(pooled), dim), -1 / divisors[pooled]),
        (separate, tops[groups], -1 / divisors[separate]),
        (count + np.arange(len(tops)), tops, -np.ones(len(tops))),
        (
            np.full(len(tops) + 1, count + len(tops)),
            np.append(tops, dim),
            np.append(np.ones(len(tops)), -1),
        ),
    ]
    down, across, values = (np.concatenate(part, axis=None) for part in zip(*entries, strict=True))
    shape = count + len(tops) + 1, dim + 1 + len(tops)
    program = backends.ConeProgram(
        curvature=np.concatenate([np.ones(dim), np.zeros(1 + len(tops))]),
        cost=np.concatenate([cost, [1.0], np.zeros(len(tops))]),
        matrix=sparse.csc_matrix((values, (down, across)), shape=shape),
        offset=np.concatenate([-rows.levels / divisors, np.zeros(len(tops) + 1)]),
        cones=(Cone("nonneg", shape[0]),),
    )
    return program, divisors


#: The most times that one step is solved for, each time with more half-spaces of the domain.
_MOST_ATTEMPTS = 8


class Proposal(NamedTuple):
    """The next point to sample, and the model's value of the objective there."""

    point: Array
    value: float


class Proposer:
    """Keeps the cuts and half-spaces of one run, and solves for its steps."""

    def __init__(self, objective: Referee, backend: str) -> None:
        self._objective, self._backend, self._domain = objective, backend, objective.domain
        dim = objective.domain.dim
        #: The most records that one step gives cuts of their own.
        self.breadth = 8 * dim + 40
        self.cuts = objective.cuts(pooled=4 * dim + 30, separate=3 * self.breadth)
        self._half_spaces = Pool(objective.domain._center, 6 * dim + 20)
        self._pressure = np.zeros(dim)

    def propose(self, incumbent: Sample, metric: Array) -> Proposal | None:
        """Minimise the model plus the metric over the domain, and offer the cut that proves it."""
        origin, bend = incumbent.point, np.zeros_like(metric)
        program = self._program(incumbent, metric)
        best, least, bound = origin, np.inf, -np.inf
        for attempt in range(_MOST_ATTEMPTS):
            if attempt < 2 and self._pressure.any():
                bend = _boundary_curvature(self._domain, origin, self._pressure)
            unit = self._objective.excess(incumbent) + incumbent.upper - incumbent.lower
            solution = program.solve(self._backend, bend, unit)
            if solution is None:
                return None
            step, weights = solution
            cut = self.cuts.offer(incumbent, weights.pooled, weights.separate)
            self._half_spaces.age(weights.half_spaces)
            self._pressure = weights.half_spaces @ program.half_spaces.slopes
            target = origin + step
            candidates = boundary.nearest(self._domain, target[None])
            bound = program.value(step) + float(step @ bend @ step) / 2
            inside = np.linalg.norm(target - candidates[0]) <= self._objective.backward_error
            if not inside:
                exact, dual = self._add_half_spaces(incumbent, metric, cut, target, candidates[0])
                candidates, bound = np.vstack([candidates, exact]), max(bound, dual)
            for point in candidates:
                if program.value(point - origin) < least:
                    best, least = point, program.value(point - origin)
            if inside or self._objective.certified or least <= bound + abs(bound) / 2:
                break
            program = replace(
                program,
                half_spaces=AffineRows(self._half_spaces.at(origin), self._half_spaces.slopes),
            )
        self.cuts.age(weights.pooled, weights.separate)
        step = best - origin
        value = least - step @ metric @ step / 2 + self._objective.regularization * step @ step / 2
        return Proposal(best, incumbent.lower + float(value))

    def _program(self, incumbent: Sample, metric: Array) -> StepProgram:
        """Return the program, with every cut measured from the incumbent's own."""
        point, cut, records = incumbent.point, incumbent.cut, incumbent.records
        level = cut.level + cut.slope @ (point - self._objective.start)
        pooled, separate = self.cuts.pooled, self.cuts.separate
        owners, size = separate.owners, self._objective.size
        return StepProgram(
            gradient=cut.slope + self._objective.ridge_gradient(point),
            metric=metric,
            pooled=AffineRows(pooled.at(point) - level, pooled.slopes - cut.slope),
            separate=AffineRows(
                (separate.at(point) - records.lower[owners]) / size,
                (separate.slopes - records.gradients[owners]) / size,
            ),
            groups=np.unique(owners, return_inverse=True)[1],
            half_spaces=AffineRows(self._half_spaces.at(point), self._half_spaces.slopes),
        )

    def _add_half_spaces(
        self, incumbent: Sample, metric: Array, cut: Cut, outside: Array, projected: Array
    ) -> tuple[Array, float]:
        """Cut off a point outside the domain, and add a half-space where the mixed cut is least.

        Returns that minimiser, and its value: a lower bound on the program's over the domain.
        """
        origin = incumbent.point
        gradient = cut.slope + self._objective.ridge_gradient(origin)
        exact = self._domain._minimize_quadratic(metric, gradient, origin)
        step = exact - origin
        pressure = -gradient - metric @ step
        outside = boundary.pull_in(self._domain, outside[None])
        for normals, levels in (
            boundary.separating(self._domain, outside, projected[None], 0.0),
            boundary.supporting(self._domain, exact[None], pressure[None]),
        ):
            self._half_spaces.add(levels, normals)
        if not self._pressure.any():
            self._pressure = pressure
        shift = origin - self._objective.start
        level = cut.level - incumbent.cut.level + (cut.slope - incumbent.cut.slope) @ shift
        return exact, float(level + (gradient + metric @ step / 2) @ step)


def _boundary_curvature(domain: Domain, point: Array, normal: Array) -> Array:
    """Estimate the Hessian that a constraint with multiplier `normal` adds to the Lagrangian.

    At distance t outside, the projection's Jacobian has the eigenvalue 1/(1 + tκ) along a
    direction of curvature κ. Edges have the eigenvalue 0, and are left to the half-spaces.
    """
    force = float(np.linalg.norm(normal))
    distance, step = 1e-2 * domain.diameter, 1e-5 * domain.diameter
    outside = point + distance / force * normal
    images = boundary.nearest(domain, outside + step * np.eye(domain.dim + 1, domain.dim, k=-1))
    jacobian = (images[1:] - images[0]) / step
    ratios, axes = np.linalg.eigh((jacobian + jacobian.T) / 2)
    bends = np.where(ratios > 3e-3, np.maximum(1 / ratios - 1, 0), 0) / distance
    return force * (axes * bends) @ axes.T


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


#: The method's name, which a search returns if it has left its work to this one.
CUTTING_PLANE = "cutting-plane"
#: A run makes progress each time that its gap falls to this share of what it was.
PROGRESS = 0.7


def patience(dim: int) -> int:
    """Return the most passes that a run makes without progress."""
    return 100 + 10 * dim


def cutting_plane(
    objective: Referee,
    backend: str,
    start: Array | None = None,
    radius: float = math.inf,
    samples: float = math.inf,
    solver: SocpSolver | None = None,
) -> Sample:
    """Shrink the gap until it is certified, stalls or has used up `samples`; return the incumbent.

    The first step goes no farther than `radius` from `start`, which defaults to the best point.
    With a `solver`, the steep records' cuts are the multipliers that it finds for their SOCPs.
    """
    dim, width, accuracy = objective.domain.dim, objective.width, objective.accuracy
    start = objective.best if start is None else start
    tolerance = max(0.01 * min(objective.gap, width), accuracy / 8)
    incumbent = objective.sample(start, tolerance, solver)
    gradient = incumbent.cut.slope + objective.ridge_gradient(start)
    proposer = Proposer(objective, backend)
    metric = Metric(dim, float(np.linalg.norm(gradient)) / radius)
    proposer.cuts.add_pooled(incumbent)
    record, stalled = objective.gap, 0
    while not objective.certified and stalled < patience(dim) and samples > 1:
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
        trial = objective.sample(proposal.point, tolerance, solver)
        _learn(proposer, metric, floor, incumbent, trial)
        incumbent = _judge(metric, incumbent, trial, proposal.value)
        # Steps cannot close a gap that the extensions' own bounds keep open.
        is_loose = not trial.upper - trial.lower <= max(10 * tolerance, accuracy)
        samples -= 1
        stalled += 7 if is_loose else 1
        if objective.gap < PROGRESS * record:
            record, stalled = objective.gap, 0
        # The metric can hide a gap that is still open, by promising too little for a step.
        if (stalled > 2 and hope < 0.01 * objective.gap) or (stalled > 0 and hope < accuracy / 4):
            metric.relax()
    return incumbent


def _propose(
    objective: Referee,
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
    proposer.cuts.add_pooled(new)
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
