"""Half-spaces that contain the set K on which a record's loss is finite, found by bisection.

Where its oracle fails, a loss counts as +∞. If K is convex, so is the loss, and its extension is
a function of that record alone. docs/proofs/solvers.md proves the bound used here.
"""

import numpy as np

from lipext._trusted.arithmetic import dots, norms, vecmat
from lipext._trusted.certificates import boundary
from lipext._trusted.certificates.boundary import HalfSpaces
from lipext._trusted.certificates.oracle import backward_error, consult
from lipext._trusted.domains.base import Domain
from lipext._trusted.losses.base import Records
from lipext._types import ROUNDOFF, Array, Index, Mask

#: One halving for each bit of a float64.
_BISECTIONS = 53
#: How far apart the rays that measure an edge are, as shares of their length. Wide ones measure
#: a flat edge best, and narrow ones a curved edge or one near a corner.
_SPREADS = 0.25 * 32.0 ** -np.arange(5)
#: In backward errors, bounds the misplacement of a finite and a failing point near the domain.
_MISPLACEMENT = 6
#: A normal whose error may exceed this is not used.
_ROUGHEST = 1e-2


def last_finite(records: Records, domain: Domain, origins: Array, ends: Array) -> Array:
    """Return, for each record, where its loss stops being finite from its origin to its end."""
    low, steps = np.zeros((len(origins), 1)), ends - origins
    for halving in range(1, _BISECTIONS + 1):
        middle = low + 0.5**halving
        low = np.where(_finite(records, domain, origins + middle * steps)[:, None], middle, low)
    return origins + low * steps


def enclosing(
    records: Records, domain: Domain, inside: Array, outside: Array, attempt: int
) -> HalfSpaces:
    """Return half-spaces that hold each K, given a point in it and a failing point to cut off.

    Each attempt starts its rays somewhere else, since one that hits a corner of K shows no normal.
    """
    geometry = domain._geometry
    aside = geometry.radius * np.cos(attempt * np.arange(1, geometry.dim + 1) ** 2)
    aside = boundary.nearest(domain, domain._center + aside[None])
    origins = inside + (last_finite(records, domain, inside, aside) - inside) / 4
    edges = last_finite(records, domain, origins, outside)
    normals, errors = np.zeros_like(edges), np.full(len(edges), np.inf)
    todo = np.flatnonzero((norms(edges - origins) > 0) & _finite(records, domain, origins))
    for spread in _SPREADS:
        if not todo.size:
            break
        found, rounding, bend = _normals(records, todo, domain, origins[todo], edges[todo], spread)
        better = rounding + bend < errors[todo]
        normals[todo[better]], errors[todo[better]] = found[better], (rounding + bend)[better]
        todo = todo[~(bend <= rounding)]
    slacks = 2 * errors * geometry.diameter + (_MISPLACEMENT + 2) * backward_error(geometry)
    spaces = HalfSpaces(normals, dots(normals, domain._center - edges) - slacks)
    void = ~(errors <= _ROUGHEST) | _refuted(records, domain, edges, spaces)
    spaces.normals[void], spaces.levels[void] = 0.0, -np.inf
    return spaces


def _normals(
    records: Records, index: Index, domain: Domain, origins: Array, edges: Array, spread: float
) -> tuple[Array, Array, Array]:
    """Estimate K's unit normals from rays either side of each edge, along d − 1 axes.

    Also returns the two parts of their error: that of rounding, and that of the edge's bend.
    """
    count, dim = edges.shape
    lengths = norms(edges - origins)
    forward = (edges - origins) / lengths[:, None]
    axes = _across(forward)
    starts = np.repeat(origins, 2 * (dim - 1), axis=0)
    aims = edges[:, None] + spread * lengths[:, None, None] * np.hstack([axes, -axes])
    ends = starts + (1 + 2 * spread**0.5) * (aims.reshape(-1, dim) - starts)
    if dim > 1:
        ends = last_finite(records.take(np.repeat(index, 2 * (dim - 1))), domain, starts, ends)
    offsets = ends.reshape(count, 2, dim - 1, dim) - edges[:, None, None]
    sideways = np.vecdot(offsets, axes[:, None])
    slopes = -np.vecdot(offsets, forward[:, None, None]) / sideways
    normals = forward + vecmat(slopes.mean(axis=1), axes)
    misplaced = _MISPLACEMENT * backward_error(domain._geometry)
    gaps = np.maximum(np.minimum(sideways[:, 0], -sideways[:, 1]), 0.0)
    rounding = np.linalg.norm(misplaced / gaps, axis=1) + 4 * (dim + 4) * ROUNDOFF
    bend = np.linalg.norm(slopes[:, 0] - slopes[:, 1], axis=1) / 2
    # The normal points away from the origin only if the origin is clear of the edge.
    sizes = norms(normals)
    rounding[~(lengths > 2 * misplaced * sizes)] = np.inf
    return normals / sizes[:, None], rounding, bend


def _refuted(records: Records, domain: Domain, edges: Array, spaces: HalfSpaces) -> Mask:
    """Say where a loss is seen to be finite beyond its half-space, as it is behind a hole."""
    normals, refuted = spaces.normals, np.zeros(len(edges), dtype=bool)
    sides = _across(normals).swapaxes(0, 1)
    for direction in (4 * normals, normals, *(normals / 4 + sides), *(normals / 4 - sides)):
        points = boundary.nearest(domain, edges + domain.diameter / 2 * direction)
        beyond = spaces.levels + dots(normals, points - domain._center) > 0
        refuted |= beyond & _finite(records, domain, points)
    return refuted


def _across(directions: Array) -> Array:
    """Return, for each row, d − 1 orthonormal rows that are orthogonal to it."""
    return np.linalg.qr(directions[..., None], mode="complete")[0].mT[:, 1:]


def _finite(records: Records, domain: Domain, points: Array) -> Mask:
    values, gradients = consult(records, points, domain._geometry)
    return np.isfinite(values) & np.isfinite(gradients).all(axis=1)
