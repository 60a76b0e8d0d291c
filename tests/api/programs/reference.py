"""A program solved privately, beside plain CVXPY's solution of the same program on constants."""

import warnings

import cvxpy as cp
import numpy as np

import lipext

HUGE = 1e6


def solved(problem):
    """CVXPY's default backend takes seconds to compile some programs of a few thousand rows."""
    with warnings.catch_warnings(action="ignore"):
        try:
            problem.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
        except cp.SolverError:
            problem.solve(cp.SCS, canon_backend=cp.SCIPY_CANON_BACKEND, eps=1e-8)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return problem.value


class Reference:
    """`build(mark)` returns a problem whose variables have names of their own."""

    def __init__(self, build):
        self.build, self.problem = build, build(cp.Constant)
        self.best = solved(self.problem)
        self.w = {name: variable.value for name, variable in self.problem.var_dict.items()}

    def release(self, epsilon=HUGE, seed=0, **options):
        problem = self.build(lipext.Private)
        return lipext.solve(problem, epsilon=epsilon, random_state=seed, **options)

    def excess(self, values):
        """Return by how much the objective is worse at these values than at the optimum."""
        self._assign(values)
        sign = 1 if isinstance(self.problem.objective, cp.Minimize) else -1
        return sign * (self.problem.objective.value - self.best)

    def violation(self, values):
        self._assign(values)
        return max((np.max(each.violation()) for each in self.problem.constraints), default=0.0)

    def lost(self, values, baseline):
        """Return the share of the way from the `baseline` to the optimum that `values` miss."""
        return self.excess(values) / self.excess(baseline)

    def _assign(self, values):
        for name, value in values.items():
            self.problem.var_dict[name].value = value


def line(X):
    """Return the slopes and the scores of a linear model of marked features."""
    w = cp.Variable(X.shape[1], name="w")
    return w, X @ w + cp.Variable(name="b")


def regression(size=2_000, seed=0):
    """Return three raw columns, each of which matters, and a target with noise of deviation 1."""
    generator = np.random.default_rng(seed)
    Z = generator.normal(size=(size, 3))
    return Z * [10.0, 0.1, 1.0] + [40.0, 0.0, -3.0], 7 + Z @ [1, -1, 0.5] + generator.normal(
        size=size
    )


def least_squares(X, y, mark=lipext.Private):
    return cp.Problem(cp.Minimize(cp.mean(cp.square(line(mark(X))[1] - mark(y)))))


def share_lost(X, y, predictions):
    """Return the share of NumPy's gain over the mean, in squared error, that predictions miss."""
    varies = np.ptp(X, axis=0) > 0
    Z = X[:, varies] - X[:, varies].mean(axis=0)
    Z, centred = Z / Z.std(axis=0), y - y.mean()
    best = np.mean((Z @ np.linalg.lstsq(Z, centred)[0] - centred) ** 2)
    return (np.mean((predictions - y) ** 2) - best) / (y.var() - best)
