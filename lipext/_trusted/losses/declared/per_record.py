"""The route for a function that cannot be traced: call it once for each record, with numbers.

Records whose expressions differ only in their constants are then evaluated together.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.quad_form import QuadForm

from lipext._trusted.building import building, limiting_depth
from lipext._trusted.losses import trials
from lipext._trusted.losses.declared.convexity import not_convex
from lipext._trusted.losses.declared.program import Program, Step
from lipext._trusted.losses.declared.records import GroupedRecords, ProgramRecords
from lipext._trusted.losses.declared.tracing import checked
from lipext._trusted.losses.declared.translation import translate
from lipext._trusted.losses.declared.trees import Expression, rewrite
from lipext._trusted.silence import CVXPY_LOCK, quiet
from lipext._types import Array, Shape

#: A whole number below this fits every integer type that NumPy indexes by.
_LARGEST_INDEX = 2**31


def call(fn: Callable[..., Any], w: Expression, record: tuple[Array, ...]) -> Any:
    """Call `fn` on numbers. If it cannot index by them, give it the valid indices as integers."""
    try:
        return fn(w, *record)
    except (IndexError, TypeError):
        whole = [(field >= 0) & (field < _LARGEST_INDEX) & (field % 1 == 0) for field in record]
        if not any(map(np.all, whole)):
            raise
    return fn(w, *(f.astype(int) if np.all(ok) else f for f, ok in zip(record, whole, strict=True)))


def made_up_roots(fn: Callable[..., Any], dim: int, shapes: tuple[Shape, ...]) -> list[Expression]:
    """Return the losses of some made-up records, or raise what they show to be wrong with `fn`."""
    w = cp.Variable(dim, name="w")

    def attempt(_: Array, record: tuple[Array, ...]) -> Any:
        with limiting_depth():
            return trials.returned(call(fn, w, record))

    roots = [checked(result, w) for result in trials.accepted(attempt, dim, shapes)]
    convex = [root for root in roots if root.is_convex()]
    failures = [root for root in roots if not root.is_convex()]
    # A made-up weight may be negative, so a failure counts only if nothing but trivia is convex.
    if failures and all(root.is_constant() or root.is_zero() for root in convex):
        raise not_convex(failures[0])
    for root in convex:
        translate([root], dim, merge_constants=False)
    return roots


def bind(
    fn: Callable[..., Any], dim: int, data: tuple[Array, ...], private: bool = False
) -> GroupedRecords[ProgramRecords]:
    """Compile every record. One whose expression raises or is not convex gets NaN rows.

    For a `private` solve, each atom is continued past its own domain.
    """
    alike: dict[tuple[Step, ...], dict[int, Program]] = defaultdict(dict)
    with CVXPY_LOCK:
        w = cp.Variable(dim, name="w")
    for i, record in enumerate(zip(*map(trials.read_only, data), strict=True)):
        try:
            with building(), quiet():
                root = rewrite(checked(call(fn, w, record), w), _presume_semidefinite)
                if root.is_convex():
                    program = translate([root], dim, merge_constants=False)
                    alike[program.steps][i] = program
        except Exception:
            continue
    labels, places = np.full(len(data[0]), -1), np.zeros(len(data[0]), int)
    groups = {}
    for label, programs in enumerate(alike.values()):
        labels[list(programs)], places[list(programs)] = label, range(len(programs))
        group = _merged(list(programs.values()), dim)
        groups[label] = group.continued() if private else group
    return GroupedRecords(groups, labels, places, dim)


def _presume_semidefinite(_: Expression, node: Expression) -> Expression:
    """Leave a quadratic form's matrix to the compiled step that checks it.

    CVXPY's own check runs ARPACK, which can fail on a singular matrix and prints on an extreme one.
    """
    if not isinstance(node, QuadForm):
        return node
    vector, matrix = node.args
    if matrix.value.diagonal().sum() >= 0:
        return QuadForm(vector, cp.psd_wrap(matrix))
    return -QuadForm(vector, cp.psd_wrap(-matrix))


def _merged(programs: list[Program], dim: int) -> ProgramRecords:
    # A lone record is repeated, or its constants would be taken as shared and round differently.
    columns = programs if len(programs) > 1 else 2 * programs
    constants = {
        slot: np.hstack([program.constants[slot] for program in columns])
        for slot in programs[0].constants
    }
    return ProgramRecords(replace(programs[0], constants=constants).bind(()), len(programs), dim)
