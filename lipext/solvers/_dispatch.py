"""Minimising the localized extension of any loss: the solvers, and the order they are tried in."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from lipext._errors import CertificationError
from lipext._types import Array
from lipext.domains._base import Domain
from lipext.losses._base import Records
from lipext.solvers._certificates.objective import NOT_CONVEX, Minimum, Objective
from lipext.solvers._certificates.oracle import UnanswerableError, blur
from lipext.solvers._conic import backends
from lipext.solvers._conic.joint import joint_program
from lipext.solvers._cutting_plane.method import cutting_plane
from lipext.solvers._limits import (
    PRACTICAL_ITERATIONS,
    SOLVERS,
    accuracy_floor,
    check_solver,
    iteration_bound,
    joint_limit,
)
from lipext.solvers._records.rescaling import SLOPPIEST, ScaledRecords
from lipext.solvers._subgradient.adaptive import subgradient
from lipext.solvers._subgradient.dual import dual_subgradient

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
) -> Minimum:
    """Minimise the regularized mean of the extensions of rescaled records, silently.

    As a last resort, one record whose oracle fails where nothing probed it gets zero loss. Whether
    the search meets that place depends on the other records, so dropping more could move the
    result without bound.
    """
    # Values may err between the probes by several times what `Probes.rescaled` saw and let pass.
    accuracy -= 16 * SLOPPIEST * lipschitz * blur(domain._geometry)

    def solve(kept: Records) -> Minimum:
        return certify(Objective(kept, domain, lipschitz, regularization, center, accuracy), solver)

    try:
        return solve(records)
    except UnanswerableError as error:
        scales = np.ones(records.size)
        scales[error.index[0]] = 0.0
    try:
        return solve(ScaledRecords(records, scales))
    except UnanswerableError:
        raise CertificationError(
            "the loss is not finite on the whole domain for more than one record, so nothing was "
            "released; lipext.losses.check_oracle can find where"
        ) from None


def certify(objective: Objective, solver: str) -> Minimum:
    """Hand the objective from one solver to the next until its gap is small enough."""
    for attempt in _attempts(solver, objective.size, objective.domain.dim):
        if objective.attainable and not objective.certified:
            # A declared domain may fail to prove a projection that another path avoids.
            with suppress(np.linalg.LinAlgError, CertificationError):
                attempt(objective)
    if objective.contradicted:
        raise CertificationError(NOT_CONVEX)
    if objective.certified:
        return objective.minimum
    raise CertificationError(
        "no solver could certify the accuracy. It may be below what float64 can resolve for this "
        "loss and domain, or the loss may not be convex"
    )


def _attempts(solver: str, size: int, dim: int) -> Iterator[Callable[[Objective], object]]:
    """Yield the chosen solver, and then those that take over from it."""
    names = sorted(backends.installed(), key=lambda name: name != solver)
    joint = [partial(joint_program, backend=name) for name in names]
    cuts = [partial(cutting_plane, backend=name) for name in names]
    if solver == "subgradient":
        yield subgradient
    if solver == "dual-subgradient":
        yield dual_subgradient
    if size > joint_limit(dim):
        yield from cuts
    else:
        yield from joint + cuts if solver in names else cuts + joint
