"""The certified minimiser of a step's objective. It is not private until the kernel adds noise.

A chunk is `LinearRecords`, whose terms `terms` bounds in closed form; a loss of a few affine forms,
which `forms` bounds; or an `AnyLoss`, whose terms are the paper's localized extensions. The step
fixes which, and no solver changes it. A penalty is public and convex, so it adds the same function
to the objectives of both neighbours, and no proof changes.

The objective is the sum of the terms over the step's size. Under add-remove that is not the number
of terms, which may even be none.
"""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from lipext._trusted.certificates import dispatch
from lipext._trusted.closed_form import certificate
from lipext._trusted.closed_form.objective import Limits, Objective, Penalty
from lipext._trusted.domains.base import Domain
from lipext._trusted.kernel import forms
from lipext._trusted.kernel.census import crowding
from lipext._trusted.kernel.steps import ObjectiveStep, Step
from lipext._trusted.losses.base import Records
from lipext._trusted.losses.built_in import MaxAffineRecords
from lipext._trusted.noise import Entropy, draw_laplace
from lipext._trusted.records.rescaling import Probes, ScaledRecords
from lipext._trusted.tables import Table, Whole
from lipext._types import ROUNDOFF, Array, Index

if TYPE_CHECKING:
    from lipext._trusted.penalties import Sum


@dataclass(repr=False, eq=False)
class AnyLoss:
    """The records of any convex loss, one for each unit, and the solver to try first."""

    records: Records
    solver: str
    penalty: "Sum | None" = None
    _probes: Probes | None = field(default=None, init=False)

    @property
    def size(self) -> int:
        return self.records.size

    def take(self, positions: Index) -> "AnyLoss":
        return AnyLoss(self.records.take(positions), self.solver, self.penalty)

    def emptied(self, dim: int) -> "AnyLoss":
        """Return one record of zero loss, whose sum is that of no records."""
        zero = MaxAffineRecords(np.zeros((1, 1, dim)), np.zeros((1, 1)))
        return AnyLoss(zero, self.solver, self.penalty)

    def minimize(self, step: Step, domain: Domain, center: Array) -> Array:
        """The solvers take a true mean, so the objective is multiplied by the ratio of the sizes.

        Rounding that ratio moves the minimiser by at most 2u times the mean slope over λ, and
        rounding its product with λ by at most 2u times the distance from the centre.
        """
        regularization, accuracy = step.regularization, step.accuracy
        penalty: Records | None = None
        if self.penalty is not None:  # This may change it, and so must not see the true size.
            penalty, accuracy = self.penalty.proved(domain, accuracy)
        if (ratio := step.size / self.size) != 1:
            distance = math.sqrt(2 * accuracy / regularization) * (1 - 16 * ROUNDOFF)
            regularization *= ratio
            reach = domain._geometry.reach + float(np.linalg.norm(center))
            distance -= 4 * ROUNDOFF * (step.lipschitz / regularization + reach)
            accuracy = regularization * max(distance, 0.0) ** 2 / 2
            penalty = None if penalty is None else ScaledRecords(penalty, np.array([ratio]))
        if self._probes is None or self._probes.domain is not domain:
            self._probes = Probes(self.records, domain)
        return dispatch.minimize(
            self._probes.rescaled(step.lipschitz),
            domain,
            lipschitz=step.lipschitz,
            regularization=regularization,
            center=center,
            accuracy=accuracy,
            solver=self.solver,
            penalty=penalty,
        ).w


class _NoTerms:
    """Stands for the chunks of a table that has none."""

    def sums(self, w: Array, limits: Limits, hessian: bool) -> tuple[Any, ...]:
        return np.zeros(len(w)), 0, *[np.zeros((len(w), len(w)))] * hessian

    def steepness(self, limits: Limits) -> float:
        return 0.0


def certified_point(
    rows: Any,
    step: Step,
    domain: Domain,
    center: Array,
    entropy: Entropy,
    *,
    grouped: bool,
    units: int | None = None,
    penalty: Penalty | None = None,
) -> Array:
    """Return a point within `step.distance` of the minimiser. `rows` pairs chunks with counts.

    `units` is their true number, if that is not the step's size.
    """
    units = step.size if units is None else units
    if step.curvature is None:
        if grouped or not isinstance(rows, Whole):
            raise RuntimeError("the localized extension needs one record a unit: this is a bug")
        loss = rows.sum(lambda pair: pair[0])
        if units and loss.size != units:
            raise RuntimeError("a step needs one term for each unit: this is a bug")
        loss = loss if units else loss.emptied(domain.dim)
        return np.asarray(loss.minimize(step, domain, center))
    limits, euclidean = Limits(step.lipschitz, step.curvature), None
    tilt, tilt_error = np.zeros(domain.dim), 0.0
    rank_one = isinstance(step, ObjectiveStep) and step.curvature_epsilon > 0
    if isinstance(step, ObjectiveStep):
        if grouped and rank_one:
            raise RuntimeError("paid curvature needs terms of rank one: this is a bug")
        limits, euclidean = limits._replace(softness=step.softness), step.euclidean
        tilt = draw_laplace(domain.dim, step.tilt_scale, entropy, euclidean) / step.size
        tilt_error = 2.0**-49 * (float(np.linalg.norm(tilt)) + step.tilt_scale / step.size)
    none = Table.of(np.zeros(1)).map(lambda _: _NoTerms())
    objective = Objective(
        table=forms.bounded(rows, euclidean, rank_one) if units else none,
        units=step.size,
        crowding=crowding(units, step.size),
        limits=limits,
        regularization=step.regularization,
        center=center,
        tilt=tilt,
        tilt_error=tilt_error,
        penalty=penalty,
    )
    return certificate.minimize(objective, domain, step.distance)
