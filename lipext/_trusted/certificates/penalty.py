"""Bounds on a public convex penalty P, which joins the mean loss with its minimiser unchanged.

The rest of the objective is L-Lipschitz on the domain, for a public L. Replace P by its own
extension at 2L. Moving w to its y then gains 2L·‖w − y‖ and costs at most half of that, so the
least value and the minimiser are exactly those with P itself. In return, a penalty may be
infinitely steep or undefined near the boundary, and is still bounded as any record is.
"""

import numpy as np

from lipext._errors import CertificationError
from lipext._trusted.certificates import boundary
from lipext._trusted.certificates.extension import Extension
from lipext._trusted.certificates.oracle import Oracle
from lipext._trusted.certificates.steep_records import Estimates
from lipext._trusted.domains.base import Domain
from lipext._trusted.losses.base import Records
from lipext._types import ROUNDOFF, Array


class Penalty:
    """The single record of `records`, in units of C. `rest` is L in those units."""

    def __init__(self, records: Records, domain: Domain, lipschitz: float, rest: float) -> None:
        if (records.size, records.dim) != (1, domain.dim):
            raise ValueError("a penalty is a single record with the domain's dimension")
        #: Bounds the slope of what `evaluate` describes.
        self.level = 2 * rest
        oracle = Oracle(records, domain, self.level * lipschitz)
        if np.isinf(oracle.ask(oracle.center).slopes[0]):  # A localized centre may be on a face.
            oracle.center = boundary.axis_ends(domain).mean(axis=0)
        if np.isinf(oracle.ask(oracle.center).slopes[0]):
            raise CertificationError("the penalty is not finite in the middle of the domain")
        self._extension = Extension(oracle)

    def evaluate(self, point: Array, tolerance: float) -> Estimates:
        """Bound the penalty at a point of the domain, to about `tolerance`."""
        lower, upper, gradients = self._extension.evaluate(point, tolerance / self.level)
        lower, upper = lower - 4 * ROUNDOFF * abs(lower), upper + 4 * ROUNDOFF * abs(upper)
        return Estimates(lower * self.level, upper * self.level, gradients * self.level)
