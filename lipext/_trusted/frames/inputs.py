"""The containers that users pass: their shapes, names and columns. No value is converted."""

import warnings
from collections import Counter
from collections.abc import Sequence
from itertools import chain
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from sklearn.exceptions import DataConversionWarning
from sklearn.utils import check_array

from lipext._trusted.frames import values
from lipext._trusted.frames.series import Series, as_series, labels_of, objects
from lipext._trusted.tables import is_dask
from lipext._trusted.tables.containers import declares_sparse, in_form, unwrapped

#: Lists that are nested more deeply than this are objects.
_MOST_AXES = 16


def is_frame(data: Any) -> bool:
    """Tell whether `data` is a pandas, polars, pyarrow or Dask table."""
    return hasattr(type(data), "columns") and getattr(data, "ndim", 2) == 2


def is_list(data: Any) -> bool:
    """Tell whether `data` is a list or the like, which has no dtype."""
    return isinstance(data, Sequence) and not isinstance(data, str | bytes)


def as_matrix(X: Any, lenient: bool = False) -> Any:
    """Return a frame, or a NumPy, CSR or Dask array of two dimensions, copied only if need be."""
    X = native(X, "X")
    if is_frame(X):
        if width(X) == 0:
            raise ValueError("X has 0 feature(s) while a minimum of 1 is required")
        return X
    if is_list(X):
        X = from_lists(X, "X", lenient)
    elif not (is_dask(X) or sparse.issparse(X) or isinstance(X, np.ma.MaskedArray)):
        X = np.asarray(X)
    if X.dtype.kind == "c":
        raise ValueError("Complex data not supported")
    if X.ndim != 2:
        raise ValueError(
            f"Expected 2D array, got {X.ndim}D array instead. Reshape your data with "
            "X.reshape(-1, 1) if it has a single feature, or X.reshape(1, -1) for a single sample"
        )
    if X.shape[1] == 0:  # This raises in scikit-learn's words, and must not tell the size.
        check_array(np.empty((1, 0)), input_name="X")
    return in_form(X, is_sparse(X))


def is_sparse(X: Any) -> bool:
    """Tell whether a matrix is sparse, or a Dask array that declares sparse blocks."""
    return declares_sparse(X) if is_dask(X) and not is_frame(X) else bool(sparse.issparse(X))


def from_lists(items: Sequence[Any], name: str, lenient: bool) -> Any:
    """Return nested lists as an array of objects, in the shape that most of them have.

    Any other dtype would be read from the values, and round some. A row of another length is
    refused, or in a `lenient` reading is a row of blanks.
    """
    shape = [len(items)]
    while len(shape) < _MOST_AXES and (types := set(filter(_holds_rows, set(map(type, items))))):
        candidates = (item if type(item) in types else None for item in items)
        rows = values.each(_entries, candidates, None)
        lengths = Counter(-1 if row is None else len(row) for row in rows)
        length = max(sorted(lengths), key=lengths.__getitem__)
        if length < 0:
            break
        if len(lengths) > 1 and not lenient:
            raise ValueError(f"{name} is ragged: its rows differ in length")
        blank = [None] * length
        items = [*chain.from_iterable(row if row and len(row) == length else blank for row in rows)]
        shape.append(length)
    return objects(items).reshape(shape)


def _holds_rows(kind: type) -> bool:
    if issubclass(kind, str | bytes | np.generic):
        return False
    return issubclass(kind, Sequence) or hasattr(kind, "__array__")


def _entries(row: Any) -> list[Any] | None:
    """NumPy would drop a row's mask, and turn some of its dates into integers."""
    if row is None or type(row) is list:
        return row
    return list(row if isinstance(row, Sequence | np.ma.MaskedArray) else np.asarray(row))


def as_vector(data: Any, name: str, *, warn: bool = True, lenient: bool = False) -> Any:
    """Return a series or a Dask collection of one dimension."""
    data = native(data, name)
    if sparse.issparse(data):
        raise TypeError(f"{name} must be dense")
    if is_dask(data) and not hasattr(data, "index"):
        data = in_form(data, is_sparse=False)
    elif is_list(data):
        data = from_lists(data, name, lenient)
    if is_frame(data):
        shape: tuple[int, ...] = (0, width(data))
    elif is_dask(data) or hasattr(data, "to_pylist"):
        shape = getattr(data, "shape", (0,))
    else:
        data = _with_shape(data)
        shape = data.shape
    if shape[1:] == (1,) and warn:
        warnings.warn(
            f"A column-vector {name} was passed when a 1d array was expected. Please change the "
            f"shape of {name} to (n_samples,), for example using ravel().",
            DataConversionWarning,
            stacklevel=3,
        )
    if shape[1:] == (1,):
        data = data[data.columns[0]] if is_frame(data) and is_dask(data) else _columns(data)[0]
    elif len(shape) != 1:
        raise ValueError(f"{name} should be a 1d array, with one entry for each row of X")
    if getattr(getattr(data, "dtype", None), "kind", None) == "c":
        raise ValueError("Complex data not supported")
    return data if is_dask(data) else as_series(data)


def _with_shape(data: Any) -> Any:
    if hasattr(data, "isna") and not hasattr(data, "iloc"):  # A pandas array or index.
        import pandas

        data = labels_of(data) if hasattr(data, "to_flat_index") else data
        return pandas.Series(data, dtype=data.dtype)  # pandas would infer one for objects.
    if hasattr(data, "to_list") or isinstance(data, np.ma.MaskedArray):
        return data
    return np.asarray(data)


def native(data: Any, name: str) -> Any:
    """Return the container inside any wrapper, and refuse one whose rows are yet to be fetched."""
    data = unwrapped(nw.to_native(data, pass_through=True), name)
    if is_dask(data) and hasattr(type(data), "to_series"):  # An index.
        import pandas

        empty = pandas.Series([], dtype=data.dtype)
        data = data.map_partitions(
            labels_of, meta=empty, enforce_metadata=False, transform_divisions=False
        )
    if hasattr(type(data), "collect_schema") and not hasattr(data, "shape"):
        raise TypeError(f"{name} is a lazy frame; pass {name}.collect()")
    if nw.dependencies.is_pyarrow_table(data) or not hasattr(type(data), "num_columns"):
        return data
    import pyarrow

    return pyarrow.Table.from_batches([data])


def width(X: Any) -> int:
    """Return the number of columns."""
    return len(X.columns) if is_frame(X) else int(X.shape[1])


def names_of(X: Any) -> tuple[Any, ...]:
    """Return the columns' names. An array's are their positions."""
    if not is_frame(X):
        return tuple(range(width(X)))
    return tuple(X.columns if hasattr(X, "iloc") else nw.from_native(X).columns)


def columns_of(X: Any) -> list[Series]:
    """Return the columns of a dense table that is in memory."""
    return [as_series(column) for column in _columns(X)]


def _columns(X: Any) -> list[Any]:
    if not is_frame(X):
        return [X[:, position] for position in range(width(X))]
    return [column.to_native() for column in nw.from_native(X, eager_only=True).iter_columns()]


def header(data: Any) -> Any:
    """Return something in memory with the names and dtypes of `data`."""
    if not is_dask(data) and not sparse.issparse(data):
        return data
    if not hasattr(data, "index"):
        return np.empty((0, *data.shape[1:]), data.dtype)
    import pandas

    if not is_frame(data):
        return pandas.Series([], dtype=data.dtype)
    empty = {position: pandas.Series([], dtype=dtype) for position, dtype in enumerate(data.dtypes)}
    return pandas.DataFrame(empty).set_axis(data.columns, axis=1)


def check_alignment(X: Any, **others: Any) -> None:
    """Warn where pandas would pair rows by their index otherwise than we do by their position.

    This reads the indexes, so a fit calls it only under nan_policy="raise".
    """
    for name, other in others.items():
        if not all(hasattr(data, "iloc") and not is_dask(data) for data in (X, other)):
            continue
        ours, theirs = X.index, other.index
        if ours.nlevels != theirs.nlevels or len(ours) != len(theirs) or ours.equals(theirs):
            continue
        if ours.isin(theirs).all() and theirs.isin(ours).all():
            warnings.warn(
                f"The index of {name} is that of X in another order, but rows are paired by "
                f"position. Pass {name}.loc[X.index] to pair them by index, or {name}.to_numpy() "
                "if the order is right.",
                UserWarning,
                stacklevel=3,
            )
