"""A cone form together with the change of variables that leads back to the weights."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from lipext._trusted.cones import Cone, ConeSet
from lipext._trusted.domains.conic.cones import CURVED, KINDS
from lipext._types import ROUNDOFF, Array, Index, Mask


@dataclass(frozen=True)
class Form:
    """The weights ``origin + scale * basis @ x`` of the ξ = (x, v) whose values are in the cones.

    Attributes
    ----------
    matrix, offset : arrays
        The rows, ``offset + matrix @ ξ``.
    doubt : array
        How far rounding may have moved each offset from what the user wrote.
    kinds, groups : arrays
        Each row's kind of cone, and a number shared by the rows of one curved cone. A zero or
        non-negative row is a group of its own.
    origin, basis, scale
        The basis has orthonormal columns, and the scale is a power of two.
    condition : float
        By how much solving the equalities may have magnified rounding errors.
    """

    matrix: Array
    offset: Array
    doubt: Array
    kinds: np.ndarray
    groups: np.ndarray
    origin: Array
    basis: Array
    scale: float = 1.0
    condition: float = 1.0

    @classmethod
    def from_cone_set(cls, cone_set: ConeSet) -> "Form":
        """Return the form whose x is the weights themselves."""
        dim = cone_set.weights.shape[1]
        sizes = [cone.size for cone in cone_set.cones]
        kinds = np.repeat(np.array([cone.kind for cone in cone_set.cones], dtype="U6"), sizes)
        starts = np.repeat(np.cumsum([0, *sizes])[:-1], sizes)
        return cls(
            matrix=np.hstack([cone_set.weights, cone_set.auxiliary]),
            offset=cone_set.offset,
            doubt=ROUNDOFF * np.abs(cone_set.offset),
            kinds=kinds,
            groups=np.where(np.isin(kinds, CURVED), starts, np.arange(len(kinds))),
            origin=np.zeros(dim),
            basis=np.eye(dim),
        )

    @property
    def rank(self) -> int:
        """The length of x."""
        return self.basis.shape[1]

    @property
    def size(self) -> int:
        """The length of ξ."""
        return self.matrix.shape[1]

    @property
    def is_turned(self) -> bool:
        """Whether the basis is other than the identity."""
        return not np.array_equal(self.basis, np.eye(len(self.origin)))

    @cached_property
    def blocks(self) -> tuple[tuple[str, slice], ...]:
        """The kind and rows of each curved cone, and of each run of flat rows."""
        curved = (self.kinds != "zero") & (self.kinds != "nonneg")
        breaks = (self.kinds[1:] != self.kinds[:-1]) | (curved[1:] & (np.diff(self.groups) != 0))
        edges = [0, *(np.flatnonzero(breaks) + 1), len(self.kinds)] if len(self.kinds) else [0]
        return tuple((str(self.kinds[a]), slice(int(a), int(b))) for a, b in pairwise(edges))

    @cached_property
    def stacks(self) -> tuple[tuple[str, Index], ...]:
        """Each kind and size of cone, with a matrix that has the rows of one such cone in a line.

        A zero or non-negative row is a cone of its own.
        """
        starts: dict[tuple[str, int], list[int]] = {}
        for kind, rows in self.blocks:
            size = rows.stop - rows.start if kind in CURVED else 1
            starts.setdefault((kind, size), []).extend(range(rows.start, rows.stop, size))
        return tuple(
            (kind, np.add.outer(first, np.arange(size))) for (kind, size), first in starts.items()
        )

    @property
    def cones(self) -> tuple[Cone, ...]:
        """The blocks, as the solvers name them."""
        return tuple(
            Cone(self.kinds[rows][0].item(), rows.stop - rows.start) for _, rows in self.blocks
        )

    @property
    def axis(self) -> Array:
        """A vector deep inside the cones."""
        result = np.empty(len(self.offset))
        for kind, rows in self.stacks:
            result[rows] = KINDS[kind].axis(rows.shape[1])
        return result

    def cone_set(self) -> ConeSet:
        """Undo `from_cone_set`, for a form whose x is still the weights."""
        weights, auxiliary = np.hsplit(self.matrix, [self.rank])
        return ConeSet(weights, auxiliary, self.offset, self.cones)

    def in_weights(self) -> ConeSet:
        """Return the rows in the units of the weights, with the basis's flat made explicit."""
        normals = np.linalg.qr(self.basis, mode="complete").Q[:, self.rank :].T
        flat = (Cone("zero", len(normals)),) if len(normals) else ()
        if not self.rank:
            return ConeSet(normals, np.zeros((len(normals), 0)), -normals @ self.origin, flat)
        weights = np.vstack([normals, self.matrix[:, : self.rank] @ self.basis.T])
        return ConeSet(
            weights=weights,
            auxiliary=np.pad(self.matrix[:, self.rank :], ((len(normals), 0), (0, 0))),
            offset=np.pad(self.scale * self.offset, (len(normals), 0)) - weights @ self.origin,
            cones=flat + self.cones,
        )

    def is_ball(self, rows: slice) -> bool:
        """Say whether a second-order cone's rows are exactly (radius, x − center)."""
        return np.array_equal(self.matrix[rows], np.eye(self.rank + 1, self.size, k=-1))

    def values(self, points: Array) -> Array:
        """Return the rows' values at a point, or at each row of a matrix."""
        return self.offset + points @ self.matrix.T

    def rounding(self, points: Array) -> Array:
        """Bound the rounding error of `values`, and of two more operations on them."""
        magnitudes = np.abs(self.offset) + np.abs(points) @ np.abs(self.matrix).T
        return (np.count_nonzero(self.matrix, axis=1) + 4) * ROUNDOFF * magnitudes

    def holds(self, values: Array, errors: Array) -> Mask:
        """Say, for each row, whether all vectors within `errors` of it are surely in the cones."""
        return np.all(self.holding(values, errors), axis=-1)

    def holding(self, values: Array, errors: Array) -> Mask:
        """Say the same of each cone apart, in each of its places."""
        result = np.empty(values.shape, dtype=bool)
        for kind, rows in self.stacks:
            result[..., rows] = KINDS[kind].holds(values[..., rows], errors[..., rows])[..., None]
        return result

    def repair(self, dual: Array) -> Array:
        """Return, for each row of `dual`, a vector near it that is surely in the dual cones."""
        result = np.empty(dual.shape)
        for kind, rows in self.stacks:
            result[..., rows] = KINDS[kind].repair(dual[..., rows])
        return result

    def completed(self, points: Array) -> Array:
        """Append to each x a guess at v: the least that the rows of one variable alone allow."""
        auxiliary = self.matrix[:, self.rank :]
        least = np.full((auxiliary.shape[1], len(points)), -np.inf)
        if auxiliary.size:
            lone = (self.kinds == "nonneg") & (np.count_nonzero(auxiliary, axis=1) == 1)
            rows, columns = np.nonzero((auxiliary > 0) & lone[:, None])
            values = self.offset[rows] + points @ self.matrix[rows, : self.rank].T
            np.maximum.at(least, columns, (-values / auxiliary[rows, columns]).T)
        return np.hstack([points, np.where(np.isneginf(least), 0.0, least).T])

    def bounds(self) -> tuple[Array, Array, Mask, Mask]:
        """Return the lower and upper bounds of x alone, and the rows that state each kind."""
        zero = self.kinds == "zero"
        lone = (zero | (self.kinds == "nonneg")) & (np.count_nonzero(self.matrix, axis=1) == 1)
        lone &= self.matrix[:, : self.rank].any(axis=1)
        columns, slopes = np.abs(self.matrix).argmax(axis=1), self.matrix.sum(axis=1)
        values = 0.0 - self.offset / slopes
        below, above = lone & (zero | (slopes > 0)), lone & (zero | (slopes < 0))
        lower, upper = np.full(self.rank, -np.inf), np.full(self.rank, np.inf)
        np.maximum.at(lower, columns[below], values[below])
        np.minimum.at(upper, columns[above], values[above])
        return lower, upper, below, above

    def group_max(self, numbers: ArrayLike) -> Array:
        """Return, for each row, the largest magnitude of `numbers` in its group."""
        largest = np.zeros(self.groups.max(initial=0) + 1)
        np.maximum.at(largest, self.groups, np.abs(numbers, dtype=float))
        return largest[self.groups]

    def select(self, rows: Mask) -> "Form":
        """Return the form with only the given rows."""
        if rows.all():
            return self
        return replace(
            self,
            matrix=self.matrix[rows],
            offset=self.offset[rows],
            doubt=self.doubt[rows],
            kinds=self.kinds[rows],
            groups=self.groups[rows],
        )

    def linked(self, rows: Mask) -> tuple[Mask, Mask]:
        """Return the cones that auxiliary variables link to the rows, and the columns they use."""
        links = self.matrix[:, self.rank :] != 0
        while True:
            used = links[rows].any(axis=0)
            previous, rows = rows, self.group_max(rows | links[:, used].any(axis=1)) > 0
            if (rows == previous).all():
                return rows, np.append(np.ones(self.rank, dtype=bool), used)

    def part(self, rows: Mask, columns: Mask) -> "Form":
        """Return the form with only the given rows and columns, which include those of x."""
        form = self.select(rows)
        return form if columns.all() else replace(form, matrix=form.matrix.compress(columns, 1))

    def extended(self, kind: str, matrix: Array, offset: Array) -> "Form":
        """Return the form with further zero or non-negative rows, or one more curved cone."""
        numbers = np.zeros(len(offset), int) if kind in CURVED else np.arange(len(offset))
        groups = self.groups.max(initial=0) + 1 + numbers
        return replace(
            self,
            matrix=np.vstack([self.matrix, matrix]),
            offset=np.concatenate([self.offset, offset]),
            doubt=np.concatenate([self.doubt, ROUNDOFF * np.abs(offset)]),
            kinds=np.concatenate([self.kinds, np.full(len(offset), kind)]),
            groups=np.concatenate([self.groups, groups]),
        )

    def shifted(self, point: Array) -> "Form":
        """Return the same set with ξ measured from `point`."""
        origin = self.origin + self.scale * (self.basis @ point[: self.rank])
        # The new origin is rounded, and the rows do not know.
        slip = ROUNDOFF * np.abs(origin) @ np.abs(self.basis) / self.scale
        doubt = self.doubt + self.rounding(point) + np.abs(self.matrix[:, : self.rank]) @ slip
        return replace(self, offset=self.values(point), doubt=doubt, origin=origin)

    def rescaled(self, scale: float, auxiliary: Array) -> "Form":
        """Return the same set with x in units of `scale`, and v of `auxiliary`: powers of two."""
        columns = np.concatenate([np.full(self.rank, scale), auxiliary])
        return replace(self, matrix=self.matrix * columns, scale=self.scale * scale)

    def divided(self, sizes: Array) -> "Form":
        """Return the same set with each group divided by about its largest entry of `sizes`."""
        factors = power_of_two(self.group_max(sizes))
        return replace(
            self,
            matrix=self.matrix / factors[:, None],
            offset=self.offset / factors,
            doubt=self.doubt / factors,
        )

    def equilibrated(self) -> "Form":
        """Return the same set with each group's largest coefficient about 1."""
        return self.divided(np.abs(self.matrix).max(axis=1, initial=0.0))


def power_of_two(numbers: Array) -> Array:
    """Return the power of two just below each magnitude, or 1 for zero. Scaling by it is exact."""
    return np.where(numbers == 0, 1.0, np.ldexp(0.5, np.frexp(numbers)[1]))
