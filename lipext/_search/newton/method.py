"""Searches for the minimiser of the closed-form objective.

Only the certificate speaks for the result, so the way there is free to use subsamples, stale
Hessians and wider kinks.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from lipext._search.newton.descent import STAGE_STEPS, Goal, descend
from lipext._trusted.closed_form.objective import Objective, Point
from lipext._trusted.domains.base import Domain
from lipext._types import Array

#: A sample has min(n/_STRIDE, _MOST_ENTRIES/d) rows, so a pass over it costs a small part of one
#: over all.
_STRIDE = 16
#: It has at least this many rows, since a shorter pass is hardly quicker.
_LEAST_ROWS = 4000
#: It has at least this many for each weight, which holds `sampling_error` under a quarter.
_LEAST_ROWS_PER_WEIGHT = 40
#: A sample of this many numbers takes 32 MB.
_MOST_ENTRIES = 2**22
#: From this many weights a Hessian costs many passes, so even the first sample has a guide.
_WIDE = 200
#: That guide has one in this many of its rows.
_GUIDE_STRIDE = 4
#: A weight is seldom seen if its curvature is under this part of that of one whole row.
_SELDOM = 0.25
#: A sample of m rows has the relative error _ERROR·√(d/m).
_ERROR = 1.5


def nested_samples(objective: Objective) -> list[Objective]:
    """Return the objective on ever more of the rows, and last on all of them."""
    table, dim = objective.table, len(objective.center)
    rows = min(table.size // _STRIDE, _MOST_ENTRIES // dim)
    stride = max(1, table.size // max(rows, _LEAST_ROWS, _LEAST_ROWS_PER_WEIGHT * dim))
    if (stride < 4 and table.is_local) or objective.curvature == 0:
        return [objective]
    return [*nested_samples(objective.thinned(stride)), objective]


def guides(samples: list[Objective]) -> list[Objective | None]:
    """Return for each of the nested samples a smaller one, where there is any to be had."""
    first = samples[0]
    dim = len(first.center)
    is_large = dim >= _WIDE and first.table.size >= _LEAST_ROWS_PER_WEIGHT * dim
    return [first.thinned(_GUIDE_STRIDE) if is_large else None, *samples[:-1]]


def guided(objective: Objective, guide: Objective | None, w: Array) -> Point:
    """Differentiate, with the Hessian of `guide` if it will do and passes are cheap."""
    if guide is not None and objective.table.is_local:
        hessian = np.asarray(guide.at(w, hessian=True).hessian)
        if hessian.diagonal().min() >= _SELDOM * hessian.trace() / guide.table.size:
            point = objective.at(w, hessian=False)
            return point._replace(hessian=hessian, hessian_error=sampling_error(guide))
    return objective.at(w, hessian=True)


def sampling_error(sample: Objective) -> float:
    """Guess the relative error of a sample's minimiser, and of a step by its Hessian."""
    return _ERROR * math.sqrt(len(sample.center) / sample.table.size)


#: A point, and the next one to try.
_Iterate: TypeAlias = tuple[Point, Array]

#: The last descent takes at most _FINAL_STEPS·(d + 10) steps. A careful one then starts again.
_FINAL_STEPS = 50
#: The certificate is tried once a step is under _NEAR times the distance to prove.
_NEAR = 4.0
#: After this many steps it is tried at every step.
_PATIENCE = 12
#: An objective counts as smooth while this share of its terms is curved.
_SMOOTH_SHARE = 0.25
#: A smooth objective takes fewer steps than this, or else is treated as kinked.
_SMOOTH_STEPS = 30
#: A sample stands for its table while it has this many curved records for each weight.
_CURVED_PER_WEIGHT = 30


def proposals(objective: Objective, domain: Domain, distance: float) -> Iterator[Point]:
    """Yield the points that are likely to lie within `distance` of the minimiser over `domain`."""
    goal = Goal(gradient=objective.regularization * distance)
    for count, (point, target) in _iterates(objective, domain, goal):
        # The proof can cost a precise projection, so wait for a step that makes it likely.
        if _norm(target - point.w) <= _NEAR * distance or count >= _PATIENCE:
            yield point


def _iterates(objective: Objective, domain: Domain, goal: Goal) -> Iterator[tuple[int, _Iterate]]:
    """Yield numbered iterates, by ever slower and surer ways to the minimiser."""
    w, samples = domain.project(objective.center), nested_samples(objective)
    if objective.curvature:
        yield from enumerate(_while_smooth([each.roughened() for each in samples], domain, w, goal))
    for careful in (False, True):
        w = _warm_start([objective] if careful else samples, domain, w)
        first, limit = objective.at(w, hessian=True), _FINAL_STEPS * (len(w) + 10)
        steps = descend(objective, domain, first, limit, goal, objective.penalty, careful)
        for count, (point, target) in enumerate(steps, _PATIENCE if careful else 0):
            w = point.w
            yield count, (point, target)


def _while_smooth(
    samples: list[Objective], domain: Domain, w: Array, goal: Goal
) -> Iterator[_Iterate]:
    """Descend with no stages of wider kinks, for as long as many of the terms are curved.

    Each sample is left once a step is within its sampling error. Only the last yields.
    """
    whole = samples[-1]
    for sample, guide in zip(samples, guides(samples), strict=True):
        first, error = guided(sample, guide, w), sampling_error(sample)
        aim = goal if sample is whole else Goal(gradient=error * _norm(first.gradient))
        for point, w in descend(sample, domain, first, _SMOOTH_STEPS, aim, sample.penalty):
            if sample is whole:
                yield point, w
            if point.curved < _SMOOTH_SHARE * sample.table.size:
                return
            if sample is not whole and _norm(w - point.w) <= error * _norm(w - whole.center):
                break


def _norm(vector: Array) -> float:
    return float(np.linalg.norm(vector))


def _warm_start(samples: list[Objective], domain: Domain, w: Array) -> Array:
    """Follow the minimiser as the kinks narrow and the samples grow.

    A kink's width is the distance in w over which a typical record's slope turns. Newton's model
    sees only the records that are on a ramp, so it is good for about one width.
    """
    whole = samples[-1]
    if whole.curvature == 0:
        return w
    steepness = samples[0].mean_steepness()
    narrowest = steepness / whole.curvature
    if not narrowest > 0:  # No row of the sample has a say, so it tells nothing of the widths.
        return _warm_start(samples[1:], domain, w) if len(samples) > 1 else w
    span = min(domain.diameter, steepness / whole.regularization)
    path = _Path(domain, steepness, w, width=span / 30)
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
        limit = STAGE_STEPS * (len(self.w) + 10)
        enough = max(precision * width, 100 * self.domain._geometry.tolerance)
        first = widened.at(self.w, hessian=True)
        path = descend(widened, self.domain, first, limit, Goal(length=enough), widened.penalty)
        for steps, (point, target) in enumerate(path):
            if np.linalg.norm(target - point.w) <= enough:
                return target, steps, point.curved
        return point.w, limit, point.curved
