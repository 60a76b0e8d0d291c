"""Newton's step under a penalty: the minimiser of the terms' quadratic model plus the penalty.

A penalty's kinks take many small steps to settle. Here those steps need no pass over the records.
"""

from dataclasses import dataclass, replace

import numpy as np

from lipext._search.newton.descent import Goal, descend
from lipext._trusted.closed_form.objective import Penalty, Point
from lipext._trusted.domains.base import Domain
from lipext._types import Array

#: Steps that are tried from where we are, before the kinks are widened.
_DIRECT_STEPS = 4
#: A stage takes at most STAGE_STEPS·(d + 10) steps. Near a sharp kink, a step may bring only one
#: more piece to its ramp.
STAGE_STEPS = 10
#: Each stage makes the kinks this many times as narrow.
_RATIO = 6.0


@dataclass(frozen=True, repr=False, eq=False)
class _Model:
    hessian: Array
    start: Point
    penalty: Penalty

    def at(self, w: Array, *, hessian: bool) -> Point:
        slope, curvature = self.penalty.at(w, hessian)
        gradient = self.start.gradient + self.hessian @ (w - self.start.w)
        gradient += slope - self.start.of_penalty
        return Point(w, gradient, self.hessian + curvature if hessian else None, 0)

    def settle(self, domain: Domain, w: Array, steps: int, precision: float) -> tuple[Array, bool]:
        """Step until a step is under `precision` times a kink's width and the way gone so far."""
        width = self.penalty.steepest / self.penalty.cap
        first, goal = self.at(w, hessian=True), Goal(length=precision * width)
        for point, w in descend(self, domain, first, steps, goal=goal):
            length = float(np.linalg.norm(w - point.w))
            gone = float(np.linalg.norm(w - self.start.w))
            if length <= max(precision * min(width, gone), 10 * domain._geometry.tolerance):
                return w, True
        return w, length <= precision * width


def proximal_target(penalty: Penalty, domain: Domain, hessian: Array, point: Point) -> Array:
    """Return the next point to try, for a `hessian` that leaves the penalty out."""
    model, steps = _Model(hessian, point, penalty), STAGE_STEPS * (len(hessian) + 10)
    target, settled = model.settle(domain, point.w, _DIRECT_STEPS, 0.01)
    if settled:
        return target
    w, previous, caps = point.w, None, [penalty.cap]
    while caps[-1] > max(_RATIO * np.trace(hessian) / len(w), penalty.steepest / domain.diameter):
        caps.append(caps[-1] / _RATIO)
    for cap in caps[:0:-1]:
        w = found = replace(model, penalty=penalty.capped(cap)).settle(domain, w, steps, 0.3)[0]
        if previous is not None:  # Once the same pieces stay on their ramps, w is affine in 1/cap.
            w = domain.project(found + (found - previous) / _RATIO)
        previous = found
    return model.settle(domain, w, steps, 0.01)[0]
