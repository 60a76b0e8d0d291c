"""Walks over CVXPY expression trees."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import cvxpy as cp
from cvxpy.atoms.atom import Atom

Expression: TypeAlias = Any

#: A message shows the shape of a constant with more entries, to stay on one line.
_LARGEST_SHOWN = 6


def children(node: Expression) -> list[Expression]:
    return node.args if isinstance(node, Atom) else []


def nodes(root: Expression) -> Iterator[Expression]:
    """Yield each distinct node once, after its children."""
    seen: set[int] = set()

    def visit(node: Expression) -> Iterator[Expression]:
        if id(node) not in seen:
            seen.add(id(node))
            for child in children(node):
                yield from visit(child)
            yield node

    return visit(root)


def containing(root: Expression, kind: Any) -> set[int]:
    """Return the ids of the nodes that are of the given kind or have such a node below them."""
    found: set[int] = set()
    for node in nodes(root):
        if isinstance(node, kind) or any(id(child) in found for child in children(node)):
            found.add(id(node))
    return found


def rewrite(root: Expression, change: Callable[[Expression, Expression], Expression]) -> Expression:
    """Rebuild a tree from the leaves up, as ``change(node, node with its new children)``."""
    new: dict[int, Expression] = {}
    for node in nodes(root):
        new[id(node)] = change(node, with_children(node, [new[id(c)] for c in children(node)]))
    return new[id(root)]


def with_children(node: Expression, args: list[Expression]) -> Expression:
    """Return the same atom applied to other arguments of the same shapes."""
    if all(arg is child for arg, child in zip(args, children(node), strict=True)):
        return node
    copy = node.copy(args)
    # A copy of some atoms forgets `keepdims`.
    return copy if copy.shape == node.shape else cp.reshape(copy, node.shape, order="C")


def settings(node: Expression) -> list[Expression]:
    """Return the expressions that an atom holds beside its arguments, such as an exponent."""
    data = node.get_data() if isinstance(node, Atom) else None
    return [item for item in data or () if isinstance(item, cp.Expression)]


def brief(node: Expression) -> str:
    """Return a node's text on one line, with the shapes of large constants in place of entries."""

    def change(_: Expression, new: Expression) -> Expression:
        is_large = isinstance(new, cp.Constant) and new.size > _LARGEST_SHOWN
        return cp.Parameter(new.shape, name=f"<constant {new.shape}>") if is_large else new

    try:
        return " ".join(str(rewrite(node, change)).split())
    except (TypeError, ValueError):  # Some atoms, such as quad_form, look at their constants.
        return f"{type(node).__name__}(...)"
