"""The paper's bounds on the excess risk, with their absolute constants set to 1."""

import math

from lipext import _validation
from lipext._policy.schedules.moment import MomentBound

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

    Returns
    -------
    float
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

    Returns
    -------
    float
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

    Returns
    -------
    int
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
