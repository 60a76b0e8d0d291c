"""Rewrite a program in a few atoms, each of whose slopes can be capped for each record.

A capped atom is the largest of those of the atom's tangents that lie within two *limits*, or the
smallest if it is concave. It keeps the atom's curvature, and equals it wherever it is not steeper.
The limits are the step's last two arguments.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lipext._trusted.arithmetic import LARGEST_SIZE, TINY
from lipext._trusted.losses.declared import rules
from lipext._trusted.losses.declared.continuation import original_rule
from lipext._trusted.losses.declared.operations import (
    Entrywise,
    InverseRoot,
    MatrixFraction,
    MatrixProduct,
    Operation,
    Reduction,
    SortedProduct,
    SpectralAtom,
)
from lipext._trusted.losses.declared.program import WEIGHTS, BoundProgram, Step, is_linear
from lipext._trusted.losses.declared.rules import Slopes
from lipext._types import ROUNDOFF, Array

#: Stands for an infinite term, such as the log of a mask.
_HUGE = 1e200
#: An eigenvalue of a fixed matrix that is inverted counts as at least this.
_LEAST_EIGENVALUE = 1e-100
#: The largest ratio between the entries of a mean at which it is left as it is.
_WIDEST_RATIO = 1e20
#: No entry of a mean is taken as smaller.
_LEAST_ENTRY = 1e-150


class NoRuleError(Exception):
    """The program has an atom whose rounding is not known."""


def square(x: Array) -> Slopes:
    return x * x, (2 * x,)


@dataclass(frozen=True)
class Tangent:
    """A function of one number, continued along its tangents below `low` and above `high`."""

    rule: Callable[..., Slopes]
    settings: tuple[float, ...] = ()

    def __call__(self, x: Array, low: Array, high: Array) -> Slopes:
        at = np.minimum(np.maximum(x, low), high)
        value, (slope,) = self.rule(at, *self.settings)
        return value + slope * (x - at), (slope,)

    @property
    def is_convex(self) -> bool:
        if self.rule is rules.power:
            return not 0 < self.settings[0] < 1
        return self.rule not in (rules.log, rules.log1p, rules.entr)

    def limits(self, cap: Array) -> tuple[Array | float, Array | float]:
        """Return about where the slope reaches `cap`. Any limits in the atom's domain are sound."""
        if self.rule is square:
            return -cap / 2, cap / 2
        if self.rule is rules.power:
            (exponent,) = self.settings
            edge = np.clip((cap / abs(exponent)) ** (1 / (exponent - 1)), TINY, LARGEST_SIZE)
            if exponent < 1:
                return edge, np.inf
            return (-edge if exponent % 2 == 0 else 0.0), edge
        if self.rule is rules.exp:
            return -np.inf, np.log(cap)
        if self.rule is rules.xexp:
            return 0.0, np.maximum(np.log(cap / (1 + np.log1p(cap))), 0.0)
        if self.rule is rules.log:
            return 1 / cap, np.inf
        if self.rule is rules.log1p:
            return np.clip(1 / cap - 1, 2 * ROUNDOFF - 1, 0.0), np.inf
        if self.rule is rules.entr:
            return np.maximum(np.exp(-1 - cap), TINY), np.inf
        return -np.inf, np.inf


def fraction(length: Array, y: Array, low: Array, high: Array) -> Slopes:
    """length²/y is the largest 2a·length − a²·y. Take the best a from 0 up to `high`."""
    best = np.where(length < high * y, np.minimum(length / y, high), high)
    return best * (2 * length - best * y), (2 * best, -best * best)


@dataclass(frozen=True)
class Entropy:
    """x·log(x/y) is the largest (1 + log t)·x − t·y. Take the best t from `low` to `high`.

    A divergence adds y − x, and is not negative, since the limits enclose t = 1.
    """

    is_divergence: bool

    def __call__(self, x: Array, y: Array, low: Array, high: Array) -> Slopes:
        at_an_end = np.where((np.log(high) - np.log(low)) * x > (high - low) * y, high, low)
        ratio = np.where((x > 0) & (y > 0), np.minimum(np.maximum(x / y, low), high), at_an_end)
        along_x, along_y = np.log(ratio) + (not self.is_divergence), self.is_divergence - ratio
        value = along_x * x + along_y * y
        return np.maximum(value, 0.0) if self.is_divergence else value, (along_x, along_y)


@dataclass(frozen=True)
class Mean:
    """A geometric mean or a norm below 1, as f(max(x, least)) − steepest·Σ max(least − x, 0).

    That is concave as long as `steepest` is at least f's slopes.
    """

    rule: Callable[..., Slopes]
    settings: tuple[float, ...]
    length: int

    def __call__(self, x: Array, least: Array, steepest: Array) -> Slopes:
        value, (slopes,) = self.rule(np.maximum(x, least), *self.settings)
        shortfall = np.maximum(least - x, 0.0)
        return value - steepest * shortfall.sum(axis=0), (np.where(shortfall, steepest, slopes),)

    @property
    def _growth(self) -> float:
        if self.rule is rules.geo_mean:
            return 1 - min(share for share in self.settings if share > 0)
        return 1 - self.settings[0] if self.settings[0] > 0 else 0.0

    def slope(self, ratio: Array) -> Array:
        """Bound f's slopes where no entry is more than `ratio` times another."""
        if self.rule is rules.norm and self.settings[0] > 0:
            ratio = ratio * np.float64(self.length) ** (1 / self.settings[0])
        return ratio**self._growth

    def limits(self, cap: Array, largest: Array) -> tuple[Array, Array]:
        """Return limits under which the atom is concave for entries up to `largest`."""
        ratio = np.clip(cap ** (1 / max(self._growth, ROUNDOFF)), 1.0, _WIDEST_RATIO)
        return np.maximum(largest / ratio, _LEAST_ENTRY), np.maximum(cap, 2 * self.slope(ratio))


def is_steep(step: Step) -> bool:
    """Say whether a step of a rewritten program has slopes that need a cap."""
    if isinstance(step.rule, Tangent):
        return step.rule.rule is not rules.logistic
    is_fraction = step.rule is fraction or isinstance(step.operation, MatrixFraction)
    return is_fraction or isinstance(step.rule, Entropy | Mean)


def limits(step: Step, cap: Array, largest: Array) -> tuple[Array | float, Array | float]:
    """Return a steep step's limits, given a bound on each entry of its first argument."""
    if isinstance(step.rule, Tangent):
        return step.rule.limits(cap)
    if isinstance(step.rule, Mean):
        return step.rule.limits(cap, largest.reshape(step.rule.length, step.size, -1).max(axis=0))
    if isinstance(step.rule, Entropy):
        return np.maximum(np.exp(-cap), TINY), 1 + cap
    return 0.0, np.minimum(cap / 2, np.sqrt(cap))


def rewritten(program: BoundProgram) -> BoundProgram:
    """Return the same loss in the atoms that `enclosures` knows, or raise `NoRuleError`.

    Its limits are not yet set, but for Huber's thresholds.
    """
    rewriter = _Rewriter(program)
    for slot in range(WEIGHTS + 1, len(program.steps)):
        rewriter.slots[slot] = rewriter.rewrite(slot)
    return rewriter.finished()


_SMOOTH = (rules.exp, rules.xexp, rules.log, rules.log1p, rules.entr, rules.logistic)
_BOUNDED = (
    *(rules.absolute, rules.maximum, rules.minimum, rules.largest, rules.smallest),
    *(rules.sum_largest, rules.log_sum_exp),
)


class _Rewriter:
    def __init__(self, source: BoundProgram) -> None:
        self._source = source
        self.slots = {WEIGHTS: WEIGHTS}  # The source's slot → ours.
        self._steps = [source.steps[WEIGHTS]]
        self._fixed: dict[int, Array] = {}
        self._own: set[int] = set()

    def finished(self) -> BoundProgram:
        """Put the output last, and blank the steps that it no longer needs."""
        needed = {self._each(rules.add, self.slots[len(self._source.steps) - 1])}
        for slot in range(len(self._steps) - 1, WEIGHTS, -1):
            if slot in needed:
                needed.update(self._steps[slot].args)
            else:
                self._steps[slot] = Step(None, (), 0, False)
        fixed = {slot: value for slot, value in self._fixed.items() if slot in needed}
        return BoundProgram(tuple(self._steps), fixed, frozenset(self._own & needed))

    def rewrite(self, slot: int) -> int:
        step = self._source.steps[slot]
        if not step.varies:
            value = self._source.fixed.get(slot, np.empty((0, 1)))
            if np.isinf(value).any():
                value = np.nan_to_num(value, nan=np.nan, posinf=_HUGE, neginf=-_HUGE)
            return self._hold(value, slot in self._source.own)
        operation, args = step.operation, [self.slots[arg] for arg in step.args]
        assert operation is not None
        rule = original_rule(step.rule)
        settings: tuple[float, ...] = getattr(operation, "settings", ())
        is_linear_step = is_linear(self._source.steps, slot)
        if rule is rules.divide and is_linear_step:
            inverse = self._hold(1 / self._fixed[args[1]], args[1] in self._own)
            return self._each(rules.multiply, args[0], inverse)
        is_norm = rule is rules.norm and 1 < settings[0] < math.inf
        if is_linear_step or is_norm or rule in _BOUNDED or isinstance(operation, SortedProduct):
            return self._add(operation, args, step.size)
        if isinstance(operation, Entrywise):
            return self._entrywise(rule, settings, args, step)
        if isinstance(operation, SpectralAtom):
            return self._capped(replace(operation, rule=_tangent(rule, settings)), args, 1)
        if isinstance(operation, MatrixFraction):
            return self._matrix_fraction(operation.side, *args)
        if isinstance(operation, Reduction) and rule is rules.sum_squares:
            return self._sum_squares(args[0], operation.length, operation.groups)
        if isinstance(operation, Reduction) and (rule is rules.geo_mean or settings[0] < 1):
            mean = replace(operation, rule=Mean(rule, settings, operation.length), settings=())
            return self._capped(mean, args, step.size)
        raise NoRuleError

    def _entrywise(
        self, rule: Callable[..., Slopes], settings: tuple[float, ...], args: list[int], step: Step
    ) -> int:
        if rule is rules.nonnegative or (rule is rules.power and settings == (1.0,)):
            return args[0]
        if rule is rules.power and settings == (0.0,):
            zero, one = (self._hold(np.full((step.size, 1), value)) for value in (0.0, 1.0))
            return self._each(rules.add, self._each(rules.multiply, args[0], zero), one)
        if rule is rules.huber:
            high, is_own = self._fixed[args[1]], args[1] in self._own
            ends = self._hold(-np.abs(high), is_own), self._hold(np.abs(high), is_own)
            return self._each(Tangent(square), args[0], *ends)
        if rule in (rules.rel_entr, rules.kl_div):
            return self._capped(Entrywise(Entropy(rule is rules.kl_div)), args, step.size)
        if rule is rules.quad_over_lin:
            length = self._length(step.args[0])
            return self._capped(Entrywise(fraction), [length, args[1]], step.size)
        return self._capped(Entrywise(_tangent(rule, settings)), args, step.size)

    def _length(self, slot: int) -> int:
        """Return the root of a slot of the source that holds a sum of squares."""
        step, ours = self._source.steps[slot], self.slots[slot]
        if not step.varies:
            return self._hold(np.sqrt(self._fixed[ours]), ours in self._own)
        if not isinstance(step.operation, Reduction) or step.rule is not rules.sum_squares:
            raise NoRuleError
        norm = replace(step.operation, rule=rules.norm, settings=(2.0,))
        return self._add(norm, [self.slots[step.args[0]]], step.size)

    def _matrix_fraction(self, side: int, x: int, matrix: int) -> int:
        if self._steps[matrix].varies:
            return self._capped(MatrixFraction(side, math.inf), [x, matrix], 1)
        root, _ = InverseRoot(side, _LEAST_EIGENVALUE).apply(self._fixed[matrix])
        size, args = self._steps[x].size, [self._hold(root, matrix in self._own), x]
        image = self._add(MatrixProduct(side, side, size // side), args, size)
        return self._sum_squares(image, size, 1)

    def _sum_squares(self, arg: int, length: int, groups: int) -> int:
        squares = self._capped(Entrywise(Tangent(square)), [arg], length * groups)
        return self._add(Reduction(rules.total, length, groups), [squares], groups)

    def _capped(self, operation: Operation, args: list[int], size: int) -> int:
        ends = (self._hold(np.full((1, 1), end)) for end in (-np.inf, np.inf))
        return self._add(operation, [*args, *ends], size)

    def _each(self, rule: Callable[..., Slopes], *args: int) -> int:
        return self._add(Entrywise(rule), list(args), self._steps[args[0]].size)

    def _add(self, operation: Operation, args: list[int], size: int) -> int:
        self._steps.append(Step(operation, tuple(args), size, True))
        return len(self._steps) - 1

    def _hold(self, value: Array, is_own: bool = False) -> int:
        slot = len(self._steps)
        self._steps.append(Step(None, (), len(value), False))
        self._fixed[slot] = value
        if is_own:
            self._own.add(slot)
        return slot


def _tangent(rule: Callable[..., Slopes], settings: tuple[float, ...]) -> Tangent:
    if rule is rules.reciprocal:
        return Tangent(rules.power, (-1.0,))
    if rule is rules.power and settings == (2.0,):
        return Tangent(square)
    if rule in _SMOOTH or (rule is rules.power and abs(settings[0]) < 1 / ROUNDOFF):
        return Tangent(rule, settings)
    raise NoRuleError
