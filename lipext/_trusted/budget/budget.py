"""Exact accounting of ε over several fits."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from fractions import Fraction
from typing import Any

from lipext._errors import BudgetExceededError
from lipext._trusted.budget.accounts import Account, Entry, LedgerFile, MemoryAccount
from lipext._trusted.noise.arithmetic import round_down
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
    """One line of `Budget.history`: when it was made (in UTC), its ε, and what it paid for."""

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

    Raises
    ------
    LedgerError
        If the ledger is damaged, has another total, or cannot be used. The file is left as it was.

    Examples
    --------
    >>> budget = Budget(1.0)
    >>> budget.spend(0.3)
    >>> budget.spent, budget.remaining
    (0.3, 0.7)
    """

    def __init__(self, epsilon: float, ledger: str | os.PathLike[str] | None = None) -> None:
        self._total = _meaning(positive("epsilon", epsilon))
        self._account: Account = (
            MemoryAccount() if ledger is None else LedgerFile.open(ledger, self._total)
        )

    @property
    def epsilon(self) -> float:
        """The total."""
        return float(self._total)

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

    def check(self, epsilon: float) -> None:
        """Raise `BudgetExceededError` if `epsilon` could not be spent now. Spend nothing."""
        epsilon = positive("epsilon", epsilon)
        self._account.check_open()
        self._price(epsilon, self._account.spent())

    def spend(self, epsilon: float, label: str = "") -> None:
        """Charge `epsilon`, or raise `BudgetExceededError` and charge nothing.

        `label` says in the history what the charge paid for.
        """
        epsilon = positive("epsilon", epsilon)
        if not isinstance(label, str):
            raise TypeError(f"label must be a string, not {type(label).__name__}")
        self._account.add(
            lambda spent: Entry(datetime.now(UTC), self._price(epsilon, spent), label)
        )

    def _price(self, epsilon: float, spent: Fraction) -> Fraction:
        """Return the charge for `epsilon`. Asking for all that remains leaves exactly nothing."""
        rest = self._total - spent
        remaining = _largest_within(rest)
        if _meaning(epsilon) > rest:
            raise BudgetExceededError(
                f"epsilon={epsilon} exceeds the remaining budget of {remaining} "
                f"({float(spent)} of {self.epsilon} is spent)"
            )
        return rest if epsilon == remaining else _meaning(epsilon)

    def __copy__(self) -> "Budget":
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> "Budget":
        return self

    def __reduce__(self) -> tuple[Callable[..., "Budget"], tuple[Any, ...]]:
        if isinstance(file := self._account, LedgerFile):
            return _attached, (self.epsilon, file.path, file.identity, file.count)
        return _detached, (self.epsilon, str(self._account.spent()))

    def __repr__(self) -> str:
        # A model must print where its ledger is missing, so the file is not read.
        detail = f"spent={self.spent}" if self.ledger is None else f"ledger={self.ledger!r}"
        return f"Budget(epsilon={self.epsilon}, {detail})"


def _largest_within(rest: Fraction) -> float:
    nearest = float(rest)
    return nearest if _meaning(nearest) <= rest else math.nextafter(nearest, 0.0)


def _detached(epsilon: float, spent: str) -> Budget:
    """Rebuild a pickled budget, which can be read but belongs to no process."""
    budget = Budget(epsilon)
    budget._account = MemoryAccount.closed(Fraction(spent))
    return budget


def _attached(epsilon: float, path: str, identity: str, count: int) -> Budget:
    """Rebuild a pickled budget that has a ledger, without touching the file."""
    budget = Budget(epsilon)
    budget._account = LedgerFile(path, budget._total, identity, count)
    return budget
