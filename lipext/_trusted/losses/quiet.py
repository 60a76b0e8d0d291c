"""Silence for one thread: a warning from the user's code could reveal the record that caused it."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import cast

import numpy as np

_SILENT = ContextVar("silent", default=False)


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
