"""Losses: built in, declared in CVXPY, or given as a black box."""

from lipext._api.oracle_check import check_oracle
from lipext._trusted.losses.base import Loss
from lipext._trusted.losses.black_box import BlackBox
from lipext._trusted.losses.declared.loss import Declared
from lipext._trusted.losses.linear import (
    Absolute,
    Affine,
    EpsilonInsensitive,
    Hinge,
    Huber,
    Logistic,
    Pinball,
    ReLU,
    Squared,
)
from lipext._trusted.losses.max_affine import MaxAffine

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
