"""Pickles of format version 1 look for the steps here."""

from lipext._trusted.kernel.steps import ObjectiveStep, OutputStep

__all__ = ["ObjectiveStep", "OutputStep"]
