"""Neighbours for whole fits, through the public interface alone.

A fit composes many mechanisms. Each reaches its share of ε only on a rare event of its own, so no
number of runs within reach shows their sum.
"""

import numpy as np

import lipext

from .neighbours import EPSILON, streams

_FAR = 1e6


def problem(seed):
    """One steep record pulls a single weight up, or down, and the others are flat."""
    model = lipext.Problem(
        lipext.losses.Affine(), lipext.domains.Ball(1, 100.0), lipext.MomentBound(1.0)
    )

    def mechanism(side, stream):
        X, y = np.zeros((200, 1)), np.zeros(200)
        X[0] = side * _FAR
        return lambda: model.solve(X, y, epsilon=EPSILON, random_state=stream).w[0]

    return EPSILON, list(map(mechanism, (1, -1), streams(seed)))


def regressor_with_public_scales(seed):
    """One very long row has its target far above the fit, or far below.

    The other rows hold the private choices of the row norm and the residuals' scale steady.
    """
    row = np.arange(70)

    def mechanism(side, stream):
        X, y = _signs(row)[:, None], _signs(row // 2) * (1 + row / len(row))
        X[0], y[0] = _FAR, side * _FAR**2
        model = lipext.HuberRegressor(
            epsilon=EPSILON, fit_intercept=False, scales=1.0, target_scale=1.0, random_state=stream
        )
        return lambda: model.fit(X, y).coef_[0]

    return EPSILON, list(map(mechanism, (1, -1), streams(seed)))


def classifier_on_raw_columns(seed):
    """The first column predicts the label and the second is idle. All settings are the defaults.

    One very long row is misclassified by the first column whatever the noise is, and pulls on the
    second column's coefficient with nearly all of C, up or down.
    """
    row, epsilon = np.arange(4000), 3.0
    y = (_signs(row) > 0) ^ (row // 4 % 10 == 9)

    def mechanism(side, stream):
        X = 3 * np.column_stack([_signs(row), _signs(row // 2)])
        X[0] = _FAR / 5, side * _FAR
        model = lipext.LogisticRegression(epsilon=epsilon, random_state=stream)
        return lambda: model.fit(X, y).coef_[0, 1]

    return epsilon, list(map(mechanism, (1, -1), streams(seed)))


def _signs(numbers):
    return np.where(numbers % 2, 1.0, -1.0)
