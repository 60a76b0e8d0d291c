"""Terms that depend on the weights through a few affine forms.

Policy describes each row's loss by numbers, which may be anything. Each class here makes of them a
convex term whose gradient g and Hessian H obey the step's limits everywhere:

    ‖g‖ ≤ C,    tr H ≤ β,    tr H ≤ β·(1 − ‖g‖/C)/θ.

The rank of H may exceed one, so an objective step must have free curvature. Rounding stays within
the certificate's `slope_error` for up to `MOST_FORMS` forms. `MARGIN` covers that of the limits.

An array `rows` has the shape (records, forms, weights).
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import softmax

from lipext._trusted import matrices
from lipext._trusted.closed_form.objective import Limits, Terms
from lipext._trusted.kernel import terms
from lipext._trusted.kernel.slopes import Bounds, soften
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._trusted.losses.links import Softplus
from lipext._trusted.tables import Table
from lipext._types import ROUNDOFF, Array, Index

MOST_FORMS = 128
MARGIN = 1 + 2.0**-24
TINY = 2.0**-400
_LARGEST = 2.0**150


def sound(rows: Array, offsets: Array) -> tuple[Array, Array]:
    """Give zero loss to each record whose numbers are NaN or could overflow."""
    kept = np.maximum(np.abs(rows).max(axis=(1, 2)), np.abs(offsets).max(axis=1)) < _LARGEST
    return np.where(kept[:, None, None], rows, 0.0), np.where(kept[:, None], offsets, 0.0)


def overlaps(rows: Array, euclidean: int | None = None) -> Array:
    """Return M ≥ 0 for each record, with ‖Σ cⱼ·rowⱼ‖² ≤ Σ |cᵢcⱼ|·Mᵢⱼ.

    The norm is Euclidean, or else ℓ1, which bounds the norm of any step.
    """
    if euclidean is None:
        return np.abs(np.vecdot(rows[:, :, None], rows[:, None]))
    norms = np.abs(rows).sum(axis=2)
    return np.asarray(norms[:, :, None] * norms[:, None])


def values(rows: Array, w: Array) -> Array:
    """Return each row times w."""
    return (rows.reshape(-1, len(w)) @ w).reshape(rows.shape[:2])


def combined(rows: Array, factors: Array) -> Array:
    """Return each record's sum of its rows times their factors."""
    return np.asarray(np.einsum("mk,mkd->md", factors, rows))


def total(gradients: Array, counts: Index) -> Array:
    """Sum the records' gradients, each divided by the number of rows that its unit has."""
    return np.asarray(np.dot(1.0 / counts, gradients))


#: `soften` is within rounding of its limit L once its argument is this many L·max(1, θ).
_SATURATED = 40.0
_FARTHEST_KNOT = 2.0**400


class Tabulated(NamedTuple):
    """Unit rows (m, k, d), each piece's share of C (m, k), and tables (m, k, knots).

    `lines` holds the argument of `soften` at each knot. It is constant past the first and last.
    """

    rows: Array
    shares: Array
    knots: Array
    lines: Array


def allot(rows: Array, shares: Array, euclidean: int | None) -> tuple[Array, Array]:
    """Return Lⱼ/C and κⱼ/β for rows of Euclidean norm at most 1."""
    shares, products = np.fmin(np.fmax(shares, 2.0**-20), 1.0), overlaps(rows, euclidean)
    loads = shares * np.vecdot(products + np.eye(rows.shape[1]) / 2**20, shares[:, None])
    loads = np.maximum(loads, shares**2)
    whole = MARGIN * loads.sum(axis=1, keepdims=True)
    return shares / np.sqrt(whole), loads / whole / min(2, rows.shape[1])


class TabulatedTerms:
    """A sum of scalar pieces φⱼ(uⱼ·w), each defined by a table of its slope.

    Piece j gets a limit Lⱼ and a portion pⱼ = Lⱼ·Σᵢ Lᵢ·|uᵢ·uⱼ|/C², with Σpⱼ ≤ 1. Its table is made
    to rise at a rate between 0 and κⱼ, and `soften` then gives a slope aⱼ·Lⱼ with |aⱼ| ≤ 1 and a
    curvature of at most κⱼ·min(1, (1 − |aⱼ|)/θ). For one piece, κ = β is all that is needed. For
    more, 2|aᵢaⱼ| ≤ |aᵢ| + |aⱼ| gives ‖g‖²/C² ≤ A = Σpⱼ|aⱼ|. As 1 − √A ≥ (1 − A)/2, κⱼ = βpⱼ/2 is
    enough. In the ℓ1 norm, ‖uᵢ‖₁·‖uⱼ‖₁ takes the place of |uᵢ·uⱼ|.
    """

    def __init__(self, pieces: Tabulated, counts: Index, euclidean: int | None) -> None:
        is_unit = np.vecdot(pieces.rows, pieces.rows) <= 1 + 2.0**-30
        self._rows, self._counts = np.where(is_unit[..., None], pieces.rows, 0.0), counts
        allotted = allot(self._rows, pieces.shares, euclidean)
        self._slope_shares, self._cap_shares = map(np.ravel, allotted)
        self._knots = pieces.knots.reshape(len(self._slope_shares), -1)
        self._lines = pieces.lines.reshape(self._knots.shape)
        self._last: tuple[Limits, Bounds, Array, Array] | None = None

    def sums(self, w: Array, limits: Limits, hessian: bool) -> tuple[Any, ...]:
        bounds, knots, lines = self._held(limits)
        line, rate = interpolate(knots, lines, values(self._rows, w).ravel())
        first, second = soften(line, bounds.caps, bounds.limits, bounds)
        second = (second * (rate / bounds.caps)).reshape(self._rows.shape[:2])
        gradient = total(combined(self._rows, first.reshape(second.shape)), self._counts)
        if not hessian:
            return gradient, np.count_nonzero(second)
        factors = (second / self._counts[:, None]).ravel()
        matrix = matrices.gram(self._rows.reshape(-1, len(w)), factors)
        return gradient, np.count_nonzero(second), matrix

    def steepness(self, limits: Limits) -> float:
        ends = np.abs(self._lines[:, [0, -1]]).max(axis=1)
        sizes = np.fmin(ends, limits.lipschitz * self._slope_shares).reshape(len(self._rows), -1)
        return float((sizes.sum(axis=1) / self._counts).sum())

    def _held(self, limits: Limits) -> tuple[Bounds, Array, Array]:
        if self._last is None or self._last[0] != limits:
            tops, caps = limits.lipschitz * self._slope_shares, limits.curvature * self._cap_shares
            largest = _SATURATED * max(1.0, limits.softness) * tops
            tables = hold(self._knots, self._lines, largest[:, None], caps[:, None])
            self._last = limits, Bounds(tops, caps, softness=limits.softness), *tables
        return self._last[1:]


def hold(knots: Array, lines: Array, largest: Array, caps: Array) -> tuple[Array, Array]:
    """Return tables within ±`largest` that rise at a rate from 0 to `caps`, exactly as floats.

    `least` is where the knots would lie at the steepest rate, with room for rounding. Adding any
    nondecreasing sequence keeps them that far apart. The one taken is midway between the envelopes
    of the given knots less `least`: it leaves a gentle table alone, and centres a ramp on a kink.
    """
    lines = np.maximum.accumulate(np.fmin(np.fmax(lines, -largest), largest), axis=1)
    knots = np.fmin(np.fmax(knots, -_FARTHEST_KNOT), _FARTHEST_KNOT)
    least = (lines - lines[:, :1]) * (MARGIN / caps)
    size = np.abs(knots).max(axis=1, keepdims=True) + least[:, -1:]
    least += (32 * ROUNDOFF * size + TINY) * np.arange(knots.shape[1])
    slack = knots - least
    below = np.minimum.accumulate(slack[:, ::-1], axis=1)[:, ::-1]
    return least + (below + np.maximum.accumulate(slack, axis=1)) / 2, lines


def interpolate(knots: Array, lines: Array, points: Array) -> tuple[Array, Array]:
    """Return the value and the rate of each table at its own point. Knots strictly ascend."""
    length = knots.shape[1]
    inside = np.minimum(np.maximum(points, knots[:, 0]), knots[:, -1])
    at, left = np.arange(0, knots.size, length), length - 1
    while left > 1:  # Bisection: the point lies in one of `left` segments from `at` on.
        at += left // 2 * (knots.take(at + left // 2) <= inside)
        left -= left // 2
    start, level = knots.take(at), lines.take(at)
    rate = (lines.take(at + 1) - level) / (knots.take(at + 1) - start)
    return level + rate * (inside - start), rate * (inside == points)


_SHARPEST = 2.0**500


class Softmax(NamedTuple):
    """Rows (m, k, d), offsets (m, k), and each record's τ (m,), which is inf for a maximum."""

    rows: Array
    offsets: Array
    sharpness: Array


def softmax_sizes(rows: Array) -> tuple[Array, Array, Array]:
    """Return S, V, and the V′ ≥ V with which cτV′ ≤ β also bounds the effect of rounding z.

    An error δ in z moves the gradient by at most cτ·√V·δ, and δ ≤ (d + 8)·u·S·‖w‖ + 3000u/τ
    wherever p is not zero.
    """
    centred, dim = rows - rows.mean(axis=1, keepdims=True), rows.shape[2]
    largest = np.sqrt(MARGIN * np.vecdot(rows, rows).max(axis=1) + TINY)
    variance = MARGIN * np.vecdot(centred, centred).max(axis=1) + TINY
    rounding = np.sqrt(variance) * largest * (dim + 8) / (dim + 2)
    return largest, variance, np.maximum(variance, rounding)


class SoftmaxTerms:
    """The softened maximum of a few forms z = Aw + b: (c/τ)·log Σ exp(τzⱼ).

    With p = softmax(τz), the gradient is c times the mean of the rows under p, and tr H is cτ times
    their variance. Let S bound their norms, and V their squared distances from their plain mean.
    Then ‖g‖ ≤ cS ≤ C. The variance is at most V, and at most S² − ‖g/c‖² ≤ 2S²·(1 − ‖g‖/C). So it
    is enough that cτV ≤ β, and that either cτV·θ ≤ β·(1 − cS/C) or 2cτS²·θ ≤ β.
    """

    def __init__(self, pieces: Softmax, counts: Index) -> None:
        self._rows, offsets = sound(pieces.rows, pieces.offsets)
        self._offsets, self._counts = offsets - offsets.max(axis=1, keepdims=True), counts
        self._sharpness = np.fmin(np.fmax(pieces.sharpness, 0.0), _SHARPEST)
        self._largest, self._variance, self._padded = softmax_sizes(self._rows)

    def sums(self, w: Array, limits: Limits, hessian: bool) -> tuple[Any, ...]:
        load = self._largest / limits.lipschitz
        weights, stiffest = np.minimum(1.0, 1 / load), limits.curvature / self._padded
        if limits.softness:
            either = np.maximum((1 - load) / self._variance, 0.5 / self._largest**2)
            stiffest = np.minimum(stiffest, limits.curvature / limits.softness * either)
        sharpness = np.minimum(self._sharpness, stiffest / weights)
        scores = values(self._rows, w) + self._offsets
        p = softmax(sharpness[:, None] * (scores - scores.max(axis=1, keepdims=True)), axis=1)
        means = combined(self._rows, p)
        gradient = total(weights[:, None] * means, self._counts)
        curved = np.count_nonzero(p.max(axis=1) < 0.99)
        if not hessian:
            return gradient, curved
        factors = ((weights * sharpness / self._counts)[:, None] * p).ravel()
        centred = (self._rows - means[:, None]).reshape(-1, len(w))
        return gradient, curved, matrices.gram(centred, factors)

    def steepness(self, limits: Limits) -> float:
        return float((np.minimum(self._largest, limits.lipschitz) / self._counts).sum())


#: The steepest record gives up this share of C, times θ, to have some curvature.
_RESERVE = 1 / 8


class Radial(NamedTuple):
    """Rows (m, k, d) and offsets (m, k)."""

    rows: Array
    offsets: Array


def radial_sizes(rows: Array) -> tuple[Array, Array]:
    """Return σ, by Gershgorin's theorem, and F²."""
    squares = MARGIN * np.vecdot(rows, rows).sum(axis=1) + TINY
    widest = overlaps(rows).sum(axis=2).max(axis=1) + squares / 2**20
    return np.sqrt(np.minimum(widest, squares)), squares


class RadialTerms:
    """The norm of a few forms r = Aw + b, weighted by c and rounded off near zero.

    The gradient is Aᵀr·min(κ, c/‖r‖). Let σ bound ‖A‖₂ and F the Frobenius norm. Then ‖g‖ ≤ cσ and
    tr H ≤ κF², so it is enough that κF² ≤ β·min(1, (1 − cσ/C)/θ).
    """

    def __init__(self, pieces: Radial, counts: Index) -> None:
        (self._rows, self._offsets), self._counts = sound(*pieces), counts
        self._largest, self._squares = radial_sizes(self._rows)

    def sums(self, w: Array, limits: Limits, hessian: bool) -> tuple[Any, ...]:
        load = self._largest / limits.lipschitz
        held = np.minimum(load, 1 - _RESERVE * min(limits.softness, 1.0))
        room = np.minimum((1 - held) / limits.softness, 1.0) if limits.softness else 1.0
        caps = room * limits.curvature / self._squares
        r = values(self._rows, w) + self._offsets
        lengths = np.sqrt(np.vecdot(r, r) + TINY**2)
        rates = np.minimum(caps, held / load / lengths)
        radial = combined(self._rows, r / lengths[:, None])
        gradient = total((rates * lengths)[:, None] * radial, self._counts)
        if not hessian:
            return gradient, len(r)
        along = ((rates < caps) / lengths)[:, None, None] * r[:, :, None] * radial[:, None]
        factors = np.repeat(rates / self._counts, r.shape[1])
        return gradient, len(r), matrices.gram((self._rows - along).reshape(-1, len(w)), factors)

    def steepness(self, limits: Limits) -> float:
        return float((np.minimum(self._largest, limits.lipschitz) / self._counts).sum())


class Multinomial(NamedTuple):
    """Features (m, d), dense or CSR; labels from 0 to `classes` − 1; and optional row weights."""

    features: matrices.Matrix
    labels: Index
    classes: int
    weights: Array | None = None

    @property
    def records(self) -> LinearRecords:
        """The features and weights, in the form that `terms` measures and repairs."""
        ones = np.broadcast_to(1.0, len(self.labels))
        return LinearRecords(Softplus(), self.features, ones, ones, weights=self.weights)


@dataclass(frozen=True, repr=False, eq=False)
class MultinomialTerms:
    """The multinomial logistic loss of the scores x·W, weighted by c. w holds W, d × k, in C order.

    With v = softmax(x·W) − e_y and T = 1 − ‖softmax‖² in [0, 1], the gradient is c·x ⊗ v and
    tr H = c‖x‖₂²·T. In the Euclidean norm ‖v‖² ≤ 2 − T, so ‖g‖ ≤ cS·(1 − T/4) with S = √2·‖x‖. In a
    norm with an ℓ1 part, ‖g‖ ≤ cS with S = 2‖x‖. The limits are then linear in T, and the weight is
    lowered until they hold at T = 0 and T = 1. It does not depend on the label.
    """

    chunk: Multinomial
    sizes: terms.Sizes
    is_euclidean: bool
    counts: Index

    def sums(self, w: Array, limits: Limits, hessian: bool) -> tuple[Any, ...]:
        records, classes = self.chunk.records, self.chunk.classes
        records = records if self.sizes.sound else terms.repaired(records)
        features, weights = records.features, self._weights(records, limits)
        p = softmax(features @ w.reshape(-1, classes), axis=1)
        labels = np.asarray(self.chunk.labels)[:, None] == np.arange(classes)
        weights = weights * labels.any(axis=1)
        gradient = np.ravel(features.T @ (weights[:, None] * (p - labels)))
        if not hessian:
            return gradient, len(p)
        matrix = np.zeros((records.dim, classes) * 2)
        for a, b in combinations(range(classes), 2):
            block = matrices.gram(features, weights * p[:, a] * p[:, b], limits.rough)
            matrix[:, a, :, b] = matrix[:, b, :, a] = -block
            matrix[:, a, :, a] += block
            matrix[:, b, :, b] += block
        return gradient, len(p), matrix.reshape(len(w), len(w))

    def steepness(self, limits: Limits) -> float:
        return float((np.minimum(self.sizes.norms, limits.lipschitz) / self.counts).sum())

    def _weights(self, records: LinearRecords, limits: Limits) -> Array:
        factor, at_most_curved = (2**0.5, 0.75) if self.is_euclidean else (2.0, 1.0)
        slope = factor * self.sizes.norms / limits.lipschitz
        curvature = self.sizes.squares / limits.curvature
        both = limits.softness * curvature + at_most_curved * slope
        most = 1 / np.maximum(np.maximum(slope, curvature), both)
        given = 1.0 if records.weights is None else np.minimum(records.weights, 1.0)
        return given * np.minimum(most, 1.0) / self.counts


Part: TypeAlias = Tabulated | Softmax | Radial
_NOT_COVERED = "the step's proof does not cover these terms: this is a bug"


def terms_of(part: Part, counts: Index, euclidean: int | None = None) -> Terms:
    """Return the terms of one part of each row's loss."""
    if len(part.rows) != len(counts):
        raise RuntimeError("a step needs one term for each row: this is a bug")
    if isinstance(part, Tabulated):
        return TabulatedTerms(part, counts, euclidean)
    if euclidean is not None:
        raise RuntimeError(_NOT_COVERED)
    return SoftmaxTerms(part, counts) if isinstance(part, Softmax) else RadialTerms(part, counts)


@dataclass(frozen=True, repr=False, eq=False)
class _Sum:
    """Parts with equal shares of C and β. By the triangle inequality their sum obeys the limits."""

    parts: list[Terms]

    def sums(self, w: Array, limits: Limits, hessian: bool) -> tuple[Any, ...]:
        each = (part.sums(w, self._share(limits), hessian) for part in self.parts)
        return tuple(map(sum, zip(*each, strict=True)))

    def steepness(self, limits: Limits) -> float:
        return sum(part.steepness(self._share(limits)) for part in self.parts)

    def _share(self, limits: Limits) -> Limits:
        count = len(self.parts)
        return Limits(limits.lipschitz / count, limits.curvature / count, limits.softness)


def bounded(rows: Table[tuple[Any, Index]], euclidean: int | None, rank_one: bool) -> Table[Terms]:
    """Return the terms of `LinearRecords`, of a `Multinomial`, or of a list of parts."""

    def note(pair: tuple[Any, Index]) -> Any:
        chunk, counts = pair
        if isinstance(chunk, LinearRecords):
            return terms.measure(chunk, euclidean)
        if isinstance(chunk, Multinomial) and not rank_one:
            return terms.measure(chunk.records, euclidean and euclidean // chunk.classes)
        if rank_one:
            raise RuntimeError(_NOT_COVERED)
        return _Sum([terms_of(part, counts, euclidean) for part in chunk])

    def read(noted: tuple[tuple[Any, Index], Any]) -> Terms:
        (chunk, counts), found = noted
        if isinstance(found, _Sum):
            return found
        if len(found.norms) != len(counts):
            raise RuntimeError("a step needs one term for each row: this is a bug")
        if isinstance(chunk, Multinomial):
            return MultinomialTerms(chunk, found, euclidean is None, counts)
        return terms.LinearTerms(chunk if found.sound else terms.repaired(chunk), found, counts)

    return rows.annotate(note).map(read)
