"""A plan: everything that a fit will do with ε, fixed from public numbers alone."""

from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate
from typing import Literal, TypeAlias

from lipext._localization.phases import Phase, Spend
from lipext._localization.printing import describe
from lipext._trusted.budget.budget import spendable
from lipext._trusted.kernel.steps import ObjectiveStep, Step
from lipext._trusted.noise import round_up
from lipext._validation import count, one_of, positive, sequence, settle

Extension: TypeAlias = Literal["localized", "closed-form"]

Unit: TypeAlias = Literal["record", "person"]

PRIVACY_UNIT = "one record replaced; the number of records is public"
_PRIVACY_UNITS = {
    "record": PRIVACY_UNIT,
    "person": "all of one person's records replaced; only the number of persons is public",
}


@dataclass(frozen=True, kw_only=True, repr=False)
class Plan:
    """What a fit does with its ε. Print it for a table of the steps.

    A plan depends on no record, so it is safe to publish. It cannot be built so as to spend more
    than its `epsilon`.

    Attributes
    ----------
    size, dim : int
        The numbers of units and of weights, n and d.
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
        An estimator's mechanisms, each with its `purpose` and `epsilon`.
    notes : tuple of str
        What the plan guarantees, and warnings such as that n is too small.
    unit : {"record", "person"}
        What `size` counts, and what two neighbouring data sets differ in.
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

    def __post_init__(self) -> None:
        settle(self, count, "size", "dim")
        settle(self, positive, "epsilon")
        settle(self, sequence, "phases", "spends", "notes")
        one_of("extension", self.extension, ("localized", "closed-form"))
        one_of("unit", self.unit, tuple(_PRIVACY_UNITS))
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
        return _PRIVACY_UNITS[self.unit]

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

    def __repr__(self) -> str:
        return (
            f"<Plan {self.schedule!r}: {self.size} {self.unit}s, {self.dim} weights, "
            f"epsilon={self.epsilon:g}, {len(self.steps)} steps>"
        )

    def __str__(self) -> str:
        return describe(self)
