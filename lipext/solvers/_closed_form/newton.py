"""Minimises the closed-form objective until the certificate holds.

Only the certificate speaks for the result, so the way there is free to use subsamples, stale
Hessians and wider kinks.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from lipext._errors import CertificationError
from lipext._types import Array
from lipext.domains._base import Domain
from lipext.solvers._closed_form.certificate import distance_bound
from lipext.solvers._closed_form.descent import descend
from lipext.solvers._closed_form.objective import Objective, Point
from lipext.solvers._closed_form.proximal import proximal_target

#: Each step factors a d × d matrix, and each thread holds a few of them.
LARGEST_DIM = 4096

#: Steps for each weight: near a sharp kink, a step may bring only one more record to its ramp.
_STAGE_STEPS = 10
_FINAL_STEPS = 50
#: The certificate is tried once a step is this many times its distance, or after this many steps.
_NEAR, _PATIENCE = 4.0, 12
#: A sample has one in this many rows, within the bounds that follow.
_STRIDE = 16
_LEAST_ROWS = 4000
_LEAST_ROWS_PER_WEIGHT = 40
_MOST_ENTRIES = 2**22
#: A sample stands for its table while it has this many curved records for each weight.
_CURVED_PER_WEIGHT = 30


def check_dim(dim: int) -> None:
    """Refuse a model that is too wide, before any memory is claimed for it."""
    if dim > LARGEST_DIM:
        raise ValueError(
            f"{dim:,} weights are past the limit of {LARGEST_DIM:,} for a linear model. Noise "
            "grows with every weight, so select fewer columns or merge rare categories."
        )


@np.errstate(all="ignore")
def minimize(objective: Objective, domain: Domain, distance: float) -> Array:
    """Return a point that is proved to lie within `distance` of the minimiser over `domain`."""
    w = domain.project(objective.center)
    for careful in (False, True):
        w = _warm_start([objective] if careful else _samples(objective), domain, w)
        steps = _descent(objective, domain, w, _FINAL_STEPS * (len(w) + 10), careful)
        for count, (point, target) in enumerate(steps):
            w = point.w
            # The proof can cost a precise projection, so wait for a step that makes it likely.
            is_near = np.linalg.norm(target - w) <= _NEAR * distance or count >= _PATIENCE
            if (is_near or careful) and distance_bound(objective, domain, point) <= distance:
                return w
    raise CertificationError("Newton's method could not certify the accuracy that the plan needs")


def _descent(
    objective: Objective, domain: Domain, w: Array, steps: int, careful: bool = False
) -> Iterator[tuple[Point, Array]]:
    penalty = objective.penalty
    propose = None if penalty is None else partial(proximal_target, penalty, domain)
    return descend(objective, domain, w, steps, careful=careful, propose=propose)


def _samples(objective: Objective) -> list[Objective]:
    """Return the objective on ever more of the rows, and last on all of them."""
    table, dim = objective.table, len(objective.center)
    rows = min(table.size // _STRIDE, _MOST_ENTRIES // dim)
    stride = max(1, table.size // max(rows, _LEAST_ROWS, _LEAST_ROWS_PER_WEIGHT * dim))
    if (stride < 4 and table.is_local) or objective.curvature == 0:
        return [objective]
    return [*_samples(objective.thinned(stride)), objective]


def _warm_start(samples: list[Objective], domain: Domain, w: Array) -> Array:
    """Follow the minimiser as the kinks narrow and the samples grow.

    A kink's width is the distance in w over which a typical record's slope turns. Newton's model
    sees only the records that are on a ramp, so it is good for about one width.
    """
    whole = samples[-1]
    if whole.curvature == 0:
        return w
    steepness = samples[0].mean_steepness()
    span = min(domain.diameter, steepness / whole.regularization)
    path = _Path(domain, steepness, w, width=span / 30)
    narrowest = steepness / whole.curvature
    for sample in samples[:-1]:
        path.narrow(sample, narrowest, least_curved=_CURVED_PER_WEIGHT * len(w))
        if path.width <= narrowest:
            path.w = path.settle(sample, narrowest, precision=0.03 * min(1.0, span / narrowest))[0]
    path.narrow(whole, 4 * narrowest, least_curved=0)
    return path.w


@dataclass
class _Path:
    """The best guess `w` of the minimiser for kinks of the next `width` to try."""

    domain: Domain
    steepness: float
    w: Array
    width: float

    def narrow(self, objective: Objective, narrowest: float, least_curved: int) -> None:
        """Narrow until `narrowest`, or until too few records are curved.

        Once the same records stay on their ramps, the minimiser is affine in the width.
        """
        previous, ratio = None, 8.0
        while self.width > narrowest:
            settled, steps, curved = self.settle(objective, self.width, precision=0.1)
            self.w = settled
            if curved < least_curved:
                return
            if previous is not None:
                self.w = self.domain.project(settled + (settled - previous) / ratio)
            previous, ratio = settled, (8 * ratio if steps == 0 else 8.0)
            self.width /= ratio

    def settle(
        self, objective: Objective, width: float, precision: float
    ) -> tuple[Array, int, int]:
        """Step until a step is under `precision` widths. Also count steps and curved records."""
        widened = objective.capped(self.steepness / width)
        limit = _STAGE_STEPS * (len(self.w) + 10)
        enough = max(precision * width, 100 * self.domain._geometry.tolerance)
        for steps, (point, target) in enumerate(_descent(widened, self.domain, self.w, limit)):
            if np.linalg.norm(target - point.w) <= enough:
                return target, steps, point.curved
        return point.w, limit, point.curved
