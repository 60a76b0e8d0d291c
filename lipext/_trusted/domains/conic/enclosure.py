"""Bounds on a set's diameter and radius that are much tighter than its bounding box.

The set lies in many cylinders ‖Bⱼx + aⱼ‖ ≤ rⱼ, each proved by `Extent.maximum`. If ‖BⱼΔ‖ ≤ bⱼ for
all j, then for any weights αⱼ that sum to one, ‖Δ‖² ≤ 1/λ_min(Σ αⱼ·BⱼᵀBⱼ/bⱼ²). Choosing the weights
is a problem of E-optimal design.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lipext._trusted.domains.conic.extent import Extent
from lipext._types import ROUNDOFF, Array

#: Covers the rounding in the few operations that make each cylinder.
_MARGIN = 1 + 1e-9
#: Updates of α. Every α gives a valid bound, so more would only tighten it.
_DESIGN_STEPS = 150
#: The updates climb the mean of order −_DESIGN_POWER of the eigenvalues, a smooth stand-in for the
#: least.
_DESIGN_POWER = 8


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
    """Bound the diameter of the set of x, and its radius about the extent's middle."""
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
    norms, absolutes = list(_norm_squares(extent)), list(_absolute_squares(extent))
    sums = [[square] for square in norms] + [
        group for group in (norms, absolutes) if len(group) > 1
    ]
    if norms and absolutes:
        sums.append(norms + absolutes)
    for squares in sums:
        rows = np.vstack([square.rows for square in squares])
        bound = np.sum([square.bound for square in squares], axis=0)
        radius = float(np.sqrt(_maximum(extent, bound)))
        yield Cylinder(rows[:, : extent.form.rank], rows[:, -1], radius)


def _norm_squares(extent: Extent) -> Iterator[Square]:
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
        yield Square(rows[plain] / length, _maximum(extent, steady) * varying / length**2)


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


def _maximum(extent: Extent, row: Array) -> float:
    """Bound row·(ξ, 1) from above."""
    return float(row[-1]) + extent.maximum(row[:-1])
