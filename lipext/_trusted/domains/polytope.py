"""The polytope: a bounded intersection of half-spaces."""

import numpy as np
from numpy.typing import ArrayLike

from lipext._errors import ModelError
from lipext._trusted.arrays import finite_array
from lipext._trusted.cones import Cone, ConeSet
from lipext._trusted.domains.base import Delegating, describe
from lipext._trusted.domains.conic.extent import UnboundedError
from lipext._trusted.domains.recognition import recognize


class Polytope(Delegating):
    """The weights with ``A @ w <= b``.

    Rows may be redundant, and two opposite rows may state an equality.

    Parameters
    ----------
    A : array of shape (k, d)
    b : array of shape (k,)

    Raises
    ------
    ModelError
        If the set is empty or unbounded.
    """

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        normals = finite_array("A", A, ndim=2)
        limits = finite_array("b", b, ndim=1)
        if len(normals) != len(limits) or normals.shape[1] == 0:
            raise ValueError(
                "A must have a column for each weight and a row for each entry of b, "
                f"got shapes {normals.shape} and {limits.shape}"
            )
        text = f"Polytope({describe(normals)}, {describe(limits)})"
        rows = len(limits)
        cone_set = ConeSet(-normals, np.zeros((rows, 0)), limits, (Cone("nonneg", rows),))
        try:
            super().__init__(recognize(cone_set), text)
        except UnboundedError as error:
            raise ModelError(str(error)) from None
