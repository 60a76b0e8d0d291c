"""The records' oracle in units of C, with every value widened to an interval that covers rounding.

What the oracle owes us: each answer is exact for some point of the domain within its *backward
error* of the query, except for a relative error of `VALUE_ERROR` in the value and of (d + 4)
roundoffs in the subgradient. A backward-stable formula in float64 delivers this.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lipext._trusted.arithmetic import SAFE_TO_SQUARE, dots, row_norms
from lipext._trusted.certificates import boundary
from lipext._trusted.cones import Epigraphs
from lipext._trusted.domains.base import Domain
from lipext._trusted.domains.convex_set import Geometry, rounding_tolerance
from lipext._trusted.guard import frozen
from lipext._trusted.losses.base import Answer, Records
from lipext._trusted.records.persons import PersonRecords
from lipext._types import ROUNDOFF, Array, Index

#: The most numbers in one array of a solve, such as the n·d of the subgradients. It holds about
#: eight.
LARGEST_TABLE = 50_000_000
#: A loss that is this steep shortly before it overflows, as exp is, is a *wall*: its cut there
#: already keeps every solver away from the overflow.
WALL = 1e100
#: The relative error of a value: a few correctly rounded operations.
VALUE_ERROR = 8 * ROUNDOFF
#: A loss that exceeds slope × reach by this factor is measured from its value at an anchor.
_LARGE_VALUE = 64


class OracleBounds(NamedTuple):
    """What is known of convex functions f at points p, one row for each record.

    f(p) ≤ upper, and f(u) ≥ lower + gradient·(u − p) on the domain. A record without an answer has
    infinite bounds, a zero gradient and an infinite slope. Past a slope of `SAFE_TO_SQUARE`, the
    upper bound is merely too large to certify anything.
    """

    lower: Array
    upper: Array
    gradients: Array
    slopes: Array  # The norms of the gradients.

    def take(self, index: Index) -> "OracleBounds":
        """Return a copy of the rows at `index`."""
        return OracleBounds(*(part[index] for part in self))


def backward_error(geometry: Geometry) -> float:
    """Return the distance within which the oracle may misplace a point."""
    return geometry.tolerance + rounding_tolerance(geometry.dim, geometry.reach)


def consult(records: Records, points: Array, geometry: Geometry) -> Answer:
    """Query the oracle, and ask again a rounding error away wherever it fails.

    Formulas such as w/‖w‖ and w·log(w) fail at single points, which are often the ones probed.
    All records are asked again, so that no batch's size depends on which of them failed.
    """
    values, gradients = records.oracle(points)
    if np.isfinite(values.sum() + gradients.sum()):
        return Answer(values, gradients)
    failed = ~(np.isfinite(values) & np.isfinite(gradients).all(axis=1))
    if failed.any():
        direction = 1 + np.sqrt(np.arange(2, geometry.dim + 2))
        nudge = 4 * ROUNDOFF * geometry.reach * direction / np.linalg.norm(direction)
        again = records.oracle(points + nudge)
        values = np.where(failed, again.values, values)
        gradients = np.where(failed[:, None], again.gradients, gradients)
    return Answer(values, gradients)


class Oracle:
    """Bounds on (f − base)/C, where `base` is a constant for each record.

    The base is zero but for records with huge values, as from a target of 1e300. Their values are
    mostly rounding error, so their rise from an anchor is also bracketed by subgradients alone.
    """

    def __init__(self, records: Records, domain: Domain, lipschitz: float) -> None:
        self.records = records
        self.domain = domain
        self.lipschitz = lipschitz
        self.center = domain._center
        self.backward_error = backward_error(domain._geometry)
        values, gradients = consult(records, self.center, domain._geometry)
        slopes = np.maximum(row_norms(gradients), lipschitz)
        anchored = np.flatnonzero(abs(values) > _LARGE_VALUE * slopes * domain._geometry.reach)
        self._anchored, self.base = anchored, np.zeros(records.size)
        self._anchors = np.tile(self.center, (len(anchored), 1))
        self.base[anchored] = np.where(np.isfinite(values[anchored]), values[anchored], 0.0)
        self._anchor_gradients = gradients[anchored] / lipschitz
        steep = np.flatnonzero(slopes[anchored] > _LARGE_VALUE * lipschitz)
        if steep.size:
            self._lower_anchors(steep)

    def _lower_anchors(self, places: Index) -> None:
        """Move anchors to the domain's far end downhill, if the loss really is lower there.

        The bracket is tightest near the anchor, and that is where a very steep record's y lies.
        """
        index, downhill = self._anchored[places], -np.nan_to_num(self._anchor_gradients[places])
        ends = boundary.nearest(self.domain, boundary.farthest(self.domain, downhill))
        values, gradients = consult(self.records.take(index), ends, self.domain._geometry)
        lower = np.isfinite(values) & (values <= self.base[index])
        self._anchors[places[lower]], self.base[index[lower]] = ends[lower], values[lower]
        self._anchor_gradients[places[lower]] = gradients[lower] / self.lipschitz

    def ask(self, points: Array, index: Index | None = None) -> OracleBounds:
        """Query all records, or those at `index`, at one shared point or at one point each."""
        records = self.records if index is None else self.records.take(index)
        values, raw = consult(records, points, self.domain._geometry)
        base = self.base if index is None else self.base[index]
        errors = VALUE_ERROR * abs(values) + VALUE_ERROR * abs(base)
        least, gradients = values - base - errors, raw / self.lipschitz
        lower, upper = least / self.lipschitz, (values - base + errors) / self.lipschitz
        slopes = row_norms(gradients)
        anchored = np.flatnonzero(base)
        if anchored.size:
            places = np.searchsorted(self._anchored, anchored if index is None else index[anchored])
            steps = np.broadcast_to(points, gradients.shape)[anchored] - self._anchors[places]
            first = self._anchor_gradients[places]
            slack = 3 * self.backward_error * np.maximum(slopes[anchored], row_norms(first))
            lower[anchored] = np.fmax(lower[anchored], dots(first, steps) - slack)
            upper[anchored] = np.fmin(upper[anchored], dots(gradients[anchored], steps) + slack)
        too_steep = np.flatnonzero(slopes > SAFE_TO_SQUARE)
        if too_steep.size:
            # Such a cut only says where a wall is, and scaling it down does not move the wall.
            largest = abs(raw[too_steep]).max(axis=1)
            lower[too_steep] = least[too_steep] / largest * SAFE_TO_SQUARE
            upper[too_steep] = SAFE_TO_SQUARE**2
            gradients[too_steep] = raw[too_steep] / largest[:, None] * SAFE_TO_SQUARE
            slopes[too_steep] = row_norms(gradients[too_steep])
        # One backward error misplaces the point, and another covers the subgradient's error.
        lower -= 2 * self.backward_error * slopes
        upper += self.backward_error * np.maximum(slopes, 1.0)
        failed = ~(np.isfinite(lower) & np.isfinite(upper) & np.isfinite(values))
        if failed.any():
            lower[failed], upper[failed] = -np.inf, np.inf
            gradients[failed], slopes[failed] = 0.0, np.inf
        return OracleBounds(lower, upper, gradients, slopes)

    def epigraphs(self, index: Index | None = None) -> Epigraphs | None:
        """Return the records in cone form for a search, if they have one that fits in memory."""
        records = self.records if index is None else self.records.take(index)
        first = records.take(np.arange(1)).epigraphs()
        if first is None:
            return None
        entries = first.weights.size + np.count_nonzero(first.auxiliary)
        forms = records.epigraphs() if entries * records.size <= LARGEST_TABLE else None
        arrays = "weights", "auxiliary", "offset", "cost"
        return forms and replace(forms, **{name: frozen(getattr(forms, name)) for name in arrays})


class PersonOracle(Oracle):
    """Bounds on each person's mean loss: the means of the rows' bounds, less their rounding."""

    def __init__(self, records: PersonRecords, domain: Domain, lipschitz: float) -> None:
        self._rows, self._runs = Oracle(records.rows, domain, lipschitz), records.runs
        self.records, self.domain, self.lipschitz = records, domain, lipschitz
        self.center, self.backward_error = self._rows.center, self._rows.backward_error
        self.base = self._runs.mean(self._rows.base)

    def ask(self, points: Array, index: Index | None = None) -> OracleBounds:
        runs, positions = (self._runs, None) if index is None else self._runs.take(index)
        rows = self._rows.ask(runs.spread(points), positions)
        lower, upper, gradients, steepness = map(runs.mean, rows)
        error = (runs.roundings + 2) * ROUNDOFF
        lower -= error * (runs.mean(abs(rows.lower)) + steepness * self.domain.diameter)
        upper += error * runs.mean(abs(rows.upper))
        failed = np.isinf(steepness)
        gradients[failed] = 0.0
        return OracleBounds(lower, upper, gradients, np.where(failed, np.inf, row_norms(gradients)))


def oracle_of(records: Records, domain: Domain, lipschitz: float) -> Oracle:
    """Return the oracle whose bounds cover the rounding of these records."""
    if isinstance(records, PersonRecords):
        return PersonOracle(records, domain, lipschitz)
    return Oracle(records, domain, lipschitz)
