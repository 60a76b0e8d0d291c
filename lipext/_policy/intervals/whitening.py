"""Coordinates in which the columns are nearly uncorrelated, from a few noisy second moments.

Noise of one size in every direction would swamp those in which correlated columns vary little. Each
pass stretches what the one before could not resolve.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import null_space

from lipext._policy import settings
from lipext._policy.budget import Allowance
from lipext._policy.design import Design
from lipext._policy.rounds import Shape
from lipext._trusted.kernel import Kernel
from lipext._trusted.rows import whitened
from lipext._trusted.rows.design import Standard
from lipext._trusted.rows.linear import ScoreLoss
from lipext._trusted.rows.whitened import Weighted, Whitening
from lipext._types import Array, Index

#: No pass stretches a direction by more than the root of one over this.
_LEAST_EIGENVALUE = 1e-4


def stretch(scarcity: float) -> float:
    """Return the squared length, over that of a usual whitened row, past which rows weigh less."""
    return max(settings.STRETCH / math.sqrt(scarcity), settings.LEAST_STRETCH)


def basis_of(design: Design, rare: Index | None = None) -> Array:
    """Span the rows. The indicators of each nominal column add up to the same constant."""
    totals, identity = design.totals, np.eye(design.dim)
    constraints = np.vstack([totals[:-1] - totals[-1:], identity[[] if rare is None else rare]])
    return np.asarray(null_space(constraints)) if len(constraints) else identity


def find_whitening(
    kernel: Kernel[Standard],
    design: Design,
    loss: ScoreLoss,
    start: Array,
    *,
    shape: Shape,
    scarcity: float,
    allowance: Allowance,
) -> Whitening:
    """Whiten, usually for half of the allowance. A row counts by its expected curvature.

    The moments become the identity among the units that have a say.
    """
    basis, usual = basis_of(design), allowance.left / 2
    dim = basis.shape[1]
    unit, cap = math.sqrt(dim / (shape.square * shape.heard_weight)), dim * stretch(3 * scarcity)
    now = Whitening(start, basis, basis * unit, np.empty(0, np.intp))
    noise = (
        1.5 * cap * dim**1.5 / (kernel.size * shape.heard * usual)
    )  # The spectral norm of one pass's.
    if noise > 1:
        return now
    planned = min(max(int(1 / (3 * noise)), 1), 3)
    # The rows of a rare level would only be weighted down again, if it were stretched any further.
    least = shape.heard_weight * design.indicators**2 / (dim * stretch(scarcity))
    for count in range(1, 2 * planned + 1):
        dim, back = now.basis.shape[1], np.linalg.pinv(now.matrix)
        roots = partial(whitened.roots, Weighted(loss, np.zeros(dim)).curvatures, cap)
        epsilon = allowance.spend(usual / planned)
        found, deviation = (
            cap / shape.heard * x for x in kernel.map(now).second_moments(roots, dim, epsilon)
        )
        floor = max(math.sqrt(dim) * deviation, _LEAST_EIGENVALUE)
        seen = back.T @ _spectral(found, partial(np.maximum, 0.0)) @ back
        moments, rare = seen + floor * back.T @ back, now.rare
        if is_due := count >= min(planned, 2):
            few = min(settings.RARE, (settings.SURE + 1) * deviation) * (back**2).sum(axis=0)
            is_rare = (least > 0) & (np.vecdot(back.T @ found, back.T) < few)
            rare = np.union1d(rare, np.flatnonzero(is_rare))
        if not (basis := basis_of(design, rare)).size:
            break
        matrix = _whitener(basis, moments + np.diag(np.maximum(least - np.diag(moments), 0)))
        now, plain = Whitening(start, basis, matrix, rare), _whitener(basis, moments)
        if is_due and np.linalg.eigvalsh(plain.T @ seen @ plain)[0] > settings.RESOLVED:
            break
    return now


def _whitener(basis: Array, moments: Array) -> Array:
    def root(values: Array) -> Array:
        return np.asarray(np.maximum(values, np.finfo(float).eps * values.max()) ** -0.5)

    return basis @ _spectral(basis.T @ moments @ basis, root)


def _spectral(matrix: Array, function: Callable[[Array], Array]) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * function(values)) @ vectors.T)
