"""What projections reveal about the boundary of a domain: half-spaces and curvature."""

from typing import NamedTuple

import numpy as np

from lipext._trusted.arithmetic import dot_bounds, dots, polar, row_norms
from lipext._trusted.domains.base import Domain
from lipext._types import ROUNDOFF, Array

#: Normals are read from points this many diameters out, where rounding barely turns them.
_PUSH = 4


class HalfSpaces(NamedTuple):
    """``level + normal·(u − centre) ≤ 0`` for every u in the domain; void where level is −inf."""

    normals: Array
    levels: Array


def pull_in(domain: Domain, points: Array) -> Array:
    """Move far points towards the centre, until the domain's tolerance speaks of them."""
    offsets = np.nan_to_num(points - domain._center)
    shrink = 2 * _PUSH * domain.diameter / row_norms(offsets)
    near = (shrink >= 1) & np.isfinite(points).all(axis=1)
    return np.where(near[:, None], points, domain._center + np.fmin(shrink, 1)[:, None] * offsets)


def nearest(domain: Domain, points: Array) -> Array:
    """Return points within the tolerance of the domain: the projections, for rows that are near."""
    return domain._project(pull_in(domain, points))


def supporting(domain: Domain, points: Array, directions: Array) -> HalfSpaces:
    """Return half-spaces that touch the domain near `points` and face along `directions`."""
    pushed = points + _PUSH * domain.diameter * np.nan_to_num(polar(directions)[1])
    return _between(domain, pushed, domain._project(pushed))[0]


def separating(domain: Domain, points: Array, projections: Array, slack: float) -> HalfSpaces:
    """Return half-spaces that cut off `points`, which came from `pull_in`.

    A point close to the domain gives an inexact normal. Where that loosens the half-space by more
    than `slack`, more projections sharpen it.
    """
    spaces, slacks = _between(domain, points, projections)
    loose = np.flatnonzero(np.isfinite(spaces.levels) & (slacks > slack))
    nudge = 4 * np.sqrt(domain._geometry.tolerance * domain.diameter)
    close = loose[row_norms(points[loose] - projections[loose]) < nudge]
    if close.size:  # Pushing far along an inexact normal would slide along a curved boundary.
        nudged = projections[close] + min(nudge, domain.diameter) * spaces.normals[close]
        spaces.normals[close] = _between(domain, nudged, domain._project(nudged))[0].normals
    if loose.size:
        sharp = supporting(domain, projections[loose], spaces.normals[loose])
        spaces.normals[loose], spaces.levels[loose] = sharp
    return spaces


def _between(domain: Domain, points: Array, projections: Array) -> tuple[HalfSpaces, Array]:
    """Return the half-spaces that the domain's tolerance promises, and the slack in each."""
    geometry, distances = domain._geometry, row_norms(points - projections)
    normals = (points - projections) / distances[:, None]
    width = geometry.diameter + geometry.tolerance
    slacks = geometry.tolerance * (1 + width / distances) + (geometry.dim + 4) * ROUNDOFF * width
    levels = dots(normals, domain._center - projections) - slacks
    void = ~np.isfinite(levels)
    normals[void], levels[void] = 0.0, -np.inf
    return HalfSpaces(normals, levels), slacks


def farthest(domain: Domain, directions: Array) -> Array:
    """Return roughly the points of the domain that lie farthest along each direction."""
    return domain._project(domain._center + 1e7 * domain.diameter * polar(directions)[1])


def axis_ends(domain: Domain) -> Array:
    """Return the projections of the centre ± the radius along each axis and one oblique line."""
    oblique = np.cos(np.arange(1, domain.dim + 1)) / np.sqrt(domain.dim + 1)
    axes = domain._geometry.radius * np.vstack([np.eye(domain.dim), oblique])
    return domain.project(domain._center + np.vstack([axes, -axes]))


def support(domain: Domain, directions: Array) -> Array:
    """Bound from above, for each row, the largest direction·(u − centre) over u in the domain."""
    touching = farthest(domain, np.nan_to_num(directions))
    return dot_bounds(directions, touching - domain._center) + domain._support_gap(
        touching, directions
    )
