"""How Newton's method sees a curved cone near one of its rays.

It sees half-spaces that contain the cone and touch it along the ray, and a *spring*: a quadratic
term that stands for the cone's curvature there.
"""

import math
from typing import NamedTuple

import numpy as np

from lipext._trusted.cones import to_matrix, to_triangle, triangle_places
from lipext._types import ROUNDOFF, Array

#: Springs are no stiffer than the inverse of this. The multipliers carry the rest.
_SOFTEST = 1e-7
#: Rounding cannot tell the exponential cone's rays beyond ±this from its edges, y = 0 and z = 0.
_STEEPEST = 50.0


class Tangent(NamedTuple):
    """Near a ray, s is in the cone if cuts·s ≥ 0, at a cost of ‖spring·s‖²/2 in the Lagrangian."""

    cuts: Array
    spring: Array


def tangent_of(kind: str, value: Array, dual: Array) -> Tangent:
    """Return a cone's tangent near `value`, or near a corner the one on which `dual` acts."""
    return {"soc": _second_order, "exp": _exponential, "psd": _semidefinite}[kind](value, dual)


def _least_length(force: float) -> float:
    """Return the distance from a corner below which a spring under `force` stops stiffening."""
    return max(_SOFTEST * min(force, 1.0), 16 * ROUNDOFF)


def _second_order(value: Array, dual: Array) -> Tangent:
    size = len(value) - 1
    length, floor = math.hypot(*value[1:]), _least_length(dual[0])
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


def _exponential(value: Array, dual: Array) -> Tangent:
    """The cone's rays are (ρ, 1, exp ρ), with the normals (−1, ρ − 1, exp −ρ)."""
    ray = _exponential_ray(value, dual)
    force = max(-dual[0], 0.0) if abs(ray) < _STEEPEST else 0.0
    if ray >= 0:
        normal = np.array([-1.0, ray - 1, math.exp(-ray)])
        across = np.array([0.0, 1.0, -normal[2]])
        stiffness = force / max(value[2] * normal[2], _least_length(force))
    else:
        normal = np.array([-math.exp(ray), (ray - 1) * math.exp(ray), 1.0])
        across = np.array([1.0, -ray, 0.0])
        stiffness = force / max(value[1], _least_length(force))
    cuts = np.vstack([normal, np.eye(3)[1:]])
    return Tangent(cuts, math.sqrt(stiffness) * across[None])


def _exponential_ray(value: Array, dual: Array) -> float:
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


def _semidefinite(value: Array, dual: Array) -> Tangent:
    """Cut along the axes that the value X and the multiplier Z share at a solution.

    Across two axes, the linearised X·Z + Z·X = 0 is a spring of stiffness (zᵢ + zⱼ)/(xᵢ + xⱼ).
    """
    matrix, forces = to_matrix(value), to_matrix(dual)
    balance = max(np.abs(value).max(), ROUNDOFF) / max(np.abs(dual).max(), 1e-300)
    _, axes = np.linalg.eigh(np.nan_to_num(matrix - balance * forces, posinf=0, neginf=0))
    x, z = (np.maximum(np.diag(axes.T @ part @ axes), 0.0) for part in (matrix, forces))
    rows, columns, factors = triangle_places(len(axes))
    outer = axes.T[rows, :, None] * axes.T[columns, None, :]
    frame = to_triangle(outer + outer.swapaxes(1, 2)) * factors[:, None] / 2
    pulls = z[rows] + z[columns]
    stiffness = pulls / np.maximum(x[rows] + x[columns], [_least_length(p) for p in pulls])
    across = rows != columns
    return Tangent(frame[~across], (np.sqrt(stiffness)[:, None] * frame)[across])
