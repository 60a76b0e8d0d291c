"""Continue each atom past its own domain, so that every record's loss is finite and convex.

A continued atom is the largest of the atom's tangents whose slope is at most `STEEPEST`, or the
smallest of them if it is concave. So it has the atom's curvature, monotonicity and sign wherever
the DCP rules use them, and the proof that the loss is convex carries over. It equals the atom
wherever the atom is not steeper than that, and it is the same function for every table.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from lipext._trusted.arithmetic import TINY
from lipext._trusted.losses.declared import rules
from lipext._trusted.losses.declared.operations import (
    Entrywise,
    MatrixFraction,
    Operation,
    Reduction,
    SpectralAtom,
)
from lipext._trusted.losses.declared.program import BoundProgram, Program, Step
from lipext._trusted.losses.declared.rules import Slopes
from lipext._types import Array

AnyProgram = TypeVar("AnyProgram", Program, BoundProgram)

#: Far above any Lipschitz level of a plan, and low enough for products of a few not to overflow.
STEEPEST = 1e50
#: Where a divisor is below this and the slope is not cut, the sum of squares underflows to zero.
_LEAST_DIVISOR = 1e-190
#: The δ of `_mean`, below which an entry is continued.
_LEAST_ENTRY = 1e-20
#: Its L, which covers means of up to δ·L = 1e90.
_MEAN_SLOPE = 1e110


def continued(program: AnyProgram) -> AnyProgram:
    """Return the program with every atom of the weights continued. The slots stay as they are."""
    steps = (
        step._replace(operation=_continue(step.operation)) if step.varies else step
        for step in program.steps
    )
    return replace(program, steps=tuple(steps))


def continued_rule(rule: Callable[..., Slopes]) -> Callable[..., Slopes]:
    """Return the continuation of a rule, which is the rule itself if it needs none."""
    return _CONTINUED.get(rule, rule)


def original_rule(rule: Callable[..., Slopes]) -> Callable[..., Slopes]:
    """Return the rule that `rule` continues, which is itself if it continues none."""
    return _ORIGINAL.get(rule, rule)


def is_restricted(step: Step) -> bool:
    """Say whether a step is undefined for some weights."""
    # `rules.nonnegative` guards those powers and divisors that need it.
    total = step.rule in (rules.exp, rules.power, rules.divide)
    return step.varies and not total and _continue(step.operation) != step.operation


def _continue(operation: Operation | None) -> Operation | None:
    if isinstance(operation, MatrixFraction):
        return replace(operation, limit=math.sqrt(STEEPEST))
    if isinstance(operation, Reduction) and operation.rule is rules.norm:
        return replace(operation, rule=_norm) if operation.settings[0] < 1 else operation
    if isinstance(operation, Entrywise | Reduction | SpectralAtom) and operation.rule in _CONTINUED:
        return replace(operation, rule=_CONTINUED[operation.rule])
    return operation


def _tangent(rule: Callable[..., Slopes], x: Array, at: Array, *settings: float) -> Slopes:
    value, (slope,) = rule(at, *settings)
    return value + slope * (x - at), (slope,)


def _unguarded(x: Array) -> Slopes:
    return x, (1.0,)


def _power(x: Array, exponent: float) -> Slopes:
    if exponent == 1 or (exponent >= 0 and exponent % 2 == 0):
        return rules.power(x, exponent)
    if exponent > 1:
        return rules.power(np.maximum(x, 0.0), exponent)
    least = max((STEEPEST / abs(exponent)) ** (1 / (exponent - 1)), TINY)
    return _tangent(rules.power, x, np.maximum(x, least), exponent)


def _reciprocal(x: Array) -> Slopes:
    return _power(x, -1.0)


def _exp(x: Array) -> Slopes:
    return _tangent(rules.exp, x, np.minimum(x, math.log(STEEPEST)))


def _xexp(x: Array) -> Slopes:
    return _tangent(rules.xexp, x, np.clip(x, 0.0, math.log(STEEPEST / math.log(STEEPEST))))


def _log(x: Array) -> Slopes:
    return _tangent(rules.log, x, np.maximum(x, 1 / STEEPEST))


def _log1p(x: Array) -> Slopes:
    value, slopes = _log(1 + x)
    return np.where(x > -1, np.log1p(x), value), slopes


def _entr(x: Array) -> Slopes:
    return _tangent(rules.entr, x, np.maximum(x, TINY))


def relative_entropy(x: Array, y: Array) -> Slopes:
    """The tangent along the ray x = t·y is (1 + log t)·x − t·y. Take the best t in a range."""
    span = math.log(STEEPEST) - math.log(TINY)
    at_an_end = np.where(span * x > STEEPEST * y, STEEPEST, TINY)
    ratio = np.where((x > 0) & (y > 0), np.clip(x / y, TINY, STEEPEST), at_an_end)
    along_x = 1 + np.log(ratio)
    inside = (ratio > TINY) & (ratio < STEEPEST)
    return np.where(inside, x * np.log(ratio), along_x * x - ratio * y), (along_x, -ratio)


def divergence(x: Array, y: Array) -> Slopes:
    value, (along_x, along_y) = relative_entropy(x, y)
    return value - x + y, (along_x - 1, along_y + 1)


def _quad_over_lin(squares: Array, y: Array) -> Slopes:
    """‖x‖²/y is the largest 2a·x − ‖a‖²·y. Take the best a with ‖a‖² ≤ `STEEPEST`."""
    length, limit = np.sqrt(np.abs(squares)), math.sqrt(STEEPEST)
    inside = length < limit * y
    value = np.where(inside, squares / y, 2 * limit * length - STEEPEST * y)
    along_squares = np.where(
        inside, 1 / np.maximum(y, _LEAST_DIVISOR), np.where(length, limit / length, 0)
    )
    return value, (along_squares, np.where(inside, -value / y, -STEEPEST))


def _mean(rule: Callable[..., Slopes], x: Array, *settings: float) -> Slopes:
    """Continue a rising concave f as f(max(x, δ)) − L·Σ max(δ − x, 0).

    That is concave as long as L bounds f's slopes, which are at most max(f/δ, 1). It is NaN beyond.
    """
    value, (slopes,) = rule(np.maximum(x, _LEAST_ENTRY), *settings)
    value = np.where(value <= _LEAST_ENTRY * _MEAN_SLOPE, value, np.nan)
    shortfall = np.maximum(_LEAST_ENTRY - x, 0.0)
    return value - _MEAN_SLOPE * shortfall.sum(axis=0), (np.where(shortfall, _MEAN_SLOPE, slopes),)


def _norm(x: Array, order: float) -> Slopes:
    return _mean(rules.norm, x, order)


def _geo_mean(x: Array, *weights: float) -> Slopes:
    return _mean(rules.geo_mean, x, *weights)


_CONTINUED: dict[Callable[..., Slopes], Callable[..., Slopes]] = {
    rules.nonnegative: _unguarded,
    rules.power: _power,
    rules.reciprocal: _reciprocal,
    rules.exp: _exp,
    rules.xexp: _xexp,
    rules.log: _log,
    rules.log1p: _log1p,
    rules.entr: _entr,
    rules.rel_entr: relative_entropy,
    rules.kl_div: divergence,
    rules.quad_over_lin: _quad_over_lin,
    rules.geo_mean: _geo_mean,
}
_ORIGINAL = {new: old for old, new in _CONTINUED.items()} | {_norm: rules.norm}
