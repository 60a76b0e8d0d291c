"""How a fit divides its ε among its stages, and a stage among its mechanisms."""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from lipext._policy import settings
from lipext._trusted.kernel import Kernel

Chunk = TypeVar("Chunk")


class Stage(NamedTuple):
    """A line of an estimator's plan, and the evidence that it needs on an ordinary table."""

    purpose: str
    evidence: float

    def share(self, evidence: float) -> float:
        """Return the share of ε that it wants, of a table with this evidence in all."""
        return float(min((self.evidence / evidence) ** settings.GENEROSITY, settings.LARGEST_SHARE))


@dataclass
class Allowance:
    """The ε that a stage has left.

    Attributes
    ----------
    price : float
        The ε that it pays for each unit of evidence that a mechanism needs.
    heard : float
        The share of the units that have a say.
    """

    left: float
    price: float
    heard: float = 1.0
    is_last: bool = False

    def take(self, evidence: float) -> float:
        """Return the ε for a mechanism that needs this evidence, and leave some for later ones."""
        return self.spend(min(evidence * self.price, settings.MOST_AT_ONCE * self.left))

    def spend(self, epsilon: float) -> float:
        """Return `epsilon`, or all that is left if that is less."""
        epsilon = min(epsilon, self.left)
        self.left -= epsilon
        return epsilon

    def evidence(self, kernel: Kernel[Chunk]) -> float:
        """Return the evidence that is left."""
        return self.left * self.heard * kernel.size


def sampled(
    kernel: Kernel[Chunk], epsilon: float, width: int, units: float | None = None
) -> tuple[Kernel[Chunk], float]:
    """Return the units that a mechanism reads, and what it may spend on them, at a cost of ε.

    A secret sample amplifies privacy, so a mechanism with a small ε loses little by reading only
    one. Its rows have `width` numbers. `units` overrides the size that keeps the evidence.
    """
    wanted = settings.UNITS_FOR_EVIDENCE * kernel.size * epsilon if units is None else units
    size = math.ceil(min(max(wanted, settings.LEAST_SAMPLE), kernel.size))
    if settings.UNITS_FOR_EVIDENCE * size > kernel.size or size * width > 2 * settings.LARGE_TABLE:
        return kernel, epsilon
    sample = kernel.sample(size, epsilon)
    return sample, sample.remaining
