"""How a record's pieces are put to a step, and what they say to the private choices.

Each answer depends on its own record alone. The kernel enforces the limits, so aiming at them here
serves only to keep the terms close to the loss.
"""

from typing import Any, NamedTuple

import numpy as np

from lipext._trusted.closed_form.objective import Limits
from lipext._trusted.domains.base import Domain
from lipext._trusted.kernel.forms import radial, softmax
from lipext._trusted.kernel.forms.chunks import Part
from lipext._trusted.kernel.forms.rows import overlaps
from lipext._trusted.losses.structure.pieces import Pieces
from lipext._trusted.penalties.parts import block_part
from lipext._trusted.rows.slope_tables import BARRIER, SlopeTable, points, tabulated
from lipext._types import Array

#: A softened maximum strays farther than a ramp, so it asks for this many times its jump's square.
_MAXIMUM = 12.0


class Surveyed(NamedTuple):
    """Records with their scalar pieces tabulated, and the rate at which their slopes turn."""

    blocks: list[softmax.Softmax | radial.Radial]
    table: SlopeTable | None
    turning: Array


def norm_ratio(pieces: Pieces) -> Array:
    """Return the ℓ1 norm of each record's scalar rows, taken together, over the Euclidean."""
    if pieces.scalars is None:
        return np.full(pieces.size, np.inf)
    rows = pieces.scalars.rows[: pieces.size]
    return np.sqrt(overlaps(rows, 0).sum(axis=(1, 2)) / overlaps(rows).sum(axis=(1, 2)))


def steepness(domain: Domain, center: Array, euclidean: int | None, pieces: Pieces) -> Array:
    """Return the C that would leave each record whole: at `center`, if its slope grows."""
    pieces = pieces.around(center, domain)
    sizes = [_size(block_part(block)) for block in pieces.blocks]
    if (scalars := pieces.scalars) is not None:
        here, low, high = (np.abs(scalars.slopes(t)).T for t in points(scalars, domain, center))
        slopes = np.ascontiguousarray(here if pieces.grows else np.maximum(low, high))
        products = overlaps(scalars.rows, euclidean)
        sizes.append(np.sqrt(np.vecdot(slopes, np.vecdot(products, slopes[:, None]))))
    steepest = len(sizes) * np.max(sizes, axis=0)[: pieces.size]
    return np.where((steepest > 0) & (steepest < BARRIER), steepest, np.nan)


def survey(domain: Domain, center: Array, step: Any, knots: int, pieces: Pieces) -> Surveyed:
    """Tabulate the scalar pieces for an objective step's C and norm."""
    pieces = pieces.around(center, domain)
    blocks = [block_part(block) for block in pieces.blocks]
    blocks = [type(block)(*(array[: pieces.size] for array in block)) for block in blocks]
    rates, table = [_turning(block, center) for block in blocks], None
    if pieces.scalars is not None:
        lipschitz = step.lipschitz / (len(blocks) + 1)
        table = tabulated(pieces, domain, center, lipschitz, step.euclidean, knots)
        rates.append(table.turning())
    return Surveyed(blocks, table, len(rates) * np.max(rates, axis=0))


def within(step: Any, surveyed: Surveyed) -> list[Part]:
    """Bring each part within an objective step's limits, in the way that adds the least bias."""
    blocks, table, _ = surveyed
    count = len(blocks) + (table is not None)
    share = Limits(step.lipschitz / count, step.curvature / count, step.softness)
    parts = [_weighted(b, share) if isinstance(b, softmax.Softmax) else b for b in blocks]
    return [*parts] if table is None else [*parts, table.stretched(share)]


def _size(part: softmax.Softmax | radial.Radial) -> Array:
    size = (radial.sizes if isinstance(part, radial.Radial) else softmax.spread)(part.rows)[0]
    return np.where(part.rows.any(axis=(1, 2)), size, 0.0)


def _turning(part: softmax.Softmax | radial.Radial, center: Array) -> Array:
    """Return the curvature of a softmax, and for a kink its jump over its distance."""
    forms = np.vecdot(part.rows, center) + part.offsets
    if isinstance(part, radial.Radial):
        return np.asarray(2 * radial.sizes(part.rows)[1] / np.sqrt(np.vecdot(forms, forms)))
    lead = (forms.max(axis=1, keepdims=True) - forms).sum(axis=1) / max(1, forms.shape[1] - 1)
    return softmax.spread(part.rows)[1] * np.where(
        np.isinf(part.sharpness), _MAXIMUM / lead, part.sharpness
    )


def _weighted(part: softmax.Softmax, limits: Limits) -> softmax.Softmax:
    largest, variance, padded = softmax.spread(part.rows)
    load, stiffness = largest / limits.lipschitz, part.sharpness / limits.curvature
    soft = limits.softness * stiffness
    excess = np.minimum(soft * variance + load, np.maximum(2 * soft * largest**2, load))
    excess = np.maximum(np.maximum(excess, stiffness * padded), 1.0)
    excess = np.where(np.isfinite(excess), excess, 1.0)
    scaled = part.rows / excess[:, None, None], part.offsets / excess[:, None]
    return softmax.Softmax(*scaled, part.sharpness * excess)
