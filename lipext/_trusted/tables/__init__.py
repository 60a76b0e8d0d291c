"""Chunked passes over the rows of arrays, data frames, memory maps and Dask collections."""

from lipext._trusted.tables.containers import is_dask, require_rows
from lipext._trusted.tables.table import CHUNK_ROWS, SUM_DEPTH, Table, Whole
from lipext._trusted.tables.threads import serial_blas

__all__ = ["CHUNK_ROWS", "SUM_DEPTH", "Table", "Whole", "is_dask", "require_rows", "serial_blas"]
