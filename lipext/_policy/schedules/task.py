"""The public numbers that a schedule starts from, and the steps that floating point allows."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from lipext._localization import floors
from lipext._localization.plan import Phase, Plan, Unit
from lipext._policy import settings
from lipext._policy.schedules.moment import MomentBound
from lipext._search.subgradient import PRACTICAL_ITERATIONS, acceleration
from lipext._trusted.budget import spendable
from lipext._trusted.certificates import dispatch
from lipext._trusted.domains.base import Geometry
from lipext._trusted.kernel.census import Census
from lipext._trusted.kernel.steps import OutputStep
from lipext._trusted.losses.links import Growth

LAST_CHECK = "check against the centre"
IS_LOOSE = "whether the domain is loose"
TOO_SMALL = (
    "n is too small to learn anything at this ε: expect weights no better than the domain's "
    "centre. More records, a larger ε or fewer weights would help."
)
_PENALIZED = (
    "The penalty is public: it is not extended and costs no ε. It may raise α, and any bound on "
    "the risk leaves out its slope times the last noise."
)


@dataclass(frozen=True, kw_only=True)
class Task:
    """What a schedule may know.

    Attributes
    ----------
    epsilon : float
        What the count has left.
    growth : str or None
        How the slopes of closed-form terms behave. None stands for the general route.
    penalized : bool
        Whether there is a public penalty.
    obstacle : str
        Why the route is the general one, unless the user chose it.
    may_be_loose : bool
        Whether the domain is as the user gave it, with no look at the records.
    """

    census: Census
    epsilon: float
    geometry: Geometry
    moment: MomentBound | None = None
    failure_probability: float = 0.05
    growth: Growth | None = None
    solver: str = "auto"
    unit: Unit = "record"
    penalized: bool = False
    obstacle: str = ""
    may_be_loose: bool = True

    @property
    def size(self) -> int:
        return self.census.size

    @property
    def evidence(self) -> float:
        return self.census.worth * self.epsilon

    @property
    def spendable(self) -> float:
        """The ε to divide among the steps."""
        return spendable(self.epsilon)

    @property
    def is_curved(self) -> bool:
        """Whether the closed-form terms can have any curvature."""
        return self.growth != "affine"

    @property
    def is_ample(self) -> bool:
        """Whether the evidence is enough for an early round to teach a later one."""
        return self.evidence >= settings.AMPLE * self.geometry.dim

    @property
    def least_radius(self) -> float:
        """The smallest ball that the search may be localized to."""
        return 1000 * self.geometry.tolerance

    def output_step(
        self,
        *,
        size: int,
        epsilon: float,
        lipschitz: float,
        regularization: float,
        accuracy: float,
        within: float | None = None,
        least_noise: float = 0.0,
    ) -> OutputStep:
        """Return a step over a ball of radius `within`, as accurate as asked if that can be."""
        census = self.census if size == self.size else self.census.part(size)
        step = OutputStep(
            size=size,
            neighbors=census.neighbors,
            crowding=census.crowding,
            epsilon=epsilon,
            lipschitz=lipschitz,
            regularization=regularization,
            accuracy=accuracy,
            curvature=None if self.growth is None else float(self.is_curved),
            least_noise=least_noise,
        )
        return floors.certifiable(step, self.geometry, within)

    def plan(self, schedule: str, phases: Iterable[Phase], notes: Iterable[str] = ()) -> Plan:
        """Assemble a plan. It notes by itself if it has no steps, or an impractical solver."""
        phases, notes = tuple(phases), tuple(notes)
        if not phases and TOO_SMALL not in notes and self.geometry.diameter > 0:
            notes += (TOO_SMALL,)
        return Plan(
            size=self.size,
            dim=self.geometry.dim,
            epsilon=self.epsilon,
            schedule=schedule,
            extension="localized" if self.growth is None else "closed-form",
            phases=phases,
            notes=(*self._model_notes(), *notes, *self._solver_notes(phases)),
            unit=self.unit,
            neighbors=self.census.neighbors,
        )

    def check_sizes(self, plan: Plan) -> None:
        """Refuse a plan that was made for other public numbers."""
        for name, planned, actual in (
            ("unit of privacy", plan.unit, self.unit),
            ("relation of neighbors", plan.neighbors, self.census.neighbors),
            (f"number of {self.unit}s", plan.size, self.size),
            ("number of weights", plan.dim, self.geometry.dim),
            ("epsilon", plan.epsilon, self.epsilon),
        ):
            if planned != actual:
                raise ValueError(f"the plan's {name} is {planned}, but this solve's is {actual}")

    def check(self, plan: Plan) -> None:
        """Refuse a plan that was made for another problem."""
        self.check_sizes(plan)
        if not {spend.purpose for spend in plan.spends} <= {IS_LOOSE, LAST_CHECK}:
            raise ValueError("this is an estimator's plan; make one with Problem.plan")
        if self.unit == "person" and plan.perturbs_objective and not plan.has_free_curvature:
            raise ValueError("the plan's steps do not cover persons; make one with Problem.plan")
        if self.is_curved and any(step.curvature == 0 for step in plan.steps):
            raise ValueError("the plan was made for an affine loss; make one with Problem.plan")
        if not all(1e-60 < s.lipschitz < 1e60 and (s.curvature or 0) < 1e150 for s in plan.steps):
            raise ValueError("the plan's numbers could overflow; make one with Problem.plan")
        for phase in plan.phases:
            for step, within in floors.with_balls(phase.rounds):
                lost = self.geometry.diameter == 0 or (within or math.inf) < self.least_radius
                if lost or step.accuracy < floors.floor(step, self.geometry, within):
                    raise ValueError(
                        "the plan asks for more accuracy than floating point allows on this "
                        "domain; make one with Problem.plan"
                    )

    def _model_notes(self) -> Iterator[str]:
        if self.obstacle:
            yield f"The general route is less accurate. It is taken because {self.obstacle}."
        if self.penalized:
            yield _PENALIZED

    def _solver_notes(self, phases: tuple[Phase, ...]) -> tuple[str, ...]:
        bounds = [
            dispatch.iteration_bound(
                self.solver, s.size, self.geometry, s.lipschitz, s.regularization, s.accuracy
            )
            for phase in phases
            for s in phase.rounds
        ]
        worst = max((bound for bound in bounds if bound is not None), default=None)
        if worst is None:
            return ()
        note = f"The paper's iteration bound for {self.solver!r} is {worst:.3g} for one step."
        if worst > PRACTICAL_ITERATIONS:
            note += " That is impractical."
        return (f"{note} {acceleration(self.solver, self.geometry.dim)}",)
