"""The lines of a plan: its private choices, its phases, and an estimator's stages."""

from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

from lipext._trusted.kernel.steps import Step
from lipext._validation import count, non_negative, positive, probability, sequence, settle


@dataclass(frozen=True, kw_only=True)
class LevelChoice:
    """Choose the unit of C, λ, β and α for the steps that follow, from the gradient norms.

    One mechanism finds the median norm. A second walks up from there until about `steep` records
    are left above the level, and so are flattened.

    Attributes
    ----------
    epsilon : float
        What the choice costs every record.
    walk_share : float
        The second mechanism's share of it.
    lowest, usual, highest : float
        The range of the level, and its most likely value before any data is seen.
    power, stretch : float
        Plans of lipext 0.2 have these. They are kept, and have no effect.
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


@dataclass(frozen=True, kw_only=True)
class NormChoice:
    """Choose the norm that bounds gradients, and that shapes the noise, in the steps that follow.

    For the same C, the noise of the ℓ1 norm has 2/(d + 1) times the variance of the Euclidean. It
    wins where most rows are sparse enough for their ℓ1 norm not to lose that gain.
    """

    epsilon: float

    def __post_init__(self) -> None:
        settle(self, positive, "epsilon")


Choice: TypeAlias = LevelChoice | LengthChoice | NormChoice


@dataclass(frozen=True)
class Spend:
    """A mechanism that an estimator runs on all records, such as a step of scaling."""

    purpose: str
    epsilon: float

    def __post_init__(self) -> None:
        settle(self, positive, "epsilon")


@dataclass(frozen=True, kw_only=True)
class Phase:
    """One phase of the paper's Algorithm 1, regularized towards the result of the one before.

    Attributes
    ----------
    rounds : tuple of steps
        The recursive localization that each block goes through, on its own.
    start, blocks : int
        The phase uses `blocks` consecutive blocks of the shuffled records, from position `start`.
    choices : tuple
        Made before the rounds, on all records. Each holds until the next of its kind.
    label : str
        What the phase fits, where a plan fits more than one thing.
    """

    rounds: tuple[Step, ...]
    start: int = 0
    blocks: int = 1
    choices: tuple[Choice, ...] = ()
    label: str = ""

    def __post_init__(self) -> None:
        settle(self, count, "blocks")
        settle(self, sequence, "rounds", "choices")
        if len({step.size for step in self.rounds}) != 1:
            raise ValueError("a phase needs at least one round, and one block size for all")
        if not isinstance(self.start, int) or self.start < 0:
            raise ValueError(f"start must be a position among the records, got {self.start!r}")

    @property
    def block_size(self) -> int:
        """The records in each block, m."""
        return self.rounds[0].size

    @property
    def cost(self) -> Fraction:
        """What the rounds cost each record of a block."""
        return sum((Fraction(step.epsilon) for step in self.rounds), Fraction(0))

    @property
    def stop(self) -> int:
        """The position after the phase's last record."""
        return self.start + self.blocks * self.block_size
