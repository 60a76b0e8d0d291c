"""The columns of a loss: the numbers of a record that multiply the weights.

A *score* is an affine form as it is before the record weighs it as a whole, such as x·w + b in
y·(x·w + b). Each of its coefficients is a public multiple of 1, of an entry of a lookup's one-hot
row, or of a column. Which one is judged on made-up numbers, and bears on accuracy alone.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from lipext._trusted.losses.base import aligned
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
        The number of levels of each lookup. Coefficients that combine lookups, as in u[i, j] or
        s[i] − s[j], count as the levels of one more.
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
        entries, lookups = _on_made_up_factors(program, 0.0)
        leaders, multiples = _matches(entries, lookups)
        known = 1 + sum(map(len, lookups))
        picks = np.unique(leaders[leaders >= known]) - known
        is_cell = (entries == _on_made_up_factors(program, 1.0)[0]).all(axis=1)[picks]
        cells, picks = picks[is_cell], picks[~is_cell]
        order = np.r_[np.arange(known), known + cells, known + picks]
        sorter = np.argsort(order)
        sources = sorter[np.searchsorted(order, leaders, sorter=sorter)]
        # A column is read without its public factor, so that a flag is still 0 or 1.
        units = np.where(entries[:, -1] == 0, 1.0, entries[:, -1])
        multiples *= np.r_[np.ones(known), units][leaders]
        return cls(
            sources.reshape(-1, graph.dim),
            multiples.reshape(-1, graph.dim),
            tuple(filter(None, map(len, [*lookups, cells]))),
            len(picks),
            partial(_coefficients, program, picks // graph.dim, picks % graph.dim, units[picks]),
        )


def _first(fields: tuple[Array, ...]) -> Array:
    return fields[0]


def _coefficients(
    program: Program, scores: Index, weights: Index, units: Array, fields: tuple[Array, ...]
) -> Array:
    padded = aligned(len(fields[0]))
    rows = program.bind(tuple(field[padded] for field in fields)).at_origin()[1]
    columns = np.empty((len(padded), len(scores)), order="F")
    for place, (score, weight) in enumerate(zip(scores, weights, strict=True)):
        columns[:, place] = rows[score][weight]
    return columns[: len(fields[0])] / units


def _matches(entries: Array, lookups: list[Array]) -> tuple[Index, Array]:
    """Return the first of 1, the lookups and the entries that each entry is a multiple of.

    Also return that multiple.
    """
    candidates = np.vstack([np.ones(_PROBES + 1), *lookups, entries])
    ratios = np.ones_like(candidates)
    np.divide(candidates, candidates[:, :1], out=ratios, where=candidates[:, :1] != 0)
    _, firsts, kinds = np.unique(
        ratios.round(_DIGITS), axis=0, return_index=True, return_inverse=True
    )
    leaders = firsts[kinds.ravel()][-len(entries) :]
    return leaders, entries[:, 0] / candidates[leaders, 0]


@np.errstate(all="ignore")
def _on_made_up_factors(program: Program, shift: float) -> tuple[Array, list[Array]]:
    """Put random numbers, and lastly ones, where the weights meet the record.

    Return the scores' coefficients and the lookups' numbers. All others get a `shift`.
    """
    steps, generator = program.steps, np.random.default_rng(0)
    factors = {arg for step in steps if step.varies for arg in step.args if not steps[arg].varies}
    own = sorted(factors - program.constants.keys())
    spreads = np.r_[np.ones(_PROBES), 0.0]
    made_up = {s: 1 + spreads * generator.random((steps[s].size, _PROBES + 1)) for s in own}
    fixed = {slot: program.constants[slot] for slot in factors - made_up.keys()}
    lookups = [slot for slot in own if isinstance(steps[slot].operation, OneHot)]
    for slot in set(own) - set(lookups):
        made_up[slot] += shift
    rows = BoundProgram(steps, fixed | made_up, frozenset(own)).at_origin()[1]
    entries = np.vstack([np.broadcast_to(row, (len(row), _PROBES + 1)) for row in rows])
    return np.nan_to_num(entries, posinf=0.0, neginf=0.0), [made_up[slot] for slot in lookups]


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

    sums = {slot for slot, step in enumerate(steps) if step.rule in (rules.add, rules.negate)}
    addends = [set(graph.builder.below([form], sums.__contains__)) - sums for form in forms]

    def meets_other_columns(slot: int) -> bool:
        """In y·(z·g) − x·w the columns of g are y·z, which may well resemble x."""
        beside = set().union(*(terms for terms in addends if slot in terms))
        others = beside.difference(graph.builder.below([slot], lambda _: True))
        return any(has_columns(each) and not has_two_factors(each) for each in others)

    def weighs(slot: int) -> bool:
        factor = factor_of(slot)
        if factor is None or not has_two_factors(slot) or meets_other_columns(slot):
            return False
        is_spread = isinstance(steps[factor].operation, Gather)
        sizes = [steps[each].size for each in (factor, *steps[factor].args * is_spread)]
        is_entrywise = not isinstance(steps[slot].operation, MatrixProduct)
        if is_entrywise and all(steps[form].size >= steps[slot].size for form in forms):
            return True  # No sum follows that would make one score of the entries.
        return sum(sizes[is_spread:]) == 1 or alone.issuperset(below(slot))

    @cache
    def is_score(slot: int) -> bool:
        return slot == WEIGHTS or (not weighs(slot) and all(map(is_score, below(slot))))

    reached = graph.builder.below(forms, lambda slot: not is_score(slot))
    scores = [slot for slot in reached if steps[slot].varies and is_score(slot)]
    # A score that is a term of another may lack the intercept.
    terms = [term for slot in sums.intersection(scores) for term in below(slot)]
    parts = set(graph.builder.below(terms, sums.__contains__))
    yield from (slot for slot in scores if slot not in parts or not has_columns(slot))
