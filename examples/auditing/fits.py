"""Neighbours for whole fits, through the public interface alone.

A fit composes many mechanisms. Each reaches its share of ε only on a rare event of its own, so no
number of runs within reach shows their sum.
"""

import numpy as np

import lipext

from .neighbours import EPSILON, counted_as, repeats, streams

_FAR = 1e6
_OTHERS = 1000


def problem(seed, neighbors):
    """One steep record pulls a single weight up, or down, and the others are flat."""
    model = lipext.Problem(
        lipext.losses.Affine(), lipext.domains.Ball(1, 100.0), lipext.MomentBound(1.0)
    )

    def mechanism(side, rows, stream):
        X = np.r_[np.full((rows, 1), side * _FAR), np.zeros((199, 1))]
        options = {"epsilon": EPSILON, "neighbors": neighbors, "random_state": stream}
        return lambda: model.solve(X, np.zeros(len(X)), **options).w[0]

    return EPSILON, list(map(mechanism, (1, -1), repeats(neighbors, False), streams(seed)))


def regressor(seed, neighbors, persons=False):
    """One very long row has its target far above the fit, or far below.

    With `persons`, the first is repeated `HISTORY` times. The other rows hold the private choices
    of the row norm and the residuals' scale steady, and have a slope that the last check keeps.
    """

    def mechanism(side, rows, stream):
        unit = np.r_[np.zeros(rows, int), 1:_OTHERS]
        X, y = _signs(unit)[:, None], _signs(unit // 2) * (1 + unit / _OTHERS)
        y += X[:, 0]
        X[unit == 0], y[unit == 0] = _FAR, side * _FAR**2
        model = lipext.HuberRegressor(
            epsilon=EPSILON,
            fit_intercept=False,
            scales=1.0,
            target_scale=1.0,
            neighbors=neighbors,
            random_state=stream,
        )

        def fit():
            with counted_as(_OTHERS, neighbors):
                return model.fit(X, y, groups=unit if persons else None).coef_[0]

        return fit

    return EPSILON, list(map(mechanism, (1, -1), repeats(neighbors, persons), streams(seed)))


def _signs(numbers):
    return np.where(numbers % 2, 1.0, -1.0)
