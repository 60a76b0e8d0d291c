"""Locks around the state that our dependencies keep for the whole process."""

import os
import threading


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
