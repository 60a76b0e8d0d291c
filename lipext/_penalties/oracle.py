"""Penalties for the general solvers, which take them as they are."""

from dataclasses import dataclass

from lipext._types import Array, Index
from lipext.losses._base import Answer, Records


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
