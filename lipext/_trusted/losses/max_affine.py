"""The largest of several affine functions: the general polyhedral loss."""

from dataclasses import dataclass

import numpy as np

from lipext._trusted.arrays import field_shape
from lipext._trusted.cones import Cone, Epigraphs
from lipext._trusted.losses.base import Answer, Loss, Records
from lipext._types import Array, Index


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

    def epigraphs(self) -> Epigraphs:
        pieces = self.offsets.shape[1]
        return Epigraphs(
            weights=-self.slopes,
            auxiliary=np.ones((pieces, 1)),
            offset=-self.offsets,
            cost=np.ones((self.size, 1)),
            cones=(Cone("nonneg", pieces),),
        )
