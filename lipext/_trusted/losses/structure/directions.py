"""Which affine forms are multiples of one another for every record.

Rows that are parallel on many varied records are parallel as functions of the record. The records
here are made up from a fixed seed.
"""

import numpy as np

from lipext._trusted.losses.declared.operations import Entrywise, Gather, Reduction
from lipext._trusted.losses.declared.program import Program
from lipext._trusted.losses.structure.graph import Graph
from lipext._types import Array, Index, Shape

CONSTANT = -1  # The label of a form that does not depend on the weights.
#: Unit rows are parallel if the sine of their angle is below this, far above its rounding.
TOLERANCE = 1e-9
#: About 25 made-up records for each kind of number in `made_up`.
_RECORDS = 128
#: Rows are compared by their images in three dimensions, where a cross product gives the sine.
_PROBES = 3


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
def labels(forms: Program, records: tuple[Array, ...]) -> Index:
    """Number the forms from 0 up, so that two get the same label only if they are parallel."""
    rows = np.broadcast_arrays(*forms.bind(records).at_origin()[1])
    probes = np.random.default_rng(0).normal(size=(_PROBES, len(rows[0])))
    images = np.array([probes @ row for row in rows])
    units = images / np.linalg.norm(images, axis=1, keepdims=True)
    known = np.isfinite(images).all(axis=1)
    found = np.full(len(rows), CONSTANT)
    for form in np.flatnonzero(images.any(axis=(1, 2))):
        sines = np.linalg.norm(np.cross(units[:form], units[form, None], axis=1), axis=1)
        tried = (known[:form] & known[form]).any(axis=1) & np.isfinite(units[form]).any()
        apart = (sines > TOLERANCE).any(axis=1) | ~tried | ~np.isfinite(units[:form]).any((1, 2))
        fitting = np.setdiff1d(found[:form], [CONSTANT, *found[:form][apart]])
        found[form] = fitting[0] if len(fitting) else found.max() + 1
    return found


def of_one_form(graph: Graph, atoms: list[int], forms: list[int], labelled: Index) -> list[int]:
    """Return the atoms each of whose entries sees the forms of one label only."""
    ranges, start = {}, 0  # For each entry, the highest label that it sees, and minus the lowest.
    for slot in forms:
        own, start = labelled[start : start + graph.size(slot)], start + graph.size(slot)
        ranges[slot] = np.where(own == CONSTANT, -np.inf, [own, -own])
    for slot in filter(graph.is_curved, graph.below(atoms, graph.is_curved)):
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
