"""How a fit divides its ε among its stages, and a stage among its mechanisms."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import dropwhile
from typing import NamedTuple, TypeVar

import numpy as np

from lipext._policy import settings
from lipext._trusted.kernel import Kernel

Chunk = TypeVar("Chunk")
Key = TypeVar("Key")


class Stage(NamedTuple):
    """A line of an estimator's plan, and the evidence that it needs on an ordinary table."""

    purpose: str
    evidence: float


def divide(stages: Mapping[Key, Stage], evidence: float) -> dict[Key, float]:
    """Return each stage's share of ε, on a table with this evidence in all. The fit has the rest.

    A stage that needs the part x of the evidence gets x. As far as half of what the fit can spare
    allows, it gets x to the power `GENEROSITY`, so that all stages are exact in the limit.
    """
    parts = np.array([each.evidence for each in stages.values()]) / evidence
    needs, generous = np.minimum([parts, parts**settings.GENEROSITY], settings.LARGEST_SHARE)
    room, extra = 1 - settings.FIT_SHARE, generous - needs
    extra *= np.clip((room - needs.sum()) / 2 / (extra.sum() or 1), 0, 1)
    return dict(zip(stages, (needs * room / max(needs.sum(), room) + extra).tolist(), strict=True))


@dataclass
class Allowance:
    """The ε that a stage has `left`.

    Attributes
    ----------
    line, needs : float
        The ε that the stage was planned to take, for so much evidence.
    heard : float
        The share of the units that have a say.
    is_last : bool
        Whether nothing follows, so that the stage should spend all.
    """

    left: float
    line: float = 0.0
    needs: float = 1.0
    heard: float = 1.0
    is_last: bool = False

    @property
    def price(self) -> float:
        """The ε that it pays for each unit of evidence that a mechanism needs."""
        return self.line / self.needs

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
        return self.left * self.heard * kernel.worth


def opened(stages: Mapping[Key, Stage], key: Key, remaining: float, worth: int) -> Allowance:
    """Return a stage's allowance: its part of what is left, and more if it must overrun."""
    to_come = dict(dropwhile(lambda item: item[0] != key, stages.items()))
    parts = divide(to_come, remaining * worth)
    most = parts[key] + settings.BORROWING * (1 - sum(parts.values()))
    return Allowance(most * remaining, parts[key] * remaining, stages[key].evidence)


def few(kernel: Kernel[Chunk], epsilon: float) -> tuple[Kernel[Chunk], float]:
    """As `sampled`, for rows that take so long to work out that even a small sample saves time."""
    size = math.ceil(max(settings.UNITS_FOR_EVIDENCE * kernel.size * epsilon, settings.FEW))
    if 2 * size > kernel.size:
        return kernel, epsilon
    sample = kernel.sample(size, epsilon)
    return sample, sample.remaining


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
