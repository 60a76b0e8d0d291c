"""The private path's rule for extreme records. It looks at one record and at public values only.

That includes the black boxes whose oracle gives out in a corner of the domain.
A solve can certify against the edge of such a corner only if the rest is convex, and only roughly
if the edge is curved. So each record is first tried by itself, at the ends of the domain along its
own vectors. For a loss that is a sum of functions of their products with w, those are the first
places to fail.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lipext._errors import CertificationError
from lipext._trusted.arithmetic import dots, polar, row_norms
from lipext._trusted.certificates import boundary
from lipext._trusted.certificates.oracle import VALUE_ERROR, WALL, backward_error, consult
from lipext._trusted.cones import Epigraphs
from lipext._trusted.domains.ball import Ball
from lipext._trusted.domains.base import Domain
from lipext._trusted.domains.box import Box
from lipext._trusted.domains.simplex import L1Ball, Simplex
from lipext._trusted.losses.base import Answer, Records, batches
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._trusted.losses.trials import NEAR
from lipext._trusted.records.persons import PersonRecords
from lipext._types import Array, Index, Mask

#: The largest slope near the centre of the domain, in units of C.
STEEPEST = 1e3
#: The largest value at the centre, in units of C times the domain's reach.
LARGEST_VALUE = 1e4
#: The certificate sets aside 16 times this, in units of C times the oracle's backward error.
LARGEST_ERROR = 500
#: The largest proved error E, in those units. It can hide a gap of 4.5·E.
PROVED_ERROR = 3 * LARGEST_ERROR
#: The largest error that the probes may see in a black box, in those units.
_SEEN_ERROR = 100
#: An error is put down to the point if a move of this many backward errors would explain it.
_EXPLAINING_MOVE = 4
#: A record that would have to shrink by more than this might overflow, and gets zero loss.
_LEAST_SCALE = 1e-100


@dataclass(eq=False, repr=False)
class ScaledRecords(Records):
    """Each record's loss times its scale. A scale of zero gives zero, whatever the oracle says."""

    records: Records
    scales: Array

    def __post_init__(self) -> None:
        if isinstance(self.records, PersonRecords):
            raise TypeError("scale the rows before grouping them by person")
        self.size, self.dim = self.records.size, self.records.dim
        self.is_proved = self.records.is_proved

    def take(self, index: Index) -> "ScaledRecords":
        return ScaledRecords(self.records.take(index), self.scales[index])

    def defined_on(self, domain: Domain) -> Mask:
        return self.records.defined_on(domain) | (self.scales == 0)

    @np.errstate(all="ignore")
    def bounded(self, domain: Domain, shift: float, wanted: Array) -> tuple[Records, Array]:
        """The scales must be zeros or powers of two, which round nothing."""
        records, errors = self.records.bounded(domain, shift, wanted / self.scales)
        errors = np.where(self.scales == 0, 0.0, errors * self.scales)
        return ScaledRecords(records, self.scales), errors

    @np.errstate(all="ignore")
    def oracle(self, points: Array) -> Answer:
        values, gradients = self.records.oracle(points)
        values, gradients = values * self.scales, gradients * self.scales[:, None]
        zeroed = self.scales == 0
        values[zeroed] = gradients[zeroed] = 0.0
        return Answer(values, gradients)

    @np.errstate(all="ignore")
    def epigraphs(self) -> Epigraphs | None:
        forms = self.records.epigraphs()
        return forms and replace(forms, cost=forms.cost * self.scales[:, None])


class Probes:
    """What each record answers at public points of a domain, for any number of steps on it.

    A person's rows are probed and scaled one by one.
    """

    @np.errstate(all="ignore")
    def __init__(self, records: Records, domain: Domain) -> None:
        self._persons = records.runs if isinstance(records, PersonRecords) else None
        records = records.rows if isinstance(records, PersonRecords) else records
        if isinstance(records, LinearRecords) and records.constant:
            records = replace(records, constant=0.0)
        self.records, self.domain = records, domain
        self._far = boundary.axis_ends(domain)
        self._slopes, self._errors, self._heights = _survey(records, domain, self._far)
        self._failing = ~np.isfinite(self._slopes) | ~_defined(records, domain)

    @cached_property
    def _near_slopes(self) -> Array:
        center = self.domain._center
        near = self.domain.project(center + NEAR * (self._far - center))
        return _survey(self.records, self.domain, near)[0]

    @np.errstate(all="ignore")
    def rescaled(self, lipschitz: float) -> Records:
        """Scale down, or zero, each record whose extension float64 could not certify.

        Scaling keeps a loss convex, and by a power of two it rounds nothing.
        docs/proofs/solvers.md lists the cases, and docs/proofs/rounding.md bounds the errors.
        """
        geometry, shift = self.domain._geometry, backward_error(self.domain._geometry)
        scales = np.fmin(1.0, lipschitz / self._heights * LARGEST_VALUE * geometry.reach)
        scales = np.fmin(scales, lipschitz / self._errors * _SEEN_ERROR * shift)
        suspects = ~self._failing & (self._slopes / STEEPEST > lipschitz)
        if suspects.any():
            flattened = np.fmin(scales, lipschitz / self._near_slopes * STEEPEST)
            scales = np.where(suspects, flattened, scales)
        scales[self._failing | (scales < _LEAST_SCALE)] = 0.0
        rows, _ = within(self.records, self.domain, scales, PROVED_ERROR * lipschitz * shift)
        return rows if self._persons is None else PersonRecords(rows, self._persons)


@np.errstate(all="ignore")
def within(
    records: Records, domain: Domain, scales: Array, allowed: float
) -> tuple[Records, Array]:
    """Lower the scales to powers of two that leave no error above `allowed`.

    Returns the scaled records and their errors.
    """
    records, errors = records.bounded(domain, backward_error(domain._geometry), allowed / scales)
    scales = np.where(errors * scales <= allowed, scales, np.minimum(scales, allowed / errors))
    scales = np.where(scales >= _LEAST_SCALE, np.ldexp(0.5, np.frexp(scales)[1]), 0.0)
    if (scales == 1).all():
        return records, errors
    return ScaledRecords(records, scales), np.where(scales == 0, 0.0, scales * errors)


def aligned_answer(records: Records, points: Array) -> Answer:
    """Return the oracle's answer, asked in `batches` so that no row's position rounds it."""
    if isinstance(records, PersonRecords):
        rows = aligned_answer(records.rows, records.runs.spread(points))
        return Answer(*map(records.runs.mean, rows))
    values, gradients = np.empty(records.size), np.empty((records.size, records.dim))
    for part in batches(records.size, records.dim):
        own = points if points.ndim == 1 else points[part]
        values[part], gradients[part] = records.take(part).oracle(own)
    return Answer(values, gradients)


def _defined(records: Records, domain: Domain) -> Mask:
    defined = np.zeros(records.size, bool)
    for part in batches(records.size, records.dim):
        defined[part] = records.take(part).defined_on(domain)
    return defined


def _survey(records: Records, domain: Domain, probes: Array) -> tuple[Array, Array, Array]:
    """Return each record's largest slope and error over the probes, and its size at the centre.

    The slope is inf if an answer fails. Only a black box is searched for errors.
    """
    geometry, center = domain._geometry, domain._center
    slopes, errors, heights = np.zeros((3, records.size))
    for part in batches(records.size, records.dim):
        chunk = records.take(part)
        first = consult(chunk, center, geometry)
        steepest, worst = _slopes(first), np.zeros(len(part))
        for probe in probes:
            answer = consult(chunk, probe, geometry)
            steepest = np.maximum(steepest, _slopes(answer))
            if not records.is_proved:
                # A steep corner excuses no error between two flat answers.
                excused = (
                    _EXPLAINING_MOVE
                    * backward_error(geometry)
                    * np.maximum(_slopes(first), _slopes(answer))
                )
                worst = np.fmax(worst, _inconsistency(first, answer, probe - center) - excused)
        slopes[part], errors[part], heights[part] = steepest, worst, abs(first.values)
    return slopes, errors, heights


def _slopes(answer: Answer) -> Array:
    norms = row_norms(answer.gradients)
    return np.where(np.isfinite(answer.values) & ~np.isnan(norms), norms, np.inf)


def _inconsistency(first: Answer, second: Answer, step: Array) -> Array:
    """Return by how much the rise in value leaves the range that the two subgradients allow.

    It shows the rounding of a formula that cancels, as |x·w − y| − |y| does for a huge y.
    """
    rise = second.values - first.values
    excess = np.maximum(dots(first.gradients, step) - rise, rise - dots(second.gradients, step))
    return excess - VALUE_ERROR * (abs(first.values) + abs(second.values))


#: The most rows of a matrix-valued field that are tried.
_MOST_ROWS = 8
#: The slope before a failure is read within 2⁻³⁰ of the way to it.
_BISECTIONS = 30


@np.errstate(all="ignore")
def screen(records: Records, fields: tuple[Array, ...], domain: Domain) -> Records:
    """Give zero loss to each record that fails at one of its own ends of the domain."""
    if records.is_proved:
        return records  # `Records.bounded` finds all of these that can fail.
    scales = np.ones(records.size)
    for part in batches(records.size, records.dim):
        chunk = records.take(part)
        for vectors in _own_vectors(chunk, tuple(field[part] for field in fields), domain):
            units = np.nan_to_num(polar(vectors)[1])
            for directions in (units, -units):
                scales[part[_giving_out(chunk, domain, directions)]] = 0.0
    return records if scales.all() else ScaledRecords(records, scales)


def _own_vectors(records: Records, fields: tuple[Array, ...], domain: Domain) -> Iterator[Array]:
    """Yield each record's gradient at the centre, and its fields that could multiply w."""
    yield consult(records, domain._center, domain._geometry).gradients
    for field in fields:
        if field.ndim > 1 and field.size and domain.dim - field.shape[-1] in (0, 1):
            stacked = field.reshape(len(field), -1, field.shape[-1])
            for vectors in stacked.swapaxes(0, 1)[:_MOST_ROWS]:
                yield np.pad(vectors, ((0, 0), (0, domain.dim - field.shape[-1])))


def _giving_out(records: Records, domain: Domain, directions: Array) -> Mask:
    """Say which records fail at the end along their direction, with no wall before it.

    All records are asked every time: a smaller batch could round some answers differently.
    """
    inner = np.tile(domain._center, (records.size, 1))
    outer = _ends(records, domain, directions)
    failing = ~_probe(records, domain, outer)[0]
    if not failing.any():
        return failing
    for _ in range(_BISECTIONS):
        middle = (inner + outer) / 2
        finite = _probe(records, domain, middle)[0][:, None]
        inner, outer = np.where(finite, middle, inner), np.where(finite, outer, middle)
    return failing & ~(_probe(records, domain, inner)[1] >= WALL)


def _ends(records: Records, domain: Domain, directions: Array) -> Array:
    """Return the domain's end along each direction, or a point beyond it that serves as well."""
    if isinstance(domain, Ball | Box | L1Ball | Simplex):
        return boundary.farthest(domain, directions)
    # On other domains a batch could round one record's end by the others. So each end is found
    # alone, which is spared where the record is finite farther out.
    ends = domain._center + domain._geometry.radius * directions
    for row in np.flatnonzero(~_probe(records, domain, ends)[0]):
        with suppress(CertificationError):
            ends[row] = boundary.farthest(domain, directions[row, None])[0]
    return ends


def _probe(records: Records, domain: Domain, points: Array) -> tuple[Mask, Array]:
    """Return whether each record's answer at its point is finite, and its slope there."""
    values, gradients = consult(records, points, domain._geometry)
    return np.isfinite(values) & np.isfinite(gradients).all(axis=1), row_norms(gradients)
