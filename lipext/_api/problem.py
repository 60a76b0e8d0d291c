"""The modelling API: a loss on a domain, planned from public numbers and solved privately."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, cast

from lipext import _validation
from lipext._api.building_blocks import check_model
from lipext._api.release import Release
from lipext._api.route import Route, route_of
from lipext._api.solving import Intake, Request, solve
from lipext._localization.plan import Plan, Unit, with_count
from lipext._localization.population import backend_for
from lipext._policy.programs.formulation import Formulation
from lipext._policy.programs.pipeline import Pipeline, Run, is_adaptive
from lipext._policy.schedules import SCHEDULES, make_plan
from lipext._policy.schedules.following import follow
from lipext._policy.schedules.loose import tightened
from lipext._policy.schedules.moment import MomentBound
from lipext._policy.schedules.task import IS_LOOSE, Task
from lipext._trusted.budget import Budget
from lipext._trusted.certificates import dispatch
from lipext._trusted.cones import ConeSet
from lipext._trusted.domains.base import Domain
from lipext._trusted.kernel import Kernel
from lipext._trusted.kernel.census import Census, after_count
from lipext._trusted.layout import FlatFunction
from lipext._trusted.losses.base import Loss
from lipext._trusted.noise import Entropy
from lipext._types import Array, Neighbors, Shape


@dataclass(frozen=True)
class Problem:
    """Minimise the expected loss over a domain, under pure ε-differential privacy.

    Parameters
    ----------
    loss : Loss
        One record's loss, from `lipext.losses`.
    domain : Domain
        The set in which the weights lie, from `lipext.domains`.
    moment : MomentBound, optional
        A public guess of how steep the loss is. Without it, the steepness is chosen privately.
    penalty : callable, optional
        ``penalty(w)`` returns a convex CVXPY scalar, which is added to the mean loss. It is public,
        so it is not extended and costs no ε. Terms of a declared loss that use no record are
        treated in the same way.
    """

    loss: Loss
    domain: Domain
    moment: MomentBound | None = None
    penalty: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        check_model(self.loss, self.domain)
        if self.moment is not None:
            _validation.instance("moment", self.moment, MomentBound, "MomentBound(3.0, order=2)")
        if not (self.penalty is None or callable(self.penalty)):
            raise TypeError(
                "penalty must be a function of the weights, such as lambda w: 0.1 * cp.norm1(w), "
                f"not {type(self.penalty).__name__}"
            )

    def plan(
        self,
        n: int,
        epsilon: float,
        *,
        schedule: str = "auto",
        solver: str = "auto",
        failure_probability: float = 0.05,
        unit: Unit = "record",
        shapes: Sequence[Any] | None = None,
        neighbors: Neighbors = "replace",
    ) -> Plan:
        """Return what `solve` would do with `n` records. This touches no data and spends nothing.

        Parameters
        ----------
        unit : {"record", "person"}, default "record"
            What `n` counts. A solve with `groups` follows the plan for its number of persons.
        shapes : list of shapes, optional
            The shape of each field of one record, such as ``[(10,), ()]``. Without it, shapes that
            suit a declared loss are guessed.
        neighbors : {"replace", "add-remove"}, default "replace"
            With "add-remove", this is the plan that `solve` follows if its noisy count is `n`.

        The other parameters are those of `solve`.
        """
        _validation.one_of("unit", unit, ("record", "person"))
        _validation.one_of("schedule", schedule, SCHEDULES)
        fields = None if shapes is None else _field_shapes(shapes)
        epsilon, neighbors = _validation.epsilon(epsilon), _validation.neighbors(neighbors)
        census = Census.of(_validation.count("n", n), epsilon, neighbors)
        task = self._task(census, epsilon, solver, failure_probability, unit)
        return with_count(_planned(task, self._route(fields, solver), schedule), epsilon)

    def solve(
        self,
        *data: Any,
        epsilon: float,
        groups: Any = None,
        neighbors: Neighbors = "replace",
        nan_policy: str = "raise",
        schedule: str | Plan = "auto",
        solver: str = "auto",
        failure_probability: float = 0.05,
        budget: Budget | None = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> Release:
        """Return ε-differentially private weights.

        Parameters
        ----------
        *data : arrays
            Record i is row i of every array.
        epsilon : float
            The guarantee, for data sets that differ in one record.
        groups : array of shape (n,), optional
            Each row's person. ε then covers all of one person's rows, however many. Each person
            counts as the mean loss of their rows.
        neighbors : {"replace", "add-remove"}, default "replace"
            "replace" hides a record's values, and takes the number of records, or of persons, as
            public. "add-remove" hides whether it is there at all, and plans from a noisy count. The
            two ε are different promises.
        nan_policy : {"raise", "omit", "impute"}, default "raise"
            Whether a malformed record is refused, which reveals that there is one. With either of
            the others it has zero loss and still counts in n, and the loss never sees it. A row
            whose person is blank is left out altogether.
        schedule : {"auto", "localized", "paper"} or Plan, default "auto"
            How to divide the records and ε among the steps.
        solver : str, default "auto"
            "auto", "clarabel", "ecos", "cutting-plane", "subgradient" or "dual-subgradient". If it
            cannot certify a step, the next solver gets the same objective.
        failure_probability : float, default 0.05
            The paper's δ: how often a schedule's bound on the risk may fail. It has no bearing on
            privacy.
        budget : Budget, optional
            Charged `epsilon` once the input has passed its checks, whether or not the solve ends.
        random_state : int, Generator or RandomState, optional
            For experiments only: whoever knows it, or sees two fits that share it, can remove the
            noise.
        n_jobs : int, optional
            The number of processes for the blocks of a phase, as in joblib.
        progress : bool, default False
            Whether to show a bar over the plan's steps.

        Raises
        ------
        BudgetExceededError
            If `budget` has less than `epsilon` left. Nothing is spent.
        CertificationError
            If neither a solver nor the plain method behind it can certify a step, as with a black
            box that is not convex. Nothing is released.
        """
        request = Request(
            epsilon=epsilon,
            groups=groups,
            neighbors=neighbors,
            nan_policy=nan_policy,
            schedule=schedule,
            solver=solver,
            failure_probability=failure_probability,
            budget=budget,
            random_state=random_state,
            n_jobs=n_jobs,
            progress=progress,
        )
        route_for = cache(partial(self._route, solver=solver))

        def job_for(census: Census, shapes: tuple[Shape, ...]) -> ProblemJob:
            return ProblemJob.of(self, request, census, route_for(shapes))

        w, plan = solve(job_for, data, request, "Problem.solve", self.loss)
        w = self.domain._layout.unflatten(w.copy())  # No view of a work array.
        return Release(w, plan, seeded=random_state is not None)

    def _task(
        self, census: Census, epsilon: float, solver: str, failure_probability: float, unit: Unit
    ) -> Task:
        return Task(
            census=census,
            epsilon=after_count(epsilon, census.neighbors),
            geometry=self.domain._geometry,
            moment=self.moment,
            failure_probability=_validation.probability("failure_probability", failure_probability),
            solver=_validation.one_of("solver", solver, dispatch.SOLVERS),
            unit=unit,
        )

    def _route(self, shapes: tuple[Shape, ...] | None, solver: str) -> Route:
        penalty = None if self.penalty is None else FlatFunction(self.penalty, self.domain._layout)
        route = route_of(self.loss._on(self.domain), penalty, self.domain, shapes)
        # With a named solver, the loss keeps its public terms.
        return route if solver == "auto" else replace(route, split=None)


@dataclass(frozen=True, eq=False)
class ProblemJob:
    """The solve of a `Problem`, for one census."""

    problem: Problem
    request: Request
    task: Task
    route: Route
    plan: Plan

    @classmethod
    def of(cls, problem: Problem, request: Request, census: Census, route: Route) -> "ProblemJob":
        options = request.solver, request.failure_probability, request.unit
        task = problem._task(census, request.epsilon, *options)
        return cls(problem, request, task, route, _planned(task, route, request.schedule))

    def check(self, arrays: tuple[Array, ...], given: Sequence[Any], size: int | None) -> None:
        self.route.check(arrays, given, size)
        if self.plan.extension != "closed-form":
            self.route.model(self.plan)  # It refuses a penalty that is too steep.

    def run(self, intake: Intake, entropy: Entropy) -> Array:
        (arrays, persons, sound), route, task = intake, self.route, self.task
        if self.plan.extension != "closed-form":
            table = route.general(arrays, persons, self.request.solver, sound)
            return self._follow(Kernel(table, task.spendable, entropy, None, task.census))
        kernel = Kernel(route.rows(arrays, sound), task.spendable, entropy, persons, task.census)
        terms = kernel.map(partial(route.terms, route.plane)).kept(0)
        if not is_adaptive(self.plan):
            return self._follow(terms)
        public = route.public_terms(tuple(array.shape[1:] for array in arrays))
        formulation = Formulation(route, cast(ConeSet, route.domain._cones()), public)
        run = Run(_pipeline(task, route), kernel, sound is not None, self.request.progress)
        if run.is_scaled(formulation):
            return self._replanned(kernel, route.domain)._follow(terms)
        return route.domain._nearest(run.fit(formulation, route.domain._center))

    def _replanned(self, kernel: Kernel[Any], domain: Domain) -> "ProblemJob":
        """Return the job of fixed steps that spend what is left, on a domain that is not loose."""
        route, is_general = replace(self.route, domain=domain), self.plan.route == "general"
        task = replace(
            self.task,
            epsilon=kernel.remaining,
            geometry=domain._geometry,
            growth=None if is_general else route.growth,
            penalized=bool(route.penalties),
            may_be_loose=False,
        )
        return replace(self, task=task, route=route, plan=make_plan("auto", task))

    def _follow(self, kernel: Kernel[Any]) -> Array:
        route, plan, n_jobs = self.route, self.plan, self.request.n_jobs
        if plan.spends and plan.spends[0].purpose == IS_LOOSE:
            part = tightened(self.task, kernel, route.domain, plan.spends[0].epsilon)
            return route.domain._nearest(self._replanned(kernel, part)._follow(kernel))
        return follow(
            plan,
            kernel,
            route.domain,
            replace(route.model(plan), loss_over=route.loss_over),
            n_jobs=n_jobs,
            backend="loky" if n_jobs in (None, 1) else backend_for(self.problem),
            progress=self.request.progress,
        )


def _planned(task: Task, route: Route, schedule: str | Plan) -> Plan:
    """Make a plan, or check the user's. A plan alone fixes the extension."""
    task = replace(task, penalized=bool(route.penalties))
    if isinstance(schedule, Plan):
        return _adopted(task, route, schedule)
    _validation.one_of("schedule", schedule, SCHEDULES)
    # The proved bounds on the risk need an exact Lipschitz extension, which a table is not.
    if task.solver == "auto" and (schedule == "auto" or route.link is not None):
        obstacle = route.obstacle(task.size)
        task = replace(task, obstacle=obstacle, growth=None if obstacle else route.growth)
    _check_limits(task)
    # A moment bound states the scale, and a linear objective has no curvature to even out.
    is_linear = task.growth == "affine" and not task.penalized
    needs_scaling = task.growth is not None and task.moment is None and not is_linear
    if schedule == "auto" and needs_scaling and task.geometry.diameter > 0:
        pipeline = _pipeline(task, route)
        if pipeline.is_cheap and route.domain._cones() is not None:
            return pipeline.plan
    return make_plan(schedule, task)


def _pipeline(task: Task, route: Route) -> Pipeline:
    return replace(Pipeline.of(route, task.census, task.epsilon, task.unit), has_domain=True)


def _adopted(task: Task, route: Route, plan: Plan) -> Plan:
    if task.census.neighbors == "add-remove":
        raise ValueError(
            "with neighbors='add-remove' the plan follows from a noisy count, so schedule must be "
            f"a name, such as {plan.schedule!r}, and not a Plan"
        )
    if is_adaptive(plan):
        task.check_sizes(plan)
        if plan != _planned(task, route, "auto"):
            raise ValueError("the plan was made for another model; make one with Problem.plan")
        return plan
    if plan.extension == "closed-form":
        covered = route.link is not None or plan.has_free_curvature
        if task.solver != "auto" or not covered or route.obstacle(task.size):
            raise ValueError(
                "the plan uses closed-form terms, which need solver='auto' and a model like the "
                f"plan's own; make one with Problem.plan(..., solver={task.solver!r})"
            )
        task = replace(task, growth=route.growth)
    _check_limits(task)
    task.check(plan)
    return plan


def _check_limits(task: Task) -> None:
    if task.growth is None:
        dispatch.check_solver(task.solver, task.size, task.geometry.dim)


def _field_shapes(shapes: Sequence[Any]) -> tuple[Shape, ...]:
    if not isinstance(shapes, tuple | list) or not all(isinstance(s, tuple | list) for s in shapes):
        raise TypeError(
            "shapes must list one tuple for each field of a record, such as [(10,), ()]"
        )
    return tuple(tuple(_validation.count("each length in shapes", k) for k in s) for s in shapes)
