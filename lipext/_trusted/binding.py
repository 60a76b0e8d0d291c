"""Binds the loss of a `Problem` to its records, and makes of them the kernel's table.

Each unit's term may depend on that unit's rows and on public values alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.linalg import null_space

from lipext._trusted.coordinates import Coordinates
from lipext._trusted.domains.base import Domain
from lipext._trusted.kernel.minimization import AnyLoss
from lipext._trusted.layout import FlatFunction
from lipext._trusted.losses.base import Loss, Records
from lipext._trusted.losses.black_box import BlackBox
from lipext._trusted.losses.built_in import MaxAffine, MaxAffineRecords
from lipext._trusted.losses.declared.continuation import is_restricted
from lipext._trusted.losses.declared.loss import Declared
from lipext._trusted.losses.declared.records import linear_records
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._trusted.losses.links import Growth, Link, Softplus, growth_of
from lipext._trusted.losses.structure import pieces
from lipext._trusted.losses.structure.columns import Columns
from lipext._trusted.losses.structure.model import Function
from lipext._trusted.losses.structure.structure import Structure
from lipext._trusted.penalties import Sum
from lipext._trusted.records.persons import by_person
from lipext._trusted.records.rescaling import ScaledRecords, aligned_answer, screen
from lipext._trusted.tables import Table, Whole, is_dask
from lipext._types import Array, Index, Mask


class Fields(NamedTuple):
    """Some records' fields, and which of them are well formed if not all need be."""

    arrays: tuple[Array, ...]
    sound: Mask | None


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

    @property
    def growth(self) -> Growth:
        """How the slopes of closed-form terms behave."""
        if self.link is not None:
            return growth_of(self.link)
        return "kinked" if isinstance(self.loss, MaxAffine) else self._structure.growth

    @property
    def may_soar(self) -> bool:
        """Whether a slope can grow faster than a square's, as under a log link or at a barrier."""
        if self.link is not None or self.growth not in ("growing", "coupled"):
            return False
        return self.own is None or not self.own.is_plain_square

    @property
    def forms(self) -> int:
        """The number of rows that a record's closed-form terms have."""
        return 1 if self.link is not None else self._structure.forms

    @property
    def takes_sum_norm(self) -> bool:
        """Whether the closed-form terms can be bounded in the ℓ1 norm."""
        return self.link is not None or not self._structure.blocks

    @property
    def is_weighted(self) -> bool:
        """Whether the records weigh their own terms, whose slopes are bounded."""
        return self.link is None and self.own is not None and self.own.is_weighted

    @property
    def has_log_scale(self) -> bool:
        """Whether the scores are logarithms, such as log odds or log rates."""
        return isinstance(self.link, Softplus) if self.own is None else self.own.has_log_scale

    @property
    def has_exponential(self) -> bool:
        """Whether a record's loss grows exponentially with a score, as under a log link."""
        return self.may_soar and self.own is not None and self.own.has_exponential

    @cached_property
    def has_barriers(self) -> bool:
        """Whether an atom, such as a logarithm, is defined for only some weights."""
        functions = [*self.penalties, *([] if self.own is None else [self.own])]
        programs = (each.graph.builder.program(each.slot) for each in functions)
        return any(is_restricted(step) for program in programs for step in program.steps)

    @cached_property
    def penalized(self) -> Mask:
        """The weights that a penalty depends on."""
        tables = [each.columns.multiples for each in self.penalties]
        return np.asarray(np.vstack([np.zeros(self.domain.dim), *tables]).any(axis=0))

    def penalty_at(self, w: Array) -> float:
        return float(self.penalties_at(w[None])[0])

    def penalties_at(self, points: Array) -> Array:
        """Return the sum of the penalties at each row of `points`."""
        copies = (each.records(()).take(np.zeros(len(points), int)) for each in self.penalties)
        return sum((each.oracle(points).values for each in copies), np.zeros(len(points)))

    def penalty_pieces(self, variables: Coordinates | None = None) -> list[pieces.Pieces]:
        """Return the pieces of the penalties of known structure, by default in the weights."""
        whole = pieces.Plane(np.empty((0, self.domain.dim)), np.empty(0))
        known = [each.structure for each in self.penalties if isinstance(each.structure, Structure)]
        return [pieces.bind(each, variables or whole, ()) for each in known]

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

    def rows(self, data: tuple[Array, ...], sound: Mask | None = None) -> Table[Fields]:
        """Return the records as they are. One that is not `sound` has no say."""
        if not len(data[0]):
            return Table.of(np.empty(0)).map(lambda fields: Fields(fields, None))
        if sound is None:
            return Table.of(*data).map(lambda fields: Fields(fields, None))
        return Table.of(*data).beside(sound).map(lambda pair: Fields(*pair))

    @cached_property
    def plane(self) -> pieces.Plane:
        """The domain's affine hull."""
        span = self.domain._span()
        normals = null_space(span.T).T if span.shape[1] < self.domain.dim else span[:0]
        return pieces.Plane(np.ascontiguousarray(normals), normals @ self.domain._center)

    def terms(
        self, variables: pieces.Plane | Coordinates, chunk: Fields
    ) -> LinearRecords | pieces.Pieces:
        """Return the closed-form terms of some records, as functions of the `variables`."""
        if self.link is None:
            return pieces.bind(self._structure, variables, *chunk)
        records = cast(LinearRecords, _silenced(self._linear_records(chunk.arrays), chunk.sound))
        with np.errstate(all="ignore"):
            features, heights = variables.flatten(records.features)
            offsets = records.offsets + records.signs * heights
        return LinearRecords(records.link, features, offsets, records.signs)

    def oracle(self, chunk: Fields) -> Records:
        """Return the values and slopes of some records' own terms, in the weights."""
        if self.own is None:
            return _silenced(self.loss._bind(self.domain.dim, chunk.arrays), chunk.sound)
        return _silenced(self.own.records(chunk.arrays), chunk.sound)

    @cached_property
    def columns(self) -> Columns:
        """The columns of a loss that is traced or linear."""
        return Columns.of_features(self.domain.dim) if self.own is None else self.own.columns

    def column_values(self, chunk: Fields) -> Array:
        """Return some records' columns, with NaN in the rows that have no say."""
        values = self.columns.read(chunk.arrays)
        return values if chunk.sound is None else np.where(chunk.sound[:, None], values, np.nan)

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
            records, size = self.oracle(Fields(chunk.fields, chunk.sound)), chunk.size
        elif isinstance(chunk, Fields):
            records, size = self.oracle(chunk), len(chunk.arrays[0])
        else:
            records, size = chunk.records if isinstance(chunk, AnyLoss) else chunk, chunk.size
        terms = [records, *(each.records(()) for each in self.penalties)]
        rises = [aligned_answer(f, w).values - aligned_answer(f, center).values for f in terms]
        return np.asarray(sum(rises))[:size]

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
