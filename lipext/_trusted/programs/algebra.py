"""Sums of multiples of CVXPY expressions, with exact factors and in the plainest spelling."""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from scipy import sparse

from lipext._trusted.losses.declared.trees import Expression, children, nodes, rewrite
from lipext._types import Shape


@dataclass(frozen=True)
class Factor:
    """The number ``scale * count ** order``, where count is the number of units.

    `suspect` is the part of `scale` that may have been computed from the number of rows.
    """

    scale: Fraction = Fraction(1)
    order: Fraction = Fraction(0)
    suspect: Fraction = Fraction(1)

    def __mul__(self, other: "Factor") -> "Factor":
        order = self.order + other.order
        return Factor(self.scale * other.scale, order, self.suspect * other.suspect)

    def __truediv__(self, other: "Factor") -> "Factor":
        return self * other ** Fraction(-1)

    def __pow__(self, power: Fraction) -> "Factor":
        scale, suspect = Fraction(self.scale**power), Fraction(self.suspect**power)
        return Factor(scale, self.order * power, suspect)

    def __neg__(self) -> "Factor":
        return Factor(-self.scale, self.order, self.suspect)

    def __abs__(self) -> "Factor":
        return Factor(abs(self.scale), self.order, self.suspect)

    def at(self, count: int) -> float:
        return float(self.scale * Fraction(count) ** self.order)


ONE = Factor()
COUNT = Factor(order=Fraction(1))
Addend: TypeAlias = tuple[Factor, Expression]
#: Gives the factor that a constant stands for, as a multiplier or, if the flag is set, a divisor.
Reader: TypeAlias = Callable[[Expression, bool], Factor]


class Scale(cp.Parameter):
    """A factor as a leaf. It gets its value when the count is known."""

    def __init__(self, factor: Factor) -> None:
        super().__init__(nonneg=factor.scale >= 0, nonpos=factor.scale < 0)
        self.factor = factor

    def name(self) -> str:
        scale, order = self.factor.scale, self.factor.order
        count = "n" if order == 1 else f"n ** {order}"
        if not order:
            return f"{float(scale):g}"
        return count if scale == 1 else f"{float(scale):g} * {count}"


def holds(root: Expression, kind: Any) -> bool:
    return any(isinstance(node, kind) for node in nodes(root))


def contains(root: Expression, leaf: Expression) -> bool:
    return any(node is leaf for node in nodes(root))


def leaves(roots: Iterable[Expression], kind: Any) -> list[Expression]:
    return [node for node in nodes(*roots) if isinstance(node, kind)]


def replaced(root: Expression, leaf: Expression, by: Expression) -> Expression:
    return rewrite(root, lambda old, new: by if old is leaf else new)


def dense(constant: Expression) -> np.ndarray:
    value = constant.value
    return np.asarray(value.toarray() if sparse.issparse(value) else value)


def reshaped(node: Expression, shape: Shape, order: Any = "C") -> Expression:
    """Reshape by at most one atom."""
    if [k for k in node.shape if k != 1] == [k for k in shape if k != 1]:
        order = "C"
    while order == "C" and isinstance(node, cp.reshape) and _keeps_order(node):
        node = node.args[0]
    return node if node.shape == shape else cp.reshape(node, shape, order=order)


def _keeps_order(node: Expression) -> bool:
    return node.order == "C" or all(x.size in (1, *x.shape) for x in (node, node.args[0]))


def fitted(node: Expression, shape: Shape) -> Expression:
    """Broadcast to a shape, which may also have fewer axes of length 1."""
    if node.size == math.prod(shape):
        return reshaped(node, shape)
    if (single := repeated(node)) is not None:
        return cp.promote(single, shape)
    return cp.broadcast_to(node, shape)


def repeated(node: Expression) -> Expression | None:
    """Return the scalar that every entry plainly equals, if there is one."""
    while isinstance(node, Promote | cp.broadcast_to | cp.reshape):
        node = node.args[0]
    if isinstance(node, cp.Constant) and node.shape and node.size:
        array = node.value
        if sparse.issparse(array) or (array != array.flat[0]).any():
            return None
        return type(node)(np.array(array.flat[0]))
    return reshaped(node, ()) if node.size == 1 else None


def exactly(constant: Expression, divides: bool) -> Factor:
    number = Fraction(float(constant.value))
    return Factor(1 / number if divides else number)


def multiple(node: Expression, read: Reader = exactly) -> Addend | None:
    """Return the number and the other operand, if the node multiplies or divides by a number."""
    if isinstance(node, NegExpression):
        return -ONE, node.args[0]
    divides = isinstance(node, DivExpression)
    for place in (1,) if divides else (0, 1) if isinstance(node, cp.multiply) else ():
        number, other = repeated(node.args[place]), node.args[1 - place]
        if isinstance(number, Scale) and not divides:
            return number.factor, fitted(other, node.shape)
        if isinstance(number, cp.Constant) and 0 < abs(float(number.value)) < math.inf:
            return read(number, divides), fitted(other, node.shape)
    return None


def addends(node: Expression, read: Reader = exactly) -> list[Addend]:
    """Return multiples of expressions of the node's shape that add up to it."""
    if (found := multiple(node, read)) is not None:
        return [(found[0] * factor, part) for factor, part in addends(found[1], read)]
    is_reshape = isinstance(node, cp.reshape) and _keeps_order(node)
    if is_reshape or isinstance(node, AddExpression | Promote):
        parts = (each for arg in node.args for each in addends(arg, read))
        return [(factor, fitted(part, node.shape)) for factor, part in parts]
    return [] if isinstance(node, cp.Constant) and node.is_zero() else [(ONE, node)]


def collected(parts: Iterable[Addend]) -> list[Addend]:
    """Merge the multiples of expressions that are spelt alike."""
    merged: dict[Hashable, Addend] = {}
    for factor, part in parts:
        key = factor.order, spelling(part)
        if key in merged:
            earlier = merged[key][0]
            suspect = factor.suspect if earlier.suspect == 1 else earlier.suspect
            factor = Factor(earlier.scale + factor.scale, factor.order, suspect)
        merged[key] = factor, part
    return [(factor, part) for factor, part in merged.values() if factor.scale]


def scaled(factor: Factor, node: Expression) -> Expression:
    if factor in (ONE, -ONE):
        return node if factor == ONE else -node
    return cp.multiply(Scale(factor), node)


def summed(parts: Iterable[Addend], shape: Shape = (), times: Factor = ONE) -> Expression:
    terms = [scaled(times * factor, part) for factor, part in parts]
    if not terms:
        return cp.Constant(np.zeros(shape))
    return terms[0] if len(terms) == 1 else AddExpression(terms)


def tidied(node: Expression, times: Factor = ONE) -> Expression:
    return summed(collected(addends(node)), node.shape, times)


def normalised(node: Expression) -> Addend:
    """Take the first addend's factor out of a sum. A factor of the whole sum cancels exactly."""
    parts = collected(addends(node))
    lead = parts[0][0] if parts else ONE
    return lead, summed(parts, node.shape, ONE / lead)


def spelling(root: Expression) -> Hashable:
    """Return a value that two expressions share only if they are the same function."""
    numbers: dict[Hashable, int] = {}
    of_node: dict[int, int] = {}
    for node in nodes(root):
        below = tuple(of_node[id(child)] for child in children(node))
        of_node[id(node)] = numbers.setdefault((_own_spelling(node), below), len(numbers))
    return tuple(numbers)


def _own_spelling(item: Any) -> Hashable:
    if isinstance(item, Scale):
        return item.factor
    if isinstance(item, cp.Constant):
        return _own_spelling(dense(item))
    if isinstance(item, np.ndarray):
        return item.shape, item.dtype.str, item.tobytes()
    if isinstance(item, list | tuple):
        return type(item), *map(_own_spelling, item)
    if isinstance(item, cp.Expression):
        return _own_spelling((type(item), item.get_data()) if item.args else int(item.id))
    return repr(item) if isinstance(item, slice | int | float | str | Fraction | None) else id(item)


def directions(root: Expression, leaf: Expression) -> set[int]:
    """Return {1} if `root` rises with the leaf, {-1} if it falls, and both if that is not known.

    A weight that has no variables and no known sign is taken not to be negative, as in the proof
    of convexity.
    """
    found: dict[int, set[int]] = {}
    for node in nodes(root):
        found[id(node)] = {1} if node is leaf else set()
        for place, child in enumerate(children(node)):
            if below := found[id(child)]:
                found[id(node)] |= {a * b for a in below for b in _slopes(node, place)}
    return found[id(root)]


def _slopes(node: Expression, place: int) -> set[int]:
    if node.is_incr(place):
        return {1}
    if node.is_decr(place):
        return {-1}
    if isinstance(node, MulExpression) or (isinstance(node, DivExpression) and place == 0):
        weight = node.args[1 - place]
        if weight.is_constant() and weight.parameters():
            is_negated = all(factor.scale < 0 for factor, _ in addends(weight))
            return {-1 if is_negated else 1}
    return {1, -1}
