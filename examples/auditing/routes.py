"""Neighbours for the steps that `Problem.solve` hands to the kernel, by each route.

A solve runs once on each table. Its last step is then run again and again on the same kernel. The
tables have one weight, and only their first unit has a slope, so nothing hides it. Under
add-remove, both counts are made to agree.
"""

from functools import partial

import cvxpy as cp
import numpy as np

from lipext import MomentBound, Problem, domains, losses
from lipext._trusted.kernel import Kernel, minimization

from .neighbours import EPSILON, charged, counted_as, repeats, streams
from .patching import calls_to, intercepted

_DOMAIN, _MOMENT = domains.Ball(1, 100.0), MomentBound(1.0)
_SIZE = 300
#: Far steeper than any level that these plans choose.
_SLOPE = 1e3

#: Each has the loss |x·w − y|, and reaches its minimiser by another solver.
_SOLVED_BY = {
    "closed form": (losses.Absolute(), "auto"),
    "conic": (losses.Declared(lambda w, x, y: cp.abs(x @ w - y)), "clarabel"),
    "black box": (
        losses.BlackBox(lambda w, x, y: (abs(x @ w - y), np.sign(x @ w - y) * x)),
        "cutting-plane",
    ),
}


def _last_steps(problem, seed, neighbors, persons=False, **options):
    """Return each table's kernel, and the arguments of its last step."""
    calls, options = [], options | {"neighbors": neighbors}
    for side, rows, stream in zip((1, -1), repeats(neighbors, persons), streams(seed), strict=True):
        groups = np.r_[np.zeros(rows, int), 1:_SIZE]
        X = _SLOPE * (groups == 0)[:, None]
        options |= {"groups": groups} if persons else {}
        solve = partial(problem.solve, X, side * _DOMAIN.diameter * X[:, 0], epsilon=EPSILON)
        solve = partial(solve, random_state=stream, **options)
        with counted_as(_SIZE, neighbors):
            calls += calls_to((Kernel, "minimize"), solve)[-1:]
    (one, *arguments), (other, step, *_) = calls
    if step != arguments[0]:
        raise RuntimeError("the step of this plan now depends on the table")
    return [one, other], arguments


def output_perturbation(seed, neighbors, solver, persons=False):
    """A steep unit pulls the weight up, or down. Each table is solved once."""
    loss, name = _SOLVED_BY[solver]
    problem = Problem(loss, _DOMAIN, _MOMENT)
    pair, arguments = _last_steps(
        problem, seed, neighbors, persons, schedule="localized", solver=name
    )

    def statistic(points, kernel):
        def solve_once(certified_point, *rest, **options):
            if not points:
                points.append(certified_point(*rest, **options))
            return points[0]

        with intercepted(solve_once, (minimization, "certified_point")):
            return kernel.minimize(*arguments)[0]

    return charged(pair, [partial(statistic, []) for _ in pair])
