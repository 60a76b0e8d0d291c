"""Decompositions by Jacobi's method in long decimals, for when LAPACK's fail their check.

Each rotation zeroes the largest entry off the diagonal of an n × n matrix, which multiplies the sum
of their squares by at most 1 − 2/n². So 140·n² rotations bring its root below 1e-60 of the matrix's
norm. The factors are then exact to far below a roundoff, and each entry is rounded once.

Matrices come scaled, with a largest entry of about 1, or zero.
"""

import numpy as np

from lipext._trusted.decimals import Decimals, decimals, long_arithmetic
from lipext._types import Array

#: For each entry of the matrix: ln(1e60), rounded up.
_ROTATIONS = 140
#: An entry off the diagonal that is this small is left there.
_SETTLED = 1e-70
#: A singular value that is this small counts as zero, and its vector is chosen freely.
_NEGLIGIBLE = 1e-20


def eigenvalues(matrix: Array) -> tuple[Array, Array, Array]:
    """Return U, λ and Uᵀ for a symmetric matrix."""
    with long_arithmetic():
        values, vectors = _diagonalized(decimals(matrix))
    return vectors.astype(float), values.astype(float), vectors.T.astype(float)


def singular_values(matrix: Array) -> tuple[Array, Array, Array]:
    """Return U, σ and Vᵀ. V diagonalises XᵀX, and U is X·V made orthonormal, longest first."""
    if matrix.shape[0] < matrix.shape[1]:
        left, values, right = singular_values(matrix.T)
        return right.T, values, left.T
    with long_arithmetic():
        exact = decimals(matrix)
        squares, vectors = _diagonalized(exact.T @ exact)
        vectors = vectors[:, np.argsort(-squares)]
        basis, lengths = decimals(np.zeros(matrix.shape)), np.zeros(matrix.shape[1])
        for place, column in enumerate((exact @ vectors).T):
            rest = column - basis @ (column @ basis)
            if (length := (rest @ rest).sqrt()) > _NEGLIGIBLE:
                lengths[place] = length
            else:  # Take the axis that is farthest from the span so far.
                axis = (basis * basis).sum(axis=1).argmin()
                rest = -basis @ basis[axis]
                rest[axis] += 1
            basis[:, place] = rest / (rest @ rest).sqrt()
    return basis.astype(float), lengths, vectors.T.astype(float)


def _diagonalized(matrix: Decimals) -> tuple[Decimals, Decimals]:
    """Rotate a symmetric matrix in place. Return its eigenvalues, and their vectors as columns."""
    vectors = decimals(np.eye(len(matrix)))
    rows, columns = np.triu_indices(len(matrix), 1)
    for _ in range(_ROTATIONS * matrix.size if rows.size else 0):
        largest = abs(matrix[rows, columns]).argmax()
        pair = p, q = [rows[largest], columns[largest]]
        if abs(matrix[p, q]) <= _SETTLED:
            break
        ratio = (matrix[q, q] - matrix[p, p]) / (2 * matrix[p, q])
        tangent = 1 / (ratio + (ratio * ratio + 1).sqrt().copy_sign(ratio))
        rotation = np.array([[1, tangent], [-tangent, 1]]) / (tangent * tangent + 1).sqrt()
        matrix[:, pair] = matrix[:, pair] @ rotation
        matrix[pair] = rotation.T @ matrix[pair]
        vectors[:, pair] = vectors[:, pair] @ rotation
    return matrix.diagonal(), vectors
