"""What is public of the number of units: the number itself, or a noisy count of it.

Under replacement, neighbours have one size. Under add-remove, the size is a secret like any other.
A count then stands in for it in every plan and every denominator. No proof needs the count to be
near the truth, since it is a released value, and so the same number on both neighbours.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from lipext._trusted.budget import spendable
from lipext._trusted.kernel.tallies import MOMENT_SENSITIVITY, MOST_UNITS
from lipext._trusted.noise import Entropy, add_coordinate_laplace, round_down, round_up
from lipext._trusted.tables import require_rows
from lipext._types import Index, Neighbors

#: The count takes this share of ε. It need only be rough, since a mean can count for itself.
COUNT_SHARE = 0.03
#: Plans allow for all noise but that of probability e to minus this.
UNLIKELY = 700


def swing(neighbors: Neighbors) -> int:
    """Return how many units' contributions differ between neighbours."""
    return 2 if neighbors == "replace" else 1


@dataclass(frozen=True)
class Census:
    """The public facts of a table's size.

    Attributes
    ----------
    size : int
        The number of units, or a count of them that is at least 1.
    variance : float
        That of the count's error.
    hidden : float
        How many units there may be beyond `size`, but for a probability of exp(−`UNLIKELY`).
    """

    size: int
    neighbors: Neighbors = "replace"
    variance: float = 0.0
    hidden: float = 0.0

    @classmethod
    def of(cls, size: int, epsilon: float, neighbors: Neighbors) -> "Census":
        """Return the facts of a fit that has `epsilon` in all, if its count came to `size`."""
        if neighbors == "replace":
            return cls(size)
        scale = min(1 / count_epsilon(epsilon, neighbors), MOST_UNITS)
        return cls(size, neighbors, 2 * scale**2, min(UNLIKELY * scale + 1, MOST_UNITS))

    @property
    def worth(self) -> int:
        """The evidence that an ε of 1 buys. Add-remove halves the noise of most mechanisms."""
        return 2 * self.size // swing(self.neighbors)

    @property
    def moment_worth(self) -> float:
        """The same for second moments, whose noise add-remove divides by only √2."""
        return self.size * (MOMENT_SENSITIVITY["replace"] / MOMENT_SENSITIVITY[self.neighbors])

    @property
    def crowding(self) -> float:
        """How many times C and β the terms' sum over `size` may reach, as a plan must allow."""
        return crowding(self.size + self.hidden, self.size)

    def beside(self, count: float, deviation: float) -> tuple[float, float]:
        """Return `size` blended with a second noisy `count`, and the deviation of the blend."""
        if not self.variance or deviation == math.inf:
            return self.size, math.sqrt(self.variance)
        trust = self.variance / (self.variance + deviation * deviation)
        return max(self.size + trust * (count - self.size), 1.0), deviation * math.sqrt(trust)

    def part(self, size: int) -> "Census":
        """Return the facts of a sample or a block that is meant to have `size` units.

        Under add-remove it has a binomial number of them. With a mean of μ, that passes 2μ + t
        with a probability below exp((e − 1)·μ − 2μ − t), by Chernoff's bound.
        """
        if self.neighbors == "replace":
            return Census(size)
        share, most = size / self.size, self.size + self.hidden
        variance = share**2 * self.variance + size * (1 - share)
        hidden = min(2 * share * most + UNLIKELY, most) - size
        return replace(self, size=size, variance=variance, hidden=hidden)


def crowding(units: float, size: int) -> float:
    """Return the least power of two that is at least 1 and at least `units`/`size`."""
    return float(1 << max(math.ceil(Fraction(units) / size) - 1, 0).bit_length())


def count_epsilon(epsilon: float, neighbors: Neighbors) -> float:
    """Return what the count takes of a fit's `epsilon`."""
    return 0.0 if neighbors == "replace" else COUNT_SHARE * spendable(epsilon)


def after_count(epsilon: float, neighbors: Neighbors) -> float:
    """Return the ε that the count leaves for the kernel."""
    if neighbors == "replace":
        return epsilon
    return round_down(Fraction(spendable(epsilon)) - Fraction(count_epsilon(epsilon, neighbors)))


def units_of(rows: int, persons: Index | None) -> int:
    """Return the true number of units, given a code from 0 up for each row's person."""
    return rows if persons is None else int(persons.max(initial=-1)) + 1


def check_units(units: int, neighbors: Neighbors) -> None:
    """Refuse a table that no fit can take."""
    if units > MOST_UNITS:
        raise ValueError(f"a fit takes at most {MOST_UNITS:,} records or persons")
    if neighbors == "replace":
        require_rows(units)


def take_census(units: int, epsilon: float, neighbors: Neighbors, entropy: Entropy) -> Census:
    """Count the units, for `count_epsilon`. Adding or removing one moves their number by 1."""
    if neighbors == "replace":
        return Census(units)
    scale = round_up(1 / Fraction(count_epsilon(epsilon, neighbors)))
    (count,) = add_coordinate_laplace(np.array([float(units)]), scale, entropy)
    return Census.of(round(min(max(count, 1.0), MOST_UNITS)), epsilon, neighbors)
