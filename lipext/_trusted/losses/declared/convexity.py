"""Prove a traced loss convex by the DCP rules, for every record."""

from typing import NamedTuple

import cvxpy as cp
from cvxpy.atoms.affine.wraps import Wrap, nonneg_wrap, nonpos_wrap
from cvxpy.atoms.quad_form import QuadForm

from lipext._errors import ModelError
from lipext._trusted.losses.declared.tracing import Placeholder
from lipext._trusted.losses.declared.trees import (
    Expression,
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
    assumed = _candidates(root)
    if not _assuming(root, assumed).is_convex():
        raise not_convex(_assuming(root, assumed))
    for candidate in list(assumed):
        fewer = [other for other in assumed if other is not candidate]
        if _assuming(root, fewer).is_convex():
            assumed = fewer
    clipped = _clipping(root, assumed)
    # The compiled steps make a record NaN throughout if it breaks a sign that is merely assumed.
    return clipped if clipped.is_convex() else _assuming(root, assumed), assumed


def not_convex(root: Expression) -> ModelError:
    """Return the error that names the smallest subexpression at fault."""
    culprit = next((node for node in nodes(root) if not node.is_dcp()), None)
    if culprit is None:
        culprit, reason = _concave_part(root), "is concave"
    else:
        curvatures = " and ".join(child.curvature.lower() for child in culprit.args)
        reason = f"breaks them, with arguments that are {curvatures}"
    text = rewrite(culprit, lambda _, node: node.args[0] if isinstance(node, Wrap) else node)
    return ModelError(f"the loss is not convex by CVXPY's DCP rules: {text} {reason}")


def _concave_part(node: Expression) -> Expression:
    part = next((child for child in children(node) if not child.is_convex()), None)
    return node if part is None else _concave_part(part)


def _candidates(root: Expression) -> list[Assumption]:
    """List the largest parts of the record alone, with their signs where no field is negative."""
    fields = [Assumption(node, 1.0) for node in nodes(root) if isinstance(node, Placeholder)]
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


def _assuming(root: Expression, assumed: list[Assumption]) -> Expression:
    return rewrite(root, lambda old, new: _wrapped(old, new, assumed))


def _wrapped(old: Expression, new: Expression, assumed: list[Assumption]) -> Expression:
    sign = next((sign for node, sign in assumed if node is old), None)
    return new if sign is None else nonneg_wrap(new) if sign > 0 else nonpos_wrap(new)


def _clipping(root: Expression, assumed: list[Assumption]) -> Expression:
    """Clip arguments at zero, only at the atoms whose curvature rests on their signs.

    A weight becomes max(weight, 0), and (‖w‖ + z)² becomes max(‖w‖ + z, 0)².
    """
    hoped: dict[int, Expression] = {}
    safe: dict[int, Expression] = {}
    for old in nodes(root):
        signed = [hoped[id(child)] for child in children(old)]
        goal = hoped[id(old)] = _wrapped(old, with_children(old, signed), assumed)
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
