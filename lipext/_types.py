"""Types and floating-point constants shared by every layer."""

from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Index: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Shape: TypeAlias = tuple[int, ...]
#: How two neighbouring tables differ: one unit is replaced, or one is added or removed.
Neighbors: TypeAlias = Literal["replace", "add-remove"]

#: The largest relative error of one correctly rounded float64 operation.
ROUNDOFF = 2.0**-53


class Rows(NamedTuple):
    """A chunk of m records, as an estimator gives them to the kernel. Row i is of record i alone.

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
