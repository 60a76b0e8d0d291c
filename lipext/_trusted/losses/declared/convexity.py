"""Prove a traced loss convex by the DCP rules, for every record."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import cvxpy as cp
from cvxpy.atoms.affine.wraps import Wrap, nonneg_wrap, nonpos_wrap
from cvxpy.atoms.quad_form import QuadForm

from lipext._errors import ModelError
from lipext._trusted.losses.declared.tracing import Placeholder
from lipext._trusted.losses.declared.trees import (
    Expression,
    brief,
    children,
    containing,
    nodes,
    rewrite,
    with_children,
)


class Assumption(NamedTuple):
    """`sign` times `node`, which depends on the record alone, is not negative."""

    node: Expression
    sign: float


def prove_convex(root: Expression) -> tuple[Expression, list[Assumption]]:
    """Return a loss that is convex for every record, and the signs under which it equals `root`."""
    if root.is_convex():
        return root, []
    candidates = _candidates(root)
    signs = {id(node): sign for node, sign in candidates}
    if not _assuming(root, signs).is_convex():
        raise not_convex(_assuming(root, signs))
    terms_with = defaultdict(list)
    for term in _terms(root):
        for node in nodes(term):
            terms_with[id(node)].append(term)
    for node, sign in candidates:
        del signs[id(node)]
        if not all(_assuming(term, signs).is_convex() for term in terms_with[id(node)]):
            signs[id(node)] = sign
    assumed = [each for each in candidates if id(each.node) in signs]
    # The compiled steps make a record NaN throughout if it breaks a sign that is merely assumed.
    for form in (_clipping(root, signs), _assuming(root, signs)):
        if form.is_convex():
            return form, assumed
    raise not_convex(form)


def _terms(root: Expression) -> list[Expression]:
    """Return the parts that add up to `root` with positive factors. It is convex if they are."""

    def below(node: Expression) -> list[Expression]:
        places = [i for i, child in enumerate(children(node)) if not child.is_constant()]
        is_sum = bool(places) and node.is_atom_affine()
        if is_sum and all(node.is_incr(i) and not node.is_decr(i) for i in places):
            return [node.args[i] for i in places]
        return []

    return [node for node in nodes(root, below=below) if not below(node)]


def not_convex(root: Expression) -> ModelError:
    """Return the error that names the smallest subexpression at fault."""
    culprit = next((node for node in nodes(root) if not node.is_dcp()), None)
    if culprit is None:
        culprit, reason = _concave_part(root), "is concave"
    else:
        curvatures = " and ".join(child.curvature.lower() for child in culprit.args)
        reason = f"breaks them, with arguments that are {curvatures}"
    text = rewrite(culprit, lambda _, node: node.args[0] if isinstance(node, Wrap) else node)
    return ModelError(f"the loss is not convex by CVXPY's DCP rules: {brief(text)} {reason}")


def _concave_part(node: Expression) -> Expression:
    part = next((child for child in children(node) if not child.is_convex()), None)
    return node if part is None else _concave_part(part)


def _candidates(root: Expression) -> list[Assumption]:
    """List the largest parts of the record alone, with their signs where no field is negative."""
    fields = {id(node): 1.0 for node in nodes(root) if isinstance(node, Placeholder)}
    of_record = containing(root, Placeholder)
    parts = {
        id(child): child
        for node in nodes(root)
        if not node.is_affine()
        for child in _signed_parts(node)
        if id(child) in of_record and child.is_constant()
    }
    return [
        Assumption(part, -1.0 if _assuming(part, fields).is_nonpos() else 1.0)
        for part in parts.values()
    ]


def _signed_parts(node: Expression) -> list[Expression]:
    if isinstance(node, QuadForm):  # A sign would hide that its matrix is symmetric.
        return [part for part in nodes(node.args[1]) if isinstance(part, Placeholder)]
    return node.args


def _assuming(root: Expression, signs: Mapping[int, float]) -> Expression:
    """Return `root` with the signs that are given for the ids of its nodes."""
    return rewrite(root, lambda old, new: _wrapped(new, signs.get(id(old))))


def _wrapped(new: Expression, sign: float | None) -> Expression:
    return new if sign is None else nonneg_wrap(new) if sign > 0 else nonpos_wrap(new)


def _clipping(root: Expression, signs: Mapping[int, float]) -> Expression:
    """Clip arguments at zero, only at the atoms whose curvature rests on their signs.

    A weight becomes max(weight, 0), and (‖w‖ + z)² becomes max(‖w‖ + z, 0)².
    """
    hoped: dict[int, Expression] = {}
    safe: dict[int, Expression] = {}
    for old in nodes(root):
        signed = [hoped[id(child)] for child in children(old)]
        goal = hoped[id(old)] = _wrapped(with_children(old, signed), signs.get(id(old)))
        args = [safe[id(child)] for child in children(old)]
        new = with_children(old, args)
        for constants_only in (True, False):
            if _has_curvature_of(new, goal):
                break
            args = [
                _clipped(arg, like) if arg.is_constant() or not constants_only else arg
                for arg, like in zip(args, signed, strict=True)
            ]
            new = with_children(old, args)
        safe[id(old)] = new
    return safe[id(root)]


def _has_curvature_of(node: Expression, goal: Expression) -> bool:
    is_convex_enough = node.is_convex() or not goal.is_convex()
    return bool(is_convex_enough and (node.is_concave() or not goal.is_concave()))


def _clipped(node: Expression, like: Expression) -> Expression:
    if like.is_nonneg() and not node.is_nonneg() and node.is_convex():
        return cp.maximum(node, 0)
    if like.is_nonpos() and not node.is_nonpos() and node.is_concave():
        return cp.minimum(node, 0)
    return node
