"""Questions about the steps of a compiled function, and programs cut out of them.

The rewritings are exact. After them, equivalent spellings have the same structure.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import combinations, product
from typing import Any, TypeGuard

import numpy as np

from lipext._trusted.losses.declared import rules
from lipext._trusted.losses.declared.operations import Entrywise, Gather, Reduction
from lipext._trusted.losses.declared.program import WEIGHTS, Builder, Program, is_linear


class Graph:
    """A builder's steps. Those that are added later are classified like the rest.

    Parameters
    ----------
    affine : set of slots
        Slots known to be affine in the weights. Linear steps of such slots are found here.
    sources : dict
        The CVXPY expression that needed each slot.
    """

    def __init__(self, builder: Builder, affine: set[int], sources: dict[int, Any]) -> None:
        self.builder, self.steps, self.sources = builder, builder.steps, dict(sources)
        self._affine = affine
        self._curved: list[bool] = []
        self._private: list[bool] = []

    @property
    def dim(self) -> int:
        return self.size(WEIGHTS)

    def size(self, slot: int) -> int:
        return self.steps[slot].size

    def is_linear(self, slot: int) -> bool:
        """Whether the step is affine in those of its arguments that depend on the weights."""
        return is_linear(self.steps, slot)

    def is_curved(self, slot: int) -> bool:
        """Whether the slot is not affine in the weights."""
        self._classify(slot)
        return self._curved[slot]

    def is_private(self, slot: int) -> bool:
        """Whether the slot depends on the record."""
        self._classify(slot)
        return self._private[slot]

    def _classify(self, last: int) -> None:
        for slot in range(len(self._curved), last + 1):
            step = self.steps[slot]
            bends = step.varies and bool(step.args) and slot not in self._affine
            below = any(self._curved[arg] for arg in step.args)
            self._curved.append(bends and (below or not self.is_linear(slot)))
            is_field = not (step.args or step.varies or slot in self.builder.constants)
            self._private.append(is_field or any(self._private[arg] for arg in step.args))

    def curved(self, slots: Iterable[int]) -> list[int]:
        """Return, in order, the curved slots among `slots` and all that they need."""
        return [slot for slot in self.builder.below(slots, self.is_curved) if self.is_curved(slot)]

    def atoms(self, output: int) -> list[int]:
        """Return the outermost curved steps. `output` is linear in them and the weights."""
        reached = self.builder.below(
            [output], lambda slot: self.is_curved(slot) and self.is_linear(slot)
        )
        return [slot for slot in reached if self.is_curved(slot) and not self.is_linear(slot)]

    def forms(self, atoms: Iterable[int]) -> list[int]:
        """Return the affine slots through which `atoms` depend on the weights."""
        reached = self.builder.below(atoms, self.is_curved)
        return [slot for slot in reached if self.steps[slot].varies and not self.is_curved(slot)]

    def program(self, slots: Sequence[int], inputs: Sequence[int] = (WEIGHTS,)) -> Program:
        """Return `slots` as a function of the slots `inputs`, each list laid end to end."""
        output, builder = self.builder.gather(slots), Builder(sum(map(self.size, inputs)))
        new, start = {}, 0
        for slot in inputs:
            new[slot] = builder.gather([WEIGHTS], np.arange(start, start + self.size(slot)))
            start += self.size(slot)
        for slot in self.builder.below([output], lambda slot: slot not in new):
            step = self.steps[slot]
            if slot in new:
                continue
            if step.operation is not None:
                new[slot] = builder.apply(step.operation, [new[a] for a in step.args], step.size)
            elif slot in self.builder.constants:
                new[slot] = builder.constant(self.builder.constants[slot])
            else:
                (position,) = self.builder.program(slot).fields.values()
                new[slot] = builder.field(position, step.size)
        return builder.program(new[output])


_SQUARE = Entrywise(rules.power, (2.0,))
_OF_ONE_ENTRY = (rules.total, rules.largest, rules.smallest, rules.log_sum_exp)
#: A maximum of sums of maxima is not multiplied out past this many branches.
_MOST_BRANCHES = 1024


def simplified(graph: Graph, output: int) -> int:
    """Write every quadratic as a sum of squares, and drop the reductions of one entry."""
    new: dict[int, int] = {}
    for slot in graph.curved([output]):
        step, first_new = graph.steps[slot], len(graph.steps)
        assert step.operation is not None
        args = [new.get(arg, arg) for arg in step.args]
        same = graph.builder.apply(step.operation, args, step.size)
        new[slot] = _simpler(graph, same)
        for made in range(first_new, len(graph.steps)):
            graph.sources[made] = graph.sources.get(slot)
    return new.get(output, output)


def _simpler(graph: Graph, slot: int) -> int:
    step = graph.steps[slot]
    operation, args, rule, inner = step.operation, step.args, step.rule, graph.steps[step.args[0]]
    if isinstance(operation, Reduction):
        if rule is rules.sum_squares:
            return _sum_of_squares(graph, args[0], operation)
        if operation.length == 1 and rule in _OF_ONE_ENTRY:
            return args[0]
        if operation.length == 1 and rule is rules.norm and operation.settings[0] >= 1:
            return graph.builder.each(rules.absolute, args[0])
    if operation == _SQUARE and is_euclidean_norm(inner.operation):
        return _sum_of_squares(graph, inner.args[0], inner.operation)
    if operation == _SQUARE and inner.rule is rules.absolute:
        return graph.builder.each(rules.power, inner.args[0], settings=(2.0,))
    return slot


def is_euclidean_norm(operation: object) -> TypeGuard[Reduction]:
    return (
        isinstance(operation, Reduction)
        and operation.rule is rules.norm
        and operation.settings == (2.0,)
    )


def _sum_of_squares(graph: Graph, vector: int, like: Reduction) -> int:
    squares = graph.builder.each(rules.power, vector, settings=(2.0,))
    if like.length == 1:
        return squares
    total = Reduction(rules.total, like.length, like.groups)
    return graph.builder.apply(total, [squares], like.groups)


def summands(graph: Graph, output: int, apart: int = 0) -> list[int]:
    """Split a scalar into slots that add up to it, but for terms without the weights.

    There is at most one slot each for the terms that use the record, the other curved terms, and
    the other linear ones. But if there are at most `apart` terms, each has its own. Constant
    factors are multiplied out.
    """
    sums: dict[int, dict[int | str, int]] = {}
    reached = graph.builder.below([output], lambda slot: bool(_summed(graph, slot)))
    are_few = (
        sum(graph.steps[slot].varies and not _summed(graph, slot) for slot in reached) <= apart
    )
    for slot in reached:
        step, places = graph.steps[slot], _summed(graph, slot)
        if not places:
            curvature = "curved" if graph.is_curved(slot) else "linear"
            kind = slot if are_few else "private" if graph.is_private(slot) else curvature
            sums[slot] = {kind: slot} if step.varies else {}
            continue
        terms = defaultdict(list)
        for place in places:
            for kind, term in sums[step.args[place]].items():
                is_sum = step.rule in (rules.add, rules.total)
                terms[kind].append(term if is_sum else _with_argument(graph, slot, place, term))
        sums[slot] = {
            kind: each[0] if len(each) == 1 else graph.builder.each(rules.add, *each)
            for kind, each in terms.items()
        }
    return list(sums[output].values())


def _summed(graph: Graph, slot: int) -> list[int]:
    """Return the places of the arguments, if a scalar is their sum or a multiple of one."""
    step = graph.steps[slot]
    if step.varies and step.rule in (rules.add, rules.total) and graph.size(step.args[0]) == 1:
        return list(range(len(step.args)))
    if step.varies and step.rule in (rules.negate, rules.multiply, rules.divide):
        varying = [i for i, arg in enumerate(step.args) if arg not in graph.builder.constants]
        if len(varying) == 1 and graph.is_linear(slot):
            return varying
    return []


def branches(graph: Graph, output: int) -> list[int] | None:
    """Return affine slots whose entrywise maximum, or minimum if it is concave, is `output`.

    The DCP rules have put only convex steps under a maximum and only concave ones under a minimum.
    """
    known: dict[int, list[int]] = {}
    for slot in graph.curved([output]):
        found = _of_step(graph, slot, [known.get(arg, [arg]) for arg in graph.steps[slot].args])
        if found is None or len(found) > _MOST_BRANCHES:
            return None
        known[slot] = found
    return known.get(output, [output])


def _of_step(graph: Graph, slot: int, lists: list[list[int]]) -> list[int] | None:
    """Return the branches of a curved step, given those of its arguments."""
    step = graph.steps[slot]
    operation = step.operation
    if step.rule is rules.absolute and not graph.is_curved(step.args[0]):
        return [step.args[0], graph.builder.each(rules.negate, step.args[0])]
    if step.rule in (rules.maximum, rules.minimum):
        return [branch for found in lists for branch in found]
    if isinstance(operation, Reduction):
        return _of_reduction(graph, operation, lists[0])
    if isinstance(operation, Gather):
        count = max(map(len, lists))
        choices = [[found[min(i, len(found) - 1)] for found in lists] for i in range(count)]
    elif isinstance(operation, Entrywise) and graph.is_linear(slot):
        if math.prod(map(len, lists)) > _MOST_BRANCHES:
            return None
        choices = [list(choice) for choice in product(*lists)]
    else:
        return None
    return [graph.builder.apply(operation, choice, step.size) for choice in choices]


def _of_reduction(graph: Graph, operation: Reduction, inner: list[int]) -> list[int] | None:
    """The sum of the k largest entries is the largest sum of k entries. A maximum has k = 1."""
    counts = {rules.largest: 1.0, rules.smallest: 1.0, rules.total: float(operation.length)}
    if operation.rule is rules.sum_largest:
        counts[operation.rule] = min(operation.settings[0], operation.length)
    if not (taken := float(counts.get(operation.rule, math.nan))).is_integer():
        return None
    if math.comb(operation.length, int(taken)) * len(inner) ** int(taken) > _MOST_BRANCHES:
        return None
    rows = np.arange(operation.length * operation.groups).reshape(operation.length, -1)
    entries = [[graph.builder.gather([branch], row) for branch in inner] for row in rows]
    sums = (each for chosen in combinations(entries, int(taken)) for each in product(*chosen))
    return [each[0] if len(each) == 1 else graph.builder.each(rules.add, *each) for each in sums]


def _with_argument(graph: Graph, slot: int, position: int, argument: int) -> int:
    step = graph.steps[slot]
    assert step.operation is not None
    args = (*step.args[:position], argument, *step.args[position + 1 :])
    return graph.builder.apply(step.operation, args, step.size)
