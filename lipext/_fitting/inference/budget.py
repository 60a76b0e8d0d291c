"""How a fit with intervals divides its ε, by public numbers and earlier private results."""

from typing import NamedTuple

import numpy as np

from lipext._fitting.design import Design
from lipext._fitting.families import Family
from lipext._fitting.inference import settings
from lipext._fitting.inference.equations import equation_of
from lipext._fitting.inference.whitening import basis_of
from lipext._fitting.schema import Schema

#: The key of the line in an allocation.
LINE = "intervals"


class Split(NamedTuple):
    """The ε that the pilot leaves for the later rounds and for each ingredient of the intervals."""

    rounds: float
    whitening: float
    hessian: float
    covariance: float
    scarcity: float

    @property
    def total(self) -> float:
        return self.rounds + self.whitening + self.hessian + self.covariance


def lines(schema: Schema, family: Family) -> list[tuple[str, str, float]]:
    """Return what `allocate` must set aside."""
    dim = schema.width + schema.intercept * (1 - len(schema.levels))
    shares = _shares(dim, schema.size * schema.epsilon, family) if schema.inference else []
    return [(LINE, "intervals: Hessian and covariance", sum(shares))] if shares else []


def split(size: int, design: Design, family: Family, epsilon: float, line: float) -> Split | None:
    """Divide `epsilon`, which includes the plan's `line`. None leaves all of it to the default fit.

    A column that found no scale is missing from the model, and could bias every other weight.
    """
    if not line or len(design.kept) < len(design.reach) or design.dim > 2 * settings.MOST_WEIGHTS:
        return None
    dim, evidence = basis_of(design).shape[1], size * epsilon * design.mean_weight**0.5
    shares, scarcity = _shares(dim, evidence, family), _scarcity(dim, evidence)
    if not shares:
        return None
    taken = min(line, epsilon * sum(shares))
    whitening, hessian, covariance = np.multiply(shares, taken / sum(shares)).tolist()
    rounds = (epsilon - taken) * (1 - settings.PILOT.at(scarcity))
    return Split(rounds, whitening, hessian, covariance, scarcity)


def _scarcity(dim: int, evidence: float) -> float:
    return float(dim**2.5 / evidence)


def _shares(dim: int, evidence: float, family: Family) -> list[float]:
    """Return the ingredients' shares of ε, or none if no interval could be finite."""
    if not 0 < dim <= settings.MOST_WEIGHTS:
        return []
    plain, equation = _scarcity(dim, evidence), equation_of(family)
    curved = plain / equation.curved_share(plain)
    if curved > settings.HOPELESS:
        return []
    return [
        settings.WHITENING.at(plain) * settings.WHITENING_RESERVE,
        settings.HESSIAN.at(equation.priority * curved),
        settings.COVARIANCE.at(plain),
    ]
