"""Walks over CVXPY expression trees. Each visits a shared node once, and none is recursive."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import cvxpy as cp
from cvxpy.atoms.atom import Atom

Expression: TypeAlias = Any

#: A message shows the shape of a constant with more entries, to stay on one line.
_LARGEST_SHOWN = 6
#: A message leaves out an argument with more nodes.
_LONGEST_SHOWN = 40


def children(node: Expression) -> list[Expression]:
    return node.args if isinstance(node, Atom) else []


def parts(node: Any) -> list[Any]:
    """Return all that an expression, a constraint or a list of either holds."""
    return node if isinstance(node, list) else [*getattr(node, "args", ()), *settings(node)]


def nodes(*roots: Any, below: Callable[[Any], list[Any]] = children) -> Iterator[Expression]:
    """Yield each distinct node once, after those `below` it."""
    seen: set[int] = set()
    pending = [(root, False) for root in reversed(roots)]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            yield node
        elif id(node) not in seen:
            seen.add(id(node))
            pending.append((node, True))
            pending += [(child, False) for child in reversed(below(node))]


def value_of(root: Expression) -> Any:
    """Return an expression's value at the present values of its leaves."""
    values: dict[int, Any] = {}
    for node in nodes(root):
        args = [values[id(child)] for child in children(node)]
        values[id(node)] = node.numeric(args) if args and node.size else node.value
    return values[id(root)]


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


def limit_count(node: Expression) -> None:
    """Lower the k of a sum of the k largest to the number of terms, which keeps its value.

    With a larger k, CVXPY's cone form is unbounded below, so a constraint on it would vanish.
    """
    if isinstance(node, cp.lambda_sum_largest):
        node.k = min(node.k, node.args[0].shape[-1])
    elif isinstance(node, cp.sum_largest) and node.size:
        node.k = min(node.k, node.args[0].size // node.size)


def brief(root: Expression) -> str:
    """Return a node's text on one line, without large constants' entries or long arguments."""
    lengths: dict[int, int] = {}

    def change(old: Expression, new: Expression) -> Expression:
        lengths[id(old)] = 1 + sum(lengths[id(child)] for child in children(old))
        if lengths[id(old)] > _LONGEST_SHOWN and old is not root:
            lengths[id(old)] = 1
            return cp.Parameter(new.shape, name="(...)")
        is_large = isinstance(new, cp.Constant) and new.size > _LARGEST_SHOWN
        return cp.Parameter(new.shape, name=f"<constant {new.shape}>") if is_large else new

    try:
        return " ".join(str(rewrite(root, change)).split())
    except (TypeError, ValueError):  # Some atoms, such as quad_form, look at their constants.
        return f"{type(root).__name__}(...)"
