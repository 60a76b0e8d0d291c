"""Where a budget's charges are recorded: in memory, or in an SQLite file that processes share.

A charge reads the sum and adds its row in one write transaction, which reaches the disk before the
fit begins. So concurrent charges take turns, and a kill leaves a charge either whole or absent.
"""

import hashlib
import json
import os
import sqlite3
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from lipext._errors import BudgetExceededError, LedgerError
from lipext._trusted.silence import fork_safe_lock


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
    """An `Account` that holds no connection, so that it can be pickled, and opened anywhere."""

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
