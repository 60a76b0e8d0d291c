"""Losses of every kind, each with data and with a CVXPY expression that was written separately.

``case.data(generator, n, dim)`` gives the arrays. ``case.expression(w, *record)`` gives one
record's loss, from NumPy fields and any CVXPY vector `w`. The multiclass cases have two or three
classes and need a `dim` that 2 or 3 divides; ``DIM`` suits every case.
"""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.special import expit

from lipext import losses

DIM = 6


@dataclass(frozen=True)
class Case:
    name: str
    loss: losses.Loss
    data: Callable
    expression: Callable

    def __str__(self):
        return self.name

    def reference(self, w, *data):
        """Return each record's loss at the point `w`, evaluated by CVXPY."""
        point = cp.Constant(np.asarray(w, float))
        return np.array([self.expression(point, *row).value for row in zip(*data, strict=True)])


def regression(generator, n, dim):
    features = generator.standard_t(3, (n, dim))
    return features, features @ np.linspace(-0.5, 0.5, dim) + generator.standard_t(3, n)


def labelled(generator, n, dim):
    features, target = regression(generator, n, dim)
    return features, np.where(target > 0, 1.0, -1.0)


def binary(generator, n, dim):
    features, labels = labelled(generator, n, dim)
    return features, (labels + 1) / 2


def counts(generator, n, dim):
    features = np.clip(generator.standard_t(3, (n, dim)), -6, 6) / np.sqrt(dim)
    return features, generator.poisson(np.exp(features @ np.linspace(-0.5, 0.5, dim))) * 1.0


def weighted(generator, n, dim):
    return *regression(generator, n, dim), generator.exponential(size=n)


def points(generator, n, dim):
    return (0.3 + generator.standard_t(3, (n, dim)),)


def pieces(generator, n, dim):
    return generator.standard_t(3, (n, 3, dim)), generator.standard_normal((n, 3))


def classes_of(dim):
    return 3 if dim % 3 == 0 else 2


def multiclass(generator, n, dim):
    classes = classes_of(dim)
    labels = generator.integers(classes, size=n)
    return generator.standard_t(3, (n, dim // classes)) + labels[:, None] - 1, labels * 1.0


def one_hot(generator, n, dim):
    features, labels = multiclass(generator, n, dim)
    return features, np.eye(classes_of(dim))[labels.astype(int)]


def _scores(w, x):
    return [w[start : start + len(x)] @ x for start in range(0, w.size, len(x))]


def _absolute(w, x, y):
    return cp.maximum(x @ w - y, y - x @ w)


def _squared(w, x, y):
    return cp.square(x @ w - y) / 2


def _logistic(w, x, y):
    return cp.logistic(-(y * x) @ w)


def _poisson(w, x, y):
    return cp.exp(x @ w) - (y * x) @ w


def _distance(w, x):
    return cp.norm(x - w)


def _multiclass_hinge(w, x, y):
    scores = _scores(w, x)
    return cp.maximum(*(s + (k != y) - scores[int(y)] for k, s in enumerate(scores)))


def _softmax(w, x, y):
    scores = _scores(w, x)
    return cp.log_sum_exp(cp.hstack(scores)) - scores[y.argmax()]


def absolute_oracle(w, x, y):
    r = x @ w - y
    return abs(r), np.sign(r) * x


def absolute_batch(W, X, y):
    r = np.vecdot(W, X) - y
    return np.abs(r), np.sign(r)[:, None] * X


def squared_batch(W, X, y):
    r = np.vecdot(W, X) - y
    return r * r / 2, r[:, None] * X


def logistic_batch(W, X, y):
    margin = y * np.vecdot(W, X)
    return np.logaddexp(0, -margin), (-y * expit(-margin))[:, None] * X


def poisson_batch(W, X, y):
    u = np.vecdot(W, X)
    return np.exp(u) - y * u, (np.exp(u) - y)[:, None] * X


def distance_batch(W, X):
    distance = np.linalg.norm(W - X, axis=1)
    return distance, (W - X) / np.where(distance > 0, distance, 1)[:, None]


def multiclass_hinge_oracle(w, x, y):
    scores, label = w.reshape(-1, len(x)) @ x, int(y)
    margins = scores - scores[label] + (np.arange(len(scores)) != label)
    gradient = np.zeros((len(scores), len(x)))
    gradient[margins.argmax()] += x
    gradient[label] -= x
    return margins.max(), gradient.ravel()


BUILT_IN = [
    Case("absolute", losses.Absolute(), regression, _absolute),
    Case(
        "pinball",
        losses.Pinball(0.8),
        regression,
        lambda w, x, y: 0.8 * cp.pos(y - x @ w) + 0.2 * cp.pos(x @ w - y),
    ),
    Case(
        "epsilon-insensitive",
        losses.EpsilonInsensitive(0.5),
        regression,
        lambda w, x, y: cp.pos(cp.abs(x @ w - y) - 0.5),
    ),
    Case("squared", losses.Squared(), regression, _squared),
    Case("huber", losses.Huber(1.5), regression, lambda w, x, y: cp.huber(x @ w - y, 1.5) / 2),
    Case("hinge", losses.Hinge(), labelled, lambda w, x, y: cp.pos(1 - (y * x) @ w)),
    Case("logistic", losses.Logistic(), labelled, _logistic),
    Case("affine", losses.Affine(), regression, lambda w, a, b: a @ w + b),
    Case("relu", losses.ReLU(), regression, lambda w, a, b: cp.pos(a @ w + b)),
    Case("max-affine", losses.MaxAffine(), pieces, lambda w, A, b: cp.max(A @ w + b)),
]

BLACK_BOXES = [
    Case("box-absolute", losses.BlackBox(absolute_oracle), regression, _absolute),
    Case("batch-absolute", losses.BlackBox(absolute_batch, batched=True), regression, _absolute),
    Case("batch-squared", losses.BlackBox(squared_batch, batched=True), regression, _squared),
    Case("batch-logistic", losses.BlackBox(logistic_batch, batched=True), labelled, _logistic),
    Case("batch-poisson", losses.BlackBox(poisson_batch, batched=True), counts, _poisson),
    Case("batch-distance", losses.BlackBox(distance_batch, batched=True), points, _distance),
    Case(
        "box-multiclass-hinge",
        losses.BlackBox(multiclass_hinge_oracle),
        multiclass,
        _multiclass_hinge,
    ),
]


def _declared_softmax(w, x, y):
    scores = cp.reshape(w, (y.size, x.size), order="C") @ x
    return cp.log_sum_exp(scores) - y @ scores


def _declared_multiclass_hinge(w, x, y):
    scores = cp.reshape(w, (y.size, x.size), order="C") @ x
    return cp.max(scores + 1 - y) - y @ scores


def _declared_with_index(w, x, y):
    scores = cp.reshape(w, (-1, len(x)), order="C") @ x
    return cp.max(scores + (np.arange(scores.size) != y)) - scores[int(y)]


def _declared(name, fn, data, expression):
    return Case(f"declared-{name}", losses.Declared(fn), data, expression)


#: These are recognised as linear models.
DECLARED_LINEAR = [
    _declared("absolute", lambda w, x, y: cp.abs(x @ w - y), regression, _absolute),
    _declared("hinge", lambda w, x, y: cp.pos(1 - y * (x @ w)), labelled, BUILT_IN[5].expression),
    _declared("logistic", lambda w, x, y: cp.logistic(-y * x @ w), labelled, _logistic),
    _declared(
        "shifted-square",
        lambda w, x, y: (x @ w - y) ** 2 / 2 + 3,
        regression,
        lambda w, x, y: _squared(w, x, y) + 3,
    ),
    _declared(
        "weighted",
        lambda w, x, y, weight: weight * cp.abs(x @ w - y),
        weighted,
        lambda w, x, y, weight: weight * _absolute(w, x, y),
    ),
]

#: These are not linear models. All but the last have a cone form.
DECLARED = [
    _declared("distance", lambda w, x: cp.norm(w - x), points, _distance),
    _declared(
        "manhattan", lambda w, x: cp.norm1(w - x), points, lambda w, x: cp.sum(cp.abs(x - w))
    ),
    _declared(
        "mean", lambda w, x: cp.sum_squares(w - x), points, lambda w, x: cp.sum((x - w) ** 2)
    ),
    _declared(
        "lasso",
        lambda w, x, y: cp.square(x @ w - y) / 2 + 0.1 * cp.norm1(w),
        regression,
        lambda w, x, y: _squared(w, x, y) + cp.sum(cp.abs(w)) / 10,
    ),
    _declared(
        "robust-hinge",
        lambda w, x, y: cp.pos(1 - y * (x @ w) + 0.2 * cp.norm(w)),
        labelled,
        lambda w, x, y: cp.maximum(0, 1 + cp.norm(w / 5) - (y * x) @ w),
    ),
    _declared("poisson", lambda w, x, y: cp.exp(x @ w) - y * (x @ w), counts, _poisson),
    _declared(
        "cross-entropy",
        lambda w, x, y: y * cp.logistic(-x @ w) + (1 - y) * cp.logistic(x @ w),
        binary,
        lambda w, x, y: _logistic(w, x, 2 * y - 1),
    ),
    _declared("softmax", _declared_softmax, one_hot, _softmax),
    _declared(
        "multiclass-hinge",
        _declared_multiclass_hinge,
        one_hot,
        lambda w, x, y: _multiclass_hinge(w, x, y.argmax()),
    ),
    _declared("untraceable", _declared_with_index, multiclass, _multiclass_hinge),
]

CASES = BUILT_IN + DECLARED_LINEAR + DECLARED + BLACK_BOXES
