"""Move linear atoms inside the means over the records, and find the means that are affine."""

from collections.abc import Hashable
from fractions import Fraction
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.elementwise.power import Power

from lipext._trusted.losses.declared.trees import Expression, containing, with_children
from lipext._trusted.programs.algebra import (
    addends,
    fitted,
    holds,
    leaves,
    multiple,
    normalised,
    scaled,
    spelling,
)
from lipext._trusted.programs.leaves import MEANS, Mean, Moment, Own

#: CVXPY rounds an exponent to a fraction with at most this denominator.
_LARGEST_DENOMINATOR = 1024**2


class Split(NamedTuple):
    """An expression as ``mean(term) + rest``. Means under non-linear atoms stay in `rest`."""

    term: Expression | None
    rest: Expression | None


def split(root: Expression) -> Split:
    with_means, with_variable_means = containing(root, MEANS), containing(root, Mean)
    known: dict[int, Split] = {}

    def of(node: Expression) -> Split:
        if id(node) not in known:
            known[id(node)] = compute(node) if id(node) in with_means else Split(None, node)
        return known[id(node)]

    def compute(node: Expression) -> Split:
        if isinstance(node, MEANS):
            return Split(node.term, None)
        if isinstance(node, Wrap):
            return of(node.args[0])
        if isinstance(node, MulExpression | DivExpression):
            for marked in (with_variable_means, with_means):
                places = [place for place, arg in enumerate(node.args) if id(arg) in marked]
                if places == [0] or (places == [1] and isinstance(node, MulExpression)):
                    parts = of(node.args[places[0]])
                    return Split(*(_with_argument(node, places[0], part) for part in parts))
                if places:
                    break
        elif isinstance(node, AffAtom) and len(node.args) == 1 and node.is_atom_affine():
            return Split(*(_with_argument(node, 0, part) for part in of(node.args[0])))
        elif isinstance(node, AddExpression | Hstack | Vstack | Concatenate):
            terms, rests = zip(*map(of, node.args), strict=True)
            return Split(_with_parts(node, terms), _with_parts(node, rests))
        return Split(None, node)

    return of(root)


def _with_argument(node: Expression, place: int, part: Expression | None) -> Expression | None:
    """Give a node another argument in which it is linear, with that one's factor outside."""
    if part is None:
        return None
    if (found := multiple(node)) is not None and found[1] is node.args[place]:
        return scaled(found[0], part)
    factor, plain = normalised(part)
    args = [plain if k == place else arg for k, arg in enumerate(node.args)]
    return scaled(factor, with_children(node, args))


def _with_parts(node: Expression, parts: Any) -> Expression | None:
    if all(part is None for part in parts):
        return None
    if isinstance(node, AddExpression):
        return AddExpression([fitted(part, node.shape) for part in parts if part is not None])
    pairs = zip(parts, node.args, strict=True)
    return with_children(
        node, [cp.Constant(np.zeros(a.shape)) if p is None else p for p, a in pairs]
    )


def exponent(node: Expression) -> Fraction | None:
    """Return the exponent of a power, as the fraction that it is up to rounding."""
    if not isinstance(node, Power) or not np.isfinite(node.p.value):
        return None
    return Fraction(float(node.p.value)).limit_denominator(_LARGEST_DENOMINATOR)


def as_norm(node: Expression) -> tuple[Expression, Fraction] | None:
    """Return the term and the power if the node is ``mean(term) ** power``, a norm of the rows."""
    power = exponent(node)
    if power is None or not 0 < power < 1 or node.size != 1:
        return None
    term, rest = split(node.args[0])
    if term is None or (rest is not None and addends(rest)):
        return None
    is_norm = all(f.scale > 0 and _degree(part) * power >= 1 for f, part in addends(term))
    return (term, power) if is_norm else None


def _degree(node: Expression) -> Fraction:
    if isinstance(node, Sum | cp.reshape):
        return _degree(node.args[0])
    if isinstance(node, cp.quad_over_lin) and node.args[1].is_constant():
        return Fraction(2)
    return exponent(node) or Fraction(0)


def is_affine(term: Expression) -> bool:
    """Say whether a term is affine, and stays so when the record's own variables are gone."""
    return bool(term.is_affine()) and not holds(term, Own)


class Moments:
    """Puts a `Moment` in the place of each largest affine total. Multiples of one share it."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Moment] = {}

    def within(self, node: Expression, is_linear: bool = False) -> Expression:
        """Return the node with moments. A total with no variable is one only if it `is_linear`."""
        means = leaves([node], MEANS)
        if not means:
            return node
        if node.size <= sum(mean.size for mean in means):
            term, rest = split(node)
            if term is not None and is_affine(term) and (is_linear or holds(term, cp.Variable)):
                factor, plain = normalised(term)
                moment = scaled(factor, self._known.setdefault(spelling(plain), Moment(plain)))
                return moment if rest is None else moment + self.within(rest)
        return with_children(node, [self.within(arg) for arg in node.args])
