"""What each unit of privacy has paid, in exact arithmetic."""

import threading
from collections import defaultdict
from fractions import Fraction
from itertools import accumulate
from typing import Any

from lipext import _validation
from lipext._trusted.noise import round_down


class Ledger:
    """Refuses any charge that would take a unit past the total.

    Units stand at positions 0 to `size` − 1 of a secret order that is independent of the data, and
    a charge falls on a range of positions. Fix that order. The probability of a whole transcript is
    a product over mechanisms, and replacing the unit at position i changes only the factors that
    were charged to i, each by at most exp(its charge). So the transcript is `total`-DP, even if
    charges and ranges are chosen from earlier results. Under add-remove each unit draws its own
    position, so one unit more or less leaves all others where they were, and the same holds.
    """

    def __init__(self, total: float | Fraction, size: int) -> None:
        self._total, self._size = Fraction(total), size
        self._changes: dict[int, Fraction] = defaultdict(Fraction)
        self._lock = threading.Lock()

    @property
    def remaining(self) -> float:
        """The most that every unit can still pay."""
        return self.left_for(0, self._size)

    def left_for(self, start: int, stop: int) -> float:
        """Return the most that every unit from `start` up to `stop` can still pay."""
        with self._lock:
            return round_down(self._total - self._spent(start, stop))

    def debit(self, epsilon: float | Fraction, start: int = 0, stop: int | None = None) -> Fraction:
        """Charge the units from `start` up to `stop`, and return the charge."""
        rounded = _validation.positive("epsilon", epsilon)
        charge = epsilon if isinstance(epsilon, Fraction) else Fraction(rounded)
        stop = self._size if stop is None else stop
        if not 0 <= start < stop <= self._size:
            raise ValueError(f"positions {start} to {stop} are not among {self._size} units")
        with self._lock:
            if self._spent(start, stop) + charge > self._total:
                raise RuntimeError("a fit tried to spend more than its epsilon: this is a bug")
            self._changes[start] += charge
            self._changes[stop] -= charge
        return charge

    def _spent(self, start: int, stop: int) -> Fraction:
        positions = sorted({start, *self._changes})
        loads = accumulate(self._changes.get(position, Fraction(0)) for position in positions)
        return max(x for at, x in zip(positions, loads, strict=True) if start <= at < stop)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy, or a pickle for a worker, takes all that is left with it."""
        with self._lock:
            left = self._total - self._spent(0, self._size)
            self._total -= left
        return Ledger, (left, self._size)


class Section(Ledger):
    """The units from `start` up to `stop` of another ledger. Every charge falls on them all."""

    def __init__(self, ledger: Ledger, start: int, stop: int) -> None:
        self._ledger, self._range, self._size = ledger, (start, stop), stop - start

    def left_for(self, start: int, stop: int) -> float:
        return self._ledger.left_for(*self._range)

    def debit(self, epsilon: float | Fraction, start: int = 0, stop: int | None = None) -> Fraction:
        return self._ledger.debit(epsilon, *self._range)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has nothing to spend."""
        return Ledger, (0, self._size)
