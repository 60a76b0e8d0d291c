"""The modelling API: a loss on a domain, planned from public numbers and solved privately."""

from dataclasses import dataclass, replace
from typing import Any, cast

from lipext import _validation
from lipext._errors import ModelError
from lipext._kernel import Kernel
from lipext._kernel.minimization import AnyLoss
from lipext._localization import engine
from lipext._localization.moment import MomentBound
from lipext._localization.plan import Plan
from lipext._localization.schedules import SCHEDULES, make_plan
from lipext._localization.task import Task
from lipext._privacy import Budget, Entropy, spendable
from lipext._release import Release
from lipext._tables.whole import Whole
from lipext._types import Shape
from lipext.domains._base import Domain
from lipext.losses._base import Loss
from lipext.losses._linear_records import LinearRecords
from lipext.solvers import _closed_form, _dispatch
from lipext.solvers._records.screening import screen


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
    """

    loss: Loss
    domain: Domain
    moment: MomentBound | None = None

    def __post_init__(self) -> None:
        _validation.instance("loss", self.loss, Loss, "lipext.losses.Absolute()")
        _validation.instance("domain", self.domain, Domain, "lipext.domains.Ball(5, 1.0)")
        if self.moment is not None:
            _validation.instance("moment", self.moment, MomentBound, "MomentBound(3.0, order=2)")

    def plan(
        self,
        n: int,
        epsilon: float,
        *,
        schedule: str = "auto",
        solver: str = "auto",
        failure_probability: float = 0.05,
    ) -> Plan:
        """Return what `solve` would do with `n` records. This touches no data and spends nothing.

        The other parameters are those of `solve`.
        """
        loss, size = self.loss._on(self.domain), _validation.count("n", n)
        task = self._task(loss, size, epsilon, solver, failure_probability, None)
        return _planned(task, schedule)

    def solve(
        self,
        *data: Any,
        epsilon: float,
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
            The guarantee, for data sets that differ by replacing one record.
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

        Returns
        -------
        Release

        Raises
        ------
        BudgetExceededError
            If `budget` has less than `epsilon` left. Nothing is spent.
        CertificationError
            If no solver can certify a step. Nothing is released.
        """
        epsilon = _validation.epsilon(epsilon)
        _validation.jobs(n_jobs)
        entropy = Entropy(random_state)
        if budget is not None:
            _validation.instance("budget", budget, Budget, "lipext.Budget(1.0)")
            budget.check(epsilon)
        fields = _validation.shaped(data)
        size, shapes = int(fields[0].shape[0]), tuple(tuple(field.shape[1:]) for field in fields)
        loss = self.loss._on(self.domain)
        task = self._task(loss, size, epsilon, solver, failure_probability, shapes)
        plan = _adopted(task, schedule) if isinstance(schedule, Plan) else _planned(task, schedule)
        arrays = _validation.records(fields)
        loss._check(self.domain, arrays)
        records = loss._bind(self.domain.dim, arrays)
        if plan.extension == "closed-form" and not isinstance(records, LinearRecords):
            raise ModelError("the loss is a linear model on one call and not on the next")
        if budget is not None:
            budget.spend(epsilon)
        table: Any
        if plan.extension == "closed-form":
            table = cast(LinearRecords, records).table()
        else:
            table = Whole.of(AnyLoss(screen(records, arrays, self.domain), solver))
        kernel = Kernel(table, spendable(epsilon), entropy)
        backend = "loky" if n_jobs in (None, 1) else engine.backend_for(self)
        w = engine.run(plan, kernel, self.domain, n_jobs=n_jobs, backend=backend, progress=progress)
        return Release(w, plan)

    def _task(
        self,
        loss: Loss,
        size: int,
        epsilon: float,
        solver: str,
        failure_probability: float,
        shapes: tuple[Shape, ...] | None,
    ) -> Task:
        solver = _validation.one_of("solver", solver, _dispatch.SOLVERS)
        return Task(
            size=size,
            epsilon=_validation.epsilon(epsilon),
            geometry=self.domain._geometry,
            moment=self.moment,
            failure_probability=_validation.probability("failure_probability", failure_probability),
            link=loss._link(self.domain.dim, shapes) if solver == "auto" else None,
            solver=solver,
        )


def _planned(task: Task, schedule: str) -> Plan:
    _validation.one_of("schedule", schedule, SCHEDULES)
    _check_limits(task)
    return make_plan(schedule, task)


def _adopted(task: Task, plan: Plan) -> Plan:
    """Return the user's plan if it suits the task. The plan alone fixes the extension."""
    if plan.extension == "localized":
        task = replace(task, link=None)
    elif task.link is None:
        raise ValueError(
            "the plan uses the closed-form extension, which needs a linear model and "
            f"solver='auto'; make one with Problem.plan(..., solver={task.solver!r})"
        )
    _check_limits(task)
    task.check(plan)
    return plan


def _check_limits(task: Task) -> None:
    if task.link is None:
        _dispatch.check_solver(task.solver, task.size, task.geometry.dim)
    else:
        _closed_form.check_dim(task.geometry.dim)
