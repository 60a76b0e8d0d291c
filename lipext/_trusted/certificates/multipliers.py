"""The certificate of a multiplier g that an interior-point solver claims for a record's SOCP.

If ‖g‖ ≤ 1, then ‖u − y‖ ≥ g·(u − y), so the extension at any u is at least

    g·(u − w) + min over y in the domain of [f(y) + g·(w − y)].

The minimum is the paper's dual objective. It is bounded from below by the oracle's cuts and the
domain's projections alone, so neither the solver nor the cone form is trusted.
"""

from typing import NamedTuple

import numpy as np

from lipext._trusted.arithmetic import dots, row_norms
from lipext._trusted.certificates import boundary
from lipext._trusted.certificates.oracle import Oracle, OracleBounds
from lipext._trusted.certificates.steep_records import ROUNDS, Estimates, SteepRecords
from lipext._types import ROUNDOFF, Array, Index


class Claims(NamedTuple):
    """A solver's y and g for each record in `owners`, in units of C."""

    owners: Index
    minimisers: Array
    multipliers: Array


class _Tilted(Oracle):
    """Bounds on [f(y) + g·(w − y)]/level, with each record's own g."""

    def __init__(self, oracle: Oracle, tilts: Array, point: Array, level: float) -> None:
        self._oracle, self._tilts, self._point, self._level = oracle, tilts, point, level
        self.records, self.domain = oracle.records, oracle.domain
        self.center, self.backward_error = oracle.center, oracle.backward_error

    def ask(self, points: Array, index: Index | None = None) -> OracleBounds:
        lower, upper, gradients, slopes = self._oracle.ask(points, index)
        tilts, steps = self._tilts if index is None else self._tilts[index], self._point - points
        sizes = row_norms(np.atleast_2d(steps)) + (1 + slopes) * self.domain.diameter
        errors = (self.domain.dim + 8) * ROUNDOFF * sizes
        lower = lower + dots(tilts, steps) - errors - 4 * ROUNDOFF * abs(lower)
        upper = upper + dots(tilts, steps) + errors + 4 * ROUNDOFF * abs(upper)
        gradients = np.where(np.isinf(slopes)[:, None], 0.0, gradients - tilts) / self._level
        slopes = np.where(np.isinf(slopes), np.inf, row_norms(gradients))
        return OracleBounds(lower / self._level, upper / self._level, gradients, slopes)


def certified(oracle: Oracle, claims: Claims, point: Array, tolerance: float) -> Estimates:
    """Bound the extensions at `point`, with the claimed slopes, to `tolerance` if they allow."""
    domain, index = oracle.domain, claims.owners
    stretch = 1 + (domain.dim + 4) * ROUNDOFF
    lengths = np.maximum(row_norms(claims.multipliers) * stretch, 1.0)
    tilts = np.zeros((oracle.records.size, domain.dim))
    tilts[index] = claims.multipliers / lengths[:, None]
    queries = boundary.nearest(domain, claims.minimisers)
    upper = oracle.ask(queries, index).upper + row_norms(point - queries) * stretch

    # Where the loss is smooth at y, its one cut there is often enough.
    cuts = _Tilted(oracle, tilts, point, 1.0).ask(queries, index)
    lower = cuts.lower - domain._support_gap(queries, -cuts.gradients)
    wide = np.flatnonzero(~(upper - lower <= tolerance) & np.isfinite(upper))
    if wide.size:
        # An extension at a level this low is constant on the domain, to within the tolerance.
        span = float(np.linalg.norm(point - domain._center)) + domain._geometry.radius
        level = min(tolerance / (4 * span), 1.0)
        tilted = _Tilted(oracle, tilts, point, level)
        search, bounds = SteepRecords(tilted), tilted.ask(queries[wide], index[wide])
        rows = search.open(index[wide], queries[wide], bounds)
        search.record(rows, queries[wide], bounds, point)
        least = search.refine(rows, point, span, ROUNDS + 4 * domain.dim, each=True).lower
        lower[wide] = np.fmax(lower[wide], level * (least - span * stretch))
    return Estimates(lower - 4 * ROUNDOFF * abs(lower), upper, tilts[index])
