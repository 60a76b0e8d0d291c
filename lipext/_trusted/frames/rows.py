"""The form in which an estimator's records reach the privacy kernel."""

from typing import Any, NamedTuple

from lipext._types import Array, Index


class Rows(NamedTuple):
    """A chunk of m records. Row i of every field depends on record i alone.

    Attributes
    ----------
    numbers : array or CSR array of shape (m, p)
        The numeric and boolean columns, in any real dtype. NaN stands for the column's centre.
    codes : integer array of shape (m, q)
        Each nominal column's level, counted from 0.
    target : array of shape (m,)
        The target, or the number of the class. NaN omits the record.
    weights : array of shape (m,), optional
        Finite and not negative.
    """

    numbers: Any
    codes: Index
    target: Array
    weights: Array | None = None
