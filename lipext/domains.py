"""Domains: the compact convex sets in which the weights lie."""

from lipext._trusted.domains.ball import Ball
from lipext._trusted.domains.base import Domain
from lipext._trusted.domains.black_box import BlackBox
from lipext._trusted.domains.box import Box
from lipext._trusted.domains.declared import Declared, Polytope
from lipext._trusted.domains.ellipsoid import Ellipsoid
from lipext._trusted.domains.simplex import L1Ball, Simplex

__all__ = [
    "Ball",
    "BlackBox",
    "Box",
    "Declared",
    "Domain",
    "Ellipsoid",
    "L1Ball",
    "Polytope",
    "Simplex",
]
