"""The one call to Clarabel. It prints nothing and raises nothing, and its answer is a guess."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from lipext._trusted import stderr
from lipext._trusted.cones import Cone, matrix_order
from lipext._types import Array

_TOLERANCE = 1e-10


class Solution(NamedTuple):
    """Clarabel's last iterate: a point, a multiplier for each row, and its name for the outcome."""

    point: Array
    dual: Array
    status: str


def solve(
    matrix: Any,
    offset: Array,
    cones: Iterable[Cone],
    cost: Array,
    hessian: Any = None,
    max_iter: int = 200,
) -> Solution | None:
    """Minimise cost·x + x·hessian·x / 2 with ``offset - matrix @ x`` in the cones.

    The matrices may be dense or sparse. Return None if there is no finite answer.
    """
    size = len(cost)
    matrix = sparse.csc_array(matrix)
    upper = sparse.csc_array((size, size)) if hessian is None else _upper_triangle(hessian)
    if not all(np.isfinite(part).all() for part in (upper.data, cost, matrix.data, offset)):
        return None
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.max_iter = max_iter
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    blocks = list(_blocks(cones))
    try:
        # Rust reports a panic on standard error, and whether one happens can depend on the data.
        with stderr.held_back():
            answer = clarabel.DefaultSolver(upper, cost, matrix, offset, blocks, settings).solve()
    except BaseException as error:
        # A panic derives from BaseException, and its class cannot be imported.
        if isinstance(error, Exception) or type(error).__name__ == "PanicException":
            return None
        raise
    point, dual = np.array(answer.x, dtype=float), np.array(answer.z, dtype=float)
    shaped = point.shape == cost.shape and dual.shape == offset.shape
    if not (shaped and np.isfinite(point).all() and np.isfinite(dual).all()):
        return None
    return Solution(point, dual, str(answer.status))


def _upper_triangle(hessian: Any) -> Any:
    return sparse.csc_array(sparse.triu(hessian) if sparse.issparse(hessian) else np.triu(hessian))


def _blocks(cones: Iterable[Cone]) -> Iterator[Any]:
    """Yield Clarabel's cones, with each run of zero or non-negative rows as one."""
    for kind, run in groupby(cones, key=lambda cone: cone.kind):
        sizes = [int(cone.size) for cone in run]
        if kind == "zero":
            yield clarabel.ZeroConeT(sum(sizes))
        elif kind == "nonneg":
            yield clarabel.NonnegativeConeT(sum(sizes))
        elif kind == "soc":
            yield from map(clarabel.SecondOrderConeT, sizes)
        elif kind == "psd":
            yield from (clarabel.PSDTriangleConeT(matrix_order(size)) for size in sizes)
        else:
            yield from (clarabel.ExponentialConeT() for _ in sizes)
