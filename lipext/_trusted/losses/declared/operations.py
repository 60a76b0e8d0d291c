"""The operations of a compiled loss.

A value is a matrix with one row for each entry of the expression, in C order, and one column for
each record, or a single column if all records share it. No operation mixes columns, so a record's
result depends on that record alone.

Some work on one small matrix for each record. LAPACK then sees only finite entries of size one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np
from scipy import sparse

from lipext._trusted.arithmetic import TINY
from lipext._trusted.losses.declared import sums
from lipext._trusted.losses.declared.rules import Slopes
from lipext._types import Array

#: Maps the loss's slope in the result, and an argument's position, to its slope in that argument.
Pullback: TypeAlias = Callable[[Array, int], Array]


class Operation(Protocol):
    """Equal operations compute the same function, so repeated work can be merged."""

    def __hash__(self) -> int: ...

    def apply(self, *args: Array) -> tuple[Array, Pullback]: ...


@dataclass(frozen=True)
class Entrywise:
    """A rule applied to each entry of arguments of one size."""

    rule: Callable[..., Slopes]
    settings: tuple[float, ...] = ()

    def apply(self, *args: Array) -> tuple[Array, Pullback]:
        value, slopes = self.rule(*args, *self.settings)
        return value, lambda adjoint, position: adjoint * slopes[position]


@dataclass(frozen=True)
class Reduction:
    """A rule applied down each column of the argument, read as a `length` × `groups` matrix.

    Any further arguments are fixed, and have one entry for each group.
    """

    rule: Callable[..., Slopes]
    length: int
    groups: int
    settings: tuple[float, ...] = ()

    def apply(self, *args: Array) -> tuple[Array, Pullback]:
        x = args[0].reshape(self.length, self.groups, args[0].shape[1])
        value, (slope,) = self.rule(x, *args[1:], *self.settings)

        def pull(adjoint: Array, position: int) -> Array:
            product = adjoint * slope
            width = product.shape[-1]
            return np.broadcast_to(product, (self.length, self.groups, width)).reshape(-1, width)

        return value, pull


@dataclass(frozen=True)
class Gather:
    """Entries picked from the arguments laid end to end: indexing, stacking and broadcasting."""

    index: tuple[int, ...]
    sizes: tuple[int, ...]

    def apply(self, *args: Array) -> tuple[Array, Pullback]:
        width = max(x.shape[1] for x in args)
        wide = [x if x.shape[1] == width else np.broadcast_to(x, (len(x), width)) for x in args]
        joined = wide[0] if len(wide) == 1 else np.concatenate(wide)
        return joined.take(self.index, axis=0), self._pull

    def _pull(self, adjoint: Array, position: int) -> Array:
        blocks, last = self._scatters
        for matrix in (*blocks, last[position]):
            adjoint = matrix @ adjoint
        return adjoint

    @cached_property
    def _scatters(self) -> tuple[list[sparse.csr_array], list[sparse.csr_array]]:
        ends = np.cumsum(self.sizes)
        *blocks, whole = sums.scatters(np.array(self.index, int), ends[-1])
        return blocks, [whole[end - size : end] for size, end in zip(self.sizes, ends, strict=True)]


@dataclass(frozen=True)
class MatrixProduct:
    """A `rows` × `inner` matrix times an `inner` × `columns` matrix."""

    rows: int
    inner: int
    columns: int

    def apply(self, *args: Array) -> tuple[Array, Pullback]:
        left = args[0].reshape(self.rows, self.inner, -1)
        right = args[1].reshape(self.inner, self.columns, -1)

        def pull(adjoint: Array, position: int) -> Array:
            adjoint = adjoint.reshape(self.rows, self.columns, -1)
            if position == 0:
                return _product(adjoint, right.swapaxes(0, 1))
            return _product(left.swapaxes(0, 1), adjoint)

        return _product(left, right), pull


def _product(left: Array, right: Array) -> Array:
    product = left * right if left.shape[1] == 1 else sums.products(left, right)
    return product.reshape(len(left) * right.shape[1], -1)


@dataclass(frozen=True)
class OneHot:
    """The row that is 1 at a record's index and 0 elsewhere, or NaN if that is no valid index."""

    length: int

    def apply(self, *args: Array) -> tuple[Array, Pullback]:
        hits = args[0] == np.arange(self.length)[:, None]
        return np.where(hits.any(axis=0), hits, np.nan), lambda adjoint, _: 0 * adjoint[:1]


@dataclass(frozen=True)
class SortedProduct:
    """The inner product of two arguments of one size, each sorted. The second is fixed."""

    def apply(self, *args: Array) -> tuple[Array, Pullback]:
        x, weights = np.broadcast_arrays(args[0], np.sort(args[1], axis=0))
        ranks = np.argsort(np.argsort(x, axis=0, kind="stable"), axis=0)
        slopes = np.take_along_axis(weights, ranks, axis=0)
        return (slopes * x).sum(axis=0, keepdims=True), lambda adjoint, _: adjoint * slopes


#: Halvings, on a log scale, of the bracket of a multiplier. They reach float64's resolution.
_BISECTIONS = 64
#: CVXPY accepts a matrix as semidefinite up to about this share of its size.
_EIGENVALUE_TOLERANCE = 1e-10


@dataclass(frozen=True)
class SemidefiniteEigen:
    """The eigenvalues of a fixed matrix's symmetric part, and then its eigenvectors as rows.

    Eigenvalues without the given `sign` become zero, so the sum of their products with squares has
    that curvature whatever the rounding. They are NaN if they are too large to be rounding error.
    """

    side: int
    sign: float

    def apply(self, *args: Array) -> tuple[Array, Pullback]:
        _, spectrum, rows = _decompose(self.sign * args[0], (self.side, self.side), singular=False)
        fits = spectrum[:, :1] >= -_EIGENVALUE_TOLERANCE * spectrum[:, -1:]
        clipped = np.where(fits, self.sign * np.maximum(spectrum, 0.0), np.nan)
        return np.hstack([clipped, rows.reshape(len(rows), -1)]).T, lambda adjoint, _: adjoint


@dataclass(frozen=True)
class SpectralAtom:
    """The sum of a rule over the eigenvalues of a matrix's symmetric part, or its singular values.

    A symmetric convex function of those values is convex in the matrix, and a subgradient has the
    matrix's own vectors and the function's slopes as its values. Any further arguments are fixed.
    """

    rule: Callable[..., Slopes]
    shape: tuple[int, int]
    settings: tuple[float, ...] = ()
    singular: bool = False

    def apply(self, *args: Array) -> tuple[Array, Pullback]:
        left, spectrum, right = _decompose(args[0], self.shape, self.singular)
        value, (slopes,) = self.rule(spectrum.T, *args[1:], *self.settings)
        width = slopes.shape[1]
        gradient = ((left * slopes.T[:, None, :]) @ right).reshape(width, -1).T
        total = value.reshape(-1, width).sum(axis=0, keepdims=True)
        return total, lambda adjoint, _: adjoint * gradient


@dataclass(frozen=True)
class MatrixFraction:
    """tr(XᵀP⁻¹X), which is the largest 2⟨A, X⟩ − tr(AᵀPA). It is NaN unless P is definite.

    With a `limit`, the largest is taken over ‖A‖ ≤ limit, which is finite and convex for every P.
    If there are further arguments, the last gives each record a limit of its own.
    """

    side: int
    limit: float | None = None

    def apply(self, *args: Array) -> tuple[Array, Pullback]:
        axes, spectrum, inverse = _decompose(args[1], (self.side, self.side), singular=False)
        rotated = inverse @ args[0].T.reshape(args[0].shape[1], self.side, -1)
        rotated = np.broadcast_to(rotated, (max(x.shape[1] for x in args), *rotated.shape[1:]))
        spectrum = np.broadcast_to(spectrum, rotated.shape[:2])[:, :, None]
        best = np.where(spectrum > 0, rotated / spectrum, np.nan)
        if self.limit is not None:
            limits = np.broadcast_to(args[-1][0] if len(args) > 2 else self.limit, len(best))
            beyond = ~(_squares(best) <= limits**2)
            best[beyond] = _on_sphere(rotated[beyond], spectrum[beyond], limits[beyond])
        value, a = (best * (2 * rotated - spectrum * best)).sum(axis=(1, 2)), axes @ best

        def pull(adjoint: Array, position: int) -> Array:
            slope = 2 * a if position == 0 else -a @ a.swapaxes(1, 2)
            return adjoint * slope.reshape(len(a), -1).T

        return np.maximum(value, 0.0)[None], pull


def _on_sphere(rotated: Array, spectrum: Array, limit: Array) -> Array:
    """Solve the trust-region problem: A = (P + μ)⁻¹X, with P + μ ⪰ 0 and ‖A‖ = limit."""
    gaps = spectrum - spectrum[:, :1]
    low = np.full((len(gaps), 1, 1), TINY)
    high = low + (np.abs(rotated).sum(axis=(1, 2)) / limit)[:, None, None]
    for _ in range(_BISECTIONS if len(gaps) else 0):
        middle = np.sqrt(low) * np.sqrt(high)
        fits = (_squares(rotated / (gaps + middle)) <= limit**2)[:, None, None]
        low, high = np.where(fits, low, middle), np.where(fits, middle, high)
    best = rotated / (gaps + high)
    # Where X has nothing along the lowest eigenvector, that direction makes up the length.
    short = np.maximum(limit**2 - _squares(best), 0.0)
    best[:, 0, 0] = np.copysign(np.sqrt(best[:, 0, 0] ** 2 + short), best[:, 0, 0])
    return best


def _squares(matrices: Array) -> Array:
    return (matrices * matrices).sum(axis=(1, 2))


@dataclass(frozen=True)
class InverseRoot:
    """A matrix W with WᵀW = P⁻¹, for a fixed P. An eigenvalue below `least` counts as that."""

    side: int
    least: float

    def apply(self, *args: Array) -> tuple[Array, Pullback]:
        _, spectrum, rows = _decompose(args[0], (self.side, self.side), singular=False)
        root = rows / np.sqrt(np.maximum(spectrum, self.least))[:, :, None]
        return root.reshape(len(root), -1).T, lambda adjoint, _: adjoint


def _decompose(x: Array, shape: tuple[int, int], singular: bool) -> tuple[Array, Array, Array]:
    """Return U, s and Vᵀ for each column of `x`. The values s are NaN if an entry is not finite."""
    size = np.abs(x).max(axis=0)
    finite = np.isfinite(size)
    exponents = np.frexp(np.where(finite, size, 1.0))[1]
    matrices = np.ldexp(np.where(finite, x, 0.0), -exponents).T.reshape(-1, *shape)
    if singular:
        left, spectrum, right = np.linalg.svd(matrices, full_matrices=False)
    else:
        spectrum, left = np.linalg.eigh((matrices + matrices.swapaxes(1, 2)) / 2)
        right = left.swapaxes(1, 2)
    return left, np.where(finite[:, None], np.ldexp(spectrum, exponents[:, None]), np.nan), right
