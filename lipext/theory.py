"""The minimax rates of the problem, and the instances on which no method can beat them.

The rates are the paper's bounds on the excess risk, with their absolute constants set to 1. The
instances are those of its lower bound: a linear loss on a ball, and two-valued records.
"""

import math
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

__all__ = ["Instance", "lower_rate", "packing", "sample_size", "two_point", "upper_rate"]

_LARGEST_SIZE = 10**300


def upper_rate(
    n: int,
    dim: int,
    *,
    epsilon: float,
    diameter: float,
    moment: MomentBound,
    second_moment: float | None = None,
    failure_probability: float | None = None,
) -> float:
    """Return the excess risk that the paper's algorithm reaches, up to a constant.

    With L = log(1/δ), it is D·min(G₂, G_k·(d·L/(nε))^(1−1/k) + G₂·√(L/n)). Any fixed point of the
    domain reaches the first term.

    Parameters
    ----------
    n, dim : int
        The numbers of records and of weights.
    epsilon : float
        The privacy parameter.
    diameter : float
        The domain's diameter, D.
    moment : MomentBound
        G_k and k.
    second_moment : float, optional
        G₂, the bound of order 2. It is at most G_k, which is the default.
    failure_probability : float, optional
        δ. The default gives the rate at constant probability, in which L and d·L are 1 and d.
    """
    setting = _Setting(dim, epsilon, diameter, moment, second_moment, failure_probability)
    return setting.upper(_validation.count("n", n))


def lower_rate(
    n: int,
    dim: int,
    *,
    epsilon: float,
    diameter: float,
    moment: MomentBound,
    second_moment: float | None = None,
    failure_probability: float | None = None,
) -> float:
    """Return the excess risk that every ε-DP algorithm suffers on some instance, up to a constant.

    It is `upper_rate` with d + L for d·L, and takes the same parameters. The paper proves it for
    ε ≤ 1 and δ < 1/5, over instances that meet `moment` but need not meet `second_moment`.
    """
    setting = _Setting(dim, epsilon, diameter, moment, second_moment, failure_probability)
    hardness = setting.dim + (0 if failure_probability is None else setting.logarithm)
    return setting.rate(_validation.count("n", n), hardness)


def sample_size(
    target: float,
    dim: int,
    *,
    epsilon: float,
    diameter: float,
    moment: MomentBound,
    second_moment: float | None = None,
    failure_probability: float | None = None,
) -> int:
    """Return the smallest n at which `upper_rate` is at most `target`.

    The rate has no constants in it, so this is an order of magnitude. The other parameters are
    those of `upper_rate`.

    Parameters
    ----------
    target : float
        The excess risk to reach.
    """
    target = _validation.positive("target", target)
    setting = _Setting(dim, epsilon, diameter, moment, second_moment, failure_probability)
    too_few, enough = 0, _LARGEST_SIZE
    if setting.upper(enough) > target:
        raise ValueError(f"target {target} is out of reach of even 1e300 records")
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if setting.upper(middle) <= target else (middle, enough)
    return enough


class _Setting:
    def __init__(
        self,
        dim: int,
        epsilon: float,
        diameter: float,
        moment: MomentBound,
        second_moment: float | None,
        failure_probability: float | None,
    ) -> None:
        _validation.instance("moment", moment, MomentBound, "MomentBound(3.0, order=2)")
        self.moment, self.second_moment, self.logarithm = moment, moment.bound, 1.0
        if second_moment is not None:
            self.second_moment = second = _validation.positive("second_moment", second_moment)
            if second > moment.bound:
                raise ValueError(
                    f"second_moment {second} cannot exceed the moment bound {moment.bound}"
                )
        if failure_probability is not None:
            delta = _validation.probability("failure_probability", failure_probability)
            self.logarithm = -math.log(delta)
        self.dim = _validation.count("dim", dim)
        self.epsilon = _validation.positive("epsilon", epsilon)
        self.diameter = _validation.positive("diameter", diameter)

    def upper(self, size: int) -> float:
        return self.rate(size, self.dim * self.logarithm)

    def rate(self, size: int, hardness: float) -> float:
        private = (hardness / size / self.epsilon) ** (1 - 1 / self.moment.order)
        sampling = self.second_moment * math.sqrt(self.logarithm / size)
        return self.diameter * min(self.second_moment, self.moment.bound * private + sampling)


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
    """
    _validation.instance("moment", moment, MomentBound, "MomentBound(1.0, order=2)")
    tilt = _validation.real("tilt", tilt)
    if abs(tilt) > 1:
        raise ValueError(f"tilt must lie between -1 and 1, got {tilt}")
    atom = moment.bound * np.eye(1, _validation.count("dim", dim))[0]
    return Instance(atom, -atom, (1 + tilt) / 2, moment, diameter)
