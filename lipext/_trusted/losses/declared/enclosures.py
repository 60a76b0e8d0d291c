"""What each step of a rewritten program can compute, given the ranges of its arguments.

Take two runs of a convex step, which give the value z and slopes s at x, and the value z′ at x′.
Its *defect* bounds z + s·(x′ − x) − z′, which would not be positive without rounding. For a concave
step it bounds the opposite, and for a linear one both. docs/proofs/rounding.md derives each.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from lipext._trusted.arithmetic import LARGEST_SIZE, TINY
from lipext._trusted.losses.base import SPARE
from lipext._trusted.losses.declared import caps, rules, sums
from lipext._trusted.losses.declared.operations import (
    Entrywise,
    Gather,
    MatrixFraction,
    MatrixProduct,
    Reduction,
    SortedProduct,
    SpectralAtom,
)
from lipext._trusted.losses.declared.program import Step
from lipext._types import ROUNDOFF, Array, Mask

#: The relative error that is assumed of exp, log, log1p and power: 4 units in the last place.
LIBRARY_ERROR = 8 * ROUNDOFF
#: An entry this far below the largest has no share in a log-sum-exp.
_NO_SHARE = 2000.0


def decomposition_error(side: int) -> float:
    """Return the backward error, and the loss of orthogonality, that is assumed of LAPACK."""
    return (4 * side + 16) * ROUNDOFF


class Range(NamedTuple):
    """Bounds on every number that is computed for each entry of a slot."""

    low: Array
    high: Array

    @property
    def size(self) -> Array:
        return np.maximum(-self.low, self.high)

    @property
    def width(self) -> Array:
        return self.high - self.low


#: Given non-negative a and b for each varying argument, by its position, bounds the sum over their
#: entries of max(s, 0)·a + max(−s, 0)·b, for any slopes s that the step can compute.
Push: TypeAlias = Callable[[dict[int, Array], dict[int, Array]], Array]


class Enclosure(NamedTuple):
    """What is proved of one step. `curvature` is 1 if it is convex, −1 if concave, 0 if linear."""

    range: Range
    defect: Array
    curvature: int
    push: Push


def linear(step: Step, args: list[Range], varying: list[int], keeps_sign: bool) -> Enclosure:
    """Enclose a linear step. A sum errs by u times its terms' sizes for each of their roundings."""
    assert step.operation is not None
    operation, push = step.operation, linear_push(step, args, varying)
    if isinstance(operation, Gather):
        ends = (operation.apply(*end)[0] for end in zip(*args, strict=True))
        return Enclosure(Range(*ends), np.zeros((1, 1)), 0, push)
    offsets = [x.low for i, x in enumerate(args) if i not in varying and step.rule is rules.add]
    lows, highs = {i: args[i].low for i in varying}, {i: args[i].high for i in varying}
    low = push(lows, {i: -x for i, x in highs.items()}) + sum(offsets)
    high = push(highs, {i: -x for i, x in lows.items()}) + sum(offsets)
    sizes = {i: args[i].size for i in varying}
    size = push(sizes, sizes) + sum(map(np.abs, offsets))
    count = _roundings(step)
    # The ends were rounded too, and once more than the step's own values.
    margin = SPARE * (2 * count + 2) * ROUNDOFF * size + TINY if count else 0.0
    low, high = low - margin, high + margin
    if keeps_sign:
        under, over = {i: _plus(-x) for i, x in lows.items()}, {i: _plus(highs[i]) for i in highs}
        low = np.where(push(under, over) + sum(_plus(-x) for x in offsets) == 0, _plus(low), low)
        high = np.where(push(over, under) + sum(map(_plus, offsets)) == 0, -_plus(-high), high)
    return Enclosure(Range(low, high), 2 * count * ROUNDOFF * size, 0, push)


def linear_push(step: Step, args: list[Range], varying: list[int]) -> Push:
    """Return the exact `Push` of a linear step, which holds for arguments of any sign."""
    assert step.operation is not None
    apply = step.operation.apply
    if step.rule is rules.negate:
        return lambda _, b: b[0]
    fixed = {i: x.low for i, x in enumerate(args) if i not in varying}

    def image(moving: dict[int, Array], factors: dict[int, Array]) -> Array:
        return apply(*((moving | factors)[i] for i in range(len(args))))[0]

    if not (step.rule is rules.multiply or isinstance(step.operation, MatrixProduct)):
        zeros = {i: np.zeros((len(x), 1)) for i, x in fixed.items()}
        return lambda a, _: image(a, zeros)
    ((at, factor),) = fixed.items()
    whole, rise, fall = {at: np.abs(factor)}, {at: _plus(factor)}, {at: _plus(-factor)}
    return lambda a, b: image(a, whole) if a is b else image(a, rise) + image(b, fall)


def _roundings(step: Step) -> int:
    if isinstance(step.operation, MatrixProduct):
        return 1 + sums.roundings(step.operation.inner)
    if isinstance(step.operation, Reduction):
        return sums.roundings(step.operation.length)
    return len(step.args) - 1


def curved(step: Step, args: list[Range]) -> Enclosure:
    """Enclose a step that is not linear."""
    operation, rule = step.operation, step.rule
    if isinstance(operation, SpectralAtom):
        return _spectral(operation, *args)
    if isinstance(operation, MatrixFraction):
        return _matrix_fraction(operation.side, args[0], args[1], args[-1].low)
    if isinstance(operation, SortedProduct):
        return _sorted_product(args[0], args[1].low)
    if isinstance(operation, Reduction):
        return _reduction(operation, *args)
    assert isinstance(operation, Entrywise)
    if isinstance(rule, caps.Tangent):
        return _tangent(rule, args[0], args[1].low, args[2].low)[0]
    if isinstance(rule, caps.Entropy):
        return _entropy(rule, args[0], args[1], args[2].low, args[3].low)
    if rule is caps.fraction:
        return _fraction(args[0], args[1], args[3].low)
    if rule is rules.absolute:
        (x,) = args
        push = _entrywise([(x.high > 0, x.low < 0)])
        return Enclosure(Range(_least_size(x), x.size), np.zeros((1, 1)), 1, push)
    return _extreme(args, 1 if rule is rules.maximum else -1)


def _entrywise(
    slopes: Sequence[tuple[Array | Mask, Array | Mask]], combine: np.ufunc = np.add
) -> Push:
    """Return the `Push` of slopes that are at most `rise` and at least −`fall`."""

    def push(a: dict[int, Array], b: dict[int, Array]) -> Array:
        return reduce(combine, (np.maximum(slopes[i][0] * a[i], slopes[i][1] * b[i]) for i in a))

    return push


def _extreme(args: list[Range], sign: int) -> Enclosure:
    """The largest or the smallest of the arguments is exact, and has the slope 1 in one of them."""
    pick = np.maximum if sign > 0 else np.minimum
    low, high = (reduce(pick, ends) for ends in zip(*args, strict=True))
    slopes = [(x.high >= low if sign > 0 else x.low <= high, np.zeros(1)) for x in args]
    return Enclosure(Range(low, high), np.zeros((1, 1)), sign, _entrywise(slopes, np.maximum))


def _tangent(atom: caps.Tangent, x: Range, low: Array, high: Array) -> tuple[Enclosure, Array]:
    """Also return the largest slope. Slopes are monotone, and values have one turning point."""
    turn = np.clip(1 / math.e if atom.rule is rules.entr else 0.0, x.low, x.high)
    points = np.stack(np.broadcast_arrays(x.low, x.high, turn, low, high)[:3])
    at = np.minimum(np.maximum(points, low), high)
    touching, (slopes,) = atom.rule(at, *atom.settings)
    values = touching + slopes * (points - at)
    accuracy: Array | float = ROUNDOFF if atom.rule is caps.square else LIBRARY_ERROR + 2 * ROUNDOFF
    if atom.rule is rules.logistic:
        accuracy = 2 * LIBRARY_ERROR + 2 * ROUNDOFF
    if atom.rule is rules.power and atom.settings[0] < 1 / 2:  # The slope's exponent is rounded.
        accuracy += ROUNDOFF * (1 - atom.settings[0]) * np.abs(np.log(at)).max(axis=0)
    lost = TINY * (1 + sum(map(abs, atom.settings)))  # To underflow.
    doubt = lost + (atom.rule is rules.entr) * accuracy  # The slope −1 − log x can cancel.
    rise = SPARE * _plus(slopes.max(axis=0)) + 2 * doubt
    fall = SPARE * _plus(-slopes.min(axis=0)) + 2 * doubt
    steepest, beyond = np.maximum(rise, fall), np.abs(points - at).max(axis=0)
    error = (accuracy + 3 * ROUNDOFF) * (np.abs(touching).max(axis=0) + steepest * beyond)
    error = SPARE * error + doubt * beyond + TINY
    least, most = values.min(axis=0) - 3 * error, values.max(axis=0) + 3 * error
    if atom.is_convex:
        least = np.where(values.min(axis=0) >= 0, _plus(least), least)
    if atom.rule is rules.log1p:
        most = np.where(x.high <= 0, -_plus(-most), most)
    defect = 2 * error + (accuracy * steepest + doubt) * x.width
    push = _entrywise([(rise, fall)])
    return Enclosure(Range(least, most), defect, 1 if atom.is_convex else -1, push), steepest


def _fraction(length: Range, y: Range, limit: Array) -> Enclosure:
    best = SPARE * np.where(y.low > 0, np.minimum(length.high / y.low, limit), limit) + TINY
    along_y = best * best + TINY
    high = SPARE * (2 * best * length.high + along_y * _plus(-y.low)) + TINY
    defect = 10 * ROUNDOFF * (2 * best * length.high + along_y * y.size)
    defect += TINY * (limit + length.high + y.size)
    push = _entrywise([(2 * best, np.zeros(1)), (np.zeros(1), along_y)])
    return Enclosure(Range(0 * high, high), defect, 1, push)


def _entropy(atom: caps.Entropy, x: Range, y: Range, low: Array, high: Array) -> Enclosure:
    least = np.where(x.low > 0, x.low / _plus(y.high) / SPARE, 0.0)
    most = np.where(y.low > 0, SPARE * _plus(x.high) / y.low, np.inf)
    least, most = np.clip(least, low, high), np.clip(most, low, high)
    along_x, along_y = SPARE * (np.maximum(-np.log(least), np.log(most)) + 1), SPARE * most
    rise = np.full(1, float(atom.is_divergence))
    size = SPARE * (along_x * x.size + (along_y + rise) * y.size) + TINY
    push = _entrywise([(along_x, along_x), (rise, along_y)])
    return Enclosure(Range((rise - 1) * size, size), 8 * LIBRARY_ERROR * size, 1, push)


def _reduction(operation: Reduction, whole: Range, *limits: Range) -> Enclosure:
    rule, length = operation.rule, operation.length

    def grouped(entries: Array) -> Array:
        return entries.reshape(length, operation.groups, -1)

    def among(live: Array | Mask | float) -> Push:
        """Slopes that are not negative add up to at most `live`, and are zero where that is."""
        return lambda a, _: (live * grouped(a[0])).max(axis=0)

    x = Range(*map(grouped, whole))
    if rule in (rules.largest, rules.smallest):  # Only the shares of a tie are rounded.
        ends = Range(rule(x.low)[0], rule(x.high)[0])
        live = x.high >= ends.low if rule is rules.largest else x.low <= ends.high
        defect = ROUNDOFF * (live * x.width).max(axis=0)
        return Enclosure(ends, defect, 1 if rule is rules.largest else -1, among(live))
    if rule is rules.log_sum_exp:
        low, top = x.low.max(axis=0), x.high.max(axis=0)
        live, accuracy = x.high >= low - _NO_SHARE, LIBRARY_ERROR + 2 * length * ROUNDOFF
        error = accuracy * (1 + 2 * math.log(length)) + ROUNDOFF * Range(low, top).size
        defect = 2 * error + 3 * accuracy * (live * x.width).max(axis=0)
        ends = Range(low, top + math.log(length) + 4 * error)
        return Enclosure(ends, defect + TINY * x.width.sum(axis=0), 1, among(SPARE * live))
    if rule is rules.sum_largest:
        count = min(operation.settings[0], length)
        error = SPARE * (length + 1) * ROUNDOFF * max(count, 1) * x.size.max(axis=0) + TINY
        low, high = rule(x.low, count)[0] - 3 * error, rule(x.high, count)[0] + 3 * error
        low = np.where(x.low.min(axis=0) >= 0, _plus(low), low)
        return Enclosure(Range(low, high), 2 * error, 1, among(count))
    if isinstance(rule, caps.Mean):
        return _mean(rule, x, limits[0].low, limits[1].low, grouped)
    (order,) = operation.settings

    def norm(entries: Array) -> Array:
        return rules.norm(entries, order)[0]

    def push(a: dict[int, Array], b: dict[int, Array]) -> Array:
        return norm(np.maximum((x.high > 0) * grouped(a[0]), (x.low < 0) * grouped(b[0])))

    accuracy = _norm_accuracy(order, length)
    ends = Range(_plus(norm(_least_size(x)) / SPARE - TINY), SPARE * norm(x.size) + TINY)
    defect = (accuracy + length * TINY) * (2 * ends.high + norm(x.width))
    return Enclosure(ends, defect, 1, push)


def _norm_accuracy(order: float, length: int) -> float:
    """Bound the relative error of a norm and of its slopes, or be inf if that is not small."""
    if order == 2:
        return (length / 2 + 5) * ROUNDOFF
    of_value = (LIBRARY_ERROR + 2 * length * ROUNDOFF) / abs(order) + LIBRARY_ERROR + 3 * ROUNDOFF
    accuracy = (1 + abs(order - 1)) * (of_value + 2 * ROUNDOFF) + LIBRARY_ERROR
    return accuracy if accuracy < (SPARE - 1) ** 4 else math.inf


def _mean(
    atom: caps.Mean, x: Range, least: Array, steepest: Array, grouped: Callable[[Array], Array]
) -> Enclosure:
    inner = Range(np.maximum(x.low, least), np.maximum(x.high, least))
    low, high = (atom.rule(end, *atom.settings)[0] for end in inner)
    bottom, top = inner.low.min(axis=0), inner.high.max(axis=0)
    if atom.rule is rules.geo_mean:  # Its weights need not add up to exactly 1.
        accuracy = (atom.length + 1) * (LIBRARY_ERROR + ROUNDOFF)
        excess = abs(math.fsum([*atom.settings, -1.0]))
        accuracy += excess * (1 + np.maximum(-np.log(bottom), np.log(top)))
    else:  # The slopes' exponent is rounded.
        (order,) = atom.settings
        logarithm = np.log(top / bottom) + math.log(atom.length) / abs(order)
        accuracy = _norm_accuracy(order, atom.length) + ROUNDOFF * (1 - order) * logarithm
    slope = SPARE * atom.slope(top / bottom)
    drop = steepest * _plus(least - x.low).sum(axis=0)
    defect = accuracy * (2 * SPARE * high + slope * x.width.sum(axis=0))
    defect += 2 * (atom.length + 3) * ROUNDOFF * drop + TINY * x.width.sum(axis=0)
    rise = np.where(x.low < least, steepest, slope)
    ends = Range(low / SPARE - SPARE * drop - TINY, SPARE * high)
    return Enclosure(ends, defect, -1, lambda a, _: (rise * grouped(a[0])).sum(axis=0))


def _sorted_product(x: Range, weights: Array) -> Enclosure:
    rise, fall = _plus(weights).sum(axis=0), _plus(-weights).sum(axis=0)

    def push(a: dict[int, Array], b: dict[int, Array]) -> Array:
        return (rise * a[0].max(axis=0) + fall * b[0].max(axis=0))[None]

    under, over = {0: _plus(-x.low)}, {0: _plus(x.high)}
    low, high = -SPARE * push(under, over), SPARE * push(over, under)
    ends = Range(np.where(low == 0, low, low - TINY), high + TINY)
    defect = 2 * (len(weights) + 1) * ROUNDOFF * (ends.high - ends.low)
    return Enclosure(ends, defect, 1, push)


def _spectral(atom: SpectralAtom, x: Range, *limits: Range) -> Enclosure:
    """The values are exact for a nearby matrix, and the rule is applied to those."""
    count, side = min(atom.shape), max(atom.shape)
    size = SPARE * _length(x.size) + TINY
    spectrum = Range(0 * size if atom.singular else -size, size)
    if isinstance(atom.rule, caps.Tangent):
        each, slope = _tangent(atom.rule, spectrum, limits[0].low, limits[1].low)
        defect = count * (each.defect + 2 * count * ROUNDOFF * each.range.size)
        low, high = -count * _plus(-each.range.low), count * _plus(each.range.high)
        curvature, nuclear, length = each.curvature, count * slope, math.sqrt(count) * slope
    else:
        terms = min(atom.settings[0], count) if atom.settings else 1.0
        nuclear = np.full(1, max(terms, 1.0))
        defect, low, high = 2 * (count + 2) * ROUNDOFF * nuclear * size, *(nuclear * spectrum)
        curvature, length = 1, np.sqrt(nuclear)
    backward = decomposition_error(side) + ROUNDOFF
    turned = 2 * backward * length + (count + 1) * ROUNDOFF * nuclear
    defect = defect + 2 * backward * nuclear * size + turned * _length(x.width)
    defect += TINY * (nuclear + size)
    ends = Range(SPARE * low, SPARE * high)
    return Enclosure(ends, defect, curvature, lambda a, b: length * _length(np.maximum(a[0], b[0])))


def _matrix_fraction(side: int, x: Range, matrix: Range, limit: Array) -> Enclosure:
    """The A that is found is within rounding of the ball, and of the best for a nearby matrix."""
    slopes = 2 * SPARE * limit, SPARE * limit**2

    def push(a: dict[int, Array], b: dict[int, Array]) -> Array:
        return reduce(np.add, (slopes[i] * _length(np.maximum(a[i], b[i])) for i in a))

    sizes = {0: x.size, 1: matrix.size}
    size = push(sizes, sizes) + TINY * (1 + slopes[1])
    accuracy = 8 * (decomposition_error(side) + (side**1.5 + len(x.low) + 4) * ROUNDOFF)
    defect = accuracy * size + 4 * TINY * (slopes[1] + _length(x.size) + _length(matrix.size))
    defect = np.where(_length(x.size) + limit <= LARGEST_SIZE, defect, np.inf)
    return Enclosure(Range(0 * size, SPARE * size), defect, 1, push)


def _length(entries: Array) -> Array:
    return rules.norm(entries, 2.0)[0][None]


def _least_size(x: Range) -> Array:
    return np.maximum(_plus(x.low), -x.high)


def _plus(x: Array) -> Array:
    """Return the positive part, in which a zero has no sign."""
    return np.maximum(x, 0.0) + 0.0
