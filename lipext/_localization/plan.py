"""A plan: everything that a fit will do with ε, fixed from public numbers alone.

Its lines are its private choices, its phases, and an estimator's stages.
"""

import textwrap
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import accumulate
from typing import Literal, TypeAlias

from lipext._trusted.budget import spendable
from lipext._trusted.kernel.census import count_epsilon
from lipext._trusted.kernel.steps import ObjectiveStep, Step
from lipext._trusted.noise import round_up
from lipext._types import Neighbors
from lipext._validation import (
    count,
    neighbors,
    non_negative,
    one_of,
    positive,
    probability,
    sequence,
    settle,
)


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
    """A mechanism that runs on all records, such as a step of scaling or the last check."""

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


Extension: TypeAlias = Literal["localized", "closed-form"]

Unit: TypeAlias = Literal["record", "person"]

_PRIVACY_UNITS = {
    ("record", "replace"): "one record replaced; the number of records is public",
    ("person", "replace"): (
        "all of one person's records replaced; only the number of persons is public"
    ),
    ("record", "add-remove"): "one record added or removed; the number of records is secret",
    ("person", "add-remove"): (
        "all of one person's records added or removed; the number of persons is secret"
    ),
}


@dataclass(frozen=True, kw_only=True, repr=False)
class Plan:
    """What a fit does with its ε. Print it for a table of the steps.

    A plan depends on no record, other than through a noisy count, so it is safe to publish. It
    cannot be built so as to spend more than its `epsilon`.

    Attributes
    ----------
    size, dim : int
        The numbers of units and of weights, n and d. Under add-remove, n is a noisy count.
    epsilon : float
        The guarantee for each unit.
    schedule : str
        The name of the schedule that made the plan.
    extension : {"localized", "closed-form"}
        The Lipschitz extension that is minimised: the paper's, over the current search set, or a
        linear model's, over all of Rᵈ.
    phases : tuple
        A problem's private steps, in order. With none, the result is the domain's centre.
    spends : tuple
        The count, and an estimator's mechanisms or a problem's last check, each with its `purpose`
        and `epsilon`.
    notes : tuple of str
        What the plan guarantees, and warnings such as that n is too small.
    unit : {"record", "person"}
        What `size` counts, and what two neighbouring data sets differ in.
    neighbors : {"replace", "add-remove"}
        How they differ in it.
    """

    size: int
    dim: int
    epsilon: float
    schedule: str
    extension: Extension
    phases: tuple[Phase, ...]
    spends: tuple[Spend, ...] = ()
    notes: tuple[str, ...] = ()
    unit: Unit = "record"
    neighbors: Neighbors = "replace"

    def __post_init__(self) -> None:
        settle(self, count, "size", "dim")
        settle(self, positive, "epsilon")
        settle(self, sequence, "phases", "spends", "notes")
        one_of("extension", self.extension, ("localized", "closed-form"))
        one_of("unit", self.unit, ("record", "person"))
        neighbors(self.neighbors)
        if any(step.neighbors != self.neighbors for step in self.steps):
            raise ValueError("a step was planned for other neighbors than the plan's")
        if any(phase.stop > self.size for phase in self.phases):
            raise ValueError(f"a phase reaches past the plan's {self.size} {self.unit}s")
        closed_form = self.extension == "closed-form"
        if any((step.curvature is not None) != closed_form for step in self.steps):
            raise ValueError("steps have a curvature exactly when the extension is closed-form")
        if self.spent > spendable(self.epsilon):
            raise ValueError(f"the plan spends {self.spent}, more than its epsilon {self.epsilon}")

    @property
    def privacy_unit(self) -> str:
        """What the guarantee hides, in words."""
        return _PRIVACY_UNITS[self.unit, self.neighbors]

    @property
    def steps(self) -> tuple[Step, ...]:
        """The rounds of all phases, in order."""
        return tuple(step for phase in self.phases for step in phase.rounds)

    @property
    def spent(self) -> float:
        """The most that any one unit pays, summed exactly and rounded up."""
        changes: dict[int, Fraction] = defaultdict(Fraction)
        changes[0] += sum(Fraction(spend.epsilon) for spend in self.spends)
        for phase in self.phases:
            changes[0] += sum(Fraction(choice.epsilon) for choice in phase.choices)
            changes[phase.start] += phase.cost
            changes[phase.stop] -= phase.cost
        return round_up(max(accumulate(changes[position] for position in sorted(changes))))

    @property
    def perturbs_objective(self) -> bool:
        """Whether any step is objective perturbation."""
        return any(isinstance(step, ObjectiveStep) for step in self.steps)

    @property
    def has_free_curvature(self) -> bool:
        """Whether every step is objective perturbation that covers terms of any rank."""
        return all(
            isinstance(step, ObjectiveStep) and step.free_curvature and bool(step.curvature)
            for step in self.steps
        )

    @property
    def route(self) -> str:
        """How the weights are made private: "objective", "output" or "general"."""
        if self.extension == "localized":
            return "general"
        return "output" if self.steps and not self.perturbs_objective else "objective"

    @property
    def _about(self) -> str:
        return "" if self.neighbors == "replace" else "about "

    def __repr__(self) -> str:
        return (
            f"<Plan {self.schedule!r}: {self._about}{self.size} {self.unit}s, {self.dim} weights, "
            f"epsilon={self.epsilon:g}, {len(self.steps)} steps>"
        )

    def __str__(self) -> str:
        everyone = f"{self.size:,}"
        rows: list[tuple[str, ...]] = [("step", f"{self.unit}s", *_NUMBERS)]
        spends = [(spend.purpose, everyone, _number(spend.epsilon)) for spend in self.spends]
        rows += [row for row in spends if row[0] == _COUNT]
        for number, phase in enumerate(self.phases, start=1):
            for choice in phase.choices:
                rows.append(
                    (f"choose the {_CHOSEN[type(choice)]}", everyone, _number(choice.epsilon))
                )
            rows += _rounds(number, phase, self.dim)
        rows += [row for row in spends if row[0] != _COUNT]
        title = (
            f"Plan {self.schedule!r}: {self._about}{everyone} {self.unit}s, {self.dim} weights, "
            f"ε = {self.epsilon:g}\nRoute: {_ROUTES[self.route]}."
        )
        notes = [textwrap.fill(note, 96) for note in (*_legend(self), *self.notes)]
        return "\n".join([title, *(["", *_aligned(rows)] if len(rows) > 1 else []), "", *notes])


def with_count(plan: Plan, epsilon: float) -> Plan:
    """Return the plan of a whole fit at `epsilon`, given that of what the count left."""
    if plan.neighbors == "replace":
        return plan
    count = Spend(_COUNT, count_epsilon(epsilon, plan.neighbors))
    return replace(plan, epsilon=epsilon, spends=(count, *plan.spends))


_COUNT = "a noisy count"
_NUMBERS = ("ε", "C", "λ", "α", "noise", "radius")
_CHOSEN = {LevelChoice: "level", LengthChoice: "length", NormChoice: "norm"}
_ROUTES = {
    "general": "general. Output perturbation of the paper's Lipschitz extension, localized to the "
    "search set",
    "output": "output perturbation of the closed-form Lipschitz extension of a linear model",
    "objective": "objective perturbation, with a closed-form term for each record",
}


def _rounds(number: int, phase: Phase, dim: int) -> Iterator[tuple[str, ...]]:
    records = f"{phase.blocks} × " * (phase.blocks > 1) + f"{phase.block_size:,}"
    for place, step in enumerate(phase.rounds, start=1):
        name = phase.label or f"phase {number}"
        name += f", round {place}" if len(phase.rounds) > 1 else ""
        kind = "objective" if isinstance(step, ObjectiveStep) else "output"
        numbers = (step.epsilon, step.lipschitz, step.regularization, step.accuracy)
        radius = "" if step.radius is None else _number(step.radius)
        yield (f"{name}: {kind}", records, *map(_number, numbers), _noise(step, dim), radius)


def _noise(step: Step, dim: int) -> str:
    on_weights = _number(dim * step.noise_scale)
    if isinstance(step, ObjectiveStep):
        return f"{_number(dim * step.tilt_scale / step.size)} + {on_weights}"
    return on_weights


def _legend(plan: Plan) -> Iterator[str]:
    yield f"No {plan.unit} pays more than ε = {_number(plan.spent)}."
    if plan.neighbors == "add-remove":
        yield f"That ε is for adding or removing one. Replacing a {plan.unit} costs twice as much."
    if plan.perturbs_objective:
        yield "Noise is the expected norm, on the mean gradient + on the weights."
    elif plan.steps:
        yield "Noise is the expected norm, on the weights."
    kinds = {type(choice) for phase in plan.phases for choice in phase.choices}
    if LevelChoice in kinds:
        yield "C, λ, α and noise on the gradient are in units of the privately chosen level."
    if LengthChoice in kinds:
        yield "A short chosen length raises λ, and can only lower the noise."
    if NormChoice in kinds:
        yield "If most rows are sparse, C bounds their ℓ1 norm, whose noise is less than shown."


def _aligned(rows: list[tuple[str, ...]]) -> Iterator[str]:
    full = [row + ("",) * (len(rows[0]) - len(row)) for row in rows]
    columns = [column for column in zip(*full, strict=True) if any(column[1:])]
    widths = [max(map(len, column)) for column in columns]
    for name, *cells in zip(*columns, strict=True):
        padded = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        yield "  ".join([name.ljust(widths[0]), *padded]).rstrip()


def _number(value: float) -> str:
    return f"{value:.3g}"
