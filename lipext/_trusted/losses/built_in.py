"""The built-in losses: those of one inner product, and the largest of several affine functions."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from lipext import _validation
from lipext._trusted.arithmetic import TINY, norms
from lipext._trusted.arrays import field_shape
from lipext._trusted.cones import Cone, Epigraphs
from lipext._trusted.losses.base import LARGEST_PRODUCT, SPARE, Answer, Loss, Records
from lipext._trusted.losses.linear_records import LinearRecords
from lipext._trusted.losses.links import Kinked, Link, Quadratic, Softplus
from lipext._types import ROUNDOFF, Array, Index

#: No rounding lifts a piece to the top that lies below it by this share of its size.
_CONTENDING = 1e-9


class _LinearLoss(Loss):
    """A record is a feature vector and one number."""

    @abstractmethod
    def _link(self, dim: int) -> Link: ...

    def _offsets_and_signs(self, numbers: Array) -> tuple[Array, Array]:
        return numbers, np.broadcast_to(1.0, numbers.shape)

    def _bind(self, dim: int, data: tuple[Array, ...]) -> LinearRecords:
        name = type(self).__name__
        if len(data) != 2:
            raise ValueError(
                f"{name} takes two arrays, a feature matrix and a vector; got {len(data)}"
            )
        features, numbers = data
        if features.shape[1:] != (dim,):
            raise ValueError(
                f"{name} needs features of shape (n, {dim}) to match the domain's dimension, "
                f"got {field_shape(features)}"
            )
        if numbers.ndim != 1:
            raise ValueError(
                f"{name} needs a second array of shape (n,), got {field_shape(numbers)}"
            )
        return LinearRecords(self._link(dim), features, *self._offsets_and_signs(numbers))


class _ResidualLoss(_LinearLoss):
    """The link sees x·w − y."""

    def _offsets_and_signs(self, numbers: Array) -> tuple[Array, Array]:
        return super()._offsets_and_signs(-numbers)


class _MarginLoss(_LinearLoss):
    """The link sees `_margin` − y·(x·w)."""

    _margin = 0.0

    def _offsets_and_signs(self, numbers: Array) -> tuple[Array, Array]:
        if np.any(np.abs(numbers) != 1):
            raise ValueError(
                f"{type(self).__name__} needs labels of -1 and +1; for 0/1 labels pass 2 * y - 1"
            )
        return np.broadcast_to(self._margin, numbers.shape), -numbers


@dataclass(frozen=True)
class Absolute(_ResidualLoss):
    """|x·w − y| for a record (x, y): median regression."""

    def _link(self, dim: int) -> Link:
        return Kinked(-1.0, 1.0)


@dataclass(frozen=True)
class Pinball(_ResidualLoss):
    """max(q·r, (q − 1)·r) at r = y − x·w, for a record (x, y): quantile regression.

    Parameters
    ----------
    quantile : float
        The quantile q to predict, strictly between 0 and 1.
    """

    quantile: float

    def __post_init__(self) -> None:
        _validation.probability("quantile", self.quantile)

    def _link(self, dim: int) -> Link:
        return Kinked(-float(self.quantile), 1.0 - float(self.quantile))


@dataclass(frozen=True)
class EpsilonInsensitive(_ResidualLoss):
    """max(0, |x·w − y| − width) for a record (x, y): support vector regression.

    Parameters
    ----------
    width : float
        Residuals up to this size cost nothing. It has no bearing on privacy's ε.
    """

    width: float

    def __post_init__(self) -> None:
        _validation.non_negative("width", self.width)

    def _link(self, dim: int) -> Link:
        return Kinked(-1.0, 1.0, float(self.width))


@dataclass(frozen=True)
class Squared(_ResidualLoss):
    """(x·w − y)²/2 for a record (x, y): least squares."""

    def _link(self, dim: int) -> Link:
        return Quadratic()


@dataclass(frozen=True)
class Huber(_ResidualLoss):
    """r²/2 at r = x·w − y, and t·|r| − t²/2 once |r| exceeds t, for a record (x, y).

    Parameters
    ----------
    threshold : float
        The residual t at which the loss turns linear.
    """

    threshold: float

    def __post_init__(self) -> None:
        _validation.positive("threshold", self.threshold)

    def _link(self, dim: int) -> Link:
        return Quadratic(steepest=float(self.threshold))


@dataclass(frozen=True)
class Hinge(_MarginLoss):
    """max(0, 1 − y·(x·w)) for a record (x, y) with y = ±1: a support vector machine."""

    _margin = 1.0

    def _link(self, dim: int) -> Link:
        return Kinked(0.0, 1.0)


@dataclass(frozen=True)
class Logistic(_MarginLoss):
    """log(1 + exp(−y·(x·w))) for a record (x, y) with y = ±1: logistic regression."""

    def _link(self, dim: int) -> Link:
        return Softplus()


@dataclass(frozen=True)
class Affine(_LinearLoss):
    """a·w + b for a record (a, b)."""

    def _link(self, dim: int) -> Link:
        return Kinked(1.0, 1.0)


@dataclass(frozen=True)
class ReLU(_LinearLoss):
    """max(0, a·w + b) for a record (a, b)."""

    def _link(self, dim: int) -> Link:
        return Kinked(0.0, 1.0)


@dataclass(frozen=True)
class MaxAffine(Loss):
    """max over j of A[j]·w + b[j], for a record (A, b) with shapes (pieces, d) and (pieces,)."""

    def _bind(self, dim: int, data: tuple[Array, ...]) -> Records:
        if len(data) != 2:
            raise ValueError(f"MaxAffine takes two arrays, slopes and offsets; got {len(data)}")
        slopes, offsets = data
        if slopes.ndim != 3 or slopes.shape[2] != dim:
            raise ValueError(
                f"MaxAffine needs slopes of shape (n, pieces, {dim}) to match the domain's "
                f"dimension, got {field_shape(slopes)}"
            )
        if offsets.shape != slopes.shape[:2]:
            raise ValueError(
                f"MaxAffine needs offsets of shape (n, {slopes.shape[1]}), one for each piece, "
                f"got {field_shape(offsets)}"
            )
        if slopes.shape[1] == 0:
            raise ValueError("MaxAffine needs at least one piece in each record")
        return MaxAffineRecords(slopes, offsets)


@dataclass(eq=False, repr=False)
class MaxAffineRecords(Records):
    """Record i has the loss ``max(slopes[i] @ w + offsets[i])``."""

    slopes: Array
    offsets: Array
    is_proved = True

    def __post_init__(self) -> None:
        self.size, _, self.dim = self.slopes.shape

    def take(self, index: Index) -> "MaxAffineRecords":
        return MaxAffineRecords(self.slopes[index], self.offsets[index])

    @np.errstate(all="ignore")
    def oracle(self, points: Array) -> Answer:
        products = np.vecdot(self.slopes, points[..., None, :])
        # A large offset that the pieces share would round them into a tie.
        rough = np.arange(self.size), (products + self.offsets).argmax(axis=1)
        lifts = self.offsets - self.offsets[rough][:, None]
        highest = rough[0], (products + lifts).argmax(axis=1)
        return Answer(products[highest] + self.offsets[highest], self.slopes[highest])

    @np.errstate(all="ignore")
    def _errors(self, reach: float, shift: float) -> Array:
        """Four inner products decide a pair of answers. Only pieces that may be highest count."""
        extents = SPARE * reach * norms(self.slopes)
        sizes = extents + abs(self.offsets)
        extents += _CONTENDING * sizes
        floor = (self.offsets - extents).max(axis=1, keepdims=True)
        largest = np.where(self.offsets + extents >= floor, sizes, 0.0).max(axis=1)
        errors = SPARE * (4 * self.dim + 14) * ROUNDOFF * largest + TINY
        return np.where(sizes.max(axis=1) <= LARGEST_PRODUCT, errors, np.inf)

    def epigraphs(self) -> Epigraphs:
        pieces = self.offsets.shape[1]
        return Epigraphs(
            weights=-self.slopes,
            auxiliary=np.ones((pieces, 1)),
            offset=-self.offsets,
            cost=np.ones((self.size, 1)),
            cones=(Cone("nonneg", pieces),),
        )
