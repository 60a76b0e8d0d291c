"""Operations on one small matrix for each record. LAPACK sees only finite entries of size one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lipext._trusted.arithmetic import TINY
from lipext._trusted.losses.declared.operations import Pullback
from lipext._trusted.losses.declared.rules import Slopes
from lipext._types import Array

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
    matrix's own vectors and the function's slopes as its values.
    """

    rule: Callable[..., Slopes]
    shape: tuple[int, int]
    settings: tuple[float, ...] = ()
    singular: bool = False

    def apply(self, *args: Array) -> tuple[Array, Pullback]:
        left, spectrum, right = _decompose(args[0], self.shape, self.singular)
        value, (slopes,) = self.rule(spectrum.T, *self.settings)
        width = len(spectrum)
        gradient = ((left * slopes.T[:, None, :]) @ right).reshape(width, -1).T
        total = value.reshape(-1, width).sum(axis=0, keepdims=True)
        return total, lambda adjoint, _: adjoint * gradient


@dataclass(frozen=True)
class MatrixFraction:
    """tr(XᵀP⁻¹X), which is the largest 2⟨A, X⟩ − tr(AᵀPA). It is NaN unless P is definite.

    With a `limit`, the largest is taken over ‖A‖ ≤ limit, which is finite and convex for every P.
    """

    side: int
    limit: float | None = None

    def apply(self, *args: Array) -> tuple[Array, Pullback]:
        axes, spectrum, inverse = _decompose(args[1], (self.side, self.side), singular=False)
        rotated = inverse @ args[0].T.reshape(args[0].shape[1], self.side, -1)
        spectrum = np.broadcast_to(spectrum, rotated.shape[:2])[:, :, None]
        best = np.where(spectrum > 0, rotated / spectrum, np.nan)
        if self.limit is not None:
            beyond = ~(_squares(best) <= self.limit**2)
            best[beyond] = _on_sphere(rotated[beyond], spectrum[beyond], self.limit)
        value, a = (best * (2 * rotated - spectrum * best)).sum(axis=(1, 2)), axes @ best

        def pull(adjoint: Array, position: int) -> Array:
            slope = 2 * a if position == 0 else -a @ a.swapaxes(1, 2)
            return adjoint * slope.reshape(len(a), -1).T

        return value[None], pull


def _on_sphere(rotated: Array, spectrum: Array, limit: float) -> Array:
    """Solve the trust-region problem: A = (P + μ)⁻¹X, with P + μ ⪰ 0 and ‖A‖ = limit."""
    gaps = spectrum - spectrum[:, :1]
    low = np.full((len(gaps), 1, 1), TINY)
    high = low + np.sqrt(_squares(rotated))[:, None, None] / limit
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
