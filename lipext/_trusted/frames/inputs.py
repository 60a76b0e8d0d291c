"""The containers that users pass: their shapes, names and columns. No value is read here."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from sklearn.exceptions import DataConversionWarning
from sklearn.utils import check_array

from lipext._trusted import matrices
from lipext._trusted.frames.series import Series, as_series
from lipext._trusted.tables import is_dask


def is_frame(data: Any) -> bool:
    """Tell whether `data` is a pandas, polars, pyarrow or Dask table."""
    return hasattr(type(data), "columns") and getattr(data, "ndim", 2) == 2


def as_matrix(X: Any) -> Any:
    """Return a frame, or a NumPy, CSR or Dask array of two dimensions, copied only if need be."""
    X = _native(X, "X")
    if is_frame(X):
        if width(X) == 0:
            raise ValueError("X has 0 feature(s) while a minimum of 1 is required")
        return X
    if isinstance(X, Sequence):
        X = _from_rows(X)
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
    if is_dask(X):  # Blocks take the declared form, since their own could depend on the records.
        return X.map_blocks(_in_form, is_sparse(X), meta=_declared(X))
    return _in_form(X, is_sparse(X))


def is_sparse(X: Any) -> bool:
    """Tell whether a matrix is sparse, or a Dask array that declares sparse blocks."""
    return bool(sparse.issparse(_declared(X) if is_dask(X) and not is_frame(X) else X))


def _declared(array: Any) -> Any:
    from dask.array.utils import meta_from_array

    return meta_from_array(array)


def _in_form(block: Any, is_sparse: bool) -> Any:
    """A sparse block is made canonical before it is cut or joined to another."""
    if not sparse.issparse(block):
        return sparse.csr_array(block) if is_sparse else block
    return matrices.canonical(block) if is_sparse else matrices.canonical(block).toarray()


def _from_rows(rows: Sequence[Any]) -> Any:
    with suppress(ValueError):
        X = _as_objects(rows)
        if X.ndim != 1 or not any(map(np.ndim, X)):
            return X
    raise ValueError("X is ragged: its rows differ in length")


@np.errstate(all="ignore")
def _as_objects(items: Sequence[Any]) -> Any:
    """Keep each value as it is. Any other dtype would be read from the values, and round some."""
    if any(issubclass(kind, np.ndarray) for kind in set(map(type, items))):
        # NumPy would drop a row's mask, and turn some of its dates into integers.
        items = [list(item) if np.ndim(item) else item for item in items]
    return np.asarray(items, dtype=object)


def as_vector(data: Any, name: str, *, warn: bool = True) -> Any:
    """Return a series or a Dask collection of one dimension."""
    data = _native(data, name)
    if sparse.issparse(data):
        raise TypeError(f"{name} must be dense")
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

        return pandas.Series(data.to_flat_index() if hasattr(data, "to_flat_index") else data)
    if hasattr(data, "to_list") or isinstance(data, np.ma.MaskedArray):
        return data
    return _as_objects(data) if isinstance(data, Sequence) else np.asarray(data)


def _native(data: Any, name: str) -> Any:
    data = nw.to_native(data, pass_through=True)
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
    """Warn where pandas would pair rows by their index otherwise than we do by their position."""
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
