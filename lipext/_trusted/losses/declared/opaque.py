"""Atoms without a NumPy rule: CVXPY evaluates and differentiates them, record by record."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from lipext._errors import ModelError
from lipext._trusted.arithmetic import LARGEST_SIZE
from lipext._trusted.losses.declared.operations import Pullback
from lipext._trusted.losses.declared.trees import Expression
from lipext._trusted.silence import CVXPY_LOCK, quiet
from lipext._types import Array


@dataclass(frozen=True, eq=False)
class Opaque:
    """The atom at the top of `node`. `varies` marks the arguments that depend on the weights."""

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
        # LAPACK prints a complaint when it meets an overflow, so CVXPY is given nothing larger.
        for i in np.flatnonzero((np.abs(np.concatenate(wide)) <= LARGEST_SIZE).all(axis=0)):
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
        return value, lambda adjoint, at: np.einsum("ijm,jm->im", jacobians[at], adjoint)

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
