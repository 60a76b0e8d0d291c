"""The user's variables: their free entries, their attributes as constraints, and their values."""

import math
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from lipext._errors import ModelError
from lipext._trusted.constants import Public
from lipext._trusted.losses.declared.trees import Expression
from lipext._trusted.programs.algebra import reshaped
from lipext._trusted.programs.leaves import Weight
from lipext._types import Array


def _has(variable: cp.Variable, *attributes: str) -> bool:
    values = (variable.attributes.get(name) for name in attributes)
    return any(value is not None and value is not False for value in values)


def _sign(variable: cp.Variable) -> int:
    return 1 if _has(variable, "nonneg", "pos") else -1 if _has(variable, "nonpos", "neg") else 0


def weight_of(variable: cp.Variable) -> Weight:
    """Return the leaf that stands for a variable, without its attributes."""
    if _has(variable, "integer", "boolean"):
        raise ModelError(
            f"{variable.name()} takes whole numbers, and a private problem must be convex; let it "
            f"vary continuously between its bounds, and round the result"
        )
    if variable.is_complex():
        raise ModelError(f"{variable.name()} is complex; use a real variable for each of its parts")
    shape, entries = variable.shape, np.arange(variable.size).reshape(variable.shape)
    is_free = np.ones(shape, bool)
    if _has(variable, "symmetric", "PSD", "NSD"):
        entries = np.minimum(entries, np.swapaxes(entries, -1, -2))
    elif not _has(variable, "diag", "sparsity"):
        return Weight(shape, variable.name(), sign=_sign(variable))
    if _has(variable, "diag"):
        is_free &= np.eye(shape[-1], dtype=bool)
    if _has(variable, "sparsity"):
        pattern = np.zeros(shape, bool)
        pattern[variable.sparse_idx] = True
        is_free &= pattern & pattern.ravel()[entries]
    free = np.unique(entries[is_free])
    places = np.where(is_free, np.searchsorted(free, entries), len(free))
    return Weight(shape, variable.name(), places, len(free), _sign(variable))


def attribute_constraints(variable: cp.Variable) -> list[cp.Constraint]:
    """Return what a variable's attributes demand of its free entries."""
    constraints = []
    if _has(variable, "nonneg", "pos"):
        constraints.append(variable >= 0)
    if _has(variable, "nonpos", "neg"):
        constraints.append(variable <= 0)
    if _has(variable, "PSD", "NSD"):
        constraints.append(variable >> 0 if _has(variable, "PSD") else variable << 0)
    for is_lower, bound in zip((True, False), variable.bounds or (), strict=False):
        part = variable
        if not isinstance(bound, cp.Expression):
            bound = np.asarray(bound.toarray() if sparse.issparse(bound) else bound, dtype=float)
            is_finite = np.isfinite(bound)
            if not is_finite.any():
                continue
            if not is_finite.all():
                part, bound = variable[is_finite], bound[is_finite]
        constraints.append(part >= bound if is_lower else part <= bound)
    return constraints


def part_of(flat: Expression, start: int, shape: tuple[int, ...]) -> Expression:
    """Return the entries of a CVXPY vector from `start` on in a shape, by the fewest atoms."""
    size = math.prod(shape)
    if size == 1:
        return reshaped(flat[start], shape)
    return reshaped(flat if size == flat.size else flat[start : start + size], shape)


def expression_of(weight: Weight, flat: Expression) -> Expression:
    if weight.places is None:
        return part_of(flat, weight.start, weight.shape)
    free = part_of(flat, weight.start, (weight.free,))
    if weight.places.max() == weight.free:
        free = cp.hstack([free, np.zeros(1)])
    return free[Public(weight.places)]


def array_of(weight: Weight, flat: Array) -> Array:
    free = np.array(flat[weight.start : weight.start + weight.free], dtype=np.float64)
    if weight.places is None:
        return free.reshape(weight.shape)
    return np.append(free, 0.0)[weight.places]


def unique_names(variables: Sequence[cp.Variable]) -> list[str]:
    """Return the variables' names. A name that is taken gets the suffix _2, _3 and so on."""
    given, names = {variable.name() for variable in variables}, list[str]()
    for variable in variables:
        name, number = variable.name(), 1
        while name in names or (number > 1 and name in given):
            number += 1
            name = f"{variable.name()}_{number}"
        names.append(name)
    return names


def assign(variable: cp.Variable, value: Any) -> None:
    """Set a variable's value, without the rounding errors that would break its attributes."""
    if _has(variable, "PSD", "NSD"):
        sign = 1 if _has(variable, "PSD") else -1
        values, vectors = np.linalg.eigh(sign * value)
        if (values < 0).any():
            value = (vectors * np.maximum(values, 0)[..., None, :]) @ np.swapaxes(vectors, -1, -2)
            value = sign * (value + np.swapaxes(value, -1, -2)) / 2
    if sign := _sign(variable):
        value = sign * np.maximum(sign * value, 0) + 0.0
    for clip, bound in zip((np.maximum, np.minimum), variable.bounds or (), strict=False):
        if (bound := bound.value if isinstance(bound, cp.Expression) else bound) is not None:
            value = clip(value, bound.toarray() if sparse.issparse(bound) else bound)
    variable.save_value(np.asarray(value))
