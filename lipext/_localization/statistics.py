"""What each record says to a private choice. Every answer depends on its own record alone."""

import numpy as np

from lipext import _matrices
from lipext._kernel import terms
from lipext._kernel.minimization import AnyLoss
from lipext._types import Array
from lipext.domains._base import Domain
from lipext.losses._base import Records
from lipext.losses._linear_records import LinearRecords
from lipext.losses._links import Kinked, Quadratic


def steepness(domain: Domain, center: Array, chunk: LinearRecords | AnyLoss) -> Array:
    """Return each record's largest slope; for a square, or any other loss, that at `center`.

    A record that is flat at `center`, as a hinge may be, is asked at two points far from it.
    """
    if isinstance(chunk, LinearRecords):
        norms, r = _norms_and_arguments(chunk, center)
        link = chunk.link
        return norms * (np.abs(link.slope(r)) if isinstance(link, Quadratic) else link.steepest)
    norms = np.zeros(chunk.size)
    for point in (center, *_either_side(domain, center, domain.diameter)):
        norms = np.where(norms == 0, _norms(chunk.records.oracle(point).gradients), norms)
    return np.where(np.isnan(norms), np.inf, norms)


def turning_length(
    domain: Domain, center: Array, level: float, grid: Array, chunk: LinearRecords | AnyLoss
) -> Array:
    """Return the distance from `center` over which each record's slope turns. NaN abstains.

    For a linear model that is the way to a kink, or the way over which a smooth link turns by
    `level` / 4. In a direction that knows nothing of the record, it is √d times as long.
    """
    if isinstance(chunk, AnyLoss):
        return _probed_length(chunk.records, domain, center, grid)
    norms, r = _norms_and_arguments(chunk, center)
    if isinstance(chunk.link, Kinked):
        lengths = (np.abs(r) + chunk.link.width) / norms
    else:
        lengths = level / (4 * chunk.link.curvature * norms**2)
    return np.where(lengths == 0, np.nan, np.sqrt(chunk.dim) * lengths)


def _probed_length(records: Records, domain: Domain, center: Array, grid: Array) -> Array:
    """A gradient has turned once it differs, either side, by a quarter of its sizes there."""
    lengths, sloped = np.full(records.size, np.inf), np.zeros(records.size, bool)
    for length in grid[::-1]:
        sides = _either_side(domain, center, 2 * length)
        left, right = (records.oracle(point).gradients for point in sides)
        sizes = _norms(left) + _norms(right)
        lengths[_norms(left - right) > sizes / 4] = length
        sloped |= sizes > 0
    return np.where(sloped, lengths, np.nan)


def _norms_and_arguments(chunk: LinearRecords, w: Array) -> tuple[Array, Array]:
    chunk = terms.repaired(chunk)
    r = chunk.signs * _matrices.products(chunk.features, w) + chunk.offsets
    return terms.measure(chunk, None).norms, r


def _either_side(domain: Domain, center: Array, distance: float) -> Array:
    """Return two points of the domain, along a fixed direction that favours no coordinate."""
    direction = np.cos(np.arange(domain.dim) ** 2)
    step = direction * distance / np.linalg.norm(direction)
    return domain.project(np.array([center + step, center - step]))


def _norms(rows: Array) -> Array:
    return np.sqrt(np.vecdot(rows, rows))
