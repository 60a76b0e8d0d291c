"""Find the records whose continued loss could overflow on a box of weights.

The verdict names hopeless models and records early. No proof rests on it: `rounding` bounds every
number of the loss that is solved.
"""

from functools import reduce
from itertools import product

import numpy as np

from lipext._trusted.losses.declared import rules
from lipext._trusted.losses.declared.operations import MatrixProduct
from lipext._trusted.losses.declared.program import WEIGHTS, BoundProgram, Step
from lipext._types import Array, Mask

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
