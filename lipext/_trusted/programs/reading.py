"""Read a CVXPY problem with private arrays. Every refusal is made here, and no value is read."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints.nonpos import Inequality, NonNeg, NonPos
from cvxpy.constraints.zero import Equality, Zero

from lipext._errors import ModelError
from lipext._trusted import leaks
from lipext._trusted.building import building, limiting_depth, require_modest
from lipext._trusted.constants import Public, long_constants
from lipext._trusted.layout import Layout
from lipext._trusted.losses.declared.trees import Expression, nodes, rewrite
from lipext._trusted.programs import curvature, own, refusals, variables
from lipext._trusted.programs.algebra import holds, leaves, reshaped
from lipext._trusted.programs.leaves import MEANS, Field, FixedMean, Moment, Own, Weight
from lipext._trusted.programs.lifting import lift_norms
from lipext._trusted.programs.private import Private, records_of
from lipext._trusted.programs.refusals import RefusalError, refused
from lipext._trusted.programs.roles import Requirement, Roles, sort, without_epigraphs
from lipext._trusted.programs.rows import OwnVariableError, Rows, without
from lipext._trusted.programs.separation import Separation, below
from lipext._trusted.programs.sizes import Size
from lipext._trusted.programs.statement import (
    Binding,
    Constraints,
    Limit,
    RecordTerm,
    Root,
    Shared,
    Statement,
    Term,
    with_args,
)
from lipext._types import Array, Shape


@dataclass(frozen=True, eq=False, repr=False)
class Reading:
    """A problem, taken apart into its private arrays and functions of one record.

    Attributes
    ----------
    fields : tuple of arrays
        One for each private array, in the order in which the functions take a record.
    names : tuple of str
        What messages call them.
    shapes : tuple of shapes
        Those of one record.
    dim : int
        The length of the flat vector of weights: the variables' free entries, then hidden ones.
    variables : tuple of cvxpy.Variable
        The user's variables that are released.
    constants : callable ``(*record)``, or None
        A vector whose mean over the units must be released first, and be passed to `statement`.
    """

    fields: tuple[Any, ...]
    names: tuple[str, ...]
    shapes: tuple[Shape, ...]
    dim: int
    variables: tuple[cp.Variable, ...]
    constants: RecordTerm | None
    _weights: tuple[Weight, ...]
    _unreleased: tuple[cp.Variable, ...]
    _roles: Roles
    _moments: Expression | None

    def values(self, flat: Array) -> dict[str, Array]:
        """Return the value of each released variable, under a name that is unique."""
        arrays = (variables.array_of(weight, flat) for weight in self._weights)
        return dict(zip(variables.unique_names(self.variables), arrays, strict=True))

    def assign(self, flat: Array) -> None:
        """Set the values of the released variables, and clear those of the others."""
        for variable, weight in zip(self.variables, self._weights, strict=True):
            variables.assign(variable, variables.array_of(weight, flat))
        for variable in self._unreleased:
            variable.save_value(None)

    def statement(self, count: int, known: Array | None = None) -> Statement:
        """Return the problem for `count` units, and for released means of `constants`, or ones."""
        length = 0 if self.constants is None else self.constants.root.size
        known = np.ones(length) if known is None else np.array(known, dtype=np.float64)
        if known.shape != (length,):
            raise ValueError(f"known must have shape ({length},), got {known.shape}")
        bind, roles = Binding(count, known), self._roles
        return Statement(
            loss=None if roles.loss is None else Term(roles.loss, bind),
            roots=tuple(Root(Term(t, bind), f.at(count), float(p)) for t, f, p in roles.roots),
            moments=None if self._moments is None else Term(self._moments, bind),
            penalty=None if roles.penalty is None else Shared(roles.penalty, bind),
            constraints=Constraints(roles.constraints, bind) if roles.constraints else None,
            limits=tuple(Limit(Term(t, bind), Shared(bound, bind)) for t, bound in roles.limits),
        )


def read(problem: cp.Problem, *, secret_size: bool, lifts: bool = True) -> Reading:
    """Take a problem apart, or raise a `ModelError` that says what cannot be private.

    With `secret_size` the number of rows is kept out of the result, as far as `sizes` explains.
    If it `lifts`, norms under the records' atoms become hidden variables, which have no bound.
    """
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}")
    goal = problem.objective.expr
    constraints = list(problem.constraints)
    require_modest([goal, *constraints])
    every = [*nodes(goal, *constraints, below=below)]
    unknowns = list({node.id: node for node in every if isinstance(node, cp.Variable)}.values())
    constraints += [each for v in unknowns for each in variables.attribute_constraints(v)]
    every = [*nodes(goal, *constraints, below=below)]
    privates = list({node.id: node for node in every if isinstance(node, Private)}.values())
    marked = [float(node.value) for node in every if isinstance(node, Public) and not node.shape]
    size = Size(_common_length(privates), secret_size, marked)
    objective = -goal if isinstance(problem.objective, cp.Maximize) else goal
    try:
        with building(), limiting_depth():
            return _read(objective, constraints, privates, unknowns, size, lifts)
    except ModelError as error:
        error.args = (size.masked(str(error)),)
        raise


def _common_length(privates: Sequence[Private]) -> int:
    if not privates:
        raise ModelError(
            "the problem has no private array, so nothing in it would be protected; mark each "
            "array that has one row for each record with lipext.Private(array)"
        )
    for other in privates:
        if len(other) != len(privates[0]):
            raise ModelError(
                f"the private arrays {privates[0].name()} and {other.name()} differ in their "
                f"numbers of rows. Row i of each must belong to record i: transpose an array "
                f"before you mark it if its records are columns, or stack the tables and "
                f"tell them apart by a private column of zeros and ones"
            )
    return len(privates[0])


@dataclass
class _Separated:
    """A problem in the leaves of one record, with its constraints sorted by whom they bind."""

    separation: Separation
    objective: Expression
    requirements: list[Requirement] = field(default_factory=list)
    equalities: list[own.Condition] = field(default_factory=list)
    inequalities: list[own.Condition] = field(default_factory=list)


def _read(
    objective: Expression,
    constraints: list[Any],
    privates: list[Private],
    unknowns: list[cp.Variable],
    size: Size,
    lifts: bool,
) -> Reading:
    given: dict[int, Any] = {variable.id: variables.weight_of(variable) for variable in unknowns}
    distinct: list[Private] = []
    rows_of: dict[int, Rows] = {}
    for leaf in privates:  # An array that was marked twice is one field.
        if (key := id(records_of(leaf))) not in rows_of:
            rows_of[key] = Rows(Field(leaf.shape[1:], leaf.name(), len(distinct)), 0)
            distinct.append(leaf)
        given[leaf.id] = rows_of[key]
    shapes = tuple(leaf.shape[1:] for leaf in distinct)
    separated = _separate_with_own(objective, constraints, given, size)
    roles, removed, as_written = _roles(separated, size, lifts)

    gone = {id(weight) for weight in removed}
    is_released = {k: isinstance(x, Weight) and id(x) not in gone for k, x in given.items()}
    released = tuple(variable for variable in unknowns if is_released[variable.id])
    weights = tuple(given[variable.id] for variable in released)
    if not weights:
        raise ModelError(
            "the problem has no variable that all records share, and so none to release"
        )
    dim = 0
    for weight in (*weights, *separated.separation.hidden):
        weight.start, dim = dim, dim + weight.free

    moments = _end_to_end(leaves(roles.shared, Moment))
    roots = [*roles.terms, *roles.shared, *([] if moments is None else [moments])]
    constants = _end_to_end(fixed := leaves(roots, FixedMean))
    for mean in fixed:
        if holds(mean.term, MEANS):
            raise refused(mean, refusals.NESTED)
    roots += [mean.term for mean in fixed]
    _judge_constants(roots, Layout(tuple(weight.shape for weight in weights)), shapes, size)
    size.warn_if_left([*roots, *as_written], (factor for _, factor, _ in roles.roots))
    roles.change(_finished)
    return Reading(
        tuple(map(records_of, distinct)),
        tuple(leaf.name() for leaf in distinct),
        shapes,
        dim,
        released,
        None if constants is None else RecordTerm(_finished(constants), Binding(1, np.empty(0))),
        weights,
        tuple(variable for variable in unknowns if not is_released[variable.id]),
        roles,
        None if moments is None else _finished(moments),
    )


def _separate_with_own(
    objective: Expression, constraints: list[Any], given: dict[int, Any], size: Size
) -> _Separated:
    """Start again whenever a variable turns out to have a row for each record, and note it."""
    while True:
        try:
            return _separate(objective, constraints, Separation(given, size))
        except OwnVariableError as found:
            weight, axis = found.weight, found.axis
        keys = [key for key, value in given.items() if value is weight]
        if not keys or weight.places is not None:
            raise refused(weight, refusals.OWN)
        given[keys[0]] = Rows(Own(without(weight.shape, axis), name=weight.name()), axis)


def _separate(objective: Expression, constraints: list[Any], separation: Separation) -> _Separated:
    result = _Separated(separation, separation.value(objective))
    if isinstance(result.objective, Rows):
        raise refused(objective, refusals.PICKED)
    for source in constraints:
        if isinstance(source, cp.FiniteSet):
            raise refused(source, "is not convex; bound the variable, and round the result")
        args = [separation.value(arg) for arg in source.args]
        comparison = _as_comparison(source, any(isinstance(arg, Rows) for arg in args))
        if comparison is not source:
            args = [separation.value(arg) for arg in comparison.args]
        if not any(isinstance(arg, Rows) for arg in args):
            result.requirements.append(Requirement(with_args(comparison, args), source))
            continue
        if not isinstance(comparison, Inequality | Equality):
            raise refused(source, refusals.HARD)
        try:
            row = separation.without_means(separation.value(comparison.expr).row)
        except RefusalError as refusal:
            raise refused(source, str(refusal)) from None
        kind = result.equalities if isinstance(comparison, Equality) else result.inequalities
        kind.append(own.Condition(row, source))
    result.requirements += [Requirement(tie, tie) for tie in separation.ties]
    return result


def _as_comparison(constraint: Any, has_rows: bool) -> Any:
    """Spell a cone as <= or ==, if it is one of those, or a norm of rows."""
    if isinstance(constraint, NonNeg):
        return constraint.args[0] >= 0
    if isinstance(constraint, NonPos):
        return constraint.args[0] <= 0
    if isinstance(constraint, Zero):
        return constraint.args[0] == 0
    if isinstance(constraint, cp.SOC) and has_rows:
        bound, vectors = constraint.args
        return cp.norm(vectors, 2, axis=constraint.axis if vectors.ndim > 1 else None) <= bound
    return constraint


def _roles(
    problem: _Separated, size: Size, lifts: bool
) -> tuple[Roles, list[Weight], list[Expression]]:
    """Return the problem's parts, and the variables that only stood for a total.

    Also return the records' terms as they were before their own variables were minimised out.
    """
    means = problem.separation.means
    conditions = own.define(problem.equalities, problem.inequalities, means)
    in_rows = [*(mean.term for mean in means), *(row for row, _ in conditions)]
    objective, requirements, removed = without_epigraphs(
        problem.objective, problem.requirements, in_rows
    )
    roles = sort(objective, requirements, size.is_secret)
    as_written = list(roles.terms)
    roles.terms, implied = own.minimise(as_written, conditions)
    roles.constraints += [row <= 0 for row in implied]
    if lifts:
        lift_norms(roles, problem.separation.hide)
    curvature.add_domains(roles)
    curvature.require_convex(roles)
    return roles, removed, as_written


def _end_to_end(means: Sequence[Expression]) -> Expression | None:
    """Return the means' terms as one vector, and tell each mean where it starts."""
    start = 0
    for mean in means:
        mean.start, start = start, start + mean.size
    vectors = [reshaped(mean.term, (mean.size,)) for mean in means]
    return None if not means else vectors[0] if len(means) == 1 else cp.hstack(vectors)


def _judge_constants(
    roots: list[Expression], layout: Layout, shapes: tuple[Shape, ...], size: Size
) -> None:
    """Refuse an unmarked array that seems to hold the records, and warn of other large ones."""
    long = long_constants(roots)
    telling = leaks.telling_lengths(layout, shapes, None if size.is_secret else size.rows)
    for shape in long:
        if telling.intersection(shape):
            raise ModelError(
                f"the problem holds a constant of shape {shape}, with one entry for each record, "
                f"which would be released without privacy; mark it with lipext.Private(array). "
                f"{leaks.BY_CHANCE}"
            )
    if not size.is_secret:
        leaks.judge("problem", long, (), layout.size, set())
    elif large := [shape for shape in long if leaks.is_large(shape, layout.size)]:
        leaks.judge("problem", (), [size.masked(f"of shape {large[0]}")], layout.size, set())


def _finished(root: Expression) -> Expression:
    """Mark the constants, which have been judged, and keep noise from changing a mean's sign."""

    def change(old: Expression, new: Expression) -> Expression:
        if isinstance(old, FixedMean) and old.is_nonneg():
            return curvature.positive(old)
        is_unmarked = isinstance(old, cp.Constant) and not isinstance(old, Public)
        return Public(old.value.copy()) if is_unmarked and old.size > 1 else new

    return rewrite(root, change)
