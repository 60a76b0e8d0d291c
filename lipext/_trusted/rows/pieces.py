"""How a record's pieces are put to a step, and what they say to the private choices.

Each answer depends on its own record alone. The kernel enforces the limits, so aiming at them here
serves only to keep the terms close to the loss. Scalar pieces become tables of their slopes.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lipext._trusted.closed_form.objective import Limits
from lipext._trusted.kernel import forms
from lipext._trusted.kernel.forms import Part, Radial, Softmax, Tabulated
from lipext._trusted.losses.links import Growth
from lipext._trusted.losses.structure import tabulation
from lipext._trusted.losses.structure.pieces import Outlook, Pieces, Restrictions, Scalars
from lipext._trusted.penalties import block_part
from lipext._types import Array

#: Steeper than this is an atom outside its domain, which says nothing of the loss's scale.
BARRIER = 1e40
#: Slopes stop at this share of their limit, which they could reach only with no curvature left.
_REACHED = 0.97
#: A slope has turned once it has changed by this share of its limit, or of its whole range.
_TURNED = 0.25
#: A slope passes zero if it reaches this share of its limit on both sides.
_CROSSED = 0.004
#: A slope that may have to grow gets room for this many times its size.
_HEADROOM = 2.5
#: Where a slope's range is sampled, to find the middle of a ramp.
_NODES = (np.arange(8) + 0.5) / 8
#: Keeps a table gentle enough for the kernel to leave it alone.
_ROOM = 1.001
_FEWEST_KNOTS, _MOST_KNOTS = 24, 256
#: Tabulating takes time in proportion to the pieces times the square of the knots.
_WORK = 2**26


def knots_for(size: int, epsilon: float, dim: int, pieces: int) -> int:
    """Return the length of a table. Its error falls as the square of that, and the noise as nε."""
    wanted, affordable = math.sqrt(size * epsilon / dim), math.sqrt(_WORK / (size * pieces))
    return max(_FEWEST_KNOTS, round(min(wanted, affordable, _MOST_KNOTS)))


@dataclass(frozen=True, eq=False, repr=False)
class SlopeTable:
    """The slopes of m records' k pieces. From `tops` on, arrays are (m, k, 1) or (m, k, knots)."""

    rows: Array
    shares: Array
    growth: Growth
    is_centered: bool  # Whether the step's centre is an earlier round's estimate of the optimum.
    tops: Array  # Lⱼ
    cap_shares: Array  # κⱼ/β
    here: Array  # The argument at the step's centre.
    at_center: Array
    distances: Array  # From `here` to each knot.
    slopes: Array

    @property
    def grows(self) -> bool:
        return self.growth in ("growing", "coupled")

    def turning(self) -> Array:
        """Return the β that each record needs: its steepest secant from the centre."""
        changes = np.abs(self.slopes - self.at_center)
        enough = _TURNED * np.minimum(self.tops, self.slopes[..., -1:] - self.slopes[..., :1])
        rates = np.where(changes > enough, changes / np.abs(self.distances), 0.0).max(axis=2)
        return np.asarray(rates.sum(axis=1) * (2.0 if self.grows and rates.shape[1] > 1 else 1.0))

    def stretched(self, limits: Limits) -> Tabulated:
        """Move knots apart where the slope rises too fast.

        A slope that grows keeps its value at the centre, unless it passes zero. Then it keeps that
        zero, or after a first round goes halfway. A bounded one keeps its integral, which centres
        a ramp on each kink. If it has no kink, the record is weighted down until little must move.
        """
        caps, slopes = limits.curvature * self.cap_shares / _ROOM, self.slopes
        if self.growth == "saturating":
            rates = np.nan_to_num(np.diff(slopes) / np.diff(self.distances)) / caps
            loads = np.abs(slopes[..., 1:] + slopes[..., :-1]) / 2 / self.tops
            excess = np.maximum(rates, loads + limits.softness * rates).max(axis=(1, 2))
            slopes = slopes / np.maximum(excess, 1.0)[:, None, None]
        lines = self._unsoftened(slopes, limits.softness)
        slack = self.distances - lines / caps
        if self.grows:
            at_zero, at_center = (_anchored(slack, rising) for rising in (lines, self.distances))
            has_zero = np.minimum(-slopes[..., :1], slopes[..., -1:]) > _CROSSED * self.tops
            part = np.where(has_zero, self.is_centered / 2, 1.0)
            slack = at_zero + part * (at_center - at_zero)
        else:
            low, high = slopes[..., :1], slopes[..., -1:]
            middle = self._unsoftened(low + _NODES * (high - low), limits.softness)
            passed = middle.mean(axis=2, keepdims=True) - lines[..., :1]
            share = np.clip(np.nan_to_num(passed / (lines[..., -1:] - lines[..., :1])), 0.0, 1.0)
            slack = share * _lowest_ahead(slack) + (1 - share) * _rising(slack)
        return Tabulated(self.rows, self.shares, self.here + slack + lines / caps, lines)

    def _unsoftened(self, slopes: Array, softness: float) -> Array:
        """Return the arguments at which the kernel's `soften` gives these slopes."""
        zone, sizes = softness * self.tops, np.abs(slopes)
        bend = np.minimum(zone, self.tops)
        past = -zone * np.log(np.minimum((self.tops - sizes) / bend, 1.0))
        return np.asarray(np.copysign(np.minimum(sizes, self.tops - bend) + past, slopes))


def _anchored(values: Array, rising: Array) -> Array:
    """Make `values` rise too, leaving them as they are where `rising` passes zero."""
    anchor, is_after = _at_zero(rising, values), rising > 0
    after = _rising(np.where(is_after, np.maximum(values, anchor), anchor))
    before = _lowest_ahead(np.where(is_after, anchor, np.minimum(values, anchor)))
    return np.where(is_after, after, before)


def _at_zero(rising: Array, values: Array) -> Array:
    """Interpolate `values` to where `rising` passes zero, or comes nearest to it."""
    after = np.clip((rising <= 0).sum(axis=2, keepdims=True), 1, rising.shape[2] - 1)
    (low, start), (high, end) = (
        (np.take_along_axis(array, at, axis=2) for array in (rising, values))
        for at in (after - 1, after)
    )
    return np.asarray(start + (end - start) * np.clip(np.nan_to_num(low / (low - high)), 0, 1))


def _rising(values: Array) -> Array:
    return np.maximum.accumulate(values, axis=2)


def _lowest_ahead(values: Array) -> Array:
    return np.minimum.accumulate(values[..., ::-1], axis=2)[..., ::-1]


def points(scalars: Scalars | Restrictions, outlook: Outlook) -> tuple[Array, Array, Array]:
    """Return each piece's argument at the start, and bounds on it over the set."""
    here, middle = (np.vecdot(scalars.rows, w).T.copy() for w in (outlook.start, outlook.middle))
    return here, middle - outlook.radius, middle + outlook.radius


def _wanted(grows: bool, at_start: Array, ends: tuple[Array, Array]) -> Array:
    """Return the slope that each piece should have room for, as an array of shape (k, m).

    A growing slope that passes zero should shrink. One that does not, as a barrier's, may have to
    grow until it balances the other pieces.
    """
    largest, local = np.maximum(*map(np.abs, ends)), np.abs(at_start)
    if not grows or len(local) == 1:
        return local if grows else largest
    return np.where(ends[0] * ends[1] < 0, local, np.fmin(_HEADROOM * local, largest))


def _shares(grows: bool, at_start: Array, ends: tuple[Array, Array]) -> Array:
    """Return how each record divides C among its pieces, as an array of shape (m, k)."""
    wanted = np.fmin(_wanted(grows, at_start, ends), BARRIER)
    if grows:  # A piece that is flat at the start need not be so at the optimum.
        is_flat = np.maximum(*map(np.abs, ends)) == 0
        wanted = ~is_flat * (wanted + wanted.max(axis=0) / 2 + 1 / BARRIER)
    return np.ascontiguousarray((wanted / wanted.max(axis=0)).T)


def tabulated(
    pieces: Pieces, outlook: Outlook, lipschitz: float, euclidean: int | None, count: int
) -> SlopeTable:
    """Share `lipschitz` among each record's pieces, and tabulate their slopes within it."""
    scalars, radius = pieces.scalars, outlook.radius
    assert scalars is not None
    here, low, high = points(scalars, outlook)
    at_center, ends = scalars.slopes(here), (scalars.slopes(low), scalars.slopes(high))
    shares = _shares(pieces.grows, at_center, ends)
    slope_shares, cap_shares = forms.allot(scalars.rows, shares, euclidean)
    tops = lipschitz * slope_shares.T
    # Clipping a bounded slope would treat its two sides unequally, so the record is weighted down.
    room = _REACHED * tops / np.maximum(*map(np.abs, ends))
    weights = 1.0 if pieces.grows else np.fmin.reduce(room, axis=0, initial=1.0)
    # A piece with no slope at the centre is dropped. Elsewhere NaN is an overflow.
    reach = np.where(np.isnan(at_center), 0.0, _REACHED * tops)

    def held(slopes: Array, side: Array) -> Array:
        slopes = np.where(np.isnan(slopes), np.copysign(reach, side), weights * slopes)
        return np.minimum(np.maximum(slopes, -reach), reach)

    steps, slopes = tabulation.tabulate(
        lambda steps: held(scalars.slopes(tabulation.positions(here, radius, steps)), steps),
        tabulation.steps_to(here, radius, low),
        tabulation.steps_to(here, radius, high),
        count,
    )
    columns = (a[..., None] for a in (tops, cap_shares.T, here, held(at_center, here)))
    tables = tabulation.positions(np.zeros(1), radius, steps), slopes
    arrays = (np.ascontiguousarray(a.swapaxes(0, 1)[: pieces.size]) for a in (*columns, *tables))
    kind = pieces.growth, not outlook.is_first
    return SlopeTable(scalars.rows[: pieces.size], shares[: pieces.size], *kind, *arrays)


#: A softened maximum strays farther than a ramp, so it asks for this many times its jump's square.
_MAXIMUM = 12.0


class Surveyed(NamedTuple):
    """Records with their scalar pieces tabulated, and the rate at which their slopes turn."""

    blocks: list[Softmax | Radial]
    table: SlopeTable | None
    turning: Array


def norm_ratio(pieces: Pieces) -> Array:
    """Return the ℓ1 norm of each record's scalar rows, taken together, over the Euclidean."""
    if pieces.scalars is None:
        return np.full(pieces.size, np.inf)
    rows = pieces.scalars.rows[: pieces.size]
    return np.sqrt(forms.overlaps(rows, 0).sum(axis=(1, 2)) / forms.overlaps(rows).sum(axis=(1, 2)))


def weights(pieces: Pieces) -> Array:
    """Return the largest multiple of each record's atoms, as a column."""
    return pieces.weights[: pieces.size, None]


def steepness(outlook: Outlook, euclidean: int | None, pieces: Pieces) -> Array:
    """Return the C that would leave each record whole: at the start, if its slope grows."""
    pieces = pieces.around(outlook)
    sizes = [_size(block_part(block)) for block in pieces.blocks]
    if (scalars := pieces.scalars) is not None:
        here, low, high = map(scalars.slopes, points(scalars, outlook))
        slopes = np.ascontiguousarray(_wanted(pieces.grows, here, (low, high)).T)
        products = forms.overlaps(scalars.rows, euclidean)
        sizes.append(np.sqrt(np.vecdot(slopes, np.vecdot(products, slopes[:, None]))))
    steepest = len(sizes) * np.max(sizes, axis=0)[: pieces.size]
    return np.where((steepest > 0) & (steepest < BARRIER), steepest, np.nan)


def survey(outlook: Outlook, step: Any, knots: int, pieces: Pieces) -> Surveyed:
    """Tabulate the scalar pieces for an objective step's C and norm."""
    pieces = pieces.around(outlook)
    blocks = [block_part(block) for block in pieces.blocks]
    blocks = [type(block)(*(array[: pieces.size] for array in block)) for block in blocks]
    rates, table = [_turning(block, outlook.start) for block in blocks], None
    if pieces.scalars is not None:
        lipschitz = step.lipschitz / (len(blocks) + 1)
        table = tabulated(pieces, outlook, lipschitz, step.euclidean, knots)
        rates.append(table.turning())
    return Surveyed(blocks, table, len(rates) * np.max(rates, axis=0))


#: A turn is sought among the distances 2**(k/4) for the 2**this whole k around zero.
_TURN_BITS = 9


def turning(outlook: Outlook, lipschitz: float, pieces: Pieces) -> Array:
    """Return the β that each record needs, found by bisection at any distance."""
    pieces = pieces.around(outlook)
    rates = [_turning(block_part(block), outlook.start) for block in pieces.blocks]
    if (scalars := pieces.scalars) is not None:
        here, low, high = points(scalars, outlook)
        top = lipschitz / (len(rates) + 1) / math.sqrt(len(here))

        def held(arguments: Array) -> Array:
            slopes = scalars.slopes(arguments)
            return np.clip(
                np.where(np.isnan(slopes), (arguments - here) * np.inf, slopes), -top, top
            )

        def change(steps: Array) -> Array:
            distances = 2 ** (steps / 4)
            return np.fmax(held(here + distances) - at_start, at_start - held(here - distances))

        at_start, enough = held(here), _TURNED * np.fmin(top, held(high) - held(low))
        steps = np.full(here.shape, 2.0 ** (_TURN_BITS - 1))
        for stride in 2.0 ** np.arange(_TURN_BITS)[::-1]:
            steps -= stride * (change(steps - stride) > enough)
        each = np.nan_to_num(change(steps) / 2 ** (steps / 4))
        if pieces.grows:  # A piece with too little curvature would make the round overshoot.
            shares = _shares(
                True, scalars.slopes(here), (scalars.slopes(low), scalars.slopes(high))
            )
            each = (each / forms.allot(scalars.rows, shares, None)[1].T).max(axis=0, keepdims=True)
        rates.append(each.sum(axis=0))
    return np.asarray(len(rates) * np.max(rates, axis=0)[: pieces.size])


def within(step: Any, surveyed: Surveyed) -> list[Part]:
    """Bring each part within an objective step's limits, in the way that adds the least bias."""
    blocks, table, _ = surveyed
    count = len(blocks) + (table is not None)
    share = Limits(step.lipschitz / count, step.curvature / count, step.softness)
    parts = [_weighted(b, share) if isinstance(b, Softmax) else b for b in blocks]
    return [*parts] if table is None else [*parts, table.stretched(share)]


def _size(part: Softmax | Radial) -> Array:
    size = (forms.radial_sizes if isinstance(part, Radial) else forms.softmax_sizes)(part.rows)[0]
    return np.where(part.rows.any(axis=(1, 2)), size, 0.0)


def _turning(part: Softmax | Radial, center: Array) -> Array:
    """Return the curvature of a softmax, and for a kink its jump over its distance."""
    values = np.vecdot(part.rows, center) + part.offsets
    if isinstance(part, Radial):
        return np.asarray(2 * forms.radial_sizes(part.rows)[1] / np.sqrt(np.vecdot(values, values)))
    lead = (values.max(axis=1, keepdims=True) - values).sum(axis=1) / max(1, values.shape[1] - 1)
    return forms.softmax_sizes(part.rows)[1] * np.where(
        np.isinf(part.sharpness), _MAXIMUM / lead, part.sharpness
    )


def _weighted(part: Softmax, limits: Limits) -> Softmax:
    largest, variance, padded = forms.softmax_sizes(part.rows)
    load, stiffness = largest / limits.lipschitz, part.sharpness / limits.curvature
    soft = limits.softness * stiffness
    excess = np.minimum(soft * variance + load, np.maximum(2 * soft * largest**2, load))
    excess = np.maximum(np.maximum(excess, stiffness * padded), 1.0)
    excess = np.where(np.isfinite(excess), excess, 1.0)
    scaled = part.rows / excess[:, None, None], part.offsets / excess[:, None]
    return Softmax(*scaled, part.sharpness * excess)
