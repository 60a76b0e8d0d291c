"""Dates, times, periods and durations as days. No value is too far away to be counted."""

import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lipext._types import Array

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
