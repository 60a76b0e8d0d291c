"""Turns arguments and records into float64 arrays, entry by entry. No message quotes an entry.

A data set is brought into memory for the solvers that need all records at once.
Dask fields are computed together, so that their rows stay paired.
"""

import math
import numbers
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from lipext._trusted.tables.containers import is_dask, require_rows, unwrapped
from lipext._types import Array


def nearest_float(value: Any) -> float:
    """Return a number as a float. What is finite stays so, however large it is."""
    try:
        number = float(value)
    except OverflowError:
        number = math.inf if value > 0 else -math.inf
    if math.isinf(number) and isinstance(value, numbers.Number) and value != number:
        return math.copysign(sys.float_info.max, number)
    return number


def refuse_sparse(name: str, value: Any) -> None:
    if hasattr(type(value), "toarray"):
        raise TypeError(f"{name} is sparse; pass {name}.toarray()")


def finite_array(name: str, value: Any, ndim: int | None = None) -> Array:
    """Return `value` as a read-only C-ordered float64 array, copied only if it must be."""
    refuse_sparse(name, value)
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        raise ValueError(f"{name} has masked (missing) entries; fill or drop them")
    try:
        raw = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} is ragged: its rows differ in length") from None
    if raw.dtype.kind not in "biufO":
        kind = raw.dtype.type.__name__.rstrip("_")  # A text dtype's name has the longest length.
        raise TypeError(f"{name} must hold real numbers, but its dtype is {kind}")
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


def finite_vector(name: str, value: Any, dim: int) -> Array:
    """Return `value` as a finite vector with `dim` entries."""
    array = finite_array(name, value)
    if array.shape != (dim,):
        raise ValueError(f"{name} must have shape ({dim},) to match the domain, got {array.shape}")
    return array


def column_names(field: Any) -> list[Any]:
    """Return a frame's names, which may repeat, or none for an array."""
    is_arrow = hasattr(type(field), "column_names")  # A pandas column may have this name too.
    return list(field.column_names if is_arrow else getattr(field, "columns", ()))


def field_shape(field: Any) -> str:
    """Return a field's shape for a message, with n for the number of rows, which may be secret."""
    return f"(n, {', '.join(map(str, field.shape[1:]))})" if len(field.shape) > 1 else "(n,)"


def shaped_fields(data: Sequence[Any]) -> tuple[Any, ...]:
    """Return the fields of a data set, each with a shape and as many rows. Arrays are not read."""
    if len(data) == 0:
        raise ValueError("no data given: pass one array for each field of a record, such as X, y")
    data = [unwrapped(field, f"data[{i}]") for i, field in enumerate(data)]
    fields = tuple(
        field if hasattr(field, "shape") else finite_array(f"data[{i}]", field)
        for i, field in enumerate(data)
    )
    for i, field in enumerate(fields):
        if len(field.shape) == 0:
            raise ValueError(f"data[{i}] is a scalar; it needs one row for each record")
        if not isinstance(field.shape[0], numbers.Integral):
            raise TypeError(f"data[{i}] is lazy; compute it first, or use an estimator")
    if len({field.shape[0] for field in fields}) > 1:
        raise ValueError("the data arrays have mismatched lengths")
    return fields


def in_memory(fields: tuple[Any, ...], grouped: bool) -> tuple[Any, ...]:
    """Compute the Dask arrays among the results of `shaped_fields`."""
    if not any(map(is_dask, fields)):
        return fields
    from lipext._trusted.tables.cluster import computed

    return shaped_fields(computed(fields, others=grouped))


def record_arrays(
    data: Sequence[Any], grouped: bool = False, *, allow_empty: bool = False
) -> tuple[Array, ...]:
    """Return the arrays of a data set, in which record i is row i of every array."""
    fields = in_memory(shaped_fields(data), grouped)
    if not allow_empty:
        require_rows(fields[0].shape[0])
    return tuple(_finite_field(f"data[{i}]", field) for i, field in enumerate(fields))


def _finite_field(name: str, field: Any) -> Array:
    """As `finite_array`, but a frame's error names the first column at fault."""
    try:
        return finite_array(name, field)
    except (TypeError, ValueError):
        columns = column_names(field)
        for column in (each for each in columns if columns.count(each) == 1):
            try:
                finite_array(name, field[column])
            except (TypeError, ValueError) as error:
                raise type(error)(f"{error} (column {column!r})") from None
        raise
