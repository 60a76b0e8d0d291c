"""Check that every part of a problem is convex, and state the domains that its atoms imply."""

from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap

from lipext._errors import ModelError
from lipext._trusted.losses.declared.convexity import prove_convex
from lipext._trusted.losses.declared.tracing import Placeholder
from lipext._trusted.losses.declared.trees import Expression, children, nodes, rewrite
from lipext._trusted.programs.algebra import leaves, replaced, spelling
from lipext._trusted.programs.leaves import Field, FixedMean, Moment, Weight
from lipext._trusted.programs.refusals import NOT_CONVEX, refused
from lipext._trusted.programs.roles import Roles
from lipext._trusted.programs.statement import with_args
from lipext._trusted.programs.text import written

#: A released mean that must be positive is raised to this, so that it can be a divisor.
_LEAST_POSITIVE = 1e-50


def positive(mean: FixedMean) -> Expression:
    return cp.maximum(mean, _LEAST_POSITIVE)


def add_domains(roles: Roles) -> None:
    """Add the domain of each atom whose argument uses no record, such as t ≥ 0 for log(t)."""
    known = {_spelling(constraint) for constraint in roles.constraints}
    roots = [*roles.terms, *roles.shared]
    for root in [*roots, *(moment.term for moment in leaves(roots, Moment))]:
        for constraint in () if root.is_affine() else root.domain:
            if leaves(constraint.args, Field) or not constraint.variables():
                continue
            if constraint.is_dcp() and (key := _spelling(constraint)) not in known:
                known.add(key)
                roles.constraints.append(constraint)


def _spelling(constraint: Any) -> Any:
    return type(constraint), *map(spelling, constraint.args)


def require_convex(roles: Roles) -> None:
    """Refuse a part that is not convex, and write into the others the signs that they rest on."""
    roles.terms = [_convex_term(term) for term in roles.terms]
    if roles.penalty is not None:
        roles.penalty = _convex_shared(roles.penalty, "objective")
    roles.limits = [(term, _convex_shared(bound, "constraint")) for term, bound in roles.limits]
    roles.constraints = [_convex_constraint(constraint) for constraint in roles.constraints]


def _variants(roots: list[Expression], signed: Callable[[Weight], Expression]) -> Iterator[Any]:
    """Yield the expressions, and then the same with more and more signs made explicit."""
    yield roots

    def change(old: Expression, new: Expression) -> Expression:
        return signed(old) if isinstance(old, Weight) and old.declared_sign else new

    means = leaves(roots, FixedMean)
    for base in (roots, [rewrite(root, change) for root in roots]):
        for chosen in ([], *([mean] for mean in means), means):
            variant = base
            for mean in chosen:
                variant = [replaced(root, mean, positive(mean)) for root in variant]
            yield variant


def _clipped(weight: Weight) -> Expression:
    """A record's term must be convex outside the domain too."""
    return cp.maximum(weight, 0) if weight.declared_sign > 0 else cp.minimum(weight, 0)


def _wrapped(weight: Weight) -> Expression:
    return nonneg_wrap(weight) if weight.declared_sign > 0 else nonpos_wrap(weight)


def _placeholder(old: Expression, new: Expression) -> Expression:
    if not isinstance(old, Field):
        return new
    placeholder = Placeholder(old.shape, old.name(), old.position)
    placeholder.tracing = False
    return placeholder


def is_provable(term: Expression) -> bool:
    try:
        if not term.is_convex():
            prove_convex(rewrite(term, _placeholder))
    except ModelError:
        return False
    return True


def _convex_term(term: Expression) -> Expression:
    for (variant,) in _variants([term], _clipped):
        if is_provable(variant):
            return variant
    raise _not_convex(term, "a record's term")


def _convex_shared(root: Expression, role: str) -> Expression:
    for (variant,) in _variants([root], _wrapped):
        if variant.is_convex():
            return variant
    raise _not_convex(root, f"the {role}")


def _convex_constraint(constraint: Any) -> Any:
    if constraint.is_dcp():
        return constraint
    for args in _variants(constraint.args, _wrapped):
        if (variant := with_args(constraint, args)).is_dcp():
            return variant
    raise refused(constraint, f"is not convex by CVXPY's DCP rules. {NOT_CONVEX}")


def _not_convex(root: Expression, subject: str) -> ModelError:
    """Return the error that names the smallest subexpression at fault."""
    unknown = (node for node in nodes(root) if not is_provable(node) and not is_provable(-node))
    culprit, reason = next(unknown, None), "is neither convex nor concave by them"
    if culprit is None:
        culprit, reason = root, "is concave"
        while parts := [part for part in children(culprit) if not is_provable(part)]:
            culprit = parts[0]
    return ModelError(
        f"{subject} is not convex by CVXPY's DCP rules: {written(culprit)} {reason}. {NOT_CONVEX}"
    )
