"""Private coordinates, in which each variable moves the records' scores by about 1.

The columns' centres, scales and correlations give the second moments of the scores' coefficients,
as BᵀB for a matrix B. With B = QR, the basis is R⁻¹. Weights whose coefficients hardly vary come
first. So each later one is centred by them, if they can act as an intercept, and no other way.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, solve_triangular

from lipext._policy import correlations, scaling, settings
from lipext._policy.budget import Allowance
from lipext._policy.magnitudes import ROUNDING
from lipext._policy.programs import far_rows
from lipext._trusted.arithmetic import NEGLIGIBLE, norms
from lipext._trusted.binding import Binding
from lipext._trusted.cones import ConeSet
from lipext._trusted.kernel import Kernel
from lipext._trusted.losses.structure.columns import Columns
from lipext._trusted.rows import numbers
from lipext._types import ROUNDOFF, Array, Index, Mask

#: A direction is constant if the means account for this much of how it moves the scores.
_ALIKE = 1 - 1e-9


class Moments(NamedTuple):
    """The columns' centres, and a `root` R whose RᵀR is their covariance.

    Those that are `doubtful` may hold rare values of any size.
    """

    centers: Array
    root: Array
    doubtful: Mask

    @classmethod
    def unknown(cls, count: int) -> "Moments":
        return cls(np.zeros(count), np.eye(count), np.zeros(count, bool))


def find_moments(
    kernel: Kernel[Array], binding: Binding, allowance: Callable[[str], Allowance], blanks: bool
) -> Moments:
    """Measure the binding's columns, which are the kernel's chunks, as an estimator's are.

    `allowance` opens the stages "scales" and "mixing".
    """
    count = binding.columns.count
    kernel, flags = kernel.kept(count), np.zeros(count, bool)
    scales = allowance("scales")
    centers, spreads, deviations = scaling.find_scaling(
        kernel, flags, scales, is_centered=True, blanks=blanks
    )
    centers, spreads = np.nan_to_num(centers), np.nan_to_num(spreads, posinf=0.0)
    flags = spreads == 1 / settings.INDICATOR
    sparse = (centers == 0) & (flags | ~(deviations > scaling.NORMAL_DEVIATION**2))
    spreads[sparse & (spreads == 0)] = 1 / settings.INDICATOR
    spreads, doubtful, widened = far_rows.checked(kernel, centers, spreads, sparse, scales, binding)
    root, places = np.diag(spreads), np.flatnonzero((spreads > 0) & ~flags & ~sparse & ~widened)
    block = np.ix_(places, places)
    centers[places], root[block] = _correlated(
        kernel, places, centers[places], root[block], allowance("mixing")
    )
    return Moments(centers, root, doubtful)


def _correlated(
    kernel: Kernel[Array], places: Index, centers: Array, root: Array, allowance: Allowance
) -> tuple[Array, Array]:
    """Return better centres and a better root for the columns at `places`.

    A variance that noise hides, such as that of a year's square beside the year, is sought again in
    the coordinates found so far. If it stays hidden the columns depend on each other, and the first
    finding stands. It also stands if one column's own spread collapses, since that column is then
    mostly one value, and its other rows are being clipped.
    """
    count, kept = len(places), (centers, root)
    for passes in range(2 * settings.MOST_ROUNDS):
        cost = correlations.needs(count) * allowance.price
        if passes and passes * cost > 2 * settings.OPTIONAL_SHARE * kernel.remaining:
            break
        rows = partial(numbers.mixed, places, centers, inverse_of(root.T) if count else root)
        if (found := correlations.find(kernel, rows, count, allowance)) is None:
            return centers, root
        centers, root = centers + found.means @ root, (found.axes * found.variances**0.5).T @ root
        if passes and (settings.LONG_TAIL * norms(root.T) < norms(kept[1].T)).any():
            break
        if found.is_resolved:
            return centers, root
        kept = kept if passes else (centers, root)
    return kept


class Axes(NamedTuple):
    """How the weights move the scores.

    Attributes
    ----------
    basis : array of shape (d, d)
        Each column moves them by about 1, and no two in the same way.
    means : array
        Its product with a direction is how that moves the mean of each score.
    idle : boolean array of shape (d,)
        The weights whose columns of the basis move no score.
    doubtful : boolean array of shape (d,)
        Those that multiply a column which may hold rare values of any size.
    """

    basis: Array
    means: Array
    idle: Mask
    doubtful: Mask

    def constant(self, basis: Array) -> Array:
        """Return the directions in the span of `basis` that treat all records alike.

        They move the means as far as they move the scores. Columns of the basis are kept whole.
        """
        means = self.means @ basis
        alike = np.linalg.norm(means, axis=0) > _ALIKE
        _, sizes, directions = np.linalg.svd(means[:, ~alike], full_matrices=False)
        return np.hstack([basis[:, alike], _turned(basis[:, ~alike], directions[sizes > _ALIKE].T)])

    def raising(self, basis: Array) -> Array:
        """Return the directions that raise the scores which no constant direction moves."""
        means = self.means @ basis
        is_moved = np.abs(self.means @ self.constant(basis)).any(axis=1)
        means = means[~is_moved & means.any(axis=1)]
        return _turned(basis, (means / norms(means)[:, None]).T)

    def alike(self, basis: Array) -> Array:
        """Return the `constant` directions, else the nearest, else one that favours no weight."""
        if (constant := self.constant(basis)).size:
            return constant
        _, sizes, directions = np.linalg.svd(self.means @ basis, full_matrices=False)
        if sizes.size and sizes[0] > 1 / 2:
            return _turned(basis, directions[:1].T)
        trusted = basis[:, ~basis[self.doubtful | self.idle].any(axis=0)]
        return trusted.sum(axis=1, keepdims=True)[:, : trusted.size] / math.sqrt(
            trusted.shape[1] or 1
        )


@np.errstate(all="ignore")
def axes_of(columns: Columns, moments: Moments, cones: ConeSet) -> Axes:
    """Return the axes for these moments. Only public and released numbers go in."""
    means, levels, spreads = _factors(columns, moments)
    whole = np.vstack([means, levels, spreads])
    sizes = norms(whole.T)
    sizes = np.where((sizes > 1 / _LARGEST) & (sizes < _LARGEST), sizes, 0.0)
    whole = np.where(sizes > 0, whole / sizes, 0.0)
    varies = (columns.sources > sum(columns.lookups)).any(axis=0)
    order = np.lexsort([varies, norms(whole[len(means) + len(levels) :].T) + (sizes == 0)])
    triangle = _triangle(whole[:, order], np.full(len(order), ROUNDOFF))
    is_idle = np.abs(triangle.diagonal()) < ROUNDING
    if is_idle.any():
        triangle = _triangle(whole[:, order], np.where(is_idle, 1.0, ROUNDOFF))
    inverse = solve_triangular(triangle, np.diag(np.sign(triangle.diagonal())))
    inverse[np.abs(inverse) < 8 * ROUNDOFF * np.abs(inverse).max(axis=0)] = 0.0
    back = np.argsort(order)
    basis = inverse[np.ix_(back, back)] / _matched(sizes, cones)[:, None]
    doubts = np.r_[np.zeros(1 + sum(columns.lookups), bool), moments.doubtful]
    is_doubtful = doubts[columns.sources].any(axis=0) | (is_idle[back] & (sizes > 0) & varies)
    return Axes(basis, np.where(sizes > 0, means, 0.0), is_idle[back], is_doubtful)


def within(basis: Array, normals: Array) -> Array:
    """Return as good a basis of the directions that are orthogonal to the `normals`."""
    rows = normals @ basis
    rows[np.abs(rows) <= 8 * ROUNDOFF * np.abs(normals) @ np.abs(basis)] = 0.0
    rows, touched = rows[rows.any(axis=1)], rows.any(axis=0)
    if not touched.any():
        return basis
    free = null_space(rows[:, touched] / norms(rows)[:, None], NEGLIGIBLE)
    return np.hstack([basis[:, ~touched], _turned(basis[:, touched], free)])


def _turned(basis: Array, directions: Array) -> Array:
    """Return the product, without the rounding errors that would seem to move other weights."""
    product, units = basis @ directions, np.abs(basis).max(axis=1, keepdims=True, initial=0.0)
    return np.where(np.abs(product) > NEGLIGIBLE * units, product, 0.0)


def inverse_of(basis: Array) -> Array:
    """Return a left inverse, however unlike the units of the weights are."""
    units = np.abs(basis).max(axis=1, initial=0.0)
    units[units == 0] = 1.0
    orthogonal, triangle = np.linalg.qr(basis / units[:, None])
    return np.asarray(solve_triangular(triangle, orthogonal.T) / units)


def length_in(basis: Array, way: Array) -> float:
    """Return the length of a move of the weights, in the variables."""
    return float(np.linalg.norm(inverse_of(basis) @ way))


#: A weight's unit and its inverse stay this far inside the floats, which leaves room for products.
_LARGEST = 2.0**300


def _factors(columns: Columns, moments: Moments) -> tuple[Array, Array, Array]:
    """Return the rows of B for the scores' means, their lookups, and their columns' spreads.

    The levels of a lookup are taken to be equally common.
    """
    sources, multiples = columns.sources, columns.multiples
    shares = [np.full(levels, 1 / levels) for levels in columns.lookups]
    means = np.concatenate([[1.0], *shares, moments.centers])[sources] * multiples
    roots, start = [], 1
    for count in columns.lookups:
        roots.append(_rows(columns, start, (np.eye(count) - 1 / count) / math.sqrt(count)))
        start += count
    levels = np.vstack([means[:0], *roots])
    return means, levels, _rows(columns, start, moments.root)


def _rows(columns: Columns, start: int, root: Array) -> Array:
    """Return the rows of B for the sources from `start` on, whose covariance has this root."""
    blocks = [columns.multiples[:0]]
    for sources, multiples in zip(columns.sources - start, columns.multiples, strict=True):
        if (own := (sources >= 0) & (sources < len(root))).any():
            block = root[:, np.where(own, sources, 0)] * (own * multiples)
            blocks.append(block[block.any(axis=1)])
    return np.vstack(blocks)


def _triangle(matrix: Array, ridge: Array) -> Array:
    return np.asarray(np.linalg.qr(np.vstack([matrix, np.diag(ridge)]), mode="r"))


def _matched(sizes: Array, cones: ConeSet) -> Array:
    """Give a weight that no record sees the units of those that share a constraint with it."""
    entries = np.abs(np.hstack([cones.weights, cones.auxiliary]))
    if sizes.all() or not len(entries):
        return np.where(sizes > 0, sizes, 1.0)
    blocks = np.split(entries, np.cumsum([cone.size for cone in cones.cones])[:-1])
    flat = [cone.kind in ("zero", "nonneg") for cone in cones.cones]
    pairs = zip(blocks, flat, strict=True)
    entries = np.vstack([rows if is_flat else rows.max(axis=0) for rows, is_flat in pairs])
    known = np.pad(sizes, (0, cones.auxiliary.shape[1]))
    while True:
        peers = np.where(known > 0, entries / known, 0.0).max(axis=1)
        reached = np.flatnonzero((known == 0) & (peers @ entries > 0))
        if not reached.size:
            return np.where(known > 0, known, 1.0)[: len(sizes)]
        for column in reached:
            shared = (peers > 0) & (entries[:, column] > 0)
            known[column] = np.median(entries[shared, column] / peers[shared])
