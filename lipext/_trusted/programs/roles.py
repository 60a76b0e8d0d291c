"""Sort a separated problem's parts into a loss, roots, a penalty, constraints and limits."""

from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.constraints.nonpos import Inequality
from cvxpy.constraints.zero import Equality

from lipext._trusted.losses.declared.trees import Expression, nodes
from lipext._trusted.programs import refusals
from lipext._trusted.programs.algebra import (
    ONE,
    Addend,
    Factor,
    addends,
    collected,
    contains,
    directions,
    holds,
    leaves,
    normalised,
    replaced,
    reshaped,
    summed,
    tidied,
)
from lipext._trusted.programs.leaves import MEANS, Mean, Weight
from lipext._trusted.programs.refusals import refused
from lipext._trusted.programs.statement import with_args
from lipext._trusted.programs.totals import Moments, as_norm, is_affine, split


class Requirement(NamedTuple):
    """A constraint in shared expressions and means, and the user's that it came from."""

    constraint: Any
    source: Any


@dataclass
class Roles:
    """The parts of a `Statement` as expressions. A limit is a term and a shared expression."""

    loss: Expression | None = None
    roots: list[tuple[Expression, Factor, Fraction]] = field(default_factory=list)
    penalty: Expression | None = None
    constraints: list[Any] = field(default_factory=list)
    limits: list[tuple[Expression, Expression]] = field(default_factory=list)

    @property
    def terms(self) -> list[Expression]:
        """The records' terms, in each of which less is better."""
        loss = [] if self.loss is None else [self.loss]
        return [*loss, *(root[0] for root in self.roots), *(limit[0] for limit in self.limits)]

    @terms.setter
    def terms(self, terms: list[Expression]) -> None:
        new = iter(terms)
        self.loss = None if self.loss is None else next(new)
        self.roots = [(next(new), factor, power) for _, factor, power in self.roots]
        self.limits = [(next(new), bound) for _, bound in self.limits]

    @property
    def shared(self) -> list[Expression]:
        """Every expression that is not a record's term."""
        penalty = [] if self.penalty is None else [self.penalty]
        args = (arg for constraint in self.constraints for arg in constraint.args)
        return [*penalty, *args, *(bound for _, bound in self.limits)]

    def change(self, change: Callable[[Expression], Expression]) -> None:
        """Replace every expression."""
        self.terms = [change(term) for term in self.terms]
        self.penalty = None if self.penalty is None else change(self.penalty)
        self.constraints = [with_args(c, [*map(change, c.args)]) for c in self.constraints]
        self.limits = [(term, change(bound)) for term, bound in self.limits]


def without_epigraphs(
    objective: Expression, requirements: list[Requirement], in_rows: list[Expression]
) -> tuple[Expression, list[Requirement], list[Weight]]:
    """Put a total in the place of each scalar that is minimised and only bounds that total."""
    used, removed = {id(weight) for weight in leaves(in_rows, Weight)}, []
    for weight in leaves([objective], Weight):
        if weight.size != 1 or id(weight) in used or not requirements:
            continue
        mine = [each for each in requirements if _mentions(each.constraint, weight)]
        with_means = [each for each in mine if leaves(each.constraint.args, MEANS)]
        found = directions(objective, weight)
        if len(with_means) != 1 or len(found) != 1:
            continue
        (direction,) = found
        bound = _bound_on(weight, with_means[0].constraint, direction)
        others = [
            _bound_on(weight, e.constraint, direction) for e in mine if e is not with_means[0]
        ]
        if bound is None or not holds(bound, cp.Variable):
            continue
        if any(other is None or not other.is_zero() for other in others):
            continue
        if not others or (bound.is_nonneg() if direction > 0 else bound.is_nonpos()):
            objective = replaced(objective, weight, bound)
            requirements = [each for each in requirements if all(each is not e for e in mine)]
            removed.append(weight)
    return objective, requirements, removed


def _mentions(constraint: Any, weight: Weight) -> bool:
    return any(contains(arg, weight) for arg in constraint.args)


def _bound_on(weight: Weight, constraint: Any, direction: int) -> Expression | None:
    """Return what a constraint keeps a scalar above, or below if `direction` is -1."""
    if not isinstance(constraint, Inequality | Equality) or constraint.size != 1:
        return None
    parts = collected(addends(reshaped(constraint.expr, ())))
    mine = [each for each in parts if contains(each[1], weight)]
    if len(mine) != 1 or reshaped(mine[0][1], weight.shape) is not weight:
        return None
    if isinstance(constraint, Inequality) and mine[0][0].scale * direction > 0:
        return None
    others = [each for each in parts if each is not mine[0]]
    return reshaped(summed(others, (), -ONE / mine[0][0]), weight.shape)


def sort(objective: Expression, requirements: list[Requirement], is_secret: bool) -> Roles:
    roles, moments = Roles(), Moments()
    _add_objective(roles, reshaped(objective, ()), moments, is_secret)
    for constraint, source in requirements:
        if not leaves(constraint.args, MEANS):
            roles.constraints.append(constraint)
        elif isinstance(constraint, Inequality | Equality):
            _add_comparison(roles, constraint, source, moments)
        else:
            args = [_affine_in_means(arg, source, moments) for arg in constraint.args]
            roles.constraints.append(with_args(constraint, args))
    return roles


def _parts(node: Expression | None) -> list[Addend]:
    return [] if node is None else collected(addends(node))


def _varying(parts: list[Addend]) -> list[Addend]:
    return [each for each in parts if holds(each[1], cp.Variable)]


def _add_objective(roles: Roles, objective: Expression, moments: Moments, is_secret: bool) -> None:
    term, rest = split(objective)
    terms, parts = _parts(term), _parts(rest)
    varying = _varying(parts)
    is_alone = not _varying(terms) and len(varying) == 1
    is_curved = is_alone and holds(moments.within(varying[0][1]), Mean)
    if is_curved and (inner := _monotone_argument(*varying[0])) is not None:
        _add_objective(roles, inner, moments, is_secret)
        return
    if terms and is_secret and not varying:
        roles.loss = summed(terms, times=ONE / abs(terms[0][0]))
        return
    roles.loss = summed(terms) if terms else None
    public = []
    for factor, part in parts:
        if not holds(closed := moments.within(part), Mean):
            public.append((factor, closed))
        elif factor.scale > 0 and (norm := as_norm(part)) is not None:
            lead, plain = normalised(reshaped(norm[0], ()))
            roles.roots.append((plain, factor * lead ** norm[1], norm[1]))
        else:
            raise refused(_smallest_curved(closed), refusals.CURVED_TOTAL)
    roles.penalty = summed(public) if public else None


def _monotone_argument(factor: Factor, node: Expression) -> Expression | None:
    """Return a scalar that is least where this multiple of a function of it is."""
    places = [place for place, arg in enumerate(node.args) if holds(arg, cp.Variable)]
    if len(places) != 1 or node.args[places[0]].size != 1:
        return None
    rises, argument = node.is_incr(places[0]), reshaped(node.args[places[0]], ())
    if not rises and not node.is_decr(places[0]):
        return None
    return argument if rises == (factor.scale > 0) else -argument


def _smallest_curved(root: Expression) -> Expression:
    curved = (node for node in nodes(root) if isinstance(node, Atom) and not node.is_atom_affine())
    return next((node for node in curved if holds(node, Mean)), root)


def _affine_in_means(node: Expression, source: Any, moments: Moments) -> Expression:
    if holds(closed := moments.within(node, is_linear=True), Mean):
        raise refused(source, refusals.CURVED_TOTAL)
    return closed


def _add_comparison(roles: Roles, constraint: Any, source: Any, moments: Moments) -> None:
    excess = constraint.expr
    if isinstance(constraint, Inequality) and holds(moments.within(excess), Mean):
        excess = _inverted(excess)
    term, rest = split(excess)
    if term is None or is_affine(term):
        closed = _affine_in_means(excess, source, moments)
        roles.constraints.append(type(constraint)(closed, cp.Constant(0.0)))
        return
    if isinstance(constraint, Equality):
        raise refused(source, refusals.CURVED_EQUALITY)
    bound = summed(_parts(rest), excess.shape)
    if holds(bound, Mean):
        raise refused(source, refusals.CURVED_TOTAL)
    if excess.size == 1:
        roles.limits.append((tidied(reshaped(term, ())), reshaped(bound, ())))
    else:
        roles.limits += [(tidied(term)[k], bound[k]) for k in np.ndindex(excess.shape)]


def _inverted(excess: Expression) -> Expression:
    """Turn a constant bound on a norm or on a logarithm into one on the total inside it."""
    parts = _parts(excess)
    varying = _varying(parts)
    if len(varying) != 1 or excess.size != 1 or varying[0][0].scale < 0:
        return excess
    factor, node = varying[0][0], reshaped(varying[0][1], ())
    room = summed((each for each in parts if each is not varying[0]), excess.shape, -ONE)
    if (norm := as_norm(node)) is not None:
        # The sign is kept, so that a negative bound stays one that cannot be met.
        bound = cp.power(cp.pos(room), float(1 / norm[1])) - cp.neg(room)
        return tidied(node.args[0], factor ** (1 / norm[1])) - bound
    if type(node) is cp.log:
        return node.args[0] - cp.exp(tidied(room, ONE / factor))
    return excess
