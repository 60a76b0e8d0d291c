"""Gives an Arrow column a plain type, which converts to NumPy whatever it holds."""

from typing import Any


def plain(column: Any) -> Any:
    """Return a chunked array without encodings, views, extension types or times of day."""
    import pyarrow
    import pyarrow.compute

    if hasattr(column, "iloc"):
        column = pyarrow.array(column)
    if isinstance(column, pyarrow.Array):
        column = pyarrow.chunked_array([column])
    kind, types = column.type, pyarrow.types
    if isinstance(kind, pyarrow.BaseExtensionType):
        stored = [chunk.storage for chunk in column.chunks]
        return plain(pyarrow.chunked_array(stored, kind.storage_type))
    if types.is_dictionary(kind):  # pyarrow's `to_numpy` would lose its nulls.
        decoded = [plain(chunk.dictionary).take(chunk.indices) for chunk in column.chunks]
        chunks = [chunk for part in decoded for chunk in part.chunks]
        return pyarrow.chunked_array(chunks, plain(pyarrow.nulls(0, kind.value_type)).type)
    if types.is_run_end_encoded(kind):
        return plain(pyarrow.compute.run_end_decode(column))
    if types.is_time(kind):  # Python's own type cannot hold nanoseconds.
        return column.cast(f"int{kind.bit_width}").cast("int64").cast(pyarrow.duration(kind.unit))
    if types.is_float16(kind):
        return column.cast(pyarrow.float32())
    if str(kind) == "binary_view" or types.is_fixed_size_binary(kind):
        return column.cast(pyarrow.large_binary())
    return column.cast(pyarrow.large_string()) if str(kind) == "string_view" else column
