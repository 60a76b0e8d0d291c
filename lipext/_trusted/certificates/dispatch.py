"""Minimising the localized extension of any loss: the solvers, and the order they are tried in."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from lipext._errors import CertificationError
from lipext._search.conic import backends
from lipext._search.conic.joint import joint_program
from lipext._search.cutting_plane.method import cutting_plane
from lipext._search.subgradient.adaptive import subgradient
from lipext._search.subgradient.dual import dual_subgradient
from lipext._trusted.certificates.limits import (
    PRACTICAL_ITERATIONS,
    SOLVERS,
    accuracy_floor,
    check_solver,
    iteration_bound,
    joint_limit,
)
from lipext._trusted.certificates.objective import NOT_CONVEX, Minimum, Objective
from lipext._trusted.certificates.oracle import blur
from lipext._trusted.certificates.steep_records import NotFiniteError
from lipext._trusted.domains.base import Domain
from lipext._trusted.losses.base import Records
from lipext._trusted.records.rescaling import SLOPPIEST
from lipext._types import Array

__all__ = [
    "PRACTICAL_ITERATIONS",
    "SOLVERS",
    "Minimum",
    "accuracy_floor",
    "certify",
    "check_solver",
    "iteration_bound",
    "minimize",
]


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
    accuracy -= 16 * SLOPPIEST * lipschitz * blur(domain._geometry)
    objective = Objective(records, domain, lipschitz, regularization, center, accuracy, penalty)
    return certify(objective, solver)


def certify(objective: Objective, solver: str) -> Minimum:
    """Hand the objective from one solver to the next until its gap is small enough."""
    for name, attempt in _attempts(solver, objective.size, objective.domain.dim):
        if objective.attainable and not objective.certified:
            solver = name
            try:
                attempt(objective)
            except NotFiniteError:
                raise
            except (np.linalg.LinAlgError, CertificationError):
                continue  # A declared domain may fail to prove a projection that others avoid.
    if objective.contradicted:
        raise CertificationError(NOT_CONVEX)
    if objective.certified:
        return objective.minimum("cutting-plane" if solver == "auto" else solver)
    raise CertificationError(
        "no solver could certify the accuracy. It may be below what float64 can resolve for this "
        "loss and domain, or the loss may be not convex or not finite on the domain; "
        "lipext.losses.check_oracle can find where"
    )


def _attempts(solver: str, size: int, dim: int) -> Iterator[tuple[str, Callable[..., object]]]:
    """Yield the chosen solver with its name, and then those that take over from it."""
    names = sorted(backends.installed(), key=lambda name: name != solver)
    joint = [(name, partial(joint_program, backend=name)) for name in names]
    cuts = [("cutting-plane", partial(cutting_plane, backend=name)) for name in names]
    if solver == "subgradient":
        yield solver, subgradient
    if solver == "dual-subgradient":
        yield solver, partial(dual_subgradient, backend=names[0])
    if size > joint_limit(dim):
        yield from cuts
    else:
        yield from joint + cuts if solver in names else cuts + joint
