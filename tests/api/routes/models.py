"""A model of each structure, with its mean loss written a second time for plain CVXPY."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from lipext import Problem, domains, losses

SIZE = 300
_generator = np.random.default_rng(0)
X = np.c_[np.ones(SIZE), _generator.normal(size=(SIZE, 2))]
Y = X @ [0.3, 0.8, 0.0] + _generator.normal(size=SIZE) / 2
COUNTS = _generator.poisson(np.exp(X @ [0.3, 0.5, 0.0])).astype(float)
EXPOSURE = _generator.uniform(0.5, 2, SIZE)
BANDS = np.eye(2)[(Y + _generator.normal(size=SIZE) > 0).astype(int)]
PAIRS = np.c_[Y, X @ [-0.5, 0.0, 0.6] + _generator.normal(size=SIZE) / 2]
CENSORED = (Y < 0).astype(float)
RETURNS = np.exp(_generator.normal([0.0, 0.05, 0.02], [0.1, 0.4, 0.25], (SIZE, 3)))
LEVELS = np.array([0.25, 0.75])


class Model(NamedTuple):
    loss: Callable
    data: tuple
    shape: int | tuple
    total: Callable  # The sum of the losses.
    constraints: Callable = lambda w: [cp.norm(cp.vec(w, order="C")) <= 3]

    def problem(self):
        return Problem(losses.Declared(self.loss), domains.Declared(self.shape, self.constraints))

    def lost(self, point):
        """Return the share of the possible gain over the domain's centre that `point` misses."""
        w = cp.Variable(self.shape)
        objective = self.total(w) / SIZE
        best, values = cp.Problem(cp.Minimize(objective), self.constraints(w)).solve("CLARABEL"), []
        for w.value in (point, self.problem().domain.center):
            values.append(objective.value - best)
        return values[0] / values[1]


def pinball(r, levels):
    return cp.sum(cp.abs(r)) / 2 + cp.sum(cp.multiply(levels - 0.5, r))


def tobit(w, x, y, censored):
    seen = cp.square(w[-1] * y - x @ w[:-1]) / 2 - cp.log(w[-1])
    return (1 - censored) * seen - censored * cp.log_normcdf(-x @ w[:-1])


def tobit_total(w):
    seen = CENSORED == 0
    squares = cp.sum_squares(w[-1] * Y[seen] - X[seen] @ w[:-1]) / 2
    return squares - seen.sum() * cp.log(w[-1]) - cp.sum(cp.log_normcdf(-X[~seen] @ w[:-1]))


MODELS = {
    "poisson": Model(
        lambda w, x, y, t: t * cp.exp(x @ w) - y * (x @ w),
        (X, COUNTS, EXPOSURE),
        3,
        lambda w: EXPOSURE @ cp.exp(X @ w) - COUNTS @ X @ w,
    ),
    "log-optimal": Model(
        lambda w, r: -cp.log(r @ w),
        (RETURNS,),
        3,
        lambda w: -cp.sum(cp.log(RETURNS @ w)),
        lambda w: [w >= 0, cp.sum(w) == 1],
    ),
    "tobit": Model(
        tobit,
        (X, np.maximum(Y, 0), CENSORED),
        4,
        tobit_total,
        lambda w: [cp.abs(w) <= 4, w[-1] >= 0.1],
    ),
    "quantiles": Model(
        lambda W, x, y: pinball(y - x @ W, LEVELS),
        (X, Y),
        (3, 2),
        lambda W: pinball(np.c_[Y, Y] - X @ W, np.tile(LEVELS, (SIZE, 1))),
    ),
    "softmax": Model(
        lambda W, x, y: cp.log_sum_exp(x @ W) - y @ (x @ W),
        (X, BANDS),
        (3, 2),
        lambda W: cp.sum(cp.log_sum_exp(X @ W, axis=1)) - cp.sum(cp.multiply(BANDS, X @ W)),
    ),
    "maximum": Model(
        lambda W, x, y: cp.norm_inf(x @ W - y),
        (X, PAIRS),
        (3, 2),
        lambda W: cp.sum(cp.max(cp.abs(X @ W - PAIRS), axis=1)),
    ),
    "norm and nuclear norm": Model(
        lambda W, x, y: cp.norm(x @ W - y) + 0.3 * cp.normNuc(W),
        (X, PAIRS),
        (3, 2),
        lambda W: cp.sum(cp.norm(X @ W - PAIRS, axis=1)) + SIZE * 0.3 * cp.normNuc(W),
    ),
    "coupled": Model(
        lambda W, x, y: cp.huber(cp.norm(x @ W - y)),
        (X, PAIRS),
        (3, 2),
        lambda W: cp.sum(cp.huber(cp.norm(X @ W - PAIRS, axis=1))),
    ),
    "precision": Model(
        lambda S, x: x @ S @ x - cp.log_det(S),
        (PAIRS,),
        (2, 2),
        lambda S: cp.trace(PAIRS.T @ PAIRS @ S) - SIZE * cp.log_det(S),
        lambda S: [S >> 0.1 * np.eye(2), S << 10 * np.eye(2)],
    ),
}
