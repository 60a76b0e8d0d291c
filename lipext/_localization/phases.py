"""The lines of a plan."""

from dataclasses import dataclass
from fractions import Fraction

from lipext._localization.choices import Choice
from lipext._trusted.kernel.steps import Step
from lipext._validation import count, positive, sequence, settle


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
