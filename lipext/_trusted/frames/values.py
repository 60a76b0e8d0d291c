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

from lipext._trusted.arrays import nearest_float
from lipext._trusted.frames.times import as_days

ValueKind = Literal["number", "time", "text", "other"]

_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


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
        return as_days(value)
    return nearest_float(value)


def comparable(value: Any) -> Any:
    """Return the value in a form that can be hashed, and that equals only what is read alike."""
    if is_missing(value):
        return None
    if isinstance(value, np.generic) and value.dtype.kind in "biuf":
        return value.item()  # NumPy rounds an integer to compare it, and fails against a Decimal.
    if isinstance(value, datetime.time):
        return value.replace(tzinfo=None)
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        # Within one zone, the two passes through the hour when clocks go back compare as equal.
        if hasattr(value, "tz_convert"):
            return value.tz_convert(datetime.UTC)
        return value.replace(tzinfo=datetime.timezone(value.utcoffset() or datetime.timedelta()))
    return value


def as_text(value: Any) -> str:
    """Return the spelling by which a value is matched, without letter case or stray spaces."""
    if isinstance(value, bytes):
        value = value.decode("utf-8", "surrogateescape")
    elif not isinstance(value, str):
        value = _spelled(value)
    return " ".join(unicodedata.normalize("NFKC", value).casefold().split())


def _spelled(value: Any) -> str:
    """Spell equal values alike, such as 3, 3.0 and Decimal("3.00")."""
    kind = kind_of_type(type(value))
    if kind == "time":
        return f"day {as_days(value)!r}"
    if kind != "number":
        return str(value)
    number = as_float(value)
    return repr(int(value) if abs(number) <= 2**64 and value == int(value) else number)
