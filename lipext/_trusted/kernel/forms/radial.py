"""The norm of a few forms r = Aw + b, weighted by c and rounded off near zero.

The gradient is Aᵀr·min(κ, c/‖r‖). Let σ bound ‖A‖₂ and F the Frobenius norm. Then ‖g‖ ≤ cσ and
tr H ≤ κF², so it is enough that κF² ≤ β·min(1, (1 − cσ/C)/θ).
"""

from typing import Any, NamedTuple

import numpy as np

from lipext._trusted import matrices
from lipext._trusted.closed_form.objective import Limits
from lipext._trusted.kernel.forms.rows import MARGIN, TINY, combined, overlaps, sound, total, values
from lipext._types import Array, Index

#: The steepest record gives up this share of C, times θ, to have some curvature.
_RESERVE = 1 / 8


class Radial(NamedTuple):
    """Rows (m, k, d) and offsets (m, k)."""

    rows: Array
    offsets: Array


def sizes(rows: Array) -> tuple[Array, Array]:
    """Return σ, by Gershgorin's theorem, and F²."""
    squares = MARGIN * np.vecdot(rows, rows).sum(axis=1) + TINY
    widest = overlaps(rows).sum(axis=2).max(axis=1) + squares / 2**20
    return np.sqrt(np.minimum(widest, squares)), squares


class RadialTerms:
    def __init__(self, pieces: Radial, counts: Index) -> None:
        (self._rows, self._offsets), self._counts = sound(*pieces), counts
        self._largest, self._squares = sizes(self._rows)

    def sums(self, w: Array, limits: Limits, hessian: bool) -> tuple[Any, ...]:
        load = self._largest / limits.lipschitz
        held = np.minimum(load, 1 - _RESERVE * min(limits.softness, 1.0))
        room = np.minimum((1 - held) / limits.softness, 1.0) if limits.softness else 1.0
        caps = room * limits.curvature / self._squares
        r = values(self._rows, w) + self._offsets
        lengths = np.sqrt(np.vecdot(r, r) + TINY**2)
        rates = np.minimum(caps, held / load / lengths)
        radial = combined(self._rows, r / lengths[:, None])
        gradient = total((rates * lengths)[:, None] * radial, self._counts)
        if not hessian:
            return gradient, len(r)
        along = ((rates < caps) / lengths)[:, None, None] * r[:, :, None] * radial[:, None]
        factors = np.repeat(rates / self._counts, r.shape[1])
        return gradient, len(r), matrices.gram((self._rows - along).reshape(-1, len(w)), factors)

    def steepness(self, limits: Limits) -> float:
        return float((np.minimum(self._largest, limits.lipschitz) / self._counts).sum())
