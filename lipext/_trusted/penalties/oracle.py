"""Penalties for the general solvers, which take them as they are."""

from dataclasses import dataclass

import numpy as np

from lipext._errors import ModelError
from lipext._trusted.arithmetic import norms
from lipext._trusted.domains.base import Domain
from lipext._trusted.losses import trials
from lipext._trusted.losses.base import Answer, Records
from lipext._types import Array, Index

#: The slope is probed along this many axes at most, since each costs two calls of the oracle.
_MOST_AXES = 64
#: Steeper than this is an atom outside its domain, where no minimiser lies.
_BARRIER = 1e40


@dataclass(eq=False, repr=False)
class Sum(Records):
    """The sum of public functions, each given as a single record."""

    terms: list[Records]

    def __post_init__(self) -> None:
        self.size, self.dim = self.terms[0].size, self.terms[0].dim

    def take(self, index: Index) -> "Sum":
        return Sum([term.take(index) for term in self.terms])

    def oracle(self, points: Array) -> Answer:
        values, gradients = zip(*(term.oracle(points) for term in self.terms), strict=True)
        return Answer(sum(values[1:], values[0]), sum(gradients[1:], gradients[0]))


@np.errstate(all="ignore")
def steepest(penalty: Records, domain: Domain) -> float:
    """Return the largest slope at the domain's centre, and halfway to its ends along the axes.

    A barrier is left out of that, which is right only if it leaves room around the centre.
    """
    for point in trials.probes(domain, trials.NEAR):
        if not norms(penalty.oracle(point).gradients[0]) < _BARRIER:
            raise ModelError(
                f"the penalty has a slope above {_BARRIER:g} around the domain's centre, where no "
                "solver could certify a step. Scale it down, or make it a constraint of the domain"
            )
    steps = domain.diameter * np.eye(domain.dim)[:_MOST_AXES]
    ends = domain.project(domain._center + np.vstack([0 * steps[:1], steps, -steps]))
    slopes = [norms(penalty.oracle(point).gradients[0]) for point in (ends + domain._center) / 2]
    return float(max((slope for slope in slopes if slope < _BARRIER), default=0.0))
