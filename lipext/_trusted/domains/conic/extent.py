"""Proved bounds on linear functions over a form whose origin is strictly inside.

For z in the dual cones, z·values(ξ) ≥ 0 on the set, so f·ξ ≤ z·offset + (f + matrixᵀz)·ξ. The
residual is charged against the box that bounds ξ. That box is proved by the same inequality: if
every coordinate obeys |ξᵢ| ≤ bᵢ·(1 + θ·maxⱼ |ξⱼ|/bⱼ) with θ < 1, then |ξᵢ| ≤ bᵢ/(1 − θ).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from lipext._errors import ModelError
from lipext._search.projections.interior_point import ScaledProgram
from lipext._trusted.domains.conic.form import Form
from lipext._types import ROUNDOFF, Array, Mask

#: An unbounded auxiliary variable is held to this many times the largest value seen to be needed.
_CAP = 64.0
#: A dual residual above this share of the direction is worth a repair.
_LARGE_RESIDUAL = 1e-6
#: A box that residuals widen by more than this share is measured again from a better origin.
_LOOSE = 1e-3


class UnboundedError(ModelError):
    """Nothing limits one of the weights, which the caller may know by a better name."""

    def __init__(self, index: int, side: str) -> None:
        self.index, self._side = int(index), side
        super().__init__(self.text(f"w[{index}]"))

    def text(self, weight: str) -> str:
        """Return the message, with the given name for the weight."""
        return f"the domain is unbounded: nothing limits {weight} from {self._side}"


@dataclass(frozen=True)
class Extent:
    """A box around a set, in the coordinates (basis·x, v), and a point near its middle."""

    form: Form
    program: ScaledProgram
    lower: Array
    upper: Array
    middle: Array

    @property
    def ranges(self) -> Array:
        """Bound the distance from `middle`, in each coordinate of ξ."""
        frame = _frame(self.form)
        center = frame @ self.middle
        spans = np.maximum(self.upper - center, center - self.lower)
        ranges = spans @ np.abs(frame)
        rank, dim = self.form.rank, len(self.form.origin)
        ranges[:rank] = np.minimum(ranges[:rank], np.linalg.norm(spans[:dim]))
        return ranges

    def maximum(self, direction: Array) -> float:
        """Bound direction·ξ from above on the set."""
        if not direction.any():
            return 0.0
        value, residual = _dual_bound(self.form, direction, self.program.minimize(-direction).dual)
        return value + float(residual @ (self.ranges + np.abs(self.middle)))


def measure(form: Form, retries: int = 3) -> Extent:
    """Return a box around the set, whose form may be recentred; raise if there is none."""
    if not len(form.offset):
        raise UnboundedError(int(np.abs(form.basis[:, 0]).argmax()), "either side")
    program = ScaledProgram(form)
    frame = _frame(form)
    directions = np.vstack([frame, -frame])
    solutions = [program.minimize(-direction) for direction in directions]
    solved = np.array([solution.feasible for solution in solutions]).reshape(2, -1)
    points = np.array([solution.point for solution in solutions])
    dim = len(form.origin)
    if not solved[:, :dim].all():
        side, index = np.argwhere(~solved[:, :dim])[0]
        raise UnboundedError(index, ("above", "below")[side])
    if not solved.all():
        needed = np.abs(points.reshape(2, len(frame), -1)[:, :dim]).max(axis=(0, 1))
        caps = _CAP * np.maximum(needed, program.units)
        if not retries:
            raise ModelError("the domain's auxiliary variables could not be bounded; rescale it")
        capped = _capped(form, ~(solved[0] & solved[1])[dim:], caps[form.rank :])
        return measure(capped, retries - 1)
    bounds = [_dual_bound(form, f, s.dual) for f, s in zip(directions, solutions, strict=True)]
    values = np.array([value for value, _ in bounds])
    sizes = np.maximum(values.reshape(2, -1).max(axis=0), 1e-300)
    # The frame's columns are orthonormal, so |ξ| ≤ |frame|ᵀ·|frame·ξ|; 2 covers their rounding.
    charges = 2 * np.array([residual for _, residual in bounds]) @ (sizes @ np.abs(frame))
    # The mean of the extreme points is central; a share of the origin keeps it strictly inside.
    middle = 0.5 * points.mean(axis=0)
    looseness = (charges / np.tile(sizes, 2)).max()
    if retries and not looseness <= _LOOSE and form.holds(form.values(middle), form.doubt):
        return measure(form.shifted(middle), retries - 1)
    if not looseness <= 0.5:
        raise ModelError("the domain is unbounded, or too long and thin to be bounded in float64")
    upper, lower = (values + 2 * charges).reshape(2, -1)
    return Extent(form, program, -lower, upper, middle)


def _frame(form: Form) -> Array:
    """Return the matrix that maps ξ to (basis·x, v)."""
    return block_diag(form.basis, np.eye(form.size - form.rank))


def _dual_bound(form: Form, direction: Array, dual: Array) -> tuple[float, Array]:
    """Return b and r such that direction·ξ ≤ b + r·|ξ| on the set."""
    residual = direction + dual @ form.matrix
    if np.abs(residual).max() > _LARGE_RESIDUAL * np.abs(direction).max():
        # Across a thin set Clarabel's residual is large; the flat rows' multipliers can absorb it.
        freedom = np.where(form.kinds == "nonneg", np.sqrt(np.abs(dual)), 0.0)
        dual = dual - freedom * np.linalg.lstsq(form.matrix.T * freedom, residual)[0]
    dual = form.repair(dual)
    rounding = (len(dual) + 4) * ROUNDOFF * np.abs(dual)
    residual = np.abs(direction + dual @ form.matrix) + rounding @ np.abs(form.matrix)
    return float(dual @ form.offset + rounding @ np.abs(form.offset)), residual


def _capped(form: Form, unbounded: Mask, caps: Array) -> Form:
    """Bound the auxiliary variables that nothing else bounds, as in ``0 * cp.norm(w)``."""
    rows = np.eye(form.size)[form.rank :][unbounded]
    return form.extended("nonneg", np.vstack([rows, -rows]), np.tile(caps[unbounded], 2))
