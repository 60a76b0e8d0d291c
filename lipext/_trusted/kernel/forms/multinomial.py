"""The multinomial logistic loss of the scores x·W, weighted by c. w holds W, d × k, in C order.

With v = softmax(x·W) − e_y and T = 1 − ‖softmax‖² in [0, 1], the gradient is c·x ⊗ v and
tr H = c‖x‖₂²·T. In the Euclidean norm ‖v‖² ≤ 2 − T, so ‖g‖ ≤ cS·(1 − T/4) with S = √2·‖x‖. In a
norm with an ℓ1 part, ‖g‖ ≤ cS with S = 2‖x‖. The limits are then linear in T, and the weight is
lowered until they hold at T = 0 and T = 1. It does not depend on the label.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from lipext._trusted import matrices
from lipext._trusted.closed_form.objective import Limits
from lipext._trusted.kernel import terms
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._trusted.losses.links import Softplus
from lipext._types import Array, Index


class Multinomial(NamedTuple):
    """Features (m, d), dense or CSR; labels from 0 to `classes` − 1; and optional row weights."""

    features: matrices.Matrix
    labels: Index
    classes: int
    weights: Array | None = None

    @property
    def records(self) -> LinearRecords:
        """The features and weights, in the form that `terms` measures and repairs."""
        ones = np.broadcast_to(1.0, len(self.labels))
        return LinearRecords(Softplus(), self.features, ones, ones, weights=self.weights)


@dataclass(frozen=True, repr=False, eq=False)
class MultinomialTerms:
    chunk: Multinomial
    sizes: terms.Sizes
    is_euclidean: bool
    counts: Index

    def sums(self, w: Array, limits: Limits, hessian: bool) -> tuple[Any, ...]:
        records, classes = self.chunk.records, self.chunk.classes
        records = records if self.sizes.sound else terms.repaired(records)
        features, weights = records.features, self._weights(records, limits)
        p = softmax(features @ w.reshape(-1, classes), axis=1)
        labels = np.asarray(self.chunk.labels)[:, None] == np.arange(classes)
        weights = weights * labels.any(axis=1)
        gradient = np.ravel(features.T @ (weights[:, None] * (p - labels)))
        if not hessian:
            return gradient, len(p)
        matrix = np.zeros((records.dim, classes) * 2)
        for a, b in combinations(range(classes), 2):
            block = matrices.gram(features, weights * p[:, a] * p[:, b], limits.rough)
            matrix[:, a, :, b] = matrix[:, b, :, a] = -block
            matrix[:, a, :, a] += block
            matrix[:, b, :, b] += block
        return gradient, len(p), matrix.reshape(len(w), len(w))

    def steepness(self, limits: Limits) -> float:
        return float((np.minimum(self.sizes.norms, limits.lipschitz) / self.counts).sum())

    def _weights(self, records: LinearRecords, limits: Limits) -> Array:
        factor, at_most_curved = (2**0.5, 0.75) if self.is_euclidean else (2.0, 1.0)
        slope = factor * self.sizes.norms / limits.lipschitz
        curvature = self.sizes.squares / limits.curvature
        both = limits.softness * curvature + at_most_curved * slope
        most = 1 / np.maximum(np.maximum(slope, curvature), both)
        given = 1.0 if records.weights is None else np.minimum(records.weights, 1.0)
        return given * np.minimum(most, 1.0) / self.counts
