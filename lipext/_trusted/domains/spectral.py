"""Matrices whose eigenvalues, or singular values, lie in a convex set K that ignores their order.

By von Neumann's trace inequality the projection of U·diag(λ)·Vᵀ is U·diag(Π_K(λ))·Vᵀ, and the
support function is K's at the spectrum.

Proof of the error
------------------
LAPACK is not trusted. Each decomposition is checked to satisfy ‖X − U·diag(λ)·Vᵀ‖ ≤ ε‖X‖,
‖UᵀU − I‖ ≤ ε and ‖VᵀV − I‖ ≤ ε in the Frobenius norm, where ε includes the check's own rounding.
Then U and V are within about ε/2 of matrices with orthonormal columns, so λ is the exact spectrum
of a matrix within 3ε‖X‖ of X. Putting the new spectrum back costs 2ε of its norm, and leaving a
point of the set where it is costs ε more. `Geometry.perturbed` draws the conclusion.
A decomposition that fails the check is replaced by one from `jacobi`, which meets these bounds.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from lipext._search.quadratics import minimize_by_normal_map
from lipext._trusted.arithmetic import dot_bounds, drawn_in, norm_bound, norms, rescale, round_up
from lipext._trusted.cones import ConeSet, symmetric_basis, to_triangle
from lipext._trusted.domains import jacobi
from lipext._trusted.domains.convex_set import ConvexSet, rounding_tolerance
from lipext._trusted.guard import contained, frozen, proposed
from lipext._types import ROUNDOFF, Array, Index

#: The roundoffs, for each row or column, by which a decomposition may miss. LAPACK's SVD
#: stops at about 100 in all, and its eigenvalues need fewer.
_ALLOWED = 64


class Spectral(ConvexSet):
    """The matrices ``w[places]`` whose spectrum is in a set.

    If `symmetric`, they are symmetric and the spectrum is their eigenvalues. If not, it is their
    singular values, and the set must hold every smaller non-negative vector along with a spectrum.
    """

    def __init__(self, spectra: ConvexSet, places: Index, symmetric: bool, cones: ConeSet) -> None:
        self._spectra, self._places, self._symmetric = spectra, places, symmetric
        self._cone_set = cones
        order, known = max(places.shape), spectra._geometry
        self._allowed = _ALLOWED * (order + 1) * ROUNDOFF
        self._error = self._allowed + (order + 2) ** 2 * ROUNDOFF
        self._error_growth = spectra._error_growth + 3 * self._error
        level = float(spectra._center.mean()) if symmetric else 0.0
        self._center = self._vectors(level * np.eye(*places.shape)[None])[0]
        exact = replace(
            known,
            dim=places.size,
            radius=round_up(known.radius + norm_bound(spectra._center - level)),
            tolerance=max(known.tolerance, rounding_tolerance(places.size, known.reach)),
        )
        if not symmetric:  # The set may be twice as wide as K, and so may the range of its promise.
            error = 2 * known.projection_error
            exact = replace(
                exact, diameter=2 * known.reach, radius=known.reach, projection_error=error
            )
        self._geometry = exact.perturbed(3 * self._error)

    def _project(self, points: Array, precisely: bool = False) -> Array:
        near = drawn_in(points, self._center, self._geometry.reach)
        matrices = self._matrices(near)
        left, spectra, right = self._decomposed(matrices)
        if precisely:
            spectra = self._spectra._project_precisely(spectra[0])[None]
        else:
            spectra = self._spectra._project(spectra)
        result = self._vectors(self._symmetrized((left * spectra[:, None]) @ right))
        own = self._vectors(matrices)
        return np.where((norms(result - own) <= self._error * norms(own))[:, None], own, result)

    def _project_precisely(self, point: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._project(point[None], precisely=True)[0]

    def _quick_gap(self, points: Array, directions: Array) -> Array:
        support = self._spectra._support(self._decomposed(self._matrices(directions))[1])
        rounding = 4 * self._error * self._geometry.reach * norms(directions)
        return support + rounding + dot_bounds(directions, -points)

    def _scaled_gap(self, points: Array, directions: Array) -> Array:
        return np.fmin(self._quick_gap(points, directions), super()._scaled_gap(points, directions))

    def _descend(self, hessian: Array, gradient: Array, start: Array) -> Array:
        return minimize_by_normal_map(self, hessian, gradient, start)

    def _span(self) -> Array:
        if not self._symmetric or self.diameter == 0:
            return super()._span()
        order = len(self._places)
        basis = symmetric_basis(order)
        if self._spectra._span().shape[1] < order:  # The trace is fixed.
            basis = basis @ null_space(to_triangle(np.eye(order))[None])
        return self._vectors(basis.T.reshape(-1, order, order)).T

    def _cones(self) -> ConeSet:
        return self._cone_set

    def _matrices(self, points: Array) -> Array:
        return self._symmetrized(points[:, self._places])

    def _symmetrized(self, matrices: Array) -> Array:
        return (matrices + matrices.swapaxes(1, 2)) / 2 if self._symmetric else matrices

    def _vectors(self, matrices: Array) -> Array:
        vectors = np.empty((len(matrices), self._places.size))
        vectors[:, self._places] = matrices
        return vectors

    def _decomposed(self, matrices: Array) -> tuple[Array, Array, Array]:
        """Return U, λ and Vᵀ: LAPACK's where they pass the check, and Jacobi's elsewhere."""
        scaled, exponents = rescale(matrices.reshape(-1, self._places.size))
        matrices = scaled.reshape(matrices.shape)
        count, (height, width) = len(matrices), self._places.shape
        rank = min(height, width)
        shapes = (count, height, rank), (count, rank), (count, rank, width)
        left, spectra, right = (np.zeros(shape) for shape in shapes)
        with contained():
            left, spectra, right = (
                proposed(part, shape, finite=False)
                for part, shape in zip(self._by_lapack(frozen(matrices)), shapes, strict=True)
            )
        residuals = _frobenius(matrices - (left * spectra[:, None]) @ right)
        accurate = residuals <= self._allowed * _frobenius(matrices)
        for gram in (left.swapaxes(1, 2) @ left, right @ right.swapaxes(1, 2)):
            accurate &= _frobenius(gram - np.eye(rank)) <= self._allowed
        decompose = jacobi.eigenvalues if self._symmetric else jacobi.singular_values
        for place in np.flatnonzero(~accurate):
            left[place], spectra[place], right[place] = decompose(matrices[place])
        return left, np.ldexp(spectra, exponents[:, None]), right

    def _by_lapack(self, matrices: Array) -> tuple[Array, Array, Array]:
        if not self._symmetric:
            return np.linalg.svd(matrices, full_matrices=False)
        spectra, vectors = np.linalg.eigh(matrices)
        return vectors, spectra, vectors.swapaxes(1, 2)


def _frobenius(matrices: Array) -> Array:
    return np.sqrt(np.einsum("kij,kij->k", matrices, matrices))
