"""Coordinates in which the columns are nearly uncorrelated, from a few noisy second moments.

Noise of one size in every direction would swamp those in which correlated columns vary little. Each
pass stretches what the one before could not resolve.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from lipext._fitting import settings as fitting
from lipext._fitting.design import Design, Standard, predictions
from lipext._fitting.inference import settings
from lipext._trusted.kernel import Kernel
from lipext._trusted.matrices import Matrix
from lipext._types import Array, Index

#: No pass stretches a direction by more than the root of one over this.
_LEAST_EIGENVALUE = 1e-4
#: The spectral norm of a pass's noise, over the stretch times the scarcity.
_SPECTRAL_NORM = 1.5


class White(NamedTuple):
    """Whitened rows, with their squared lengths and the pilot's scores."""

    features: Array
    target: Array
    weights: Array
    squares: Array
    scores: Array


@dataclass(frozen=True, eq=False)
class Whitening:
    """The weights `pilot` + `matrix`·u are sought through u.

    Attributes
    ----------
    basis : array of shape (d, r)
        Orthonormal, and spanning the rows. Only contrasts in this span can be estimated.
    matrix : array of shape (d, r)
    rare : integer array
        Indicators with too few rows. Those rows are left out, which no other weight suffers from.
    """

    pilot: Array
    basis: Array
    matrix: Array
    rare: Index

    def apply(self, rows: Standard) -> White:
        """Return the rows in the new coordinates."""
        features, weights = _times(rows.features, self.matrix), rows.weights
        if len(self.rare):
            weights = weights * (abs(rows.features[:, self.rare]).sum(axis=1) == 0)
        squares = np.vecdot(features, features)
        return White(features, rows.target, weights, squares, predictions(rows, self.pilot))


def within(vectors: Array, squares: Array, factors: Array, radius: float) -> Array:
    """Return √factor·vector/radius for each row, shortened to a length of at most 1."""
    return np.asarray(vectors * np.sqrt(np.minimum(factors / radius**2, 1 / squares))[:, None])


def basis_of(design: Design, rare: Index | None = None) -> Array:
    """Span the rows: in each, a nominal column's indicators add up to the same constant."""
    totals, start = [], len(design.kept)
    for count in design.levels:
        if count > 2:
            totals.append(np.zeros(design.dim))
            totals[-1][start : start + count] = 1 / fitting.LEVEL
        start += count if count > 2 else 1
    identity = np.eye(design.dim)
    totals += [identity[-1] / design.constant] if design.constant else []
    empty = [] if rare is None else list(identity[rare])
    constraints = [total - totals[-1] for total in totals[:-1]] + empty
    return np.asarray(null_space(np.array(constraints))) if constraints else identity


def find_whitening(
    kernel: Kernel[Standard],
    design: Design,
    pilot: Array,
    curvature: Callable[[White, Array], Array],
    scarcity: float,
    epsilon: float,
) -> Whitening:
    """Whiten for at most `epsilon`. A row counts by the `curvature` that its score foretells."""
    basis, stretch = basis_of(design), settings.WHITENING_STRETCH.at(scarcity)
    dim, usual = basis.shape[1], epsilon / settings.WHITENING_RESERVE
    unit = (dim / (design.typical[1] * design.mean_weight)) ** 0.5
    now = Whitening(pilot, basis, basis * unit, np.empty(0, np.intp))
    noise = _SPECTRAL_NORM * stretch * dim**2.5 / (kernel.size * usual)
    if noise > settings.MOST_PASS_NOISE:
        return now
    planned = min(max(int(settings.PASS_NOISE / noise), 1), settings.MOST_PASSES)
    radius = (dim * stretch) ** 0.5
    # The rows of a rare level would only be weighted down again, if it were stretched any further.
    least = design.mean_weight * _indicators(design) ** 2 / (dim * settings.STRETCH.at(scarcity))

    def vectors(whitening: Whitening, standard: Standard) -> Array:
        rows = whitening.apply(standard)
        return within(rows.features, rows.squares, curvature(rows, rows.scores), radius)

    for count in range(1, int(planned * settings.WHITENING_RESERVE) + 1):
        dim, back = now.basis.shape[1], np.linalg.pinv(now.matrix)
        found, deviation = kernel.second_moments(partial(vectors, now), dim, usual / planned)
        found, deviation = found * radius**2, deviation * radius**2
        floor = max(settings.FLOOR * 2 * dim**0.5 * deviation, _LEAST_EIGENVALUE)
        seen = back.T @ _spectral(found, partial(np.maximum, 0.0)) @ back
        moments, rare = seen + floor * back.T @ back, now.rare
        if is_due := count >= min(planned, 2):
            few = min(settings.RARE, settings.RARE_DEVIATIONS * deviation) * (back**2).sum(axis=0)
            is_rare = (least > 0) & (np.vecdot(back.T @ found, back.T) < few)
            rare = np.union1d(rare, np.flatnonzero(is_rare))
        basis = basis_of(design, rare)
        if not basis.size:
            break
        matrix = _whitener(basis, moments + np.diag(np.maximum(least - np.diag(moments), 0)))
        now, plain = Whitening(pilot, basis, matrix, rare), _whitener(basis, moments)
        if is_due and np.linalg.eigvalsh(plain.T @ seen @ plain)[0] > settings.RESOLVED:
            break
    return now


def _indicators(design: Design) -> Array:
    """Return the value of each column that is either that or 0, and 0 for the other columns."""
    values, numbers, (columns, levels) = np.zeros(design.dim), design.numbers, design.coding
    is_flag = (numbers.scales == 1 / fitting.FLAG) & (numbers.centers == 0)
    values[: len(design.kept)] = fitting.FLAG * is_flag[design.kept]
    values[columns] = levels * np.repeat(np.greater(design.levels, 2), design.levels)
    return values


def _whitener(basis: Array, moments: Array) -> Array:
    def root(values: Array) -> Array:
        return np.asarray(np.maximum(values, np.finfo(float).eps * values.max()) ** -0.5)

    return basis @ _spectral(basis.T @ moments @ basis, root)


def _spectral(matrix: Array, function: Callable[[Array], Array]) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * function(values)) @ vectors.T)


def _times(features: Matrix, matrix: Array) -> Array:
    """Multiply so that a row is rounded the same way wherever it stands, which BLAS may not do."""
    if isinstance(features, np.ndarray):
        return np.asarray(np.vecdot(features[:, None, :], np.ascontiguousarray(matrix.T)))
    return np.asarray(features @ matrix)
