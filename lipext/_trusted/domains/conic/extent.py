"""Proved bounds on linear functions over a form whose origin is strictly inside.

For z in the dual cones, z·values(ξ) ≥ 0 on the set, so f·ξ ≤ z·offset + (f + matrixᵀz)·ξ. The
residual is charged against a box that bounds ξ. One such inequality bounds each side of each
weight, and `Propagation` carries those bounds over to most of the auxiliary variables.

The box is proved by the same means. Take the points of the set within a trial box about the origin.
If their bounds lie strictly inside it, then so does the whole set, which is convex.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from lipext._errors import ModelError
from lipext._search.projections.interior_point import ScaledProgram
from lipext._trusted.arithmetic import NEGLIGIBLE, dot_bounds
from lipext._trusted.domains.conic.form import Form
from lipext._trusted.domains.conic.propagation import Propagation
from lipext._types import ROUNDOFF, Array, Mask

#: An unbounded auxiliary variable is held to this many times the largest value seen to be needed.
_CAP = 64.0
#: A dual residual above this share of the direction is worth a repair.
_LARGE_RESIDUAL = 1e-6
#: A box that residuals widen by more than this share is measured again from a better origin.
_LOOSE = 2e-3
#: A bound on an auxiliary variable within this factor of the values seen is not worth a program.
_TIGHT = 4.0
#: Looser bounds each get a program, if there are at most this many.
_FEW = 24
#: Otherwise a bound stays if it is within this factor, by which the tolerance may then grow.
_TOLERABLE = 4096.0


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

    @cached_property
    def ranges(self) -> Array:
        """Bound the distance from `middle`, in each coordinate of ξ."""
        frame = _frame(self.form)
        center = frame @ self.middle
        spans = np.maximum(self.upper - center, center - self.lower)
        ranges = spans @ np.abs(frame)
        rank, dim = self.form.rank, len(self.form.origin)
        ranges[:rank] = np.minimum(ranges[:rank], np.linalg.norm(spans[:dim]))
        return ranges

    def maximum(self, direction: Array, quick: bool = False) -> float:
        """Bound direction·ξ from above on the set: by a cone program, or if `quick` by the box."""
        if quick or not direction.any():
            return float(dot_bounds(direction, self.middle + np.sign(direction) * self.ranges))
        value, residual = _dual_bound(self.form, direction, self.program.minimize(-direction).dual)
        return value + float(residual @ (self.ranges + np.abs(self.middle)))


def measure(form: Form, retries: int = 3) -> Extent:
    """Return a box around the set, whose form may be recentred; raise if there is none."""
    if not len(form.offset):
        raise UnboundedError(int(np.abs(form.basis[:, 0]).argmax()), "either side")
    survey, dim = _Survey(form), len(form.origin)
    for place in np.flatnonzero(~survey.auxiliary).tolist():
        if not survey.solve(place):
            side, index = divmod(place, len(survey.frame))
            raise UnboundedError(index, ("above", "below")[side])
    needed = np.maximum(np.abs(survey.points).max(axis=0), survey.program.units)[form.rank :]
    unbounded = survey.bound_auxiliaries(needed)
    if unbounded.any():
        if not retries:
            raise ModelError("the domain's auxiliary variables could not be bounded; rescale it")
        return measure(_capped(form, unbounded, _CAP * needed), retries - 1)
    values = survey.box(np.zeros(form.size))
    sizes = np.maximum(values.reshape(2, -1).max(axis=0), 1e-300)
    # The frame's columns are orthonormal, so |ξ| ≤ |frame|ᵀ·|frame·ξ|; 2 covers their rounding.
    box = survey.box(2 * (2 * sizes) @ np.abs(survey.frame))
    # The mean of the extreme points is central; a share of the origin keeps it strictly inside.
    middle = 0.5 * np.mean(survey.points, axis=0)
    looseness = ((box - values) / np.tile(sizes, 2)).max()
    if retries and not looseness <= _LOOSE and form.holds(form.values(middle), form.doubt):
        return measure(form.shifted(middle), retries - 1)
    if not looseness < 1:
        raise ModelError("the domain is unbounded, or too long and thin to be bounded in float64")
    upper, lower = box.reshape(2, dim + len(needed))
    return Extent(form, survey.program, -lower, upper, middle)


class _Survey:
    """The cone programs solved so far. A *box* bounds frame·ξ, and then −frame·ξ, from above."""

    def __init__(self, form: Form) -> None:
        self._form, self._propagation = form, Propagation(form)
        self.program, self.frame = ScaledProgram(form), _frame(form)
        self.auxiliary = np.tile(np.arange(len(self.frame)) >= len(form.origin), 2)
        self.points: list[Array] = []
        self._bounds: dict[int, tuple[float, Array]] = {}

    def solve(self, place: int) -> bool:
        """Bound one side of the box by a cone program, and say whether it has a bound."""
        side, index = divmod(place, len(self.frame))
        direction = -self.frame[index] if side else self.frame[index]
        solution = self.program.minimize(-direction)
        if solution.feasible:
            self.points.append(solution.point)
            self._bounds[place] = _dual_bound(self._form, direction, solution.dual)
        return solution.feasible

    def bound_auxiliaries(self, needed: Array) -> Mask:
        """Solve for the sides that propagation leaves open, and for a few of the loosest.

        Return which variables have no bound. `needed` holds the sizes that they were seen to take.
        """
        places, zeros = np.flatnonzero(self.auxiliary), np.zeros(self._form.size)
        tried, failed = np.zeros((2, len(places)), dtype=bool)
        ratios = self.box(zeros)[places] / np.tile(needed, 2)
        while not tried.all():
            untried = np.where(tried, -np.inf, ratios)
            worst, few = int(untried.argmax()), (untried > _TIGHT).sum() <= _FEW
            if ratios[worst] <= (_TIGHT if few else _TOLERABLE):
                break
            tried[worst] = True
            failed[worst] = not self.solve(int(places[worst]))
            if not failed[worst]:
                ratios = self.box(zeros)[places] / np.tile(needed, 2)
        return np.logical_or(*failed.reshape(2, -1))

    def box(self, reach: Array) -> Array:
        """Return a box around the points of the set that have |ξ| ≤ reach."""
        basis, box = self._form.basis, np.full(len(self.auxiliary), np.inf)
        for place, (value, residual) in self._bounds.items():
            box[place] = value + residual @ reach
        if self.auxiliary.any():
            weights, auxiliary = np.hsplit(box.reshape(2, -1), [len(basis)])
            of_x = weights @ np.maximum(basis, 0.0) + weights[::-1] @ np.maximum(-basis, 0.0)
            # This covers the sums, and a basis that is orthonormal only to rounding.
            of_x += NEGLIGIBLE * len(basis) * np.abs(weights).max()
            tightened = self._propagation.tightened(np.hstack([of_x, auxiliary]).ravel())
            box[self.auxiliary] = tightened.reshape(2, -1)[:, basis.shape[1] :].ravel()
        return box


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


#: Covers the rounding in the few operations that make each cylinder.
_MARGIN = 1 + 1e-9
#: Updates of α. Every α gives a valid bound, so more would only tighten it.
_DESIGN_STEPS = 150
#: The updates climb the mean of order −_DESIGN_POWER of the eigenvalues, a smooth stand-in for the
#: least.
_DESIGN_POWER = 8
#: Of more second-order cones than this, only the sums are worth a cone program.
_MOST_SOLVED_CONES = 16


class Cylinder(NamedTuple):
    """The points with ‖matrix·x + offset‖ ≤ radius."""

    matrix: Array
    offset: Array
    radius: float


class Square(NamedTuple):
    """The inequality ‖rows·(ξ, 1)‖² ≤ bound·(ξ, 1), whose rows involve x alone."""

    rows: Array
    bound: Array


def enclose(extent: Extent) -> tuple[float, float]:
    """Bound the diameter of the set of x, and its radius about the extent's middle.

    Both bounds are much tighter than its bounding box.
    The set lies in many cylinders ‖Bⱼx + aⱼ‖ ≤ rⱼ, each proved by `Extent.maximum`. If ‖BⱼΔ‖ ≤ bⱼ
    for all j, then for any weights αⱼ that sum to one, ‖Δ‖² ≤ 1/λ_min(Σ αⱼ·BⱼᵀBⱼ/bⱼ²). Choosing the
    weights is a problem of E-optimal design.
    """
    form = extent.form
    center = extent.middle[: form.rank]
    cylinders = [
        cylinder
        for source in (_box_slabs, _facet_slabs, _secant_ball, _square_cylinders)
        for cylinder in source(extent)
        if cylinder.radius > 0 and cylinder.matrix.any()
    ]
    reaches = [c.radius + float(np.linalg.norm(c.matrix @ center + c.offset)) for c in cylinders]
    diameter = 2 * _longest([c.matrix / c.radius for c in cylinders])
    radius = _longest([c.matrix / reach for c, reach in zip(cylinders, reaches, strict=True)])
    lower, upper = _box(extent)
    diameter = _MARGIN * min(diameter, 2 * radius, float(np.linalg.norm(upper - lower)))
    return diameter, min(_MARGIN * radius, diameter)


def _longest(matrices: list[Array]) -> float:
    """Bound ‖Δ‖, given that ‖matrix·Δ‖ ≤ 1 for each matrix, by multiplicative updates of α."""
    rows = np.vstack(matrices)
    owners = np.repeat(np.arange(len(matrices)), [len(matrix) for matrix in matrices])
    weights = np.full(len(matrices), 1 / len(matrices))
    best = np.inf
    for _ in range(_DESIGN_STEPS):
        # Singular values, unlike the eigenvalues of the sum, survive a very thin set.
        triangle = np.linalg.qr(rows * np.sqrt(weights)[owners, None], mode="r")
        _, values, vectors = np.linalg.svd(triangle)
        least = values[-1] - 8 * rows.size * ROUNDOFF * values[0]
        if least > 0:
            best = min(best, 1 / least)
        emphasis = (values[-1] / values) ** (2 * _DESIGN_POWER + 2)
        gains = np.bincount(owners, (rows @ vectors.T) ** 2 @ emphasis)
        weights = np.maximum(weights * (gains / gains.max()) ** (1 / (_DESIGN_POWER + 1)), 1e-200)
        weights /= weights.sum()
    return float(best)


def _box(extent: Extent) -> tuple[Array, Array]:
    dim = len(extent.form.origin)
    return extent.lower[:dim], extent.upper[:dim]


def _slab(normal: Array, lower: float, upper: float) -> Cylinder:
    return Cylinder(normal[None], np.array([-(lower + upper) / 2]), (upper - lower) / 2)


def _box_slabs(extent: Extent) -> Iterator[Cylinder]:
    """The sides of the bounding box."""
    for normal, lower, upper in zip(extent.form.basis, *_box(extent), strict=True):
        yield _slab(normal, lower, upper)


def _facet_slabs(extent: Extent) -> Iterator[Cylinder]:
    """The width across each oblique facet, if there are few. It makes a rotated box exact."""
    form = extent.form
    plain = (form.kinds == "nonneg") & ~form.matrix[:, form.rank :].any(axis=1)
    oblique = np.flatnonzero(plain & (np.count_nonzero(form.matrix, axis=1) > 1))
    if len(oblique) <= 4 * form.rank:
        for row in oblique:
            normal = form.matrix[row]
            yield _slab(normal[: form.rank], -form.offset[row], extent.maximum(normal))


def _secant_ball(extent: Extent) -> Iterator[Cylinder]:
    """On [l, u], y² ≤ (l + u)·y − l·u, whose sum is linear. Good for simplices."""
    form = extent.form
    center = form.basis @ extent.middle[: form.rank]
    lower, upper = (side - center for side in _box(extent))
    slopes = np.pad((lower + upper) @ form.basis, (0, form.size - form.rank))
    square = extent.maximum(slopes) - (lower + upper) @ center - lower @ upper
    yield Cylinder(form.basis, -center, float(np.sqrt(square)))


def _square_cylinders(extent: Extent) -> Iterator[Cylinder]:
    """Each bound on a square, and their sums. Good for balls of the ℓ₂, ℓ₁ and group norms."""
    many = sum(kind == "soc" for kind, _ in extent.form.blocks) > _MOST_SOLVED_CONES
    norms, absolutes = list(_norm_squares(extent, many)), list(_absolute_squares(extent))
    sums = [[square] for square in norms] + [
        group for group in (norms, absolutes) if len(group) > 1
    ]
    if norms and absolutes:
        sums.append(norms + absolutes)
    for squares in sums:
        rows = np.vstack([square.rows for square in squares])
        bound = np.sum([square.bound for square in squares], axis=0)
        radius = float(np.sqrt(_maximum(extent, bound, quick=many and len(squares) == 1)))
        yield Cylinder(rows[:, : extent.form.rank], rows[:, -1], radius)


def _norm_squares(extent: Extent, quick: bool) -> Iterator[Square]:
    """A cone (t, s, x) gives ‖(s, x)‖² ≤ t·max t, and ‖x‖² ≤ (t + s)·max(t − s)."""
    form = extent.form
    for kind, block in form.blocks:
        if kind != "soc":
            continue
        rows = np.column_stack([form.matrix[block], form.offset[block]])
        only_x = rows[1:, : form.rank].any(axis=1) & ~rows[1:, form.rank : -1].any(axis=1)
        plain = 1 + np.flatnonzero(only_x)
        if not plain.size:
            continue
        factors = [rows[0], rows[0]] if plain[0] == 1 else [rows[0] + rows[1], rows[0] - rows[1]]
        steady, varying = sorted(factors, key=lambda row: bool(row[:-1].any()))
        length = np.linalg.norm(rows[plain, : form.rank], 2)
        yield Square(rows[plain] / length, _maximum(extent, steady, quick) * varying / length**2)


def _absolute_squares(extent: Extent) -> Iterator[Square]:
    """Two rows t ± e(x) ≥ 0 give e² ≤ t·max|e|."""
    form = extent.form
    auxiliary = form.matrix[:, form.rank :]
    lone = (form.kinds == "nonneg") & (np.count_nonzero(auxiliary, axis=1) == 1)
    rows = np.column_stack([form.matrix, form.offset])
    lower, upper = _box(extent)
    for column in auxiliary.T:
        pair = lone & (column > 0)
        if pair.sum() != 2:
            continue
        first, second = rows[pair] / column[pair, None]
        length = np.linalg.norm((first - second)[: form.rank])
        if length > 0:
            inner = (first - second) / length
            normal = form.basis @ inner[: form.rank]
            largest = abs(inner[-1] + normal @ (lower + upper) / 2)
            largest += np.abs(normal) @ (upper - lower) / 2
            yield Square(inner[None], largest * (first + second) / length)


def _maximum(extent: Extent, row: Array, quick: bool) -> float:
    """Bound row·(ξ, 1) from above."""
    return float(row[-1]) + extent.maximum(row[:-1], quick)
