"""Prove from its steps that a loss is a linear model: φ(a·w + b) plus a constant.

Scalars are expanded, in exact rational arithmetic, into sums of multiples of slots. The loss is a
linear model if every affine part is a multiple of one such sum, r, plus a constant. Nothing is
evaluated at sample points.
"""

import math
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cache, reduce
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

from lipext._trusted.losses.declared import rules
from lipext._trusted.losses.declared.operations import Entrywise
from lipext._trusted.losses.declared.program import Builder
from lipext._trusted.losses.links import Kinked, Link, Quadratic, Softplus

Terms: TypeAlias = dict[int, Fraction]  # Slot → its multiple, which is not zero.
_ONE = -1  # The key of the constant term.


@dataclass(frozen=True)
class Piecewise:
    """A piecewise-linear function of one number r, in exact arithmetic.

    It is ``intercept + slope·r``, plus ``jump·max(0, r − knot)`` for each knot. No jump is zero.
    """

    intercept: Fraction
    slope: Fraction
    jumps: dict[Fraction, Fraction] = field(default_factory=dict)

    def __call__(self, r: Fraction) -> Fraction:
        bends = sum(jump * (r - knot) for knot, jump in self.jumps.items() if r > knot)
        return self.intercept + self.slope * r + bends

    def plus(self, other: "Piecewise", times: Fraction | int = 1) -> "Piecewise":
        """Return this function plus a multiple of another."""
        jumps = dict(self.jumps)
        for knot, jump in other.jumps.items():
            jumps[knot] = jumps.get(knot, 0) + times * jump
        return Piecewise(
            self.intercept + times * other.intercept,
            self.slope + times * other.slope,
            {knot: jump for knot, jump in jumps.items() if jump},
        )

    def maximum(self, other: "Piecewise") -> "Piecewise":
        return other.plus(self.plus(other, -1)._positive_part())

    def minimum(self, other: "Piecewise") -> "Piecewise":
        return self.plus(self.plus(other, -1)._positive_part(), -1)

    def absolute(self) -> "Piecewise":
        return self.maximum(self.plus(self, -2))

    def _positive_part(self) -> "Piecewise":
        # It can bend only at a knot, or where the line of one piece crosses zero.
        lines = [(self.intercept, self.slope)]
        for knot, jump in sorted(self.jumps.items()):
            lines.append((lines[-1][0] - jump * knot, lines[-1][1] + jump))
        knots = sorted({Fraction(0), *self.jumps, *(-b / a for b, a in lines if a)})
        graph = [(r, max(self(r), Fraction(0))) for r in (knots[0] - 1, *knots, knots[-1] + 1)]
        slopes = [(y1 - y0) / (r1 - r0) for (r0, y0), (r1, y1) in pairwise(graph)]
        jumps = {k: b - a for k, (a, b) in zip(knots, pairwise(slopes), strict=True) if a != b}
        return Piecewise(graph[0][1] - slopes[0] * graph[0][0], slopes[0], jumps)


class LinearModel(NamedTuple):
    """The loss is ``link(r) + constant``, where r is the value of the slot `argument`."""

    link: Link
    argument: int
    constant: float


class _UnrecognisedError(Exception):
    pass


def recognise(builder: Builder, affine: set[int], output: int) -> LinearModel | None:
    """Return the convex scalar in slot `output` as a linear model, if it can be proved one."""
    try:
        recogniser = _Recogniser(builder, affine)
        return recogniser.model(recogniser.terms(output))
    except (_UnrecognisedError, OverflowError):
        return None


class _Recogniser:
    def __init__(self, builder: Builder, affine: set[int]) -> None:
        self._builder, self._affine = builder, affine
        self._direction: Terms = {}  # r, fixed by the first affine part that is met.
        # A slot that is used many times is expanded once.
        self.terms = cache(self._terms)
        self._profile_of = cache(lambda slot: self._profile(self.terms(slot)))

    def model(self, terms: Terms) -> LinearModel:
        variable = [(slot, multiple) for slot, multiple in terms.items() if slot != _ONE]
        if len(variable) == 1 and self._is_curved(variable[0][0]):
            (slot, multiple), constant = variable[0], float(terms.get(_ONE, 0))
            if self._rule(slot) in (rules.power, rules.huber, rules.logistic):
                return LinearModel(*self._smooth(slot, multiple), constant)
            if self._rule(slot) is rules.multiply:
                return LinearModel(*self._weighted(slot, multiple), constant)
        return self._kinked(self._profile(terms))

    def _terms(self, slot: int) -> Terms:
        if (number := self._number(slot)) is not None:
            return {_ONE: number} if number else {}
        rule, args = self._rule(slot), self._builder.steps[slot].args
        numbers = [self._number(arg) for arg in args] if rule else []
        if rule is rules.add:
            return _combine([(self.terms(arg), 1) for arg in args])
        if rule is rules.negate:
            return _combine([(self.terms(args[0]), -1)])
        if rule is rules.divide and numbers[1]:
            return _combine([(self.terms(args[0]), 1 / numbers[1])])
        if rule is rules.multiply:
            for number, other in zip(numbers, reversed(args), strict=True):
                if number is not None:
                    return _combine([(self.terms(other), number)])
        return {slot: Fraction(1)}

    def _number(self, slot: int) -> Fraction | None:
        value = self._builder.constants.get(slot)
        return None if value is None or not math.isfinite(value.item()) else Fraction(value.item())

    def _rule(self, slot: int) -> Any:
        operation = self._builder.steps[slot].operation
        return operation.rule if isinstance(operation, Entrywise) else None

    def _is_curved(self, slot: int) -> bool:
        return slot != _ONE and self._builder.steps[slot].varies and slot not in self._affine

    def _profile(self, terms: Terms) -> Piecewise:
        """Return a sum as a piecewise-linear function of r."""
        flat = {s: c for s, c in terms.items() if s != _ONE and not self._is_curved(s)}
        profile = Piecewise(terms.get(_ONE, Fraction(0)), self._multiple_of_direction(flat))
        for slot in filter(self._is_curved, terms):
            rule = self._rule(slot)
            if rule not in (rules.absolute, rules.maximum, rules.minimum):
                raise _UnrecognisedError
            parts = [self._profile_of(arg) for arg in self._builder.steps[slot].args]
            fold = Piecewise.maximum if rule is rules.maximum else Piecewise.minimum
            part = parts[0].absolute() if rule is rules.absolute else reduce(fold, parts)
            profile = profile.plus(part, terms[slot])
        return profile

    def _multiple_of_direction(self, terms: Terms) -> Fraction:
        if not terms:
            return Fraction(0)
        lead = min((slot for slot in terms if self._builder.steps[slot].varies), default=None)
        if lead is None:
            raise _UnrecognisedError
        direction = _combine([(terms, 1 / terms[lead])])
        self._direction = self._direction or direction
        if direction != self._direction:
            raise _UnrecognisedError
        return terms[lead]

    def _kinked(self, profile: Piecewise) -> LinearModel:
        knots = sorted(profile.jumps) or [Fraction(0)]
        left, right = profile.slope, profile.slope + sum(profile.jumps.values())
        flat_between = len(knots) == 2 and left + profile.jumps[knots[0]] == 0
        if not (len(knots) == 1 or flat_between) or left > right or left == right == 0:
            raise _UnrecognisedError
        middle, width = (knots[0] + knots[-1]) / 2, (knots[-1] - knots[0]) / 2
        sign = 1
        if right <= 0:  # Mirror a falling loss, so that a hinge gets the built-in's link.
            sign, left, right = -1, -right, -left
        link = Kinked(float(left), float(right), float(width))
        _positive(link.steepest)
        return LinearModel(link, self._argument(sign, -sign * middle), float(profile(middle)))

    def _smooth(self, slot: int, multiple: Fraction) -> tuple[Link, int]:
        step = self._builder.steps[slot]
        inner = self._profile(self.terms(step.args[0]))
        if inner.jumps or not inner.slope:
            raise _UnrecognisedError
        if self._rule(slot) is rules.logistic:
            return Softplus(_positive(multiple)), self._argument(inner.slope, inner.intercept)
        steepest = math.inf
        if self._rule(slot) is rules.huber:
            threshold = self._number(step.args[1]) or 0
            steepest = _positive(2 * multiple * threshold * abs(inner.slope))
        elif step.operation != Entrywise(rules.power, (2.0,)):
            raise _UnrecognisedError
        link = Quadratic(_positive(2 * multiple * inner.slope**2), steepest)
        return link, self._argument(1, inner.intercept / inner.slope)

    def _weighted(self, slot: int, multiple: Fraction) -> tuple[Link, int]:
        """Move a record's weight s inside a homogeneous link: s·|r| = |s·r| and s·r² = (√s·r)²."""
        weight, curved = sorted(self._builder.steps[slot].args, key=self._is_curved)
        link, argument, constant = self.model(_combine([(self.terms(curved), multiple)]))
        if isinstance(link, Kinked) and link.width == 0 and link.left < link.right:
            factor = Entrywise(rules.nonnegative)
        elif isinstance(link, Quadratic) and math.isinf(link.steepest):
            factor = Entrywise(rules.power, (0.5,))
        else:
            raise _UnrecognisedError
        if constant:
            raise _UnrecognisedError
        scale = self._builder.apply(factor, [weight], 1)
        return link, self._builder.apply(Entrywise(rules.multiply), [scale, argument], 1)

    def _argument(self, slope: Fraction | int, intercept: Fraction) -> int:
        """Return a slot that holds ``slope·r + intercept``."""
        apply, constant = self._builder.apply, self._builder.constant
        parts = [
            slot
            if slope * multiple == 1
            else apply(Entrywise(rules.multiply), [constant(float(slope * multiple)), slot], 1)
            for slot, multiple in self._direction.items()
        ]
        return apply(Entrywise(rules.add), [*parts, constant(float(intercept))], 1)


def _combine(parts: list[tuple[Terms, Fraction | int]]) -> Terms:
    total: Terms = {}
    for terms, factor in parts:
        for slot, multiple in terms.items():
            total[slot] = total.get(slot, 0) + factor * multiple
    return {slot: multiple for slot, multiple in total.items() if multiple}


def _positive(number: Fraction | float) -> float:
    if not float(number) > 0:
        raise _UnrecognisedError
    return float(number)
