"""Recursive localization, the paper's Algorithm 3: rounds on the same units, each nearer the goal.

Every private minimisation of lipext goes through `localize`. A round is planned only once the one
before has been released, so its level, its ridge and its set may follow what that one found.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from lipext._trusted.closed_form.objective import Penalty
from lipext._trusted.domains.base import Domain
from lipext._trusted.kernel import Kernel
from lipext._trusted.kernel.steps import Step
from lipext._types import Array


class Round(NamedTuple):
    """One private step, with all that it minimises.

    Attributes
    ----------
    terms : Kernel
        The units, as a view whose chunks are their terms.
    center : array
        Where the ridge pulls.
    radius : float, optional
        The round searches only this far around the point so far.
    """

    terms: Kernel[Any]
    step: Step
    domain: Domain
    center: Array
    radius: float | None = None
    penalty: Penalty | None = None


def localize(rounds: Iterable[Round | Callable[[Array], Round]], start: Array) -> Array:
    """Return the last round's point. A function plans its round from the point so far."""
    point = start
    for plan in rounds:
        terms, step, domain, center, radius, penalty = plan(point) if callable(plan) else plan
        searched = domain if radius is None else domain.localize(point, radius)
        point = domain.project(terms.minimize(step, searched, center, penalty))
    return point
