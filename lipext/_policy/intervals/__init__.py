"""Standard errors: further rounds in whitened coordinates, and their sandwich."""

from collections.abc import Callable
from typing import Any

from lipext._policy.budget import Stage
from lipext._policy.schema import Errors
from lipext._types import Array

MOST_FREEDOM = 1e6


def stage(schema: Any, family: Any) -> Stage | None:
    """Return the line of the plan, unless no interval is wanted or could be finite."""
    return None


def share(size: int, design: Any, family: Any, shape: Any, epsilon: float) -> float:
    """Return the part of `epsilon` that `refit` needs, or 0 to leave all to the default fit."""
    return 0.0


def refit(
    kernel: Any, design: Any, family: Any, shape: Any, w: Array, scale: float, epsilon: float
) -> tuple[Array, Callable[[Array], Errors] | None]:
    """Return new weights, and the errors of any linear functions of them, one a column."""
    return w, None
