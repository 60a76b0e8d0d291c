"""Exact accounting of ε over several fits, under one relation between neighbouring tables."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from fractions import Fraction
from typing import Any

from lipext import _validation
from lipext._errors import BudgetExceededError
from lipext._trusted.accounts import Entry, LedgerFile, MemoryAccount, as_text, from_text
from lipext._trusted.noise.arithmetic import round_down
from lipext._types import Neighbors
from lipext._validation import positive

#: A float that is the nearest to a fraction with such a denominator, as 1/3 is, means that
#: fraction.
_LARGEST_DENOMINATOR = 10**6


def spendable(epsilon: float) -> float:
    """Return the ε that a plan may divide up when a budget is charged `epsilon`.

    It is at most the float and at most the number that the budget charges for it. So the privacy
    losses of all fits sum to at most the charges, which sum to at most the budget.
    """
    epsilon = positive("epsilon", epsilon)
    return min(epsilon, round_down(_meaning(epsilon)))


def _meaning(epsilon: float) -> Fraction:
    """Return the number that was meant: a simple fraction or the decimal that rounds to ε."""
    simple = Fraction(epsilon).limit_denominator(_LARGEST_DENOMINATOR)
    return simple if float(simple) == epsilon else Fraction(repr(epsilon))


@dataclass(frozen=True)
class Charge:
    """One line of `Budget.history`: when it was made (in UTC), the ε charged, and what for."""

    time: datetime
    epsilon: float
    label: str


class Budget:
    """A total ε that several fits on the same people share.

    Pass it as ``budget=``. Each fit is charged before it uses the data, and stays charged if it
    fails. Sums are exact, and a float counts as the number that it stands for, so a budget of 1
    pays for ten fits at 0.1 or three at 1/3.

    Threads may share a budget. Copying one, as scikit-learn's ``clone`` does, gives the same
    object. Without a ledger, a budget that was pickled, or inherited by another process, refuses to
    spend, since the original would never learn of it.

    Parameters
    ----------
    epsilon : float
        The total.
    ledger : str or path, optional
        An SQLite file that keeps the charges across runs and processes. It is made if it does not
        exist.
    neighbors : {"replace", "add-remove"}, default "replace"
        What the total hides: a change to one unit, or its presence. A replacement is a removal and
        an addition, so a "replace" budget charges twice the ε of an "add-remove" fit. An
        "add-remove" budget refuses a "replace" fit, which reveals the number of units.

    Raises
    ------
    LedgerError
        If the ledger is damaged, has another total or relation, or cannot be used. The file is
        left as it was.

    Examples
    --------
    >>> budget = Budget(1.0)
    >>> budget.spend(0.3)
    >>> budget.spent, budget.remaining
    (0.3, 0.7)
    """

    def __init__(
        self,
        epsilon: float,
        ledger: str | os.PathLike[str] | None = None,
        *,
        neighbors: Neighbors = "replace",
    ) -> None:
        self._total = _meaning(positive("epsilon", epsilon))
        self._neighbors = _validation.neighbors(neighbors)
        self._account: MemoryAccount | LedgerFile = (
            MemoryAccount()
            if ledger is None
            else LedgerFile.open(ledger, self._total, self._neighbors)
        )

    @property
    def epsilon(self) -> float:
        """The total."""
        return float(self._total)

    @property
    def neighbors(self) -> Neighbors:
        """The relation in which the total, the charges and the remainder are counted."""
        return self._neighbors

    @property
    def ledger(self) -> str | None:
        """The absolute path of the ledger, if there is one."""
        return self._account.path if isinstance(self._account, LedgerFile) else None

    @property
    def spent(self) -> float:
        """The sum of all charges so far."""
        return float(self._account.spent())

    @property
    def remaining(self) -> float:
        """The largest ε that can still be spent."""
        return _largest_within(self._total - self._account.spent())

    @property
    def history(self) -> list[Charge]:
        """The charges so far, oldest first."""
        return [Charge(e.time, float(e.amount), e.label) for e in self._account.entries()]

    def check(self, epsilon: float, *, neighbors: Neighbors | None = None) -> None:
        """Raise what `spend` would raise now. Spend nothing."""
        epsilon, factor = positive("epsilon", epsilon), self._factor(neighbors)
        self._account.check_open()
        self._price(epsilon, factor, self._account.spent())

    def spend(self, epsilon: float, label: str = "", *, neighbors: Neighbors | None = None) -> None:
        """Charge for a release at `epsilon`, or raise and charge nothing.

        Parameters
        ----------
        epsilon : float
        label : str, optional
            Says in the history what the charge paid for.
        neighbors : {"replace", "add-remove"}, optional
            The relation under which the release has that ε. The default is the budget's own.

        Raises
        ------
        BudgetExceededError
            If too little is left.
        ValueError
            If the budget is "add-remove" and the release is "replace".
        """
        epsilon, factor = positive("epsilon", epsilon), self._factor(neighbors)
        if not isinstance(label, str):
            raise TypeError(f"label must be a string, not {type(label).__name__}")
        if factor == 2:
            label = f"{label} (add-remove at epsilon={epsilon}, charged twice)".lstrip()
        self._account.add(
            lambda spent: Entry(datetime.now(UTC), self._price(epsilon, factor, spent), label)
        )

    def _factor(self, neighbors: Neighbors | None) -> int:
        """Return what a release's ε is multiplied by, to hold under this budget's relation."""
        if neighbors is None or _validation.neighbors(neighbors) == self._neighbors:
            return 1
        if neighbors == "add-remove":
            return 2
        raise ValueError(
            "this Budget has neighbors='add-remove', and cannot pay for a release with "
            "neighbors='replace': that reveals the number of records or persons, so no epsilon "
            "hides who is present. Pass neighbors='add-remove' to the estimator or to solve"
        )

    def _price(self, epsilon: float, factor: int, spent: Fraction) -> Fraction:
        """Return the charge for `epsilon`. Asking for all that remains leaves exactly nothing."""
        rest = self._total - spent
        price, most = factor * _meaning(epsilon), _largest_within(rest / factor)
        if price > rest:
            message = (
                f"epsilon={epsilon} exceeds the remaining budget of {most} "
                f"({float(spent)} of {self.epsilon} is spent)"
            )
            if factor == 2:
                message += ", since a 'replace' budget charges twice for neighbors='add-remove'"
            raise BudgetExceededError(message)
        return rest if epsilon == most else price

    def __copy__(self) -> "Budget":
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> "Budget":
        return self

    def __reduce__(self) -> tuple[Callable[..., "Budget"], tuple[Any, ...]]:
        if isinstance(file := self._account, LedgerFile):
            return _attached, (self.epsilon, file.path, file.identity, file.count, self.neighbors)
        return _detached, (self.epsilon, as_text(self._account.spent()), self.neighbors)

    def __repr__(self) -> str:
        # A model must print where its ledger is missing, so the file is not read.
        detail = f"spent={self.spent}" if self.ledger is None else f"ledger={self.ledger!r}"
        if self.neighbors != "replace":
            detail += f", neighbors={self.neighbors!r}"
        return f"Budget(epsilon={self.epsilon}, {detail})"


def _largest_within(rest: Fraction) -> float:
    nearest = float(rest)
    return nearest if _meaning(nearest) <= rest else math.nextafter(nearest, 0.0)


def _detached(epsilon: float, spent: str, neighbors: Neighbors = "replace") -> Budget:
    """Rebuild a pickled budget, which can be read but belongs to no process."""
    budget = Budget(epsilon, neighbors=neighbors)
    budget._account = MemoryAccount.closed(from_text(spent))
    return budget


def _attached(
    epsilon: float, path: str, identity: str, count: int, neighbors: Neighbors = "replace"
) -> Budget:
    """Rebuild a pickled budget that has a ledger, without touching the file."""
    budget = Budget(epsilon, neighbors=neighbors)
    budget._account = LedgerFile(path, budget._total, neighbors, identity, count)
    return budget
