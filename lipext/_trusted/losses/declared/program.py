"""A loss compiled to a list of NumPy steps, which runs on all records at once without CVXPY."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from heapq import heappop, heappush
from typing import Any, NamedTuple

import numpy as np

from lipext._trusted.losses.base import aligned
from lipext._trusted.losses.declared import rules
from lipext._trusted.losses.declared.operations import (
    Entrywise,
    Gather,
    MatrixProduct,
    Operation,
    Pullback,
)
from lipext._types import Array, Index

WEIGHTS = 0  # The slot of the weights in every program.


class Step(NamedTuple):
    """How one slot gets its value: by an operation on earlier slots, or from outside."""

    operation: Operation | None
    args: tuple[int, ...]
    size: int
    varies: bool  # Whether it depends on the weights.

    @property
    def rule(self) -> Any:
        """The operation's rule, or None if it has none."""
        return getattr(self.operation, "rule", None)


def is_linear(steps: Sequence[Step], slot: int) -> bool:
    """Say whether a step is affine in those of its arguments that depend on the weights."""
    operation, rule = steps[slot].operation, steps[slot].rule
    varying = [steps[arg].varies for arg in steps[slot].args]
    if rule is rules.multiply or isinstance(operation, MatrixProduct):
        return not all(varying)
    if rule is rules.divide:
        return not varying[1]
    return isinstance(operation, Gather) or rule in (rules.add, rules.negate, rules.total)


@dataclass(frozen=True, eq=False)
class Program:
    """The steps that lead to one output, the last slot."""

    steps: tuple[Step, ...]
    fields: dict[int, int]  # The slot of each field that is used → its place in the record.
    constants: dict[int, Array]

    @np.errstate(all="ignore")
    def bind(self, data: Sequence[Array]) -> "BoundProgram":
        """Run, once, the steps that do not depend on the weights.

        The records are `aligned`, so that neither their number nor their order changes a bit.
        """
        values, size = dict(self.constants), len(data[0]) if self.fields else 0
        for slot, position in self.fields.items():
            field = data[position] if size else np.ones(self.steps[slot].size)  # A blank, to drop.
            values[slot] = field.reshape(size or 1, -1).T.take(aligned(size or 1), axis=1)
        for slot, step in enumerate(self.steps):
            if step.operation is not None and not step.varies:
                values[slot], _ = step.operation.apply(*(values[arg] for arg in step.args))
        needed = {arg for step in self.steps if step.varies for arg in step.args}
        needed.add(len(self.steps) - 1)
        fixed = {slot: values[slot] for slot in needed & values.keys()}
        own = frozenset(slot for slot, value in fixed.items() if value.shape[1] > 1)
        if self.fields:
            fixed |= {slot: np.ascontiguousarray(fixed[slot][:, :size]) for slot in own}
        return BoundProgram(self.steps, fixed, own)


@dataclass(frozen=True, eq=False, repr=False)
class BoundProgram:
    """A program with its records. Results have one column for each record, or one for all."""

    steps: tuple[Step, ...]
    fixed: dict[int, Array]
    own: frozenset[int]  # The fixed slots with a column for each record, even if there is only one.

    def take(self, index: Index) -> "BoundProgram":
        taken = {slot: self.fixed[slot].take(index, axis=1) for slot in self.own}
        return BoundProgram(self.steps, self.fixed | taken, self.own)

    @np.errstate(all="ignore")
    def run(self, weights: Array) -> tuple[Array, list[Array]]:
        """Return the output at the given columns of weights, and each entry's subgradient."""
        values, pullbacks = self.forward(weights)
        return values[len(self.steps) - 1], [self._pull(*at, pullbacks) for at in self._seeds()]

    @np.errstate(all="ignore")
    def forward(self, weights: Array) -> tuple[dict[int, Array], dict[int, Pullback]]:
        """Return the value and the pullback of each slot that depends on the weights."""
        values, pullbacks = {WEIGHTS: weights, **self.fixed}, {}
        for slot, step in enumerate(self.steps):
            if step.operation is not None and step.varies:
                args = (values[arg] for arg in step.args)
                values[slot], pullbacks[slot] = step.operation.apply(*args)
        return values, pullbacks

    @np.errstate(all="ignore")
    def gradient(self, weights: Array, multiples: Array) -> Array:
        """Return a subgradient of the sum of the output's entries times their `multiples`."""
        return self._pull(len(self.steps) - 1, multiples, self.forward(weights)[1])

    def at_origin(self) -> tuple[Array, list[Array]]:
        """Return b and the rows of A, for an output that is A·w + b."""
        return self.run(np.zeros((self.steps[WEIGHTS].size, 1)))

    def _seeds(self) -> Iterator[tuple[int, Array]]:
        """Yield the slot that each entry of the output comes from, and its unit vector there."""
        last = self.steps[-1]
        places = [(len(self.steps) - 1, entry) for entry in range(last.size)]
        if last.varies and isinstance(last.operation, Gather):
            joined = [(arg, entry) for arg in last.args for entry in range(self.steps[arg].size)]
            places = [joined[pick] for pick in last.operation.index]
        for slot, entry in places:
            yield slot, np.eye(self.steps[slot].size, 1, -entry)

    def _pull(self, start: int, seed: Array, pullbacks: dict[int, Pullback]) -> Array:
        """Pull a seed back through the steps that `start` needs, from the latest down."""
        adjoints, pending = {start: seed}, [-start]
        while pending and (slot := -heappop(pending)) in pullbacks:
            adjoint = adjoints.pop(slot)
            for position, arg in enumerate(self.steps[slot].args):
                if self.steps[arg].varies:
                    share = pullbacks[slot](adjoint, position)
                    if arg not in adjoints:
                        heappush(pending, -arg)
                    adjoints[arg] = adjoints[arg] + share if arg in adjoints else share
        return adjoints.get(WEIGHTS, np.zeros((self.steps[WEIGHTS].size, 1)))


def by_record(columns: Array, size: int) -> Array:
    """Return a new matrix with one row for each of `size` records."""
    return np.broadcast_to(columns.T, (size, len(columns))).copy()


class Builder:
    """Collects steps. It folds constants, and gives the same computation the same slot.

    With `merge_constants` false, the steps do not depend on which constants happen to be equal.
    """

    def __init__(self, dim: int, merge_constants: bool = True) -> None:
        self.steps = [Step(None, (), dim, True)]
        self.constants: dict[int, Array] = {}
        self._fields: dict[int, int] = {}
        self._slots: dict[Hashable, int] = {}
        self._merge_constants = merge_constants

    def field(self, position: int, size: int) -> int:
        slot = self._slot(("field", position), Step(None, (), size, False))
        self._fields[slot] = position
        return slot

    def constant(self, value: Any) -> int:
        column = np.array(value, dtype=np.float64).reshape(-1, 1)
        key = column.tobytes() if self._merge_constants else len(self.steps)
        slot = self._slot(key, Step(None, (), len(column), False))
        self.constants[slot] = column
        return slot

    @np.errstate(all="ignore")
    def apply(self, operation: Operation, args: Sequence[int], size: int) -> int:
        if all(arg in self.constants for arg in args):
            return self.constant(operation.apply(*(self.constants[arg] for arg in args))[0])
        step = Step(operation, tuple(args), size, any(self.steps[arg].varies for arg in args))
        return self._slot(step, step)

    def each(self, rule: Any, *args: int, settings: tuple[float, ...] = ()) -> int:
        """Add an entrywise step."""
        return self.apply(Entrywise(rule, settings), args, self.steps[args[0]].size)

    def gather(self, args: Sequence[int], picks: Any = None) -> int:
        """Add a step that lays `args` end to end, and takes all entries or those in `picks`."""
        sizes = tuple(self.steps[arg].size for arg in args)
        index = tuple(range(sum(sizes)) if picks is None else np.ravel(picks).astype(int).tolist())
        if index == tuple(range(sizes[0])):
            return args[0]
        return self.apply(Gather(index, sizes), args, len(index))

    def below(self, slots: Iterable[int], enter: Callable[[int], bool]) -> list[int]:
        """Return `slots` and, in order, all that they need by way of the steps that we `enter`."""
        found = set(slots)
        for slot in range(max(found, default=WEIGHTS), WEIGHTS, -1):
            if slot in found and enter(slot):
                found.update(self.steps[slot].args)
        return sorted(found)

    def needed(self, output: int) -> list[int]:
        """Return the slots that `output` needs, in the order that its program has them."""
        return self.below([WEIGHTS, output], lambda slot: True)

    def program(self, output: int) -> Program:
        """Return the steps that `output` needs."""
        new = {old: position for position, old in enumerate(self.needed(output))}
        steps = (self.steps[old] for old in new)
        return Program(
            tuple(step._replace(args=tuple(new[arg] for arg in step.args)) for step in steps),
            {new[old]: position for old, position in self._fields.items() if old in new},
            {new[old]: value for old, value in self.constants.items() if old in new},
        )

    def _slot(self, key: Hashable, step: Step) -> int:
        if key not in self._slots:
            self._slots[key] = len(self.steps)
            self.steps.append(step)
        return self._slots[key]
