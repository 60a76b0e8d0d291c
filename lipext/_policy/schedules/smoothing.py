"""How finely a step smooths a public penalty, and how its exact zeros are restored afterwards.

Only public and released numbers go in.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lipext._localization import floors
from lipext._policy import settings
from lipext._trusted.arithmetic import TINY
from lipext._trusted.coordinates import Coordinates
from lipext._trusted.domains.base import Domain, Geometry
from lipext._trusted.kernel.census import swing
from lipext._trusted.kernel.forms import Radial
from lipext._trusted.kernel.forms import radial_sizes as sizes
from lipext._trusted.kernel.steps import ObjectiveStep, Step
from lipext._trusted.losses.structure.pieces import Pieces
from lipext._trusted.penalties import Parts, Separable, SmoothPenalty, grouped
from lipext._types import Array, Mask

#: A kink at zero is a jump between slopes that are nearly constant within this share of the domain.
_NEAR, _CONSTANT = 1e-7, 1e-2
_PROJECTIONS = 50


class Kinks(NamedTuple):
    """A step's penalty, and the same pieces as functions of the weights, in the same order."""

    penalty: SmoothPenalty
    in_weights: Sequence[Pieces]


def held_at_zero(
    kinks: Kinks, step: Step, domain: Domain, coordinates: Coordinates, u: Array
) -> Mask:
    """Return the weights whose zero the noise in a step's result `u` may hide."""
    # Output perturbation gets less room than objective perturbation: its noise is far larger.
    deviations = settings.SURE * (2 if isinstance(step, ObjectiveStep) else 1)
    noise = deviations * math.sqrt(domain.dim + 1) * step.noise_scale + step.distance
    penalty, origin, near = kinks.penalty, coordinates.origin, _NEAR * domain._geometry.radius
    scalars, blocks = grouped(kinks.in_weights)
    zeros = np.zeros(len(origin), bool)
    for part, own in zip(penalty.parts.separable, scalars, strict=True):
        (rows,) = own.rows
        is_single = np.count_nonzero(rows, axis=1) == 1
        weights = np.abs(rows).argmax(axis=1)
        along = np.vecdot(part.rows, coordinates.basis[weights])
        places = np.divide(-origin[weights], along, out=0 * along, where=along != 0)
        zeros[weights[is_single & _on_kinks(part, penalty, places, u, noise, near)]] = True
    for block, written in zip(penalty.parts.blocks, blocks, strict=True):
        if isinstance(block, Radial):
            is_group = (np.count_nonzero(written.rows, axis=2) <= 1).all(axis=1)
            held = is_group & ~written.offsets.any(axis=1) & _on_tips(block, penalty, u, noise)
            zeros |= written.rows[held].any(axis=(0, 1))
    return zeros


def _on_kinks(
    part: Separable, penalty: SmoothPenalty, places: Array, u: Array, noise: float, near: float
) -> Mask:
    """Say which pieces have a kink at their place, and may rest on it."""
    far_left, left, right, far_right = (part.slopes.at(places + k * near) for k in (-2, -1, 1, 2))
    is_kink = np.abs(far_left - left) + np.abs(far_right - right) < _CONSTANT * (right - left)
    low, high = np.clip([left, right], -penalty.limit, penalty.limit) / penalty.cap
    gaps = part.rows @ u - places
    return np.asarray(is_kink & (low - noise <= gaps) & (gaps <= high + noise))


def _on_tips(block: Radial, penalty: SmoothPenalty, u: Array, noise: float) -> Mask:
    largest, squares = sizes(block.rows)
    rounded = squares / penalty.cap * np.minimum(1.0, penalty.limit / largest)
    lengths = np.linalg.norm(block.rows @ u + block.offsets, axis=1)
    return np.asarray(lengths <= rounded + noise * np.sqrt(squares))


def with_zeros(zeros: Mask, domain: Domain, coordinates: Coordinates, u: Array) -> Array:
    """Return weights near those of `u` that have these zeros, if the domain holds any.

    It alternates between the domain and the part of its affine hull that has them.
    """
    if not zeros.any():
        return coordinates.weights(u)
    span, point = domain._span(), u
    rows = coordinates.basis[zeros] @ span
    lengths = np.linalg.norm(coordinates.basis[zeros], axis=1) + TINY
    repair = span @ np.linalg.pinv(rows / lengths[:, None], rtol=1e-8) / lengths
    for _ in range(_PROJECTIONS):
        sparse = point - repair @ coordinates.weights(point)[zeros]
        weights = coordinates.weights(sparse)
        is_met = (np.abs(weights[zeros]) <= domain._geometry.tolerance * lengths).all()
        if is_met and domain.contains(sparse):
            return np.where(zeros, 0.0, weights)
        point = domain.project(sparse)
    return coordinates.weights(u)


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
        return steepest / pair[1].cap + geometry.dim * pair[0].noise_scale + pair[0].distance

    best, *others = (_FINER * steepest * curvature / noise * _CANDIDATES).tolist()
    chosen = candidate(best)
    for cap in others:
        if error(following := candidate(cap)) >= error(chosen):
            break
        chosen = following
    return chosen
