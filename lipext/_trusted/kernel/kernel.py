"""One object that owns the records, the entropy and the ledger.

Neighbours differ in one *unit*: a record, or all of one person's records. It is replaced, or it is
added or removed, as the `Census` says. Each mechanism debits its ε, bounds what each unit
contributes, and returns a noised value. Under add-remove the true number of units, which may be
zero, enters no noise scale, no denominator and no refusal.

**What a caller owes.** Functions get a chunk of rows at a time, for speed. Row i of the answer must
be a function of row i and of public or released values alone, and the function must keep nothing
and not raise. Its numbers may be anything. All other arguments must be public or released.
"""

import copy
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lipext._trusted.domains.base import Domain
from lipext._trusted.kernel import minimization, sampling, tallies
from lipext._trusted.kernel.census import Census, check_units, swing
from lipext._trusted.kernel.ledger import Ledger, Section
from lipext._trusted.kernel.steps import Step
from lipext._trusted.kernel.tallies import UNIT, Norm
from lipext._trusted.noise import (
    Entropy,
    add_coordinate_laplace,
    add_cube,
    add_laplace,
    round_up,
    select,
)
from lipext._trusted.tables import Table, Whole
from lipext._types import Array, Index

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")

#: Quantiles are rounded to multiples of one over this.
_RANKS = 2**12
#: `kept` holds no more numbers than this in memory.
_MOST_KEPT = 2**23


class Noisy(NamedTuple):
    """Released values, and the standard deviation of the noise in each."""

    values: Array
    deviation: float


class Kernel(Generic[Chunk]):
    """A handle on private records. All that it and its views return is together `epsilon`-DP.

    Parameters
    ----------
    table : Table or Whole
        The records. Whoever builds the kernel hands them over, and does not read them again.
    persons : integer array, optional
        One code for each row. With it the unit is the person, and the number of rows is secret.
    census : Census, optional
        A result of `take_census`, which is paid for already. The default is that of replacement.
    """

    def __init__(
        self,
        table: Table[Chunk] | Whole[Chunk],
        epsilon: float,
        entropy: Entropy,
        persons: Index | None = None,
        census: Census | None = None,
    ) -> None:
        self._persons, self._units = persons, table.size
        counts: Index = np.broadcast_to(np.int8(1), table.size)
        if persons is not None:
            _, self._persons, histories = np.unique(
                persons, return_inverse=True, return_counts=True
            )
            self._units, counts = len(histories), histories[self._persons]
        self.census = census or Census(self._units)
        check_units(self._units, self.census.neighbors)
        if self._replaces and self.size != self._units:
            raise RuntimeError("a census is of another number of units: this is a bug")
        self._rows: Any = table.beside(counts)
        self._ledger, self._entropy = Ledger(epsilon, self.size), entropy
        self._order: list[Index] = []  # Drawn at first use, and shared by all views.

    @property
    def size(self) -> int:
        """The number of units, or under add-remove the public number that stands for it."""
        return self.census.size

    @property
    def worth(self) -> int:
        """The evidence that an ε of 1 buys."""
        return self.census.worth

    @property
    def remaining(self) -> float:
        """The ε that is left."""
        return self._ledger.remaining

    @property
    def _replaces(self) -> bool:
        return self.census.neighbors == "replace"

    @property
    def _swing(self) -> int:
        """The tokens that differ between neighbours: those of two units, or of one."""
        return swing(self.census.neighbors) * UNIT

    # Views

    def map(self, function: Callable[[Chunk], Result]) -> "Kernel[Result]":
        """Return a view of each row's image. It spends from the same ledger."""
        return self.map_with_counts(lambda chunk, _: function(chunk))

    def map_with_counts(self, function: Callable[[Chunk, Index], Result]) -> "Kernel[Result]":
        """As `map`, where each row also learns how many rows its own unit has."""
        view: Kernel[Any] = copy.copy(self)
        view._rows = self._rows.map(lambda pair: (function(*pair), pair[1]))
        return view

    def kept(self, width: int) -> "Kernel[Chunk]":
        """Return a view that computes its rows once, if `width` numbers for each are not many."""
        view = copy.copy(self)
        if self._units and self._rows.size * width <= _MOST_KEPT:
            view._rows = self._rows.kept()
        return view

    def sample(self, size: int, epsilon: float) -> "Kernel[Chunk]":
        """Pay `epsilon` for a fresh secret sample of units, which has more than that to spend.

        Under add-remove each unit is drawn by itself, with the probability `size`/`self.size`.
        """
        paid = self._ledger.debit(epsilon)
        if size >= self.size:
            return self._part(None, self.size, paid)
        if self._replaces:
            units = sampling.draw(self.size, size, self._entropy)
        else:
            units = np.flatnonzero(sampling.seats(self._units, self.size, self._entropy) < size)
        return self._part(units, size, sampling.amplified(paid, size, self.size))

    def block(self, start: int, stop: int, epsilon: Fraction | None = None) -> "Kernel[Chunk]":
        """Return the units at these positions of one secret order.

        They alone pay: `epsilon` at once, or without it whatever is spent, when it is. Under
        add-remove each unit draws its position by itself, so one may hold several units, or none.
        """
        if not 0 <= start < stop <= self.size:
            raise ValueError(f"positions {start} to {stop} are not among {self.size} units")
        paid = Fraction(0) if epsilon is None else self._ledger.debit(epsilon, start, stop)
        if not self._order:
            arrange = sampling.draw if self._replaces else sampling.seats
            self._order.append(arrange(self._units, self.size, self._entropy))
        (order,) = self._order
        if self._replaces:
            units = order[start:stop]
        else:
            units = np.flatnonzero((start <= order) & (order < stop))
        part = self._part(units, stop - start, paid)
        if epsilon is None:
            part._ledger = Section(self._ledger, start, stop)
        return part

    def _part(self, units: Index | None, size: int, epsilon: Fraction) -> "Kernel[Chunk]":
        part = copy.copy(self)
        if units is not None:
            part.census, part._units = self.census.part(size), len(units)
        if units is not None and len(units):  # No pass reads the rows of a part without units.
            positions = np.sort(units)
            if self._persons is not None:
                positions = np.flatnonzero(np.isin(self._persons, units))
                part._persons = np.unique(self._persons[positions], return_inverse=True)[1]
            part._rows = self._rows.take(positions)
        part._ledger, part._order = Ledger(epsilon, part.size), []
        part._entropy = Entropy(self._entropy)
        return part

    # Mechanisms. Their sums are in tokens, of which a unit has UNIT: see `tallies`.

    def means(
        self, function: Callable[[Chunk], ArrayLike], width: int, epsilon: float, norm: Norm = "max"
    ) -> Noisy:
        """Return the mean over units of `width` numbers, held to the unit ball of `norm`.

        The sum moves by at most `_swing` in that norm, and the noise has a density proportional to
        exp(−ε·norm/`_swing`). If the census's count is rougher than that noise, each row also
        answers 1, for which the ball of the norm "max" has room, and so the units are counted anew.
        """
        scale = round_up(self._swing / self._ledger.debit(epsilon))
        recounts = norm == "max" and self.census.variance**0.5 > 2**0.5 * scale / UNIT
        tally = tallies.bounded_and_counted if recounts else tallies.bounded
        entries = width + recounts
        add, variance = {
            "max": (add_cube, (entries + 1) * (entries + 2) / 3),
            "euclidean": (add_laplace, width + 1),
            "sum": (add_coordinate_laplace, 2),
        }[norm]
        sums = self._sum(
            lambda pair: tally(function(pair[0]), pair[1], width, norm).sum(axis=0), entries
        )
        noisy, deviation = add(sums, scale, self._entropy) / UNIT, variance**0.5 * scale / UNIT
        count, doubt = self.census.beside(noisy[-1], deviation if recounts else np.inf)
        means = noisy[:width] / count
        square = float(np.mean(np.clip(means, -1.0, 1.0) ** 2))
        return Noisy(means, float(np.hypot(deviation, doubt * square**0.5)) / count)

    def second_moments(
        self,
        function: Callable[[Chunk], ArrayLike],
        width: int,
        epsilon: float,
        pooled: bool = False,
    ) -> Noisy:
        """Return the mean over units of u·uᵀ, for a vector u held to the Euclidean unit ball.

        A person's rows are averaged after the product is taken, or before it if `pooled`. The
        deviation is that of an entry off the diagonal. `tallies` proves the sensitivity.
        """
        grid, size = tallies.moment_grid(self.size), self.size
        sensitivity = Fraction(tallies.MOMENT_SENSITIVITY[self.census.neighbors]) * grid**2
        scale = round_up(sensitivity / self._ledger.debit(epsilon))
        if pooled and self._persons is not None and self._units:
            rows = self._rows.map(
                lambda pair: tallies.bounded(function(pair[0]), pair[1], width, "euclidean")
            )
            sums = tallies.moments_of_persons(
                rows.beside(self._persons).collect(tuple), self._units, width, grid
            )
        else:
            sums = self._sum(
                lambda pair: tallies.moments_of_rows(function(pair[0]), pair[1], width, grid),
                (width, width),
            )
        noisy, whole = add_laplace(tallies.packed(sums), scale, self._entropy), grid**2 * size
        deviation = (len(noisy) + 1) ** 0.5 * scale / tallies.OFF_DIAGONAL
        return Noisy(tallies.unpacked(noisy, width) / whole, deviation / whole)

    def histogram(
        self,
        function: Callable[[Chunk], tuple[ArrayLike, ArrayLike]],
        shape: tuple[int, int],
        epsilon: float,
    ) -> Noisy:
        """Return the votes of `tallies.votes`, in units, with independent Laplace noise.

        A unit adds at most UNIT, so the votes move by at most `_swing` in the ℓ1 norm.
        """
        scale = round_up(self._swing / self._ledger.debit(epsilon))
        votes = self._sum(lambda pair: tallies.votes(function(pair[0]), pair[1], shape), shape)
        noisy = add_coordinate_laplace(votes, scale, self._entropy)
        return Noisy(noisy / UNIT, 2**0.5 * scale / UNIT)

    def elect(
        self,
        function: Callable[[Chunk], tuple[ArrayLike, ArrayLike]],
        support: Any,
        priors: Sequence[Array],
        epsilon: float,
        head_start: ArrayLike = 0.0,
    ) -> list[int]:
        """Choose a candidate on each of `len(priors)` ballots, for ε in all.

        Rows vote as in `tallies.votes`. `support`, a matrix of candidates by cells, says how much
        of a cell's votes each candidate gets: from 0 to 1, in eighths. `head_start` is in units.

        Independent choices are one exponential mechanism on their total score, to which a unit adds
        between 0 and UNIT. So the changes to all totals lie in an interval of length `_swing`. Less
        a constant, which does not change the law, they are at most half of that.
        """
        self._ledger.debit(epsilon)
        eighths = sparse.csr_array(support, dtype=np.float64, copy=True)
        eighths.sum_duplicates()
        eighths.data = np.rint(8 * np.clip(np.nan_to_num(eighths.data), 0.0, 1.0))
        shape = (len(priors), eighths.shape[1])
        votes = self._sum(lambda pair: tallies.votes(function(pair[0]), pair[1], shape), shape)
        totals = (eighths @ votes.T).T.astype(np.int64) + 8 * _tokens(head_start)
        return list(select(totals, epsilon, 8 * self._swing // 2, self._entropy, priors))

    def quantile(
        self,
        function: Callable[[Chunk], ArrayLike],
        edges: Array,
        quantile: float,
        prior: Array,
        epsilon: float,
    ) -> int:
        """Choose the cell that holds a quantile: i for up to `edges[i]`, or the last. NaN abstains.

        The score is minus the distance from the quantile's rank to the cell's ranks. A token adds
        1 − q, −q or 0 to either end's excess, so a replacement moves the score by at most UNIT,
        and one unit more or less by at most max(q, 1 − q) of that.
        """
        self._ledger.debit(epsilon)
        counts = self._between(function, edges)
        part = min(max(round(quantile * _RANKS), 1), _RANKS - 1)
        through = _RANKS * np.cumsum(counts) - part * counts.sum()
        excess = np.maximum(np.maximum(through - _RANKS * counts, -through), 0)
        ranks = _RANKS if self._replaces else max(part, _RANKS - part)
        return select(-excess, epsilon, ranks * UNIT, self._entropy, prior)

    def level(
        self,
        function: Callable[[Chunk], ArrayLike],
        levels: Array,
        prior: Array,
        epsilon: float,
        spared: float = 0.0,
    ) -> int:
        """Choose a level with few more than `spared` units above it. The prior pulls it down.

        A unit has from 0 to UNIT tokens between any two levels. So under either relation the
        changes to the counts lie in an interval of length UNIT that holds zero, as do those to the
        scores. Less a constant, which does not change the law, they are at most UNIT/2.
        """
        self._ledger.debit(epsilon)
        counts = self._between(function, levels)
        above = (counts.sum() - np.cumsum(counts))[:-1]
        excess = np.maximum(above - _tokens(spared), 0)
        return select(-excess, epsilon, UNIT / 2, self._entropy, prior)

    def split(
        self,
        function: Callable[[Chunk], tuple[ArrayLike, ArrayLike]],
        width: int,
        edges: Array,
        prior: Array,
        epsilon: float,
    ) -> int:
        """Choose the column that some edge splits best into rows that lean one way and the other.

        Rows answer as in `tallies.leanings`, and `prior` weighs the edges. The score of a column
        and an edge is the size of the leanings above it less those up to it. A unit adds between
        −UNIT and UNIT to that difference, so the score moves by at most `_swing`.
        """
        _check_ascending(edges)
        self._ledger.debit(epsilon)
        sums = self._sum(
            lambda pair: tallies.leanings(function(pair[0]), pair[1], width, edges),
            (width, len(edges) + 1),
        )
        through = np.cumsum(sums, axis=1).astype(np.int64)
        scores = np.abs(through[:, -1:] - 2 * through[:, :-1])
        chosen = select(scores.ravel(), epsilon, self._swing, self._entropy, np.tile(prior, width))
        return int(chosen // len(edges))

    def crossing(
        self, function: Callable[[Chunk], ArrayLike], prior: Array, mass: float, epsilon: float
    ) -> int:
        """Choose the i for which a sum is negative in column i and positive in the next.

        Rows answer with `len(prior) + 1` numbers of any size. Let P(C) and N(C) be the soft counts
        of a column's positive and negative numbers, clipped at C. Its *excess* is the largest
        min(P − mass, mass − N) over C, less the same with P and N swapped. That is about P − N at
        the C where they come to twice the `mass`. A unit moves P and N by at most 1, and so the
        excess by at most 2. The score is the least of minus one excess and of the next.
        """
        self._ledger.debit(epsilon)
        width, wanted = len(prior) + 1, _tokens(mass)
        tally = self._sum(
            lambda pair: tallies.magnitudes(function(pair[0]), pair[1], width),
            (2, 2 * width * tallies.EXPONENTS),
        )
        surplus = tallies.soft_counts(tally) - wanted
        positive, negative = np.minimum(surplus, -surplus[..., ::-1]).max(axis=0).T
        excess = positive - negative
        scores = np.minimum(-excess[:-1], excess[1:])
        return int(select(scores, epsilon, 2 * UNIT, self._entropy, prior))

    def minimize(self, step: Step, domain: Domain, center: Array, penalty: Any = None) -> Array:
        """Return a certified minimiser plus noise, for `step.epsilon`. It may lie outside `domain`.

        `minimization` lists the kinds of chunk, and `steps` has the proofs.
        """
        if (step.size, step.neighbors) != (self.size, self.census.neighbors):
            raise RuntimeError("a step was planned for another census: this is a bug")
        self._ledger.debit(step.epsilon)
        point = minimization.certified_point(
            self._rows,
            step,
            domain,
            center,
            self._entropy,
            grouped=self._persons is not None,
            units=self._units,
            penalty=penalty,
        )
        return add_laplace(point, step.noise_scale, self._entropy)

    def _between(self, function: Callable[[Chunk], ArrayLike], edges: Array) -> Index:
        _check_ascending(edges)
        counts = self._sum(
            lambda pair: tallies.between(function(pair[0]), pair[1], edges), len(edges) + 1
        )
        return np.asarray(counts, dtype=np.int64)

    def _sum(self, tally: Callable[[Any], Array], shape: int | tuple[int, int]) -> Array:
        return np.asarray(self._rows.sum(tally)) if self._units else np.zeros(shape)


def _check_ascending(edges: Array) -> None:
    """On any other grid, the cell that a search finds for one row depends on the rows before."""
    if not (np.diff(edges) >= 0).all():
        raise RuntimeError("a grid does not ascend: this is a bug")


def _tokens(units: ArrayLike) -> Index:
    """Convert a public addition to the scores, which cannot change their sensitivity."""
    held = np.clip(np.nan_to_num(np.asarray(units, dtype=np.float64)), -(2.0**36), 2.0**36)
    return np.asarray(np.rint(held * UNIT), dtype=np.int64)
