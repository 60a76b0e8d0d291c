"""Short texts for the reprs of domains."""

import numpy as np

from lipext._types import Array


def describe(array: Array) -> str:
    """Return a short, one-line text of an array for a repr."""
    if array.size > 12:
        return f"<array of shape {array.shape}>"
    text = np.array2string(array, separator=", ", formatter={"float_kind": "{:g}".format})
    return " ".join(text.split())
