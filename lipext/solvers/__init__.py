"""Certified solvers for the Lipschitz extension of a loss. Nothing here is private."""

from lipext.solvers._certificates.objective import Minimum
from lipext.solvers._public import Evaluation, evaluate_extension, minimize_extension
from lipext.solvers._subgradient.any_function import adaptive_subgradient

__all__ = [
    "Evaluation",
    "Minimum",
    "adaptive_subgradient",
    "evaluate_extension",
    "minimize_extension",
]
