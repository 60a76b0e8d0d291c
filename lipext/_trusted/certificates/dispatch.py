"""The gate of the general route: searches are tried in turn, and only a certified point passes.

In a private solve the ellipsoid method comes last. The limits of the searches, and the accuracy
that they can prove, are judged from public numbers alone.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from lipext import _validation
from lipext._errors import CertificationError
from lipext._search import backends
from lipext._search.cone_programs import joint_program
from lipext._search.cutting_plane import CUTTING_PLANE, cutting_plane
from lipext._search.subgradient import dual_subgradient, subgradient
from lipext._trusted.certificates.mixtures import by_ellipsoids
from lipext._trusted.certificates.objective import NOT_CONVEX, ExtendedObjective, Minimum
from lipext._trusted.certificates.oracle import LARGEST_TABLE, backward_error
from lipext._trusted.certificates.referee import Referee
from lipext._trusted.certificates.steep_records import NotFiniteError
from lipext._trusted.domains.base import Domain
from lipext._trusted.domains.convex_set import Geometry
from lipext._trusted.guard import contained
from lipext._trusted.losses.base import Records
from lipext._trusted.records.rescaling import LARGEST_ERROR, STEEPEST
from lipext._types import Array

SOLVERS = ("auto", "clarabel", "ecos", "cutting-plane", "subgradient", "dual-subgradient")
#: Stands for the name of a solver where the result needed none.
NO_SOLVER = "none"
#: The most weights. Every step factors d × d matrices, and a solve may take several times d steps.
LARGEST_DIM = 500
#: The largest n·d·(d + 8), which measures the joint program with every record lifted.
LARGEST_JOINT = 20_000_000


@np.errstate(all="ignore")
def minimize(
    records: Records,
    domain: Domain,
    *,
    lipschitz: float,
    regularization: float,
    center: Array,
    accuracy: float,
    solver: str,
    penalty: Records | None = None,
) -> Minimum:
    """Minimise the regularized mean of the extensions of rescaled records, silently.

    Every solver gets this same objective, and no record is altered or dropped along the way.
    `penalty` is a single public record, which is added to the mean. The gap then bounds
    λ/2·‖w − w*‖² for the minimiser w* with that penalty unextended.
    """
    # Values may err between the probes by several times what `Probes.rescaled` saw and let pass.
    accuracy -= 16 * LARGEST_ERROR * lipschitz * backward_error(domain._geometry)
    arguments = records, domain, lipschitz, regularization, center, accuracy, penalty
    objective = ExtendedObjective(*arguments)
    if objective.certified or not objective.attainable:
        return _verdict(objective, NO_SOLVER)
    for name, attempt in _attempts(solver, objective.size, domain.dim):
        method = _run(name, attempt, objective)
        if method is None or objective.contradicted:
            objective = ExtendedObjective(*arguments)  # An error may have left it half changed.
        elif objective.certified:
            return _verdict(objective, method)
    objective = ExtendedObjective(*arguments)  # With no search's traces.
    by_ellipsoids(objective)
    return _verdict(objective, "ellipsoid")


def certify(objective: ExtendedObjective, solver: str) -> Minimum:
    """Minimise by the searches alone, for work that is not private and so may raise."""
    method = NO_SOLVER
    for name, attempt in _attempts(solver, objective.size, objective.domain.dim):
        if objective.attainable and not objective.certified:
            method = _run(name, attempt, objective, NotFiniteError) or name
    return _verdict(objective, method)


def _run(
    name: str,
    search: Callable[..., object],
    objective: ExtendedObjective,
    *passing: type[Exception],
) -> str | None:
    """Run a search, and return the name of the method that worked, or None after an error.

    That is the search's own, unless it says that it left the work to cutting planes.
    """
    with contained(*passing):
        outcome = search(Referee(objective))
        return CUTTING_PLANE if isinstance(outcome, str) and outcome == CUTTING_PLANE else name
    return None


def _verdict(objective: ExtendedObjective, solver: str) -> Minimum:
    """Return the certified point, or raise."""
    if objective.contradicted:
        raise CertificationError(NOT_CONVEX)
    if objective.certified:
        return objective.minimum(solver)
    raise CertificationError(
        "no solver could certify the accuracy. It may be below what float64 can resolve for this "
        "loss and domain, or the loss may be not convex or not finite on the domain; "
        "lipext.losses.check_oracle can find where"
    )


def _attempts(solver: str, size: int, dim: int) -> Iterator[tuple[str, Callable[..., object]]]:
    """Yield the chosen solver with its name, and then those that take over from it."""
    names = sorted(backends.installed(), key=lambda name: name != solver)
    joint = [(name, partial(joint_program, backend=name)) for name in names]
    cuts = [(CUTTING_PLANE, partial(cutting_plane, backend=name)) for name in names]
    if solver == "subgradient":
        yield solver, partial(subgradient, backend=names[0])
    if solver == "dual-subgradient":
        yield solver, partial(dual_subgradient, backend=names[0])
    if size > joint_limit(dim):
        yield from cuts
    else:
        yield from joint + cuts if solver in names else cuts + joint


def check_solver(solver: str, size: int, dim: int) -> None:
    """Refuse a solver that is unknown, not installed, or past its limits for these shapes."""
    _validation.one_of("solver", solver, SOLVERS)
    if solver == "ecos" and solver not in backends.installed():
        raise ValueError("solver='ecos' needs the package ecos; install it or use 'clarabel'")
    linear = "the built-in linear losses have no such limit in a Problem with solver='auto'"
    if dim > LARGEST_DIM:
        raise ValueError(
            f"{dim} weights are too many: the localized extension is limited to {LARGEST_DIM}. "
            f"Use fewer features; {linear}"
        )
    conic = solver in ("clarabel", "ecos")
    most = joint_limit(dim) if conic else LARGEST_TABLE // dim
    if size > most:
        advice = "Use solver='auto'" if conic else f"Use fewer records or features; {linear}"
        raise ValueError(
            f"{size:,} records are too many for solver={solver!r}: with {dim} weights the limit "
            f"is {most:,}. {advice}"
        )


def joint_limit(dim: int) -> int:
    """Return the most records that the joint program takes, since every one may be steep."""
    return LARGEST_JOINT // (dim * (dim + 8))


def accuracy_floor(size: int, geometry: Geometry, lipschitz: float, regularization: float) -> float:
    """Return the least accuracy that is certified in floating point on any rescaled records.

    Rounding misplaces a point by the oracle's backward error. That costs the slope of the steepest
    rescaled record, or that of the regularizer, some tens of times over. `size` does not matter, as
    the objective is a mean.
    """
    return 50 * (STEEPEST * lipschitz + regularization * geometry.reach) * backward_error(geometry)


def iteration_bound(
    solver: str,
    size: int,
    geometry: Geometry,
    lipschitz: float,
    regularization: float,
    accuracy: float,
) -> float | None:
    """Return the paper's iteration bound for a subgradient method, and None for any other solver.

    For Algorithm 4 it is (3DL/α)² on the joint program, with the loss taken to be C-Lipschitz.
    For the dual subgradient method it is (4DL/α)², with L = 2C + λD.
    """
    diameter, pull = geometry.diameter, regularization * geometry.diameter
    if solver == "subgradient":
        slope = math.hypot(lipschitz + pull, 2 * lipschitz / math.sqrt(size))
        root = 3 * diameter * math.sqrt(size + 1) * slope
    elif solver == "dual-subgradient":
        root = 4 * diameter * (2 * lipschitz + pull)
    else:
        return None
    bound = (root / accuracy) * (root / accuracy) if root else 1.0
    return float(math.ceil(bound)) if math.isfinite(bound) else math.inf
