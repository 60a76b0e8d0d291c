"""Worst-case neighbours for the kernel's two kinds of step.

Each function returns the ε that the ledger charges, and one mechanism for each of the two tables.
A table has a single unit, so nothing hides it, and C = Λ = 1, so it moves the weights by up to 1.
"""

from functools import partial

import numpy as np

from lipext import domains
from lipext._trusted.kernel.steps import ObjectiveStep, OutputStep
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._trusted.losses.links import Kinked

from .faults import EXCESS
from .neighbours import EPSILON, charged, evidence, kernels

_RADIUS = 100.0
_COMMON = {"size": 1, "epsilon": EPSILON, "lipschitz": 1.0, "regularization": 1.0}
_COMMON["accuracy"] = 1e-12
_OUTPUT_EPSILON = 0.01


def _absolute_losses(rows):
    """Return the table of |x·w + b|, for rows (x, b)."""
    records = LinearRecords(Kinked(-1.0, 1.0), rows[:, :-1], rows[:, -1], np.ones(len(rows)))
    return records.table().kept()


def _audited(step, statistic, seed, differing, persons=False):
    dim = len(differing[0]) - 1
    domain = domains.Ball(dim, _RADIUS)
    pair = kernels(seed, step.neighbors, _absolute_losses, differing, persons=persons)
    return charged(pair, [lambda k: statistic(k.minimize(step, domain, np.zeros(dim)))] * 2)


def _opposite(step, euclidean, dim, seed, persons):
    """A steep record, whose kink is out of reach, pulls along the diagonal or against it."""

    def length(vector):
        return np.linalg.norm(vector[:euclidean]) + np.abs(vector[euclidean:]).sum()

    x, far = np.full(dim, EXCESS), 10 * dim * EXCESS * _RADIUS
    centers = x / length(x), -x / length(x)
    statistic = partial(evidence, centers=centers, norm=length, neighbors=step.neighbors)
    return _audited(step, statistic, seed, [[*x, -far], [*x, far]], persons)


def output_perturbation(seed, neighbors):
    """Opposite records, on two weights."""
    step = OutputStep(**_COMMON, curvature=1.0, neighbors=neighbors)
    return _opposite(step, 2, 2, seed, persons=False)


def objective_step(neighbors, **fields):
    """Return a step for one unit, with C = Λ = 1."""
    return ObjectiveStep(**_COMMON, output_epsilon=_OUTPUT_EPSILON, neighbors=neighbors, **fields)


def objective_perturbation(seed, neighbors, euclidean, dim, persons=False):
    """Opposite records, in the norm whose first `euclidean` entries form one Euclidean block."""
    block = None if euclidean == dim else euclidean
    step = objective_step(neighbors, curvature=1.0, free_curvature=True, euclidean=block)
    return _opposite(step, euclidean, dim, seed, persons=persons)


def curvature(seed, neighbors, free):
    """One record has its kink where slope and curvature both betray it. The other pulls up."""
    cap, kink = (20.0, -1.2) if free else (0.3, -4.0)
    step = objective_step(neighbors, curvature=cap, free_curvature=free)
    differing = [[EXCESS, -EXCESS * at] for at in (kink, 10 * _RADIUS)]
    return _audited(step, lambda w: w[0], seed, differing)
