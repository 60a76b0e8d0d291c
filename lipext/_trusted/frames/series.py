"""One column that is in memory, whichever library holds it.

A *series* is a NumPy array of one dimension if NumPy has its dtype, or else a narwhals series.
"""

import datetime
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any, Literal, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from lipext._trusted.frames import values
from lipext._trusted.silence import quiet
from lipext._trusted.tables.containers import plain_arrow
from lipext._types import Index

Series: TypeAlias = Any
#: What a dtype says. An "object" column must be asked for the types that it holds.
Kind: TypeAlias = values.ValueKind | Literal["flag", "category", "object"]

_NUMPY_KINDS: dict[str, Kind] = {
    **dict.fromkeys("iuf", "number"),
    **dict.fromkeys("UST", "text"),
    "M": "date",
    "m": "duration",
    "b": "flag",
    "O": "object",
}
#: The dtypes of pandas and Arrow that narwhals does not know, by how their names start.
_NAMED_KINDS: dict[str, Kind] = {
    "period": "date",
    "date": "date",
    "decimal": "number",
    "large_binary": "text",
}
#: NumPy converts objects of these types as `values.as_float` does, and far more quickly.
_PLAIN_NUMBERS = {float, int, bool, np.float64, np.float32, np.int64, type(None)}
#: Two equal objects of one of these very types are read alike, and none of them runs other code.
_PLAIN = _PLAIN_NUMBERS | {str, bytes, np.str_, datetime.date}
#: The kinds of objects, in the order of their codes. None stands for a blank.
KINDS: tuple[values.ValueKind | None, ...] = (None, *values.WORDS)


def as_series(column: Any) -> Series:
    """Return a NumPy, pandas, polars or pyarrow column as a series, without copying it."""
    if isinstance(column, nw.Series):
        return column
    if isinstance(column, np.ma.MaskedArray):
        if column.dtype.kind == "O":
            return np.where(np.ma.getmaskarray(column), np.array(None), column.data)
        return column
    dtype: Any = getattr(column, "dtype", None)
    if isinstance(dtype, np.dtype):
        return np.asarray(column)
    if hasattr(dtype, "fill_value"):  # pandas would choose the dtype by whether there are gaps.
        fits = dtype.subtype.kind not in "biu" or not values.is_missing(dtype.fill_value)
        return np.asarray(column, dtype=dtype.subtype if fits else object)
    if hasattr(dtype, "pyarrow_dtype") or dtype is None:
        arrow_type = getattr(dtype, "pyarrow_dtype", None) or column.type
        column = plain_arrow(column)
        if getattr(arrow_type, "extension_name", "") == "arrow.uuid":
            return objects([raw and values.ArrowUUID(bytes=raw) for raw in column.to_pylist()])
        if str(column.type) == "halffloat":
            return column.to_numpy()
    if hasattr(dtype, "ext_name"):  # polars' form of an Arrow extension type.
        stored = column.ext.storage()
        column = stored != 0 if dtype.ext_name() == "arrow.bool8" else stored
    series = nw.from_native(column, series_only=True)
    if series.implementation.is_polars() and series.dtype == nw.Object:
        return objects(series.to_list())
    # A time of day is the time since midnight. Python's own type cannot hold nanoseconds.
    return series.cast(nw.Int64).cast(nw.Duration("ns")) if series.dtype == nw.Time else series


def objects(items: Sequence[Any]) -> NDArray[Any]:
    """Return an array of one dimension that holds each item as it is."""
    return np.fromiter(items, object, len(items))


def labels_of(index: Any) -> Any:
    """Return a pandas index as a pandas series, with each level read as a column is.

    pandas would infer a dtype from all the labels together, and fail to convert some of them.
    """
    import pandas

    if not isinstance(index, pandas.MultiIndex):
        return pandas.Series(index.array, dtype=index.dtype)
    columns = []
    for level, codes in zip(index.levels, index.codes, strict=True):
        items, places = distinct(as_series(labels_of(level)))
        columns.append(objects([*objects(items)[places], None])[codes])  # A blank has the code −1.
    return pandas.Series(objects(list(zip(*columns, strict=True))), dtype=object)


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
    if dtype == nw.Duration:
        return "duration"
    native = series.to_native()
    name = str(native.dtype if hasattr(native, "dtype") else native.type)
    if dtype.is_temporal():
        return "date"
    for start, kind in _NAMED_KINDS.items():
        if name.startswith(start):
            return kind
    return "other" if dtype.is_nested() or "interval" in name else "object"


@np.errstate(all="ignore")
def kinds_by_row(series: Series, empty_is_blank: bool = False) -> Index:
    """Return the position in `KINDS` of each object in a series."""
    array = series if type(series) is np.ndarray and series.dtype.kind == "O" else None
    if array is None:
        items, rows = distinct(series)
        return kinds_by_row(objects(items), empty_is_blank)[rows]
    if (types := set(map(type, array))) <= _PLAIN:
        by_type = {kind: KINDS.index(values.kind_of_type(kind)) for kind in types}
        by_type[type(None)] = 0
        codes = np.fromiter(map(by_type.__getitem__, map(type, array)), np.intp, len(array))
        codes[array != array] = 0
    else:
        found = values.each(lambda x: KINDS.index(values.kind_of(x)), array, KINDS.index("other"))
        codes = np.array(found, np.intp)
    if empty_is_blank:
        texts = np.flatnonzero(codes == KINDS.index("text"))
        codes[texts[np.fromiter(map(values.is_empty, array[texts]), bool, len(texts))]] = 0
    return codes


def kinds_held(series: Series, empty_is_blank: bool = False) -> set[values.ValueKind]:
    """Return the kinds of the values in a series, blanks apart."""
    found = np.flatnonzero(np.bincount(kinds_by_row(series, empty_is_blank)))
    return {kind for code in found if (kind := KINDS[code]) is not None}


@np.errstate(all="ignore")
def numbers_or_blanks(series: Series, kinds: Collection[values.ValueKind]) -> NDArray[Any]:
    """As `as_numbers`, where whatever is not of one of the `kinds` is a blank. No value raises."""
    kind = kind_of(series)
    if kind in ("number", "flag", *values.TIMES):
        is_wanted = ("number" if kind == "flag" else kind) in kinds
        return as_numbers(series, "") if is_wanted else np.full(len(series), np.nan)
    if kind == "object" and type(series) is np.ndarray:
        if "number" in kinds and set(map(type, series)) <= _PLAIN_NUMBERS:
            return _objects_as_floats(series, "")
        items: Any = series
        rows: Any = slice(None)
    else:
        items, rows = distinct(series)

    def read(item: Any) -> float:
        return values.as_float(item) if values.kind_of_type(type(item)) in kinds else np.nan

    return np.array(values.each(read, items, np.nan), dtype=np.float64)[rows]


@quiet()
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


def _objects_as_floats(items: Any, name: str) -> NDArray[np.float64]:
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


@quiet()
def distinct(series: Series) -> tuple[list[Any], Index]:
    """Return values, of which some may be blanks, equal or unused, and each row's place among them.

    Rows share a place only if they are read alike in every way.
    """
    if isinstance(series, np.ma.MaskedArray):
        items, codes = distinct(series.data)
        return [*items, None], np.where(np.ma.getmaskarray(series), len(items), codes)
    if isinstance(series, np.ndarray):
        return _distinct_in_array(series)
    if series.dtype.is_nested():
        raise other_objects("a column")
    if series.implementation.is_pandas() and not series.dtype.is_temporal():
        native = series.to_native()
        if getattr(native.dtype, "storage", None) == "python":
            # pandas 2 stops comparing these at a NUL, so one record could rename the others.
            return _distinct_in_array(native.to_numpy())
        codes, found = native.factorize()
        if series.dtype == nw.String:
            items = _decoded(nw.from_native(plain_arrow(type(native)(found)), series_only=True))
        else:
            items = list(np.asarray(found)) if _is_narrow(np.asarray(found[:0])) else found.tolist()
        return [*items, None], np.where(codes < 0, len(found), codes)
    if series.dtype in (nw.Categorical, nw.Enum):
        series = series.cast(nw.String)
    present = series.drop_nulls()  # With a null, NumPy would get integers as floats.
    if len(present) == 0:
        return [None], np.zeros(len(series), dtype=np.intp)
    if series.dtype == nw.String:
        present = present.cast(nw.Binary)
        unique = present.unique()
        items, places = _decoded(unique), [*range(len(unique))]
        found = present.replace_strict(unique.to_list(), places, return_dtype=nw.Int64).to_numpy()
    elif series.dtype in (nw.Int128, nw.UInt128):
        items, found = _distinct_objects(present.to_list())
    else:
        items, found = _distinct_in_array(present.to_numpy())
    codes = np.full(len(series), len(items), dtype=np.intp)
    codes[~series.is_null().to_numpy()] = found
    return [*items, None], codes


def _decoded(texts: Series) -> list[Any]:
    """Arrow does not check that its strings are UTF-8. Its own decoding raises, and quotes them."""
    return [raw.decode("utf-8", "surrogateescape") for raw in texts.cast(nw.Binary).to_list()]


def _is_narrow(array: NDArray[Any]) -> bool:
    return array.dtype.kind == "f" and array.dtype.itemsize < 8


def _distinct_in_array(array: NDArray[Any]) -> tuple[list[Any], Index]:
    if array.dtype.kind in "biufmM":
        found, codes = np.unique(array, return_inverse=True)
        keeps_type = array.dtype.kind in "mM" or _is_narrow(array)
        return list(found) if keeps_type else found.tolist(), codes
    return _distinct_objects(array.tolist())


def _distinct_objects(items: list[Any]) -> tuple[list[Any], Index]:
    """Objects share a place only if they are plain, of one type and equal, or are one object."""
    places: dict[Any, int] = {}
    types = set(map(type, items))
    if types <= {str, float, type(None)} or types <= {int, type(None)}:  # Equal means of one type.
        codes = np.array([places.setdefault(item, len(places)) for item in items], np.intp)
        return list(places), codes
    keys = [(type(item), item) if type(item) in _PLAIN else id(item) for item in items]
    codes = np.array([places.setdefault(key, len(places)) for key in keys], np.intp)
    return list(dict(zip(keys, items, strict=True)).values()), codes
