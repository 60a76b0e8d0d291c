"""Exact arithmetic on continuous piecewise-linear functions of one number."""

from dataclasses import dataclass, field
from fractions import Fraction
from itertools import pairwise


@dataclass(frozen=True)
class Piecewise:
    """``intercept + slope·r``, plus ``jump·max(0, r − knot)`` for each knot. No jump is zero."""

    intercept: Fraction
    slope: Fraction
    jumps: dict[Fraction, Fraction] = field(default_factory=dict)

    def __call__(self, r: Fraction) -> Fraction:
        bends = sum(jump * (r - knot) for knot, jump in self.jumps.items() if r > knot)
        return self.intercept + self.slope * r + bends

    def plus(self, other: "Piecewise", times: Fraction | int = 1) -> "Piecewise":
        """Return this function plus a multiple of another."""
        jumps = dict(self.jumps)
        for knot, jump in other.jumps.items():
            jumps[knot] = jumps.get(knot, 0) + times * jump
        return Piecewise(
            self.intercept + times * other.intercept,
            self.slope + times * other.slope,
            {knot: jump for knot, jump in jumps.items() if jump},
        )

    def maximum(self, other: "Piecewise") -> "Piecewise":
        return other.plus(self.plus(other, -1)._positive_part())

    def minimum(self, other: "Piecewise") -> "Piecewise":
        return self.plus(self.plus(other, -1)._positive_part(), -1)

    def absolute(self) -> "Piecewise":
        return self.maximum(self.plus(self, -2))

    def _positive_part(self) -> "Piecewise":
        # It can bend only at a knot, or where the line of one piece crosses zero.
        lines = [(self.intercept, self.slope)]
        for knot, jump in sorted(self.jumps.items()):
            lines.append((lines[-1][0] - jump * knot, lines[-1][1] + jump))
        knots = sorted({Fraction(0), *self.jumps, *(-b / a for b, a in lines if a)})
        graph = [(r, max(self(r), Fraction(0))) for r in (knots[0] - 1, *knots, knots[-1] + 1)]
        slopes = [(y1 - y0) / (r1 - r0) for (r0, y0), (r1, y1) in pairwise(graph)]
        jumps = {k: b - a for k, (a, b) in zip(knots, pairwise(slopes), strict=True) if a != b}
        return Piecewise(graph[0][1] - slopes[0] * graph[0][0], slopes[0], jumps)
