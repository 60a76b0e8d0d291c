"""A convex function as a linear part plus multiples of atoms, each of one or a few affine forms.

Forms that are multiples of one another for every record are merged. Rows that are parallel on many
varied records are parallel as functions of the record. Those records are made up from a fixed seed.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from lipext._trusted.losses.declared import rules
from lipext._trusted.losses.declared.continuation import continued
from lipext._trusted.losses.declared.operations import Entrywise, Gather, Reduction, SpectralAtom
from lipext._trusted.losses.declared.program import WEIGHTS, Program
from lipext._trusted.losses.links import Growth
from lipext._trusted.losses.structure.graph import Graph, branches, is_euclidean_norm
from lipext._types import Array, Index, Shape

CONSTANT = -1  # The label of a form that does not depend on the weights.
#: Unit rows are parallel if the sine of their angle is below this, far above its rounding.
TOLERANCE = 1e-9
#: About 25 made-up records for each kind of number in `made_up`.
_RECORDS = 128
#: Rows are compared by their images in three dimensions, where a cross product gives the sine.
_PROBES = 3
#: A form is compared with this many directions times records at most, which keeps the time linear.
#: That covers all the directions that a record may have on the closed form.
_MOST_COMPARED = 2**14


def made_up(shapes: tuple[Shape, ...]) -> tuple[Array, ...]:
    """Return records of either sign, shares, small integers and large numbers. The last is NaN."""
    generator, fields = np.random.default_rng(0), []
    for shape in shapes:
        size = (_RECORDS, *shape)
        normal, small = generator.normal(size=size), generator.integers(3, size=size)
        kinds = [normal, generator.random(size), small, small % 2, 1e6 * normal]
        field = np.choose(generator.integers(len(kinds), size=size[:1] + (1,) * len(shape)), kinds)
        field[-1] = np.nan
        fields.append(field)
    return tuple(fields)


@np.errstate(all="ignore")
def direction_labels(forms: Program, records: tuple[Array, ...]) -> Index:
    """Number the forms from 0 up, so that two get the same label only if they are parallel."""
    rows = np.broadcast_arrays(*forms.bind(records).at_origin()[1])
    probes = np.random.default_rng(0).normal(size=(_PROBES, len(rows[0])))
    images = np.array([probes @ row for row in rows])
    units = images / np.linalg.norm(images, axis=1, keepdims=True)
    known = np.isfinite(images).all(axis=1)
    found, count = np.full(len(rows), CONSTANT), 0
    # Each label has, on each record, the direction of the first of its forms that has one there.
    axes = np.full((min(len(rows), _MOST_COMPARED // units.shape[2]), *units.shape[1:]), np.nan)
    tried = np.zeros(axes.shape[::2], bool)
    for form in np.flatnonzero(images.any(axis=(1, 2))):
        sines = np.linalg.norm(np.cross(axes[:count], units[form, None], axis=1), axis=1)
        fits = (tried[:count] & known[form]).any(axis=1) & ~(sines > TOLERANCE).any(axis=1)
        has_direction = np.isfinite(units[form]).any()
        label = found[form] = fits.argmax() if has_direction and fits.any() else count
        count = max(count, label + 1)
        if has_direction and label < len(axes):
            axes[label] = np.where(np.isnan(axes[label]), units[form], axes[label])
            tried[label] |= known[form]
    return found


def of_one_form(graph: Graph, atoms: list[int], forms: list[int], labelled: Index) -> list[int]:
    """Return the atoms each of whose entries sees the forms of one label only."""
    ranges, start = {}, 0  # For each entry, the highest label that it sees, and minus the lowest.
    for slot in forms:
        own, start = labelled[start : start + graph.size(slot)], start + graph.size(slot)
        ranges[slot] = np.where(own == CONSTANT, -np.inf, [own, -own])
    for slot in graph.curved(atoms):
        step = graph.steps[slot]
        args = [ranges.get(arg, np.full((2, graph.size(arg)), -np.inf)) for arg in step.args]
        if isinstance(step.operation, Entrywise):
            ranges[slot] = np.max(args, axis=0)
        elif isinstance(step.operation, Gather):
            ranges[slot] = np.hstack(args)[:, step.operation.index]
        elif isinstance(step.operation, Reduction):
            ranges[slot] = args[0].reshape(2, -1, step.size).max(axis=1)
        else:
            ranges[slot] = np.tile(np.hstack(args).max(axis=1, keepdims=True), step.size)
    return [atom for atom in atoms if (ranges[atom].sum(axis=0) <= 0).all()]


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


def decompose(
    graph: Graph, output: int, records: tuple[Array, ...], couples_any: bool = False
) -> Structure | Obstacle:
    """Return the structure of a simplified function, judged on made-up `records`."""
    atoms = graph.atoms(output)
    forms = graph.forms(atoms)
    labels = direction_labels(graph.program(forms), records) if atoms else np.empty(0, int)
    scalar = of_one_form(graph, atoms, forms, labels)
    others, blocks, ends = sorted(set(atoms) - set(scalar)), [], set(atoms)
    has_linear = WEIGHTS in graph.builder.below([output], lambda slot: slot not in ends)
    linear: Literal["apart", "none"] = "apart" if has_linear else "none"
    for atom in others:
        block = _block(graph, atom)
        if records and (block is None or isinstance(block.kind, SpectralAtom)):
            if not couples_any and (labels.max() >= MOST_COUPLED or _selects(graph, atom)):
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
    found = {graph.steps[slot].rule for slot in graph.curved([output]) if not graph.is_linear(slot)}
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
    for slot in graph.curved([atom]):
        step = graph.steps[slot]
        rivals = sum(graph.steps[arg].varies for arg in step.args)
        among_arguments = step.rule in (rules.maximum, rules.minimum) and rivals > 1
        if among_arguments or step.rule in _SELECTING:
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
    elif is_euclidean_norm(operation):
        kind = "norm"
    if kind is not None and not graph.is_curved(step.args[0]):
        return Block(kind, graph.program(step.args), step.size)
    if (affine := branches(graph, atom)) is None:
        return None
    return Block("maximum", graph.program(affine), step.size)
