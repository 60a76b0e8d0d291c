"""Brings a data set into memory as arrays, for the solvers that need all records at once.

Dask fields are computed together, so that their rows stay paired.
"""

import numbers
from collections.abc import Sequence
from typing import Any

from lipext._trusted.arrays import finite_array
from lipext._trusted.tables.containers import is_dask
from lipext._types import Array


def shaped_fields(data: Sequence[Any], quote_lengths: bool = True) -> tuple[Any, ...]:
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


def record_arrays(data: Sequence[Any], grouped: bool = False) -> tuple[Array, ...]:
    """Return the arrays of a data set, in which record i is row i of every array."""
    fields = shaped_fields(data, quote_lengths=not grouped)
    if any(map(is_dask, fields)):
        from lipext._trusted.tables.cluster import computed

        fields = shaped_fields(computed(fields, others=grouped), quote_lengths=not grouped)
    return tuple(finite_array(f"data[{i}]", field) for i, field in enumerate(fields))
