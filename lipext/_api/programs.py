"""Solves an ordinary CVXPY problem privately, once its private arrays are marked."""

import inspect
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import cvxpy as cp
import numpy as np

from lipext import _validation
from lipext._api import solving
from lipext._api.problem import Problem, ProblemJob
from lipext._api.release import Release
from lipext._api.solving import Intake, Job, Request
from lipext._api.statements import Stated
from lipext._errors import ModelError, SmallSampleWarning
from lipext._localization.plan import Plan, with_count
from lipext._policy.programs.pipeline import TOO_SMALL, Pipeline, Run, is_adaptive
from lipext._policy.schedules import SCHEDULES
from lipext._trusted.binding import person_codes
from lipext._trusted.budget import Budget, spendable
from lipext._trusted.domains.base import Delegating
from lipext._trusted.domains.conic.extent import UnboundedError
from lipext._trusted.domains.recognition import recognize
from lipext._trusted.guard import contained
from lipext._trusted.kernel import Kernel
from lipext._trusted.kernel.census import COUNT_SHARE, Census, after_count, units_of
from lipext._trusted.leaks import level_of_caller
from lipext._trusted.noise import Entropy
from lipext._trusted.programs import Private, Reading, read
from lipext._trusted.programs.private import records_of
from lipext._trusted.rows.totals import Entries
from lipext._types import Array, Neighbors

__all__ = ["Private", "plan", "solve"]

#: Options of CVXPY's own solve that change nothing but its speed or its output.
_IDLE_OPTIONS = ("warm_start", "canon_backend", "enforce_dpp", "ignore_dpp", "bibtex")
#: Those that ask for another kind of problem, or for derivatives in the data.
_OTHER_KINDS = ("gp", "qcp", "nlp", "requires_grad")
_FIELD = re.compile(r"data\[(\d+)\]")
_FOR_BLANKS = "Pass nan_policy='omit' to give such records no say"
_FOR_TEXT = (
    "Turn text and dates into numbers before you mark the array, by levels and an origin that you "
    "know without looking, as in pd.Categorical(day, categories=DAYS).codes or "
    "(date - START).dt.days. Once only blanks are left, pass nan_policy='omit'; it would give no "
    "say to a record with text either"
)
#: The noise of a count passes this many times its scale with a chance of 10⁻¹³.
_COUNT_ERRORS = 30


def solve(
    problem: cp.Problem,
    *,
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
    """Solve a CVXPY problem under ε-differential privacy, and set the values of its variables.

    Its records are the rows of its `Private` arrays. They need no scaling, and the variables need
    no bounds. ``problem.solve(method="lipext", epsilon=...)`` does the same. There
    ``verbose=True`` shows the progress, and a solver of CVXPY, such as ``cp.ECOS``, is ignored.

    `problem.value`, the duals, and a variable with one entry for each record stay None, since they
    would reveal the records.

    Parameters
    ----------
    problem : cvxpy.Problem
        Its objective is made of public terms and of sums, means or norms over the records.
    epsilon : float
        The guarantee, for data sets that differ in one record.
    schedule, solver : str, default "auto"
        Any other needs constraints that bound the variables, and scales no columns.

    The other parameters are those of `Problem.solve`.

    Returns
    -------
    Release
        Its `w` is a dict of the variables' values, by their names.

    Raises
    ------
    ModelError
        If the problem cannot be solved privately. Nothing is spent.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> age = rng.uniform(20, 65, 10_000)
    >>> wage = 5_000 + 900 * age + 8_000 * rng.standard_t(2, 10_000)
    >>> slope, base = cp.Variable(), cp.Variable()
    >>> errors = slope * Private(age) + base - Private(wage)
    >>> release = solve(cp.Problem(cp.Minimize(cp.norm1(errors))), epsilon=1.0)
    >>> bool(800 < slope.value < 1_000)
    True
    """
    request = Request(
        epsilon=epsilon,
        groups=_unmarked(groups),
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
    reading = _read(problem, request)
    job_for = cache(partial(_job, reading, request))
    with _naming(reading.names):
        w, made = solving.solve(lambda census, _: job_for(census), reading.fields, request, "solve")
    reading.assign(w := w[: reading.dim])
    if TOO_SMALL in made.notes:
        warnings.warn(TOO_SMALL, SmallSampleWarning, stacklevel=level_of_caller())
    return Release(reading.values(w), _for_variables(made, reading), random_state is not None)


def plan(
    problem: cp.Problem,
    *,
    epsilon: float,
    groups: Any = None,
    neighbors: Neighbors = "replace",
    n: int | None = None,
    schedule: str = "auto",
    solver: str = "auto",
    failure_probability: float = 0.05,
) -> Plan:
    """Return what `solve` would do. This reads no value of a `Private` array, and spends nothing.

    Parameters
    ----------
    n : int, optional
        The number of records, or with `groups` of persons, to plan for. By default it is the true
        one. With ``neighbors="add-remove"`` that is secret, so give a public guess.

    The other parameters are those of `solve`.
    """
    request = Request(
        epsilon=epsilon,
        groups=_unmarked(groups),
        neighbors=neighbors,
        schedule=schedule,
        solver=solver,
        failure_probability=failure_probability,
    )
    reading = _read(problem, request)
    if n is None:
        if neighbors == "add-remove":
            raise ValueError(
                "with neighbors='add-remove' the number of records is secret, and a plan shows it. "
                "Pass a public guess at it as n="
            )
        rows = reading.fields[0].shape[0]
        n = units_of(rows, None if groups is None else person_codes(request.groups, rows))
    census = Census.of(_validation.count("n", n), request.epsilon, neighbors)
    with _naming(reading.names):
        made = _job(reading, request, census).plan
    return _for_variables(with_count(made, request.epsilon), reading)


def _solve_method(
    problem: cp.Problem, solver: Any = None, *, verbose: bool = False, **options: Any
) -> Release:
    """Serve ``problem.solve(method="lipext")``, whose call may still have CVXPY's options."""
    frame = inspect.currentframe()
    if frame and frame.f_back and frame.f_back.f_code.co_name == "_solve_solver_path":
        raise TypeError("solver_path would spend epsilon once for each solver; leave it out")
    own = inspect.signature(solve).parameters
    for name, value in options.items():
        if name in _OTHER_KINDS and value:
            raise ModelError(
                f"{name}=True cannot be private; state a DCP problem, and leave it out"
            )
        if name not in (*own, *_IDLE_OPTIONS, *_OTHER_KINDS):
            raise TypeError(
                f"lipext has no option {name!r}, and sets its solvers' tolerances itself. Leave it "
                f"out, or use one of {', '.join([*own][1:])}"
            )
    if "epsilon" not in options:
        raise TypeError('state the guarantee, as in problem.solve(method="lipext", epsilon=1.0)')
    kept = {name: value for name, value in options.items() if name in own}
    is_cvxpys = solver is None or solver in cp.settings.SOLVERS
    return solve(problem, solver="auto" if is_cvxpys else solver, **{"progress": verbose, **kept})


cp.Problem.register_solve("lipext", _solve_method)


@contextmanager
def _naming(names: Sequence[str]) -> Iterator[None]:
    """Call the fields by their names in an error, and say how to mend one that holds no numbers."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if _FIELD.search(text := str(error)):
            if re.match(rf"{_FIELD.pattern} (contains|has masked)", text):
                text = f"{text}. {_FOR_BLANKS}"
            elif re.match(rf"{_FIELD.pattern} must hold real", text):
                text = f"{text}. {_FOR_TEXT}"
            error.args = (_FIELD.sub(lambda match: names[int(match[1])], text),)
        raise


def _unmarked(groups: Any) -> Any:
    if isinstance(groups, str):
        raise TypeError(f"groups takes a column and not its name; pass groups=table[{groups!r}]")
    return records_of(groups) if isinstance(groups, Private) else groups


def _read(problem: cp.Problem, request: Request) -> Reading:
    if not isinstance(problem, cp.Problem):
        hint = "; call its own solve method" if isinstance(problem, Problem) else ""
        raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}{hint}")
    if not isinstance(request.schedule, Plan):
        _validation.one_of("schedule", request.schedule, SCHEDULES)
    return read(problem, secret_size=request.has_secret_size, lifts=_is_adaptive(request))


def _is_adaptive(request: Request) -> bool:
    """Say whether the user has left the schedule and the solver to the program's own fit."""
    schedule = request.schedule
    is_own = is_adaptive(schedule) if isinstance(schedule, Plan) else schedule == "auto"
    return is_own and request.solver == "auto"


def _for_variables(made: Plan, reading: Reading) -> Plan:
    """Count the weights as a release holds them, with both halves of a symmetric matrix."""
    return replace(made, dim=sum(variable.size for variable in reading.variables))


def _job(reading: Reading, request: Request, census: Census) -> Job:
    stated = Stated.of(reading.statement(census.size), reading.dim, reading.shapes)
    stated.check()
    route, schedule, means = stated.route(), request.schedule, reading.constants
    # A noisy count comes after the budget is charged, so only a size that is sure may refuse.
    doubt = 0 if census.neighbors == "replace" else _COUNT_ERRORS / COUNT_SHARE / request.epsilon
    obstacle = route.obstacle(int(max(census.size - doubt, 1)))
    terms = [] if means is None else [lambda _, *record: means(*record)]
    constants = Entries.traced(terms, stated.dim, reading.shapes)
    has_totals = bool(stated.moments.count or stated.terms.count)
    if stated.is_public and not has_totals and not constants.count:
        raise ModelError(
            "the private arrays only add a constant to the objective, and have no say in the "
            "variables; leave them out, and solve the problem without lipext"
        )
    if obstacle or not _is_adaptive(request):
        reason = obstacle or "a schedule or a solver is named"
        if has_totals or constants.count:
            raise ModelError(f"a mean in a constraint or a norm cannot be heeded, as {reason}")
        return _as_problem(stated, request, census, reason)
    epsilon = after_count(request.epsilon, census.neighbors)
    pipeline = Pipeline.of(route, census, epsilon, request.unit)
    pipeline = replace(pipeline, has_totals=has_totals, constants=constants.count)
    if isinstance(schedule, Plan) and schedule != _for_variables(pipeline.plan, reading):
        raise ValueError("the plan was made for another solve; make one with lipext.plan")
    return _ProgramJob(reading, request, stated, constants, pipeline)


def _as_problem(stated: Stated, request: Request, census: Census, reason: str) -> Job:
    """Return the job of a `Problem` in the weights as they are."""
    route = stated.route()
    try:
        domain = Delegating(recognize(stated.first.cones), "the problem's constraints")
    except UnboundedError:
        raise ModelError(
            f"the variables need bounds, such as cp.norm(w) <= 10, because {reason}"
        ) from None
    problem = Problem(route.loss, domain, penalty=route.penalty)
    if isinstance(request.schedule, Plan):
        request = replace(request, schedule=replace(request.schedule, dim=stated.dim))
    return ProblemJob.of(problem, request, census, problem._route(stated.shapes, request.solver))


@dataclass(frozen=True, eq=False, repr=False)
class _ProgramJob:
    reading: Reading
    request: Request
    stated: Stated
    constants: Entries
    pipeline: Pipeline

    @property
    def plan(self) -> Plan:
        return self.pipeline.plan

    def check(self, arrays: tuple[Array, ...], given: Sequence[Any], size: int | None) -> None:
        """Reading the problem has judged all that it holds."""

    def run(self, intake: Intake, entropy: Entropy) -> Array:
        (arrays, persons, sound), stated, pipeline = intake, self.stated, self.pipeline
        rows, epsilon = stated.route().rows(arrays, sound), spendable(pipeline.epsilon)
        kernel = Kernel(rows, epsilon, entropy, persons, pipeline.census)
        run = Run(pipeline, kernel, sound is not None, self.request.progress)
        is_public = stated.is_public and not pipeline.has_totals
        if self.constants.count:
            stated = self._restated(run.means(self.constants, is_last=is_public))
        if is_public:
            return stated.public_solution(self.stated.inner_point())
        return run.fit(stated.first, totals=stated if pipeline.has_totals else None)

    def _restated(self, means: Array) -> Stated:
        """Return the program with its released means.

        Noise may leave it undefined, as in the logarithm of a rare share. The means then move
        towards the ones with which the program was checked, as little as mends that.
        """
        for part in (0.0, *2.0 ** np.arange(-12, 0)):
            with contained():
                moved = means + part * (1 - means)
                statement = self.reading.statement(self.pipeline.census.size, moved)
                (stated := replace(self.stated, statement=statement)).check()
                return stated
        return self.stated
