"""A round on whitened rows: its private levels, and a step whose ridge and noise are known."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import boxcox, ndtri

from lipext._fitting.inference import settings
from lipext._fitting.inference.whitening import White
from lipext._localization.floors import certifiable_accuracy
from lipext._trusted.domains.ball import Ball
from lipext._trusted.kernel import Kernel
from lipext._trusted.kernel.slopes import Bounds, Slopes, slopes
from lipext._trusted.kernel.steps import ObjectiveStep
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._types import Array

#: Levels are chosen among these multiples of a guess, as powers of two.
_OCTAVES = np.arange(-30, 20, 1 / 32)
#: Weights are sought within this many times the scale of the residuals, or of the target.
_REACH = 60.0
#: The share of ε that hides the solver's error, and that noise's size beside the linear term's.
_OUTPUT_SHARE, _OUTPUT_NOISE = 0.01, 0.05
#: However large ε is, the ridge is this part of the curvature, and the solver's error this small.
_LEAST_RIDGE, _LARGEST_ERROR = 1e-5, 1e-6
_LEAST_SQUARE = 2.0**-400


class Terms(NamedTuple):
    """A round's loss.

    Attributes
    ----------
    lipschitz, cap : float
        The step's C and β.
    hessian : float
        A guess at the mean curvature.
    scale : float
        The scale of the residuals.
    bending : float
        The relative change of the Hessian for each unit that the scores move.
    level : float
        The norm up to which the gradients' covariance is measured.
    bias, unmeasured : float
        Allowances for each entry of the mean gradient, and for its variance beyond `level`.
    """

    records: Callable[[White], LinearRecords]
    lipschitz: float
    cap: float
    hessian: float
    scale: float
    bending: float
    level: float
    bias: float = 0.0
    unmeasured: float = 0.0


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Stage:
    """What is known when a round begins.

    Attributes
    ----------
    u : array
        The whitened weights so far, less the pilot's.
    leave : float
        The ε that the kernel must still have afterwards.
    radius : float
        The length beyond which a row is weighted down.
    scale : float
        A guess at the scale of the residuals; for a class, the deviation of its indicator.
    is_last : bool
        Whether the round's bias matters.
    """

    kernel: Kernel[White]
    u: Array
    leave: float
    radius: float
    scale: float
    scarcity: float
    mean_weight: float
    is_last: bool = False

    def __getstate__(self) -> dict[str, object]:
        """Row-wise functions take a stage along to Dask's workers. Its kernel must stay here."""
        return vars(self) | {"kernel": None}

    @property
    def spare(self) -> float:
        """The ε that the round has left."""
        return self.kernel.remaining - self.leave

    def scores(self, rows: White) -> Array:
        """Return each row's score so far."""
        return np.asarray(rows.scores + np.vecdot(rows.features, self.u))

    def distances(self, rows: White) -> Array:
        """Return each row's distance from its target, and NaN for one that has no say."""
        return np.where(rows.weights > 0, np.abs(self.scores(rows) - rows.target), np.nan)

    def weights(self, rows: White, curvatures: Array) -> Array:
        """Weight long rows down, whatever their targets. That leaves a true model unbiased."""
        return np.asarray(rows.weights * np.fmin(self.radius**2 / (curvatures * rows.squares), 1.0))

    def slopes(self, rows: White, terms: Terms, softness: float) -> Slopes:
        """Differentiate each row's term in its score, as the kernel does."""
        records, squares = terms.records(rows), rows.squares + _LEAST_SQUARE
        weights = 1.0 if records.weights is None else records.weights
        bounds = Bounds(terms.lipschitz / np.sqrt(squares), terms.cap / squares, weights, softness)
        products = records.signs * np.vecdot(rows.features, self.u)
        first, second = slopes(records.link, products, records.offsets, bounds)
        return Slopes(first * records.signs, second)

    def quantile(self, statistic: Callable[[White], Array], usual: float, share: float) -> float:
        """Return the level that the `share` of a positive statistic lies under."""
        needed = settings.QUANTILE_EVIDENCE / (self.kernel.size * min(share, 1 - share))
        epsilon = min(max(needed, settings.QUANTILE_SHARE * self.spare), self.spare / 3)
        grid, prior = usual * 2.0**_OCTAVES, 2.0 ** -np.abs(_OCTAVES)
        chosen = self.kernel.quantile(statistic, grid[:-1], share, prior, epsilon)
        return float(grid[chosen] * 2.0 ** ((_OCTAVES[0] - _OCTAVES[1]) / 2))

    def clipped(self, norms: Callable[[White], Array], terms: Terms) -> Terms:
        """Set C for unbounded gradients, so that clipping them biases less than the noise.

        The choice leaves about k = pull/(index·ε) gradients beyond its level. Under a Pareto tail,
        those beyond F times that level exceed it by k·F^−index/(index − 1) times itself in all.
        """
        size, dim = self.kernel.size, len(self.u)
        usual = terms.scale * math.sqrt(dim * self.mean_weight)
        if not self.is_last:
            level = self.quantile(norms, usual, 1 - settings.ROUGH_CLIPPING)
            return terms._replace(lipschitz=level, scale=terms.scale * level / usual)
        octaves, epsilon = _OCTAVES[::4], settings.LEVEL_SHARE * self.spare
        epsilon = min(max(epsilon, 8 * settings.PULL / size), self.spare / 3)
        prior = 2.0 ** -(settings.PULL * np.maximum(octaves, 0) + np.maximum(-octaves, 0))
        level = usual * 2.0 ** octaves[self.kernel.level(norms, usual * 2**octaves, prior, epsilon)]
        index = _tail_index(level / usual, settings.PULL / (2 * epsilon * size))
        beyond = settings.PULL / (index * epsilon)
        excess, noise = beyond / (index - 1) / math.sqrt(dim), 2 * math.sqrt(dim + 1) / self.spare
        factor = max(excess / (settings.BIAS * noise), 1.0) ** (1 / index)
        lost = 2 * beyond * boxcox(factor, 2 - index)
        return terms._replace(
            lipschitz=level * factor,
            level=level,
            bias=level * excess * factor ** (1 - index) / size,
            unmeasured=level**2 * lost / (size * math.sqrt(dim)),
        )

    def plan(self, terms: Terms) -> tuple[ObjectiveStep, Ball]:
        """Return the step for the ε that is left, and the set that it searches."""
        size, epsilon, dim = self.kernel.size, self.spare, len(self.u)
        hessian, unit = terms.hessian, 2 * terms.cap / (size * epsilon)
        softness = min(settings.SOFTNESS * math.sqrt(unit / hessian), settings.MOST_SOFTNESS)
        ridge = max(unit / softness, _LEAST_RIDGE * hessian)
        moved = 2 * terms.lipschitz / (size * (hessian + ridge))
        distance = min(_OUTPUT_NOISE * _OUTPUT_SHARE * moved / 2, _LARGEST_ERROR * terms.scale)
        domain = Ball(dim, _REACH * max(terms.scale, 1.0) + float(np.linalg.norm(self.u)))
        step = ObjectiveStep(
            size=size,
            epsilon=epsilon,
            lipschitz=terms.lipschitz,
            regularization=ridge,
            accuracy=max(ridge * distance**2 / 2, np.finfo(float).tiny),
            curvature=terms.cap,
            output_epsilon=_OUTPUT_SHARE * epsilon,
            free_curvature=True,
        )
        return replace(step, accuracy=certifiable_accuracy(step, domain._geometry)), domain


def _tail_index(ratio: float, beyond: float) -> float:
    """Guess the index past a level, from the share beyond it and its ratio to the rough one."""
    score, rough = -ndtri([min(beyond, settings.ROUGH_CLIPPING / 2), settings.ROUGH_CLIPPING])
    spread = math.log(max(ratio, 1.01)) / (score - rough)
    least, most = settings.TAIL_INDICES
    heaviness = max(spread / settings.HEAVY_SPREAD, 1.0) ** settings.HEAVY_POWER
    return float(max(min(score, most) / heaviness, least))
