"""Losses declared in CVXPY. Only the modules that are imported on first use load it."""

from lipext._trusted.losses.declared.loss import Declared, check_penalty

__all__ = ["Declared", "check_penalty"]
