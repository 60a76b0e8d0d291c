"""CVXPY programs for `lipext.solve`, for any table: one for each way in which records can enter.

Each takes features and targets, and `mark`, which is `lipext.Private` or `cvxpy.Constant`. What is
computed before marking is computed row by row.
"""

import cvxpy as cp
import numpy as np

import lipext

PROGRAMS = {}


def _program(function):
    def marked(X, y, mark=lipext.Private):
        return function(X, y, mark)

    PROGRAMS[function.__name__[1:].replace("_", " ")] = marked
    return function


def released(release):
    """Return a release's numbers, end to end."""
    return np.concatenate([np.ravel(value) for value in release.w.values()])


def _line(X):
    """Return the slopes, and the scores of marked features."""
    w = cp.Variable(X.shape[1], name="w")
    return w, X @ w + cp.Variable(name="b")


def _signs(y):
    return np.where(y > 0, 1.0, -1.0)


@_program
def _least_squares(X, y, mark):
    return cp.Problem(cp.Minimize(cp.sum_squares(_line(mark(X))[1] - mark(y))))


@_program
def _signed_median(X, y, mark):
    w, scores = _line(mark(X))
    return cp.Problem(cp.Minimize(cp.norm1(scores - mark(y))), [w[0] >= 0])


@_program
def _huber_lasso(X, y, mark):
    w, scores = _line(mark(X))
    return cp.Problem(cp.Minimize(cp.mean(cp.huber(scores - mark(y))) + 0.1 * cp.norm1(w)))


@_program
def _root_lasso(X, y, mark):
    w, scores = _line(mark(X))
    return cp.Problem(cp.Minimize(cp.norm(scores - mark(y)) + cp.norm1(w)))


@_program
def _logistic(X, y, mark):
    margins = cp.multiply(mark(_signs(y)), _line(mark(X))[1])
    return cp.Problem(cp.Maximize(-cp.sum(cp.logistic(-margins))))


@_program
def _poisson(X, y, mark):
    scores, counts = _line(mark(X))[1], mark(np.abs(np.rint(y)))
    return cp.Problem(cp.Minimize(cp.mean(cp.exp(scores) - cp.multiply(counts, scores))))


@_program
def _slacks(X, y, mark):
    (w, scores), slacks = _line(mark(X)), cp.Variable(len(y), nonneg=True, name="slacks")
    constraints = [cp.multiply(mark(_signs(y)), scores) >= 1 - slacks]
    return cp.Problem(cp.Minimize(cp.mean(slacks) + 0.03 * cp.sum_squares(w)), constraints)


@_program
def _softmax(X, y, mark):
    W, labels = cp.Variable((X.shape[1], 3), name="W"), np.eye(3)[np.digitize(y, [-0.5, 0.5])]
    scores = mark(X) @ W
    loss = cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(mark(labels), scores))
    return cp.Problem(cp.Minimize(loss))


@_program
def _lookup(X, y, mark):
    levels, bands = cp.Variable(3, name="levels"), np.digitize(X[:, 0], [-0.5, 0.5])
    errors = levels[bands if mark is cp.Constant else mark(bands)] - mark(y)
    return cp.Problem(cp.Minimize(cp.sum_squares(errors)), [cp.diff(levels) >= 0])


@_program
def _affine_loss(X, y, mark):
    w = cp.Variable(X.shape[1], name="w")
    return cp.Problem(cp.Maximize(cp.mean(mark(X) @ w) - cp.sum_squares(w)))


@_program
def _precision(X, y, mark):
    Z = mark(np.column_stack([X[:, 0], y]))
    S = cp.Variable((2, 2), PSD=True, name="S")
    likelihood = cp.log_det(S) - cp.mean(cp.sum(cp.multiply(Z @ S, Z), axis=1))
    return cp.Problem(cp.Maximize(likelihood), [cp.sum(cp.abs(S)) <= 10])


@_program
def _log_optimal(X, y, mark):
    w = cp.Variable(X.shape[1] + 1, nonneg=True, name="w")
    growth = cp.mean(cp.log(mark(np.abs(np.column_stack([X, y]))) @ w))
    return cp.Problem(cp.Maximize(growth), [cp.sum(w) == 1])


@_program
def _affine_mean(X, y, mark):
    scores = _line(mark(X))[1]
    gap = cp.mean(cp.multiply(mark(_signs(X[:, 0])), scores))
    return cp.Problem(cp.Minimize(cp.mean(cp.square(scores - mark(y)))), [cp.abs(gap) <= 0.1])


@_program
def _convex_mean(X, y, mark):
    w, scores = _line(mark(X))
    return cp.Problem(cp.Minimize(cp.sum_squares(w)), [cp.mean(cp.abs(scores - mark(y))) <= 1.5])


@_program
def _centred_column(X, y, mark):
    slope, column = cp.Variable(name="slope"), mark(X[:, 0])
    errors = slope * (column - cp.mean(column)) - mark(y)
    return cp.Problem(cp.Minimize(cp.mean(cp.square(errors))))
