"""Single values as numbers or as text, by rules that look at no other record.

Unlike NumPy's and Python's own conversions, these never quote a value in an error.
"""

import datetime
import math
import unicodedata
from decimal import Decimal
from enum import Enum
from typing import Any, Literal
from uuid import UUID

import numpy as np
from numpy.typing import NDArray

from lipext._types import Array
from lipext._validation import nearest_float

ValueKind = Literal["number", "time", "text", "other"]

_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_TICKS_IN_A_DAY = {unit: 86_400 * 1000**i for i, unit in enumerate(("s", "ms", "us", "ns"))}
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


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


def kind_of_type(kind: type) -> ValueKind:
    """Return what objects of this type are read as."""
    if issubclass(kind, _TIMES) or hasattr(kind, "to_timestamp"):
        return "time"
    if issubclass(kind, str | bytes):
        return "text"
    if hasattr(kind, "__float__") and not issubclass(kind, np.complexfloating):
        return "number"
    return "text" if issubclass(kind, UUID | Enum) else "other"


def as_float(value: Any) -> float:
    """Return a number or a time as a float. What is finite stays so, however large it is."""
    if is_missing(value):
        return math.nan
    if kind_of_type(type(value)) == "time":
        return _as_days(value)
    return nearest_float(value)


def as_text(value: Any) -> str:
    """Return the spelling by which a value is matched, without letter case or stray spaces."""
    if isinstance(value, bytes):
        value = value.decode("utf-8", "surrogateescape")
    elif not isinstance(value, str):
        value = _spelled(value)
    return " ".join(unicodedata.normalize("NFKC", value).casefold().split())


def days(times: NDArray[Any]) -> Array:
    """Return dates as days since 1970, and durations as days. The unit changes no bit of them."""
    unit, multiple = np.datetime_data(times.dtype)
    if unit not in _TICKS_IN_A_DAY or multiple != 1:
        unit = unit if unit in _TICKS_IN_A_DAY else "ns" if unit in ("ps", "fs", "as") else "s"
        times = times.astype(f"{times.dtype.kind}8[{unit}]")
    whole, rest = np.divmod(times.astype(np.int64), _TICKS_IN_A_DAY[unit])
    return np.where(np.isnat(times), np.nan, whole + rest / _TICKS_IN_A_DAY[unit])


def _as_days(value: Any) -> float:
    if hasattr(value, "to_timestamp"):  # A period counts as its start.
        value = value.to_timestamp()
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


def _spelled(value: Any) -> str:
    """Spell equal values alike, such as 3, 3.0 and Decimal("3.00")."""
    kind = kind_of_type(type(value))
    if kind == "time":
        return f"day {_as_days(value)!r}"
    if kind != "number":
        return str(value)
    number = as_float(value)
    return repr(int(value) if abs(number) <= 2**64 and value == int(value) else number)
