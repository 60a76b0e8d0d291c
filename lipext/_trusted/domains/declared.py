"""Domains given by constraints, in CVXPY or as half-spaces, compiled once and then forgotten."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lipext._errors import ModelError
from lipext._trusted.arrays import finite_array
from lipext._trusted.cones import Cone, ConeSet
from lipext._trusted.domains.base import Delegating, describe
from lipext._trusted.domains.conic.extent import UnboundedError
from lipext._trusted.domains.recognition import recognize
from lipext._trusted.layout import Layout
from lipext._trusted.silence import CVXPY_LOCK

Shape = int | tuple[int, ...]


class Declared(Delegating):
    """The weights that satisfy a list of CVXPY constraints.

    The domain finds its own affine hull, centre, diameter bound and projection, and recognises the
    common sets. The constraints are read once, here, with the present values of any parameters.

    Parameters
    ----------
    dim : int, tuple of int, or dict of these
        The number of weights, their shape, or a shape for each named variable. Losses receive the
        weights in this form, and releases return them in it.
    fn : callable
        Takes a CVXPY variable of that shape, or a dict of them, and returns DCP constraints, which
        may involve further variables. They must reduce to linear, second-order, exponential and
        semidefinite cones. ``S >> 0`` makes a matrix of weights symmetric.

    Raises
    ------
    ModelError
        If a constraint is not convex or needs another cone, or the set is empty or unbounded.

    Examples
    --------
    >>> import cvxpy as cp
    >>> half_ball = Declared(9, lambda w: [cp.norm(w) <= 3, w[0] >= 0])
    >>> precisions = Declared((3, 3), lambda S: [S >> 0, cp.trace(S) <= 10])
    >>> named = Declared({"w": 8, "t": ()}, lambda v: [cp.norm(v["w"]) <= 1, cp.abs(v["t"]) <= 5])
    """

    def __init__(self, dim: Shape | Mapping[str, Shape], fn: Callable[[Any], Any]) -> None:
        import cvxpy as cp  # It is slow to import, and a Polytope does without it.

        from lipext._trusted.domains.compilation import brief, checked, cone_form

        layout = Layout.of(dim)
        if not callable(fn):
            raise TypeError(f"fn must be callable, not {type(fn).__name__}")
        with CVXPY_LOCK:
            named = zip(layout.names or ("w",), layout.shapes, strict=True)
            variables = [cp.Variable(shape, name=name) for name, shape in named]
            constraints = checked(fn(layout.pack(variables)))
            text = f"Declared({layout}, [{', '.join(map(brief, constraints))}])"
            cone_set = cone_form(layout, layout.flatten(layout.pack(variables)), constraints)
        try:
            super().__init__(recognize(cone_set), text, layout)
        except UnboundedError as error:
            raise ModelError(error.text(layout.label(error.index))) from None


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
