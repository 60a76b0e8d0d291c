"""Gathers the centres and scales that are public: the user's own, and those that dtypes imply."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lipext import _validation
from lipext._trusted.frames import values
from lipext._trusted.frames.schema import Column, by_position
from lipext._types import Array

_LEAST_SCALE = 2.0**-1020


def public_scales(
    columns: Sequence[Column], centers: Any, scales: Any, intercept: bool
) -> tuple[Array, Array]:
    """Return a centre and a scale for each numeric column, or NaN where they must be found."""
    given = zip(
        _listed("centers", centers, columns), _listed("scales", scales, columns), strict=True
    )
    pairs = []
    for column, pair in zip(columns, given, strict=True):
        center, scale = public_pair(f"column {column.name!r}", *pair, intercept)
        if _is_numeric(column):
            pairs.append(_implied(column) if math.isnan(scale) else (center, scale))
        elif not math.isnan(scale):
            raise ValueError(f"column {column.name!r} is categorical, so it takes no scale")
    found, spreads = np.array(pairs, dtype=np.float64).reshape(-1, 2).T
    return found, spreads


def public_pair(what: str, center: Any, scale: Any, intercept: bool) -> tuple[float, float]:
    """Check a centre and a scale. Without an intercept the centre may be left out."""
    has_center, has_scale = (not values.is_missing(value) for value in (center, scale))
    if not has_center and not has_scale:
        return math.nan, math.nan
    if not has_scale or (intercept and not has_center):
        raise ValueError(f"give both a public center and a public scale for {what}, or neither")
    scale = max(_validation.positive(f"the scale of {what}", _number(scale)), _LEAST_SCALE)
    return _validation.real(f"the center of {what}", _number(center)) if has_center else 0.0, scale


def _number(value: Any) -> Any:
    is_number = values.kind_of_type(type(value)) in ("number", "time") and np.ndim(value) == 0
    return values.as_float(value) if is_number and not isinstance(value, bool) else value


def _is_numeric(column: Column) -> bool:
    return column.kind not in ("nominal", "text")


def _implied(column: Column) -> tuple[float, float]:
    """A categorical dtype of numbers gives their range."""
    if column.levels:
        low, high = values.as_float(min(column.levels)), values.as_float(max(column.levels))
        if _LEAST_SCALE < high - low < math.inf:
            return low + (high - low) / 2, (high - low) / 3
    return math.nan, math.nan


def _listed(name: str, given: Any, columns: Sequence[Column]) -> list[Any]:
    """Return one value or None for each column, from a mapping by name, a sequence or a number."""
    names = [column.name for column in columns]
    if isinstance(given, Mapping) or (hasattr(given, "iloc") and names != [*range(len(names))]):
        return list(map(by_position(name, given, names).get, range(len(names))))
    if np.ndim(given) == 0:
        return [given if _is_numeric(column) else None for column in columns]
    if len(given) != len(columns):
        raise ValueError(f"{name} has {len(given)} entries, but X has {len(columns)} columns")
    return list(given)
