"""Private choices of how steep the loss is, and of how far away its optimum may be."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from lipext._trusted.kernel import Kernel
from lipext._trusted.noise import shares
from lipext._types import Array
from lipext._validation import non_negative, positive, probability, settle

_STEPS_IN_OCTAVE = 4
_NARROWING_OCTAVES = 18
#: The ℓ1 norm is taken where it divides the variance by this much.
_NORM_GAIN = 1.2


@dataclass(frozen=True, kw_only=True)
class LevelChoice:
    """Choose the unit of C, λ, β and α for the steps that follow, from the gradient norms.

    One mechanism finds the median norm. A second walks up from there for as long as each factor e
    in the level spares more than about `steep` records from being flattened.

    Attributes
    ----------
    epsilon : float
        What the choice costs every record.
    walk_share : float
        The second mechanism's share of it.
    steep : float
        The records that are worth the noise of a level e times as high.
    lowest, usual, highest : float
        The range of the level, and its most likely value before any data is seen.
    power, stretch : float
        The walk's end is multiplied by its ratio to the median to this power, or by `stretch` if
        that is less. This reaches a level with fewer steep records than the walk could count.
    """

    epsilon: float
    walk_share: float
    steep: float
    lowest: float
    usual: float
    highest: float
    power: float = 0.0
    stretch: float = 1.0

    def __post_init__(self) -> None:
        settle(self, positive, "epsilon", "steep", "lowest", "usual", "highest", "stretch")
        settle(self, non_negative, "power")
        settle(self, probability, "walk_share")
        if not self.lowest <= self.usual <= self.highest:
            raise ValueError("a level choice needs lowest <= usual <= highest")

    def choose(self, kernel: Kernel[Any], steepness: Callable[[Any], Array]) -> float:
        """Return the level, from each record's `steepness`."""
        points = math.floor(_STEPS_IN_OCTAVE * math.log2(self.highest / self.lowest)) + 1
        grid = self.highest * 2.0 ** (np.arange(1 - points, 1) / _STEPS_IN_OCTAVE)
        for_median, for_walk = shares(self.epsilon, (1 - self.walk_share, self.walk_share))
        # Overshooting costs more than falling short, which the walk mends.
        octaves = np.log2(grid / self.usual)
        prior = (1 + np.abs(octaves)) ** np.where(octaves > 0, -3.0, -2.0)
        norms = kernel.map(steepness).kept(1)
        grid = grid[norms.quantile(np.asarray, grid[:-1], 0.5, prior, for_median) :]
        weights = np.exp(-np.minimum(np.log(grid / grid[0]) * self.steep * for_walk, 700))
        end = float(grid[norms.level(np.asarray, grid, weights, for_walk)])
        return min(end * (end / grid[0]) ** min(self.power, 2.0), end * self.stretch, self.highest)


@dataclass(frozen=True, kw_only=True)
class LengthChoice:
    """Raise λ and β for the steps that follow, if the domain is far larger than the data needs.

    A plan is made for an optimum `longest` away from the centre. This choice shrinks that guess to
    the distance within which a `share` of the records change their slope, divided by `margin`.
    """

    epsilon: float
    longest: float
    share: float = 0.75
    margin: float = 1.0

    def __post_init__(self) -> None:
        settle(self, positive, "epsilon", "longest", "margin")
        settle(self, probability, "share")

    def choose(
        self, kernel: Kernel[Any], length: Callable[[Array, Any], Array], steps_in_octave: int = 1
    ) -> float:
        """Return the factor. `length` gets the grid of distances, and a chunk."""
        octaves = np.arange(steps_in_octave * _NARROWING_OCTAVES, -1, -1) / steps_in_octave
        grid, prior = self.margin * self.longest / 2 ** octaves[:-1], (1 + octaves) ** -2
        chosen = kernel.quantile(partial(length, grid), grid, self.share, prior, self.epsilon)
        return float(2 ** octaves[chosen])


@dataclass(frozen=True, kw_only=True)
class NormChoice:
    """Choose the norm that bounds gradients, and that shapes the noise, in the steps that follow.

    For the same C, the noise of the ℓ1 norm has 2/(d + 1) times the variance of the Euclidean. It
    wins where most rows are sparse enough for their ℓ1 norm not to lose that gain.
    """

    epsilon: float

    def __post_init__(self) -> None:
        settle(self, positive, "epsilon")

    def choose(self, kernel: Kernel[Any], dim: int, ratio: Callable[[Any], Array]) -> int | None:
        """Return a step's `euclidean`, from each record's `ratio` of the two norms."""
        edges = np.array([math.sqrt((dim + 1) / 2 / _NORM_GAIN)])
        chosen = kernel.quantile(ratio, edges, 0.75, np.ones(2), self.epsilon)
        return None if chosen else 0


Choice: TypeAlias = LevelChoice | LengthChoice | NormChoice
