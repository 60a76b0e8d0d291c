"""Single values as numbers or as text, by rules that look at no other record.

Unlike NumPy's and Python's own conversions, these never quote a value in an error.
Dates, times, periods and durations become days, however far away they are.
"""

import datetime
import math
import unicodedata
from collections.abc import Callable, Iterable
from decimal import Decimal
from enum import Enum
from typing import Any, Literal, TypeVar
from uuid import UUID

import numpy as np
from numpy.typing import NDArray

from lipext._trusted.arrays import nearest_float
from lipext._trusted.silence import quiet
from lipext._types import Array

Result = TypeVar("Result")

_TICKS_IN_A_DAY = {
    "D": 1,
    "h": 24,
    "m": 1440,
    "min": 1440,
    **{unit: 86_400 * 1000**i for i, unit in enumerate(("s", "ms", "us", "ns"))},
}
#: The calendar repeats itself after a cycle of 400 years, which has this many days.
_DAYS_IN_A_CYCLE = 146_097
#: The number of each longer unit in a cycle.
_TICKS_IN_A_CYCLE = {"Y": 400, "Q": 1600, "M": 4800, "W": 20_871, "B": 5 * 20_871}
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


def days(times: NDArray[Any]) -> Array:
    """Return dates as days since 1970, and durations as days. The unit changes no bit of them."""
    unit, multiple = np.datetime_data(times.dtype)
    kind, ticks = times.dtype.kind, times.astype(np.int64)
    if unit in _TICKS_IN_A_CYCLE:
        cycles, rest = np.divmod(ticks, _TICKS_IN_A_CYCLE[unit])
        found = days(rest.astype(times.dtype).astype(f"{kind}8[s]"))
        found += cycles * float(_DAYS_IN_A_CYCLE * multiple)
    elif unit in _TICKS_IN_A_DAY:
        whole, rest = np.divmod(ticks, _TICKS_IN_A_DAY[unit])
        carried, rest = np.divmod(rest * multiple, _TICKS_IN_A_DAY[unit])
        found = whole * float(multiple) + carried + rest / _TICKS_IN_A_DAY[unit]
    else:
        return days(times.astype(f"{kind}8[{'s' if unit == 'generic' else 'ns'}]"))
    return np.where(np.isnat(times), np.nan, found)


def as_days(value: Any) -> float:
    """Return `days` of one object. A period counts as its start."""
    if hasattr(value, "to_timestamp"):
        return _start(value)
    if hasattr(value, "to_numpy"):  # pandas keeps nanoseconds.
        value = value.to_numpy()
    if isinstance(value, np.generic):
        return float(days(np.array([value]))[0])
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(_EPOCH, value.replace(tzinfo=None))
    if isinstance(value, datetime.datetime):
        value = value.replace(tzinfo=value.tzinfo or datetime.UTC) - _EPOCH
    elif isinstance(value, datetime.date):
        value = value - _EPOCH.date()
    return float(value.days + (value.seconds * 10**6 + value.microseconds) / _TICKS_IN_A_DAY["us"])


def _start(period: Any) -> float:
    """pandas' own `to_timestamp` raises for a far period, and quotes it."""
    unit = period.freqstr.lstrip("0123456789").partition("-")[0]
    if unit in _TICKS_IN_A_DAY:
        whole, rest = divmod(period.ordinal, _TICKS_IN_A_DAY[unit])
        return float(whole + rest / _TICKS_IN_A_DAY[unit])
    cycles, rest = divmod(period.ordinal, _TICKS_IN_A_CYCLE[unit])
    near = type(period)(ordinal=rest, freq=period.freq)
    return float(cycles * _DAYS_IN_A_CYCLE + near.asfreq("D", "start").ordinal)


#: A time of day is a duration since midnight.
ValueKind = Literal["number", "date", "duration", "text", "other"]
TIMES: tuple[ValueKind, ...] = ("date", "duration")
#: What to call each kind in a message.
WORDS: dict[ValueKind, str] = {
    "text": "strings",
    "date": "dates",
    "duration": "durations",
    "number": "numbers",
    "other": "other objects",
}


class ArrowUUID(UUID):
    """A UUID from Arrow, which versions up to 0.2 read as its bytes."""


def each(function: Callable[[Any], Result], items: Iterable[Any], failed: Result) -> list[Result]:
    """Apply a function to each object. Whatever its methods do, none can raise or warn."""
    results = []
    with quiet():
        for item in items:
            try:
                results.append(function(item))
            except Exception:
                results.append(failed)
    return results


def is_missing(value: Any) -> bool:
    """Tell whether an object is None, NaN, NaT, masked or pandas.NA."""
    if isinstance(value, str):
        return False
    if value is None or value is np.ma.masked or type(value).__name__ == "NAType":
        return True
    if isinstance(value, Decimal):  # Comparing a signalling NaN raises.
        return value.is_nan()
    differs = value != value
    return differs is True or differs is np.True_


def is_empty(value: Any) -> bool:
    """Tell whether an object is a string of nothing but spaces."""
    return issubclass(type(value), str) and not str.strip(value)


def kind_of(value: Any) -> ValueKind | None:
    """Return what an object is read as, or None for a blank."""
    return None if is_missing(value) else kind_of_type(type(value))


def kind_of_type(kind: type) -> ValueKind:
    """Return what objects of this type are read as."""
    if issubclass(kind, datetime.date | np.datetime64) or hasattr(kind, "to_timestamp"):
        return "date"
    if issubclass(kind, datetime.time | datetime.timedelta | np.timedelta64):
        return "duration"
    if issubclass(kind, str | bytes):
        return "text"
    if hasattr(kind, "__float__") and not issubclass(kind, np.complexfloating):
        return "number"
    return "text" if issubclass(kind, UUID | Enum) else "other"


def as_float(value: Any) -> float:
    """Return a number or a time as a float. What is finite stays so, however large it is."""
    if is_missing(value):
        return math.nan
    if kind_of_type(type(value)) in TIMES:
        return as_days(value)
    return nearest_float(value)


def is_narrow(value: Any) -> bool:
    """Tell whether a number has less than double precision."""
    return type(value) in (np.float16, np.float32)


def as_text(value: Any, old_spelling: bool = False) -> str:
    """Return the spelling by which a value is matched, without letter case or stray spaces.

    Folding the case can undo a normal form, so Unicode's caseless match (D146) restores it.
    The buckets of a model from version 0.2 need the `old_spelling`, which did not.
    """
    if old_spelling and isinstance(value, ArrowUUID):
        value = value.bytes
    if isinstance(value, bytes):
        value = value.decode("utf-8", "surrogateescape")
    elif not isinstance(value, str):
        value = _spelled(value)
    if old_spelling or value.isascii():
        return " ".join(unicodedata.normalize("NFKC", value).casefold().split())
    folded = unicodedata.normalize("NFKD", unicodedata.normalize("NFD", value).casefold())
    return " ".join(unicodedata.normalize("NFKC", folded.casefold()).split())


def _spelled(value: Any) -> str:
    """Spell equal values alike, such as 3, 3.0 and Decimal("3.00")."""
    kind = kind_of_type(type(value))
    if kind in TIMES:
        return f"day {as_days(value)!r}"
    if kind != "number":
        return str(value)
    number = float(str(value)) if is_narrow(value) else as_float(value)
    return repr(int(value) if abs(number) <= 2**64 and value == int(value) else number)
