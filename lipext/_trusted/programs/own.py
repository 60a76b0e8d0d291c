"""Minimise out the variables that have one row for each record.

One that an equality defines is substituted. For any other, every term must move one way with it,
so that its best value is its tightest bound on the other side. A free one may also lie between two
squares or absolute values, whose least sum has a closed form. Each record is treated alone.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum

from lipext._trusted.losses.declared.trees import Expression, children, nodes
from lipext._trusted.programs import refusals
from lipext._trusted.programs.algebra import (
    ONE,
    Factor,
    Scale,
    addends,
    collected,
    contains,
    directions,
    fitted,
    holds,
    leaves,
    replaced,
    reshaped,
    scaled,
    summed,
    tidied,
)
from lipext._trusted.programs.leaves import Field, Own
from lipext._trusted.programs.refusals import refused
from lipext._trusted.programs.totals import exponent


class Condition(NamedTuple):
    """For each record, `row` is at most zero, or is zero. `source` is the user's constraint."""

    row: Expression
    source: Any


class _Bound(NamedTuple):
    value: Expression  # It may have more entries than a variable that has one.
    slope: Factor  # That of the condition's row in the variable.
    source: Any

    @property
    def is_lower(self) -> bool:
        return self.slope.scale < 0


class _Pull(NamedTuple):
    """The part ``strength * sum(abs(variable - target) ** power)`` of a term."""

    power: int
    strength: Factor
    target: Expression


def _bound(condition: Condition, variable: Own) -> _Bound | None:
    """Solve a condition for a variable, if that appears as one multiple of itself."""
    parts = collected(addends(condition.row))
    mine = [(factor, part) for factor, part in parts if contains(part, variable)]
    if len(mine) != 1:
        return None
    factor, part = mine[0]
    while isinstance(part, Promote) or (isinstance(part, cp.reshape) and part.order == "C"):
        part = part.args[0]
    if part is not variable or variable.size not in (1, condition.row.size):
        return None
    others = [each for each in parts if each[1] is not mine[0][1]]
    value = summed(others, condition.row.shape, -ONE / factor)
    if value.size == variable.size:
        value = reshaped(value, variable.shape)
    return _Bound(value, factor, condition.source)


def _substituted(conditions: Sequence[Condition], leaf: Own, by: Expression) -> list[Condition]:
    return [Condition(replaced(row, leaf, by), source) for row, source in conditions]


def define(
    equalities: list[Condition], inequalities: list[Condition], means: Sequence[Expression]
) -> list[Condition]:
    """Use each equality to remove a variable from the means' terms. Return the inequalities."""
    while equalities:
        equality, *equalities = equalities
        if (relaxed := _as_parts(equality, equalities, inequalities, means)) is not None:
            inequalities = [*inequalities, *relaxed]
            continue
        bounded = {id(leaf) for leaf in leaves((row for row, _ in inequalities), Own)}
        variables = sorted(leaves([equality.row], Own), key=lambda leaf: id(leaf) in bounded)
        for variable in variables:
            bound = _bound(equality, variable)
            if bound is not None and bound.value.size == variable.size:
                break
        else:
            if variables:
                raise refused(variables[0], refusals.OWN)
            raise refused(equality.source, refusals.HARD)
        equalities = _substituted(equalities, variable, bound.value)
        inequalities = _substituted(inequalities, variable, bound.value)
        for mean in means:
            mean.term = replaced(mean.term, variable, bound.value)
    return inequalities


def _as_parts(
    equality: Condition,
    equalities: list[Condition],
    inequalities: list[Condition],
    means: Sequence[Expression],
) -> list[Condition] | None:
    """Relax r = u − v with u, v ≥ 0 to u ≥ r and v ≥ −r, if a curved term uses u or v.

    Neither then has an upper bound, so each is refused or goes to its least value. Those are the
    positive and negative parts of r, which meet the equality.
    """
    pair = leaves([equality.row], Own)
    curved = [mean.term for mean in means if not mean.term.is_affine()]
    if len(pair) != 2 or not any(contains(term, leaf) for term in curved for leaf in pair):
        return None
    relaxed, sides = [], set()
    for variable, other in (pair, pair[::-1]):
        signs = [_bound(each, variable) for each in inequalities if contains(each.row, variable)]
        if not signs or not all(b and b.is_lower and b.value.is_zero() for b in signs):
            return None
        row = replaced(equality.row, other, cp.Constant(np.zeros(other.shape)))
        bound = _bound(Condition(row, equality.source), variable)
        is_elsewhere = any(contains(each.row, variable) for each in equalities)
        if bound is None or bound.value.size != variable.size or is_elsewhere:
            return None
        if _bound(equality, variable) is None:
            return None
        sides.add(bound.is_lower)
        relaxed.append(Condition(bound.value - variable, equality.source))
    return relaxed if len(sides) == 2 else None


def minimise(
    terms: list[Expression], conditions: list[Condition]
) -> tuple[list[Expression], list[Expression]]:
    """Return the terms at their least, and shared expressions that must then be at most zero."""
    while variables := leaves([*terms, *(row for row, _ in conditions)], Own):
        steps = (_without(variable, terms, conditions) for variable in variables)
        if (step := next(filter(None, steps), None)) is None:
            raise refused(variables[0], refusals.OWN)
        terms, conditions = step
    for row, source in conditions:
        if holds(row, Field):
            raise refused(source, refusals.HARD)
    return terms, [row for row, _ in conditions if not row.is_nonpos()]


def _without(
    variable: Own, terms: list[Expression], conditions: list[Condition]
) -> tuple[list[Expression], list[Condition]] | None:
    others, bounds = [], []
    for condition in conditions:
        if not contains(condition.row, variable):
            others.append(condition)
        elif (bound := _bound(condition, variable)) is not None:
            bounds.append(bound)
        else:
            return None
    lower, upper = ([b for b in bounds if b.is_lower == side] for side in (True, False))
    best = _best(variable, terms, [b.value for b in lower], [b.value for b in upper])
    if best is None:
        balanced = None if bounds else _balanced(variable, terms)
        return None if balanced is None else (balanced, others)
    for low in lower:
        for high in upper:
            gap = _tightest([low.value], variable, 1) - _tightest([high.value], variable, -1)
            # A gap of fields alone is a claim about the data, which nothing here may test.
            if holds(gap, cp.Variable) or not holds(gap, Field):
                others.append(Condition(gap, (low if holds(low.value, Field) else high).source))
    return [tidied(replaced(term, variable, best)) for term in terms], others


def _best(
    variable: Own, terms: list[Expression], lower: list[Expression], upper: list[Expression]
) -> Expression | None:
    """Return the value of a variable, within its bounds, that is best for every term."""
    least = _tightest(lower, variable, 1) if lower else None
    most = _tightest(upper, variable, -1) if upper else None
    is_nonneg = least is not None and least.is_nonneg()
    is_nonpos = most is not None and most.is_nonpos() and not is_nonneg
    probe = cp.Variable(variable.shape, nonneg=is_nonneg, nonpos=is_nonpos)
    probed = [replaced(term, variable, probe) for term in terms]
    found = {sign for term in probed for sign in directions(term, probe)}
    if not found:
        return cp.Constant(0.0)
    if len(found) == 1:
        return least if found == {1} else most
    if least is not None and most is None and _rises_with_size(variable, terms):
        return cp.maximum(least, 0)
    return None


def _rises_with_size(variable: Own, terms: list[Expression]) -> bool:
    """Say whether the terms rise with the variable's absolute value, and use nothing else of it."""
    users = [node for node in nodes(*terms) if any(arg is variable for arg in children(node))]
    if not all(isinstance(node, cp.abs) or exponent(node) == 2 for node in users):
        return False
    is_bare = any(term is variable for term in terms)
    return not is_bare and all(directions(t, node) <= {1} for t in terms for node in users)


def _balanced(variable: Own, terms: list[Expression]) -> list[Expression] | None:
    """Return the terms at their least, if a free variable appears in two pulls of one of them."""
    term, *further = (each for each in terms if contains(each, variable))
    parts = collected(addends(term))
    pulls = [_pull(factor, part, variable) for factor, part in parts if contains(part, variable)]
    if further or len(pulls) != 2 or pulls[0] is None or pulls[1] is None:
        return None
    first, second = sorted((pulls[0], pulls[1]), key=lambda pull: -pull.power)
    a, b, gap = first.strength, second.strength, tidied(first.target - second.target)
    if second.power == 2:
        factor, least = ONE, cp.square(gap) / (Scale(ONE / a) + Scale(ONE / b))
    elif first.power == 2:
        knee = b / a / Factor(Fraction(2))
        factor, least = a * knee * knee, cp.huber(scaled(ONE / knee, gap))
    else:
        factor, least = ONE, cp.multiply(cp.minimum(Scale(a), Scale(b)), cp.abs(gap))
    parts = [each for each in parts if not contains(each[1], variable)]
    parts.append((factor, reshaped(cp.sum(least) if least.size > 1 else least, term.shape)))
    return [summed(parts) if each is term else each for each in terms]


def _pull(factor: Factor, part: Expression, variable: Own) -> _Pull | None:
    while isinstance(part, Sum | cp.reshape):
        part = part.args[0]
    power = 1 if isinstance(part, cp.abs) else 2 if exponent(part) == 2 else 0
    if not power or factor.scale <= 0 or part.size != variable.size:
        return None
    if (root := _bound(Condition(part.args[0], None), variable)) is None:
        return None
    return _Pull(power, factor * abs(root.slope) ** Fraction(power), root.value)


def _tightest(bounds: list[Expression], variable: Own, side: int) -> Expression:
    """Return the greatest of lower bounds if `side` is 1, and otherwise the least of upper ones."""
    across, among = (cp.max, cp.maximum) if side > 0 else (cp.min, cp.minimum)
    values = [fitted(x if x.size == variable.size else across(x), variable.shape) for x in bounds]
    kept: list[Expression] = []
    for value in values:
        for place, earlier in enumerate(kept):
            if addends(value) and not collected([*addends(value), *addends(earlier)]):
                kept[place] = cp.abs(value) if side > 0 else -cp.abs(value)
                break
        else:
            kept.append(value)
    return kept[0] if len(kept) == 1 else among(*kept)
