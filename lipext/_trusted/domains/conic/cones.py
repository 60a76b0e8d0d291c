"""What the algorithms need to know of each kind of cone, other than the zero cone.

A curved cone is handled through a `Tangent`: half-spaces that contain it and touch it along one
ray, and a spring that stands for its curvature there.
"""

import math
from typing import Protocol

import numpy as np

from lipext._trusted.domains.conic.semidefinite import Semidefinite
from lipext._trusted.domains.conic.tangents import Tangent, least_length
from lipext._types import ROUNDOFF, Array, Mask

#: Rounding cannot tell the exponential cone's rays beyond ±this from its edges, y = 0 and z = 0.
_STEEPEST = 50.0


class Kind(Protocol):
    """One kind of cone."""

    def axis(self, size: int) -> Array:
        """Return a vector deep inside both the cone and its dual."""

    def holds(self, values: Array, errors: Array) -> Mask:
        """Say, for each row, whether all vectors within `errors` of it are surely in the cone."""

    def repair(self, dual: Array) -> Array:
        """Return a vector near `dual` that is surely in the dual cone."""


class CurvedKind(Kind, Protocol):
    """A kind of cone that is not a polyhedron."""

    def tangent(self, value: Array, dual: Array) -> Tangent:
        """Return the tangent near `value`, or near a corner the one on which `dual` acts."""


class NonNegative:
    """The non-negative orthant."""

    def axis(self, size: int) -> Array:
        return np.ones(size)

    def holds(self, values: Array, errors: Array) -> Mask:
        return np.all(values >= errors, axis=-1)

    def repair(self, dual: Array) -> Array:
        return np.maximum(dual, 0.0)


class SecondOrder:
    """The vectors (t, x) with ‖x‖ ≤ t."""

    def axis(self, size: int) -> Array:
        return np.eye(1, size)[0]

    def holds(self, values: Array, errors: Array) -> Mask:
        cushion = 1 + (values.shape[-1] / 2 + 4) * ROUNDOFF
        length = np.linalg.norm(np.abs(values[..., 1:]) + errors[..., 1:], axis=-1)
        return values[..., 0] - errors[..., 0] >= length * cushion

    def repair(self, dual: Array) -> Array:
        head = max(dual[0], math.hypot(*dual[1:].tolist()) * (1 + 4 * ROUNDOFF))
        return np.concatenate([[head], dual[1:]])

    def tangent(self, value: Array, dual: Array) -> Tangent:
        size = len(value) - 1
        length, floor = math.hypot(*value[1:]), least_length(dual[0])
        pull = math.hypot(*dual[1:])
        at_apex = length <= floor or pull < 0.99 * dual[0]
        # Where the two differ by no more than the value's rounding, the multiplier is the sharper.
        agree = math.hypot(*(pull * value[1:] + length * dual[1:])) <= 64 * ROUNDOFF * pull
        headings = (-dual[1:], value[1:]) if at_apex or agree else (value[1:],)
        heading = next((x for x in headings if x.any()), np.ones(size))
        unit = heading / math.hypot(*heading)
        # The opposite half-space closes the wedge at the apex.
        cuts = np.column_stack([np.ones(2), [-unit, unit]])
        stiffness = dual[0] / max(length, floor)
        across = np.column_stack([np.zeros(size), np.eye(size) - np.outer(unit, unit)])
        return Tangent(cuts, math.sqrt(stiffness) * across)


class Exponential:
    """The closure of the vectors (x, y, z) with y·exp(x/y) ≤ z and y > 0.

    Its rays are (ρ, 1, exp ρ), with the normals (−1, ρ − 1, exp −ρ).
    """

    def axis(self, size: int) -> Array:
        return np.array([-1.0, 0.5, 1.25])

    def holds(self, values: Array, errors: Array) -> Mask:
        x, z = values[..., 0] + errors[..., 0], values[..., 2] - errors[..., 2]
        result = (values[..., 1] > errors[..., 1]) & (z > 0)
        for y in (values[..., 1] - errors[..., 1], values[..., 1] + errors[..., 1]):
            bound = y * np.log(z / y)
            result &= x <= bound - 8 * ROUNDOFF * (np.abs(bound) + y)
        return result

    def repair(self, dual: Array) -> Array:
        """The dual cone is the closure of the (−a, b, c) with a > 0 and b ≥ a·(log(a/c) − 1)."""
        a, b, c = -dual[0], dual[1], max(dual[2], 0.0)
        if not a > 0:
            return np.array([0.0, max(b, 0.0), c])
        cushion = 8 * ROUNDOFF
        least_c = a * np.exp(-b / a - 1) * (1 + cushion * (2 + abs(b / a))) + 1e-300
        logarithm = np.log(a / c)
        least_b = a * (logarithm - 1 + cushion * (2 + abs(logarithm)))
        if least_c - c <= least_b - b:
            return np.array([-a, b, max(c, least_c)])
        return np.array([-a, max(b, least_b), c])

    def tangent(self, value: Array, dual: Array) -> Tangent:
        ray = self._ray(value, dual)
        force = max(-dual[0], 0.0) if abs(ray) < _STEEPEST else 0.0
        if ray >= 0:
            normal = np.array([-1.0, ray - 1, math.exp(-ray)])
            across = np.array([0.0, 1.0, -normal[2]])
            stiffness = force / max(value[2] * normal[2], least_length(force))
        else:
            normal = np.array([-math.exp(ray), (ray - 1) * math.exp(ray), 1.0])
            across = np.array([1.0, -ray, 0.0])
            stiffness = force / max(value[1], least_length(force))
        cuts = np.vstack([normal, np.eye(3)[1:]])
        return Tangent(cuts, math.sqrt(stiffness) * across[None])

    @staticmethod
    def _ray(value: Array, dual: Array) -> float:
        """Return the ρ nearest to the value; near y = 0 the multiplier tells it better."""
        x, y, z = value
        ray = np.log(max(z, ROUNDOFF) / max(y, ROUNDOFF**2))
        if dual[0] < 0 and y <= 1e-3 * np.abs(value).max():
            acting = 1 - dual[1] / dual[0]
            if acting < 0 < dual[2]:
                acting = np.log(-dual[0] / dual[2])
            if acting < _STEEPEST - 1:
                ray = acting
        elif x < -y < 0:
            ray = x / y
        return float(np.clip(np.nan_to_num(ray), -_STEEPEST, _STEEPEST))


CURVED: dict[str, CurvedKind] = {"soc": SecondOrder(), "exp": Exponential(), "psd": Semidefinite()}
KINDS: dict[str, Kind] = {"nonneg": NonNegative(), **CURVED}
