"""A convex function as a linear part plus multiples of atoms, each of one or a few affine forms."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from lipext._trusted.losses.declared import rules as rules
from lipext._trusted.losses.declared.continuation import continued
from lipext._trusted.losses.declared.matrices import SpectralAtom
from lipext._trusted.losses.declared.operations import Reduction
from lipext._trusted.losses.declared.program import WEIGHTS, Program
from lipext._trusted.losses.links import Growth
from lipext._trusted.losses.structure import directions, rewriting
from lipext._trusted.losses.structure.graph import Graph
from lipext._types import Array, Index

Kind: TypeAlias = Literal["softmax", "maximum", "norm"] | SpectralAtom

#: A function of more directions than this needs one of the known structures.
MOST_COUPLED = 5
_SELECTING = (rules.largest, rules.smallest, rules.sum_largest)
_KINKED = (rules.absolute, rules.maximum, rules.minimum, rules.norm, *_SELECTING)
_SEPARABLE = (rules.log, rules.reciprocal, rules.entr)
_SATURATING = (rules.logistic, rules.log_sum_exp)


class Block(NamedTuple):
    """Several atoms of one kind. Their forms are the columns of a matrix, given in C order."""

    kind: Kind
    forms: Program
    atoms: int


class Links(NamedTuple):
    """The atoms that see one direction each. Forms with the same label share their direction."""

    forms: Program
    labels: Index
    atoms: Program  # As a function of the forms.


@dataclass(frozen=True, eq=False)
class Structure:
    """The parts of a function.

    Attributes
    ----------
    outer : Program
        The function, which is linear in the weights followed by the atoms of `links` and `blocks`.
    linear : {"none", "merged", "apart"}
        Whether there is a linear part, and whether it lies in the span of the atoms' forms.
    whole : Program or None
        The function itself, if it couples its forms in some other way. `links` then gives only
        their directions.
    """

    dim: int
    growth: Growth
    outer: Program
    links: Links | None
    blocks: tuple[Block, ...]
    linear: Literal["none", "merged", "apart"]
    whole: Program | None = None

    @property
    def forms(self) -> int:
        """The number of rows that a record has."""
        scalars = 0 if self.links is None else int(self.links.labels.max()) + 1
        linear = 1 if self.linear == "apart" else 0
        return scalars + linear + sum(b.forms.steps[-1].size for b in self.blocks)


class Obstacle(NamedTuple):
    """The slot of an atom that has none of the known structures."""

    slot: int


def decompose(graph: Graph, output: int, records: tuple[Array, ...]) -> Structure | Obstacle:
    """Return the structure of a simplified function, judged on made-up `records`."""
    atoms = graph.atoms(output)
    forms = graph.forms(atoms)
    labels = directions.labels(graph.program(forms), records) if atoms else np.empty(0, int)
    scalar = directions.of_one_form(graph, atoms, forms, labels)
    others, blocks = [atom for atom in atoms if atom not in scalar], []
    has_linear = WEIGHTS in graph.below([output], lambda slot: slot not in atoms)
    linear: Literal["apart", "none"] = "apart" if has_linear else "none"
    for atom in others:
        block = _block(graph, atom)
        if records and (block is None or isinstance(block.kind, SpectralAtom)):
            if labels.max() >= MOST_COUPLED or _selects(graph, atom):
                return Obstacle(atom)
            outer = graph.program([output], [WEIGHTS, *atoms])
            whole = continued(graph.program([output]))
            return Structure(
                graph.dim, "coupled", outer, _links(graph, atoms, labels), (), linear, whole
            )
        if block is None:
            return Obstacle(atom)
        blocks.append(block)
    links = None
    if scalar:
        owners = np.repeat(forms, [graph.size(slot) for slot in forms])
        links = _links(graph, scalar, labels[np.isin(owners, graph.forms(scalar))])
    outer = graph.program([output], [WEIGHTS, *scalar, *others])
    return Structure(graph.dim, _growth(graph, output), outer, links, tuple(blocks), linear)


def _growth(graph: Graph, output: int) -> Growth:
    """Say how the slope behaves, from the kinds of curved step."""
    curved = filter(graph.is_curved, graph.below([output], graph.is_curved))
    found = {graph.rule(slot) for slot in curved if not graph.is_linear(slot)}
    if found - {*_KINKED, *_SATURATING}:
        return "growing"
    return "kinked" if found & {*_KINKED} else "saturating" if found else "affine"


def _links(graph: Graph, atoms: list[int], labels: Index) -> Links:
    forms = graph.forms(atoms)
    # A constant form can ride along with any direction, since its row is zero.
    labels = np.unique(np.where(labels < 0, labels.max(), labels), return_inverse=True)[1]
    return Links(graph.program(forms), labels, continued(graph.program(atoms, forms)))


def _selects(graph: Graph, atom: int) -> bool:
    """Say whether the atom chooses among forms. Lines through a point say little of such ridges."""
    for slot in filter(graph.is_curved, graph.below([atom], graph.is_curved)):
        rule, step = graph.rule(slot), graph.steps[slot]
        rivals = sum(graph.steps[arg].varies for arg in step.args)
        among_arguments = rule in (rules.maximum, rules.minimum) and rivals > 1
        if among_arguments or rule in _SELECTING:
            return True
    return False


def _is_trace(atom: SpectralAtom) -> bool:
    """Say whether the atom is a sum of one function of each eigenvalue or singular value."""
    return atom.rule in _SEPARABLE or (atom.singular and atom.settings == (min(atom.shape),))


def _block(graph: Graph, atom: int) -> Block | None:
    step = graph.steps[atom]
    operation = step.operation
    kind: Kind | None = None
    if isinstance(operation, SpectralAtom) and _is_trace(operation):
        kind = operation
    elif isinstance(operation, Reduction) and operation.rule is rules.log_sum_exp:
        kind = "softmax"
    elif rewriting.is_euclidean_norm(operation):
        kind = "norm"
    if kind is not None and not graph.is_curved(step.args[0]):
        return Block(kind, graph.program(step.args), step.size)
    if (branches := rewriting.branches(graph, atom)) is None:
        return None
    return Block("maximum", graph.program(branches), step.size)
