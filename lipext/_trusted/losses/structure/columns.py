"""The columns of a loss: the numbers of a record that multiply the weights.

A *score* is an affine form as it is before the record weighs it as a whole, such as x·w + b in
y·(x·w + b). Each of its coefficients is a public multiple of 1, of an entry of a lookup's one-hot
row, or of a column. Which one is judged on made-up numbers, and bears on accuracy alone.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from lipext._trusted.losses.declared import rules
from lipext._trusted.losses.declared.operations import Gather, MatrixProduct, OneHot
from lipext._trusted.losses.declared.program import WEIGHTS, BoundProgram, Program
from lipext._trusted.losses.structure.graph import Graph
from lipext._types import Array, Index

#: Coefficients that are proportional on this many random numbers are so on all.
_PROBES = 4
#: Their ratios are compared to this many digits.
_DIGITS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Columns:
    """In score f, weight j has the coefficient ``multiples[f, j]`` times source ``sources[f, j]``.

    Source 0 is the number 1. The entries of each lookup follow, and then the columns.

    Attributes
    ----------
    lookups : tuple of int
        The number of levels of each lookup.
    read : callable
        Returns the `count` columns of some records, given their fields.
    """

    sources: Index
    multiples: Array
    lookups: tuple[int, ...]
    count: int
    read: Callable[[tuple[Array, ...]], Array]

    @classmethod
    def of_features(cls, dim: int) -> "Columns":
        """Return those of x·w, where x is a record's first field."""
        return cls(1 + np.arange(dim)[None], np.ones((1, dim)), (), dim, _first)

    @classmethod
    def of(cls, graph: Graph, forms: list[int]) -> "Columns":
        """Return those of the affine slots `forms`."""
        program = graph.program(list(dict.fromkeys(_scores(graph, forms))))
        bound, lookups = _on_made_up_factors(program)
        with np.errstate(all="ignore"):
            rows = np.array([np.broadcast_to(r, (len(r), _PROBES)) for r in bound.at_origin()[1]])
        entries = np.nan_to_num(rows.reshape(-1, _PROBES), nan=0.0, posinf=0.0, neginf=0.0)
        known = np.vstack([np.ones(_PROBES), *lookups])
        candidates = np.vstack([known, entries])
        ratios = np.ones_like(candidates)
        np.divide(candidates, candidates[:, :1], out=ratios, where=candidates[:, :1] != 0)
        _, firsts, kinds = np.unique(
            ratios.round(_DIGITS), axis=0, return_index=True, return_inverse=True
        )
        leaders = firsts[kinds.ravel()][len(known) :]
        picks = np.unique(leaders[leaders >= len(known)])
        sources = np.searchsorted(np.r_[np.arange(len(known)), picks], leaders)
        multiples = entries[:, 0] / candidates[leaders, 0]
        return cls(
            sources.reshape(rows.shape[:2]),
            multiples.reshape(rows.shape[:2]),
            tuple(map(len, lookups)),
            len(picks),
            partial(_coefficients, program, *np.divmod(picks - len(known), graph.dim)),
        )


def _first(fields: tuple[Array, ...]) -> Array:
    return fields[0]


def _coefficients(
    program: Program, scores: Index, weights: Index, fields: tuple[Array, ...]
) -> Array:
    rows = program.bind(fields).at_origin()[1]
    columns = np.empty((len(fields[0]), len(scores)), order="F")
    for place, (score, weight) in enumerate(zip(scores, weights, strict=True)):
        columns[:, place] = rows[score][weight]
    return columns


def _on_made_up_factors(program: Program) -> tuple[BoundProgram, list[Array]]:
    """Put random numbers where the weights meet the record. Also return those of the lookups."""
    steps, generator = program.steps, np.random.default_rng(0)
    factors = {arg for step in steps if step.varies for arg in step.args if not steps[arg].varies}
    own = sorted(factors - program.constants.keys())
    made_up = {slot: 1 + generator.random((steps[slot].size, _PROBES)) for slot in own}
    fixed = {slot: program.constants[slot] for slot in factors - made_up.keys()}
    lookups = [made_up[slot] for slot in own if isinstance(steps[slot].operation, OneHot)]
    return BoundProgram(steps, fixed | made_up, frozenset(own)), lookups


def _scores(graph: Graph, forms: list[int]) -> Iterator[int]:
    """Yield the largest parts of the forms in which the record weighs no score."""
    steps = graph.steps

    def factor_of(slot: int) -> int | None:
        """Return the record's factor, if the step multiplies by one."""
        step = steps[slot]
        is_product = step.rule in (rules.multiply, rules.divide)
        if step.varies and (is_product or isinstance(step.operation, MatrixProduct)):
            return next((a for a in step.args if not steps[a].varies and graph.is_private(a)), None)
        return None

    def below(slot: int) -> list[int]:
        return [arg for arg in steps[slot].args if steps[arg].varies]

    @cache
    def has_columns(slot: int) -> bool:
        return factor_of(slot) is not None or any(map(has_columns, below(slot)))

    def has_two_factors(slot: int) -> bool:
        return factor_of(slot) is not None and any(map(has_columns, below(slot)))

    # In z·S·z the first product is no score of its own. In s − y·s, with a one-hot y, s is one.
    alone = set(graph.builder.below(forms, lambda slot: not has_two_factors(slot)))

    def weighs(slot: int) -> bool:
        factor = factor_of(slot)
        if factor is None or not has_two_factors(slot):
            return False
        is_spread = isinstance(steps[factor].operation, Gather)
        sizes = [steps[each].size for each in (factor, *steps[factor].args * is_spread)]
        return sum(sizes[is_spread:]) == 1 or alone.issuperset(below(slot))

    @cache
    def is_score(slot: int) -> bool:
        return slot == WEIGHTS or (not weighs(slot) and all(map(is_score, below(slot))))

    reached = graph.builder.below(forms, lambda slot: not is_score(slot))
    scores = [slot for slot in reached if steps[slot].varies and is_score(slot)]
    # A score that is a term of another may lack the intercept.
    sums = {slot for slot, step in enumerate(steps) if step.rule in (rules.add, rules.negate)}
    terms = [term for slot in sums.intersection(scores) for term in below(slot)]
    parts = set(graph.builder.below(terms, sums.__contains__))
    yield from (slot for slot in scores if slot not in parts or not has_columns(slot))
