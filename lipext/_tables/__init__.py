"""Chunked passes over the rows of arrays, data frames, memory maps and Dask collections."""

from lipext._tables.containers import is_dask
from lipext._tables.table import CHUNK_ROWS, SUM_DEPTH, Table

__all__ = ["CHUNK_ROWS", "SUM_DEPTH", "Table", "is_dask"]
