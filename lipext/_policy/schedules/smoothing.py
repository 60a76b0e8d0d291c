"""How finely a step smooths a public penalty, and how its exact zeros are restored afterwards.

Only public and released numbers go in.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lipext._localization import floors
from lipext._trusted.domains.base import Domain, Geometry
from lipext._trusted.kernel.census import swing
from lipext._trusted.kernel.forms import Radial
from lipext._trusted.kernel.forms import radial_sizes as sizes
from lipext._trusted.kernel.steps import Step
from lipext._trusted.penalties import Parts, Separable, SmoothPenalty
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


#: A piece's slope is held to this many times the larger of C and the penalty's usual slope.
_LIMIT = 64.0
#: A usual slope of this many times C already acts as a constraint, and more would only add error.
_STEEPEST = 1e3
#: Smoothing should move the minimiser this many times less than noise would at a curvature of β.
_FINER = 4.0
#: A loss with little curvature counts as having this much, in units of C over the radius.
_LEAST_CURVATURE = 32.0
_CANDIDATES = 4.0 ** -np.arange(30)


def smoothed(
    parts: Parts, step: Step, geometry: Geometry, within: float | None
) -> tuple[Step, SmoothPenalty]:
    """Return the penalty for a step, and the step with an accuracy that can then be certified.

    A higher cap moves the minimiser less, and a lower one needs less noise for the solver's error.
    """
    unit = min(step.lipschitz + parts.usual_slope, _STEEPEST * step.lipschitz)
    steepest = max(min(float(parts.slopes(unit).max()), unit), step.lipschitz * 1e-30)
    noise = swing(step.neighbors) * geometry.dim * step.lipschitz / (step.size * step.epsilon)
    curvature = max(step.curvature or 0.0, _LEAST_CURVATURE * step.lipschitz / geometry.radius)

    def candidate(cap: float) -> tuple[Step, SmoothPenalty]:
        penalty = SmoothPenalty(parts, _LIMIT * unit, cap, steepest)
        accuracy = floors.certifiable_accuracy(step, geometry, within, penalty)
        return replace(step, accuracy=accuracy), penalty

    def error(pair: tuple[Step, SmoothPenalty]) -> float:
        return steepest / pair[1].cap + geometry.dim * pair[0].noise_scale

    best, *others = (_FINER * steepest * curvature / noise * _CANDIDATES).tolist()
    chosen = candidate(best)
    for cap in others:
        if error(following := candidate(cap)) >= error(chosen):
            break
        chosen = following
    return chosen
