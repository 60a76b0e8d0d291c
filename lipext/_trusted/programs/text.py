"""Write an expression for a message, much as a user would have typed it. No array is shown."""

import numbers
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm

from lipext._trusted.losses.declared.trees import Expression, children, settings
from lipext._trusted.programs.algebra import Scale, addends, repeated, scaled

#: What lies deeper, or further along in a list, is left out.
_DEEPEST, _MOST_ITEMS = 7, 5
#: How tightly a text binds.
_SUM, _PRODUCT, _POWER, _ATOM = range(4)


def written(node: Expression, depth: int = _DEEPEST, within: int = _SUM) -> str:
    """Return a node's text, in parentheses if it binds less tightly than `within`."""
    text, binding = _text(_plain(node), depth - 1)
    return f"({text})" if binding < within else text


def _plain(node: Expression) -> Expression:
    """Leave out what CVXPY or the reader has put in: broadcasts, and factors that cancel."""
    while isinstance(node, Promote | cp.broadcast_to | Wrap) or _only_pads(node):
        node = node.args[0]
    is_scaled = isinstance(node, cp.multiply) and isinstance(repeated(node.args[0]), Scale)
    if is_scaled and len(parts := addends(node)) == 1:
        return _plain(merged) if (merged := scaled(*parts[0])) is parts[0][1] else merged
    return node


def _only_pads(node: Expression) -> bool:
    if not isinstance(node, cp.reshape):
        return False
    return [k for k in node.shape if k != 1] == [k for k in node.args[0].shape if k != 1]


def _text(node: Expression, depth: int) -> tuple[str, int]:
    args = children(node)
    if isinstance(node, cp.Constant):
        return (f"<constant {node.shape}>" if node.shape else _number(node.value)), _ATOM
    if not args:
        return node.name(), _PRODUCT if isinstance(node, Scale) else _ATOM
    if depth < 0:
        return "...", _ATOM
    if isinstance(node, AddExpression):
        return " + ".join(_listed(args, depth)).replace(" + -", " - "), _SUM
    if isinstance(node, NegExpression):
        return f"-{written(args[0], depth, _PRODUCT)}", _PRODUCT
    if isinstance(node, DivExpression) and _is_mean(*map(_plain, args)):
        return _call("mean", _plain(args[0]), depth), _ATOM
    if isinstance(node, MulExpression | DivExpression):
        sign = "*" if isinstance(node, cp.multiply) else "@"
        sign = "/" if isinstance(node, DivExpression) else sign
        left, right = written(args[0], depth, _PRODUCT), written(args[1], depth, _POWER)
        return f"{left} {sign} {right}", _PRODUCT
    if isinstance(node, Power):
        return f"{written(args[0], depth, _ATOM)} ** {written(node.p, depth, _ATOM)}", _POWER
    if isinstance(node, index | special_index):
        return f"{written(args[0], depth, _ATOM)}[{_key(node.get_data()[-1], depth)}]", _ATOM
    if isinstance(node, cp.transpose):
        return f"{written(args[0], depth, _ATOM)}.T", _ATOM
    name = type(node).__name__.removesuffix("Approx").removesuffix("Atom")
    return _call(name.lower() if name.istitle() else name, node, depth), _ATOM


def _call(name: str, node: Expression, depth: int) -> str:
    items = _listed([*node.args, *settings(node)], depth)
    if isinstance(node, cp.quad_over_lin) and items[1] == "1":
        name, items = "sum_squares", items[:1]
    if isinstance(node, Pnorm | cp.sum_largest):
        items.append(_number(node.p if isinstance(node, Pnorm) else node.k))
    if getattr(node, "axis", None) is not None:
        items.append(f"axis={node.axis}")
    return f"{name}({', '.join(items)})"


def _listed(args: list[Expression], depth: int) -> list[str]:
    return [written(arg, depth) for arg in args[:_MOST_ITEMS]] + ["..."] * (len(args) > _MOST_ITEMS)


def _is_mean(total: Expression, divisor: Expression) -> bool:
    if not isinstance(total, Sum) or not isinstance(divisor, cp.Constant) or divisor.shape:
        return False
    return bool(divisor.value * total.size == total.args[0].size)


def _number(value: Any) -> str:
    number = complex(value)
    return f"{number:g}" if number.imag else f"{number.real:.8g}"


def _key(key: Any, depth: int) -> str:
    if isinstance(key, tuple):
        return ", ".join(_key(item, depth) for item in key)
    if isinstance(key, slice):
        ends = (key.start, key.stop) if key.step is None else (key.start, key.stop, key.step)
        return ":".join("" if end is None else str(end) for end in ends)
    if isinstance(key, cp.Expression):
        return written(key, depth)
    return str(key) if isinstance(key, numbers.Integral | None) else "..."
