"""Find a set's affine hull and a point strictly inside it, or that it is empty.

One program gives the point of greatest margin. Clarabel resolves it to about nine digits, so while
the margin looks like zero we solve again around that point, in smaller units. If it is zero down to
the rounding of the data, the multipliers name constraints that can only hold with equality (facial
reduction).
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from lipext._errors import ModelError
from lipext._search.projections import interior_point
from lipext._trusted.cones import Cone
from lipext._trusted.domains.conic import presolve
from lipext._trusted.domains.conic.form import Form, power_of_two
from lipext._types import Array

#: Each solve has units this share of the last: about half of the digits that Clarabel resolves.
_SHRINK = 1e-4
#: The units stop shrinking at this share of the smallest offset.
_FINEST = 1e-40
#: A margin above this, in the current units, is far above Clarabel's error.
_CLEAR = 1e-5
#: A margin above this is just above that error.
_VISIBLE = 1e-8


def center_inside(form: Form) -> Form:
    """Return the same set with no equalities and with ξ = 0 strictly inside the cones."""
    form = presolve.eliminate_equalities(presolve.simplify(form))
    while len(form.offset):
        point, dual = _search(form)
        form = form.shifted(point)
        if dual is None:
            break
        form = presolve.eliminate_equalities(_flatten(form, dual))
    return form


def _search(form: Form) -> tuple[Array, Array | None]:
    """Return a point, and None if it is strictly inside, or else the multipliers that pin it."""
    point = np.zeros(form.size)
    sizes = np.abs(form.offset[form.offset != 0]) if form.offset.any() else np.ones(1)
    unit = float(sizes.max())
    finest = max(_FINEST * float(sizes.min()), 1e-200 * unit)
    while unit >= finest:
        view = form.shifted(point)
        view = replace(view, matrix=unit * view.matrix)
        view = view.divided(np.maximum(np.abs(view.matrix).max(axis=1), np.abs(view.offset)))
        step, margin, dual = _greatest_margin(view)
        point = point + unit * step
        moved = form.shifted(point)
        inside = moved.holds(moved.offset, presolve.DOUBTFUL * moved.doubt)
        doubt = presolve.DOUBTFUL * np.abs(dual) @ view.doubt
        if inside and margin > _CLEAR:
            return point, None
        if margin < -_CLEAR - doubt:
            raise ModelError(presolve.EMPTY)
        binding = form.group_max(dual) > 1e-4 * np.abs(dual).max()
        spread = np.abs(moved.offset[binding]).max(initial=0.0)
        if doubt > _CLEAR or spread > unit / 16:
            break
        unit *= _SHRINK
    else:  # Only a coordinate that is closing in on zero has no rounding to stop at.
        point[np.abs(point) < unit / _SHRINK] = 0.0
    if inside:
        return point, None
    if margin < -_VISIBLE - doubt:
        raise ModelError(presolve.EMPTY)
    return point, np.where(binding, dual, 0.0)


def _greatest_margin(form: Form) -> tuple[Array, float, Array]:
    """Return the ξ and the greatest m ≤ 1 with values(ξ) − m·axis in the cones, and multipliers."""
    last = np.eye(1, form.size + 1, form.size)[0]
    matrix = np.vstack([np.column_stack([-form.matrix, form.axis]), last])
    point, dual, solved = interior_point.solve(
        sparse.csc_array(matrix),
        np.append(form.offset, 1.0),
        (*form.cones, Cone("nonneg", 1)),
        cost=-last,
    )
    if not solved:
        raise ModelError("no point of the domain could be found: rescale its constraints")
    return point[:-1], float(point[-1]), dual[:-1]


def _flatten(form: Form, dual: Array) -> Form:
    """Turn the constraints that `dual` shows to be tight everywhere into equalities at ξ = 0."""
    pinned = form.group_max(dual) > 0
    if not pinned.any():
        raise ModelError("the domain seems unbounded, or its constraints are badly scaled")
    result = form.select(~pinned)
    for kind, rows in form.blocks:
        matrix = form.matrix[rows][pinned[rows]]
        if kind == "psd" and matrix.size:
            raise ModelError(
                "a semidefinite constraint of the domain holds only with a singular matrix; "
                "loosen it, or declare the smaller matrix that is free"
            )
        if kind != "nonneg" and matrix.size and not _at_apex(kind, dual[rows]):
            # The values must stay on their present ray.
            ray = form.offset[rows] / power_of_two(np.abs(form.offset[rows]).max())
            if not ray.any():
                raise ModelError("the domain has no interior; state its equalities with ==")
            along = ray @ matrix / (ray @ ray)
            length = ray @ form.offset[rows] / (ray @ ray)
            result = result.extended("nonneg", along[None], np.array([length]))
            across = matrix - np.outer(ray, along)
            matrix = np.where(np.abs(across) > 1e-6 * np.abs(matrix).max(), across, 0.0)
        result = result.extended("zero", matrix, np.zeros(len(matrix)))
    return result


def _at_apex(kind: str, dual: Array) -> bool:
    """Say whether a multiplier is strictly inside its cone, which leaves the values only zero."""
    return kind == "soc" and bool(np.linalg.norm(dual[1:]) < 0.999 * dual[0])
