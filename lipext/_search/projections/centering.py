"""A central point of a form, by Newton's method on the logarithmic barrier φ. Nothing is proved.

The method does not depend on the units of the variables or of the rows, so a set may be tiny, thin,
or a sliver of a huge one. It starts from offsets that are lifted into the cones, and lowers them to
the true ones as it goes.
"""

import math
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from lipext._trusted.arithmetic import dots, vecmat
from lipext._trusted.cones import matrix_order, to_matrix, to_triangle
from lipext._trusted.domains.conic.form import Form
from lipext._types import Array


class _Barrier(Protocol):
    """The barrier of one kind of cone. `values` is (cones, size), and `rows` has one more axis."""

    def degree(self, size: int) -> int:
        """Return the barrier's parameter ν for one cone."""

    def height(self, values: Array) -> Array:
        """Return the barrier, which is not finite outside the cone."""

    def normalized(self, values: Array, rows: Array) -> Array:
        """Apply the map of the cone onto itself that brings `values` nearest to its axis."""

    def whitened(self, values: Array, rows: Array) -> Array:
        """Apply a W for which WᵀW is the barrier's Hessian at `values`."""


class _NonNegative:
    def degree(self, size: int) -> int:
        return size

    def height(self, values: Array) -> Array:
        return -np.log(values).sum(axis=-1)

    def normalized(self, values: Array, rows: Array) -> Array:
        return rows / values[..., None]

    whitened = normalized


class _SecondOrder:
    def degree(self, size: int) -> int:
        return 2

    def height(self, values: Array) -> Array:
        head, length = values[..., 0], np.linalg.norm(values[..., 1:], axis=-1)
        return -np.log(head - length) - np.log(head + length)

    def normalized(self, values: Array, rows: Array) -> Array:
        """This is a Lorentz boost."""
        size = np.exp(-self.height(values) / 2)[:, None]
        head, tail = values[:, :1] / size, values[:, 1:] / size
        along = vecmat(tail, rows[:, 1:])
        first = head * rows[:, 0] - along
        rest = rows[:, 1:] + tail[..., None] * (along / (1 + head) - rows[:, 0])[:, None]
        return np.concatenate([first[:, None], rest], axis=1) / size[..., None]

    def whitened(self, values: Array, rows: Array) -> Array:
        return math.sqrt(2) * self.normalized(values, rows)


class _Exponential:
    def degree(self, size: int) -> int:
        return 3

    def height(self, values: Array) -> Array:
        x, y, z = np.moveaxis(values, -1, 0)
        return -np.log(y * np.log(z / y) - x) - np.log(y) - np.log(z)

    def normalized(self, values: Array, rows: Array) -> Array:
        _, y, z = values.T[..., None]
        first = rows[:, 0] - np.log(z / y) * rows[:, 1]
        return np.stack([first / y, rows[:, 1] / y, rows[:, 2] / z], axis=1)

    def whitened(self, values: Array, rows: Array) -> Array:
        room = -self.normalized(values, values[..., None])[:, 0]
        x, y, z = np.moveaxis(self.normalized(values, rows), 1, 0)
        return np.stack([(z - y - x) / room, (y - z) / np.sqrt(room), y, z], axis=1)


class _Semidefinite:
    def degree(self, size: int) -> int:
        return matrix_order(size)

    def height(self, values: Array) -> Array:
        return -np.log(np.linalg.eigvalsh(to_matrix(np.nan_to_num(values)))).sum(axis=-1)

    def normalized(self, values: Array, rows: Array) -> Array:
        spectra, axes = np.linalg.eigh(to_matrix(values))
        root = (axes / np.sqrt(spectra)[:, None, :]) @ axes.mT
        return to_triangle(root[:, None] @ to_matrix(rows.mT) @ root[:, None]).mT

    whitened = normalized


BARRIERS: dict[str, _Barrier] = {
    "nonneg": _NonNegative(),
    "soc": _SecondOrder(),
    "exp": _Exponential(),
    "psd": _Semidefinite(),
}

#: The multiples of a row's length by which its offset may be lifted at the start.
_LIFTS = 4.0 ** np.arange(40)
#: The lengths that are tried for a step that lowers the offsets, longest first.
_LENGTHS = np.array([1.0, 0.9, 0.8, 0.65, 0.5, 0.35, 0.25, 0.15, *2.0 ** -np.arange(4, 14)])
#: Away from a wall, Newton's step only doubles the slack, so longer ones are tried too.
_STRIDES = np.array([64.0, 16.0, 8.0, 4.0, 2.5, 1.5, *_LENGTHS])
#: A step that lowers the offsets would stay inside if it were this many times as long.
_CAUTION = 1.08
#: Lowering them tenfold takes about four steps, so these reach a set that is 10⁻³⁰ of the lift.
_MOST_STEPS = 200
#: The offsets are lowered only if the Newton decrement is below this. From 1 on, it says nothing.
_NEARLY_CENTERED = 0.7
#: The search ends when the Newton decrement is below this.
_CENTERED = 0.02
#: An auxiliary variable that nothing bounds is held to about this many times the largest offset.
_LEASH = 1e3


class Center(NamedTuple):
    """A point strictly inside, and an ellipsoid ``point + axes @ z``, ‖z‖ ≤ 1, around it.

    The ellipsoid holds the part of the set that was asked for, if the search converged.
    """

    point: Array
    axes: Array


def center(form: Form, radius: float, start: Array | None = None) -> Center | None:
    """Return a centre of the set's part with ‖x‖ ≤ radius, or None if no interior is found.

    It minimises φ + 2ν·‖x/radius‖². If the set holds x = 0, that is within half the radius of it,
    and the part lies within about 2ν times Dikin's ellipsoid. The form has no equalities. A `start`
    must be strictly inside.
    """
    degree = sum(len(rows) * BARRIERS[kind].degree(rows.shape[1]) for kind, rows in form.stacks)
    point = np.zeros(form.size) if start is None else start
    lift = _lift(form, radius) if start is None else np.zeros(len(form.offset))
    values = form.values(point) + lift
    pulls = np.abs(form.matrix).max(axis=0) / (_LEASH * np.abs(values).max())
    pulls[: form.rank] = 2 * math.sqrt(degree) / radius
    for _ in range(_MOST_STEPS):
        factor, targets = _newton_system(form, point, values, lift, pulls)
        steps, singular = lapack.dtrtrs(factor, targets)
        if singular or not np.isfinite(steps).all():
            return None
        decrement = float(np.linalg.norm(targets[:, 0]))
        if lift.any() and decrement <= _NEARLY_CENTERED:
            step = steps.sum(axis=1)
            change = form.matrix @ step - lift
            inside = np.isfinite(_height(form, values + _CAUTION * np.outer(_LENGTHS, change)))
            length = _LENGTHS[inside.argmax()] if inside.any() else 0.0
            lift = (1 - length) * lift
        else:
            step = steps[:, 0]
            change = form.matrix @ step
            pulled = pulls * (point + np.outer(_STRIDES, step))
            heights = _height(form, values + np.outer(_STRIDES, change)) + dots(pulled, pulled) / 2
            length = _STRIDES[np.where(np.isfinite(heights), heights, np.inf).argmin()]
        point, values = point + length * step, values + length * change
        if not length or (decrement <= _CENTERED and not lift.any()):
            break
    if not form.holds(form.values(point), 4 * form.rounding(point)):
        return None
    return Center(point, 3 * (degree + 1) * lapack.dtrtri(factor)[0])


def normalized(form: Form) -> Form:
    """Return the same set, but for rounding, with the origin near the axis of each curved cone.

    The origin is strictly inside. Near the wall of a huge cone, that spares every later sum the
    cancellation of huge numbers.
    """
    table = np.column_stack([form.matrix, form.offset])
    for kind, rows in form.stacks:
        if kind != "nonneg":
            table[rows] = BARRIERS[kind].normalized(form.offset[rows], table[rows])
    return replace(form, matrix=table[:, :-1], offset=table[:, -1])


def _lift(form: Form, radius: float) -> Array:
    """Return what to add to the offsets to put the origin well inside the cones."""
    sizes = form.group_max(radius * np.linalg.norm(form.matrix[:, : form.rank], axis=1))
    lift = np.where(sizes > 0, sizes, sizes.max() or 1.0) * form.axis
    for kind, rows in form.stacks:
        trials = form.offset[rows] + _LIFTS[:, None, None] * lift[rows] / 2
        lift[rows] *= _LIFTS[np.isfinite(BARRIERS[kind].height(trials)).argmax(axis=0), None]
    return lift


def _height(form: Form, values: Array) -> Array:
    """Return φ for each row of values."""
    heights = [BARRIERS[kind].height(values[:, rows]).sum(axis=1) for kind, rows in form.stacks]
    return np.sum(heights, axis=0)


def _newton_system(
    form: Form, point: Array, values: Array, lift: Array, pulls: Array
) -> tuple[Array, Array]:
    """Return a triangular root R of the Hessian, and R times two steps.

    The first step is Newton's, and the second makes up for removing the lift. The barrier's
    gradient is minus its Hessian times the values, so both solve problems of least squares.
    """
    table = np.column_stack([form.matrix, values, lift])
    parts = [
        BARRIERS[kind].whitened(values[rows], table[rows]).reshape(-1, form.size + 2)
        for kind, rows in form.stacks
    ]
    parts.append(np.column_stack([np.diag(pulls), -pulls * point, np.zeros(form.size)]))
    triangle = np.asarray(np.linalg.qr(np.vstack(parts), mode="r"))[: form.size]
    return triangle[:, :-2], triangle[:, -2:]
