"""The modelling API: a loss on a domain, planned from public numbers and solved privately."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from lipext import _validation
from lipext._api.building_blocks import check_model
from lipext._api.release import Release
from lipext._api.route import Route, route_of
from lipext._localization.plan import Plan, Unit, with_count
from lipext._localization.population import backend_for
from lipext._policy.schedules import SCHEDULES, make_plan
from lipext._policy.schedules.following import follow
from lipext._policy.schedules.moment import MomentBound
from lipext._policy.schedules.task import Task
from lipext._trusted.arrays import record_arrays, shaped_fields
from lipext._trusted.binding import person_codes
from lipext._trusted.budget import Budget
from lipext._trusted.certificates import dispatch
from lipext._trusted.domains.base import Domain
from lipext._trusted.kernel import Kernel
from lipext._trusted.kernel.census import Census, after_count, check_units, take_census, units_of
from lipext._trusted.layout import FlatFunction
from lipext._trusted.losses.base import Loss
from lipext._trusted.noise import Entropy
from lipext._types import Neighbors, Shape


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
        epsilon, neighbors = _validation.epsilon(epsilon), _validation.neighbors(neighbors)
        _validation.jobs(n_jobs)
        entropy = Entropy(random_state)
        if budget is not None:
            _validation.instance("budget", budget, Budget, "lipext.Budget(1.0)")
            budget.check(epsilon, neighbors=neighbors)
        given, sound = data, None
        if _validation.one_of("nan_policy", nan_policy, ("raise", "omit", "impute")) != "raise":
            from lipext._trusted.frames.fields import mended

            data, groups, sound = mended(self.loss, data, groups)
        fields = shaped_fields(data)
        rows, shapes = int(fields[0].shape[0]), tuple(tuple(field.shape[1:]) for field in fields)
        persons = None if groups is None else person_codes(groups, rows)
        unit: Unit = "record" if persons is None else "person"
        check_units(units := units_of(rows, persons), neighbors)
        # Until a secret size is counted, the least that it can come to finds the model's faults.
        public = units if neighbors == "replace" else None
        census = Census.of(public or 1, epsilon, neighbors)
        task = self._task(census, epsilon, solver, failure_probability, unit)
        route = self._route(shapes, solver)
        plan = _planned(task, route, schedule)
        arrays = record_arrays(fields, grouped=persons is not None, allow_empty=True)
        route.check(arrays, given, public if persons is None else None)
        model = route.model(plan)
        if budget is not None:
            budget.spend(epsilon, label="Problem.solve", neighbors=neighbors)
        if public is None:
            census = take_census(units, epsilon, neighbors, entropy)
            plan = _planned(replace(task, census=census), route, schedule)
            model = route.model(plan)
        model = replace(model, loss_over=route.loss_over)
        table: Any  # Only from here on may the user's function see a record.
        if plan.extension == "closed-form":
            table = route.closed_form(arrays, sound)
        else:
            table, persons = route.general(arrays, persons, solver, sound), None
        kernel = Kernel(table, task.spendable, entropy, persons, census)
        backend = "loky" if n_jobs in (None, 1) else backend_for(self)
        w = follow(
            plan, kernel, route.domain, model, n_jobs=n_jobs, backend=backend, progress=progress
        )
        w = self.domain._layout.unflatten(w.copy())  # No view of a work array.
        return Release(w, with_count(plan, epsilon), seeded=random_state is not None)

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
    return make_plan(schedule, task)


def _adopted(task: Task, route: Route, plan: Plan) -> Plan:
    if task.census.neighbors == "add-remove":
        raise ValueError(
            "with neighbors='add-remove' the plan follows from a noisy count, so schedule must be "
            f"a name, such as {plan.schedule!r}, and not a Plan"
        )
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
