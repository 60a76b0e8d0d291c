"""Levels, labels and column names as JSON. Strings, finite numbers and booleans stand as they are.

Any other value is an object with one key, its type. One of an unknown type is saved as its text,
by which a level is still recognised. Reading a value runs no code of the file's choosing.
"""

import datetime
import math
import numbers
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from importlib import import_module
from typing import Any

import numpy as np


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
    return _encode_standard(value)


def _encode_standard(value: Any) -> Any:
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
    return str(value)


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
    if not isinstance(item, dict):
        return item
    ((kind, content),) = item.items()
    return _DECODERS[kind](content)


def _pandas() -> Any:
    try:
        return import_module("pandas")
    except ImportError:
        raise ImportError("this model has levels of pandas' types: install pandas") from None


_DECODERS: dict[str, Callable[[Any], Any]] = {
    "numpy": lambda pair: np.int64(pair[1]).astype(pair[0]),
    "float": float,
    "tuple": decode_value,
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": lambda parts: datetime.timedelta(*parts),
    "bytes": bytes.fromhex,
    "decimal": Decimal,
    "fraction": Fraction,
    "interval": lambda parts: _pandas().Interval(*decode_value(parts)),
    "timestamp": lambda text: _pandas().Timestamp(text),
    "pandas_timedelta": lambda item: _pandas().Timedelta(decode_value(item)),
    "period": lambda pair: _pandas().Period(ordinal=int(pair[0]), freq=pair[1]),
}
