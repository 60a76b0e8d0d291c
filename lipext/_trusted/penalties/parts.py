"""From the structure of a public function to the pieces of its smooth form."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lipext._trusted.domains.base import Domain
from lipext._trusted.kernel.forms.radial import Radial
from lipext._trusted.kernel.forms.rows import MARGIN
from lipext._trusted.kernel.forms.softmax import Softmax
from lipext._trusted.losses.declared import rules
from lipext._trusted.losses.declared.continuation import continued_rule
from lipext._trusted.losses.declared.matrices import SpectralAtom
from lipext._trusted.losses.structure import tabulation
from lipext._trusted.losses.structure.pieces import Forms, Pieces, Scalars
from lipext._trusted.penalties.smooth import Parts, Separable, SlopeKnots, Trace
from lipext._types import Array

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
    scalars = [each.scalars for each in functions if isinstance(each.scalars, Scalars)]
    traces, alike = [], defaultdict(list)
    for block in (block for each in functions for block in each.blocks):
        if isinstance(block.kind, SpectralAtom):
            traces.append(_trace(block, block.kind, domain))
        else:
            part = block_part(block)
            alike[type(part), part.rows.shape].append(part)
    blocks: list[Any] = [
        kind(*map(np.concatenate, zip(*parts, strict=True))) for (kind, _), parts in alike.items()
    ]
    return Parts([_separable(each, domain) for each in scalars], traces, blocks)


def block_part(block: Forms) -> Softmax | Radial:
    """Return an atom of a few forms, with its multiple and its linear part, as the kernel's."""
    rows = block.multiples[:, None, None] * block.rows + block.linear[:, None]
    offsets = block.multiples[:, None] * block.offsets
    if block.kind == "norm":
        return Radial(rows, offsets)
    sharpness = 1 / block.multiples if block.kind == "softmax" else np.inf
    return Softmax(rows, offsets, np.where(block.multiples == 0, 0.0, sharpness))


def _separable(scalars: Scalars, domain: Domain) -> Separable:
    (rows,), radius = scalars.rows, domain._geometry.radius
    return Separable(rows, _tabulated(scalars.slopes, rows @ domain._center, radius))


def _trace(block: Forms, atom: SpectralAtom, domain: Domain) -> Trace:
    """A matrix's singular values and their negatives are the eigenvalues of [[0, X], [Xᵀ, 0]]."""
    (multiple,), height = block.multiples, atom.shape[0]
    entries = np.concatenate([block.rows[0], block.offsets.T], axis=1).reshape(*atom.shape, -1)
    rule = continued_rule(atom.rule)
    if atom.singular:
        entries, rule = np.pad(entries, ((0, atom.shape[1]), (height, 0), (0, 0))), rules.absolute
    entries = (entries + entries.swapaxes(0, 1)) / 2
    norm = MARGIN * np.linalg.norm(entries[..., :-1].reshape(-1, domain.dim), 2) or 1.0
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
