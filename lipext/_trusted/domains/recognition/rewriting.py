"""Rewrites of a cone form that keep its set, and bring equivalent spellings to one form."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lipext._trusted.domains.conic import presolve
from lipext._trusted.domains.conic.cones import KINDS
from lipext._trusted.domains.conic.form import Form
from lipext._types import ROUNDOFF, Array, Index

#: A squared radius below this share of the terms that it is left of is mostly rounding error.
CANCELLED = 1e-6


def rewrite(form: Form) -> Form:
    """Return the form with fewer auxiliary variables, plain balls and explicit equalities."""
    size = math.inf
    while form.size < size:
        size = form.size
        form = presolve.substitute_auxiliaries(form)
        form = _without_decided(_short_cones_as_rows(_merged_squares(form)))
        form = presolve.without_constants(form)
    return paired_rows(_plain_balls(form))


def factors(form: Form) -> Iterator[tuple[Index, Form]]:
    """Yield the weights and the form of each independent part. All intervals make one part."""
    rows, columns = np.nonzero(form.matrix)
    nodes = form.size + form.groups.max(initial=0) + 1
    edges = np.ones(len(rows)), (columns, form.size + form.groups[rows])
    _, labels = connected_components(sparse.coo_array(edges, shape=(nodes, nodes)), directed=False)
    of_columns, of_rows = labels[: form.size], labels[form.size + form.groups]
    if not np.isin(of_columns, of_columns[: form.rank]).all():  # Some rows involve no weight.
        yield np.arange(form.rank), form
        return
    alone = np.flatnonzero(np.bincount(of_columns) == 1)
    intervals = np.setdiff1d(alone, of_rows[~np.isin(form.kinds, ["zero", "nonneg"])])
    of_columns, of_rows = (np.where(np.isin(x, intervals), -1, x) for x in (of_columns, of_rows))
    for label in np.unique(of_columns):
        part, kept = form.select(of_rows == label), of_columns == label
        weights = np.flatnonzero(kept[: form.rank])
        origin, basis = np.zeros(len(weights)), np.eye(len(weights))
        yield weights, replace(part, matrix=part.matrix[:, kept], origin=origin, basis=basis)


def without_twins(form: Form) -> Form:
    """Give one variable to maxima that are equal, as are |Sᵢⱼ| and |Sⱼᵢ| of a symmetric matrix.

    Their rows would bind together, which leaves an active-set method with no unique multipliers.
    """
    weights, auxiliary = np.hsplit(form.matrix, [form.rank])
    ties = (form.kinds == "zero") & (form.offset == 0) & (weights.sum(axis=1) == 0)
    ties &= (np.count_nonzero(weights, axis=1) == 2) & ~auxiliary.any(axis=1)
    if not ties.any():
        return form
    table = np.column_stack([weights, form.offset])
    for first, second in np.nonzero(weights[ties])[1].reshape(-1, 2):
        table[:, first], table[:, second] = table[:, first] + table[:, second], 0.0
    flat = form.kinds == "nonneg"
    lone = flat & (np.count_nonzero(auxiliary, axis=1) == 1)
    # A maximum is held up by rows of its own, and its growth helps no other row.
    maxima = ~((auxiliary > 0) & ~lone[:, None]).any(axis=0) & ~auxiliary[~flat].any(axis=0)
    matrix, rows, columns = form.matrix.copy(), np.ones(len(flat), bool), np.ones(form.size, bool)
    seen: dict[frozenset[bytes], int] = {}
    for column in (form.rank + np.flatnonzero(maxima & (auxiliary > 0).any(axis=0))).tolist():
        floors = form.matrix[:, column] > 0
        terms = 0.0 + table[floors] / form.matrix[floors, column, None]
        if (twin := seen.setdefault(frozenset(term.tobytes() for term in terms), column)) != column:
            matrix[~floors, twin] += matrix[~floors, column]
            rows[floors] = columns[column] = False
    return replace(form, matrix=matrix).part(rows, columns)


def _merged_squares(form: Form) -> Form:
    """Write each bound on a sum of squares, with any linear terms, as a bound on a norm."""
    squares = dict(_squares(form))
    kept = np.ones(len(form.offset), dtype=bool)
    balls = []
    for row in np.flatnonzero((form.kinds == "nonneg") & form.matrix[:, list(squares)].any(axis=1)):
        used = (form.rank + np.flatnonzero(form.matrix[row, form.rank :])).tolist()
        if not all(column in squares and form.matrix[row, column] < 0 for column in used):
            continue
        terms = [np.sqrt(-form.matrix[row, column]) * squares[column][1] for column in used]
        linear = np.where(np.arange(form.size) < form.rank, -form.matrix[row], 0.0)
        if (ball := _completed(np.vstack(terms), linear, form.offset[row])) is not None:
            balls.append(ball)
            kept[row] = False
            for column in used:
                kept[squares[column][0]] = False
    form = form.select(kept)
    for ball in balls:
        form = form.extended("soc", ball[:, :-1], ball[:, -1])
    return form


def _squares(form: Form) -> Iterator[tuple[int, tuple[slice, Array]]]:
    """Find each variable t that only one row bounds, and whose cone says ‖terms·(ξ, 1)‖² ≤ t."""
    counts = np.count_nonzero(form.matrix, axis=0)
    for kind, rows in form.blocks:
        if kind != "soc" or rows.stop - rows.start < 3:
            continue
        block = np.column_stack([form.matrix[rows], form.offset[rows]])
        used = np.flatnonzero(block[0, :-1])
        if len(used) != 1 or used[0] < form.rank or counts[used[0]] != 3:
            continue
        neck = block[1] * np.sign(block[1, used[0]])
        varying, steady = block[0] + neck, block[0] - neck
        if varying[used[0]] > 0 and steady[-1] > 0 and not (varying[-1] or steady[:-1].any()):
            yield int(used[0]), (rows, block[2:] / np.sqrt(varying[used[0]] * steady[-1]))


def _completed(terms: Array, linear: Array, bound: float) -> Array | None:
    """Return the rows of a cone that says ‖terms·(ξ, 1)‖² + linear·ξ ≤ bound, if there is one."""
    matrix, offset = terms[:, :-1], terms[:, -1]
    shift: np.ndarray = np.zeros(len(terms))
    if linear.any():
        shift = np.linalg.lstsq(matrix.T, linear / 2)[0]
        noise = presolve.DOUBTFUL * ROUNDOFF * (np.abs(shift) @ np.abs(matrix)).max()
        if np.abs(shift @ matrix - linear / 2).max() > noise:
            return None
    gain = shift @ (2 * offset + shift)
    if not bound + gain > CANCELLED * abs(gain):
        return None
    head = np.append(np.zeros(len(linear)), math.sqrt(bound + gain))
    return np.vstack([head, np.column_stack([matrix, offset + shift])])


def _short_cones_as_rows(form: Form) -> Form:
    """A cone |s| ≤ t is two linear rows, and a 1 × 1 matrix is one."""
    if not any(kind in ("soc", "psd") and rows.shape[1] <= 2 for kind, rows in form.stacks):
        return form
    matrix, offset, doubt = form.matrix.copy(), form.offset.copy(), form.doubt.copy()
    kinds, groups = form.kinds.copy(), form.groups.copy()
    for kind, rows in form.blocks:
        size = rows.stop - rows.start
        if kind in ("soc", "psd") and size <= 2:
            mix = np.array([[1.0, 1.0], [1.0, -1.0]])[:size, :size]
            matrix[rows], offset[rows] = mix @ matrix[rows], mix @ offset[rows]
            doubt[rows] = 2 * doubt[rows].sum()
            kinds[rows], groups[rows] = "nonneg", groups.max() + 1 + np.arange(size)
    return replace(form, matrix=matrix, offset=offset, doubt=doubt, kinds=kinds, groups=groups)


def _without_decided(form: Form) -> Form:
    """Set each auxiliary variable that one bound decides to that bound, all at once.

    That is the one row that stops a variable whose growth helps every other row. The t of
    ‖w‖ ≤ t ≤ 3 may as well be 3. Then a point is seen to be inside without a solve.
    """
    auxiliary, flat = form.matrix[:, form.rank :], form.kinds == "nonneg"
    lone = np.count_nonzero(auxiliary, axis=1) == 1
    in_cones = auxiliary[~flat].any(axis=0)
    decided: dict[int, int] = {}
    for sign, against in ((1.0, auxiliary < 0), (-1.0, auxiliary > 0)):
        stops = against & flat[:, None]
        rows, columns = np.nonzero(stops & lone[:, None] & (stops.sum(axis=0) == 1))
        for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
            if not in_cones[column] or _helps_all(form, sign * auxiliary[:, column]):
                decided.setdefault(form.rank + column, row)
    order = sorted(decided)
    return presolve.substituted(form, [decided[c] for c in order], order) if order else form


def _helps_all(form: Form, direction: Array) -> bool:
    moved = ((kind, direction[rows][direction[rows].any(axis=1)]) for kind, rows in form.stacks)
    return all(_helps(kind, directions) for kind, directions in moved if len(directions))


def _helps(kind: str, directions: Array) -> bool:
    """Say whether each direction lies in a cone. The caller has seen to the non-negative rows."""
    if kind in ("zero", "nonneg"):
        return kind == "nonneg"
    nudges = 1e-13 * np.abs(directions).max(axis=1, keepdims=True)
    nudged = directions + nudges * KINDS[kind].axis(directions.shape[1])
    return bool(KINDS[kind].holds(nudged, np.zeros(nudged.shape)).all())


def _plain_balls(form: Form) -> Form:
    """Write each cone that is a ball in some of the weights as (radius, w − center)."""
    kept, balls = np.ones(len(form.offset), dtype=bool), []
    for kind, rows in form.blocks:
        block, offset = form.matrix[rows], form.offset[rows]
        if kind != "soc" or block[0].any() or block[:, form.rank :].any():
            continue
        used = np.flatnonzero(block.any(axis=0))
        unit = np.abs(block).max()
        matrix, offset = block[1:, used] / unit, offset / unit
        gram = matrix.T @ matrix
        skew = np.abs(gram - gram[0, 0] * np.eye(len(used))).max()
        if skew > 4 * (len(block) + 4) * ROUNDOFF * gram[0, 0]:
            continue
        center = -(offset[1:] @ matrix) / gram[0, 0]
        aside = np.linalg.norm(offset[1:] + matrix @ center) / offset[0]
        if offset[0] > 0 and 1 - aside**2 > CANCELLED:
            radius = offset[0] * math.sqrt((1 - aside**2) / gram[0, 0])
            plain = np.vstack([np.zeros(form.size), np.eye(form.size)[used]])
            balls.append((plain, np.append(radius, 0.0 - center)))
            kept[rows] = False
    form = form.select(kept)
    for ball in balls:
        form = form.extended("soc", *ball)
    return _short_cones_as_rows(form)


def paired_rows(form: Form) -> Form:
    """Write two opposite inequalities as one equality."""
    sizes = np.maximum(form.matrix.max(axis=1, initial=0.0), -form.matrix.min(axis=1, initial=0.0))
    levels = np.where(form.kinds == "nonneg", form.offset / sizes, np.nan)
    kinds, kept = form.kinds.copy(), np.ones(len(levels), dtype=bool)
    seen: dict[bytes, int] = {}
    for place in np.flatnonzero(np.isin(levels, -levels)):
        row = np.append(form.matrix[place] / sizes[place], levels[place])
        # Adding to zero gives both of its signs one spelling.
        if (opposite := seen.get((0.0 - row).tobytes())) is None:
            seen[(0.0 + row).tobytes()] = int(place)
        else:
            kinds[opposite], kept[place] = "zero", False
    return replace(form, kinds=kinds).select(kept)
