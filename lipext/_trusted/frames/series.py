"""One column that is in memory, whichever library holds it.

A *series* is a NumPy array of one dimension if NumPy has its dtype, or else a narwhals series.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Literal, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from lipext._trusted.frames import values
from lipext._types import Index

Series: TypeAlias = Any
#: What a dtype says. An "object" column must be asked for the types that it holds.
Kind: TypeAlias = Literal["number", "flag", "time", "text", "category", "object", "other"]

_NUMPY_KINDS: dict[str, Kind] = {
    **dict.fromkeys("iuf", "number"),
    **dict.fromkeys("mM", "time"),
    **dict.fromkeys("UST", "text"),
    "b": "flag",
    "O": "object",
}
#: NumPy converts objects of these types as `values.as_float` does, and far more quickly.
_PLAIN_NUMBERS = {float, int, bool, np.float64, np.float32, np.int64, type(None)}


def as_series(column: Any) -> Series:
    """Return a NumPy, pandas, polars or pyarrow column as a series, without copying it."""
    if isinstance(column, nw.Series):
        return column
    if isinstance(column, np.ma.MaskedArray):
        if column.dtype.kind in "OUS":
            return np.where(np.ma.getmaskarray(column), np.array(None), column.data.astype(object))
        return column
    dtype: Any = getattr(column, "dtype", None)
    if isinstance(dtype, np.dtype):
        return np.asarray(column)
    if hasattr(dtype, "fill_value"):  # pandas would choose the dtype by whether there are gaps.
        fits = dtype.subtype.kind not in "biu" or not values.is_missing(dtype.fill_value)
        return np.asarray(column, dtype=dtype.subtype if fits else object)
    if hasattr(dtype, "pyarrow_dtype") or dtype is None:
        column = _plain_arrow(column)
    series = nw.from_native(column, series_only=True)
    # A time of day is the time since midnight. Python's own type cannot hold nanoseconds.
    return series.cast(nw.Int64).cast(nw.Duration("ns")) if series.dtype == nw.Time else series


def _plain_arrow(column: Any) -> Any:
    """Return a chunked array that converts to NumPy whatever it holds.

    It has no encodings, views, extension types or times of day.
    """
    import pyarrow
    import pyarrow.compute

    if hasattr(column, "iloc"):
        column = pyarrow.array(column)
    if isinstance(column, pyarrow.Array):
        column = pyarrow.chunked_array([column])
    kind, types = column.type, pyarrow.types
    if isinstance(kind, pyarrow.BaseExtensionType):
        stored = [chunk.storage for chunk in column.chunks]
        return _plain_arrow(pyarrow.chunked_array(stored, kind.storage_type))
    if types.is_dictionary(kind):  # pyarrow's `to_numpy` would lose its nulls.
        decoded = [_plain_arrow(chunk.dictionary).take(chunk.indices) for chunk in column.chunks]
        chunks = [chunk for part in decoded for chunk in part.chunks]
        return pyarrow.chunked_array(chunks, _plain_arrow(pyarrow.nulls(0, kind.value_type)).type)
    if types.is_run_end_encoded(kind):
        return _plain_arrow(pyarrow.compute.run_end_decode(column))
    if types.is_time(kind):  # Python's own type cannot hold nanoseconds.
        return column.cast(f"int{kind.bit_width}").cast("int64").cast(pyarrow.duration(kind.unit))
    if types.is_float16(kind):
        return column.cast(pyarrow.float32())
    if str(kind) == "binary_view" or types.is_fixed_size_binary(kind):
        return column.cast(pyarrow.large_binary())
    return column.cast(pyarrow.large_string()) if str(kind) == "string_view" else column


def declared_levels(series: Series) -> tuple[Any, ...] | None:
    """Return the values that a pandas categorical dtype or a polars Enum declares."""
    dtype = None if isinstance(series, np.ndarray) else getattr(series.to_native(), "dtype", None)
    if not hasattr(getattr(dtype, "categories", None), "shape"):
        return None
    levels = tuple(dtype.categories.to_list())  # type: ignore[union-attr]
    # Dask lists none, or this mark, if it could only learn the categories by reading the data.
    return None if not levels or "__UNKNOWN_CATEGORIES__" in levels else levels


def kind_of(series: Series) -> Kind:
    """Return what the dtype alone says."""
    dtype = series.dtype
    if isinstance(dtype, np.dtype):
        return _NUMPY_KINDS.get(dtype.kind, "other")
    if declared_levels(series) is not None:
        return "category"
    if dtype in (nw.String, nw.Binary, nw.Categorical, nw.Enum):
        return "text"
    if dtype == nw.Boolean:
        return "flag"
    if dtype.is_numeric():
        return "number"
    if dtype.is_temporal():
        return "time"
    return "other" if dtype.is_nested() else "object"


@np.errstate(all="ignore")
def kinds_held(series: Series) -> set[values.ValueKind]:
    """Return the kinds of the objects in a series, blanks apart."""
    array = series if isinstance(series, np.ndarray) else series.to_numpy()
    return {
        values.kind_of_type(kind)
        for kind in set(map(type, array))
        if kind is not type(None)
        and any(type(item) is kind and not values.is_missing(item) for item in array)
    }


@np.errstate(all="ignore")
def as_numbers(series: Series, name: str) -> NDArray[Any]:
    """Return real numbers, with NaN for blanks. Times count in days."""
    if isinstance(series, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(series), np.nan, as_numbers(series.data, name))
    kind = kind_of(series)
    if kind in ("text", "category"):
        items, codes = distinct(series)
        return _objects_as_floats(items, name)[codes]
    if not isinstance(series, np.ndarray):
        # Arrow refuses to cast a large integer. Its conversion to NumPy rounds it alike.
        is_arrow_integer = series.dtype.is_integer() and series.implementation.is_pyarrow()
        if kind in ("number", "flag") and not (is_arrow_integer or series.dtype.is_float()):
            series = series.cast(nw.Float64)
        series = series.to_numpy()
    if series.dtype.kind in "mM":
        return values.days(series)
    if series.dtype.kind not in "biuf":
        return _objects_as_floats(series, name)
    if series.dtype.itemsize > 8:
        largest = np.finfo(np.float64).max
        return np.where(np.isinf(series), series, series.clip(-largest, largest)).astype(np.float64)
    return np.asarray(series)


def _objects_as_floats(items: Sequence[Any], name: str) -> NDArray[np.float64]:
    types = set(map(type, items))
    if types <= _PLAIN_NUMBERS:
        with suppress(OverflowError):
            return np.array(items, dtype=np.float64)
    if any(issubclass(kind, str | bytes) for kind in types):
        raise ValueError(f"{name} holds strings, not numbers")
    try:
        return np.array([values.as_float(item) for item in items], dtype=np.float64)
    except (TypeError, ValueError):
        raise other_objects(name) from None


def other_objects(name: str) -> TypeError:
    """Return the refusal of objects that are not data, in the words that scikit-learn checks."""
    return TypeError(
        f"{name} holds other objects: each argument must be a string, a date or a real number"
    )


@np.errstate(all="ignore")
def distinct(series: Series) -> tuple[list[Any], Index]:
    """Return the different values, of which some may be blanks, and each row's place among them."""
    if isinstance(series, np.ma.MaskedArray):
        items, codes = distinct(series.data)
        return [*items, None], np.where(np.ma.getmaskarray(series), len(items), codes)
    if isinstance(series, np.ndarray):
        return _distinct_in_array(series)
    if series.implementation.is_pandas() and not series.dtype.is_temporal():
        native = series.to_native()
        if getattr(native.dtype, "storage", None) == "python":
            # pandas 2 stops comparing these at a NUL, so one record could rename the others.
            return _distinct_in_array(native.to_numpy())
        codes, found = native.factorize()
        return [*found.tolist(), None], np.where(codes < 0, len(found), codes)
    if series.dtype in (nw.Categorical, nw.Enum):
        series = series.cast(nw.String)
    present = series.drop_nulls()  # With a null, NumPy would get integers as floats.
    if len(present) == 0:
        return [None], np.zeros(len(series), dtype=np.intp)
    if series.dtype == nw.String:
        items = present.unique().to_list()
        found = present.replace_strict(
            items, [*range(len(items))], return_dtype=nw.Int64
        ).to_numpy()
    elif series.dtype in (nw.Int128, nw.UInt128):
        items, found = _distinct_objects(present.to_list())
    else:
        items, found = _distinct_in_array(present.to_numpy())
    places = np.full(len(series), len(items), dtype=np.intp)
    places[~series.is_null().to_numpy()] = found
    return [*items, None], places


def _distinct_in_array(array: NDArray[Any]) -> tuple[list[Any], Index]:
    if array.dtype.kind in "biufmM":
        found, codes = np.unique(array, return_inverse=True)
        return list(found) if array.dtype.kind in "mM" else found.tolist(), codes
    return _distinct_objects(array.tolist())


def _distinct_objects(items: list[Any]) -> tuple[list[Any], Index]:
    if not set(map(type, items)) <= {str, bytes, int, float, type(None)}:
        items = [values.comparable(item) for item in items]
    places: dict[Any, int] = {}
    try:
        codes = np.array([places.setdefault(item, len(places)) for item in items], np.intp)
    except TypeError:
        raise other_objects("a column") from None
    return list(places), codes
