"""From the chunks that policy hands to a step to their bounded terms."""

from dataclasses import dataclass
from typing import Any, TypeAlias

from lipext._trusted.closed_form.objective import Limits, Terms
from lipext._trusted.kernel import terms
from lipext._trusted.kernel.forms.multinomial import Multinomial, MultinomialTerms
from lipext._trusted.kernel.forms.radial import Radial, RadialTerms
from lipext._trusted.kernel.forms.softmax import Softmax, SoftmaxTerms
from lipext._trusted.kernel.forms.tabulated import Tabulated, TabulatedTerms
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._trusted.tables import Table
from lipext._types import Array, Index

Part: TypeAlias = Tabulated | Softmax | Radial
_NOT_COVERED = "the step's proof does not cover these terms: this is a bug"


def terms_of(part: Part, counts: Index, euclidean: int | None = None) -> Terms:
    """Return the terms of one part of each row's loss."""
    if len(part.rows) != len(counts):
        raise RuntimeError("a step needs one term for each row: this is a bug")
    if isinstance(part, Tabulated):
        return TabulatedTerms(part, counts, euclidean)
    if euclidean is not None:
        raise RuntimeError(_NOT_COVERED)
    return SoftmaxTerms(part, counts) if isinstance(part, Softmax) else RadialTerms(part, counts)


@dataclass(frozen=True, repr=False, eq=False)
class _Sum:
    """Parts with equal shares of C and β. By the triangle inequality their sum obeys the limits."""

    parts: list[Terms]

    def sums(self, w: Array, limits: Limits, hessian: bool) -> tuple[Any, ...]:
        each = (part.sums(w, self._share(limits), hessian) for part in self.parts)
        return tuple(map(sum, zip(*each, strict=True)))

    def steepness(self, limits: Limits) -> float:
        return sum(part.steepness(self._share(limits)) for part in self.parts)

    def _share(self, limits: Limits) -> Limits:
        count = len(self.parts)
        return Limits(limits.lipschitz / count, limits.curvature / count, limits.softness)


def bounded(rows: Table[tuple[Any, Index]], euclidean: int | None, rank_one: bool) -> Table[Terms]:
    """Return the terms of `LinearRecords`, of a `Multinomial`, or of a list of parts."""

    def note(pair: tuple[Any, Index]) -> Any:
        chunk, counts = pair
        if isinstance(chunk, LinearRecords):
            return terms.measure(chunk, euclidean)
        if isinstance(chunk, Multinomial) and not rank_one:
            return terms.measure(chunk.records, euclidean and euclidean // chunk.classes)
        if rank_one:
            raise RuntimeError(_NOT_COVERED)
        return _Sum([terms_of(part, counts, euclidean) for part in chunk])

    def read(noted: tuple[tuple[Any, Index], Any]) -> Terms:
        (chunk, counts), found = noted
        if isinstance(found, _Sum):
            return found
        if len(found.norms) != len(counts):
            raise RuntimeError("a step needs one term for each row: this is a bug")
        if isinstance(chunk, Multinomial):
            return MultinomialTerms(chunk, found, euclidean is None, counts)
        return terms.LinearTerms(chunk if found.sound else terms.repaired(chunk), found, counts)

    return rows.annotate(note).map(read)
