"""Arrays of long decimals, in which the projections' plain methods work."""

import decimal
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Decimals: TypeAlias = NDArray[Any]

#: The barrier method needs most: a Hessian's condition number can reach about 1e110.
DIGITS = 200

#: Converts an array of floats exactly.
decimals: Callable[[NDArray[np.float64]], Any] = np.frompyfunc(decimal.Decimal, 1, 1)


def long_arithmetic() -> AbstractContextManager[decimal.Context]:
    """Return a context with `DIGITS` digits and no traps, whatever the user's own settings."""
    context = decimal.Context(
        DIGITS, decimal.ROUND_HALF_EVEN, decimal.MIN_EMIN, decimal.MAX_EMAX, traps=[]
    )
    return decimal.localcontext(context)
