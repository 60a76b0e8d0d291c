"""Losses of all three kinds, every domain and every estimator, for any number of weights.

The black boxes are written as a user would write them, with no care for overflow.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import cvxpy as cp
import numpy as np

import lipext
from lipext import domains, losses

SOLVERS = ("auto", "clarabel", "cutting-plane", "subgradient", "dual-subgradient")
SOLVERS += ("ecos",) * (cp.ECOS in cp.installed_solvers())
SCHEDULES = ("auto", "localized", "paper")
CLASSIFIERS = (lipext.LinearSVC, lipext.LogisticRegression)
ESTIMATORS = (lipext.LinearRegression, lipext.QuantileRegressor, lipext.HuberRegressor)
LOG_LINKS = (lipext.PoissonRegressor, lipext.GammaRegressor, lipext.TweedieRegressor)
ESTIMATORS += LOG_LINKS + CLASSIFIERS


def target_for(kind, y):
    """Return targets that the estimator accepts, row by row."""
    if kind is lipext.GammaRegressor:
        return np.maximum(np.abs(y), math.ulp(0.0))
    if kind in LOG_LINKS:
        return np.maximum(y, 0.0)
    return y > 0 if kind in CLASSIFIERS else y


def _targets(X, y):
    return X, y


def _labels(X, y):
    return X, np.where(y > 0, 1.0, -1.0)


def _counts(X, y):
    return X, np.abs(np.rint(y))


def _points(X, y):
    return (X,)


def _pieces(X, y):
    return np.stack([X, -X, X[:, ::-1]], axis=1), np.column_stack([-y, y, np.zeros_like(y)])


@dataclass(frozen=True)
class Model:
    """A loss, and how its records are made from features and targets, row by row."""

    loss: object
    fields: Callable = _targets


def _absolute(w, x, y):
    return abs(x @ w - y), np.sign(x @ w - y) * x


def _poisson(w, x, count):
    rate = math.exp(x @ w)
    return rate - count * (x @ w), (rate - count) * x


def _absolutes(W, X, y):
    residuals = np.vecdot(X, W) - y
    return np.abs(residuals), np.sign(residuals)[:, None] * X


def _squares(W, X, y):
    residuals = np.vecdot(X, W) - y
    return residuals**2 / 2, residuals[:, None] * X


def _hinges(W, X, y):
    shortfalls = 1 - y * np.vecdot(X, W)
    return np.maximum(shortfalls, 0), (-y * (shortfalls > 0))[:, None] * X


def _logistics(W, X, y):
    margins = y * np.vecdot(X, W)
    return np.logaddexp(0, -margins), (-y / (1 + np.exp(margins)))[:, None] * X


def _distances(W, X):
    lengths = np.linalg.norm(W - X, axis=1)
    return lengths, (W - X) / np.where(lengths > 0, lengths, 1)[:, None]


def _declared(fn, fields=_targets):
    return Model(losses.Declared(fn), fields)


def _batched(fn, fields=_targets):
    return Model(losses.BlackBox(fn, batched=True), fields)


LOSSES = {
    "built-in": {
        "Absolute": Model(losses.Absolute()),
        "Pinball": Model(losses.Pinball(0.9)),
        "EpsilonInsensitive": Model(losses.EpsilonInsensitive(0.5)),
        "Squared": Model(losses.Squared()),
        "Huber": Model(losses.Huber(1.0)),
        "Hinge": Model(losses.Hinge(), _labels),
        "Logistic": Model(losses.Logistic(), _labels),
        "Affine": Model(losses.Affine()),
        "ReLU": Model(losses.ReLU()),
        "MaxAffine": Model(losses.MaxAffine(), _pieces),
    },
    "declared": {
        "absolute": _declared(lambda w, x, y: cp.abs(x @ w - y)),
        "hinge": _declared(lambda w, x, y: cp.pos(1 - y * (x @ w)), _labels),
        "logistic": _declared(lambda w, x, y: cp.logistic(-y * (x @ w)), _labels),
        "weighted square": _declared(lambda w, x, y: cp.abs(y) * cp.square(x @ w - 1)),
        "lasso": _declared(lambda w, x, y: cp.square(x @ w - y) + 0.1 * cp.norm1(w)),
        "distance": _declared(lambda w, x: cp.norm(w - x), _points),
        "mean": _declared(lambda w, x: cp.sum_squares(w - x), _points),
        "largest deviation": _declared(lambda w, x: cp.norm_inf(w - x), _points),
        "Poisson": _declared(lambda w, x, y: cp.exp(x @ w) - y * (x @ w), _counts),
        "soft maximum": _declared(lambda w, A, b: cp.log_sum_exp(A @ w + b), _pieces),
        "Gamma": _declared(lambda w, x, y: x @ w + y * cp.exp(-(x @ w)), _counts),
        "log return": _declared(lambda w, x: -cp.log(1 + x @ w / 8), _points),
        "sixth power": _declared(lambda w, x, y: cp.abs(x @ w - y) ** 6),
        "signed square": _declared(lambda w, x, y: cp.square(cp.norm(w - x) + y)),
        "sum of pieces": _declared(lambda w, A, b: cp.sum(cp.pos(A @ w + b)), _pieces),
        "norm of forms": _declared(lambda w, A, b: cp.norm(A @ w + b), _pieces),
        "coupled forms": _declared(lambda w, A, b: cp.huber(cp.norm(A @ w + b)), _pieces),
        "untraceable": _declared(lambda w, x, y: cp.abs(x @ w - float(y))),
    },
    "black box": {
        "absolute": Model(losses.BlackBox(_absolute)),
        "Poisson": Model(losses.BlackBox(_poisson), _counts),
        "batched absolute": _batched(_absolutes),
        "batched square": _batched(_squares),
        "batched hinge": _batched(_hinges, _labels),
        "batched logistic": _batched(_logistics, _labels),
        "batched distance": _batched(_distances, _points),
    },
}


PENALTIES = {
    "none": None,
    "lasso": lambda w: 0.1 * cp.norm1(w),
    "norm and square": lambda w: cp.norm(w) + 1e3 * cp.sum_squares(w),
}


def _ellipsoid(center, radius):
    dim = len(center)
    return domains.Ellipsoid(center, radius * np.tri(dim) * np.geomspace(1, 0.01, dim))


def _polytope(center, radius):
    rows = np.vstack([-np.eye(len(center)), np.ones(len(center))])
    return domains.Polytope(rows, rows @ center + radius)


def _cut_ball(center, radius):
    return domains.Declared(
        len(center), lambda w: [cp.norm(w - center) <= radius, w[0] >= center[0]]
    )


def _flat(center, radius):
    return domains.Declared(
        len(center), lambda w: [cp.norm_inf(w - center) <= radius, cp.sum(w - center) == 0]
    )


def _projected(center, radius):
    lower, upper = center - radius, center + radius
    diameter = 1.001 * np.linalg.norm(upper - lower)
    return domains.BlackBox(lambda w: np.clip(w, lower, upper), center, diameter)


DOMAINS = {
    "Ball": lambda center, radius: domains.Ball(len(center), radius, center),
    "L1Ball": lambda center, radius: domains.L1Ball(len(center), radius),
    "Box": lambda center, radius: domains.Box(center - radius, center + radius / 2),
    "Simplex": lambda center, radius: domains.Simplex(len(center)),
    "Ellipsoid": _ellipsoid,
    "Polytope": _polytope,
    "Declared": _cut_ball,
    "Declared, flat": _flat,
    "BlackBox": _projected,
}

#: Each coordinate of a domain's centre, and its radius, as far as its kind has them.
PLACES = {"near": (0.0, 2.0), "far": (1e6, 2.0), "tiny": (0.0, 1e-6), "huge": (0.0, 1e6)}


@cache
def domain_of(name, dim, place="near"):
    """Return one of `DOMAINS` at one of `PLACES`."""
    offset, radius = PLACES[place]
    return DOMAINS[name](np.full(dim, offset), radius)
