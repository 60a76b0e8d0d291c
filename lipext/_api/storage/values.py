"""Levels, labels and column names as JSON. Reading one runs no code of the file's choosing.

Strings, finite numbers and booleans stand as they are. Any other value is an object with one key,
its type. One of an unknown type is saved as its text.
"""

import datetime
import math
import numbers
import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from importlib import import_module
from typing import Any
from uuid import UUID

import numpy as np

from lipext._api.storage import shapes


@dataclass(frozen=True, eq=False, repr=False)
class Member:
    """Stands for a member of an Enum, whose class a file may not import, and equals that member."""

    kind: str
    name: str
    text: str

    @staticmethod
    def of(member: "Enum | Member") -> "Member":
        """Return what stands for `member`."""
        if isinstance(member, Member):
            return member
        return Member(type(member).__name__, str(member.name), str(member))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Enum | Member):
            return NotImplemented
        theirs = Member.of(other)
        return (self.kind, self.name) == (theirs.kind, theirs.name)

    def __hash__(self) -> int:
        return hash(self.name)  # As an Enum's is.

    def __repr__(self) -> str:
        return self.text


def encode_value(value: Any) -> Any:
    """Return one hashable value as JSON's types."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        return {"numpy": [value.dtype.str, str(value.astype(np.int64))]}
    if isinstance(value, np.generic):
        value = float(value) if value.dtype.kind == "f" else value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": repr(value)}
    if isinstance(value, tuple):
        return {"tuple": [encode_value(item) for item in value]}
    if type(value).__module__.startswith("pandas") and (found := _encode_pandas(value)):
        return found
    for kind in (datetime.datetime, datetime.date, datetime.time):
        if isinstance(value, kind):
            return {kind.__name__: value.isoformat()}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": [value.days, value.seconds, value.microseconds]}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, Decimal):
        return {"decimal": str(value)}
    if isinstance(value, numbers.Rational):
        return {"fraction": str(Fraction(value))}
    if isinstance(value, UUID):
        return {"uuid": str(value)}
    if isinstance(value, Enum | Member):
        member = Member.of(value)
        return {"enum": [member.kind, member.name, member.text]}
    return str(value)


def keeps_type(value: Any) -> bool:
    """Whether a file holds the value itself, and not merely its text."""
    if isinstance(value, tuple):
        return all(map(keeps_type, value))
    return isinstance(value, str) or not isinstance(encode_value(value), str)


def _encode_pandas(value: Any) -> dict[str, Any] | None:
    match type(value).__name__:
        case "Interval":
            return {"interval": [encode_value(value.left), encode_value(value.right), value.closed]}
        case "Timestamp":
            return {"timestamp": value.isoformat()}
        case "Timedelta":
            return {"pandas_timedelta": encode_value(value.to_numpy())}
        case "Period":
            return {"period": [str(value.ordinal), value.freqstr]}
    return None


def decode_value(item: Any) -> Any:
    """Invert `encode_value`. Version 1 wrote tuples as bare lists."""
    if isinstance(item, list):
        return tuple(map(decode_value, item))
    shapes.check(item, (None, bool, int, float, str, dict), "a level, label or name")
    if not isinstance(item, dict):
        return item
    if len(item) != 1:
        raise ValueError("a level, label or name does not have exactly one type")
    ((kind, content),) = item.items()
    shape, decode = _DECODERS[kind]
    shapes.check(content, shape, kind)
    return decode(content)


def decode_dtype(text: str, kinds: str) -> np.dtype[Any]:
    """Return a dtype of one of these kinds. That of text has no length, so it claims no memory."""
    found = re.fullmatch(r"[<>|]([biufOmM]\d{0,2}(\[\w+\])?|[US](?=\d+$))\d*", text)
    if found is None or text[1] not in kinds:
        raise ValueError(f"its dtype {text[:40]!r} is not one that lipext writes there")
    return np.dtype(found[1])


def _pandas() -> Any:
    try:
        return import_module("pandas")
    except ImportError:
        raise ImportError("this model has levels of pandas' types: install pandas") from None


def _numpy_time(dtype: str, ticks: str) -> Any:
    return np.int64(int(ticks)).astype(decode_dtype(dtype, "mM"))


def _period(ordinal: str, frequency: str) -> Any:
    return _pandas().Period(ordinal=int(ordinal), freq=frequency)


def _fraction(text: str) -> Fraction:
    """`Fraction` itself would work out a text such as "1e999999999"."""
    numerator, _, denominator = text.partition("/")
    return Fraction(int(numerator), int(denominator or 1))


#: For each type, the shape of its content, and the function that reads it.
_DECODERS: dict[str, tuple[Any, Callable[[Any], Any]]] = {
    "numpy": ([str], lambda pair: _numpy_time(*pair)),
    "float": (str, {"inf": np.inf, "-inf": -np.inf, "nan": np.nan}.__getitem__),
    "tuple": (list, decode_value),
    "datetime": (str, datetime.datetime.fromisoformat),
    "date": (str, datetime.date.fromisoformat),
    "time": (str, datetime.time.fromisoformat),
    "timedelta": ([float], lambda parts: datetime.timedelta(*parts)),
    "bytes": (str, bytes.fromhex),
    "decimal": (str, Decimal),
    "fraction": (str, _fraction),
    "uuid": (str, UUID),
    "enum": ([str], lambda parts: Member(*parts)),
    "interval": (list, lambda parts: _pandas().Interval(*decode_value(parts))),
    "timestamp": (str, lambda text: _pandas().Timestamp(text)),
    "pandas_timedelta": (dict, lambda item: _pandas().Timedelta(decode_value(item))),
    "period": ([str], lambda pair: _period(*pair)),
}
