"""Brings the weights of rows, of persons and of classes to at most 1."""

import numpy as np

from lipext._fitting import settings
from lipext._fitting.levels import choose_level
from lipext._fitting.schema import Schema
from lipext._trusted.frames.rows import Rows
from lipext._trusted.kernel import Kernel
from lipext._types import Array, Index

#: Weights are often all equal, so their level must not overshoot.
_PULL = 12.0
#: The mean weight is taken to be at least this, and a class's frequency this far from 0 and 1.
_LEAST_MEAN, _LEAST_FREQUENCY = 1e-3, 1e-9
#: The levels above a guess must stay finite.
_LARGEST_EXPONENT = 1000
_HISTORIES = np.unique(np.rint(2.0 ** np.arange(0, 20, 0.25)))


def weighted(
    kernel: Kernel[Rows], schema: Schema, usual: float, epsilon: float
) -> tuple[Kernel[Rows], float]:
    """Return the view in which no weight exceeds 1, and the mean weight of a unit.

    The kernel averages a person's rows. Their weight grows with their number, so that rows count
    alike, until a person has more than most. `usual` is a guess at a row's own weight.
    """
    leave, heaviest, longest = kernel.remaining - epsilon, 1.0, 1.0
    if schema.persons and kernel.size * schema.epsilon > settings.HISTORY_EVIDENCE:
        counts = kernel.map_with_counts(lambda rows, counts: counts)
        prior, share = (1 + np.log2(_HISTORIES)) ** -2, 1 - settings.LONG_HISTORIES
        longest = _HISTORIES[
            counts.quantile(
                np.asarray, _HISTORIES[:-1], share, prior, epsilon * 0.7 / (1 + schema.weighted)
            )
        ]
    if schema.weighted:
        heaviest = choose_level(
            kernel,
            lambda rows: np.where(np.isnan(rows.target), np.nan, rows.weights),
            usual=2.0 ** min(np.rint(np.log2(usual)), _LARGEST_EXPONENT),
            beyond=max(settings.HEAVY_WEIGHTS * min(1 / schema.epsilon, 1.0), 1 / kernel.size),
            spare=3 * (kernel.remaining - leave),
            octaves=1.0,
            pull=_PULL,
        )

    def reweight(rows: Rows, counts: Index) -> Rows:
        own = 1.0 if rows.weights is None else np.minimum(rows.weights / heaviest, 1.0)
        return rows._replace(weights=own * np.minimum(counts / longest, 1.0))

    view = kernel.map_with_counts(reweight)
    mean, error = view.means(lambda rows: 2 * _weights(rows) - 1, 1, kernel.remaining - leave)
    return view, float(np.clip((1 + mean[0]) / 2, max(error, _LEAST_MEAN), 1.0).clip(max=1.0))


def class_frequencies(
    kernel: Kernel[Rows], schema: Schema, epsilon: float
) -> tuple[Array, Array, float]:
    """Return the classes' weights, their frequencies once weighted, and their mean weight."""
    votes = kernel.histogram(
        lambda rows: (rows.target, _weights(rows)), (1, schema.classes), epsilon
    )
    counts = np.maximum(votes.values[0], max(votes.deviation, _LEAST_MEAN))
    given = np.ones(schema.classes) if schema.class_weight is None else schema.class_weight
    weights = 1 / counts if isinstance(given, str) else given
    weights = weights / weights.max()
    frequencies = np.clip(
        weights * counts / (weights @ counts), _LEAST_FREQUENCY, 1 - _LEAST_FREQUENCY
    )
    return (
        weights,
        frequencies,
        1.0 if weights.min() == 1 else float(weights @ counts / counts.sum()),
    )


def _weights(rows: Rows) -> Array:
    return np.where(np.isnan(rows.target), 0.0, 1.0 if rows.weights is None else rows.weights)
