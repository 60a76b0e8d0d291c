"""Public penalties, in the two forms that the solvers take.

The general solvers take them as they are, in a `Sum`. For the closed form, `parts_of` finds their
pieces, and each is replaced by its Moreau envelope, of curvature at most `cap`.

The envelope of a piece whose slope is at most S lies within S²/(2·cap) of it. Every piece is convex
whatever its table holds, and none depends on a record.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lipext._errors import ModelError
from lipext._trusted import matrices
from lipext._trusted.arithmetic import norms
from lipext._trusted.closed_form.objective import Limits, Terms
from lipext._trusted.domains.base import Domain
from lipext._trusted.kernel import forms
from lipext._trusted.kernel.forms import Radial, Softmax
from lipext._trusted.losses import trials
from lipext._trusted.losses.base import LARGEST_PRODUCT, Answer, Records
from lipext._trusted.losses.declared import rules
from lipext._trusted.losses.declared.continuation import continued_rule
from lipext._trusted.losses.declared.operations import SpectralAtom
from lipext._trusted.losses.structure import tabulation
from lipext._trusted.losses.structure.pieces import Forms, Pieces, Scalars
from lipext._trusted.records.rescaling import within
from lipext._types import ROUNDOFF, Array, Index

#: The slope is probed along this many axes at most, since each costs two calls of the oracle.
_MOST_AXES = 64
#: Steeper than this is an atom outside its domain, where no minimiser lies.
_BARRIER = 1e40
#: The largest rounding error E of a penalty, as a share of a step's accuracy.
_ERROR_SHARE = 1 / 32
#: An error E can hide a gap of 4.5·E. The rest covers the rounding of that charge.
_GAP_PER_ERROR = 5


@dataclass(eq=False, repr=False)
class Sum(Records):
    """The sum of public functions, each given as a single record.

    It is rounded once, by a relative error that the oracle's bounds allow for.
    """

    terms: Sequence[Records]

    def __post_init__(self) -> None:
        self.size, self.dim = self.terms[0].size, self.terms[0].dim

    def take(self, index: Index) -> "Sum":
        return Sum([term.take(index) for term in self.terms])

    def oracle(self, points: Array) -> Answer:
        values, gradients = zip(*(term.oracle(points) for term in self.terms), strict=True)
        return Answer(_rounded_once(values), _rounded_once(gradients))

    def proved(self, domain: Domain, accuracy: float) -> tuple["Sum", float]:
        """Hold each term to docs/proofs/rounding.md. Also return the accuracy that is left."""
        allowed = _ERROR_SHARE * accuracy / len(self.terms)
        found = [within(term, domain, np.ones(1), allowed) for term in self.terms]
        error = sum(float(errors[0]) for _, errors in found)
        return Sum([term for term, _ in found]), accuracy - _GAP_PER_ERROR * error


@np.errstate(all="ignore")
def _rounded_once(terms: Sequence[Array]) -> Array:
    if len(terms) <= 2 or not np.abs(terms).sum() <= LARGEST_PRODUCT:
        return sum(terms[1:], terms[0])
    columns = np.reshape(terms, (len(terms), -1)).T.tolist()
    return np.reshape([math.fsum(column) for column in columns], terms[0].shape)


@np.errstate(all="ignore")
def steepest(penalty: Records, domain: Domain) -> float:
    """Return the largest slope at the domain's centre, and halfway to its ends along the axes.

    A barrier is left out of that, which is right only if it leaves room around the centre.
    """
    for point in trials.probes(domain, trials.NEAR):
        if not norms(penalty.oracle(point).gradients[0]) < _BARRIER:
            raise ModelError(
                f"the penalty has a slope above {_BARRIER:g} around the domain's centre, where no "
                "solver could certify a step. Scale it down, or make it a constraint of the domain"
            )
    steps = domain.diameter * np.eye(domain.dim)[:_MOST_AXES]
    ends = domain.project(domain._center + np.vstack([0 * steps[:1], steps, -steps]))
    slopes = [norms(penalty.oracle(point).gradients[0]) for point in (ends + domain._center) / 2]
    return float(max((slope for slope in slopes if slope < _BARRIER), default=0.0))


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
        return SlopeKnots(
            *forms.hold(self.knots + values / cap, values, np.array(limit), np.array(cap))
        )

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
    blocks: list[Radial | Softmax]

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
            measure = forms.radial_sizes if isinstance(block, Radial) else forms.softmax_sizes
            each.append(np.minimum(measure(block.rows)[0], limit))
        return np.concatenate(each)

    @cached_property
    def overlaps(self) -> Array:
        """For each part, its number of pieces k and a ν ≤ k such that its Hessian is ≤ ν·cap."""
        each = [_overlap(part.rows, len(part.rows)) for part in self.separable]
        each += [(1, 1.0)] * len(self.traces)
        for block in self.blocks:
            count, _, dim = block.rows.shape
            if isinstance(block, Radial):
                units = block.rows / np.sqrt(forms.radial_sizes(block.rows)[1])[:, None, None]
                each.append(_overlap(units.reshape(-1, dim), count))
            else:
                each.append((count, count))
        return forms.MARGIN * np.array(each, float)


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
        return float(forms.MARGIN * self.parts.slopes(self.limit).sum())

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
        if any(isinstance(block, Softmax) for block in parts.blocks):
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
    def _held(self) -> tuple[list[Separable], list[Trace], list[Terms]]:
        parts, limits = self.parts, (self.limit, self.cap)
        return (
            [part._replace(slopes=part.slopes.enveloped(*limits)) for part in parts.separable],
            [part._replace(slopes=part.slopes.enveloped(*limits)) for part in parts.traces],
            [forms.terms_of(block, np.ones(len(block.rows), int)) for block in parts.blocks],
        )


def _separable(part: Separable, w: Array, hessian: bool) -> tuple[Array, Array | float]:
    slopes, rates = forms.interpolate(*part.slopes, part.rows @ w)
    return slopes @ part.rows, matrices.gram(part.rows, rates) if hessian else 0.0


def _trace(part: Trace, w: Array, hessian: bool) -> tuple[Array, Array | float]:
    values, vectors = np.linalg.eigh(np.nan_to_num(part.rows @ w + part.offsets))
    tables = (np.tile(table, (len(values), 1)) for table in part.slopes)
    slopes, rates = forms.interpolate(next(tables), next(tables), values)
    gradient = np.tensordot((vectors * slopes) @ vectors.T, part.rows, 2)
    if not hessian:
        return gradient, 0.0
    gaps = values[:, None] - values
    apart = np.abs(gaps) > 1e-9 * np.abs(values).max()
    secants = np.where(apart, (slopes[:, None] - slopes) / np.where(apart, gaps, 1.0), rates)
    rotated = (vectors.T @ part.rows.transpose(2, 0, 1) @ vectors).reshape(len(w), -1)
    return gradient, matrices.gram(rotated.T, np.maximum(secants, 0.0).ravel())


#: A table is made of stretches that are refined side by side, each with this many knots.
_KNOTS_IN_STRETCH = 32
#: One table has at most this many stretches.
_MOST_STRETCHES = 32
#: All tables of a part have about this many knots at most, which bounds time and memory.
_MOST_KNOTS = 2**16
#: Stands for the slope where an atom overflows or is undefined. It is above any step's limit.
_STEEPEST = 1e60


@np.errstate(all="ignore")
def parts_of(functions: Sequence[Pieces], domain: Domain) -> Parts:
    """Return the pieces of the sum of public functions."""
    scalars, blocks = grouped(functions)
    traces = [
        _trace_of(block, block.kind, domain)
        for each in functions
        for block in each.blocks
        if isinstance(block.kind, SpectralAtom)
    ]
    return Parts([_separable_of(each, domain) for each in scalars], traces, blocks)


@np.errstate(all="ignore")
def grouped(functions: Sequence[Pieces]) -> tuple[list[Scalars], list[Radial | Softmax]]:
    """Return the scalar pieces, and the norms and maxima with those of one shape together."""
    alike = defaultdict(list)
    for block in (block for each in functions for block in each.blocks):
        if not isinstance(block.kind, SpectralAtom):
            part = block_part(block)
            alike[type(part), part.rows.shape].append(part)
    blocks: list[Any] = [
        kind(*map(np.concatenate, zip(*parts, strict=True))) for (kind, _), parts in alike.items()
    ]
    return [each.scalars for each in functions if isinstance(each.scalars, Scalars)], blocks


def block_part(block: Forms) -> Softmax | Radial:
    """Return an atom of a few forms, with its multiple and its linear part, as the kernel's."""
    rows = block.multiples[:, None, None] * block.rows + block.linear[:, None]
    offsets = block.multiples[:, None] * block.offsets
    if block.kind == "norm":
        return Radial(rows, offsets)
    sharpness = 1 / block.multiples if block.kind == "softmax" else np.inf
    return Softmax(rows, offsets, np.where(block.multiples == 0, 0.0, sharpness))


def _separable_of(scalars: Scalars, domain: Domain) -> Separable:
    (rows,), radius = scalars.rows, domain._geometry.radius
    return Separable(rows, _tabulated(scalars.slopes, rows @ domain._center, radius))


def _trace_of(block: Forms, atom: SpectralAtom, domain: Domain) -> Trace:
    """A matrix's singular values and their negatives are the eigenvalues of [[0, X], [Xᵀ, 0]]."""
    (multiple,), height = block.multiples, atom.shape[0]
    entries = np.concatenate([block.rows[0], block.offsets.T], axis=1).reshape(*atom.shape, -1)
    rule = continued_rule(atom.rule)
    if atom.singular:
        entries, rule = np.pad(entries, ((0, atom.shape[1]), (height, 0), (0, 0))), rules.absolute
    entries = (entries + entries.swapaxes(0, 1)) / 2
    norm = forms.MARGIN * np.linalg.norm(entries[..., :-1].reshape(-1, domain.dim), 2) or 1.0
    rows, offsets = entries[..., :-1] / norm, entries[..., -1] / norm
    radius = float(np.linalg.norm(rows @ domain._center + offsets, 2)) + domain._geometry.radius

    def slopes(points: Array) -> Array:
        return np.asarray(multiple * norm * rule(norm * points)[1][0])

    return Trace(rows, offsets, _tabulated(slopes, np.zeros(1), radius))


def _tabulated(slopes: Callable[[Array], Array], centers: Array, radius: float) -> SlopeKnots:
    """Refine by the logarithm of the slope, so that one table serves whatever its limit."""
    centers, count = centers[:, None], len(centers)

    def at(steps: Array) -> Array:
        found = slopes(tabulation.positions(centers, radius, steps))
        return np.clip(np.where(np.isnan(found), steps * _STEEPEST, found), -_STEEPEST, _STEEPEST)

    stretches = int(np.clip(_MOST_KNOTS // (_KNOTS_IN_STRETCH * count), 1, _MOST_STRETCHES))
    widest = tabulation.steps_to(np.zeros(1), radius, np.array(radius))
    edges = np.tile(widest * np.linspace(-1, 1, stretches + 1), (count, 1))
    units = np.abs(at(edges))
    units = np.where(units > 0, units, _STEEPEST).min(axis=1, keepdims=True)
    steps, _ = tabulation.tabulate(
        lambda steps: np.arcsinh(at(steps) / units), edges[:, :-1], edges[:, 1:], _KNOTS_IN_STRETCH
    )
    steps = steps.reshape(count, -1)
    return _pruned(SlopeKnots(tabulation.positions(centers, radius, steps), at(steps)))


def _pruned(slopes: SlopeKnots) -> SlopeKnots:
    """Drop the knots within flat stretches, as far as all rows can: a kink needs only a few."""
    rises = np.diff(slopes.values, axis=1) != 0
    needed = np.pad(rises[:, 1:] | rises[:, :-1], ((0, 0), (1, 1)), constant_values=True)
    kept = np.sort(np.argsort(~needed, axis=1, kind="stable")[:, : needed.sum(axis=1).max()])
    return SlopeKnots(*(np.take_along_axis(table, kept, axis=1) for table in slopes))
