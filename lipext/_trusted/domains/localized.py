"""The localized set U = W ∩ B(c, r), reached through W's own projection.

The projection of p onto U is x = Π_W(z) for the z = c + (p − c)/(1 + λ) at which ‖x − c‖ = r, or
λ = 0 if that stays within r. The distance ‖x − c‖ grows along the ray, so a bracket finds λ.

Why U's tolerance is within 8 times W's, τ: p − x = n + m, with n = (1 + λ)(z − x) normal to W and
m = λ(x − c) normal to the ball. As c is in W they make an acute angle, so ‖n‖² + ‖m‖² ≤ ‖p − x‖².
For u in U, n·(u − x) ≤ τ(‖n‖ + (1 + λ)‖u − x‖) and λ‖u − x‖ ≤ 2‖m‖. Rounding z costs as much again
at most, and m·(u − x) ≤ τ‖m‖ because x is within τ of the sphere. The sum is below
8τ(‖p − x‖ + ‖u − x‖).
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lipext._trusted.arithmetic import SPHERE_STEPS, dots, norm_bound, norms, polar, round_up
from lipext._trusted.cones import ConeSet
from lipext._trusted.domains.convex_set import ConvexSet
from lipext._trusted.domains.euclidean import EuclideanBall
from lipext._types import ROUNDOFF, Array, Index

#: Maps row numbers and a positive parameter for each to points ever farther from the centre.
Path = Callable[[Index, Array], Array]


class Localized(ConvexSet):
    """The part of `parent` within `radius` of `center`. `Domain.localize` makes it."""

    def __init__(self, parent: ConvexSet, center: Array, radius: float) -> None:
        self._parent = parent
        self._ball = EuclideanBall(center, radius)
        self._center = self._ball._center
        self._radius = radius
        bound = parent._geometry.localized(radius)
        reach = min(bound.reach, self._ball._geometry.reach)
        self._geometry = replace(bound, reach=reach)
        # A computed distance this close to the radius counts as on the sphere.
        rounding = (self.dim / 2 + 4) * radius + 2 * norm_bound(self._center)
        self._sphere_tolerance = min(round_up(ROUNDOFF * rounding), parent._geometry.tolerance / 2)

    def _project(self, points: Array) -> Array:
        result = self._parent._project(points)
        outside = np.flatnonzero(self._excess(result) > 0)
        if outside.size:
            lengths, units = polar(points[outside] - self._center)

            def path(rows: Index, distances: Array) -> Array:
                return self._parent._project(self._center + distances[:, None] * units[rows])

            low = np.full(len(outside), self._radius)
            high = np.clip(lengths, low, 1e308)
            result[outside] = self._cross_sphere(path, low, high, result[outside])
        return result

    def _project_within(self, points: Array, error: float) -> Array:
        """Bisect on λ in [0, R/r], R = ‖p − c‖, ⌈log₂(1 + R²/(rξ))⌉ times, as the paper does."""
        result = np.atleast_2d(self._parent._nearest(points))
        outside = np.flatnonzero(self._excess(result) > 0)
        with np.errstate(all="ignore"):
            offsets = np.atleast_2d(points)[outside] - self._center
            lengths = norms(offsets)
            counts = np.ceil(np.log2(1 + lengths / self._radius * (lengths / error)))
            if not (counts <= SPHERE_STEPS).all():
                return self._nearest(points)
            low, high = np.zeros(len(outside)), lengths / self._radius
            best = self._parent._project(self._center + offsets / (1 + high[:, None]))
            for done in range(int(counts.max(initial=0))):
                rows = np.flatnonzero(counts > done)
                middle = (low[rows] + high[rows]) / 2
                trial = self._parent._project(self._center + offsets[rows] / (1 + middle[:, None]))
                inside = self._excess(trial) <= 0
                best[rows[inside]], high[rows[inside]] = trial[inside], middle[inside]
                low[rows[~inside]] = middle[~inside]
        result[outside] = best
        return result.reshape(np.shape(points))

    def _scaled_gap(self, points: Array, directions: Array) -> Array:
        gaps = self._ball._scaled_gap(points, directions)
        enough = self._geometry.tolerance * norms(directions)
        for bound in (self._parent._scaled_gap, super()._scaled_gap):
            loose = np.flatnonzero(~(gaps <= enough))
            if loose.size:
                gaps[loose] = np.fmin(gaps[loose], bound(points[loose], directions[loose]))
        return gaps

    def _quick_gap(self, points: Array, directions: Array) -> Array:
        parts = self._ball, self._parent
        return np.fmin(*(part._quick_gap(points, directions) for part in parts))

    def _span(self) -> Array:
        return self._parent._span()

    def _descend(self, hessian: Array, gradient: Array, start: Array) -> Array:
        in_ball = self._ball._minimize_quadratic(hessian, gradient, start)
        if self._parent._distance(in_ball) <= self._sphere_tolerance:
            return in_ball
        in_parent = self._parent._minimize_quadratic(hessian, gradient, start)
        if self._excess(in_parent) <= 0:
            return in_parent
        offset = start - self._center

        def path(_: Index, inverse_multiplier: Array) -> Array:
            multiplier = 1 / inverse_multiplier[0]
            shifted = hessian + multiplier * np.eye(self.dim)
            pulled = gradient + multiplier * offset
            return self._parent._minimize_quadratic(shifted, pulled, start)[None]

        # With multiplier μ the minimiser is within ‖gradient at c‖/μ of c.
        low = self._radius / norms(gradient - hessian @ offset)[None]
        if not np.isfinite(low[0]):
            return self._center
        return self._cross_sphere(path, low, low / ROUNDOFF**2, in_parent[None])[0]

    def _cones(self) -> ConeSet | None:
        parent, ball = self._parent._cones(), self._ball._cones()
        if parent is None:
            return None
        return ConeSet(
            weights=np.vstack([parent.weights, ball.weights]),
            auxiliary=np.pad(parent.auxiliary, ((0, len(ball.offset)), (0, 0))),
            offset=np.concatenate([parent.offset, ball.offset]),
            cones=parent.cones + ball.cones,
        )

    def _excess(self, points: Array) -> Array:
        """Return how far beyond the sphere each point lies."""
        return norms(points - self._center) - self._radius

    def _cross_sphere(self, path: Path, low: Array, high: Array, far: Array) -> Array:
        """Return where each path meets the sphere: inside at `low`, and at `far` by `high`.

        Steps of false position (Anderson and Björck's), with every fourth one a bisection.
        """
        rows = np.arange(len(low))
        ends = np.stack([path(rows, low), far])
        knots = np.stack([low, high])
        misses = self._excess(ends)
        values = misses.copy()
        last = np.full(len(low), -1)
        for count in range(SPHERE_STEPS):
            apart = knots[1] > knots[0] * (1 + 4 * ROUNDOFF)
            rows = np.flatnonzero(
                apart & (misses[0] < -self._sphere_tolerance) & (misses[1] > self._sphere_tolerance)
            )
            if not rows.size:
                break
            trial = _next_knot(knots[:, rows], values[:, rows], bisect=count % 4 == 3)
            points = path(rows, trial)
            miss = self._excess(points)
            side = (miss > 0).astype(int)
            damping = 1 - miss / misses[side, rows]
            damping = np.where(damping > 0, damping, 0.5)
            values[1 - side, rows] *= np.where(side == last[rows], damping, 1.0)
            ends[side, rows], knots[side, rows], last[rows] = points, trial, side
            misses[side, rows] = values[side, rows] = miss
        result = np.where((misses[0] >= -self._sphere_tolerance)[:, None], ends[0], ends[1])
        split = (misses[0] < -self._sphere_tolerance) & (misses[1] > self._sphere_tolerance)
        result[split] = self._chord_crossing(ends[0, split], ends[1, split])
        return result

    def _chord_crossing(self, inner: Array, outer: Array) -> Array:
        """Return where each segment meets the sphere, when rounding makes a path jump over it."""
        _, units = polar(outer - inner)
        lengths = norms(inner - self._center)
        along = dots(inner - self._center, units)
        room = (self._radius - lengths) * (self._radius + lengths)
        return inner + (np.sqrt(along**2 + room) - along)[:, None] * units


def _next_knot(knots: Array, values: Array, bisect: bool) -> Array:
    """Return a point strictly inside each bracket; a wide one is first narrowed geometrically."""
    low, high = knots
    middle = np.sqrt(low) * np.sqrt(high)
    secant = low + (high - low) * (values[0] / (values[0] - values[1]))
    usable = (low < secant) & (secant < high) & (high <= 8 * low) & (not bisect)
    return np.where(usable, secant, middle if bisect else np.minimum(middle, 16 * low))
