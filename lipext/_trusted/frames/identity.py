"""When two values are the same person, level or label. No third value has a say in that.

Python's `==` will not do. It holds between values that are read differently, such as 1 and 1+0j,
it is not transitive among NumPy's numbers or among dates, and an object may claim to equal any.
"""

import datetime
from collections.abc import Hashable
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID

import numpy as np

from lipext._trusted.frames import values

#: Python compares any two values of these very types exactly.
_EXACT = {str, bytes, int, bool, float, Decimal, Fraction}


@dataclass(frozen=True, eq=False, repr=False)
class Tagged:
    """A value that is compared by its `key`, and only with those that have the same `tag`."""

    tag: type | str | None
    key: Hashable
    value: Any

    def __hash__(self) -> int:
        try:
            return hash((self.tag, self.key))
        except Exception:
            return 0

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, Tagged) and (self.tag, self.key) == (other.tag, other.key)
        except Exception:
            return False


def identity(value: Any) -> Hashable:
    """Return what stands for a value in a set, or None for a blank. An unhashable one raises."""
    if values.is_missing(value):
        return None
    if type(value) in _EXACT:
        return value
    kind = values.kind_of_type(type(value))
    if kind in values.TIMES:
        return Tagged(kind, (values.as_days(value), _nanoseconds(value)), value)
    if isinstance(value, np.floating):
        is_double = value.itemsize <= 8 or np.isinf(value)
        return float(value) if is_double else Fraction(*value.as_integer_ratio())
    if isinstance(value, np.integer | np.bool_):
        return np.generic.item(value)
    for base, copy in ((str, str.__str__), (bytes, bytes.__bytes__), (int, int.__int__)):
        if isinstance(value, base):
            return copy(value)  # type: ignore[arg-type]
    if isinstance(value, float):
        return float.__float__(value)
    if isinstance(value, UUID):
        return UUID(int=int(value.int))
    if isinstance(value, tuple):
        return tuple(map(identity, value))
    hash(value)
    return Tagged(type(value), value, value)


def _nanoseconds(time: Any) -> int:
    """Return the nanoseconds past the microsecond, which a number of days is too coarse for."""
    if isinstance(time, datetime.datetime | datetime.timedelta) and hasattr(time, "to_numpy"):
        time = time.to_numpy()
    is_fine = isinstance(time, np.generic) and time.dtype.name.endswith("[ns]")
    return int(time.astype(np.int64)) % 1000 if is_fine else 0
