"""Bound, for each record by itself, the rounding error of its loss anywhere on a domain.

A computed answer is exact for the program whose steps are each shifted by their rounding. That
program is convex too, so the value and the cut are off by at most the sum of the shifts, each times
the largest slope of the steps after it. A shift no larger than a tiny move of the weights would
cause is the oracle's backward error, for which the certificates allow, and is not counted. What
remains comes from large terms that absorb small ones, as in (x·w + z) − y for a huge z = y.

Overflow is ruled out in the same way, over a box of weights.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from lipext._trusted.domains.base import Domain
from lipext._trusted.losses.declared import rules
from lipext._trusted.losses.declared.continuation import divergence, relative_entropy
from lipext._trusted.losses.declared.operations import (
    Entrywise,
    Gather,
    MatrixProduct,
    Pullback,
    Reduction,
    SortedProduct,
)
from lipext._trusted.losses.declared.program import WEIGHTS, BoundProgram, Step, is_linear
from lipext._types import ROUNDOFF, Array, Mask

#: The bounds hold up to a product of lengths and at most one continued slope, which this allows.
_LARGEST = 1e250


@np.errstate(all="ignore")
def may_overflow(program: BoundProgram, largest: float | Array) -> Mask:
    """Say for which records a continued program may fail at inputs up to `largest` in size.

    Each step passes on bounds on the size of its entries and of its slope in the inputs. A convex
    or concave step has its largest slope, and but for a constant its largest value, at an end of
    its arguments' range. Every factor counts as at least 1, so no part of the chain overflows.
    The result has one entry for each record, or one for all.
    """
    sizes = {WEIGHTS: np.maximum(np.atleast_2d(largest).max(axis=0), 1.0)}
    slopes = {WEIGHTS: np.ones(1)}
    for slot, step in enumerate(program.steps):
        if step.operation is not None and step.varies:
            sizes[slot], factor = _bounds(program, step, sizes)
            slopes[slot] = factor * sum(slopes[arg] for arg in step.args if arg in slopes)
    # The value at one point shows what becomes of the infinite terms that `_bounds` passes over.
    output = program.forward(np.zeros((program.steps[WEIGHTS].size, 1)))[0][len(program.steps) - 1]
    worst = reduce(np.maximum, [*sizes.values(), *slopes.values()], np.abs(output).max(axis=0))
    return ~(worst <= _LARGEST)


def _bounds(program: BoundProgram, step: Step, sizes: dict[int, Array]) -> tuple[Array, Array]:
    """Return the largest entry and the largest slope of a step, over the ends of its arguments."""
    assert step.operation is not None
    fixed = {arg: program.fixed[arg] for arg in step.args if arg not in sizes}
    moving = [position for position, arg in enumerate(step.args) if arg in sizes]
    ends = list(product((1, -1), repeat=len(moving))) if len(moving) <= 2 else [(1,), (-1,)]
    if isinstance(step.operation, MatrixProduct):
        fixed, ends = {arg: np.abs(value) for arg, value in fixed.items()}, [(1,)]
    elif step.rule is rules.add:
        # An infinite term, such as the log of a mask, is so for all weights alike.
        fixed = {arg: np.where(np.isinf(value), 0.0, value) for arg, value in fixed.items()}
    size, slope = np.ones(1), np.ones(1)
    for signs in ends:
        args = [fixed.get(arg, np.empty(0)) for arg in step.args]
        for position, sign in zip(moving, np.resize(signs, len(moving)), strict=True):
            bound, length = sizes[step.args[position]], program.steps[step.args[position]].size
            args[position] = np.broadcast_to(sign * bound, (length, len(bound)))
        value, pull = step.operation.apply(*args)
        size = np.maximum(size, np.abs(value).max(axis=0))
        for position in moving:
            slope = np.maximum(slope, np.abs(pull(np.ones(value.shape), position)).max(axis=0))
    return size, slope


_EXACT = (rules.negate, rules.absolute, rules.maximum, rules.minimum)


class _Enclosure(NamedTuple):
    """What is known of each entry of a slot, over the domain."""

    low: Array
    high: Array
    middle: Array  # Its value at the centre.
    error: Array


@np.errstate(all="ignore")
def rounding_error(program: BoundProgram, domain: Domain, shift: float, relative: float) -> Array:
    """Return a continued program's error, beyond a `shift` of the point and a `relative` error.

    The result has one entry for each record, or one for all.
    """
    bounds = _affine_bounds(program, domain, shift)
    for slot, step in enumerate(program.steps):
        if step.varies and slot not in bounds:
            bounds[slot] = _curved_bounds(program, slot, bounds, domain._geometry.radius / shift)
    if (last := bounds.get(len(program.steps) - 1)) is None:
        return np.zeros(1)
    error = np.maximum(last.error - relative * _least_size(last.low, last.high), 0.0)[0]
    return np.where(np.isnan(error), np.inf, error)


def _affine_bounds(program: BoundProgram, domain: Domain, shift: float) -> dict[int, _Enclosure]:
    """Compare the sizes that each affine entry passes through with the length of its own row."""
    steps, geometry = program.steps, domain._geometry
    middles = {WEIGHTS: domain._center[:, None]}
    sizes = {WEIGHTS: np.full((geometry.dim, 1), geometry.reach)}
    errors = {WEIGHTS: np.zeros((geometry.dim, 1))}
    for slot, step in enumerate(steps):
        of_affine = all(arg in middles or not steps[arg].varies for arg in step.args)
        if step.varies and of_affine and is_linear(steps, slot):
            middles[slot] = _apply(step, {**program.fixed, **middles})
            sizes[slot] = _largest_image(program, step, sizes, with_offsets=True)
            rounding = _roundings(step) * ROUNDOFF * sizes[slot]
            errors[slot] = _largest_image(program, step, errors) + rounding
    lengths = _row_lengths(program, list(middles))
    bounds = {}
    for slot, middle in middles.items():
        spread = lengths[slot] * geometry.radius + errors[slot]
        excess = np.maximum(errors[slot] - shift * lengths[slot], 0.0)
        bounds[slot] = _Enclosure(middle - spread, middle + spread, middle, excess)
    return bounds


def _row_lengths(program: BoundProgram, affine: list[int]) -> dict[int, Array]:
    """Return ‖a‖ for each entry a·w + b of the affine slots. The offsets take no part in it."""
    dim = program.steps[WEIGHTS].size
    factors = {slot: _factors(program, program.steps[slot]) for slot in affine[1:]}
    lengths = {slot: np.zeros((program.steps[slot].size, 1)) for slot in affine}
    for axis in range(dim):
        columns = {WEIGHTS: np.eye(dim, 1, -axis)}
        for slot, fixed in factors.items():
            columns[slot] = _apply(program.steps[slot], {**fixed, **columns})
        lengths = {slot: np.hypot(lengths[slot], columns[slot]) for slot in affine}
    return lengths


def _curved_bounds(
    program: BoundProgram, slot: int, bounds: dict[int, _Enclosure], window: float
) -> _Enclosure:
    """Pass ranges and errors through a step that is not affine in the weights.

    A convex entry that has risen by h from some point has a slope of at least h over the distance,
    and likewise a concave one that has fallen. So only the rounding of its least size is more than
    backward error, with that of the fixed terms in a sum and of the terms that cancel there. And an
    error e is a backward error too wherever the entry is more than e times `window` from its value
    at the centre, so later slopes count only within that.
    """
    step = program.steps[slot]
    moving = {position: bounds[arg] for position, arg in enumerate(step.args) if arg in bounds}
    ranges = {position: (each.low, each.high) for position, each in moving.items()}
    values = [value for value, _ in _at_corners(program, step, ranges)]
    low, high = reduce(np.fmin, values), reduce(np.fmax, values)
    middle = _apply(step, {**program.fixed, **{step.args[i]: b.middle for i, b in moving.items()}})
    errors = {step.args[position]: each.error for position, each in moving.items()}
    if is_linear(program.steps, slot):
        error = _largest_image(program, step, errors)
    else:
        error = reduce(np.maximum, (_pooled(step, each, np.maximum) for each in errors.values()))
        error = np.where(error == 0, 0.0, error * _steepest(program, step, moving, window))
    size = _least_size(low, high)
    if step.rule is rules.add:
        size = size + sum(_size(program.fixed[arg]) for arg in step.args if arg not in bounds)
    if not is_linear(program.steps, slot):
        size = size + 2 * _cancelled_inside(program, step, moving)
    elif _adds_entries(step):
        size = size + 2 * _cancelled(program, step, moving)
    rounding = _roundings(step) * ROUNDOFF * size
    return _Enclosure(low - rounding, high + rounding, middle, error + rounding)


def _adds_entries(step: Step) -> bool:
    if isinstance(step.operation, Entrywise):
        return step.operation.rule is rules.add
    return not isinstance(step.operation, Gather)


def _cancelled(program: BoundProgram, step: Step, moving: dict[int, _Enclosure]) -> Array:
    """Bound the lesser of the positive and the negative parts of a sum of moving terms.

    Where steep terms cancel, as in |r| − r, the sum is flat but keeps their rounding error.
    """
    above = {step.args[i]: _size(np.maximum(each.high, 0.0)) for i, each in moving.items()}
    below = {step.args[i]: _size(np.minimum(each.low, 0.0)) for i, each in moving.items()}
    fixed = _factors(program, step)

    def image(sign: float, sizes: dict[int, Array]) -> Array:
        factors = {arg: _size(np.maximum(sign * value, 0.0)) for arg, value in fixed.items()}
        return _apply(step, factors | sizes)

    # The parts are summed apart, since a difference would lose the lesser one.
    up, down = image(1.0, above), image(1.0, below)
    if isinstance(step.operation, MatrixProduct):
        up, down = up + image(-1.0, below), down + image(-1.0, above)
    return np.asarray(np.minimum(up, down))


def _cancelled_inside(program: BoundProgram, step: Step, moving: dict[int, _Enclosure]) -> Array:
    """Bound the terms that may cancel within a curved atom which adds entries of both signs."""
    if step.rule is rules.sum_largest and isinstance(step.operation, Reduction):
        return _cancelled(program, step, moving)
    if isinstance(step.operation, SortedProduct):
        entries, weights = moving[0], program.fixed[step.args[1]]
        parts = _size(np.maximum(entries.high, 0.0)), _size(np.minimum(entries.low, 0.0))
        signs = _size(np.maximum(weights, 0.0)), _size(np.minimum(weights, 0.0))
        # By the rearrangement inequality, each sorted product bounds its part in any order.
        terms = [step.operation.apply(*pair)[0] for pair in product(parts, signs)]
        return np.asarray(np.minimum(terms[0] + terms[3], terms[1] + terms[2]))
    if step.rule not in (divergence, relative_entropy):
        return np.zeros(1)
    sizes = (
        np.maximum(_size(moving[i].low), _size(moving[i].high))
        if i in moving
        else _size(program.fixed[arg])
        for i, arg in enumerate(step.args)
    )
    return reduce(np.minimum, sizes)


def _steepest(
    program: BoundProgram, step: Step, moving: dict[int, _Enclosure], window: float
) -> Array:
    """Return the largest sum of a step's slopes, near its arguments' values at the centre."""
    ranges = {
        position: (np.fmax(low, middle - window * error), np.fmin(high, middle + window * error))
        for position, (low, high, middle, error) in moving.items()
    }
    steepest = np.zeros(1)
    for value, pull in _at_corners(program, step, ranges):
        slopes = (np.abs(pull(np.ones(value.shape), position)) for position in moving)
        steepest = np.fmax(steepest, sum(_pooled(step, each, np.add) for each in slopes))
    return steepest


def _at_corners(
    program: BoundProgram, step: Step, ranges: dict[int, tuple[Array, Array]]
) -> Iterator[tuple[Array, Pullback]]:
    """Run a step at the ends of its arguments' ranges, and nearest to and farthest from zero."""
    assert step.operation is not None
    choices = [
        (low, high, np.clip(0.0, low, high), np.where(high > -low, high, low))
        for low, high in ranges.values()
    ]
    for corner in product(*choices) if len(choices) <= 2 else zip(*choices, strict=True):
        chosen = dict(zip(ranges, corner, strict=True))
        yield step.operation.apply(
            *(chosen[i] if i in chosen else program.fixed[arg] for i, arg in enumerate(step.args))
        )


def _pooled(step: Step, entries: Array, combine: np.ufunc) -> Array:
    """Combine all of an argument's entries, unless the step keeps them apart."""
    if isinstance(step.operation, Entrywise):
        return entries
    return np.asarray(combine.reduce(entries, axis=0, keepdims=True))


def _largest_image(
    program: BoundProgram, step: Step, sizes: dict[int, Array], with_offsets: bool = False
) -> Array:
    """Bound the result of a linear step, given bounds on the sizes of the arguments that vary."""
    fixed = _factors(program, step, with_offsets)
    size = np.abs if step.rule is rules.divide else _size
    return np.abs(_apply(step, {**{arg: size(value) for arg, value in fixed.items()}, **sizes}))


def _factors(program: BoundProgram, step: Step, with_offsets: bool = False) -> dict[int, Array]:
    """Return a linear step's fixed arguments, with zeros for those that it adds or stacks."""
    fixed = {arg: program.fixed[arg] for arg in step.args if not program.steps[arg].varies}
    adds = isinstance(step.operation, Gather) or step.rule is rules.add
    if adds and not with_offsets:
        return {arg: np.zeros((len(value), 1)) for arg, value in fixed.items()}
    return fixed


def _apply(step: Step, values: dict[int, Array]) -> Array:
    assert step.operation is not None
    return step.operation.apply(*(values[arg] for arg in step.args))[0]


def _roundings(step: Step) -> int:
    """Count a step's roundings. A sum's count once, as the backward error grows with d."""
    if isinstance(step.operation, Gather) or step.rule in _EXACT:
        return 0
    return max(len(step.args) - 1, 1)


def _least_size(low: Array, high: Array) -> Array:
    return _size(np.clip(0.0, low, high))


def _size(values: Array) -> Array:
    """An infinite term, such as the log of a mask, is so for all weights alike, and exactly."""
    return np.where(np.isinf(values), 0.0, np.abs(values))
