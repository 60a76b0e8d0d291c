"""Follow the records' axis through a problem, and write it again in terms of one record.

Each node becomes `Rows`, or an expression that all records share. A sum over the records is of the
second kind: the count times a leaf that stands for the mean of one record's term.
"""

import copy
import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm

from lipext._errors import ModelError
from lipext._trusted.losses.declared.trees import (
    Expression,
    children,
    nodes,
    settings,
    with_children,
)
from lipext._trusted.programs import refusals, rows
from lipext._trusted.programs.algebra import (
    COUNT,
    ONE,
    addends,
    collected,
    exactly,
    holds,
    leaves,
    multiple,
    repeated,
    replaced,
    reshaped,
    scaled,
    spelling,
    summed,
)
from lipext._trusted.programs.leaves import MEANS, Mean, Weight, mean_of
from lipext._trusted.programs.private import Lookup, Private
from lipext._trusted.programs.refusals import RefusalError, refused
from lipext._trusted.programs.rows import Rows
from lipext._trusted.programs.sizes import Size
from lipext._trusted.programs.text import written
from lipext._trusted.programs.totals import as_norm, exponent, is_affine, split
from lipext._types import Shape


def below(node: Any) -> list[Any]:
    """Return all that a node or a constraint of the user's holds, a lookup's indices included."""
    indices = node.indices if isinstance(node, Lookup) else ()
    return [*node.args, *settings(node), *indices]


class Separation:
    """One pass over a problem. `given` has the value of each private array and variable, by id."""

    def __init__(self, given: Mapping[int, Any], size: Size) -> None:
        self._given, self._size = given, size
        self._values: dict[int, tuple[Expression, Any]] = {}  # Holding a node keeps its id in use.
        self._means: dict[Any, Expression] = {}
        self._ties: dict[int, tuple[Weight, Mean]] = {}
        self.hidden: list[Weight] = []

    @property
    def means(self) -> list[Expression]:
        return list(self._means.values())

    @property
    def ties(self) -> list[cp.Constraint]:
        """The equalities between hidden variables and the means that they stand for."""
        return [weight == mean for weight, mean in self._ties.values()]

    def without_means(self, row: Expression) -> Expression:
        """Put a hidden variable in the place of each mean with variables in a record's term."""
        for mean in leaves([row], Mean):
            if not is_affine(mean.term):
                raise RefusalError(refusals.MEAN_IN_ROWS)
            if id(mean) not in self._ties:
                self._ties[id(mean)] = self.hide(mean.shape), mean
            row = replaced(row, mean, self._ties[id(mean)][0])
        return row

    def value(self, node: Expression) -> Any:
        """Return the node as `Rows`, or as a shared expression in the new leaves."""
        if id(node) not in self._values:
            try:
                self._values[id(node)] = node, self._compute(node)
            except RefusalError as refusal:
                raise refused(node, str(refusal)) from None
        return self._values[id(node)][1]

    def _compute(self, node: Expression) -> Any:
        if isinstance(node, Private | cp.Variable):
            return self._given[node.id]
        if not isinstance(node, Atom):
            return _constant(node)
        if (simpler := self._without_square(node)) is not None:
            return self.value(simpler)
        args = [self.value(arg) for arg in node.args]
        if isinstance(node, Lookup):
            return rows.looked_up(node, args[0], self.value)
        node = _with_fixed_settings(node)
        if not any(isinstance(arg, Rows) for arg in args):
            return self._shared(node, args)
        if isinstance(node, rows.REDUCTIONS) and _reduces_records(node, args):
            return reshaped(self._reduction(node, args), node.shape)
        if rows.is_product(node) and _contracts_records(node, args):
            return self._contraction(node, args)
        return rows.applied(node, args)

    def _without_square(self, node: Expression) -> Expression | None:
        """Respell a product with a diagonal matrix of records, or the diagonal of a product."""
        if isinstance(node, diag_mat) and node.k == 0 and rows.is_product(node.args[0]):
            left, right = node.args[0].args
            if isinstance(self.value(left), Rows) and left.ndim == right.ndim == 2:
                return cp.sum(cp.multiply(left, right.T), axis=1)
        for place, arg in enumerate(node.args if rows.is_product(node) else ()):
            other = node.args[1 - place]
            is_diagonal = isinstance(arg, diag_vec) and arg.k == 0 and other.ndim <= 2
            if is_diagonal and isinstance(self.value(arg.args[0]), Rows):
                shape = (-1,) if other.ndim == 1 else (1, -1) if place else (-1, 1)
                return cp.multiply(cp.reshape(arg.args[0], shape, order="C"), other)
        return None

    def _shared(self, node: Expression, args: list[Expression]) -> Expression:
        means = leaves(args, MEANS)
        if isinstance(node, QuadForm) and holds(args[1], MEANS):
            return reshaped(self._gram_form(*args), node.shape)
        new = with_children(node, args)
        if not means:
            return new
        if isinstance(node, cp.max | cp.min) and args[0].size == 1:  # As in a norm of one column.
            return reshaped(args[0], node.shape)
        if (found := multiple(new)) is not None:
            norm = _multiple_of_norm(found[1])
            power = Fraction(1) if norm is None else norm[2]
            read = self._size.reader((mean.width for mean in means), power)
            return scaled(*(multiple(new, read) or found))
        if (power_of := exponent(new)) and (norm := _multiple_of_norm(args[0])) is not None:
            factor, root, power = norm
            if power * power_of == 1 and factor.scale > 0:
                return scaled(factor**power_of, root.args[0])
        return new

    def _gram_form(self, vector: Expression, matrix: Expression) -> Expression:
        """Return ``quad_form(w, X.T @ X)`` as a sum of squares."""
        term, rest = split(matrix)
        if term is None or holds(vector, Mean) or (rest is not None and holds(rest, MEANS)):
            raise RefusalError(refusals.FORM)
        flat, parts = reshaped(vector, (vector.size,)), []
        for factor, part in addends(term):
            if not rows.is_product(part) or part.args[0].shape != (flat.size, 1):
                raise RefusalError(refusals.FORM)
            left, right = (reshaped(arg, flat.shape) for arg in part.args)
            if spelling(left) != spelling(right):
                raise RefusalError(refusals.FORM)
            parts.append((factor, self._mean(cp.square(left @ flat), 1)))
        if rest is not None:
            parts += [(factor, cp.quad_form(flat, part)) for factor, part in addends(rest)]
        return summed(parts)

    def _mean(self, term: Expression, width: int) -> Expression:
        term = self.without_means(term)
        return self._means.setdefault((spelling(term), width), mean_of(term, width))

    def _total(self, row: Expression, axes: Any = (), width: int = 1) -> Expression:
        """Return the sum of a row over the records, and over the row's own `axes`."""
        parts = addends(row, self._size.reader([width]))
        if not any(factor.order or factor.suspect != 1 for factor, _ in parts):
            parts = [(ONE, row)]
        means = [(factor, self._mean(_added(part, axes, width), width)) for factor, part in parts]
        return summed(means, times=COUNT)

    def _reduction(self, node: Expression, args: list[Any]) -> Expression:
        row = args[0].row
        width = row.size // node.size
        axes = rows.row_axes(rows.reduced_axes(node), args[0])
        if isinstance(node, Sum):
            return self._total(row, axes, width)
        if isinstance(node, cp.norm1):
            return self._total(cp.abs(row), axes, width)
        if isinstance(node, cp.log_sum_exp):
            return cp.log(self._total(cp.exp(row), axes, width))
        if isinstance(node, cp.quad_over_lin):
            return self._squares(self._centred(row), args[1], axes, width)
        if isinstance(node, Pnorm) and node.p > 1:
            base = self._centred(row) if node.p == 2 else cp.abs(row)
            total = self._total(cp.power(base, float(node.p)), axes, width)
            return cp.power(total, float(1 / node.p), approx=False)
        if isinstance(node, cp.sum_largest) and node.size == 1:
            if self._size.is_secret:
                raise RefusalError(refusals.SECRET_SHARE)
            if node.k <= 1:
                raise RefusalError(refusals.EXTREME)
            if node.k >= node.args[0].size:
                return self._total(row, axes, width)
            level = self.hide(())  # The sum is the least k·t + Σ max(r − t, 0).
            return float(node.k) * level + self._total(cp.pos(row - level), axes, width)
        is_extreme = isinstance(node, cp.max | cp.min | cp.norm_inf)
        raise RefusalError(refusals.EXTREME if is_extreme else refusals.UNPROVED)

    def _squares(self, row: Expression, divisor: Any, axes: Any, width: int) -> Expression:
        if isinstance(divisor, Rows):
            raise RefusalError(refusals.UNPROVED)
        number = repeated(divisor)
        if not isinstance(number, cp.Constant) or not 0 < float(number.value) < math.inf:
            if width > 1 or row.size == 1:
                term = cp.quad_over_lin(row, divisor, axis=axes if width > 1 else None)
                return self._total(term)
            return self._total(cp.quad_over_lin(reshaped(row, (1, row.size)), divisor, axis=0))
        total = self._total(cp.square(row), axes, width)
        read = exactly if float(number.value) == 1 else self._size.reader([width])
        return scaled(read(number, True), total)

    def _centred(self, row: Expression) -> Expression:
        """Read x − mean(x) under a sum of squares as x − c, since the best c is that mean."""
        if not holds(row, Mean):
            return row
        term, rest = split(row)
        if term is None or rest is None or collected([*addends(term), *addends(rest)]):
            return row
        return summed(addends(rest), row.shape) - self.hide(row.shape)

    def hide(self, shape: Shape) -> Weight:
        """Return a new variable, which is fitted and not released."""
        self.hidden.append(Weight(shape, "hidden"))
        return self.hidden[-1]

    def _contraction(self, node: Expression, args: list[Any]) -> Expression:
        left, right = rows.row_along(args[0], node.args[0].ndim - 1), rows.row_along(args[1], 0)
        if left.size > 1 and right.size > 1:
            term = reshaped(left, (left.size, 1)) @ reshaped(right, (1, right.size))
        else:
            left, right = (reshaped(x, ()) if x.size == 1 else x for x in (left, right))
            term = (
                cp.square(left) if spelling(left) == spelling(right) else cp.multiply(left, right)
            )
        return self._total(reshaped(term, node.shape))


def _added(row: Expression, axes: Any, width: int) -> Expression:
    if width == 1:
        return reshaped(row, ()) if axes is None else row
    return cp.sum(row, axis=axes)


def _multiple_of_norm(node: Expression) -> tuple[Any, Expression, Fraction] | None:
    parts = addends(node)
    if len(parts) == 1 and (norm := as_norm(parts[0][1])) is not None:
        return *parts[0], norm[1]
    return None


def _reduces_records(node: Expression, args: list[Any]) -> bool:
    if not isinstance(args[0], Rows):
        return False
    axes = rows.reduced_axes(node)
    return len(axes) == node.args[0].ndim or args[0].axis in axes


def _contracts_records(node: Expression, args: list[Any]) -> bool:
    if any(arg.ndim > 2 for arg in node.args):
        return False
    inner = node.args[0].ndim - 1, 0
    return any(isinstance(a, Rows) and a.axis == k for a, k in zip(args, inner, strict=True))


def _constant(leaf: Expression) -> Expression:
    """Return a constant, or a parameter at its present value."""
    if not isinstance(leaf, cp.Constant | cp.Parameter):
        raise ModelError(
            f"a private problem cannot contain a {type(leaf).__name__}; "
            f"write it with atoms and constraints"
        )
    if leaf.is_complex():
        raise ModelError(
            f"the problem must be real throughout, but {written(leaf)} is complex; "
            f"write its real and imaginary parts apart"
        )
    if leaf.value is None:
        raise ModelError(
            f"the problem has the parameter {leaf.name()}, which has no value; set its .value"
        )
    return leaf if isinstance(leaf, cp.Constant) else cp.Constant(copy.copy(leaf.value))


def _with_fixed_settings(node: Expression) -> Expression:
    """Fix the parameters that an atom holds beside its arguments, such as an exponent."""
    held = list(nodes(*settings(node), below=below))
    if any(isinstance(part, Private | cp.Variable) for part in held):
        raise RefusalError(refusals.SETTING)
    if not [_constant(part) for part in held if isinstance(part, cp.Parameter)]:
        return node
    data = [cp.Constant(x.value) if isinstance(x, cp.Expression) else x for x in node.get_data()]
    return type(node)(*children(node), *data)
