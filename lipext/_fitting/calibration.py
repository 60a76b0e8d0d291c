"""The last round of a fit: a factor on the predictions, and the intercept again.

Most of the bias of clipping, smoothing and the ridge lies in these two directions. Noise grows
with the number of weights, so a round on two can afford far less of each. And since the factor may
be zero, a fit that learnt nothing falls back towards the constant.
"""

from dataclasses import replace

import numpy as np

from lipext._fitting import settings
from lipext._fitting.design import Standard, predictions
from lipext._fitting.families import Family
from lipext._fitting.rounds import Round
from lipext._types import Array

#: The two columns: the value of a prediction at the chosen level, and of the constant.
_FAR, _CONSTANT = 1.5, 0.5
#: A typical row's norm, and the norm of a long one.
_NORM, _RADIUS = 0.8, 1.2
#: The variance of the correction, over that of the first column's weight.
_SIGNAL = 0.3


def calibrated(now: Round, family: Family, start: Array, intercept: bool) -> Array:
    """Return better weights, for the ε that `now` has. `start` is a constant model."""
    move = now.w - start
    scored = now.kernel.map(lambda rows: Standard(predictions(rows, move), *rows[1:])).kept(3)
    sizes = replace(now, kernel=scored)
    unit = sizes.level(_sizes, 2.0, settings.CALIBRATION_TAIL) / _FAR
    constant = _CONSTANT * intercept

    def project(rows: Standard) -> Standard:
        return Standard(np.c_[rows.features / unit, np.full(len(rows.target), constant)], *rows[1:])

    traits = now.forecast.traits
    traits = traits._replace(
        clipping=traits.clipping * settings.CALIBRATION_CLIPPING,
        smoothing=traits.smoothing * settings.CALIBRATION_SMOOTHING,
    )
    forecast = replace(
        now.forecast,
        epsilon=now.spare,
        dim=2,
        norm=_NORM,
        square=_RADIUS**2,
        traits=traits,
        has_levels=False,
    )
    line = replace(
        now,
        kernel=scored.map(project),
        w=np.array([unit, start[-1] / _CONSTANT]),
        forecast=forecast,
        euclidean=2,
        radius=_RADIUS,
        signal=_SIGNAL * max(unit, 1.0) ** 2,
    )
    (factor, shift), _ = family.fit(line)
    w = move * factor / unit
    w[-1] += shift * constant
    return np.asarray(w)


def _sizes(rows: Standard) -> Array:
    return np.where(rows.weights > 0, np.abs(rows.features), np.nan)
