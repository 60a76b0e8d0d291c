"""The records' oracle in units of C, with every value widened to an interval that covers rounding.

What the oracle owes us: each answer is exact for some point of the domain within `blur` of the
query, except for a relative error of `VALUE_ERROR` in the value and of (d + 4) roundoffs in the
subgradient. A backward-stable formula in float64 delivers this.
"""

from typing import NamedTuple

import numpy as np

from lipext._trusted.arithmetic import dots, row_norms
from lipext._trusted.certificates import boundary
from lipext._trusted.domains.base import Domain
from lipext._trusted.domains.geometry import Geometry, rounding_tolerance
from lipext._trusted.losses.base import Answer, Records
from lipext._trusted.records.persons import PersonRecords
from lipext._types import ROUNDOFF, Array, Index

VALUE_ERROR = 8 * ROUNDOFF
#: A loss that exceeds slope × reach by this factor is measured from its value at an anchor.
_LOFTY = 64
#: A slope, in units of C, past which products with it might overflow.
_SHEER = 1e150


class OracleBounds(NamedTuple):
    """What is known of convex functions f at points p, one row for each record.

    f(p) ≤ upper, and f(u) ≥ lower + gradient·(u − p) on the domain. A record without an answer has
    infinite bounds, a zero gradient and an infinite slope. Past a slope of `_SHEER`, the upper
    bound is merely too large to certify anything.
    """

    lower: Array
    upper: Array
    gradients: Array
    slopes: Array  # The norms of the gradients.

    def take(self, index: Index) -> "OracleBounds":
        """Return a copy of the rows at `index`."""
        return OracleBounds(*(part[index] for part in self))


def blur(geometry: Geometry) -> float:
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

    The base is zero but for lofty records, such as one with a target of 1e300. Their values are
    mostly rounding error, so their rise from an anchor is also bracketed by subgradients alone.
    """

    def __init__(self, records: Records, domain: Domain, lipschitz: float) -> None:
        self.records = records
        self.domain = domain
        self.lipschitz = lipschitz
        self.center = domain.center
        self.blur = blur(domain._geometry)
        values, gradients = consult(records, self.center, domain._geometry)
        slopes = np.maximum(row_norms(gradients), lipschitz)
        lofty = np.flatnonzero(abs(values) > _LOFTY * slopes * domain._geometry.reach)
        self._lofty, self.base = lofty, np.zeros(records.size)
        self._anchors = np.tile(self.center, (len(lofty), 1))
        self.base[lofty] = np.where(np.isfinite(values[lofty]), values[lofty], 0.0)
        self._anchor_gradients = gradients[lofty] / lipschitz
        steep = np.flatnonzero(slopes[lofty] > _LOFTY * lipschitz)
        if steep.size:
            self._lower_anchors(steep)

    def _lower_anchors(self, places: Index) -> None:
        """Move anchors to the domain's far end downhill, if the loss really is lower there.

        The bracket is tightest near the anchor, and that is where a very steep record's y lies.
        """
        index, downhill = self._lofty[places], -np.nan_to_num(self._anchor_gradients[places])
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
        lofty = np.flatnonzero(base)
        if lofty.size:
            places = np.searchsorted(self._lofty, lofty if index is None else index[lofty])
            steps = np.broadcast_to(points, gradients.shape)[lofty] - self._anchors[places]
            first = self._anchor_gradients[places]
            slack = 3 * self.blur * np.maximum(slopes[lofty], row_norms(first))
            lower[lofty] = np.fmax(lower[lofty], dots(first, steps) - slack)
            upper[lofty] = np.fmin(upper[lofty], dots(gradients[lofty], steps) + slack)
        sheer = np.flatnonzero(slopes > _SHEER)
        if sheer.size:
            # Such a cut only says where a wall is, and scaling it down does not move the wall.
            largest = abs(raw[sheer]).max(axis=1)
            lower[sheer], upper[sheer] = least[sheer] / largest * _SHEER, _SHEER**2
            gradients[sheer] = raw[sheer] / largest[:, None] * _SHEER
            slopes[sheer] = row_norms(gradients[sheer])
        # One blur misplaces the point, and another covers the subgradient's error over the domain.
        lower -= 2 * self.blur * slopes
        upper += self.blur * np.maximum(slopes, 1.0)
        failed = ~(np.isfinite(lower) & np.isfinite(upper) & np.isfinite(values))
        if failed.any():
            lower[failed], upper[failed] = -np.inf, np.inf
            gradients[failed], slopes[failed] = 0.0, np.inf
        return OracleBounds(lower, upper, gradients, slopes)


class PersonOracle(Oracle):
    """Bounds on each person's mean loss: the means of the rows' bounds, less their rounding."""

    def __init__(self, records: PersonRecords, domain: Domain, lipschitz: float) -> None:
        self._rows, self._runs = Oracle(records.rows, domain, lipschitz), records.runs
        self.records, self.domain, self.lipschitz = records, domain, lipschitz
        self.center, self.blur = self._rows.center, self._rows.blur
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
