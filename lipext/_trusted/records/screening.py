"""Finds, before a private solve, the records whose oracle gives out in a corner of the domain.

A solve can certify against the edge of such a corner only if the rest is convex, and only roughly
if the edge is curved. So each record is first tried by itself, at the ends of the domain along its
own vectors. For a loss that is a sum of functions of their products with w, those are the first
places to fail.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from lipext._errors import CertificationError
from lipext._trusted.arithmetic import polar, row_norms
from lipext._trusted.certificates import boundary
from lipext._trusted.certificates.oracle import WALL, consult
from lipext._trusted.domains.ball import Ball
from lipext._trusted.domains.base import Domain
from lipext._trusted.domains.box import Box
from lipext._trusted.domains.simplex import L1Ball, Simplex
from lipext._trusted.losses.base import Records
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._trusted.losses.max_affine import MaxAffineRecords
from lipext._trusted.records.rescaling import ScaledRecords, batches
from lipext._types import Array, Mask

#: The most rows of a matrix-valued field that are tried.
_MOST_ROWS = 8
#: The slope before a failure is read within 2⁻³⁰ of the way to it.
_BISECTIONS = 30


@np.errstate(all="ignore")
def screen(records: Records, fields: tuple[Array, ...], domain: Domain) -> Records:
    """Give zero loss to each record that fails at one of its own ends of the domain."""
    if records.is_continued or isinstance(records, LinearRecords | MaxAffineRecords):
        return records  # `Probes` decides exactly which of these can fail.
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
    yield consult(records, domain.center, domain._geometry).gradients
    for field in fields:
        if field.ndim > 1 and field.size and domain.dim - field.shape[-1] in (0, 1):
            stacked = field.reshape(len(field), -1, field.shape[-1])
            for vectors in stacked.swapaxes(0, 1)[:_MOST_ROWS]:
                yield np.pad(vectors, ((0, 0), (0, domain.dim - field.shape[-1])))


def _giving_out(records: Records, domain: Domain, directions: Array) -> Mask:
    """Say which records fail at the end along their direction, with no wall before it.

    All records are asked every time: a smaller batch could round some answers differently.
    """
    inner = np.tile(domain.center, (records.size, 1))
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
    ends = domain.center + domain._geometry.radius * directions
    for row in np.flatnonzero(~_probe(records, domain, ends)[0]):
        with suppress(CertificationError):
            ends[row] = boundary.farthest(domain, directions[row, None])[0]
    return ends


def _probe(records: Records, domain: Domain, points: Array) -> tuple[Mask, Array]:
    """Return whether each record's answer at its point is finite, and its slope there."""
    values, gradients = consult(records, points, domain._geometry)
    return np.isfinite(values) & np.isfinite(gradients).all(axis=1), row_norms(gradients)
