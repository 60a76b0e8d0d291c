"""What every solve does: check its arguments and data, charge the budget, and count the units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from lipext import _validation
from lipext._localization.plan import Plan, Unit, with_count
from lipext._trusted.arrays import record_arrays, shaped_fields
from lipext._trusted.binding import person_codes
from lipext._trusted.budget import Budget
from lipext._trusted.certificates.dispatch import SOLVERS
from lipext._trusted.kernel.census import Census, check_units, take_census, units_of
from lipext._trusted.losses.base import Loss
from lipext._trusted.noise import Entropy
from lipext._types import Array, Index, Mask, Neighbors, Shape


class Intake(NamedTuple):
    """The records of one solve, with each row's person and whether it is well formed."""

    arrays: tuple[Array, ...]
    persons: Index | None
    sound: Mask | None


@dataclass(frozen=True, kw_only=True)
class Request:
    """The keywords of a solve. `Problem.solve` explains them."""

    epsilon: float
    groups: Any = None
    neighbors: Neighbors = "replace"
    nan_policy: str = "raise"
    schedule: str | Plan = "auto"
    solver: str = "auto"
    failure_probability: float = 0.05
    budget: Budget | None = None
    random_state: Any = None
    n_jobs: int | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "epsilon", _validation.epsilon(self.epsilon))
        _validation.neighbors(self.neighbors)
        _validation.jobs(self.n_jobs)
        _validation.one_of("solver", self.solver, SOLVERS)
        _validation.probability("failure_probability", self.failure_probability)
        _validation.one_of("nan_policy", self.nan_policy, ("raise", "omit", "impute"))
        if self.budget is not None:
            _validation.instance("budget", self.budget, Budget, "lipext.Budget(1.0)")

    @property
    def unit(self) -> Unit:
        return "record" if self.groups is None else "person"

    @property
    def has_secret_size(self) -> bool:
        """Whether the number of rows must stay out of all that is released."""
        return self.groups is not None or self.neighbors == "add-remove"


class Job(Protocol):
    """A solve as planned for one census. Making it refuses what public facts can refuse."""

    @property
    def plan(self) -> Plan: ...

    def check(self, arrays: tuple[Array, ...], given: Sequence[Any], size: int | None) -> None:
        """Refuse a model that holds the data, as `Binding.check` does."""

    def run(self, intake: Intake, entropy: Entropy) -> Array:
        """Return the flat weights. Only from here on may the user's function see a record."""


def solve(
    job_for: Callable[[Census, tuple[Shape, ...]], Job],
    data: Sequence[Any],
    request: Request,
    label: str,
    loss: Loss | None = None,
) -> tuple[Array, Plan]:
    """Return private weights and their plan. A built-in `loss` may know more malformed records."""
    epsilon, neighbors, budget = request.epsilon, request.neighbors, request.budget
    entropy = Entropy(request.random_state)
    if budget is not None:
        budget.check(epsilon, neighbors=neighbors)
    given, groups, sound = data, request.groups, None
    if request.nan_policy != "raise":
        from lipext._trusted.frames.fields import mended

        data, groups, sound = mended(loss, data, groups)
    fields = shaped_fields(data)
    rows, shapes = int(fields[0].shape[0]), tuple(tuple(field.shape[1:]) for field in fields)
    persons = None if groups is None else person_codes(groups, rows)
    check_units(units := units_of(rows, persons), neighbors)
    # Until a secret size is counted, the least that it can come to finds the model's faults.
    job = job_for(Census.of(units if neighbors == "replace" else 1, epsilon, neighbors), shapes)
    arrays = record_arrays(fields, grouped=persons is not None, allow_empty=True)
    job.check(arrays, given, None if request.has_secret_size else rows)
    if budget is not None:
        budget.spend(epsilon, label=label, neighbors=neighbors)
    if neighbors != "replace":
        job = job_for(take_census(units, epsilon, neighbors, entropy), shapes)
    return job.run(Intake(arrays, persons, sound), entropy), with_count(job.plan, epsilon)
