"""The certified minimiser of a step's objective. It is not private until the kernel adds noise.

A chunk is `LinearRecords`, whose terms `terms` bounds in closed form; a loss of a few affine forms,
which `forms` bounds; or an `AnyLoss`, whose terms are the paper's localized extensions. The step
fixes which, and no solver changes it. A penalty is public and convex, so it adds the same function
to the objectives of both neighbours, and no proof changes.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lipext._trusted.certificates import dispatch
from lipext._trusted.closed_form import certificate
from lipext._trusted.closed_form.objective import Limits, Objective, Penalty
from lipext._trusted.domains.base import Domain
from lipext._trusted.kernel import forms
from lipext._trusted.kernel.steps import ObjectiveStep, Step
from lipext._trusted.losses.base import Records
from lipext._trusted.noise import Entropy, draw_laplace
from lipext._trusted.records.rescaling import Probes
from lipext._trusted.tables import Whole
from lipext._types import Array, Index


@dataclass(repr=False, eq=False)
class AnyLoss:
    """The records of any convex loss, one for each unit, and the solver to try first."""

    records: Records
    solver: str
    penalty: Records | None = None
    _probes: Probes | None = field(default=None, init=False)

    @property
    def size(self) -> int:
        return self.records.size

    def take(self, positions: Index) -> "AnyLoss":
        return AnyLoss(self.records.take(positions), self.solver, self.penalty)

    def minimize(self, step: Step, domain: Domain, center: Array) -> Array:
        if self.size != step.size:
            raise RuntimeError("a step needs one term for each unit: this is a bug")
        if self._probes is None or self._probes.domain is not domain:
            self._probes = Probes(self.records, domain)
        return dispatch.minimize(
            self._probes.rescaled(step.lipschitz),
            domain,
            lipschitz=step.lipschitz,
            regularization=step.regularization,
            center=center,
            accuracy=step.accuracy,
            solver=self.solver,
            penalty=self.penalty,
        ).w


def certified_point(
    rows: Any,
    step: Step,
    domain: Domain,
    center: Array,
    entropy: Entropy,
    *,
    grouped: bool,
    penalty: Penalty | None = None,
) -> Array:
    """Return a point within `step.distance` of the minimiser. `rows` pairs chunks with counts."""
    if step.curvature is None:
        if grouped or not isinstance(rows, Whole):
            raise RuntimeError("the localized extension needs one record a unit: this is a bug")
        return np.asarray(rows.sum(lambda pair: pair[0].minimize(step, domain, center)))
    limits, euclidean = Limits(step.lipschitz, step.curvature), None
    tilt, tilt_error = np.zeros(domain.dim), 0.0
    rank_one = isinstance(step, ObjectiveStep) and step.curvature_epsilon > 0
    if isinstance(step, ObjectiveStep):
        if grouped and rank_one:
            raise RuntimeError("paid curvature needs terms of rank one: this is a bug")
        limits, euclidean = limits._replace(softness=step.softness), step.euclidean
        tilt = draw_laplace(domain.dim, step.tilt_scale, entropy, euclidean) / step.size
        tilt_error = 2.0**-49 * (float(np.linalg.norm(tilt)) + step.tilt_scale / step.size)
    objective = Objective(
        table=forms.bounded(rows, euclidean, rank_one),
        units=step.size,
        limits=limits,
        regularization=step.regularization,
        center=center,
        tilt=tilt,
        tilt_error=tilt_error,
        penalty=penalty,
    )
    return certificate.minimize(objective, domain, step.distance)
