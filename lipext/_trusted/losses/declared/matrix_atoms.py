"""The steps of the atoms that work on a whole matrix or on pairs of entries."""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.matrix_frac import MatrixFrac

from lipext._trusted.losses.declared import rules as rules
from lipext._trusted.losses.declared.matrices import MatrixFraction, SpectralAtom
from lipext._trusted.losses.declared.operations import (
    Entrywise,
    MatrixProduct,
    OneHot,
    Reduction,
    SortedProduct,
)
from lipext._trusted.losses.declared.placeholders import Indicator
from lipext._trusted.losses.declared.program import Builder
from lipext._trusted.losses.declared.trees import Expression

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
        left, right = (np.arange(arg.size).reshape(arg.shape) for arg in node.args)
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
    places = np.arange(source.size).reshape(source.shape)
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
