"""Exact accounting of ε over several fits: in memory, or in an SQLite file that processes share.

A charge reads the sum and adds its row in one write transaction, which reaches the disk before the
fit begins. So concurrent charges take turns, and a kill leaves a charge either whole or absent.
"""

import hashlib
import json
import math
import os
import sqlite3
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

from lipext._errors import BudgetExceededError, LedgerError
from lipext._trusted.noise.arithmetic import round_down
from lipext._trusted.silence import fork_safe_lock
from lipext._validation import positive


class Entry(NamedTuple):
    """One charge, exactly."""

    time: datetime
    amount: Fraction
    label: str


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
        """Return the charges so far, in the order in which they were made."""
        return list(self._entries)

    def spent(self) -> Fraction:
        """Return their sum."""
        return self._spent

    def check_open(self) -> None:
        """Raise if this object may not add a charge."""
        if self._process != os.getpid():
            raise BudgetExceededError(
                "this Budget is a copy that was pickled or sent to another process, so it refuses "
                "to spend: the original would not see the charge. Fit in the process that made "
                "the Budget (n_jobs=1, or joblib's threading backend), or keep the budget in a "
                "file with Budget(epsilon, ledger=path)"
            )

    def add(self, decide: Callable[[Fraction], Entry]) -> None:
        """Record `decide(spent)`, unless it raises. No other charge comes between the two."""
        self.check_open()  # Before the lock, which a forked child may have inherited held.
        with self._lock:
            entry = decide(self._spent)
            self._spent += entry.amount
            self._entries.append(entry)


#: The version of the schema.
_FORMAT = 1
#: How long a charge waits for another process's lock before it is refused.
_WAIT_SECONDS = 60.0
_SCHEMA = """
CREATE TABLE budget (format INTEGER, identity TEXT, total TEXT, checksum TEXT);
CREATE TABLE charges (number INTEGER PRIMARY KEY, time TEXT, epsilon TEXT, label TEXT);
"""

#: SQLite's record of its locks must not cross a fork, so no connection is open during one.
_CONNECTION_LOCK = fork_safe_lock()

_Row = tuple[Any, ...]


@dataclass
class LedgerFile:
    """Charges in a file. It holds no connection, so it can be pickled and opened anywhere."""

    path: str
    total: Fraction
    #: What this object has seen of the file. They expose one that was replaced or rolled back.
    identity: str | None = None
    count: int = 0

    @staticmethod
    def open(path: str | os.PathLike[str], total: Fraction) -> "LedgerFile":
        """Check the ledger at `path`, after making it if nothing is there."""
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"ledger must be the path of a file, not {type(path).__name__}")
        if os.fspath(path) in ("", ":memory:"):
            raise ValueError("ledger must be the path of a file; leave it out to stay in memory")
        ledger = LedgerFile(os.path.realpath(os.path.expanduser(path)), total)
        if not os.path.exists(ledger.path):
            ledger._create()
        ledger.entries()
        return ledger

    def entries(self) -> list[Entry]:
        with self._transaction("DEFERRED") as connection:
            rows = self._verified_rows(connection)
        return [Entry(datetime.fromisoformat(t), Fraction(e), label) for _, t, e, label in rows]

    def spent(self) -> Fraction:
        return sum((entry.amount for entry in self.entries()), Fraction(0))

    def check_open(self) -> None:
        """Every copy may charge, since all of them write to one file."""

    def add(self, decide: Callable[[Fraction], Entry]) -> None:
        with self._transaction("IMMEDIATE") as connection:
            rows = self._verified_rows(connection)
            entry = decide(sum((Fraction(epsilon) for _, _, epsilon, _ in rows), Fraction(0)))
            rows.append((len(rows) + 1, entry.time.isoformat(), str(entry.amount), entry.label))
            connection.execute("INSERT INTO charges VALUES (?, ?, ?, ?)", rows[-1])
            checksum = _checksum(self.identity, str(self.total), rows)
            connection.execute("UPDATE budget SET checksum = ?", (checksum,))
            connection.execute("COMMIT")
            self.count = len(rows)

    def _create(self) -> None:
        """Make the file appear whole or not at all, so that an empty one is known to be damaged."""
        identity, total = uuid.uuid4().hex, str(self.total)
        draft = Path(f"{self.path}.{identity}")
        try:
            with _CONNECTION_LOCK, closing(sqlite3.connect(draft)) as connection, connection:
                connection.executescript(_SCHEMA)
                row = (_FORMAT, identity, total, _checksum(identity, total, []))
                connection.execute("INSERT INTO budget VALUES (?, ?, ?, ?)", row)
            _publish(draft, self.path)
        except FileExistsError:
            pass  # Another process was first.
        except (OSError, sqlite3.Error) as error:
            raise LedgerError(
                f"the ledger {self.path} cannot be created ({error}). Its folder must exist and "
                "be writable"
            ) from error
        finally:
            if os.path.exists(draft):
                draft.unlink()

    @contextmanager
    def _transaction(self, kind: str) -> Iterator[sqlite3.Connection]:
        """Yield a connection in a transaction, which is undone unless the caller commits it."""
        address = f"{Path(self.path).as_uri()}?mode=rw"  # This mode never makes a new file.
        try:
            with (
                _CONNECTION_LOCK,
                closing(
                    sqlite3.connect(address, timeout=_WAIT_SECONDS, isolation_level=None, uri=True)
                ) as connection,
            ):
                connection.execute("PRAGMA synchronous = EXTRA")
                connection.execute("PRAGMA fullfsync = ON")
                connection.execute(f"BEGIN {kind}")
                yield connection
        except (sqlite3.Error, UnicodeDecodeError) as error:
            raise self._refusal(self._cause(error)) from error

    def _verified_rows(self, connection: sqlite3.Connection) -> list[_Row]:
        if connection.execute("PRAGMA integrity_check").fetchall() != [("ok",)]:
            raise self._refusal("is damaged: it fails SQLite's integrity check")
        heads = connection.execute("SELECT format, identity, total, checksum FROM budget")
        if len(found := heads.fetchall()) != 1 or found[0][0] != _FORMAT:
            raise self._refusal("is damaged, or was written by a later version of lipext")
        _, identity, total, checksum = found[0]
        query = "SELECT number, time, epsilon, label FROM charges ORDER BY number"
        rows = connection.execute(query).fetchall()
        if checksum != _checksum(identity, total, rows):
            raise self._refusal("is damaged: its charges do not match their checksum")
        if Fraction(total) != self.total:
            raise self._refusal(
                f"has a total epsilon of {float(Fraction(total))}, not {float(self.total)}, and a "
                "total cannot be changed"
            )
        if self.identity not in (None, identity) or len(rows) < self.count:
            raise self._refusal("was replaced by another, or by an older copy of itself")
        self.identity, self.count = identity, len(rows)
        return rows

    def _cause(self, error: Exception) -> str:
        name = getattr(error, "sqlite_errorname", "")
        if not os.path.exists(self.path):
            return "is missing"
        if name.startswith("SQLITE_BUSY"):
            return f"stayed locked by another process for {_WAIT_SECONDS:g} seconds"
        if name.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_FULL", "SQLITE_IOERR")):
            return f"cannot be opened or written ({error})"
        return f"is damaged, or is not a lipext ledger ({error})"

    def _refusal(self, cause: str) -> LedgerError:
        return LedgerError(f"the ledger {self.path} {cause}. It was left as it was")


def _publish(draft: Path, path: str) -> None:
    """Give the draft's contents the name `path`, or raise `FileExistsError`."""
    try:
        os.link(draft, path)
    except OSError:  # Some file systems have no links. A rival may then refuse a partial file.
        with open(path, "xb") as file:
            file.write(draft.read_bytes())


def _checksum(identity: Any, total: Any, rows: list[_Row]) -> str:
    """SQLite checks its own structure, but would not notice a changed digit or a deleted row."""
    return hashlib.sha256(json.dumps([identity, total, rows], default=repr).encode()).hexdigest()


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
        self._account: MemoryAccount | LedgerFile = (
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
