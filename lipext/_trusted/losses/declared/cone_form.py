"""Compile a traced loss to one cone program that serves every record.

The loss is Σₖ sₖ(z)·hₖ(u) + a(z)·w + b(z), where each hₖ is an outermost curved atom and
u = A(z)·w + c(z) collects the affine arguments below them. CVXPY compiles the bounds tₖ ≥ hₖ(u)
once, with u as a variable. A record then enters through A, c, s, a and b alone.
"""

import math

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap
from cvxpy.atoms.elementwise.power import Power

from lipext._trusted.domains.compilation import compiled
from lipext._trusted.losses.declared.program import Builder, Program
from lipext._trusted.losses.declared.records import ConeTemplate
from lipext._trusted.losses.declared.tracing import Placeholder
from lipext._trusted.losses.declared.translation import Translator, translate
from lipext._trusted.losses.declared.trees import Expression, containing, nodes, rewrite


def cone_template(root: Expression, w: Expression) -> ConeTemplate | None:
    """Return the cone form, or None if a record changes its shape or it needs other cones."""
    if any(isinstance(node, Power) and node.approx_error > 1e-15 for node in nodes(root)):
        return None  # CVXPY's cone form would be that of another exponent.
    heads = _outermost_curved(root)
    arguments = _affine_arguments(root, heads)
    # The remainder a·w + b is one more input, with one more bound.
    inputs = sum(node.size for node in arguments) + 1
    unknowns = cp.Variable(inputs + sum(node.size for node in heads) + 1)
    try:
        bounds = _bounds(heads, arguments, unknowns[:inputs], unknowns[inputs:])
        form = compiled(unknowns, [*bounds, unknowns[-1] >= unknowns[inputs - 1]])
    except Exception:  # A field multiplies a curved term inside an atom, or the like.
        return None
    if any(cone.kind == "psd" for cone in form.cones):
        return None
    return ConeTemplate(
        translate(arguments, w.size) if arguments else None,
        _outer(root, w, heads),
        form.weights[:, :inputs],
        np.hstack([form.weights[:, inputs:], form.auxiliary]),
        form.offset,
        form.cones,
    )


def with_continued_powers(root: Expression) -> Expression:
    """Spell out what `continuation` does to powers above 1, which rise gently from zero.

    The other atoms are so steep at the edge of their domains that their own cone forms serve.
    """

    def change(_: Expression, node: Expression) -> Expression:
        if not isinstance(node, Power) or node.is_constant() or not node.args[0].is_affine():
            return node
        exponent = float(node.p.value)
        if exponent <= 1 or math.log2(exponent).is_integer():
            return node
        return node.copy([(cp.pos if exponent % 2 else cp.abs)(node.args[0])])

    return rewrite(root, change)


def _outermost_curved(node: Expression) -> list[Expression]:
    if node.is_affine():
        return []
    if not node.is_atom_affine():
        return [node]
    found = (head for child in node.args for head in _outermost_curved(child))
    return list({id(head): head for head in found}.values())


def _affine_arguments(root: Expression, heads: list[Expression]) -> list[Expression]:
    """Return the largest affine subtrees below the heads that are not the same number for all."""
    unknown = containing(root, cp.Variable | Placeholder)
    curved = (node for head in heads for node in nodes(head) if not node.is_affine())
    found = (c for node in curved for c in node.args if c.is_affine() and id(c) in unknown)
    return list({id(node): node for node in found}.values())


def _bounds(
    heads: list[Expression], arguments: list[Expression], u: Expression, t: Expression
) -> list[cp.Constraint]:
    replacements = {}
    for node, part in zip(arguments, _split(u, arguments), strict=True):
        if node.is_nonneg() or node.is_nonpos():
            part = nonneg_wrap(part) if node.is_nonneg() else nonpos_wrap(part)
        replacements[id(node)] = part
    bounds = []
    for head, bound in zip(heads, _split(t, heads), strict=True):
        free = rewrite(head, lambda old, new: replacements.get(id(old), new))
        bounds.append(bound >= free if head.is_convex() else bound <= free)
    return bounds


def _split(vector: Expression, like: list[Expression]) -> list[Expression]:
    ends = np.cumsum([node.size for node in like]).tolist()
    return [
        cp.reshape(vector[end - node.size : end], node.shape, order="C")
        for node, end in zip(like, ends, strict=True)
    ]


def _outer(root: Expression, w: Expression, heads: list[Expression]) -> Program:
    """Return the loss as an affine function of w followed by the values of the heads."""
    starts = np.cumsum([0, w.size, *(head.size for head in heads)]).tolist()
    translator = Translator(Builder(starts[-1]))
    for node, start in zip([w, *heads], starts, strict=False):
        translator.substitute(node, start)
    return translator.builder.program(translator.slot(root))
