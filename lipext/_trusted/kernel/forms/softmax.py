"""The softened maximum of a few forms z = Aw + b: (c/τ)·log Σ exp(τzⱼ).

With p = softmax(τz), the gradient is c times the mean of the rows under p, and tr H is cτ times
their variance. Let S bound their norms, and V their squared distances from their plain mean. Then
‖g‖ ≤ cS ≤ C. The variance is at most V, and at most S² − ‖g/c‖² ≤ 2S²·(1 − ‖g‖/C). So it is enough
that cτV ≤ β, and that either cτV·θ ≤ β·(1 − cS/C) or 2cτS²·θ ≤ β.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from lipext._trusted import matrices
from lipext._trusted.closed_form.objective import Limits
from lipext._trusted.kernel.forms.rows import MARGIN, TINY, combined, sound, total, values
from lipext._types import Array, Index

_SHARPEST = 2.0**500


class Softmax(NamedTuple):
    """Rows (m, k, d), offsets (m, k), and each record's τ (m,), which is inf for a maximum."""

    rows: Array
    offsets: Array
    sharpness: Array


def spread(rows: Array) -> tuple[Array, Array, Array]:
    """Return S, V, and the V′ ≥ V with which cτV′ ≤ β also bounds the effect of rounding z.

    An error δ in z moves the gradient by at most cτ·√V·δ, and δ ≤ (d + 8)·u·S·‖w‖ + 3000u/τ
    wherever p is not zero.
    """
    centred, dim = rows - rows.mean(axis=1, keepdims=True), rows.shape[2]
    largest = np.sqrt(MARGIN * np.vecdot(rows, rows).max(axis=1) + TINY)
    variance = MARGIN * np.vecdot(centred, centred).max(axis=1) + TINY
    rounding = np.sqrt(variance) * largest * (dim + 8) / (dim + 2)
    return largest, variance, np.maximum(variance, rounding)


class SoftmaxTerms:
    def __init__(self, pieces: Softmax, counts: Index) -> None:
        self._rows, offsets = sound(pieces.rows, pieces.offsets)
        self._offsets, self._counts = offsets - offsets.max(axis=1, keepdims=True), counts
        self._sharpness = np.fmin(np.fmax(pieces.sharpness, 0.0), _SHARPEST)
        self._largest, self._variance, self._padded = spread(self._rows)

    def sums(self, w: Array, limits: Limits, hessian: bool) -> tuple[Any, ...]:
        load = self._largest / limits.lipschitz
        weights, stiffest = np.minimum(1.0, 1 / load), limits.curvature / self._padded
        if limits.softness:
            either = np.maximum((1 - load) / self._variance, 0.5 / self._largest**2)
            stiffest = np.minimum(stiffest, limits.curvature / limits.softness * either)
        sharpness = np.minimum(self._sharpness, stiffest / weights)
        scores = values(self._rows, w) + self._offsets
        p = softmax(sharpness[:, None] * (scores - scores.max(axis=1, keepdims=True)), axis=1)
        means = combined(self._rows, p)
        gradient = total(weights[:, None] * means, self._counts)
        curved = np.count_nonzero(p.max(axis=1) < 0.99)
        if not hessian:
            return gradient, curved
        factors = ((weights * sharpness / self._counts)[:, None] * p).ravel()
        centred = (self._rows - means[:, None]).reshape(-1, len(w))
        return gradient, curved, matrices.gram(centred, factors)

    def steepness(self, limits: Limits) -> float:
        return float((np.minimum(self._largest, limits.lipschitz) / self._counts).sum())
