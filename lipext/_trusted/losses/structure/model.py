"""A declared function, split into its public terms and the structure of the rest."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lipext._trusted.arithmetic import oblique
from lipext._trusted.losses.declared import rules
from lipext._trusted.losses.declared.operations import MatrixProduct, Reduction
from lipext._trusted.losses.declared.program import WEIGHTS, Builder
from lipext._trusted.losses.declared.recognition import LinearModel, recognise
from lipext._trusted.losses.declared.records import ProgramRecords
from lipext._trusted.losses.structure import pieces, structure
from lipext._trusted.losses.structure.columns import Columns
from lipext._trusted.losses.structure.graph import Graph, simplified, summands
from lipext._trusted.losses.structure.structure import Obstacle, Structure
from lipext._types import Array, Shape

#: Each term that is kept apart costs a program of its own in every call of the oracle.
_MOST_TERMS = 16
#: At this distance from 0, a slope that is not linear shows it.
_FAR = 2.0**10
_OF_LOGARITHMS = (rules.exp, rules.logistic, rules.log_sum_exp)


@dataclass(frozen=True, eq=False)
class Function:
    """A convex scalar of the weights, and of a record whose fields have the given shapes.

    If it `is_in_rounds`, each of which starts from the last, its terms need only be right nearby.
    Every atom without a known structure then counts as coupled, and a weighted logistic as growing.
    """

    graph: Graph
    slot: int
    shapes: tuple[Shape, ...]
    is_in_rounds: bool = False

    @cached_property
    def simple(self) -> int:
        """The slot of the same function, rewritten."""
        return simplified(self.graph, self.slot)

    @cached_property
    def linear_model(self) -> LinearModel | None:
        """The function as φ(a·w + b), if φ has a closed form."""
        graph, slot = self.graph, self.simple
        affine = {each for each in range(len(graph.steps)) if not graph.is_curved(each)}
        return recognise(graph.builder, affine, slot)

    @cached_property
    def structure(self) -> Structure | Obstacle:
        records = structure.made_up(self.shapes)
        found = structure.decompose(self.graph, self.simple, records, self.is_in_rounds)
        if isinstance(found, Obstacle) or not records:
            return found
        found = pieces.merged_if_spanned(found, records)
        if self.is_in_rounds and found.growth == "saturating" and not found.blocks:
            # With 600 trials in a record, its slope stays far below the bound of 600.
            return replace(found, growth="growing") if self._weighs_atoms(found) else found
        return found

    @cached_property
    def columns(self) -> Columns:
        """The columns of its atoms' forms. A linear part has other units, and counts if it must."""
        graph, slot = self.graph, self.simple
        if not graph.is_curved(slot):
            return Columns.of(graph, [slot])
        found = Columns.of(graph, graph.forms(graph.atoms(slot)))
        is_spanned = isinstance(self.structure, Structure) and self.structure.linear != "apart"
        if is_spanned or found.multiples.any(axis=0).all():
            return found
        return Columns.of(graph, graph.forms([slot]))

    @cached_property
    def is_weighted(self) -> bool:
        """Whether a number of the record multiplies an atom that has a bounded slope."""
        found = self.structure
        if not isinstance(found, Structure) or found.growth not in ("kinked", "saturating"):
            return False
        return self._weighs_atoms(found)

    @cached_property
    def has_log_scale(self) -> bool:
        """Whether its scores are logarithms, such as log odds, and so differ by a few at most."""
        return self._uses(*_OF_LOGARITHMS)

    @cached_property
    def has_exponential(self) -> bool:
        return self._uses(rules.exp)

    def _uses(self, *atoms: object) -> bool:
        steps = self.graph.builder.program(self.simple).steps
        return any(step.varies and step.rule in atoms for step in steps)

    @cached_property
    @np.errstate(all="ignore")
    def is_plain_square(self) -> bool:
        """Whether it is the square of one form however it is spelled, judged on made-up records."""
        found = self.structure
        if not isinstance(found, Structure) or found.forms > 1 or self._weighs_atoms(found):
            return False
        records = self.records(tuple(field[:-1] for field in structure.made_up(self.shapes)))
        way = _FAR * oblique(self.graph.dim)
        behind, middle, ahead = (records.oracle(step * way)[1] for step in (-1, 0, 2))
        rise = ahead - middle
        return bool(np.isfinite(rise).all() and np.allclose(rise, 2 * (middle - behind)))

    @np.errstate(all="ignore")
    def _weighs_atoms(self, found: Structure) -> bool:
        slopes = found.outer.bind(structure.made_up(self.shapes)).at_origin()[1][0]
        return bool(np.diff(slopes[found.dim :, :-1]).any())

    def text(self, slot: int) -> str:
        """Return the subexpression that needs a slot, as CVXPY writes it."""
        from lipext._trusted.losses.declared.trees import brief

        return brief(self.graph.sources[slot])

    def records(self, data: tuple[Array, ...]) -> ProgramRecords:
        """Return the oracle of each record, or with no data of one."""
        program = self.graph.builder.program(self.slot).bind(data)
        return ProgramRecords(program, len(data[0]) if data else 1, self.graph.dim).continued()

    def terms(self) -> list["Function"]:
        """Return the summands that use the weights, or a few sums of them if there are many."""
        slots = summands(self.graph, self.slot, apart=_MOST_TERMS)
        return [self._sum([slot], self.shapes) for slot in slots]

    def split(self) -> tuple["Function", "Function | None"]:
        """Return the terms that use the record, and those that use only the weights.

        A public linear term stays with the record's where it adds no piece to them, as an
        intercept does in y·exp(−r) + r.
        """
        graph = self.graph
        terms = summands(graph, self.slot)
        private = [term for term in terms if graph.is_private(term)]
        linear = [term for term in terms if term not in private and not graph.is_curved(term)]
        if len(private) in (0, len(terms)):
            return (self._sum(private, self.shapes) if private else self), None
        own = self._sum(private, self.shapes)
        if linear and (wider := self._sum(private + linear, self.shapes))._forms < own._forms:
            own, private = wider, private + linear
        public = [term for term in terms if term not in private]
        return own, self._sum(public, ()) if public else None

    @property
    def _forms(self) -> float:
        if self.linear_model is not None:
            return 0
        return self.structure.forms if isinstance(self.structure, Structure) else float("inf")

    def _sum(self, terms: list[int], shapes: tuple[Shape, ...]) -> "Function":
        total = terms[0] if len(terms) == 1 else self.graph.builder.each(rules.add, *terms)
        return Function(self.graph, total, shapes, self.is_in_rounds)


def max_affine(dim: int, count: int) -> Function:
    """Return the largest of the `count` entries of A·w + b, for a record (A, b)."""
    graph = Graph(builder := Builder(dim), set(), {})
    fields = builder.field(0, count * dim), builder.field(1, count)
    products = builder.apply(MatrixProduct(count, dim, 1), [fields[0], WEIGHTS], count)
    forms = graph.builder.each(rules.add, products, fields[1])
    largest = builder.apply(Reduction(rules.largest, count, 1), [forms], 1)
    return Function(graph, largest, ((count, dim), (count,)))
