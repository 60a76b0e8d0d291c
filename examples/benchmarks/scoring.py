"""The share of the learnable signal that a fit loses: 0 for the best linear model, 1 for a constant."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

LOSSES = {
    "absolute": lambda scores, y: np.abs(scores - y),
    "squared": lambda scores, y: (scores - y) ** 2 / 2,
    "hinge": lambda scores, y: np.clip(1 - y * scores, 0, None),
    "logistic": lambda scores, y: np.logaddexp(0, -y * scores),
}


class Scorer:
    """Scores predictions for the rows of X. Labels are ±1."""

    def __init__(self, loss, X, y):
        self.loss, self.X, self.y = loss, X, y
        self.best, self.constant = least_loss(loss, X, y), least_loss(loss, X[:, :0], y)

    def __call__(self, scores):
        return (LOSSES[self.loss](scores, self.y).mean() - self.best) / (self.constant - self.best)


def least_loss(loss, X, y):
    """Return the least mean loss of a linear model with an intercept.

    A kink is replaced by a softplus that grows ever sharper, since a search on the kink stalls.
    """
    spreads = X.std(axis=0)
    design = np.c_[(X - X.mean(axis=0))[:, spreads > 0] / spreads[spreads > 0], np.ones(len(X))]
    axes, sizes, _ = np.linalg.svd(design, full_matrices=False)
    white = axes[:, sizes > 1e-9 * sizes[0]] * np.sqrt(len(X))
    if loss == "squared":
        return LOSSES[loss](white @ (y @ white) / len(y), y).mean()
    shift, unit = (np.median(y), y.std()) if loss == "absolute" else (0.0, 1.0)
    kinks = (y - shift) / unit * (loss != "logistic")
    low, high = (-1.0, 1.0) if loss == "absolute" else (-1.0 * (y > 0), 1.0 * (y < 0))
    w = np.zeros(white.shape[1])
    for width in [1.0] if loss == "logistic" else np.logspace(0, -6, 9):
        w = _softplus_fit(white, kinks, low, high, width, w)
    return LOSSES[loss](shift + unit * (white @ w), y).mean()


def _softplus_fit(white, kinks, low, high, width, start):
    """Minimise losses whose slope goes from `low` to `high` over `width` around their kinks."""

    def value_and_gradient(w):
        r = white @ w - kinks
        values = low * r + (high - low) * width * np.logaddexp(0, r / width)
        return values.mean(), (low + (high - low) * expit(r / width)) @ white / len(r)

    def hessian(w):
        share = expit((white @ w - kinks) / width)
        return (white.T * ((high - low) * share * (1 - share) / width)) @ white / len(share)

    options = {"gtol": 1e-7, "maxiter": 100}
    found = minimize(
        value_and_gradient, start, jac=True, hess=hessian, method="trust-exact", options=options
    )
    return found.x
