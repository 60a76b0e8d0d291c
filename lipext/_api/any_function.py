"""The paper's Algorithm 4 for any convex function of the weights."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lipext import _validation
from lipext._api.extension import checked_domain
from lipext._errors import CertificationError
from lipext._search.subgradient import algorithm_4
from lipext._trusted.arithmetic import norm_bound, round_up
from lipext._trusted.arrays import finite_array, finite_vector
from lipext._trusted.certificates import boundary
from lipext._trusted.certificates.mixtures import IterateCuts, cuts_at
from lipext._trusted.certificates.objective import NOT_CONVEX, Minimum
from lipext._trusted.certificates.oracle import Oracle
from lipext._trusted.domains.base import Domain
from lipext._trusted.losses.base import Answer, Records
from lipext._types import ROUNDOFF, Array, Index


class _Function(Records):
    """The user's function as a single record. No data is involved, so its faults may raise."""

    def __init__(self, oracle: Callable[[Array], Any], dim: int) -> None:
        self._oracle, self.size, self.dim = oracle, 1, dim

    def take(self, index: Index) -> Records:
        return self

    def oracle(self, points: Array) -> Answer:
        answer = self._oracle(points.flatten())
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise TypeError("oracle must return a pair (value, subgradient)")
        value = finite_array("the oracle's value", answer[0], ndim=0)
        gradient = finite_vector("the oracle's subgradient", answer[1], self.dim)
        return Answer(value[None], gradient[None])


def adaptive_subgradient(
    oracle: Callable[[Array], tuple[float, ArrayLike]],
    domain: Domain,
    *,
    accuracy: float,
    start: ArrayLike | None = None,
    max_iterations: int = 100_000,
) -> Minimum:
    """Minimise a convex function over a domain by the paper's Algorithm 4.

    It needs no Lipschitz constant L, and ends within (3DL/α)² iterations. It stops sooner if the
    subgradients seen so far prove the accuracy. The result is not private.

    Parameters
    ----------
    oracle : callable
        ``oracle(w)`` returns the function's value and a subgradient of shape (d,).
    domain : Domain
    accuracy : float
        The paper's α: the largest gap to accept.
    start : array of shape (d,), optional
        The first point, which is projected onto the domain. The domain's centre by default.
    max_iterations : int, default 100,000
        The most steps to take.

    Returns
    -------
    Minimum
        The point `w`, and a `gap` of at most `accuracy`.

    Raises
    ------
    CertificationError
        If the accuracy is not proven within `max_iterations`.
    """
    if not callable(oracle):
        raise TypeError(f"oracle must be a function, not {type(oracle).__name__}")
    domain = checked_domain(domain)
    accuracy = _validation.positive("accuracy", accuracy)
    max_iterations = _validation.count("max_iterations", max_iterations)
    first = domain.center if start is None else domain._vector("start", start)
    function = _Function(oracle, domain.dim)
    with np.errstate(all="ignore"):
        points = domain.project(domain.project(first[None]))
        unit = norm_bound(function.oracle(points).gradients[0]) or accuracy
        best = _search(Oracle(function, domain, unit), points, accuracy, max_iterations)
    if not best.gap <= accuracy:
        raise CertificationError(
            f"Algorithm 4 proved a gap of {best.gap:.3g}, not {accuracy:.3g}; "
            f"raise accuracy or max_iterations"
        )
    return best


def _search(oracle: Oracle, start: Array, accuracy: float, max_iterations: int) -> Minimum:
    """Return the best point seen, and its distance above the best mean cut's least value."""
    domain, unit = oracle.domain, oracle.lipschitz
    best, upper, lower, gap = start[0], math.inf, -math.inf, math.inf

    def ask(points: Array) -> tuple[Array, IterateCuts]:
        nonlocal best, upper
        bounds = oracle.ask(points)
        if bounds.upper[0] < upper:
            best, upper = points[0], float(bounds.upper[0])
        return bounds.gradients, cuts_at(domain, points, points, bounds)

    for _, (points, levels, slopes, sizes) in algorithm_4(
        ask, domain, start, accuracy / unit, max_iterations
    ):
        ask(boundary.nearest(domain, points))
        least = levels - boundary.support(domain, -slopes) - 4 * ROUNDOFF * sizes
        lower = max(lower, float(least[0]))
        if lower > upper:
            raise CertificationError(NOT_CONVEX)
        gap = round_up((upper - lower) * unit)
        if gap <= accuracy:
            break
    return Minimum(best.copy(), gap)
