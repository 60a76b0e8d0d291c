"""Chunked passes over the rows of arrays, data frames, memory maps and Dask collections."""

from lipext._tables.containers import is_dask
from lipext._tables.table import CHUNK_ROWS, SUM_DEPTH, Table
from lipext._tables.threads import serial_blas

__all__ = ["CHUNK_ROWS", "SUM_DEPTH", "Table", "is_dask", "serial_blas"]
