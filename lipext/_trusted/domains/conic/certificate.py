"""The proof that a computed point minimises a quadratic over a form, to a fixed tolerance.

Feasibility: ξ = 0 is strictly inside, so if (1 − θ)·ξ is in the set, x is within θ·radius of it.

Optimality: let n be minus the objective's gradient at x, z be in the dual cones, and
r = (n, 0) + matrixᵀz. Every ξ′ of the set has z·values(ξ′) ≥ 0, which rearranges to
n·(x′ − x) ≤ z·values(ξ) + r·(ξ′ − ξ). For a projection n = p − x, and the right side must be at
most tolerance·(‖n‖ + ‖x′ − x‖).
"""

import numpy as np

from lipext._errors import ModelError
from lipext._trusted.arithmetic import dots
from lipext._trusted.cones import matrix_order
from lipext._trusted.domains.conic.form import Form
from lipext._types import ROUNDOFF, Array, Mask

#: The θ that are tried: four to each power of two, from one roundoff up to 1/64.
_SHARES = 2.0 ** np.arange(-53, -6, 0.25)


class Certificate:
    """Checks points of one form, whose variables obey |ξ| ≤ ranges and ‖x‖ ≤ radius."""

    def __init__(self, form: Form, ranges: Array, radius: float) -> None:
        self._form, self._ranges = form, ranges
        # Solvers err in proportion to a row's length, whatever its zeros.
        reach = np.minimum(16 * ranges, 1.0)
        errors = form.rounding(ranges) + 4 * ROUNDOFF * np.abs(form.matrix) @ reach
        # Proving a matrix semidefinite takes a margin that grows with its order.
        for kind, rows in form.blocks:
            if kind == "psd":
                errors[rows] *= matrix_order(rows.stop - rows.start)
        share = share_that_absorbs(form, errors)
        self._share = 3 * share
        self.tolerance = 5 * share * radius

    def feasible(self, points: Array) -> Mask:
        """Say, for each row ξ, whether x is surely within the tolerance of the set."""
        shrunk = (1 - self._share) * points
        return self._form.holds(self._form.values(shrunk), self._form.rounding(points))

    def optimal(self, points: Array, duals: Array, normals: Array, stiffness: Array) -> Mask:
        """Say, by rows, whether normal·(x′ − x) ≤ tolerance·(‖normal‖ + stiffness·‖x′ − x‖)."""
        form, rank = self._form, self._form.rank
        lengths, free = np.linalg.norm(normals, axis=1), 0.99 * stiffness * self.tolerance
        duals = form.repair(duals)
        sizes, values = np.abs(duals), form.values(points)
        rounding = (np.count_nonzero(duals, axis=1) + 2) * ROUNDOFF * dots(sizes, np.abs(values))
        gaps = dots(duals, values) + rounding + dots(sizes, form.rounding(points))
        residuals = duals @ form.matrix
        residuals[:, :rank] += normals
        counts = (duals != 0) @ (form.matrix != 0).astype(float) + 2
        residuals = np.abs(residuals) + counts * ROUNDOFF * (sizes @ np.abs(form.matrix))
        residuals[:, :rank] += 2 * ROUNDOFF * np.abs(normals)
        # As much of the residual in x as fits is set against the term in ‖x′ − x‖.
        covered = np.fmin(1.0, free / np.linalg.norm(residuals[:, :rank], axis=1))
        residuals[:, :rank] *= 1 - covered[:, None]
        charges = dots(residuals, self._ranges + np.abs(points))
        return (lengths <= free) | (gaps + charges <= 0.99 * self.tolerance * lengths)


def share_that_absorbs(form: Form, errors: Array) -> float:
    """Return a θ such that moving a share θ of the way to the origin makes up for `errors`."""
    enough = form.holds(_SHARES[:, None] * form.offset, errors[None])
    if not enough.any():
        raise ModelError(
            "the domain is too thin, or too small for its distance from the origin, to be resolved "
            "in float64; state equalities with ==, and centre and rescale the weights"
        )
    return float(_SHARES[enough.argmax()])
