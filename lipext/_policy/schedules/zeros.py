"""Exact zeros, where a penalty's kink holds weights at zero but for smoothing and the last noise.

This uses the released point and public numbers alone.
"""

from collections.abc import Iterator

import numpy as np

from lipext._trusted.domains.base import Domain
from lipext._trusted.kernel.forms.radial import Radial, sizes
from lipext._trusted.penalties.smooth import Separable, SmoothPenalty
from lipext._types import Array, Mask

#: A kink at zero is a jump between slopes that are nearly constant within this share of the domain.
_NEAR, _CONSTANT = 1e-7, 1e-2
_PROJECTIONS = 50


def with_zeros(penalty: SmoothPenalty, domain: Domain, w: Array, noise: float) -> Array:
    """Return a point of the domain near `w`, with zeros where `noise` in a weight may hide one."""
    zeros = np.zeros(len(w), bool)
    for part in penalty.parts.separable:
        zeros |= _on_kinks(part, penalty, w, noise, _NEAR * domain._geometry.radius)
    for block in penalty.parts.blocks:
        for group in _on_tips(block, penalty, w, noise) if isinstance(block, Radial) else ():
            zeros |= group
    return _nearest_with(zeros, domain, w) if zeros.any() else w


def _on_kinks(part: Separable, penalty: SmoothPenalty, w: Array, noise: float, near: float) -> Mask:
    far_left, left, right, far_right = (
        part.slopes.at(np.full(len(part.rows), multiple * near)) for multiple in (-2, -1, 1, 2)
    )
    is_kink = np.abs(far_left - left) + np.abs(far_right - right) < _CONSTANT * (right - left)
    low, high = np.clip([left, right], -penalty.limit, penalty.limit) / penalty.cap
    held = is_kink & (low - noise <= part.rows @ w) & (part.rows @ w <= high + noise)
    return np.asarray(part.rows[held & (np.count_nonzero(part.rows, axis=1) == 1)].any(axis=0))


def _on_tips(block: Radial, penalty: SmoothPenalty, w: Array, noise: float) -> Iterator[Mask]:
    for rows, offsets, largest, squares in zip(*block, *sizes(block.rows), strict=True):
        rounded = squares / penalty.cap * min(1.0, penalty.limit / largest)
        of_weights = not offsets.any() and (np.count_nonzero(rows, axis=1) <= 1).all()
        if of_weights and np.linalg.norm(rows @ w) <= rounded + noise * np.sqrt(squares):
            yield rows.any(axis=0)


def _nearest_with(zeros: Mask, domain: Domain, w: Array) -> Array:
    """Alternate between the domain and the part of its affine hull that has these zeros."""
    normals = np.eye(len(w)) - domain._span() @ domain._span().T
    repair, point = np.linalg.pinv(normals[:, ~zeros], rtol=1e-8), w
    for _ in range(_PROJECTIONS):
        sparse = np.where(zeros, 0.0, point)
        if domain._span().shape[1] < len(w):
            sparse[~zeros] -= repair @ (normals @ (sparse - domain._center))
        if domain.contains(sparse):
            return sparse
        point = domain.project(sparse)
    return w
