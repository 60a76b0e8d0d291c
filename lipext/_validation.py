"""Checks of the user's arguments. Messages name the cause and never quote a record."""

import math
import numbers
import sys
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from lipext._types import Array


def real(name: str, value: Any) -> float:
    """Return `value` as a finite float."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return `value` as a finite float above zero."""
    number = real(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {value}")
    return number


def non_negative(name: str, value: Any) -> float:
    """Return `value` as a finite float that is zero or more."""
    number = real(name, value)
    if number < 0:
        raise ValueError(f"{name} must not be negative, got {value}")
    return number


def epsilon(value: Any) -> float:
    """Return the user's ε, within the range where a plan's numbers cannot overflow."""
    number = positive("epsilon", value)
    if not 1e-12 <= number <= 1e15:
        raise ValueError(f"epsilon must lie between 1e-12 and 1e15, got {value}")
    return number


def probability(name: str, value: Any) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    number = real(name, value)
    if not 0 < number < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value}")
    return number


def count(name: str, value: Any) -> int:
    """Return `value` as an integer of at least 1."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}")
    if int(value) < 1:
        raise ValueError(f"{name} must be at least 1, got {value}")
    return int(value)


def jobs(value: Any) -> None:
    """Check `n_jobs`, which follows joblib."""
    if value is None:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"n_jobs must be an integer or None, not {type(value).__name__}")
    if value == 0:
        raise ValueError("n_jobs must not be 0; use 1 for no workers or -1 for one on each core")


def instance(name: str, value: Any, kind: type, example: str) -> None:
    """Check that `value` is of the given kind."""
    if not isinstance(value, kind):
        found = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"{name} must be a {kind.__name__} such as {example}, not {found}")


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value`, which must be one of the strings in `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def settle(value: Any, check: Callable[[str, Any], Any], *names: str) -> None:
    """Check the named fields of a frozen dataclass, and store them in the checked form.

    A NumPy integer would overflow inside a Fraction, and a list could be changed afterwards.
    """
    for name in names:
        object.__setattr__(value, name, check(name, getattr(value, name)))


def sequence(name: str, value: Any) -> tuple[Any, ...]:
    """Return a list or tuple as a tuple."""
    if not isinstance(value, list | tuple):
        raise TypeError(f"{name} must be a tuple, not {type(value).__name__}")
    return tuple(value)


def nearest_float(value: Any) -> float:
    """Return a number as a float. What is finite stays so, however large it is."""
    try:
        number = float(value)
    except OverflowError:
        number = math.inf if value > 0 else -math.inf
    if math.isinf(number) and isinstance(value, numbers.Number) and value != number:
        return math.copysign(sys.float_info.max, number)
    return number


def finite_array(name: str, value: Any, ndim: int | None = None) -> Array:
    """Return `value` as a read-only C-ordered float64 array, copied only if it must be."""
    if hasattr(value, "toarray"):
        raise TypeError(f"{name} is sparse; pass {name}.toarray()")
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        raise ValueError(f"{name} has masked (missing) entries; fill or drop them")
    try:
        raw = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} is ragged: its rows differ in length") from None
    if raw.dtype.kind not in "biufO":
        raise TypeError(f"{name} must hold real numbers, but its dtype is {raw.dtype.name}")
    try:
        with np.errstate(all="ignore"):
            if raw.dtype.kind == "O" or raw.dtype.itemsize > 8:
                raw = np.frompyfunc(nearest_float, 1, 1)(raw)
            array = np.asarray(raw, dtype=np.float64, order="C").view()
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must hold real numbers, but has text, missing values (NaN) or other objects"
        ) from None
    if ndim is not None and array.ndim != ndim:
        raise ValueError(f"{name} must have {ndim} dimension(s), got shape {array.shape}")
    if array.size and not (np.isfinite(array.min()) and np.isfinite(array.max())):
        raise ValueError(f"{name} contains {'NaN' if np.isnan(array).any() else 'infinity'}")
    array.flags.writeable = False
    return array


def vector(name: str, value: Any, dim: int) -> Array:
    """Return `value` as a finite vector with `dim` entries."""
    array = finite_array(name, value)
    if array.shape != (dim,):
        raise ValueError(f"{name} must have shape ({dim},) to match the domain, got {array.shape}")
    return array


def field_shape(field: Any) -> str:
    """Return a field's shape for a message, with n for the number of rows, which may be secret."""
    return f"(n, {', '.join(map(str, field.shape[1:]))})" if len(field.shape) > 1 else "(n,)"


def shaped(data: Sequence[Any], quote_lengths: bool = True) -> tuple[Any, ...]:
    """Return the fields of a data set, each with a shape and as many rows. Arrays are not read."""
    if len(data) == 0:
        raise ValueError("no data given: pass one array for each field of a record, such as X, y")
    fields = tuple(
        field if hasattr(field, "shape") else finite_array(f"data[{i}]", field)
        for i, field in enumerate(data)
    )
    for i, field in enumerate(fields):
        if len(field.shape) == 0:
            raise ValueError(f"data[{i}] is a scalar; it needs one row for each record")
        if not isinstance(field.shape[0], numbers.Integral):
            raise TypeError(f"data[{i}] is lazy; compute it first, or use an estimator")
    lengths = [field.shape[0] for field in fields]
    if len(set(lengths)) > 1:
        quoted = f": {lengths} rows" if quote_lengths else ""
        raise ValueError(f"the data arrays have mismatched lengths{quoted}")
    if lengths[0] == 0:
        raise ValueError("the data is empty: it has no records")
    return fields


def records(data: Sequence[Any], grouped: bool = False) -> tuple[Array, ...]:
    """Return the arrays of a data set, in which record i is row i of every array."""
    from lipext._trusted.tables.containers import is_dask

    fields = shaped(data, quote_lengths=not grouped)
    if any(map(is_dask, fields)):
        from lipext._trusted.tables.gathering import in_memory

        fields = shaped(in_memory(fields, others=grouped), quote_lengths=not grouped)
    return tuple(finite_array(f"data[{i}]", field) for i, field in enumerate(fields))
