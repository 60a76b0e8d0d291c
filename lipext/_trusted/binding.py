"""Binds the loss of a `Problem` to its records, and makes of them the kernel's table.

Each unit's term may depend on that unit's rows and on public values alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.linalg import null_space

from lipext._trusted.domains.base import Domain
from lipext._trusted.kernel.minimization import AnyLoss
from lipext._trusted.layout import FlatFunction
from lipext._trusted.losses.base import Loss, Records
from lipext._trusted.losses.black_box import BlackBox
from lipext._trusted.losses.built_in import MaxAffineRecords
from lipext._trusted.losses.declared.loss import Declared
from lipext._trusted.losses.declared.records import linear_records
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._trusted.losses.links import Link
from lipext._trusted.losses.structure import pieces
from lipext._trusted.losses.structure.model import Function
from lipext._trusted.losses.structure.structure import Structure
from lipext._trusted.penalties import Sum
from lipext._trusted.records.persons import by_person
from lipext._trusted.records.rescaling import ScaledRecords, aligned_answer, screen
from lipext._trusted.tables import Table, Whole, is_dask
from lipext._types import Array, Index, Mask


@dataclass(frozen=True, kw_only=True, eq=False)
class Binding:
    """A loss and its penalties, as far as their structure is known.

    Attributes
    ----------
    loss : Loss
        The whole loss of the flat weights.
    own : Function or None
        The terms of a traced loss that use the record.
    split : Function or None
        Its other terms.
    given : Function or None
        The user's `penalty`, traced.
    """

    loss: Loss
    domain: Domain
    penalty: FlatFunction | None = None
    own: Function | None = None
    split: Function | None = None
    given: Function | None = None

    @property
    def penalties(self) -> list[Function]:
        return [each for each in (self.split, self.given) if each is not None]

    @property
    def link(self) -> Link | None:
        """φ, if the record's terms are φ(a·w + b) with a closed form."""
        if not isinstance(self.loss, Declared):
            return self.loss._link(self.domain.dim)
        model = None if self.own is None else self.own.linear_model
        return None if model is None else model.link

    def check(self, data: tuple[Array, ...], given: Sequence[Any], size: int | None) -> None:
        """Refuse a model that holds the data, or is undefined on the domain.

        `given` has the fields as the user passed them, of which `data` may be copies. `size` is the
        number of rows, or None if that is secret.

        A built-in loss also refuses malformed data. The user's functions get made-up records only.
        """
        if not isinstance(self.loss, BlackBox | Declared):
            self.loss._bind(self.domain.dim, data)
        data = tuple(  # Only their shapes and their places in memory are looked at.
            own if getattr(own, "shape", None) and own.shape[1:] == copy.shape[1:] else copy
            for own, copy in zip(given, data, strict=True)
        )
        self.loss._check(self.domain, data, size)
        if self.penalty is not None:
            from lipext._trusted.losses.declared.refusals import check_penalty

            check_penalty(self.penalty, self.domain, data, size)

    def closed_form(self, data: tuple[Array, ...], sound: Mask | None = None) -> Table[Any]:
        """Return the records for closed-form steps. One that is not `sound` has zero loss."""
        if not len(data[0]):
            return Table.of(np.empty(0))
        domain = self.domain
        span = domain._span()
        normals = null_space(span.T).T if span.shape[1] < domain.dim else span[:0]
        plane = pieces.Plane(np.ascontiguousarray(normals), normals @ domain._center)
        if self.link is not None:
            records = cast(LinearRecords, _silenced(self._linear_records(data), sound))
            return _flattened(records, plane).table()
        bind = partial(pieces.bind, self._structure, plane)
        table = Table.of(*data).beside(np.ones(len(data[0]), bool) if sound is None else sound)
        return table.map(lambda pair: bind(*pair)).kept()

    def general(
        self, data: tuple[Array, ...], persons: Index | None, solver: str, sound: Mask | None = None
    ) -> Whole[Any]:
        """Return one record of the general solvers for each unit. `sound` is as above."""
        if not len(data[0]):
            none = MaxAffineRecords(np.empty((0, 1, self.domain.dim)), np.empty((0, 1)))
            return Whole.of(AnyLoss(none, solver, self._penalty_oracle()))
        if self.own is None or self.split is None:
            records = self.loss._bind(self.domain.dim, data)
        else:
            records = self.own.records(data)
        records = _silenced(screen(records, data, self.domain), sound)
        if persons is not None:
            records = by_person(records, persons)
        return Whole.of(AnyLoss(records, solver, self._penalty_oracle()))

    def loss_over(self, center: Array, w: Array, chunk: Any) -> Array:
        """Return each record's loss at `w` less that at `center`, with the penalties."""
        if isinstance(chunk, pieces.Pieces):
            records = _silenced(cast(Function, self.own).records(chunk.fields), chunk.sound)
        else:
            records = chunk.records if isinstance(chunk, AnyLoss) else chunk
        terms = [records, *(each.records(()) for each in self.penalties)]
        rises = [aligned_answer(f, w).values - aligned_answer(f, center).values for f in terms]
        return np.asarray(sum(rises))[: chunk.size]

    def _penalty_oracle(self) -> Sum | None:
        terms = [term.records(()) for each in self.penalties for term in each.terms()]
        return Sum(terms) if terms else None

    @property
    def _structure(self) -> Structure:
        return cast(Structure, cast(Function, self.own).structure)

    def _linear_records(self, data: tuple[Array, ...]) -> LinearRecords:
        if self.own is None or (model := self.own.linear_model) is None:
            return cast(LinearRecords, self.loss._bind(self.domain.dim, data))
        return linear_records(model.link, self.own.graph.builder.program(model.argument), 0, data)


def _silenced(records: Records, sound: Mask | None) -> Records:
    """Give a constant loss to the records that are not `sound`. The others keep their route."""
    if sound is None:
        return records
    if isinstance(records, LinearRecords):
        features = np.where(sound[:, None], records.features, 0.0)
        return replace(records, features=features, offsets=np.where(sound, records.offsets, 0.0))
    if isinstance(records, MaxAffineRecords):
        slopes = np.where(sound[:, None, None], records.slopes, 0.0)
        return MaxAffineRecords(slopes, np.where(sound[:, None], records.offsets, 0.0))
    return ScaledRecords(records, sound.astype(float))


@np.errstate(all="ignore")
def _flattened(records: LinearRecords, plane: pieces.Plane) -> LinearRecords:
    """Leave out of the rows the directions that the domain fixes."""
    if not len(plane.normals):
        return records
    features, heights = plane.flatten(records.features)
    return LinearRecords(
        records.link, features, records.offsets + records.signs * heights, records.signs
    )


def person_codes(groups: Any, rows: int, lenient: bool = False) -> Index:
    """Return a code from 0 up for the person of each of the `rows`, as `persons_of` does."""
    from lipext._trusted.frames.inputs import as_vector
    from lipext._trusted.frames.persons import persons_of

    groups = as_vector(groups, "groups", lenient=lenient)
    if is_dask(groups):
        raise TypeError("groups is lazy; compute it with the data, or use an estimator")
    persons = persons_of(groups, lenient)
    if len(persons) != rows:
        raise ValueError("groups and the data have mismatched lengths: each row needs one person")
    return persons
