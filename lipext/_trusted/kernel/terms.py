"""The closed-form terms of linear models: whatever a row holds, its term obeys the step's limits.

A row x gets the slope limit L = C/‖x‖, in the step's norm, and the cap κ = β/‖x‖₂². By the three
properties in `slopes` its term is convex, its gradient g has ‖g‖ ≤ C, and its Hessian has rank one
and a trace of at most β and of at most β·(1 − ‖g‖/C)/θ. A person's term is the mean of their rows'
terms. All of this but the rank holds for such a mean too, since ‖g‖ is convex.

The proofs speak of the terms in real arithmetic. The code strays from them by no more than the
certificate's `slope_error`.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lipext._trusted import matrices
from lipext._trusted.closed_form.objective import Limits
from lipext._trusted.kernel.slopes import Bounds, slopes
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._types import ROUNDOFF, Array, Index

#: A record with a feature of 2**this or more is divided by a power of two until it has none.
_LARGEST_EXPONENT = 150
_SUSPECT_SQUARE = 2.0 ** (2 * _LARGEST_EXPONENT - 1)
#: Added to each norm, so that an empty or underflowing row divides safely.
_LEAST_NORM = 2.0**-200
_LARGEST_WEIGHT = 2.0**100


class Sizes(NamedTuple):
    """Upper bounds on each repaired row's ‖x‖₂² and ‖x‖, and whether the chunk needs no repair."""

    squares: Array
    norms: Array
    sound: bool


@dataclass(frozen=True, repr=False, eq=False)
class LinearTerms:
    """A chunk of terms, each divided by the number of rows that its unit has."""

    records: LinearRecords
    sizes: Sizes
    counts: Index

    def sums(self, w: Array, limits: Limits, hessian: bool) -> tuple[Any, ...]:
        records, (squares, norms, _) = self.records, self.sizes
        weights = 1.0 if records.weights is None else records.weights
        caps = limits.curvature / squares
        bounds = Bounds(limits.lipschitz / norms, caps, weights, limits.softness)
        products = records.signs * (records.features @ w)
        first, second = slopes(records.link, products, records.offsets, bounds)
        gradient = matrices.combination(records.features, first * records.signs / self.counts)
        curved = np.count_nonzero(second)
        if not hessian:
            return gradient, curved
        return (
            gradient,
            curved,
            matrices.gram(records.features, second / self.counts, limits.rough),
        )

    def steepness(self, limits: Limits) -> float:
        weights = 1.0 if self.records.weights is None else self.records.weights
        steepest = np.nan_to_num(weights * self.records.link.steepest * self.sizes.norms)
        return float((np.minimum(steepest, limits.lipschitz) / self.counts).sum())


def measure(records: LinearRecords, euclidean: int | None) -> Sizes:
    """Measure the rows, with room for a square root and a division."""
    features, weights = records.features, records.weights
    # Duplicate entries of a sparse row would understate its square.
    is_plain = not sparse.issparse(features) or _is_canonical(features)
    squares, norms = matrices.row_sizes(features, euclidean) if is_plain else np.ones((2, 1))
    vectors = (features, records.offsets, records.signs, *([] if weights is None else [weights]))
    sound = bool(
        is_plain
        and all(vector.dtype == np.float64 for vector in vectors)
        and squares.max() < _SUSPECT_SQUARE
        and np.isfinite(records.offsets).all()
        and (np.abs(records.signs) == 1).all()
        and (weights is None or (weights.min() >= 0 and weights.max() <= _LARGEST_WEIGHT))
    )
    if not sound:
        squares, norms = matrices.row_sizes(repaired(records).features, euclidean)
    margin = 1 + 2 * (records.dim + 8) * ROUNDOFF
    return Sizes((squares + _LEAST_NORM**2) * margin, (norms + _LEAST_NORM) * margin, sound)


def repaired(records: LinearRecords) -> LinearRecords:
    """Mend each row by itself, and leave a sound one as it is.

    A row that is not finite gets zero loss. One that could overflow is rescaled, which leaves a
    kinked link's extension the same.
    """
    features: matrices.Matrix = records.features.astype(np.float64)
    if sparse.issparse(features):
        features = matrices.canonical(features)
    largest = matrices.largest_entries(features)
    broken = ~(np.isfinite(largest) & np.isfinite(records.offsets))
    exponents = np.frexp(np.where(broken, 0.0, largest))[1]
    factors = np.ldexp(1.0, np.minimum(_LARGEST_EXPONENT - exponents, 0))
    weights = None if records.weights is None else records.weights.astype(np.float64)
    return replace(
        records,
        features=matrices.scaled_rows(matrices.without_rows(features, broken), factors),
        offsets=np.where(broken, 0.0, records.offsets) * factors,
        signs=np.where(records.signs < 0, -1.0, 1.0),
        weights=None if weights is None else np.fmin(np.fmax(weights, 0.0), _LARGEST_WEIGHT),
    )


def _is_canonical(features: matrices.Matrix) -> bool:
    return bool(features.format == "csr" and features.has_canonical_format)
