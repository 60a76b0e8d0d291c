"""Losses: built in, declared in CVXPY, or given as a black box."""

from lipext._api.oracle_check import check_oracle
from lipext._trusted.losses.base import Loss
from lipext._trusted.losses.black_box import BlackBox
from lipext._trusted.losses.built_in import (
    Absolute,
    Affine,
    EpsilonInsensitive,
    Hinge,
    Huber,
    Logistic,
    MaxAffine,
    Pinball,
    ReLU,
    Squared,
)
from lipext._trusted.losses.declared.loss import Declared

__all__ = [
    "Absolute",
    "Affine",
    "BlackBox",
    "Declared",
    "EpsilonInsensitive",
    "Hinge",
    "Huber",
    "Logistic",
    "Loss",
    "MaxAffine",
    "Pinball",
    "ReLU",
    "Squared",
    "check_oracle",
]
