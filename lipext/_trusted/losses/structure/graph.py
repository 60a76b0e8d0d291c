"""Questions about the steps of a compiled function, and programs cut out of them."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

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

    def below(self, slots: Iterable[int], enter: Callable[[int], bool]) -> list[int]:
        """Return `slots` and, in order, all that they need by way of the steps that we `enter`."""
        found = set(slots)
        for slot in range(max(found, default=WEIGHTS), WEIGHTS, -1):
            if slot in found and enter(slot):
                found.update(self.steps[slot].args)
        return sorted(found)

    def curved(self, slots: Iterable[int]) -> list[int]:
        """Return, in order, the curved slots among `slots` and all that they need."""
        return [slot for slot in self.below(slots, self.is_curved) if self.is_curved(slot)]

    def atoms(self, output: int) -> list[int]:
        """Return the outermost curved steps. `output` is linear in them and the weights."""
        reached = self.below([output], lambda slot: self.is_curved(slot) and self.is_linear(slot))
        return [slot for slot in reached if self.is_curved(slot) and not self.is_linear(slot)]

    def forms(self, atoms: Iterable[int]) -> list[int]:
        """Return the affine slots through which `atoms` depend on the weights."""
        reached = self.below(atoms, self.is_curved)
        return [slot for slot in reached if self.steps[slot].varies and not self.is_curved(slot)]

    def program(self, slots: Sequence[int], inputs: Sequence[int] = (WEIGHTS,)) -> Program:
        """Return `slots` as a function of the slots `inputs`, each list laid end to end."""
        output, builder = self.builder.gather(slots), Builder(sum(map(self.size, inputs)))
        new, start = {}, 0
        for slot in inputs:
            new[slot] = builder.gather([WEIGHTS], np.arange(start, start + self.size(slot)))
            start += self.size(slot)
        for slot in self.below([output], lambda slot: slot not in inputs):
            step = self.steps[slot]
            if slot in inputs:
                continue
            if step.operation is not None:
                new[slot] = builder.apply(step.operation, [new[a] for a in step.args], step.size)
            elif slot in self.builder.constants:
                new[slot] = builder.constant(self.builder.constants[slot])
            else:
                (position,) = self.builder.program(slot).fields.values()
                new[slot] = builder.field(position, step.size)
        return builder.program(new[output])
