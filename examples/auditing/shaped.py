"""Problems whose weights are a matrix or a dict, for any number of features."""

from functools import cache

import cvxpy as cp
import numpy as np

from lipext import Problem, domains, losses

_LEVELS = np.array([0.1, 0.5, 0.9])


def _matrices(dim):
    return domains.Declared((dim, 3), lambda W: [cp.norm(W, "fro") <= 5])


def _softmax(dim):
    """The record names its class by an index, which an extreme record gets wrong."""
    loss = losses.Declared(lambda W, x, k: cp.log_sum_exp(x @ W) - (x @ W)[k])
    return Problem(loss, _matrices(dim)), lambda X, y: (X, np.floor(np.abs(y)))


def _quantiles(dim):
    def loss(W, x, y):
        r = y - x @ W
        return cp.sum(cp.maximum(cp.multiply(_LEVELS, r), cp.multiply(_LEVELS - 1, r)))

    def group_lasso(W):
        return 0.05 * cp.sum(cp.norm(W, axis=1))

    return Problem(losses.Declared(loss), _matrices(dim), penalty=group_lasso), lambda X, y: (X, y)


def _precision(dim):
    unit = np.eye(dim)
    domain = domains.Declared((dim, dim), lambda S: [S >> unit / 10, S << 10 * unit])
    loss = losses.Declared(lambda S, x: x @ S @ x - cp.log_det(S))
    return Problem(loss, domain), lambda X, y: (X,)


def _shortfall(dim):
    domain = domains.Declared(
        {"w": dim, "t": ()}, lambda v: [v["w"] >= 0, cp.sum(v["w"]) == 1, cp.abs(v["t"]) <= 5]
    )
    loss = losses.Declared(lambda v, r: v["t"] + cp.pos(-r @ v["w"] - v["t"]) / 0.05)
    return Problem(loss, domain), lambda X, y: (X,)


#: Each takes the number of features. It returns a problem, and how to make its records of X and y.
SHAPED = {
    "softmax": cache(_softmax),
    "three quantiles": cache(_quantiles),
    "precision matrix": cache(_precision),
    "expected shortfall": cache(_shortfall),
}
