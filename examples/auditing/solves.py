"""Neighbours for `lipext.solve`: for whole solves, and for single mechanisms inside one.

The tables have one raw column, and their first unit is far from all others.
"""

import math
from functools import partial

import cvxpy as cp
import numpy as np

import lipext
from lipext._trusted.kernel import Kernel

from .neighbours import EPSILON, charged, counted_as, repeats, streams
from .patching import calls_to
from .tape import Tape

_SIZE, _FAR, _UNIT, _OFFSET = 600, 1e9, 100.0, 3.0
_EPSILON_OF = {"minimize": lambda call: call[1].epsilon, "means": lambda call: call[3]}


def _regression(x, y, w, b):
    return cp.Problem(cp.Minimize(cp.sum_squares(w * x + b - y)))


def _slacks(x, y, w, b):
    slacks = cp.Variable(x.size)
    constraints = [w * x + b - y <= slacks, y - w * x - b <= slacks]
    return cp.Problem(cp.Minimize(cp.sum(slacks)), constraints)


def _mean_in_a_constraint(x, y, w, b):
    return cp.Problem(cp.Maximize(w), [cp.mean(w - y) <= 0])


def _affine_loss(x, y, w, b):
    """The slopes are skewed, so their mean matters and their median would not do."""
    return cp.Problem(cp.Minimize(cp.square(w) - cp.mean(w * (y + 30 * cp.pos(y - _OFFSET - 0.4)))))


PROGRAMS = {
    "regression": _regression,
    "slacks": _slacks,
    "mean in a constraint": _mean_in_a_constraint,
    "affine loss": _affine_loss,
}


def _solver(name, first, rows, neighbors, persons, stream, intercept=False):
    """Return a function that solves for the weight. The first unit has `rows` rows of `first`."""
    unit = np.r_[np.zeros(rows, int), 1:_SIZE]
    others = np.random.default_rng(0).normal(size=(_SIZE, 2)) @ [[_UNIT, 1.0], [0.0, 1.0]]
    others[:, 1] += _OFFSET if intercept else 0.0
    table, w = np.where(unit[:, None] == 0, first, others[unit]), cp.Variable()
    problem = PROGRAMS[name](*map(lipext.Private, table.T), w, cp.Variable() if intercept else 0)
    options = {"neighbors": neighbors, "groups": unit if persons else None, "random_state": stream}

    def solve():
        with counted_as(_SIZE, neighbors):
            lipext.solve(problem, epsilon=EPSILON, **options)
        return float(w.value)

    return solve


def whole(seed, neighbors, name, persons=False):
    """The first unit is far out and against the others' trend, or it is an ordinary one.

    The statistic is the weight's order of magnitude, which is what a scale would show in. With
    `persons` it is the weight itself.
    """

    def mechanism(table, stream):
        solve = _solver(name, *table, neighbors, persons, stream, intercept=not persons)
        return solve if persons else lambda: math.frexp(solve())[1]

    tables = zip(([_FAR, -_FAR], [_UNIT, 1.0]), repeats(neighbors, persons), strict=True)
    return EPSILON, list(map(mechanism, tables, streams(seed)))


def dearest(seed, neighbors, name, mechanism, persons=False):
    """The first unit pulls the weight up, or down, in the dearest use of a method of the kernel.

    Both tables are solved once, with the same results from all mechanisms. That use is then
    repeated on the solve's own kernel, with all that the solve has made of the rows.
    """
    tape, calls, weights = Tape(), [], set()
    for side, rows, stream in zip((1, -1), repeats(neighbors, persons), streams(seed), strict=True):
        solve = _solver(name, [_FAR, side * _FAR], rows, neighbors, persons, stream)
        with tape.playing():
            uses = calls_to((Kernel, mechanism), lambda solve=solve: weights.add(solve()))
        calls.append(max(uses, key=_EPSILON_OF[mechanism]))
    if len(weights) > 1:
        raise RuntimeError("the solve depends on the table other than through its mechanisms")

    def statistic(arguments, kernel):
        return np.ravel(getattr(kernel, mechanism)(*arguments)[0])[0]

    return charged([call[0] for call in calls], [partial(statistic, call[1:]) for call in calls])
