"""Certified solvers for the Lipschitz extension of a loss. Nothing here is private."""

from lipext._api.building_blocks import (
    Evaluation,
    adaptive_subgradient,
    evaluate_extension,
    minimize_extension,
)
from lipext._trusted.certificates.objective import Minimum

__all__ = [
    "Evaluation",
    "Minimum",
    "adaptive_subgradient",
    "evaluate_extension",
    "minimize_extension",
]
