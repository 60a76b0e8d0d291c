"""Runs the parts of a pass on all cores."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeAlias, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")
Combine: TypeAlias = Callable[[Iterable[Any]], Result]

#: More than a chunk's temporary arrays, and under the 32 MiB up to which glibc adapts.
_RECYCLED_BYTES = 30 * 2**20

# glibc keeps freed memory only up to the largest block that it has seen freed. Until then every
# temporary array is paged in afresh, which costs more than the arithmetic. This one is not touched.
np.empty(_RECYCLED_BYTES, dtype=np.uint8)


class _SerialBlas:
    """Holds BLAS to one thread while any pass runs, since each pass already fills the cores.

    The setting belongs to the process, so the first pass makes it and the last one undoes it.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._passes = 0
        self._limits = ExitStack()
        self._cores = 1

    @contextmanager
    def __call__(self) -> Iterator[int]:
        """Yield the number of threads that the user allows BLAS, which the pass then takes over."""
        with self._lock:
            if self._passes == 0:
                blas = _blas()
                # Some packages bundle a BLAS that was built without threads, hence the largest.
                allowed = max((each["num_threads"] for each in blas.info()), default=0)
                self._cores = allowed or os.cpu_count() or 1
                if self._cores > 1:
                    self._limits.enter_context(blas.limit(limits=1))
            self._passes += 1
        try:
            yield self._cores
        finally:
            with self._lock:
                self._passes -= 1
                if self._passes == 0:
                    self._limits.close()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.reset)


def map_on_threads(
    function: Callable[[int], Any], items: Sequence[int], combine: Combine[Result]
) -> Result:
    """Combine `function`'s results in order, as they come, whatever the number of threads."""
    with serial_blas() as cores:
        if min(cores, len(items)) <= 1:
            return combine(map(function, items))
        with ThreadPoolExecutor(min(cores, len(items))) as pool:
            return combine(pool.map(function, items))
