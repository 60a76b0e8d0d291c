"""Domains given by constraints, in CVXPY or as half-spaces, compiled once and then forgotten."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lipext._errors import ModelError
from lipext._trusted.arrays import finite_array
from lipext._trusted.building import building
from lipext._trusted.cones import Cone, ConeSet
from lipext._trusted.domains.base import Delegating, describe
from lipext._trusted.domains.conic.extent import UnboundedError
from lipext._trusted.domains.recognition import recognize
from lipext._trusted.layout import Layout, is_expression
from lipext._trusted.leaks import Holdings, is_plain
from lipext._trusted.losses.closures import large_arrays_read
from lipext._types import Array

Shape = int | tuple[int, ...]

#: No solver takes more weights, and the constraints are held as a dense matrix.
_MOST_WEIGHTS = 4096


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
        semidefinite cones. ``S >> 0`` makes a matrix of weights symmetric. Whatever it closes over
        must be public: `Problem.solve` warns of a large array unless `lipext.public` marks it.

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

        from lipext._trusted.constants import long_constants, outline
        from lipext._trusted.domains.compilation import brief, check, cone_form, declared_by

        layout = Layout.of(dim)
        _check_size(layout.size)
        if not callable(fn):
            raise TypeError(f"fn must be callable, not {type(fn).__name__}")
        with building():
            named = zip(layout.names or ("w",), layout.shapes, strict=True)
            variables = [cp.Variable(shape, name=name) for name, shape in named]
            constraints_of = partial(declared_by, layout, variables)
            check(constraints := constraints_of(fn))
            read = partial(
                large_arrays_read, fn, [lambda f: outline(constraints_of(f))], layout.size
            )
            self._holdings = Holdings(
                tuple(long_constants(constraints)), tuple(read()), tuple(read(lengths=True))
            )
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
        Both must be public. `Problem.solve` warns of a large one unless `lipext.public` marks it.

    Raises
    ------
    ModelError
        If the set is empty or unbounded.
    """

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        (normals, of_normals), (limits, of_limits) = _numbers("A", A, 2), _numbers("b", b, 1)
        self._holdings = Holdings((*of_normals, *of_limits))
        if len(normals) != len(limits) or normals.shape[1] == 0:
            raise ValueError(
                "A must have a column for each weight and a row for each entry of b, "
                f"got shapes {normals.shape} and {limits.shape}"
            )
        _check_size(normals.shape[1])
        text = f"Polytope({describe(normals)}, {describe(limits)})"
        rows = len(limits)
        cone_set = ConeSet(-normals, np.zeros((rows, 0)), limits, (Cone("nonneg", rows),))
        try:
            super().__init__(recognize(cone_set), text)
        except UnboundedError as error:
            raise ModelError(str(error)) from None


def _check_size(dim: int) -> None:
    if dim > _MOST_WEIGHTS:
        raise ValueError(
            f"{dim:,} weights are past the limit of {_MOST_WEIGHTS:,} for a domain given by "
            "constraints. Noise grows with every weight, so use fewer"
        )


def _numbers(name: str, value: Any, ndim: int) -> tuple[Array, list[tuple[int, ...]]]:
    """Return an array or a constant expression's value, and the shapes of what is not marked."""
    if not is_expression(value):
        array = finite_array(name, value, ndim)
        return array, [] if is_plain(array) else [array.shape]
    from lipext._trusted.constants import long_constants

    if not value.is_constant():
        raise TypeError(f"{name} must be constant; for variables use domains.Declared")
    return finite_array(name, value.value, ndim), long_constants([value])
