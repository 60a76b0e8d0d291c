"""From a CVXPY expression tree to the steps of a `Program`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.matrix_frac import MatrixFrac
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from scipy import sparse

from lipext._errors import ModelError
from lipext._trusted.arithmetic import LARGEST_SIZE
from lipext._trusted.losses.declared import rules
from lipext._trusted.losses.declared.operations import (
    Entrywise,
    MatrixFraction,
    MatrixProduct,
    OneHot,
    Pullback,
    Reduction,
    SemidefiniteEigen,
    SortedProduct,
    SpectralAtom,
)
from lipext._trusted.losses.declared.program import WEIGHTS, Builder, Program
from lipext._trusted.losses.declared.tracing import Indicator, Placeholder
from lipext._trusted.losses.declared.trees import Expression
from lipext._trusted.silence import CVXPY_LOCK, quiet
from lipext._types import Array


@dataclass(frozen=True, eq=False)
class Opaque:
    """The atom at the top of `node`. `varies` marks the arguments that depend on the weights.

    It has no NumPy rule, so CVXPY evaluates and differentiates it, record by record.
    """

    node: Expression
    varies: tuple[bool, ...]

    def require_gradient(self) -> None:
        """Refuse an atom whose gradient CVXPY cannot compute, lest every record fail silently."""
        shapes = (arg.shape for arg in self.node.args)
        try:
            atom = self._atom([np.eye(*s) if len(s) == 2 else np.ones(s) for s in shapes])
        except Exception:  # These made-up arguments need not suit the atom.
            return
        try:
            self._slopes(atom)
        except Exception as error:
            raise ModelError(
                f"CVXPY gives no subgradient for {type(self.node).__name__}; write the loss with "
                f"other atoms, or as a losses.BlackBox"
            ) from error

    def apply(self, *args: Array) -> tuple[Array, Pullback]:
        width, size = max(x.shape[1] for x in args), self.node.size
        wide = [np.broadcast_to(x, (len(x), width)) for x in args]
        value = np.full((size, width), np.nan)
        jacobians = {
            position: np.full((len(x), size, width), np.nan)
            for position, x in enumerate(args)
            if self.varies[position]
        }
        joined, first = np.concatenate(wide), dict[bytes, int]()
        sources = [first.setdefault(column.tobytes(), i) for i, column in enumerate(joined.T)]
        for i in first.values():  # Aligned batches repeat their records.
            # LAPACK prints a complaint when it meets an overflow, so CVXPY gets nothing larger.
            if not (np.abs(joined[:, i]) <= LARGEST_SIZE).all():
                continue
            entries = [
                x[:, i].reshape(arg.shape) for x, arg in zip(wide, self.node.args, strict=True)
            ]
            try:
                with CVXPY_LOCK, quiet():
                    atom = self._atom(entries)
                    value[:, i], slopes = np.ravel(atom.value), self._slopes(atom)
                for position, slope in slopes.items():
                    jacobians[position][:, :, i] = slope
            except Exception:
                value[:, i] = np.nan

        def pull(adjoint: Array, position: int) -> Array:
            return np.einsum("ijm,jm->im", jacobians[position].take(sources, axis=2), adjoint)

        return value.take(sources, axis=1), pull

    def _atom(self, entries: list[Array]) -> Expression:
        """Return the atom at one record's arguments, which must lie in its domain."""
        leaves = [
            cp.Variable(entry.shape, value=entry) if varies else cp.Constant(entry)
            for entry, varies in zip(entries, self.varies, strict=True)
        ]
        atom = self.node.copy(leaves)
        if any(self.varies) and not all(constraint.value() for constraint in atom.domain):
            raise ValueError("outside the atom's domain")
        return atom

    def _slopes(self, atom: Expression) -> dict[int, Array]:
        """Return the Jacobian in each argument that varies, where CVXPY has one."""
        slopes, gradients = {}, atom.grad
        for position, leaf in enumerate(atom.args):
            if (matrix := gradients.get(leaf)) is not None:
                dense = np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)
                # CVXPY numbers the entries on both sides in Fortran order.
                tensor = dense.reshape(leaf.shape + atom.shape, order="F")
                slopes[position] = tensor.reshape(leaf.size, atom.size)
        return slopes


_OF_EIGENVALUES = {
    cp.log_det: rules.log,
    cp.tr_inv: rules.reciprocal,
    cp.von_neumann_entr: rules.entr,
    cp.lambda_max: rules.largest,
}


def matrix_atom(builder: Builder, node: Expression, args: list[int]) -> int | None:
    """Return the slot of the node's value, or None if its atom is none of these."""
    apply, first = builder.apply, node.args[0]
    if isinstance(node, Indicator):
        return apply(OneHot(node.size), args, node.size)
    if isinstance(node, MatrixFrac):
        return apply(MatrixFraction(node.args[1].shape[0]), args, 1)
    if first.ndim == 2 and (spectral := _spectral(node, first.shape)) is not None:
        return apply(spectral, args, 1)
    if isinstance(node, cp.dotsort):
        padded = np.minimum(np.arange(first.size), node.args[1].size)
        return apply(SortedProduct(), [args[0], _or_zero(builder, padded, args[1])], 1)
    if isinstance(node, cp.kron):
        left, right = map(_numbered, node.args)
        picks = np.kron(left, np.ones_like(right)), np.kron(np.ones_like(left), right)
        factors = [builder.gather([arg], pick) for pick, arg in zip(picks, args, strict=True)]
        return apply(Entrywise(rules.multiply), factors, node.size)
    if isinstance(node, cp.convolve | cp.conv):
        length = node.args[1].size
        lags = np.subtract.outer(np.arange(node.size), np.arange(length))
        lags[(lags < 0) | (lags >= first.size)] = first.size
        product = MatrixProduct(node.size, length, 1)
        return apply(product, [_or_zero(builder, lags, args[0]), args[1]], node.size)
    if isinstance(node, GeoMean):
        return _geometric_mean(builder, node, args[0])
    return None


def _spectral(node: Expression, shape: tuple[int, int]) -> SpectralAtom | None:
    if type(node) in _OF_EIGENVALUES:
        return SpectralAtom(_OF_EIGENVALUES[type(node)], shape)
    if isinstance(node, cp.lambda_sum_largest):
        return SpectralAtom(rules.sum_largest, shape, (float(node.k),))
    if isinstance(node, cp.sigma_max | cp.normNuc):
        count = 1 if isinstance(node, cp.sigma_max) else min(shape)
        return SpectralAtom(rules.sum_largest, shape, (float(count),), singular=True)
    return None


def _or_zero(builder: Builder, picks: np.ndarray, arg: int) -> int:
    """Pick entries of an argument, where the position after its last stands for zero."""
    return builder.gather([arg, builder.constant(0.0)], picks)


def _geometric_mean(builder: Builder, node: Expression, arg: int) -> int | None:
    source, axis = node.args[0], getattr(node, "axis", None)
    places = _numbered(source)
    if axis is None:  # The atom keeps no weight for an entry that takes no part.
        places = places.ravel(order="F")
        if len(node.w) < source.size:
            holes = (1 - np.eye(source.size)[places]).reshape(-1, *source.shape)
            places = places[[node.numeric([hole]) == 0 for hole in holes]]
    elif isinstance(axis, int) and len(node.w) == source.shape[axis]:
        places = np.moveaxis(places, axis, 0)
    else:
        return None
    mean = Reduction(rules.geo_mean, len(places), node.size, tuple(map(float, node.w)))
    return builder.apply(mean, [builder.gather([arg], places)], node.size)


Rule = Callable[..., rules.Slopes]

_HUBER = type(cp.huber(0.0))  # Since CVXPY 1.10, `cp.huber` is a function and not the class.
_ENTRYWISE: dict[type, Rule] = {
    AddExpression: rules.add,
    NegExpression: rules.negate,
    DivExpression: rules.divide,
    cp.multiply: rules.multiply,
    cp.abs: rules.absolute,
    cp.maximum: rules.maximum,
    cp.minimum: rules.minimum,
    cp.logistic: rules.logistic,
    cp.exp: rules.exp,
    cp.xexp: rules.xexp,
    cp.log: rules.log,
    cp.log1p: rules.log1p,
    cp.entr: rules.entr,
    cp.rel_entr: rules.rel_entr,
    cp.kl_div: rules.kl_div,
}
_REDUCTIONS: dict[type, Rule] = {
    Sum: rules.total,
    cp.max: rules.largest,
    cp.min: rules.smallest,
    cp.log_sum_exp: rules.log_sum_exp,
}
_REDUCTIONS_OF_SIZES: dict[type, Rule] = {cp.norm1: rules.total, cp.norm_inf: rules.largest}
_REARRANGEMENTS = (
    *(index, special_index, cp.reshape, cp.transpose, Promote, cp.broadcast_to),
    *(Hstack, Vstack, Concatenate, Wrap, cp.conj, cp.real),
)


class Translator:
    """Adds the nodes of one tree, in which the only variable is the weights, to a builder."""

    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self.affine: set[int] = set()  # The slots that are affine in the weights.
        self.sources: dict[int, Expression] = {}  # The smallest node that needed each slot.
        self._slots: dict[int, int] = {}

    def substitute(self, node: Expression, start: int) -> None:
        """Read `node` from the program's weights, from the entry `start` on."""
        self._slots[id(node)] = self.builder.gather([WEIGHTS], np.arange(start, start + node.size))

    def slot(self, node: Expression) -> int:
        """Return the slot that holds the node's value."""
        if id(node) not in self._slots:
            first_new = len(self.builder.steps)
            self._slots[id(node)] = self._translate(node)
            for slot in (*range(first_new, len(self.builder.steps)), self._slots[id(node)]):
                self.sources.setdefault(slot, node)
            if node.is_affine():
                self.affine.add(self._slots[id(node)])
        return self._slots[id(node)]

    def _translate(self, node: Expression) -> int:
        if node.size == 0:  # As w[x > 0] is for some records. No step has to cope with that.
            return self.builder.constant(np.empty(0))
        if isinstance(node, cp.Constant):
            value = node.value
            return self.builder.constant(value.toarray() if sparse.issparse(value) else value)
        if isinstance(node, cp.Variable):
            return WEIGHTS
        if isinstance(node, Placeholder):
            return self.builder.field(node.position, node.size)
        if not isinstance(node, _REARRANGEMENTS) and any(child.size == 0 for child in node.args):
            return self.builder.constant(_of_nothing(node))
        args = [self._argument(node, child) for child in node.args]
        for attempt in (self._entrywise_atom, self._reducing_atom, self._linear_atom):
            if (slot := attempt(node, args)) is not None:
                return slot
        if (slot := matrix_atom(self.builder, node, args)) is not None:
            return slot
        opaque = Opaque(node, tuple(self.builder.steps[arg].varies for arg in args))
        opaque.require_gradient()
        return self.builder.apply(opaque, args, node.size)

    def _argument(self, node: Expression, child: Expression) -> int:
        """Translate a child, enforcing any sign that the proof of convexity may have relied on.

        CVXPY takes y³ and 1/y as powers to be non-negative, yet evaluates them at a negative y.
        """
        slot = self.slot(child)
        if child.args and child.is_constant() and not node.is_affine():
            if child.is_nonneg():
                return self.builder.each(rules.nonnegative, slot)
            if child.is_nonpos():
                return self.builder.each(rules.nonpositive, slot)
        return slot

    def _spread(self, slot: int, source: Expression, target: Expression) -> int:
        if source.size == target.size:
            return slot
        return self.builder.gather([slot], np.broadcast_to(_numbered(source), target.shape))

    def _entrywise_atom(self, node: Expression, args: list[int]) -> int | None:
        if type(node) in _ENTRYWISE:
            spread = (self._spread(*pair, node) for pair in zip(args, node.args, strict=True))
            return self.builder.each(_ENTRYWISE[type(node)], *spread)
        if type(node) is _HUBER:
            threshold = self.builder.constant(np.full(node.size, node.M.value))
            return self.builder.each(rules.huber, args[0], threshold)
        if isinstance(node, Power):
            return self._power(node, args[0])
        return None

    def _power(self, node: Expression, base: int) -> int:
        exponent = float(node.p.value)
        everywhere = exponent == 0 or (exponent >= 1 and math.frexp(exponent)[0] == 1 / 2)
        if not everywhere and self.builder.steps[base].varies:
            if exponent > 1 and not node.args[0].is_affine():  # As in CVXPY's cone form.
                base = self.builder.each(
                    rules.maximum, base, self.builder.constant(np.zeros(node.size))
                )
            else:
                base = self.builder.each(rules.nonnegative, base)
        return self.builder.each(rules.power, base, settings=(exponent,))

    def _reducing_atom(self, node: Expression, args: list[int]) -> int | None:
        if type(node) in _REDUCTIONS:
            return self._reduce(_REDUCTIONS[type(node)], node, args[0])
        if type(node) in _REDUCTIONS_OF_SIZES:
            sizes = self.builder.each(rules.absolute, args[0])
            return self._reduce(_REDUCTIONS_OF_SIZES[type(node)], node, sizes)
        if isinstance(node, Pnorm):
            if not float(node.p):
                raise ModelError("CVXPY rounds this norm's p to 0; pass a larger max_denom=")
            return self._reduce(rules.norm, node, args[0], float(node.p))
        if isinstance(node, cp.sum_largest):
            return self._reduce(rules.sum_largest, node, args[0], float(node.k))
        if isinstance(node, cp.quad_over_lin) and self.builder.steps[args[1]].varies:
            squares = self._reduce(rules.sum_squares, node, args[0])
            return self.builder.each(
                rules.quad_over_lin, squares, self._spread(args[1], node.args[1], node)
            )
        if isinstance(node, cp.quad_over_lin):
            divisor = self._spread(
                self.builder.each(rules.nonnegative, args[1]), node.args[1], node
            )
            return self.builder.each(
                rules.divide, self._reduce(rules.sum_squares, node, args[0]), divisor
            )
        if isinstance(node, cp.cummax):
            return self._running_maximum(node, args[0])
        if isinstance(node, QuadForm):
            return self._quadratic_form(node, *args)
        return None

    def _reduce(self, rule: Rule, node: Expression, arg: int, *settings: float) -> int:
        source = node.args[0]
        if getattr(node, "axis", None) is not None and source.ndim > 1:
            axes = np.atleast_1d(node.axis).tolist()
            arg = self.builder.gather([arg], np.moveaxis(_numbered(source), axes, range(len(axes))))
        operation = Reduction(rule, source.size // node.size, node.size, settings)
        return self.builder.apply(operation, [arg], node.size)

    def _running_maximum(self, node: Expression, arg: int) -> int:
        """CVXPY's own gradient of `cummax` fails, so take a maximum for each prefix."""
        numbers, axis = np.atleast_1d(_numbered(node)), node.axis
        length = node.size if axis is None else numbers.shape[axis]
        prefixes = [numbers.take(np.minimum(range(length), k), axis) for k in range(length)]
        operation = Reduction(rules.largest, length, node.size)
        return self.builder.apply(operation, [self.builder.gather([arg], prefixes)], node.size)

    def _quadratic_form(self, node: Expression, vector: int, matrix: int) -> int:
        side, apply = self.builder.steps[vector].size, self.builder.apply
        if node.is_affine():
            image = apply(MatrixProduct(side, side, 1), [matrix, vector], side)
            return apply(MatrixProduct(1, side, 1), [vector, image], 1)
        sign = 1.0 if node.is_convex() else -1.0
        eigen = apply(SemidefiniteEigen(side, sign), [matrix], side + side**2)
        axes = self.builder.gather([eigen], side + np.arange(side**2))
        along = apply(MatrixProduct(side, side, 1), [axes, vector], side)
        squares = self.builder.each(rules.power, along, settings=(2.0,))
        return apply(
            MatrixProduct(1, side, 1), [self.builder.gather([eigen], range(side)), squares], 1
        )

    def _linear_atom(self, node: Expression, args: list[int]) -> int | None:
        if isinstance(node, _REARRANGEMENTS):
            starts = np.cumsum([0, *(child.size for child in node.args)])
            numbers = [start + _numbered(c) for start, c in zip(starts, node.args, strict=False)]
            return self.builder.gather(args, node.numeric(numbers))
        if type(node) is MulExpression and all(child.ndim in (1, 2) for child in node.args):
            left, right = node.args
            inner = left.shape[-1]
            product = MatrixProduct(left.size // inner, inner, right.size // inner)
            return self.builder.apply(product, args, node.size)
        if type(node) is MulExpression and all(child.ndim >= 2 for child in node.args):
            return self._stacked_product(node, args)
        if isinstance(node, AffAtom) and node.is_atom_affine() and len(args) == 1:
            source = node.args[0]
            units = np.eye(source.size).reshape(-1, *source.shape)
            matrix = self.builder.constant(np.array([np.ravel(node.numeric([u])) for u in units]).T)
            product = MatrixProduct(node.size, source.size, 1)
            return self.builder.apply(product, [matrix, *args], node.size)
        return None

    def _stacked_product(self, node: Expression, args: list[int]) -> int:
        """Multiply stacks of matrices, as sums of products of their entries."""
        left, right = map(_numbered, node.args)
        picks = np.broadcast_arrays(left[..., None], right[..., None, :, :])
        factors = (
            self.builder.gather([arg], np.moveaxis(pick, -2, 0))
            for arg, pick in zip(args, picks, strict=True)
        )
        total = Reduction(rules.total, left.shape[-1], node.size)
        return self.builder.apply(total, [self.builder.each(rules.multiply, *factors)], node.size)


def translate(roots: list[Expression], dim: int, merge_constants: bool = True) -> Program:
    """Return the program whose output is the expressions' values, laid end to end."""
    translator = Translator(builder := Builder(dim, merge_constants))
    return builder.program(builder.gather([translator.slot(root) for root in roots]))


def _of_nothing(node: Expression) -> Array:
    """Return an atom of an empty argument: zero for a sum or a norm, and NaN if it has no value."""
    sums = Sum | MulExpression | QuadForm | cp.quad_over_lin | cp.norm1 | cp.norm_inf
    is_norm = isinstance(node, Pnorm) and node.p > 1
    return np.full(node.size, 0.0 if is_norm or isinstance(node, sums) else np.nan)


def _numbered(node: Expression) -> Any:
    return np.arange(node.size).reshape(node.shape)
