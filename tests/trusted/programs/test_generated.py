"""Over random expressions, the records' terms add up to CVXPY's value of the objective."""

import cvxpy as cp
import numpy as np
import pytest

from tests.trusted.programs.evaluation import assert_same_value, assert_traces


class Grammar:
    """Draws convex objectives. A vector has shape (n,), and a matrix has the records on axis 0."""

    def __init__(self, t, seed):
        self.t, self.random = t, np.random.default_rng(seed)

    def pick(self, *options):
        return options[self.random.integers(len(options))]()

    def numbers(self, *shape):
        return self.random.normal(size=shape)

    def vector(self, depth):
        t = self.t
        if depth == 0:
            return self.pick(
                lambda: t.X @ t.w,
                lambda: t.w @ t.X.T,
                lambda: t.y * t.b,
                lambda: t.w[t.k],
                lambda: t.W[t.k - 1, 1],
                lambda: t.X[:, 1:3] @ t.w[:2],
                lambda: cp.multiply(t.X[:, 0] - cp.mean(t.y), t.b),
                lambda: cp.sum(cp.multiply(t.X @ t.S, t.X), axis=1),
            )
        vector, matrix = (lambda: self.vector(depth - 1)), (lambda: self.matrix(depth - 1))
        return self.pick(
            lambda: vector() - t.y,
            lambda: t.b - vector() / 2.5,
            lambda: vector() + vector(),
            lambda: vector() + np.ones(t.n) * t.b + np.full(t.n, 0.3),
            lambda: cp.multiply(t.z, vector()),
            lambda: cp.diag(t.y) @ vector(),
            lambda: matrix()[:, -1],
            lambda: matrix().T[0],
            lambda: (m := matrix()) @ self.numbers(m.shape[1]),
            lambda: cp.sum(matrix(), axis=1),
            lambda: cp.mean(matrix().T, axis=0),
            lambda: cp.vec(cp.sum(matrix(), axis=1, keepdims=True), order="F"),
        )

    def matrix(self, depth):
        t = self.t
        if depth == 0:
            return self.pick(
                lambda: t.X @ t.W,
                lambda: (t.W.T @ t.X.T).T,
                lambda: t.X - t.w,
                lambda: t.X - np.ones((t.n, 1)) @ cp.reshape(t.w, (1, t.d), order="C"),
                lambda: t.W[t.k],
                lambda: t.S[:, t.k].T,
                lambda: t.T @ t.w,
                lambda: cp.outer(t.y, t.w),
                lambda: (t.X - cp.mean(t.X, axis=0)) @ t.W,
            )
        vector, matrix = (lambda: self.vector(depth - 1)), (lambda: self.matrix(depth - 1))
        return self.pick(
            lambda: cp.reshape(vector(), (t.n, 1), order="F"),
            lambda: cp.vstack([vector(), t.y, np.zeros(t.n)]).T,
            lambda: cp.hstack([matrix(), t.X, np.ones((t.n, 1))]),
            lambda: cp.concatenate([t.X.T, matrix().T], axis=0).T,
            lambda: matrix() - t.y[:, None],
            lambda: cp.multiply(m := matrix(), self.numbers(1, m.shape[1])),
            lambda: (m := matrix()) @ self.numbers(m.shape[1], 2),
            lambda: matrix()[:, [0, -1, 0]],
            lambda: matrix()[:, ::-1],
            lambda: cp.cumsum(matrix(), axis=1),
            lambda: cp.broadcast_to(vector(), (2, t.n)).T,
        )

    def convex(self):
        vector, matrix = (lambda: self.vector(2)), (lambda: self.matrix(2))
        return self.pick(
            lambda: cp.huber(vector(), 0.7),
            lambda: cp.logistic(matrix()),
            lambda: cp.maximum(vector(), self.t.y, self.t.b),
            lambda: -cp.minimum(matrix().T, 1),
            lambda: cp.multiply(self.t.z, cp.abs(vector())),
            lambda: cp.norm(matrix(), 2, axis=1),
            lambda: cp.norm(matrix().T, 1, axis=0, keepdims=True),
            lambda: cp.max(matrix(), axis=1),
            lambda: cp.log_sum_exp(matrix(), axis=1) - vector(),
            lambda: cp.sum_squares(matrix(), axis=1),
            lambda: cp.sum_largest(cp.hstack([matrix(), self.t.X]), 2, axis=1),
            lambda: cp.square(cp.vec(matrix(), order="F") - 1),
            lambda: cp.pos(cp.hstack([vector(), vector()])),
        )

    def total(self):
        t, vector, matrix = self.t, (lambda: self.vector(2)), (lambda: self.matrix(1))
        return self.pick(
            *[lambda: cp.sum(self.convex())] * 3,
            *[lambda: cp.mean(self.convex())] * 3,
            lambda: cp.sum(self.convex() / t.n),
            lambda: t.z @ cp.abs(vector()),
            lambda: np.ones(t.n) @ vector() / t.n,
            lambda: cp.sum_squares(matrix()),
            lambda: cp.norm1(matrix()),
            lambda: cp.norm(vector()) ** 2,
            lambda: cp.pnorm(vector(), 3) ** 3,
            lambda: cp.quad_over_lin(vector(), t.b),
            lambda: cp.norm(matrix(), "fro") / np.sqrt(t.n) + cp.norm1(t.w),
            lambda: cp.norm(vector(), 3) + cp.square(t.b),
            lambda: cp.abs(t.y @ vector()) / t.n,
            lambda: cp.norm(t.X.T @ matrix(), "fro"),
            lambda: cp.sum(cp.sum(cp.abs(matrix()), axis=0)[:1]),
            lambda: cp.vdot(t.X, t.X @ t.S),
        )

    def objective(self):
        return self.pick(
            self.total,
            lambda: 0.3 * self.total() + self.total() / self.t.n,
            lambda: (self.total() + cp.sum_squares(self.t.w)) / self.t.n + 2,
            lambda: cp.Maximize(self.t.b - self.total()),
        )


@pytest.mark.parametrize("seed", range(300))
def test_the_terms_add_up_to_the_objective(seed):
    # With three rows there are as many records as columns, and with two as many as W has columns.
    n = (5, 3, 2)[seed % 3]
    reading = assert_same_value(lambda t: Grammar(t, seed).objective(), n=n)
    if seed % 4 == 0:
        assert_traces(reading)
