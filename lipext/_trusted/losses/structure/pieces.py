"""A structure bound to records: the rows of each piece, and the slopes of the scalar ones.

Not even the last bit of a record's numbers depends on its position or on the other records. To that
end records are padded to whole vector registers, and no product goes through a matrix kernel.
"""

from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lipext._trusted.arithmetic import NEGLIGIBLE, SAFE_TO_SQUARE, norms, polar
from lipext._trusted.coordinates import Coordinates, InCoordinates
from lipext._trusted.domains.base import Domain
from lipext._trusted.losses.base import aligned
from lipext._trusted.losses.declared.program import BoundProgram, Program, by_record
from lipext._trusted.losses.links import Growth
from lipext._trusted.losses.structure.structure import Kind, Links, Structure
from lipext._types import Array, Index, Mask

#: The Hessian is measured over this share of an outlook's length.
_SECANT = 2.0**-6
#: A vector that is this near to a span, relative to its length, lies in it.
IN_SPAN = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Restrictions:
    """The records' functions along the lines through `center` in the directions `rows`.

    They replace any convex function of a few forms, near a point, by a sum of scalar pieces.
    The pieces are the function's restrictions to the principal axes of its Hessian at the point.
    Their sum is convex, has the function's gradient there, and equals the function if that is
    quadratic. So rounds that are each centred on the last converge as Newton's method does. Far
    from the optimum that can overshoot, so a first round multiplies the pieces' curvature by a
    `damping`.
    """

    program: BoundProgram | InCoordinates
    rows: Array  # (m, k, d), orthonormal or zero.
    center: Array
    damping: float = 1.0

    @np.errstate(all="ignore")
    def slopes(self, points: Array) -> Array:
        """Return each piece's slope where its row times w is at `points`, of shape (k, m)."""
        steps = self.damping * (points - np.vecdot(self.rows, self.center).T)
        lines = enumerate(zip(self.rows.swapaxes(0, 1), steps, strict=True))
        return np.array([np.vecdot(row, self._gradients(j, step)) for j, (row, step) in lines])

    @np.errstate(all="ignore")
    def along_axes(self, center: Array, length: float, damping: float) -> "Restrictions":
        """Return the restrictions to the principal axes at another point."""
        moved, step = Restrictions(self.program, self.rows, center), np.array([_SECANT * length])
        pieces = range(self.rows.shape[1])
        changes = [moved._gradients(j, step) - moved._gradients(j, -step) for j in pieces]
        secants = np.vecdot(np.stack(changes, axis=1)[:, :, None], self.rows[:, None])
        secants = np.clip(np.nan_to_num(secants), -SAFE_TO_SQUARE, SAFE_TO_SQUARE)
        axes = np.linalg.eigh(secants + secants.swapaxes(1, 2))[1].swapaxes(1, 2)
        rows = np.vecdot(axes[:, :, None], self.rows.swapaxes(1, 2)[:, None])
        return Restrictions(self.program, orthonormal(rows), center, damping)

    def _gradients(self, piece: int, steps: Array) -> Array:
        points = np.ascontiguousarray(self.center[:, None] + steps * self.rows[:, piece].T)
        return by_record(self.program.gradient(points, np.ones((1, 1))), len(self.rows))


def orthonormal(rows: Array) -> Array:
    """Apply the Gram–Schmidt process to each record's rows, of norm at most 1."""
    basis = np.zeros_like(rows)
    for j in range(rows.shape[1]):
        row = rows[:, j]
        for earlier in basis.swapaxes(0, 1)[:j]:
            row = row - np.vecdot(row, earlier)[:, None] * earlier
        lengths, units = polar(row)
        basis[:, j] = np.where((lengths > IN_SPAN)[:, None], units, 0.0)
    return basis


#: A first round multiplies the curvature of coupled pieces by this.
_FIRST_DAMPING = 2.0


class Outlook(NamedTuple):
    """Where a round starts, and how far it may go.

    Attributes
    ----------
    middle, radius
        A ball that holds the set that is searched.
    length : float
        A guess at the distance from `start` to the optimum.
    is_first : bool
        Whether no earlier round has estimated the optimum.
    """

    start: Array
    middle: Array
    radius: float
    length: float
    is_first: bool

    @classmethod
    def over(cls, domain: Domain, start: Array) -> "Outlook":
        """Return that of a round over a whole domain, whose first starts from the centre."""
        radius = domain._geometry.radius
        return cls(start, domain._center, radius, radius, np.array_equal(start, domain._center))


class Plane(NamedTuple):
    """The weights lie where ``normals @ w == heights``. The normals are orthonormal."""

    normals: Array
    heights: Array

    def flatten(self, rows: Array) -> tuple[Array, Array]:
        """Return rows without their part along the normals, and that part's value on the plane."""
        if not len(self.normals):
            return rows, np.zeros(rows.shape[:-1])
        along = np.vecdot(rows[..., None, :], self.normals)
        return rows - np.vecdot(along[..., None, :], self.normals.T), np.vecdot(along, self.heights)

    def of(self, program: BoundProgram) -> BoundProgram:
        """Return a function of the weights, which on a plane stay the variables."""
        return program


class Forms(NamedTuple):
    """One atom of a few forms for each record: rows (m, k, d), offsets (m, k), multiples (m,).

    The record's piece is ``multiple·atom(rows @ w + offsets) + linear @ w``.
    """

    kind: Kind
    rows: Array
    offsets: Array
    multiples: Array
    linear: Array


class _Atoms(NamedTuple):
    """Scalar atoms, with one column for each record. Form f is offsets[f] + scales[f]·(uⱼ·w)."""

    program: BoundProgram
    multiples: Array
    labels: Index  # The j of each form.
    members: sparse.csr_array  # The forms of each j.
    offsets: Array
    scales: Array


@dataclass(frozen=True, eq=False, repr=False)
class Scalars:
    """Pieces φⱼ(uⱼ·w), with unit or zero `rows` of shape (m, k, d)."""

    rows: Array
    linear: Array  # (k, m): each piece's slope apart from its atoms.
    atoms: _Atoms | None

    @np.errstate(all="ignore")
    def slopes(self, points: Array) -> Array:
        """Return φⱼ′ at points of shape (k, m)."""
        if (atoms := self.atoms) is None:
            return self.linear + np.zeros_like(points)
        forms = atoms.offsets + atoms.scales * points[atoms.labels]
        along = atoms.scales * atoms.program.gradient(forms, atoms.multiples)
        return np.asarray(self.linear + atoms.members @ along)


@dataclass(frozen=True, eq=False, repr=False)
class Pieces:
    """The pieces of `size` records, made from `fields`. Any further rows are padding."""

    size: int
    growth: Growth
    scalars: Scalars | Restrictions | None
    blocks: list[Forms]
    fields: tuple[Array, ...] = ()
    sound: Mask | None = None

    @property
    def grows(self) -> bool:
        """Whether the slopes may have no bound."""
        return self.growth in ("growing", "coupled")

    @property
    def weights(self) -> Array:
        """The largest multiple of each record's atoms."""
        multiples = [block.multiples for block in self.blocks]
        if isinstance(self.scalars, Scalars) and self.scalars.atoms is not None:
            multiples.extend(self.scalars.atoms.multiples)
        return np.asarray(np.abs(multiples).max(axis=0))

    @np.errstate(all="ignore")
    def with_weight(self, weight: float) -> "Pieces":
        """Return the pieces with every record's `weights` brought to this one."""
        factors, scalars = np.nan_to_num(weight / self.weights, posinf=0.0), self.scalars
        if isinstance(scalars, Scalars):
            atoms = scalars.atoms
            atoms = atoms and atoms._replace(multiples=factors * atoms.multiples)
            scalars = replace(scalars, linear=factors * scalars.linear, atoms=atoms)
        blocks = [
            block._replace(
                multiples=factors * block.multiples, linear=factors[:, None] * block.linear
            )
            for block in self.blocks
        ]
        return replace(self, scalars=scalars, blocks=blocks)

    def around(self, outlook: Outlook) -> "Pieces":
        """Return the pieces for a round with this outlook."""
        if not isinstance(self.scalars, Restrictions):
            return self
        damping = _FIRST_DAMPING if outlook.is_first else 1.0
        lines = self.scalars.along_axes(outlook.start, outlook.length, damping)
        return replace(self, scalars=lines)


@np.errstate(all="ignore")
def bind(
    structure: Structure,
    plane: Plane | Coordinates,
    data: tuple[Array, ...],
    sound: Mask | None = None,
) -> Pieces:
    """Return the pieces of the `sound` records, or with no data those of a public function."""
    size = len(data[0]) if data else 1
    padded = aligned(size) if data else np.zeros(1, int)
    data, sound = tuple(field[padded] for field in data), None if sound is None else sound[padded]
    linear, scalars, blocks = _parts(structure, plane, data, len(padded), sound)
    if structure.linear == "merged":
        scalars, blocks, _ = _merge(linear, scalars, blocks)
    elif structure.linear == "apart":
        scalars = _append(linear, scalars)
    if structure.whole is None or scalars is None:
        return Pieces(size, structure.growth, scalars, blocks, data, sound)
    whole = plane.of(structure.whole.bind(data))
    lines = Restrictions(whole, orthonormal(scalars.rows), np.empty(0))
    return Pieces(size, "coupled", lines, [], data, sound)


@np.errstate(all="ignore")
def merged_if_spanned(structure: Structure, records: tuple[Array, ...]) -> Structure:
    """Let the atoms' pieces take the linear part, if on made-up records it lies in their span."""
    if structure.linear == "none":
        return structure
    # Large numbers make rows so nearly parallel that rounding would hide their span.
    largest = np.max([np.abs(field).reshape(len(field), -1).max(axis=1) for field in records], 0)
    records = tuple(field[largest < IN_SPAN**-0.5] for field in records)
    whole = Plane(np.empty((0, structure.dim)), np.empty(0))
    linear, scalars, blocks = _parts(structure, whole, records, len(records[0]))
    left = norms(_merge(linear, scalars, blocks)[2])
    spanned = linear.any() and (left <= IN_SPAN * norms(linear)).all()
    return replace(structure, linear="merged") if spanned else structure


def _parts(
    structure: Structure,
    plane: Plane | Coordinates,
    data: tuple[Array, ...],
    width: int,
    given: Mask | None = None,
) -> tuple[Array, Scalars | None, list[Forms]]:
    """Return the linear part, and the pieces without it. A record that is not finite has none."""
    outer = by_record(structure.outer.bind(data).at_origin()[1][0], width)
    links, dim = structure.links, structure.dim
    programs = [block.forms for block in (links, *structure.blocks) if block is not None]
    affine = [_affine(program, plane, data, width) for program in programs]
    sound = np.ones(width, bool) if given is None else given.copy()
    for array in (outer, *chain(*affine)):
        sound &= (np.abs(array) < SAFE_TO_SQUARE).reshape(width, -1).all(axis=1)
    for array in (outer, *chain(*affine)):
        array[~sound] = 0.0
    scalars, blocks, start, linear = None, [], dim, plane.flatten(outer[:, :dim])[0]
    if links is not None:
        start += links.atoms.steps[-1].size
        scalars = _scalars(links, *affine.pop(0), outer[:, dim:start], data)
    for block, (rows, offsets) in zip(structure.blocks, affine, strict=True):
        for atom in range(block.atoms):
            own = np.ascontiguousarray(rows[:, atom :: block.atoms])
            parts = offsets[:, atom :: block.atoms], outer[:, start + atom]
            blocks.append(Forms(block.kind, own, *parts, np.zeros((1, own.shape[2]))))
        start += block.atoms
    return linear, scalars, blocks


def _affine(
    forms: Program, plane: Plane | Coordinates, data: tuple[Array, ...], width: int
) -> tuple[Array, Array]:
    offsets, rows = forms.bind(data).at_origin()
    flat, heights = plane.flatten(np.stack([by_record(row, width) for row in rows], axis=1))
    return flat, by_record(offsets, width) + heights


def _scalars(
    links: Links, rows: Array, offsets: Array, multiples: Array, data: tuple[Array, ...]
) -> Scalars:
    """Give each label the direction of the record's longest row with that label."""
    count, forms = links.labels.max() + 1, np.arange(len(links.labels))
    lengths, units = polar(rows)
    chosen = np.empty((len(rows), count), int)
    for label in range(count):
        own = forms[links.labels == label]
        chosen[:, label] = own[lengths[:, own].argmax(axis=1)]
    units = units[np.arange(len(rows))[:, None], chosen]
    members = sparse.csr_array((np.ones(len(forms)), (links.labels, forms)))
    arrays = (multiples, offsets, np.vecdot(rows, units[:, links.labels]))
    multiples, offsets, scales = (np.ascontiguousarray(array.T) for array in arrays)
    atoms = _Atoms(links.atoms.bind(data), multiples, links.labels, members, offsets, scales)
    return Scalars(units, np.zeros((count, len(rows))), atoms)


def _append(linear: Array, scalars: Scalars | None) -> Scalars:
    """Make the linear part a piece of its own."""
    lengths, units = polar(linear)
    if scalars is None or scalars.atoms is None:
        return Scalars(units[:, None], lengths[None], None)
    members = scalars.atoms.members.copy()
    members.resize(members.shape[0] + 1, members.shape[1])
    rows = np.concatenate([scalars.rows, units[:, None]], axis=1)
    slopes = np.vstack([scalars.linear, lengths])
    return Scalars(rows, slopes, scalars.atoms._replace(members=members))


def _merge(
    linear: Array, scalars: Scalars | None, blocks: list[Forms]
) -> tuple[Scalars | None, list[Forms], Array]:
    """Share the linear part out by least squares, and also return what is left of it."""
    empty = np.empty((len(linear), 0, linear.shape[1]))
    bases = [empty if scalars is None else scalars.rows]
    bases += [polar(b.rows)[1] if b.kind in ("softmax", "maximum") else empty for b in blocks]
    basis = np.concatenate(bases, axis=1)
    # The ridge keeps the Gram matrix of dependent rows invertible.
    gram = np.vecdot(basis[:, :, None], basis[:, None]) + NEGLIGIBLE * np.eye(basis.shape[1])
    solved = np.linalg.solve(gram, np.vecdot(basis, linear[:, None])[..., None])[..., 0]
    shares = np.split(solved, np.cumsum([each.shape[1] for each in bases])[:-1], axis=1)
    taken = [np.vecdot(s[:, None], b.swapaxes(1, 2)) for s, b in zip(shares, bases, strict=True)]
    if scalars is not None:
        scalars = replace(scalars, linear=np.ascontiguousarray(shares[0].T))
    blocks = [block._replace(linear=part) for block, part in zip(blocks, taken[1:], strict=True)]
    return scalars, blocks, linear - sum(taken)
