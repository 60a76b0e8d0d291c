"""How to measure, slice and join each kind of container that can be a field of a table."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from lipext._trusted import matrices
from lipext._types import Index

#: The same rows of each field of a record, such as (X, y).
Fields: TypeAlias = tuple[Any, ...]

#: The entries that a sparse row is taken to hold. The true number depends on the records.
_SPARSE_WIDTH = 32


def is_dask(field: Any) -> bool:
    """Tell whether `field` is a Dask collection, without importing Dask."""
    return hasattr(type(field), "__dask_graph__")


def unwrapped(data: Any, name: str) -> Any:
    """Return the values without the labels of their rows, and refuse what is no table."""
    xarray = sys.modules.get("xarray")
    if xarray and isinstance(data, xarray.DataArray | xarray.Variable):
        return data.data
    if xarray and isinstance(data, xarray.Dataset):
        raise TypeError(f"{name} is an xarray Dataset; pass columns of {name}.to_dataframe()")
    if type(data).__name__ == "DuckDBPyRelation":
        raise TypeError(
            f"{name} is a DuckDB query, whose rows have no fixed order in which to pair them. Run "
            "one query for all the fields, with .df() or .pl(), and pass columns of its result"
        )
    if hasattr(type(data), "read_next_batch"):
        raise TypeError(f"{name} is a stream of Arrow batches; pass {name}.read_all()")
    if is_dask(data) and hasattr(type(data), "dtypes"):
        # Pickling joins a column's dictionaries, and pyarrow then garbles those of half floats.
        dtypes = data.dtypes if data.ndim == 2 else [data.dtype]
        if any("dictionary<values=halffloat" in str(dtype) for dtype in dtypes):
            raise TypeError(
                f"{name} has an Arrow dictionary of 16-bit floats, which Dask cannot carry "
                "unchanged; store that column as float32"
            )
    return without_index(data)


def without_index(data: Any) -> Any:
    """Return a pandas series or frame with its rows numbered, and anything else as it is.

    The labels of the rows belong to the records. A series searches them for any attribute that it
    lacks, so one label could answer a library's question, or raise an error that quotes it.
    """
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(data, pandas.Series | pandas.DataFrame):
        data = data.copy(deep=False)
        data.index = pandas.RangeIndex(len(data))
    return data


def plain_arrow(column: Any) -> Any:
    """Return a chunked array that converts to NumPy whatever it holds.

    It has no encodings, views, extension types or times of day.
    """
    import pyarrow
    import pyarrow.compute

    if hasattr(column, "iloc"):
        column = pyarrow.array(column.array)
    if isinstance(column, pyarrow.Array):
        column = pyarrow.chunked_array([column])
    kind, types = column.type, pyarrow.types
    if isinstance(kind, pyarrow.BaseExtensionType):
        stored = [chunk.storage for chunk in column.chunks]
        plain = plain_arrow(pyarrow.chunked_array(stored, kind.storage_type))
        return plain.cast(pyarrow.bool_()) if kind.extension_name == "arrow.bool8" else plain
    if types.is_dictionary(kind):  # pyarrow's `to_numpy` would lose its nulls.
        decoded = [plain_arrow(chunk.dictionary).take(chunk.indices) for chunk in column.chunks]
        chunks = [chunk for part in decoded for chunk in part.chunks]
        return pyarrow.chunked_array(chunks, plain_arrow(pyarrow.nulls(0, kind.value_type)).type)
    if types.is_run_end_encoded(kind):
        return plain_arrow(pyarrow.compute.run_end_decode(column))
    if types.is_time(kind):  # Python's own type cannot hold nanoseconds.
        return column.cast(f"int{kind.bit_width}").cast("int64").cast(pyarrow.duration(kind.unit))
    if str(kind) == "binary_view" or types.is_fixed_size_binary(kind):
        return column.cast(pyarrow.large_binary())
    return column.cast(pyarrow.large_string()) if str(kind) == "string_view" else column


def declares_sparse(array: Any) -> bool:
    """Tell whether a Dask array says that its blocks are sparse."""
    from dask.array.utils import meta_from_array

    return bool(sparse.issparse(meta_from_array(array)))


def in_form(array: Any, is_sparse: bool) -> Any:
    """Return an array as dense, or as canonical CSR. A Dask array's blocks all take that form.

    Their own could depend on the records. They take it before they are cut or joined.
    """
    if is_dask(array):
        empty = np.empty((0,) * array.ndim, array.dtype)
        return array.map_blocks(in_form, is_sparse, meta=in_form(empty, is_sparse))
    if sparse.issparse(array):
        array = matrices.canonical(array) if array.ndim == 2 else array
        return array if is_sparse else array.toarray()
    if is_sparse and np.ma.isMaskedArray(array):
        array = np.where(np.ma.getmaskarray(array), np.nan, array.data)
    if is_sparse:
        return sparse.csr_array(array)
    return array if np.ma.isMaskedArray(array) else np.asarray(array)


def length(field: Any) -> int:
    """Return the number of rows of a local field."""
    return field.shape[0] if sparse.issparse(field) else len(field)


def common_length(lengths: Sequence[int]) -> int:
    """Return the number of rows that all fields share."""
    if len(set(lengths)) > 1:
        raise ValueError(
            "the data has inconsistent numbers of samples: its fields differ in length"
        )
    return lengths[0]


def require_rows(size: int) -> None:
    """Refuse a table of no rows. This is only for callers to whom the size is public."""
    if size == 0:
        raise ValueError("the data is empty: it has no records (found 0 sample(s))")


def width(field: Any) -> int:
    """Return about how many entries a row holds, from the schema alone."""
    if sparse.issparse(field):
        return min(math.prod(field.shape[1:]), _SPARSE_WIDTH)
    if getattr(field, "ndim", None) == 1:  # A series would search its labels for "columns".
        return 1
    if hasattr(field, "columns"):
        return len(field.columns)
    return math.prod(getattr(field, "shape", ())[1:])


def rows(field: Any, which: slice | Index) -> Any:
    """Select rows by position."""
    if isinstance(field, np.ndarray) and not np.ma.isMaskedArray(field):
        array = np.asarray(field)
        # `take` is the quicker, but would first copy an array that is not contiguous.
        if isinstance(which, slice) or not (array.flags.c_contiguous and array.flags.aligned):
            return array[which]
        return array.take(which, axis=0)
    if isinstance(field, sparse.csr_array) and isinstance(which, slice):
        return _consecutive(field, *which.indices(field.shape[0])[:2])
    return getattr(field, "iloc", field)[which]


def _consecutive(field: Any, start: int, stop: int) -> Any:
    """SciPy's own slice tests the column of every entry."""
    ends = field.indptr[start : stop + 1]
    entries = slice(ends[0], ends[-1])
    parts = field.data[entries], field.indices[entries], ends - ends[0]
    return sparse.csr_array(parts, shape=(stop - start, *field.shape[1:]))


@dataclass(frozen=True, repr=False, eq=False)
class Picked:
    """Some rows of a local field, which are not copied until they are gathered."""

    field: Any
    positions: range | Index

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, which: slice | Index) -> "Picked":
        own = self.positions
        if isinstance(which, slice):
            return Picked(self.field, own[which])
        return Picked(self.field, own.start + which if isinstance(own, range) else own[which])

    def gathered(self) -> Any:
        own = self.positions
        return rows(self.field, slice(own.start, own.stop) if isinstance(own, range) else own)


def concatenate(pieces: Sequence[Any]) -> Any:
    """Join consecutive slices of one field."""
    first = pieces[0]
    if len(pieces) == 1:
        return first
    if sparse.issparse(first):
        return sparse.vstack(pieces, format="csr")
    if hasattr(first, "iloc"):
        import pandas

        if first.ndim == 1:
            return pandas.concat(_with_shared_levels(pieces))
        frames = [piece.copy(deep=False) for piece in pieces]
        for place in np.flatnonzero(first.dtypes == "category").tolist():
            columns = _with_shared_levels([piece.iloc[:, place] for piece in pieces])
            for frame, column in zip(frames, columns, strict=True):
                frame.isetitem(place, column.array)
        return pandas.concat(frames)
    return (np.ma if any(map(np.ma.isMaskedArray, pieces)) else np).concatenate(pieces)


def _with_shared_levels(columns: Sequence[Any]) -> Sequence[Any]:
    """Give categorical columns one dtype, with each level as it is.

    Dask's partitions list only the levels that they hold. pandas would join them as plain values
    if one record made those lists differ, and so change how all the others are read.
    """
    import pandas

    dtypes = [column.dtype for column in columns]
    if any(dtype != "category" for dtype in dtypes) or all(dtype == dtypes[0] for dtype in dtypes):
        return columns
    places: dict[Any, int] = {}
    moves = [
        np.array([*(places.setdefault(x, len(places)) for x in dtype.categories.to_numpy()), -1])
        for dtype in dtypes
    ]
    levels = pandas.Index(list(places), dtype=object, tupleize_cols=False)
    return [
        pandas.Series(pandas.Categorical.from_codes(move[own.cat.codes], levels), name=own.name)
        for move, own in zip(moves, columns, strict=True)
    ]
