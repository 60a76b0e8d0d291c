"""A declared loss bound to its records. Nothing here needs CVXPY."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from lipext._trusted.cones import Cone, Epigraphs
from lipext._trusted.domains.base import Domain
from lipext._trusted.losses.base import Answer, Records, aligned, batches
from lipext._trusted.losses.declared.caps import NoRuleError
from lipext._trusted.losses.declared.continuation import continued
from lipext._trusted.losses.declared.frozen import frozen
from lipext._trusted.losses.declared.overflow import may_overflow
from lipext._trusted.losses.declared.program import WEIGHTS, BoundProgram, Program, by_record
from lipext._trusted.losses.declared.rounding import with_errors
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._trusted.losses.links import Link
from lipext._types import Array, Index, Mask

Group = TypeVar("Group", bound=Records)

#: Solvers ask about points that rounding has put just outside the domain.
_ROUNDING_ROOM = 1.001


@dataclass(frozen=True, eq=False)
class ConeTemplate:
    """The loss is the least s·t over the v = (t, ...) that put c + M·u + N·v in the cones.

    The remainder a·w + b follows the arguments in u, and t ends with a bound on it that costs 1.
    """

    arguments: Program | None  # u, which is affine in w
    outer: Program  # a·w + s·t + b, as a function of (w, t)
    along: Array  # M
    auxiliary: Array  # N
    offset: Array  # c
    cones: tuple[Cone, ...]

    @np.errstate(all="ignore")
    def stamp(self, dim: int, data: tuple[Array, ...]) -> Epigraphs:
        size = len(data[0])
        constant, (slopes,) = self.outer.bind(data).at_origin()
        offsets, rows, costs = [constant[0]], [slopes[:dim]], [*slopes[dim:], np.ones(1)]
        if self.arguments is not None:
            origin, along = self.arguments.bind(data).at_origin()
            offsets, rows = [*origin, *offsets], [*along, *rows]
        weights = np.zeros((size, len(self.offset), dim))
        offset = np.tile(self.offset, (size, 1))
        for row, entry in zip(*np.nonzero(self.along), strict=True):
            weights[:, row] += self.along[row, entry] * rows[entry].T
            offset[:, row] += self.along[row, entry] * offsets[entry]
        cost = np.zeros((size, self.auxiliary.shape[1]))
        for entry, column in enumerate(costs):
            cost[:, entry] = column
        return Epigraphs(weights, self.auxiliary, offset, cost, self.cones)


@dataclass(eq=False, repr=False)
class ProgramRecords(Records):
    """Records that share one program. The cone form is stamped from `data` on demand."""

    program: BoundProgram
    size: int
    dim: int
    template: ConeTemplate | None = None
    data: tuple[Array, ...] = ()
    is_proved: bool = False

    def take(self, index: Index) -> "ProgramRecords":
        data = tuple(array[index] for array in self.data)
        return replace(self, program=self.program.take(index), size=len(index), data=data)

    def oracle(self, points: Array) -> Answer:
        if self.size == 0:
            return Answer(np.empty(0), np.empty((0, self.dim)))
        value, (gradient,) = self.program.run(np.ascontiguousarray(np.atleast_2d(points).T))
        return Answer(by_record(value, self.size)[:, 0], by_record(gradient, self.size))

    def continued(self) -> "ProgramRecords":
        """Return the records with each atom continued past its own domain."""
        return replace(self, program=continued(self.program), is_proved=True)

    def defined_on(self, domain: Domain) -> Mask:
        if not self.is_proved or self.size == 0:
            return super().defined_on(domain)
        failing = may_overflow(self.program, _ROUNDING_ROOM * domain._geometry.reach)
        return ~np.broadcast_to(failing, self.size)

    def bounded(self, domain: Domain, shift: float, wanted: Array) -> tuple[Records, Array]:
        if not self.is_proved or self.size == 0:
            return super().bounded(domain, shift, wanted)
        try:
            program, errors = with_errors(self.program, domain, shift, wanted)
        except NoRuleError:
            return frozen(self, domain, shift, wanted).bounded(domain, shift, wanted)
        return replace(self, program=program), errors

    def epigraphs(self) -> Epigraphs | None:
        if self.template is None:
            return None
        if self.size == 0:  # A program needs a column to run on, so stamp a blank and drop it.
            blank = self.template.stamp(
                self.dim, tuple(np.ones((1, *a.shape[1:])) for a in self.data)
            )
            return replace(
                blank, weights=blank.weights[:0], offset=blank.offset[:0], cost=blank.cost[:0]
            )
        return self.template.stamp(self.dim, self.data)


@dataclass(eq=False, repr=False)
class GroupedRecords(Records, Generic[Group]):
    """Record i is number ``places[i]`` of ``groups[labels[i]]``. The label −1 marks a failure.

    Each group is asked in an `aligned` batch, since its size depends on the other records.
    """

    groups: Mapping[int, Group]
    labels: Index
    places: Index
    dim: int

    def __post_init__(self) -> None:
        self.size = len(self.labels)
        self.is_proved = all(group.is_proved for group in self.groups.values())
        order = np.argsort(self.labels, kind="stable")
        labels, starts = np.unique(self.labels[order], return_index=True)
        filled = (members[aligned(len(members))] for members in np.split(order, starts[1:]))
        self._parts = [
            (members, self.groups[label].take(self.places[members]))
            for label, members in zip(labels.tolist(), filled, strict=False)
            if label >= 0
        ]

    def take(self, index: Index) -> "GroupedRecords[Group]":
        return GroupedRecords(self.groups, self.labels[index], self.places[index], self.dim)

    def oracle(self, points: Array) -> Answer:
        values, gradients = np.full(self.size, np.nan), np.full((self.size, self.dim), np.nan)
        for members, part in self._parts:
            own = points if points.ndim == 1 else points[members]
            values[members], gradients[members] = part.oracle(own)
        return Answer(values, gradients)

    def defined_on(self, domain: Domain) -> Mask:
        defined = np.zeros(self.size, bool)
        for members, part in self._parts:
            defined[members] = part.defined_on(domain)
        return defined

    def bounded(self, domain: Domain, shift: float, wanted: Array) -> tuple[Records, Array]:
        errors, places = np.full(self.size, np.inf), np.zeros(self.size, int)
        groups = {}
        for members, part in self._parts:
            label = int(self.labels[members[0]])
            groups[label], errors[members] = part.bounded(domain, shift, wanted[members])
            places[members] = np.arange(len(members))
        return GroupedRecords(groups, self.labels, places, self.dim), errors


def linear_records(
    link: Link, argument: Program, constant: float, data: tuple[Array, ...]
) -> LinearRecords:
    """Bind a linear model. A record whose a or b is not finite gets zeros for both."""
    size = len(data[0])
    features, offsets = np.empty((size, argument.steps[WEIGHTS].size)), np.empty(size)
    for part in batches(*features.shape):
        origin, (slopes,) = argument.bind([field[part] for field in data]).at_origin()
        features[part], offsets[part] = slopes.T, origin[0]
    failed = ~(np.isfinite(features).all(axis=1) & np.isfinite(offsets))
    features[failed] = offsets[failed] = 0.0
    signs = np.broadcast_to(1.0, size)
    return LinearRecords(link, features, offsets, signs, constant=constant)
