"""Everything that a piece of code says, by any route."""

import ctypes
import logging
import os
import sys
import tempfile
import warnings
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout

from lipext import SmallSampleWarning

_CONSTANT = "so the model is a constant"


@contextmanager
def captured():
    """Make warnings errors, and yield a list that ends up holding the lines that were emitted.

    It catches Python's streams, file descriptors 1 and 2, on which compiled solvers write, and log
    records of every level. Two messages are left out, since they follow from public and released
    values alone: that n·ε is too small, and that the released model is a constant.
    """
    lines = []
    with tempfile.TemporaryFile("a+", buffering=1) as file:
        try:
            with ExitStack() as stack:
                stack.enter_context(_descriptors_to(file))
                stack.enter_context(redirect_stdout(file))
                stack.enter_context(redirect_stderr(file))
                stack.enter_context(_logs_to(file))
                stack.enter_context(warnings.catch_warnings(action="error"))
                warnings.simplefilter("ignore", SmallSampleWarning)
                yield lines
        finally:
            file.seek(0)
            lines += [line for line in file.read().splitlines() if _CONSTANT not in line]


@contextmanager
def _descriptors_to(file):
    _flush()
    originals = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    try:
        for descriptor in originals:
            os.dup2(file.fileno(), descriptor)
        yield
    finally:
        _flush()
        for descriptor, original in originals.items():
            os.dup2(original, descriptor)
            os.close(original)


def _flush():
    sys.stdout.flush()
    sys.stderr.flush()
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)


@contextmanager
def _logs_to(file):
    """Write down each record as it is made, since some loggers do not pass theirs to the root."""
    make, level = logging.getLogRecordFactory(), logging.root.level

    def make_and_write(*arguments, **options):
        record = make(*arguments, **options)
        print(f"{record.name}: {record.getMessage()}", file=file)
        return record

    logging.setLogRecordFactory(make_and_write)
    logging.root.setLevel(1)
    try:
        yield
    finally:
        logging.root.setLevel(level)
        logging.setLogRecordFactory(make)
