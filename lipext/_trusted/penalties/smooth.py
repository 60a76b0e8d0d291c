"""A penalty whose pieces are replaced by their Moreau envelopes, of curvature at most `cap`.

The envelope of a piece whose slope is at most S lies within S²/(2·cap) of it. Every piece is convex
whatever its table holds, and none depends on a record.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lipext._trusted import matrices
from lipext._trusted.closed_form.objective import Limits
from lipext._trusted.kernel.forms import chunks, radial, softmax
from lipext._trusted.kernel.forms.rows import MARGIN
from lipext._trusted.kernel.forms.tabulated import hold, interpolate
from lipext._types import ROUNDOFF, Array

#: LAPACK's eigenvalues are exact for a matrix within this many roundoffs, times its side.
_EIGEN_ERROR = 16
#: The roundings of a slope, apart from those in sums.
_ROUNDINGS = 64
#: The further roundings that an exponential adds.
_SOFTMAX_ROUNDINGS = 4096
#: A table's usual slope is read this share of its range either side of the middle, to miss a kink
#: there.
_OFF_MIDDLE = 0.01


class SlopeKnots(NamedTuple):
    """Rising functions, one in each row, given by their values at knots."""

    knots: Array
    values: Array

    def enveloped(self, limit: float, cap: float) -> "SlopeKnots":
        """Return the slopes of the Moreau envelopes, within ±`limit`."""
        values = np.clip(self.values, -limit, limit)
        return SlopeKnots(*hold(self.knots + values / cap, values, np.array(limit), np.array(cap)))

    def usual(self) -> float:
        """Return the largest slope that a function has on both sides of its middle."""
        low, high = self.knots[:, 0], self.knots[:, -1]
        shares = 0.5 - _OFF_MIDDLE, 0.5 + _OFF_MIDDLE
        sizes = [np.abs(self.at(low + share * (high - low))) for share in shares]
        return float(np.minimum(*sizes).max())

    def at(self, points: Array) -> Array:
        """Return each function's value at its own point."""
        return np.array([np.interp(*each) for each in zip(points, *self, strict=True)])

    def steepest(self, limit: float) -> Array:
        return np.asarray(np.minimum(np.abs(self.values[:, [0, -1]]).max(axis=1), limit))


class Separable(NamedTuple):
    """Σ φⱼ(uⱼ·w), for unit rows of shape (k, d)."""

    rows: Array
    slopes: SlopeKnots


class Trace(NamedTuple):
    """Σ φ(eigenvalue) of the symmetric matrix ``rows @ w + offsets``. The map has norm at most 1.

    Its gradient in the matrix is φ′ of the matrix, which is as Lipschitz as φ′ in Frobenius norm.
    """

    rows: Array
    offsets: Array
    slopes: SlopeKnots


@dataclass(frozen=True, eq=False)
class Parts:
    """The pieces of a penalty. A `Radial` or `Softmax` holds several of one size."""

    separable: list[Separable]
    traces: list[Trace]
    blocks: list[radial.Radial | softmax.Softmax]

    @cached_property
    def usual_slope(self) -> float:
        """The largest slope that a piece has on both sides of the centre."""
        ends = [part.slopes.usual() for part in self.separable + self.traces]
        blocks = Parts([], [], self.blocks).slopes(np.inf) if self.blocks else ()
        return float(max([*ends, *blocks]))

    def slopes(self, limit: float) -> Array:
        """Bound the norm of each piece's gradient, when no slope is above `limit`."""
        each = [part.slopes.steepest(limit) for part in self.separable]
        each += [np.tile(part.slopes.steepest(limit), len(part.offsets)) for part in self.traces]
        for block in self.blocks:
            measure = radial.sizes if isinstance(block, radial.Radial) else softmax.spread
            each.append(np.minimum(measure(block.rows)[0], limit))
        return np.concatenate(each)

    @cached_property
    def overlaps(self) -> Array:
        """For each part, its number of pieces k and a ν ≤ k such that its Hessian is ≤ ν·cap."""
        each = [_overlap(part.rows, len(part.rows)) for part in self.separable]
        each += [(1, 1.0)] * len(self.traces)
        for block in self.blocks:
            count, _, dim = block.rows.shape
            if isinstance(block, radial.Radial):
                units = block.rows / np.sqrt(radial.sizes(block.rows)[1])[:, None, None]
                each.append(_overlap(units.reshape(-1, dim), count))
            else:
                each.append((count, count))
        return MARGIN * np.array(each, float)


def _overlap(rows: Array, count: int) -> tuple[int, float]:
    return count, min(np.abs(rows @ rows.T).sum(axis=1).max(), count)


@dataclass(frozen=True, eq=False)
class SmoothPenalty:
    """The solver's `Penalty`. No piece's slope exceeds `limit`."""

    parts: Parts
    limit: float
    cap: float
    steepest: float

    @cached_property
    def lipschitz(self) -> float:
        return float(MARGIN * self.parts.slopes(self.limit).sum())

    @property
    def curvature(self) -> float:
        return float(self.cap * self.parts.overlaps[:, 1].sum())

    def error(self, dim: int, reach: float) -> float:
        """Each piece's argument errs by (d + 2)·u·reach, and k of those act as √(νk) would.

        Eigenvalues err as an argument does. What follows errs by a few u times each slope.
        """
        parts, (counts, overlaps) = self.parts, self.parts.overlaps.T
        arguments = (dim + 2) * reach * np.sqrt(counts * overlaps).sum()
        sides = [len(part.offsets) for part in parts.traces]
        for side, part in zip(sides, parts.traces, strict=True):
            arguments += (_EIGEN_ERROR + dim) * side * (reach + np.linalg.norm(part.offsets))
        later = counts.sum() + 16 * dim + _EIGEN_ERROR * sum(sides) ** 2 + _ROUNDINGS
        if any(isinstance(block, softmax.Softmax) for block in parts.blocks):
            later += _SOFTMAX_ROUNDINGS
        later += sum(block.rows.shape[1] for block in parts.blocks)
        return float(ROUNDOFF * (self.cap * arguments + later * self.lipschitz))

    def capped(self, cap: float) -> "SmoothPenalty":
        return replace(self, cap=cap)

    def at(self, w: Array, hessian: bool) -> tuple[Array, Array | float]:
        separable, traces, blocks = self._held
        each = [_separable(part, w, hessian) for part in separable]
        each += [_trace(part, w, hessian) for part in traces]
        for terms in blocks:
            sums = terms.sums(w, Limits(self.limit, self.cap), hessian)
            each.append((sums[0], sums[-1] if hessian else 0.0))
        gradients, hessians = zip(*each, strict=True)
        return np.sum(gradients, axis=0), sum(hessians)

    @cached_property
    def _held(self) -> tuple[list[Separable], list[Trace], list[chunks.Terms]]:
        parts, limits = self.parts, (self.limit, self.cap)
        return (
            [part._replace(slopes=part.slopes.enveloped(*limits)) for part in parts.separable],
            [part._replace(slopes=part.slopes.enveloped(*limits)) for part in parts.traces],
            [chunks.terms_of(block, np.ones(len(block.rows), int)) for block in parts.blocks],
        )


def _separable(part: Separable, w: Array, hessian: bool) -> tuple[Array, Array | float]:
    slopes, rates = interpolate(*part.slopes, part.rows @ w)
    return slopes @ part.rows, matrices.gram(part.rows, rates) if hessian else 0.0


def _trace(part: Trace, w: Array, hessian: bool) -> tuple[Array, Array | float]:
    values, vectors = np.linalg.eigh(np.nan_to_num(part.rows @ w + part.offsets))
    tables = (np.tile(table, (len(values), 1)) for table in part.slopes)
    slopes, rates = interpolate(next(tables), next(tables), values)
    gradient = np.tensordot((vectors * slopes) @ vectors.T, part.rows, 2)
    if not hessian:
        return gradient, 0.0
    gaps = values[:, None] - values
    apart = np.abs(gaps) > 1e-9 * np.abs(values).max()
    secants = np.where(apart, (slopes[:, None] - slopes) / np.where(apart, gaps, 1.0), rates)
    rotated = (vectors.T @ part.rows.transpose(2, 0, 1) @ vectors).reshape(len(w), -1)
    return gradient, matrices.gram(rotated.T, np.maximum(secants, 0.0).ravel())
