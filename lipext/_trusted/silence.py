"""Silence during a solve: a warning or a native message could reveal the record that caused it.

`quiet` ignores one thread's Python warnings. `held_back` catches what native code writes to
standard error, which `sys.stderr` cannot intercept. Locks guard the state that dependencies share.
"""

import os
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import IO, cast

import numpy as np


def fork_safe_lock() -> "threading.RLock":
    """Return a re-entrant lock that a forked child never inherits from another thread."""
    lock = threading.RLock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )
    return lock


#: CVXPY numbers its objects with a counter that is not safe across threads.
CVXPY_LOCK = fork_safe_lock()


_SILENT = ContextVar("silent", default=False)
_STDERR = 2  # The file descriptor.


class _MatchesWhileSilent(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return _SILENT.get()


class _Silenced(Warning, metaclass=_MatchesWhileSilent):
    """The category of every warning inside `quiet`, and of none outside."""


class _SharedFilter:
    """Keeps the filter that ignores `_Silenced` first in line while any thread needs it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if not warnings.filters or warnings.filters[0][2] is not _Silenced:
                warnings.simplefilter("ignore", _Silenced)

    def __exit__(self, *_: object) -> None:
        with self._lock, suppress(ValueError):  # Other code may have reset the filters.
            self._users -= 1
            if self._users == 0:
                cast(list, warnings.filters).remove(("ignore", None, _Silenced, None, 0))


_FILTER = _SharedFilter()


@contextmanager
def quiet() -> Iterator[None]:
    """Ignore this thread's warnings and floating-point errors, whatever the user's filters say.

    `warnings.catch_warnings` swaps a global list, so threads undo each other's changes. Here they
    share one filter, which has no effect on a thread that is outside the block.
    """
    token = _SILENT.set(True)
    try:
        with _FILTER, np.errstate(all="ignore"):
            yield
    finally:
        _SILENT.reset(token)


class _Diversion:
    """File descriptor 2 belongs to the process, so all threads share one diversion of it."""

    def __init__(self) -> None:
        self._lock = fork_safe_lock()
        self._users = 0
        self._discard = False
        self._original = -1
        self._held: IO[bytes] | None = None
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._leave_to_parent)

    @contextmanager
    def held_back(self) -> Iterator[None]:
        """Delay standard error while any thread is in such a block; drop it if one fails.

        So other threads' messages arrive late, and are lost only along with a failure's.
        """
        with self._lock:
            if not self._users:
                self._divert()
            self._users += 1
        failed = True
        try:
            yield
            failed = False
        finally:
            with self._lock:
                self._users -= 1
                self._discard |= failed
                if not self._users:
                    self._restore()

    def _divert(self) -> None:
        self._discard = False
        try:
            self._original = os.dup(_STDERR)
        except OSError:  # The process has no standard error.
            return
        try:
            self._held = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        except OSError:
            self._held = open(os.devnull, "r+b", buffering=0)  # noqa: SIM115
        os.dup2(self._held.fileno(), _STDERR)

    def _restore(self) -> None:
        held, self._held = self._held, None
        if held is None:
            return
        os.dup2(self._original, _STDERR)
        os.close(self._original)
        with held, suppress(OSError):
            if not self._discard and held.tell():
                held.seek(0)
                with open(_STDERR, "wb", closefd=False) as stream:
                    stream.write(held.read())

    def _leave_to_parent(self) -> None:
        """A forked child has none of the threads that would end the diversion."""
        self._users, self._discard = 0, True
        self._restore()


held_back = _Diversion().held_back
