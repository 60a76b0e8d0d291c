"""What each record says to a private choice. Every answer depends on its own record alone."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lipext._trusted import matrices
from lipext._trusted.arithmetic import oblique
from lipext._trusted.coordinates import Coordinates
from lipext._trusted.domains.base import Domain
from lipext._trusted.kernel import terms
from lipext._trusted.kernel.minimization import AnyLoss
from lipext._trusted.kernel.slopes import ProperScore
from lipext._trusted.losses.base import Records
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._trusted.losses.links import Kinked, Quadratic, Softplus
from lipext._trusted.losses.structure.pieces import Outlook, Pieces
from lipext._trusted.records.rescaling import aligned_answer
from lipext._trusted.rows import pieces
from lipext._types import Array, Index

#: A record this near to its kink, as a share of the domain's radius, says nothing of its length.
_ON_KINK = 1e-6
#: The gradient of any other loss has turned once it has changed by this share of the level.
_TURNED = 0.5
#: A slope this small beside its terms may be only the rounding of a direction that was solved for.
_CANCELLED = 1e-8


def norm_ratio(chunk: LinearRecords | Pieces) -> Array:
    """Return the ratio of the ℓ1 norm of each record's rows to the Euclidean. NaN abstains."""
    if isinstance(chunk, Pieces):
        return pieces.norm_ratio(chunk)
    squares, norms = matrices.row_sizes(chunk.features, 0)
    return np.asarray(norms / np.sqrt(squares))


def steepness(
    domain: Domain, center: Array, euclidean: int | None, chunk: LinearRecords | Pieces | AnyLoss
) -> Array:
    """Return each record's largest slope; for one that grows, or any other loss, that at `center`.

    A record that is flat at `center`, as a hinge may be, is asked at two points far from it.
    """
    if not isinstance(chunk, AnyLoss):
        return closed_form_steepness(Outlook.over(domain, center), euclidean, chunk)
    norms = np.zeros(chunk.size)
    for point in (center, *_either_side(domain, center, np.array(domain.diameter))):
        norms = np.where(norms == 0, _norms(aligned_answer(chunk.records, point).gradients), norms)
    return np.where(np.isnan(norms), np.inf, norms)


def closed_form_steepness(
    outlook: Outlook, euclidean: int | None, chunk: LinearRecords | Pieces
) -> Array:
    """As `steepness`. A row of zeros abstains."""
    if isinstance(chunk, Pieces):
        return pieces.steepness(outlook, euclidean, chunk)
    norms, r = _norms_and_arguments(chunk, outlook.start, euclidean)
    link = chunk.link
    slopes = np.abs(link.slope(r)) if isinstance(link, Quadratic) else link.steepest
    return np.where(chunk.features.any(axis=1) & (slopes > 0), norms * slopes, np.nan)


def turning_length(
    domain: Domain,
    center: Array,
    level: float,
    grid: Array,
    chunk: LinearRecords | pieces.Surveyed | AnyLoss,
) -> Array:
    """Return the distance from `center` over which each record's slope turns. NaN abstains.

    That is `level` over the record's curvature. A kink's is its jump over its distance. In a
    direction that knows nothing of the record, the way is √d times as long.
    """
    if isinstance(chunk, AnyLoss):
        return _probed_length(chunk.records, domain, center, level, grid)
    least = _ON_KINK * domain._geometry.radius
    return closed_form_length(Outlook.over(domain, center), level, least, chunk)


def any_length(
    domain: Domain,
    center: Array,
    level: float,
    grid: Array,
    chunk: LinearRecords | Pieces | AnyLoss,
) -> Array:
    """As `turning_length`, down to the grid's first length, and with no tables."""
    if isinstance(chunk, AnyLoss):
        return _probed_length(chunk.records, domain, center, level, grid)
    return closed_form_length(Outlook.over(domain, center), level, grid[0], chunk)


def closed_form_length(
    outlook: Outlook,
    level: float,
    least: float,
    chunk: LinearRecords | Pieces | pieces.Surveyed,
) -> Array:
    """As `turning_length`. A row abstains if its slope never turns, or does so within `least`."""
    if isinstance(chunk, pieces.Surveyed):
        rates = chunk.turning
    elif isinstance(chunk, Pieces):
        rates = pieces.turning(outlook, level, chunk)
    else:
        (norms, r), link = _norms_and_arguments(chunk, outlook.start), chunk.link
        if isinstance(link, Kinked):
            jumps = np.minimum((link.right - link.left) * norms, 2 * level)
            rates = jumps * norms / (np.abs(r) + link.width)
        else:
            rates = link.curvature * norms**2
        rates = rates * chunk.features.any(axis=1)
    lengths = np.sqrt(len(outlook.start)) * level / rates
    return np.where((lengths <= least) | (rates == 0), np.nan, lengths)


def _probed_length(
    records: Records, domain: Domain, center: Array, level: float, grid: Array
) -> Array:
    """Bisect for the distance either side at which the gradients differ by a share of `level`.

    If they never differ by twice that much, half of their widest difference will do.
    """
    sides = _either_side(domain, center, np.append(grid, domain.diameter))

    def change(at: Index) -> Array:
        left, right = (aligned_answer(records, side[at]).gradients for side in sides)
        return _norms(left - right)

    low, high = np.zeros(records.size, int), np.full(records.size, len(grid))
    enough = np.minimum(_TURNED * level, change(high) / 2)
    for _ in range(len(grid).bit_length()):
        middle = (low + high) // 2
        turned = change(middle) > enough
        low, high = (
            np.where(turned, low, np.minimum(middle + 1, high)),
            np.where(turned, middle, high),
        )
    return np.where(high > 0, np.append(grid, np.inf)[high], np.nan)


def weighted_down(lipschitz: float, euclidean: int | None, chunk: LinearRecords) -> LinearRecords:
    """Return a linear model's records with the long rows weighted down, if its slope is bounded.

    Clipping their slopes would treat the two sides unequally.
    """
    link: Any = chunk.link
    if isinstance(link, Softplus):
        link = ProperScore(steepest=link.steepest)
    if not isinstance(link, Kinked):
        return replace(chunk, link=link)
    sizes = link.steepest * terms.measure(chunk, euclidean).norms
    return replace(chunk, weights=np.minimum(lipschitz / sizes, 1.0))


def slopes(coordinates: Coordinates, records: Records) -> Array:
    """Return each record's gradient in the variables, at their origin."""
    return coordinates.flatten(aligned_answer(records, coordinates.origin).gradients)[0]


def own_minimum(
    penalties: Sequence[Records], start: Array, direction: Array, steps: Array, records: Records
) -> Array:
    """Return the first of the ascending `steps`, either way, that passes each record's minimum.

    That is of its loss plus the `penalties`, along the line from `start`. If that never rises
    again, the record abstains.
    """
    terms = [records, *(each.take(np.zeros(records.size, int)) for each in penalties)]

    def slopes(lengths: Array) -> Array:
        points = start + lengths[:, None] * direction
        gradients = sum(aligned_answer(each, points).gradients for each in terms)
        return _along(gradients, direction)

    downhill = -np.sign(np.nan_to_num(slopes(np.zeros(records.size))))
    places = np.full(records.size, len(steps))
    for stride in 2 ** np.arange(len(steps).bit_length())[::-1]:
        tried = np.maximum(places - stride, 0)
        places = np.where(downhill * slopes(downhill * steps[tried]) <= 0, places, tried)
    return np.where(downhill * places == 0, 0.0, downhill * np.append(steps, np.nan)[places])


def slopes_along(
    penalties: Sequence[Records], start: Array, direction: Array, steps: Array, records: Records
) -> Array:
    """Return the slope of each record's loss plus the `penalties`, at these `steps` on a line."""
    columns = np.zeros((records.size, len(steps)), order="F")
    for column, point in zip(columns.T, start + steps[:, None] * direction, strict=True):
        for each in (records, *penalties):
            column += _along(aligned_answer(each, point).gradients, direction)
    return columns


def pulls_back(
    penalties: Sequence[Records], start: Array, direction: Array, steps: Array, records: Records
) -> Array:
    """Return 1 for each of the `steps` on a line at which a record's loss rises away from 0."""
    return (slopes_along(penalties, start, direction, steps, records) * steps > 0).astype(float)


@np.errstate(all="ignore")
def own_quantile(
    penalties: Sequence[Records], start: Array, direction: Array, steps: Array, records: Records
) -> Array:
    """Return the quantile that a kink seeks, from its slopes at two `steps` either side of it.

    A record with no minimum between them abstains.
    """
    left, right = slopes_along(penalties, start, direction, steps, records).T
    return np.where((left < 0) & (right > 0), left / (left - right), np.nan)


def _along(gradients: Any, direction: Array) -> Array:
    """Return the slopes, with 0 for mere rounding, which would fake a minimum where all is flat."""
    slopes = np.vecdot(gradients, direction)
    is_rounding = np.abs(slopes) < _CANCELLED * np.vecdot(np.abs(gradients), np.abs(direction))
    return np.where(is_rounding, 0.0, slopes)


def _norms_and_arguments(
    chunk: LinearRecords, w: Array, euclidean: int | None = None
) -> tuple[Array, Array]:
    chunk = terms.repaired(chunk)
    r = chunk.signs * matrices.products(chunk.features, w) + chunk.offsets
    return terms.measure(chunk, euclidean).norms, r


def _either_side(domain: Domain, center: Array, distances: Array) -> Array:
    """Return two points of the domain for each distance, along a line that favours no weight."""
    direction = oblique(domain.dim)
    steps = np.multiply.outer(distances, direction / np.linalg.norm(direction))
    return np.array([domain.project(center + steps), domain.project(center - steps)])


def _norms(rows: Array) -> Array:
    return np.sqrt(np.vecdot(rows, rows))
