"""Give a variable of its own to each long subexpression that constraints use more than once.

CVXPY compiles every use anew, so its time would otherwise double with each level of sharing.
"""

from collections import Counter
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap

from lipext._trusted.building import TooLargeError
from lipext._trusted.losses.declared.trees import Expression, children, nodes, parts, with_children

#: A subexpression of up to this many nodes is cheaper to repeat than to name.
_LONGEST_REPEATED = 64
#: The most nodes that CVXPY is given, with every use written out. That many take minutes.
_LONGEST = 2**20


def unshared(constraints: list[Any]) -> list[Any]:
    """Return DCP constraints that allow the same values of the given ones' variables.

    The DCP rules put a convex part only where a larger value is no easier to accept. So a variable
    that bounds it from above, and is known to have its sign, can take its place.
    """
    sides = [side for constraint in constraints for side in constraint.args]
    order = list(nodes(*sides))
    uses = Counter(map(id, [*sides, *(child for node in order for child in children(node))]))
    new: dict[int, Expression] = {}
    lengths: dict[int, int] = {}
    definitions = []
    for old in order:
        node = with_children(old, [new[id(child)] for child in children(old)])
        length = 1 + sum(lengths[id(child)] for child in children(old))
        if uses[id(old)] > 1 and length > _LONGEST_REPEATED and node.is_real() and node.is_dcp():
            node, definition = _named(node)
            definitions += definition
            length = 1
        new[id(old)], lengths[id(old)] = node, length
    kept = [_with_sides(c, [new[id(side)] for side in c.args]) for c in constraints] + definitions
    if _written_length(kept) > _LONGEST:
        raise TooLargeError(
            "a constraint repeats subexpressions that are complex, not convex or inside an "
            "indicator so often that CVXPY, which writes out every use, would not finish. Collect "
            "like terms, so that each step of a loop uses the last result once"
        )
    return kept


def _written_length(constraints: list[Any]) -> int:
    lengths: dict[int, int] = {}
    for node in nodes(constraints, below=parts):
        lengths[id(node)] = 1 + sum(lengths[id(part)] for part in parts(node))
    return lengths[id(constraints)]


def _with_sides(constraint: Any, sides: list[Expression]) -> Any:
    """Return the same kind of constraint on other expressions."""
    is_same = all(new is old for new, old in zip(sides, constraint.args, strict=True))
    return constraint if is_same else constraint.copy(sides)


def _named(node: Expression) -> tuple[Expression, list[Any]]:
    """Return what stands for a node, and the constraints that tie it to the node."""
    if node.is_constant():
        return cp.Constant(node.value), []
    name = cp.Variable(node.shape)
    if node.is_affine():
        ties = [name == node]
    else:
        ties = [name >= node if node.is_convex() else name <= node]
    if node.is_nonneg():
        return nonneg_wrap(name), [*ties, name >= 0]
    if node.is_nonpos():
        return nonpos_wrap(name), [*ties, name <= 0]
    return name, ties
