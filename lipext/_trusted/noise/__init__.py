"""Exact noise and private selection. Nothing here knows of losses or solvers."""

from lipext._trusted.noise.arithmetic import log1p_up, round_down, round_up, shares, sqrt_up
from lipext._trusted.noise.entropy import Entropy
from lipext._trusted.noise.noise import add_coordinate_laplace, add_cube, add_laplace, draw_laplace
from lipext._trusted.noise.selection import select

__all__ = [
    "Entropy",
    "add_coordinate_laplace",
    "add_cube",
    "add_laplace",
    "draw_laplace",
    "log1p_up",
    "round_down",
    "round_up",
    "select",
    "shares",
    "sqrt_up",
]
