"""Rewrite a cone form with no equalities, no constant rows and fewer auxiliary variables.

That includes finding the set's affine hull and a point strictly inside it, or that it is empty.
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
from lipext._trusted.arithmetic import LARGEST_SIZE, NEGLIGIBLE
from lipext._trusted.cones import Cone
from lipext._trusted.domains.conic.form import Form, power_of_two
from lipext._types import ROUNDOFF, Array

EMPTY = "the domain is empty: no weights satisfy all of its constraints"
#: Numbers within this many times their rounding error of zero count as zero.
DOUBTFUL = 32


def eliminate_equalities(form: Form) -> Form:
    """Solve the zero rows, first for auxiliary variables, and drop the rows left constant."""
    form = substitute_auxiliaries(form)
    if (form.kinds == "zero").any():
        form = restrict_to_flat(form.equilibrated())
    return without_constants(form).equilibrated()


def substitute_auxiliaries(form: Form) -> Form:
    """Solve zero rows for auxiliary variables, until no such row has one."""
    while (pivots := np.abs(form.matrix[form.kinds == "zero", form.rank :])).any():
        place, column = np.unravel_index(pivots.argmax(), pivots.shape)
        row = np.flatnonzero(form.kinds == "zero")[place]
        form = substituted(form, [int(row)], [form.rank + int(column)])
    return form


def without_constants(form: Form) -> Form:
    """Drop the cones that involve no variable, which must hold, and the unused variables."""
    constant = form.group_max(np.abs(form.matrix).sum(axis=1)) == 0
    zero = constant & (form.kinds == "zero")
    if (np.abs(form.offset) > DOUBTFUL * form.doubt)[zero].any():
        raise ModelError(EMPTY)
    fixed = form.select(constant & ~zero)
    if len(fixed.offset):
        allowance = (DOUBTFUL * fixed.group_max(fixed.doubt) + 1e-300) * fixed.axis
        if not fixed.holds(fixed.offset + allowance, np.zeros(len(allowance))):
            raise ModelError(EMPTY)
    form = form.select(~constant)
    used = form.matrix.any(axis=0) | (np.arange(form.size) < form.rank)
    return replace(form, matrix=form.matrix[:, used])


def _without_remote_rows(form: Form) -> Form:
    """Drop bounds such as w ≤ 1e300, which no set of a supported size can reach."""
    remote = form.offset > 1e10 * LARGEST_SIZE * np.abs(form.matrix).sum(axis=1)
    plain = (form.kinds == "nonneg") & ~form.matrix[:, form.rank :].any(axis=1)
    return form.select(~(remote & plain))


def balance_squares(form: Form) -> Form:
    """Even out the cones ‖x‖² ≤ p·q with q constant, which is how CVXPY writes squares.

    Such a cone is a needle when p is far from q. Trading a power of two between them is exact.
    """
    matrix, offset, doubt = form.matrix.copy(), form.offset.copy(), form.doubt.copy()
    for kind, rows in form.blocks:
        head, neck = rows.start, rows.start + 1
        if kind != "soc" or rows.stop - head < 3:
            continue
        for sign in (1.0, -1.0):
            p, q = offset[head] + sign * offset[neck], offset[head] - sign * offset[neck]
            if p == 0 and q > 0 and (matrix[head] == sign * matrix[neck]).all():
                factor = power_of_two(np.sqrt((_likely_size(form, 2 * matrix[head]) or q) / q))
                matrix[[head, neck]] /= factor
                for entries in (offset, doubt):
                    entries[[head, neck]] *= factor
    return replace(form, matrix=matrix, offset=offset, doubt=doubt)


def _match_units(form: Form) -> Form:
    """Give each auxiliary variable the units of those it shares a cone with, starting from x."""
    sizes = np.abs(form.matrix)
    units = np.ones(form.size)
    known = np.arange(form.size) < form.rank
    while True:
        peers = form.group_max((sizes * units)[:, known].max(axis=1))
        reached = np.flatnonzero(~known & (peers @ sizes > 0))
        if not reached.size:
            return form.rescaled(1.0, power_of_two(units[form.rank :]))
        for column in reached:
            shared = (peers > 0) & (sizes[:, column] > 0)
            units[column] = np.median(peers[shared] / sizes[shared, column])
        known[reached] = True


def _likely_size(form: Form, row: Array) -> float:
    """Guess how large a linear form gets from the bounds on its variables; 0 if there are none."""
    used = np.flatnonzero(row)
    flat = (form.kinds == "nonneg") & (form.offset > 0)
    coefficients = form.matrix[np.ix_(flat, used)]
    limits = np.abs(row[used] * form.offset[flat, None] / coefficients)[coefficients < 0]
    return float(limits.min()) if limits.size else 0.0


def substituted(form: Form, rows: list[int], columns: list[int]) -> Form:
    """Make each row an equality, and solve it for the auxiliary variable in its column.

    No row may involve another row's variable.
    """
    shares = sparse.csr_array(form.matrix[:, columns] / form.matrix[rows, columns])
    change = (shares @ sparse.csr_array(form.matrix[rows])).tocoo()
    entries = form.matrix[change.coords] - change.data
    entries[np.abs(entries) <= DOUBTFUL * ROUNDOFF * np.abs(change.data)] = 0.0
    matrix = form.matrix.copy()
    matrix[change.coords] = entries
    doubt = form.doubt + abs(shares) @ (form.doubt[rows] + 3 * ROUNDOFF * np.abs(form.offset[rows]))
    offset = form.offset - shares @ form.offset[rows]
    form = replace(form, matrix=matrix, offset=offset, doubt=doubt)
    return form.part(~np.isin(range(len(offset)), rows), ~np.isin(range(form.size), columns))


def restrict_to_flat(form: Form) -> Form:
    """Solve the zero rows, which involve x alone, leaving the other coordinates as they are."""
    zero = form.kinds == "zero"
    touched = form.matrix[zero, : form.rank].any(axis=0)
    system, offset = form.matrix[zero, : form.rank][:, touched], form.offset[zero]
    left, values, right = np.linalg.svd(system)
    rank = int(np.sum(values > NEGLIGIBLE * values.max(initial=0.0)))
    condition = values[0] / values[rank - 1] if rank else 1.0
    inverse = (right[:rank].T / values[:rank]) @ left[:, :rank].T
    solution = -inverse @ offset
    solution -= inverse @ (offset + system @ solution)
    error = np.linalg.norm(np.abs(inverse) @ form.doubt[zero])
    error += ROUNDOFF * condition * np.linalg.norm(solution)
    point = np.zeros(form.size)
    point[np.flatnonzero(touched)] = solution
    lengths = np.linalg.norm(form.matrix[:, : form.rank][:, touched], axis=1)
    form = form.shifted(point)
    form = replace(form, doubt=form.doubt + lengths * error)
    if (np.abs(form.offset) > DOUBTFUL * form.doubt)[zero].any():
        raise ModelError(EMPTY)
    identity = np.eye(form.rank)
    change = np.hstack([identity[:, ~touched], identity[:, touched] @ right[rank:].T])
    reduced = form.matrix[:, : form.rank] @ change
    noise = DOUBTFUL * ROUNDOFF * condition * lengths
    reduced[np.linalg.norm(reduced, axis=1) <= noise] = 0.0
    return replace(
        form,
        matrix=np.hstack([reduced, form.matrix[:, form.rank :]]),
        basis=form.basis @ change,
        condition=form.condition * condition,
    ).select(~zero)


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
    form = eliminate_equalities(_match_units(balance_squares(_without_remote_rows(form))))
    while len(form.offset):
        point, dual = _search(form)
        form = form.shifted(point)
        if dual is None:
            break
        form = eliminate_equalities(_flatten(form, dual))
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
        step, margin, dual = greatest_margin(view, view.axis)
        point = point + unit * step
        moved = form.shifted(point)
        inside = moved.holds(moved.offset, DOUBTFUL * moved.doubt)
        doubt = DOUBTFUL * np.abs(dual) @ view.doubt
        if inside and margin > _CLEAR:
            return point, None
        if margin < -_CLEAR - doubt:
            raise ModelError(EMPTY)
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
        raise ModelError(EMPTY)
    return point, np.where(binding, dual, 0.0)


def greatest_margin(form: Form, axis: Array) -> tuple[Array, float, Array]:
    """Return the ξ and the greatest m ≤ 1 with values(ξ) − m·axis in the cones, and multipliers."""
    last = np.eye(1, form.size + 1, form.size)[0]
    matrix = np.vstack([np.column_stack([-form.matrix, axis]), last])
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
