"""What a record adds to a program's totals. Each answer depends on its own record alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lipext._trusted.arithmetic import oblique
from lipext._trusted.binding import Fields
from lipext._trusted.building import building
from lipext._trusted.coordinates import Coordinates
from lipext._trusted.losses.base import aligned
from lipext._trusted.losses.declared.continuation import continued
from lipext._trusted.losses.declared.program import WEIGHTS, BoundProgram, Program, by_record
from lipext._trusted.losses.structure.structure import made_up
from lipext._trusted.rows.pieces import BARRIER
from lipext._trusted.silence import quiet
from lipext._types import Array, Shape


@dataclass(frozen=True, eq=False, repr=False)
class Entries:
    """A vector of terms, as a function of the weights and a record with fields of these shapes."""

    program: Program
    shapes: tuple[Shape, ...]

    @classmethod
    def traced(
        cls, functions: Sequence[Callable[..., Any]], dim: int, shapes: tuple[Shape, ...]
    ) -> "Entries":
        """Return the values of functions that take placeholders, laid end to end."""
        import cvxpy as cp

        from lipext._trusted.losses.declared.tracing import Placeholder, resolve
        from lipext._trusted.losses.declared.translation import translate

        with building(), quiet():
            w = cp.Variable(dim, name="w")
            fields = [Placeholder(shape, f"data[{i}]", i) for i, shape in enumerate(shapes)]
            roots = [function(w, *fields) for function in functions]
            for field in fields:
                field.tracing = False
            return cls(translate([resolve(root, fields) for root in roots] or [w[:0]], dim), shapes)

    @property
    def count(self) -> int:
        return self.program.steps[-1].size

    def values(self, place: int, w: Array, chunk: Fields) -> Array:
        """Return one term of each record, as a column. It is NaN where the record has no say."""
        values, _ = self._bound(chunk).forward(w[:, None])
        return _heard(values[len(self.program.steps) - 1][place, None], chunk)

    def changes(self, place: int, before: Array, w: Array, chunk: Fields) -> Array:
        """Return that term at `w` less that at `before`."""
        return self.values(place, w, chunk) - self.values(place, before, chunk)

    def slopes(self, place: int, coordinates: Coordinates, chunk: Fields) -> Array:
        """Return that term's gradient in the variables, at the origin of the coordinates."""
        return coordinates.flatten(self._gradients(place, coordinates.origin, chunk))[0]

    def public_slope(self, place: int) -> Array | None:
        """Return the gradient of an affine term if it is the same for all made-up records."""
        zero = np.zeros(self.program.steps[WEIGHTS].size)
        rows = self._gradients(place, zero, self._made_up)
        return rows[0] if (rows == rows[0]).all() else None

    @np.errstate(all="ignore")
    def usual_slope(self, place: int) -> float:
        """Return the size of a term's slope on made-up records, which shows its public factor."""
        point = 1 + oblique(self.program.steps[WEIGHTS].size) / 2
        sizes = np.linalg.norm(self._gradients(place, point, self._made_up), axis=1)
        sizes = sizes[(sizes > 0) & (sizes < BARRIER)]
        return float(np.quantile(sizes, 1 / 4)) if sizes.size else 1.0

    @cached_property
    def _made_up(self) -> Fields:
        """The last is NaN, so that a slope which depends on the record in any way differs."""
        return Fields(made_up(self.shapes), None)

    def _gradients(self, place: int, w: Array, chunk: Fields) -> Array:
        seed = np.eye(self.count, 1, -place)
        return _heard(self._bound(chunk).gradient(w[:, None], seed), chunk)

    def _bound(self, chunk: Fields) -> BoundProgram:
        rows = aligned(len(chunk.arrays[0]))
        return continued(self.program.bind(tuple(field[rows] for field in chunk.arrays)))


def _heard(columns: Array, chunk: Fields) -> Array:
    size = len(chunk.arrays[0])
    rows = by_record(columns, len(aligned(size)))[:size]
    return rows if chunk.sound is None else np.where(chunk.sound[:, None], rows, np.nan)
