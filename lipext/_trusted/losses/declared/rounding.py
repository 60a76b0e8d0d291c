"""Prove, for each record by itself, how far a declared loss's cuts can lie above its values.

Compare a run at q, which gives slopes, with a run at p. Each entry moves by what those slopes
predict, plus a remainder. Convexity gives a step's own remainder a sign, up to its defect, and the
slopes pass on the remainders of its arguments. So one pass bounds the output's, for all p and q.

That bound grows with the slopes. Where it is too large, they are capped, far above the level at
which the extension flattens the loss anyway. docs/proofs/rounding.md has the proof.
"""

import math
from collections import Counter
from functools import reduce
from typing import NamedTuple

import numpy as np

from lipext._trusted.arithmetic import TINY
from lipext._trusted.domains.base import Domain
from lipext._trusted.losses.base import SPARE, aligned, batches
from lipext._trusted.losses.declared import caps, enclosures, rules, sums
from lipext._trusted.losses.declared.continuation import STEEPEST
from lipext._trusted.losses.declared.enclosures import Range
from lipext._trusted.losses.declared.operations import Gather, MatrixProduct
from lipext._trusted.losses.declared.program import WEIGHTS, BoundProgram, Step, is_linear
from lipext._types import ROUNDOFF, Array, Mask

#: A record is given up if a value or a slope could be larger.
_LARGEST = 1e250
#: The first caps allow a slope at which this many backward errors make up the wanted error.
_MOVES = 100
#: The steep entries share that slope as independent ones would, but no more than this many ways.
_MOST_SHARING = 15
#: No cap is below this many times the atom's slope at the centre of the domain.
_HEADROOM = 4
#: Caps are raised by the room that the error leaves, or else by these powers of it.
_RAISES = (1.0, 1 / 2, 1 / 4)


class Proof(NamedTuple):
    """The limits of the capped atoms, by their slots, and each record's error under them."""

    limits: dict[int, Array]
    errors: Array

    def where(self, chosen: Mask, other: "Proof") -> "Proof":
        """Return this proof for the chosen records, and the other for the rest."""
        limits = {at: np.where(chosen, own, other.limits[at]) for at, own in self.limits.items()}
        return Proof(limits, np.where(chosen, self.errors, other.errors))


@np.errstate(all="ignore")
def with_errors(
    source: BoundProgram, domain: Domain, shift: float, wanted: Array
) -> tuple[BoundProgram, Array]:
    """Do the work of `Records.bounded`, or raise `caps.NoRuleError`."""
    size, axes = len(wanted), np.eye(domain.dim)
    if not source.steps[-1].varies:
        return source, np.zeros(size)
    program = caps.rewritten(source)
    box = Range(*(sign * (domain._support(sign * axes) + 2 * shift)[:, None] for sign in (-1, 1)))
    errors, limits = np.zeros(size), dict[int, Array]()
    for part in batches(size, domain.dim):
        chunk = program.take(part)
        proof = _prove(chunk, box, {}, len(part))
        failing = np.flatnonzero(~(proof.errors <= wanted[part]))
        pieces = [(part, proof)]
        if failing.size and proof.limits:
            failing = failing[aligned(len(failing))]
            own = chunk.take(failing), box, domain._center, shift, wanted[part[failing]]
            pieces.append((part[failing], _prove_capped(*own)))
        for places, piece in pieces:
            errors[places] = piece.errors
            for slot, limit in piece.limits.items():
                if slot not in limits:
                    limits[slot] = np.empty((len(limit), size))
                limits[slot][:, places] = limit
    return BoundProgram(program.steps, program.fixed | limits, program.own | set(limits)), errors


class _Remainder(NamedTuple):
    """Bounds for each entry of a slot, over all pairs of runs."""

    below: Array  # How far its move can fall short of the prediction,
    above: Array  # and how far it can exceed it.
    spread: Array  # The prediction, with every term of the chain rule made positive.
    gain: Array  # The sum of its slopes in all earlier entries, likewise.


def _prove(program: BoundProgram, box: Range, levels: dict[int, Array], size: int) -> Proof:
    """Cap the steep steps at their `levels`, and bound the error of the cuts on the `box`."""
    steps, limits = program.steps, dict[int, Array]()
    ranges = {slot: Range(value, value) for slot, value in program.fixed.items()} | {WEIGHTS: box}
    zero = np.zeros_like(box.low)
    known = {WEIGHTS: _Remainder(zero, zero, box.width, zero + 1)}
    uses = Counter(arg for step in steps for arg in step.args)
    # Each term of the chain rule is rounded in the steps on its path, and where paths meet.
    roundings, affine = {WEIGHTS: uses[WEIGHTS] - 1}, {WEIGHTS}
    largest, underflow = np.zeros(size), TINY * box.width.sum(axis=0)
    for slot, step in _varying(program):
        if caps.is_steep(step):
            own = _limits(step, levels.get(slot, np.full((1, 1), STEEPEST)), ranges, size)
            limits |= own
            ranges |= {at: Range(limit, limit) for at, limit in own.items()}
        args = [ranges[arg] for arg in step.args]
        moving = {i: known[arg] for i, arg in enumerate(step.args) if arg in known}
        if not is_linear(steps, slot):
            found = enclosures.curved(step, args)
        else:
            if all(step.args[i] in affine for i in moving):
                affine.add(slot)
            found = enclosures.linear(step, args, list(moving), keeps_sign=slot not in affine)
        ranges[slot], known[slot] = found.range, _remainder(found, moving, slot in affine)
        earlier = max(roundings[step.args[i]] for i in moving)
        roundings[slot] = earlier + _pullback_roundings(step) + max(uses[slot] - 1, 0)
        largest = np.maximum(largest, np.maximum(found.range.size, known[slot].gain).max(axis=0))
        underflow = underflow + TINY * known[slot].spread.sum(axis=0)
    last = len(steps) - 1
    of_gradient = roundings[last] * ROUNDOFF * known[last].spread[0] + underflow
    errors = SPARE * (known[last].below[0] + of_gradient)
    return Proof(limits, np.where((largest <= _LARGEST) & (errors >= 0), errors, np.inf))


def _remainder(
    found: enclosures.Enclosure, moving: dict[int, _Remainder], is_affine: bool
) -> _Remainder:
    below, above, spread, gain = (
        dict(zip(moving, part, strict=True)) for part in zip(*moving.values(), strict=True)
    )
    push, defect = found.push, found.defect + TINY
    moved = push(spread, spread) + TINY
    if is_affine:
        short = excess = push(below, below) + defect
    else:
        crude = found.range.width + moved
        short = push(below, above) + defect if found.curvature >= 0 else crude
        excess = push(above, below) + defect if found.curvature <= 0 else crude
    return _Remainder(short, excess, moved, push(gain, gain) + 1)


def _pullback_roundings(step: Step) -> int:
    if isinstance(step.operation, MatrixProduct):
        return 1 + sums.roundings(max(step.operation.rows, step.operation.columns))
    if isinstance(step.operation, Gather):
        return sums.roundings(int(np.bincount(step.operation.index, minlength=1).max()))
    return 0 if step.rule in (rules.add, rules.negate, rules.total) else 1


def _limits(step: Step, cap: Array, ranges: dict[int, Range], size: int) -> dict[int, Array]:
    """Return a steep step's two limits. Huber's threshold stays if it is the tighter."""
    low, high = caps.limits(step, cap, ranges[step.args[0]].high)
    if step.rule == caps.Tangent(caps.square):
        low, high = (
            np.maximum(low, ranges[step.args[1]].low),
            np.minimum(high, ranges[step.args[2]].low),
        )
    shaped = (np.broadcast_to(limit, (step.size, size)).copy() for limit in (low, high))
    return dict(zip(step.args[-2:], shaped, strict=True))


def _varying(program: BoundProgram) -> list[tuple[int, Step]]:
    return [(slot, step) for slot, step in enumerate(program.steps) if step.varies and step.args]


# What follows only chooses caps. `_prove` holds for any.


def _prove_capped(
    program: BoundProgram, box: Range, center: Array, shift: float, wanted: Array
) -> Proof:
    """Find high caps whose error is the `wanted` one, or at most twice that of low caps."""
    size, leverages = len(wanted), _leverages(program)
    floors, depths = _central_slopes(program, box, center, size), _depths(program)

    def attempt(slope: Array) -> Proof:
        levels = {}
        for slot, leverage in leverages.items():
            level = np.fmin((slope / leverage) ** (1 / depths[slot]), STEEPEST)
            levels[slot] = np.fmax(level, np.fmax(_HEADROOM * floors[slot], 1 / STEEPEST))
        return _prove(program, box, levels, size)

    entries = sum(program.steps[slot].size for slot in leverages)
    slope = wanted / (_MOVES * shift * min(math.sqrt(entries), _MOST_SHARING))
    best = attempt(slope)
    allowed = np.maximum(wanted, 2 * best.errors)
    room, raised = allowed / best.errors / SPARE, ~np.isfinite(allowed)
    for power in _RAISES:
        if raised.all():
            break
        higher = attempt(slope * room**power)
        fits = ~raised & (higher.errors <= np.where(best.errors <= wanted, wanted, allowed))
        best, raised = higher.where(fits, best), raised | fits
    return best


def _leverages(program: BoundProgram) -> dict[int, Array]:
    """Estimate the loss's slope per unit of each steep step's, if all other atoms had slope 1."""
    steps, pulls = program.steps, {}
    rates: dict[int, Array] = {WEIGHTS: np.ones((steps[WEIGHTS].size, 1))}
    for slot, step in _varying(program):
        assert step.operation is not None
        if not is_linear(steps, slot):
            rates[slot] = _pooled([rates[arg] for arg in step.args if arg in rates], step.size)
            continue
        scales = step.rule is rules.multiply or isinstance(step.operation, MatrixProduct)
        args = (rates[a] if a in rates else scales * np.abs(program.fixed[a]) for a in step.args)
        value, pulls[slot] = step.operation.apply(*args)
        rates[slot] = np.abs(value)
    adjoints = {len(steps) - 1: np.ones((1, 1))}
    for slot, step in reversed(_varying(program)):
        for position, arg in enumerate(step.args):
            if arg in rates:
                if slot in pulls:
                    share = np.abs(pulls[slot](adjoints[slot], position))
                else:
                    share = np.tile(adjoints[slot], (steps[arg].size // step.size, 1))
                adjoints[arg] = adjoints.get(arg, 0.0) + share
    return {slot: adjoints[slot] * rates[slot] for slot in rates if caps.is_steep(steps[slot])}


def _central_slopes(
    program: BoundProgram, box: Range, center: Array, size: int
) -> dict[int, Array]:
    """Return each steep step's slope at the centre, under the highest caps."""
    limits = _prove(program, box, {}, size).limits
    whole = BoundProgram(program.steps, program.fixed | limits, program.own)
    _, pullbacks = whole.forward(np.repeat(center[:, None], size, axis=1))
    slopes = {}
    for slot, step in _varying(program):
        if caps.is_steep(step):
            moving = (i for i, arg in enumerate(step.args) if program.steps[arg].varies)
            shares = (pullbacks[slot](np.ones((step.size, 1)), i) for i in moving)
            slopes[slot] = _pooled([np.abs(share) for share in shares], step.size)
    return slopes


def _depths(program: BoundProgram) -> dict[int, int]:
    """Count the steep steps on the longest chain through each step. They share its slope."""
    inner, outer = Counter[int](), Counter[int]()
    for slot, step in _varying(program):
        inner[slot] = max(inner[arg] for arg in step.args) + caps.is_steep(step)
    for slot, step in reversed(_varying(program)):
        for arg in step.args:
            outer[arg] = max(outer[arg], outer[slot] + caps.is_steep(step))
    return {slot: count + outer[slot] for slot, count in inner.items()}


def _pooled(args: list[Array], groups: int) -> Array:
    """Add up, over a step's arguments, the lengths of the entries that feed each of its results."""
    grouped = (entries.reshape(len(entries) // groups, groups, -1) for entries in args)
    return reduce(np.add, (np.hypot.reduce(entries, axis=0) for entries in grouped))
