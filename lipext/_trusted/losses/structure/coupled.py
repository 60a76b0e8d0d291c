"""Any convex function of a few forms, replaced near a point by a sum of scalar pieces.

The pieces are the function's restrictions to the principal axes of its Hessian at the point. Their
sum is convex, has the function's gradient there, and equals the function if that is quadratic. So
rounds that are each centred on the last converge as Newton's method does. Far from the optimum that
can overshoot, so a first round multiplies the pieces' curvature by a `damping`.
"""

from dataclasses import dataclass

import numpy as np

from lipext._trusted.arithmetic import SAFE_TO_SQUARE, polar
from lipext._trusted.losses.declared.program import BoundProgram, by_record
from lipext._types import Array

#: The Hessian is measured over this share of the domain's radius.
_SECANT = 2.0**-6
#: A vector that is this near to a span, relative to its length, lies in it.
IN_SPAN = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Restrictions:
    """The records' functions along the lines through `center` in the directions `rows`."""

    program: BoundProgram
    rows: Array  # (m, k, d), orthonormal or zero.
    center: Array
    damping: float = 1.0

    @np.errstate(all="ignore")
    def slopes(self, points: Array) -> Array:
        """Return each piece's slope where its row times w is at `points`, of shape (k, m)."""
        steps = self.damping * (points - np.vecdot(self.rows, self.center).T)
        lines = enumerate(zip(self.rows.swapaxes(0, 1), steps, strict=True))
        return np.array([np.vecdot(row, self._gradients(j, step)) for j, (row, step) in lines])

    @np.errstate(all="ignore")
    def along_axes(self, center: Array, radius: float, damping: float) -> "Restrictions":
        """Return the restrictions to the principal axes at another point."""
        moved, step = Restrictions(self.program, self.rows, center), np.array([_SECANT * radius])
        pieces = range(self.rows.shape[1])
        changes = [moved._gradients(j, step) - moved._gradients(j, -step) for j in pieces]
        secants = np.vecdot(np.stack(changes, axis=1)[:, :, None], self.rows[:, None])
        secants = np.clip(np.nan_to_num(secants), -SAFE_TO_SQUARE, SAFE_TO_SQUARE)
        axes = np.linalg.eigh(secants + secants.swapaxes(1, 2))[1].swapaxes(1, 2)
        rows = np.vecdot(axes[:, :, None], self.rows.swapaxes(1, 2)[:, None])
        return Restrictions(self.program, orthonormal(rows), center, damping)

    def _gradients(self, piece: int, steps: Array) -> Array:
        points = np.ascontiguousarray(self.center[:, None] + steps * self.rows[:, piece].T)
        return by_record(self.program.gradient(points, np.ones((1, 1))), len(self.rows))


def orthonormal(rows: Array) -> Array:
    """Apply the Gram–Schmidt process to each record's rows, of norm at most 1."""
    basis = np.zeros_like(rows)
    for j in range(rows.shape[1]):
        row = rows[:, j]
        for earlier in basis.swapaxes(0, 1)[:j]:
            row = row - np.vecdot(row, earlier)[:, None] * earlier
        lengths, units = polar(row)
        basis[:, j] = np.where((lengths > IN_SPAN)[:, None], units, 0.0)
    return basis
