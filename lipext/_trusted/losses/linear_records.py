"""Records of a linear model: the oracle and the cone form of φ(a·w + b)."""

import math
from dataclasses import dataclass, field

import numpy as np

from lipext._trusted.arithmetic import TINY, row_norms
from lipext._trusted.cones import Cone, Epigraphs
from lipext._trusted.losses.base import LARGEST_PRODUCT, SPARE, Answer, Records
from lipext._trusted.losses.links import Kinked, Link, Quadratic, Softplus
from lipext._trusted.tables import Table
from lipext._types import ROUNDOFF, Array, Index


@dataclass(eq=False, repr=False)
class LinearRecords(Records):
    """Record i has the loss ``link(signs[i]·(features[i] @ w) + offsets[i]) + constant``.

    Every entry is finite, and each sign is ±1. The signs spare a copy of the features.
    For the kernel's closed form alone, the features may be a CSR array, and `weights` may multiply
    the losses. The constant is public, and moves values but no minimiser.
    """

    link: Link
    features: Array
    offsets: Array
    signs: Array
    weights: Array | None = field(default=None, kw_only=True)
    constant: float = field(default=0.0, kw_only=True)
    is_proved = True

    def __post_init__(self) -> None:
        self.size, self.dim = self.features.shape

    def take(self, index: Index) -> "LinearRecords":
        parts = self.features[index], self.offsets[index], self.signs[index]
        return LinearRecords(self.link, *parts, constant=self.constant)

    def table(self) -> "Table[LinearRecords]":
        """Present the records in chunks."""
        link, fields = self.link, Table.of(self.features, self.offsets, self.signs)
        return fields.map(lambda chunk: LinearRecords(link, *chunk))

    @np.errstate(all="ignore")
    def oracle(self, points: Array) -> Answer:
        r = self.signs * np.vecdot(self.features, points) + self.offsets
        slopes = self.signs * self.link.slope(r)
        return Answer(self.link.value(r) + self.constant, slopes[:, None] * self.features)

    @np.errstate(all="ignore")
    def _errors(self, reach: float, shift: float) -> Array:
        """With the slope s at q, the cut errs by |s| times a `move` of r, and ‖g‖ is |s|·‖a‖.

        The inner products at p and q and the subgradient round by (2d + 2)·u·‖a‖·reach together.
        Adding the offset and evaluating φ round by 7u·|r|, or by what the library does.
        """
        lengths = row_norms(self.features)
        extent = SPARE * lengths * reach
        largest, underflow = abs(self.offsets) + extent, np.full(self.size, TINY * (1 + reach))
        if isinstance(self.link, Softplus):
            ends = self.offsets + extent + 4 * ROUNDOFF * largest
            steepest, roundings = self.link.slope(ends), 100 * (largest + 1)
            underflow += TINY * self.link.steepest * (largest + 1)
        else:
            steepest = np.maximum(self.link.slope(largest), -self.link.slope(-largest))
            roundings = 7 * largest
        if self.constant:
            roundings += 2 * largest
        move = SPARE * ROUNDOFF * ((2 * self.dim + 2) * extent + roundings) + TINY
        excess = np.maximum(move - shift * lengths / SPARE, 0.0)
        errors = SPARE * (steepest * excess + 2 * ROUNDOFF * abs(self.constant)) + underflow
        finite = (steepest + 1) * np.maximum(largest, lengths) <= LARGEST_PRODUCT
        return np.where(finite, errors, np.inf)

    @np.errstate(all="ignore")
    def epigraphs(self) -> Epigraphs:
        rows, cost, cones = _cone_form(self.link)
        constant, along, auxiliary = rows[:, 0], rows[:, 1], rows[:, 2:]
        constant = constant - auxiliary[:, 0] * (self.constant / cost[0])  # v₀ takes it up.
        return Epigraphs(
            weights=along[:, None] * (self.signs[:, None] * self.features)[:, None, :],
            auxiliary=auxiliary,
            offset=constant + along * self.offsets[:, None],
            cost=np.tile(cost, (self.size, 1)),
            cones=cones,
        )


def _cone_form(link: Link) -> tuple[Array, list[float], tuple[Cone, ...]]:
    """Return φ's cone program: rows as coefficients of (1, r, v...), the cost of v, the cones."""
    rows: list[list[float]]
    if isinstance(link, Kinked):  # v lies above each linear piece.
        rows = [[-link.left * link.width, -link.left, 1], [link.right * link.width, -link.right, 1]]
        rows += [[0, 0, 1]] if link.width > 0 else []
        return np.array(rows, float), [1.0], (Cone("nonneg", len(rows)),)
    if isinstance(link, Quadratic) and math.isinf(link.steepest):  # r² ≤ v
        rows = [[1, 0, 1], [-1, 0, 1], [0, 2, 0]]
        return np.array(rows, float), [link.curvature / 2], (Cone("soc", 3),)
    if isinstance(link, Quadratic):  # v₁² ≤ v₀ and |r − v₁| ≤ v₂
        rows = [
            [1, 0, 1, 0, 0],
            [-1, 0, 1, 0, 0],
            [0, 0, 0, 2, 0],
            [0, -1, 0, 1, 1],
            [0, 1, 0, -1, 1],
        ]
        cost = [link.curvature / 2, 0.0, link.steepest]
        return np.array(rows, float), cost, (Cone("soc", 3), Cone("nonneg", 2))
    rows = [  # exp(r − v₀) ≤ v₁ and exp(−v₀) ≤ 1 − v₁
        [0, 1, -1, 0],
        [1, 0, 0, 0],
        [0, 0, 0, 1],
        [0, 0, -1, 0],
        [1, 0, 0, 0],
        [1, 0, 0, -1],
    ]
    return np.array(rows, float), [link.steepest, 0.0], (Cone("exp", 3), Cone("exp", 3))
