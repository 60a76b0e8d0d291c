"""Where a budget's charges are kept: in memory, or in an SQLite file that processes share.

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
from decimal import Decimal
from fractions import Fraction
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from lipext._errors import BudgetExceededError, LedgerError
from lipext._trusted.silence import fork_safe_lock
from lipext._types import Neighbors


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


#: The version of the schema. A reader of format 1 refuses this one, and so cannot mistake its
#: relation. A file of format 1 is read as it is, and rewritten by its next charge.
_FORMAT = 2
#: How long a charge waits for another process's lock before it is refused.
_WAIT_SECONDS = 60.0
_HEAD_TABLE = """CREATE TABLE budget (
    format INTEGER, identity TEXT, total TEXT, neighbors TEXT, spent TEXT, chain TEXT, checksum TEXT
)"""
_CHARGES_TABLE = """CREATE TABLE charges (
    number INTEGER PRIMARY KEY, time TEXT, epsilon TEXT, label TEXT
)"""
_CHARGES = "SELECT number, time, epsilon, label FROM charges ORDER BY number"
_MISMATCH = "is damaged: its charges do not match their checksum"

#: SQLite's record of its locks must not cross a fork, so no connection is open during one.
_CONNECTION_LOCK = fork_safe_lock()

_Row = tuple[Any, ...]


class _Head(NamedTuple):
    """All that a charge needs to know of a file, however many came before it."""

    identity: str
    total: str
    neighbors: str
    #: The sum of the charges.
    spent: str = "0"
    #: Their checksum, which each charge extends: the next is `_checksum(chain, row)`.
    chain: str = ""


@dataclass
class LedgerFile:
    """Charges in a file. It holds no connection, so it can be pickled and opened anywhere."""

    path: str
    total: Fraction
    neighbors: Neighbors
    #: What this object has seen of the file. They expose one that was replaced or rolled back.
    identity: str | None = None
    count: int = 0

    @staticmethod
    def open(path: str | os.PathLike[str], total: Fraction, neighbors: Neighbors) -> "LedgerFile":
        """Check the ledger at `path`, after making it if nothing is there."""
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"ledger must be the path of a file, not {type(path).__name__}")
        if os.fspath(path) in ("", ":memory:"):
            raise ValueError("ledger must be the path of a file; leave it out to stay in memory")
        ledger = LedgerFile(os.path.realpath(os.path.expanduser(path)), total, neighbors)
        if not os.path.exists(ledger.path):
            ledger._create()
        ledger.entries()
        return ledger

    def entries(self) -> list[Entry]:
        """Return the charges, after checking the whole file."""
        with self._transaction("DEFERRED") as connection:
            head = self._verified_head(connection)
            rows = self._all_rows(connection)
        if reduce(_checksum, rows, "") != head.chain:
            raise self._refusal(_MISMATCH)
        return [Entry(datetime.fromisoformat(t), from_text(e), label) for _, t, e, label in rows]

    def spent(self) -> Fraction:
        with self._transaction("DEFERRED") as connection:
            return from_text(self._verified_head(connection).spent)

    def check_open(self) -> None:
        """Every copy may charge, since all of them write to one file."""

    def add(self, decide: Callable[[Fraction], Entry]) -> None:
        with self._transaction("IMMEDIATE") as connection:
            head = self._verified_head(connection)
            entry = decide(spent := from_text(head.spent))
            row = (self.count + 1, entry.time.isoformat(), as_text(entry.amount), entry.label)
            connection.execute("INSERT INTO charges VALUES (?, ?, ?, ?)", row)
            chain = _checksum(head.chain, row)
            _write(connection, head._replace(spent=as_text(spent + entry.amount), chain=chain), row)
            connection.execute("COMMIT")
            self.count += 1

    def _create(self) -> None:
        """Make the file appear whole or not at all, so that an empty one is known to be damaged."""
        head = _Head(uuid.uuid4().hex, as_text(self.total), self.neighbors)
        draft = Path(f"{self.path}.{head.identity}")
        try:
            with _CONNECTION_LOCK, closing(sqlite3.connect(draft)) as connection, connection:
                _write(connection, head, None)
                connection.execute(_CHARGES_TABLE)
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
        # With its slashes escaped, SQLite takes no part of a UNC path for a host, which it refuses.
        # This mode never makes a new file.
        address = f"file:{quote(os.fsencode(self.path), safe='')}?mode=rw"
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

    def _verified_head(self, connection: sqlite3.Connection) -> _Head:
        """Check the sum and the last charge, at a cost that does not grow with the file."""
        last = connection.execute(f"{_CHARGES} DESC LIMIT 1").fetchone()
        match connection.execute("SELECT * FROM budget").fetchall():
            case [(1, identity, total, checksum)]:
                head = self._head_of_format_1(connection, identity, total, checksum)
            case [(2, identity, total, neighbors, spent, chain, checksum)]:
                head = _Head(identity, total, neighbors, spent, chain)
                if checksum != _checksum(head, last):
                    raise self._refusal(_MISMATCH)
            case _:
                raise self._refusal("is damaged, or was written by a later version of lipext")
        if from_text(head.total) != self.total:
            raise self._refusal(
                f"has a total epsilon of {float(from_text(head.total))}, not {float(self.total)}, "
                "and a total cannot be changed"
            )
        if head.neighbors != self.neighbors:
            raise self._refusal(
                f"has neighbors={head.neighbors!r}, not {self.neighbors!r}, and that cannot be "
                "changed"
            )
        count = 0 if last is None else last[0]
        if self.identity not in (None, head.identity) or count < self.count:
            raise self._refusal("was replaced by another, or by an older copy of itself")
        self.identity, self.count = head.identity, count
        return head

    def _head_of_format_1(
        self, connection: sqlite3.Connection, identity: str, total: str, checksum: str
    ) -> _Head:
        """Work out the head of a file that has no sum, and one checksum of everything."""
        rows = self._all_rows(connection)
        if checksum != _checksum(identity, total, rows):
            raise self._refusal(_MISMATCH)
        spent = sum((from_text(epsilon) for _, _, epsilon, _ in rows), Fraction(0))
        return _Head(identity, total, "replace", as_text(spent), reduce(_checksum, rows, ""))

    def _all_rows(self, connection: sqlite3.Connection) -> list[_Row]:
        if connection.execute("PRAGMA integrity_check").fetchall() != [("ok",)]:
            raise self._refusal("is damaged: it fails SQLite's integrity check")
        return connection.execute(_CHARGES).fetchall()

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


def _write(connection: sqlite3.Connection, head: _Head, last: _Row | None) -> None:
    """Write the head in today's format, whichever the file had."""
    connection.execute("DROP TABLE IF EXISTS budget")
    connection.execute(_HEAD_TABLE)
    row = (_FORMAT, *head, _checksum(head, last))
    connection.execute("INSERT INTO budget VALUES (?, ?, ?, ?, ?, ?, ?)", row)


def _publish(draft: Path, path: str) -> None:
    """Give the draft's contents the name `path`, or raise `FileExistsError`."""
    try:
        os.link(draft, path)
    except OSError:  # Some file systems have no links. A rival may then refuse a partial file.
        with open(path, "xb") as file:
            file.write(draft.read_bytes())


def _checksum(*parts: Any) -> str:
    """SQLite checks its own structure, but would not notice a changed digit or a deleted row."""
    return hashlib.sha256(json.dumps(parts, default=repr).encode()).hexdigest()


def as_text(amount: Fraction) -> str:
    """Return `str(amount)`, even beyond the 4,300 digits that Python allows an integer's text."""
    return f"{Decimal(amount.numerator)}/{Decimal(amount.denominator)}".removesuffix("/1")


def from_text(text: str) -> Fraction:
    """Undo `as_text`."""
    numerator, _, denominator = text.partition("/")
    return Fraction(int(Decimal(numerator)), int(Decimal(denominator or 1)))
