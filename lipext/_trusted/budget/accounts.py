"""Where a budget's charges are recorded. This one is in memory; `ledger_file` has the other."""

import os
import threading
from collections.abc import Callable
from datetime import datetime
from fractions import Fraction
from typing import NamedTuple, Protocol

from lipext._errors import BudgetExceededError


class Entry(NamedTuple):
    """One charge, exactly."""

    time: datetime
    amount: Fraction
    label: str


class Account(Protocol):
    """Charges in the order in which they were made."""

    def entries(self) -> list[Entry]:
        """Return the charges so far."""

    def spent(self) -> Fraction:
        """Return their sum."""

    def check_open(self) -> None:
        """Raise if this object may not add a charge."""

    def add(self, decide: Callable[[Fraction], Entry]) -> None:
        """Record `decide(spent)`, unless it raises. No other charge comes between the two."""


class MemoryAccount:
    """Charges that last as long as the process, and that no other process may add to."""

    def __init__(self) -> None:
        self._entries: list[Entry] = []
        self._spent = Fraction(0)
        self._process: int | None = os.getpid()
        self._lock = threading.Lock()

    @staticmethod
    def closed(spent: Fraction) -> "MemoryAccount":
        """Return an account that knows only its sum, and belongs to no process."""
        account = MemoryAccount()
        account._spent, account._process = spent, None
        return account

    def entries(self) -> list[Entry]:
        return list(self._entries)

    def spent(self) -> Fraction:
        return self._spent

    def check_open(self) -> None:
        if self._process != os.getpid():
            raise BudgetExceededError(
                "this Budget is a copy that was pickled or sent to another process, so it refuses "
                "to spend: the original would not see the charge. Fit in the process that made "
                "the Budget (n_jobs=1, or joblib's threading backend), or keep the budget in a "
                "file with Budget(epsilon, ledger=path)"
            )

    def add(self, decide: Callable[[Fraction], Entry]) -> None:
        self.check_open()  # Before the lock, which a forked child may have inherited held.
        with self._lock:
            entry = decide(self._spent)
            self._spent += entry.amount
            self._entries.append(entry)
