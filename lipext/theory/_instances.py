"""The hard instances of the lower bound: a linear loss on a ball, and two-valued records."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lipext import _validation, domains, losses
from lipext._api.problem import Problem
from lipext._policy.schedules.moment import MomentBound
from lipext._trusted.arrays import finite_array, finite_vector
from lipext._trusted.noise import Entropy
from lipext._types import Array


@dataclass(frozen=True, eq=False)
class Instance:
    """The loss z·w on a ball about the origin, for a record z that takes two values.

    Make one with `packing` or `two_point`.

    Attributes
    ----------
    atom, other : array of shape (d,)
        The two values.
    mass : float
        The probability of `atom`.
    moment : MomentBound
        A bound that the records meet with equality.
    diameter : float
        The ball's diameter, D.
    problem : Problem
        The loss, the domain and the moment bound together, ready to solve `sample`.
    """

    atom: Array
    other: Array
    mass: float
    moment: MomentBound
    diameter: float
    problem: Problem = field(init=False, repr=False)

    def __post_init__(self) -> None:
        ball = domains.Ball(len(self.atom), _validation.positive("diameter", self.diameter) / 2)
        object.__setattr__(self, "problem", Problem(losses.Affine(), ball, self.moment))

    @property
    def loss(self) -> losses.Loss:
        """The affine loss, whose records are (z, 0)."""
        return self.problem.loss

    @property
    def domain(self) -> domains.Domain:
        """The ball."""
        return self.problem.domain

    @property
    def mean(self) -> Array:
        """The expected record μ, which is the gradient of the risk."""
        return self.mass * self.atom + (1 - self.mass) * self.other

    def sample(self, n: int, random_state: Any = None) -> tuple[Array, Array]:
        """Return `n` independent records, as the two arrays that `problem.solve` takes.

        Parameters
        ----------
        n : int
        random_state : int, Generator or RandomState, optional
        """
        size = _validation.count("n", n)
        hits = Entropy(random_state).generator().random(size) < self.mass
        return np.where(hits[:, None], self.atom, self.other), np.zeros(size)

    def excess_risk(self, w: ArrayLike) -> float:
        """Return the exact excess risk μ·w + ‖μ‖·D/2.

        Parameters
        ----------
        w : array of shape (d,)
            A point of the domain.
        """
        point = finite_vector("w", w, self.domain.dim)
        if not self.domain.contains(point):
            raise ValueError("w lies outside the domain, where the excess risk is not defined")
        return max(0.0, float(self.mean @ point + np.linalg.norm(self.mean) * self.diameter / 2))


def packing(
    direction: ArrayLike, mass: float, *, moment: MomentBound, diameter: float = 2.0
) -> Instance:
    """Return the instance behind the private term: rare large records among zeros.

    A record is G_k·p^(−1/k)·ν with probability p, and otherwise 0. Near p = d/(nε), so few records
    point along ν that no ε-DP algorithm can tell it from the other directions of a packing.

    Parameters
    ----------
    direction : array of shape (d,)
        The paper's ν. Its length is ignored.
    mass : float
        The paper's p, above 0 and at most 1.
    moment : MomentBound
        G_k and k.
    diameter : float, default 2
        The ball's diameter.

    Returns
    -------
    Instance
    """
    _validation.instance("moment", moment, MomentBound, "MomentBound(1.0, order=2)")
    vector = finite_array("direction", direction, ndim=1)
    if not vector.any():
        raise ValueError("direction must not be zero")
    mass = _validation.positive("mass", mass)
    if mass > 1:
        raise ValueError(f"mass must be at most 1, got {mass}")
    vector = vector / np.abs(vector).max()
    atom = moment.bound * mass ** (-1 / moment.order) * vector / np.linalg.norm(vector)
    return Instance(atom, np.zeros_like(atom), mass, moment, diameter)


def two_point(dim: int, tilt: float, *, moment: MomentBound, diameter: float = 2.0) -> Instance:
    """Return the instance behind the sampling term: a nearly fair coin.

    A record is G·e₁ with probability (1 + ρ)/2, and otherwise −G·e₁. Near |ρ| = 1/√n, no algorithm,
    private or not, can tell the sign of ρ.

    Parameters
    ----------
    dim : int
        The number of weights.
    tilt : float
        The paper's ρ, from −1 to 1. Its sign chooses between the paper's P₊ and P₋.
    moment : MomentBound
        Its bound is G. The records meet it at every order.
    diameter : float, default 2
        The ball's diameter.

    Returns
    -------
    Instance
    """
    _validation.instance("moment", moment, MomentBound, "MomentBound(1.0, order=2)")
    tilt = _validation.real("tilt", tilt)
    if abs(tilt) > 1:
        raise ValueError(f"tilt must lie between -1 and 1, got {tilt}")
    atom = moment.bound * np.eye(1, _validation.count("dim", dim))[0]
    return Instance(atom, -atom, (1 + tilt) / 2, moment, diameter)
