"""The search for each steep record's y, the minimiser of f(y) + ‖w − y‖ over the domain.

Bisection finds half-spaces that contain the set K on which a record's loss is finite.
Where its oracle fails, a loss counts as +∞. If K is convex, so is the loss, and its extension is
a function of that record alone. docs/proofs/solvers.md proves the bound used here.

Each steep record collects cuts, which prove its lower bounds.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lipext._errors import CertificationError
from lipext._search import dual_active_set
from lipext._trusted.arithmetic import dots, norms, polar, row_norms, vecmat
from lipext._trusted.certificates import boundary
from lipext._trusted.certificates.boundary import HalfSpaces
from lipext._trusted.certificates.ellipsoids import STAGES, Ellipsoids, stage_length
from lipext._trusted.certificates.oracle import WALL, Oracle, OracleBounds, backward_error, consult
from lipext._trusted.domains.base import Domain
from lipext._trusted.guard import contained, frozen, proposed
from lipext._trusted.losses.base import Records
from lipext._types import ROUNDOFF, Array, Index, Mask

#: The first slots hold a cut and a half-space that cancel: a dual feasible point to fall back on.
_FIXED = 2
#: The most cuts that arrive between two solves.
_ARRIVALS = 4
#: A cut with a smaller share is a wall: far steeper than a rescaled record is near the centre.
_WALL_SHARE = 1e-5


class Solved(NamedTuple):
    """What the bundles' programs give at a point w, one row for each."""

    lower: Array  # With `gradients`, a cut under the extension.
    gradients: Array
    minimisers: Array  # The programs' y.
    pushed: Array  # These would project to y if the half-spaces were the domain.
    resolutions: Array  # Rounding alone may keep the bounds this far apart.


class Bundles:
    """For each record, rows with ``level + normal·(u − centre) ≤ share·f(u)`` on the domain.

    A cut is divided by its slope, so that a wall of slope 1e300 is a row like any other, with a
    share of almost zero. A half-space of the domain has a share of exactly zero.
    """

    def __init__(self, domain: Domain) -> None:
        self._center, self._geometry = domain._center, domain._geometry
        self._backward_error = backward_error(self._geometry)
        slots = _FIXED + 2 * _ARRIVALS
        self._normals = np.zeros((0, slots, domain.dim))
        self._shares, self._levels, self._weights, self._ages = np.zeros((4, 0, slots))

    @property
    def memory(self) -> int:
        """How many numbers the bundles hold."""
        return self._normals.size + 4 * self._levels.size

    def open(self, points: Array, bounds: OracleBounds) -> Index:
        """Start a bundle from one finite answer for each record, and return their numbers."""
        rows = len(self._levels) + np.arange(len(points))
        self._grow(len(rows), 0)
        normals, shares, levels = self.scaled(points, bounds)
        self._store(rows, 0, normals, shares, levels)
        radius = self._geometry.radius + self._backward_error
        self._store(rows, 1, -normals, 0.0, -radius * row_norms(normals))
        self.restart(rows)
        return rows

    def restart(self, rows: Index) -> None:
        """Return to the weights that the bundles began with."""
        self._weights[rows] = 0.0
        self._weights[rows, :_FIXED] = 1 / self._shares[rows, :1]

    def add_cuts(
        self, rows: Index, points: Array, bounds: OracleBounds, wanted: Mask | bool
    ) -> None:
        """Add the wanted answers of the oracle."""
        self._add(rows, *self.scaled(points, bounds), wanted)

    def add_half_spaces(self, rows: Index, spaces: HalfSpaces) -> None:
        """Add one half-space of the domain to each bundle."""
        self._add(rows, spaces.normals, np.zeros(len(rows)), spaces.levels, True)

    def solve(self, rows: Index, point: Array, tolerance: float) -> Solved:
        """Solve each bundle's program at `point`, giving up a little of `tolerance` for safety."""
        normals, shares = self._normals[rows], self._shares[rows]
        offset = point - self._center
        levels = self._levels[rows] + normals @ offset
        lengths = np.sqrt(dots(normals, normals))
        # Raised cuts keep y clear of a wall, so that projecting y does not make the loss jump.
        spare = 0.1 * tolerance / (1 + dots(self._weights[rows], lengths))
        margins = np.fmax(
            spare[:, None], np.where(shares < _WALL_SHARE, 10, 4) * self._backward_error
        )
        raised = levels + np.where(shares > 0, margins * lengths, 0.0)
        weights, steps, spans = self._search(normals, shares, raised, self._weights[rows])
        used = weights > 0
        self._weights[rows] = weights
        self._ages[rows] = np.where(used, 0.0, self._ages[rows] + 1)
        self._make_room(int(used.sum(axis=1).max()))

        force = dots(weights, lengths)
        lower, gradients, rounding = self.mix(weights, normals, levels, force, offset)
        pressure = vecmat(np.where(shares > 0, 0.0, weights), normals)
        push = np.fmin(spans, 4 * self._geometry.diameter / row_norms(pressure))
        pushed = point + steps + push[:, None] * pressure
        resolutions = 4 * rounding + 16 * self._backward_error * (1 + force)
        return Solved(lower, gradients, point + steps, pushed, resolutions)

    def _search(
        self, normals: Array, shares: Array, levels: Array, start: Array
    ) -> tuple[Array, Array, Array]:
        """Return the search's weights, with Σ weight·share = 1, and its steps and spans.

        A row whose weights are unusable, or more than an active set can hold, keeps its `start`.
        New cuts may have taken the slots of that, and then it returns to the fixed ones.
        """
        count, _, dim = normals.shape
        shapes = start.shape, (count, dim), (count,)
        weights, steps, spans = map(np.zeros, shapes)
        with contained():
            found = dual_active_set.solve(
                frozen(normals), frozen(shares), levels, start.copy(), self._backward_error / 2
            )
            weights, steps, spans = (
                proposed(part, shape, finite=False)
                for part, shape in zip(found, shapes, strict=True)
            )
        chosen = np.where(np.arange(start.shape[1]) < _FIXED, 1 / shares[:, :1], 0.0)
        for better in (start, np.maximum(weights, 0.0)):
            totals = dots(better, shares)[:, None]
            few = np.count_nonzero(better, axis=1)[:, None] <= 2 * dim + 4
            chosen = np.where(few & (totals > 0.5) & (totals < 1e9), better / totals, chosen)
        return chosen, steps, spans

    def mix(
        self, weights: Array, normals: Array, levels: Array, force: Array, offset: Array
    ) -> tuple[Array, Array, Array]:
        """Return the cuts under the extensions that any weights prove, and their rounding error.

        The mixed row says f(y) ≥ level + G·(y − w). For g = G clipped to norm 1, ‖u − y‖ is at
        least g·(u − y), so the extension at u is at least level + g·(u − w) − ‖G − g‖·‖y − w‖.
        """
        dim, used = self._geometry.dim, weights > 0
        levels, gradients = np.where(used, levels, 0.0), vecmat(weights, normals)
        span = float(np.linalg.norm(offset)) + self._geometry.radius
        size = dots(weights, abs(levels)) + 2 * span * force
        rounding = (used.sum(axis=1) + dim / 2 + 4) * ROUNDOFF * size
        lengths = np.maximum(row_norms(gradients) * (1 + (dim + 4) * ROUNDOFF), 1.0)
        lower = dots(weights, levels) - rounding - (lengths - 1) * span
        return lower, gradients / lengths[:, None], rounding

    def scaled(self, points: Array, bounds: OracleBounds) -> tuple[Array, Array, Array]:
        """Return the normals, shares and levels of the oracle's answers."""
        shares = 1 / np.maximum(bounds.slopes, 1.0)
        normals = bounds.gradients * shares[:, None]
        steps, values = self._center - points, bounds.lower * shares
        size = abs(values) + 2 * self._geometry.radius * np.minimum(bounds.slopes, 1.0)
        rounding = (self._geometry.dim / 2 + 4) * ROUNDOFF * size
        return normals, shares, values + dots(normals, steps) - rounding

    def _add(
        self, rows: Index, normals: Array, shares: Array, levels: Array, wanted: Mask | bool
    ) -> None:
        """Put each finite row in the slot that has been idle for longest."""
        keep = wanted & np.isfinite(levels)
        rows = rows[keep]
        slots = _FIXED + self._ages[rows, _FIXED:].argmax(axis=1)
        self._store(rows, slots, normals[keep], shares[keep], levels[keep])

    def _store(
        self, rows: Index, slots: Index | int, normals: Array, shares: Array | float, levels: Array
    ) -> None:
        self._normals[rows, slots], self._shares[rows, slots] = normals, shares
        self._levels[rows, slots], self._ages[rows, slots] = levels, 0.0

    def _make_room(self, used: int) -> None:
        """Keep as many idle slots as active ones, besides those for the next arrivals."""
        missing = _FIXED + _ARRIVALS + 2 * used - self._levels.shape[1]
        if missing > 0:
            self._grow(0, max(missing, _ARRIVALS))

    def _grow(self, bundles: int, slots: int) -> None:
        padding = (0, bundles), (0, slots)
        self._normals = np.pad(self._normals, (*padding, (0, 0)))
        self._shares = np.pad(self._shares, padding)
        self._weights = np.pad(self._weights, padding)
        self._levels = np.pad(self._levels, padding, constant_values=-np.inf)
        self._ages = np.pad(self._ages, padding, constant_values=np.inf)


#: One halving for each bit of a float64.
_BISECTIONS = 53
#: How far apart the rays that measure an edge are, as shares of their length. Wide ones measure
#: a flat edge best, and narrow ones a curved edge or one near a corner.
_SPREADS = 0.25 * 32.0 ** -np.arange(5)
#: In backward errors, bounds the misplacement of a finite and a failing point near the domain.
_MISPLACEMENT = 6
#: A normal whose error may exceed this is not used.
_ROUGHEST = 1e-2


def last_finite(records: Records, domain: Domain, origins: Array, ends: Array) -> Array:
    """Return, for each record, where its loss stops being finite from its origin to its end."""
    low, steps = np.zeros((len(origins), 1)), ends - origins
    for halving in range(1, _BISECTIONS + 1):
        middle = low + 0.5**halving
        low = np.where(_finite(records, domain, origins + middle * steps)[:, None], middle, low)
    return origins + low * steps


def enclosing(
    records: Records, domain: Domain, inside: Array, outside: Array, attempt: int
) -> HalfSpaces:
    """Return half-spaces that hold each K, given a point in it and a failing point to cut off.

    Each attempt starts its rays somewhere else, since one that hits a corner of K shows no normal.
    """
    geometry = domain._geometry
    aside = geometry.radius * np.cos(attempt * np.arange(1, geometry.dim + 1) ** 2)
    aside = boundary.nearest(domain, domain._center + aside[None])
    origins = inside + (last_finite(records, domain, inside, aside) - inside) / 4
    edges = last_finite(records, domain, origins, outside)
    normals, errors = np.zeros_like(edges), np.full(len(edges), np.inf)
    todo = np.flatnonzero((norms(edges - origins) > 0) & _finite(records, domain, origins))
    for spread in _SPREADS:
        if not todo.size:
            break
        found, rounding, bend = _normals(records, todo, domain, origins[todo], edges[todo], spread)
        better = rounding + bend < errors[todo]
        normals[todo[better]], errors[todo[better]] = found[better], (rounding + bend)[better]
        todo = todo[~(bend <= rounding)]
    slacks = 2 * errors * geometry.diameter + (_MISPLACEMENT + 2) * backward_error(geometry)
    spaces = HalfSpaces(normals, dots(normals, domain._center - edges) - slacks)
    void = ~(errors <= _ROUGHEST) | _refuted(records, domain, edges, spaces)
    spaces.normals[void], spaces.levels[void] = 0.0, -np.inf
    return spaces


def _normals(
    records: Records, index: Index, domain: Domain, origins: Array, edges: Array, spread: float
) -> tuple[Array, Array, Array]:
    """Estimate K's unit normals from rays either side of each edge, along d − 1 axes.

    Also returns the two parts of their error: that of rounding, and that of the edge's bend.
    """
    count, dim = edges.shape
    lengths = norms(edges - origins)
    forward = (edges - origins) / lengths[:, None]
    axes = _across(forward)
    starts = np.repeat(origins, 2 * (dim - 1), axis=0)
    aims = edges[:, None] + spread * lengths[:, None, None] * np.hstack([axes, -axes])
    ends = starts + (1 + 2 * spread**0.5) * (aims.reshape(-1, dim) - starts)
    if dim > 1:
        ends = last_finite(records.take(np.repeat(index, 2 * (dim - 1))), domain, starts, ends)
    offsets = ends.reshape(count, 2, dim - 1, dim) - edges[:, None, None]
    sideways = np.vecdot(offsets, axes[:, None])
    slopes = -np.vecdot(offsets, forward[:, None, None]) / sideways
    normals = forward + vecmat(slopes.mean(axis=1), axes)
    misplaced = _MISPLACEMENT * backward_error(domain._geometry)
    gaps = np.maximum(np.minimum(sideways[:, 0], -sideways[:, 1]), 0.0)
    rounding = np.linalg.norm(misplaced / gaps, axis=1) + 4 * (dim + 4) * ROUNDOFF
    bend = np.linalg.norm(slopes[:, 0] - slopes[:, 1], axis=1) / 2
    # The normal points away from the origin only if the origin is clear of the edge.
    sizes = norms(normals)
    rounding[~(lengths > 2 * misplaced * sizes)] = np.inf
    return normals / sizes[:, None], rounding, bend


def _refuted(records: Records, domain: Domain, edges: Array, spaces: HalfSpaces) -> Mask:
    """Say where a loss is seen to be finite beyond its half-space, as it is behind a hole."""
    normals, refuted = spaces.normals, np.zeros(len(edges), dtype=bool)
    sides = _across(normals).swapaxes(0, 1)
    for direction in (4 * normals, normals, *(normals / 4 + sides), *(normals / 4 - sides)):
        points = boundary.nearest(domain, edges + domain.diameter / 2 * direction)
        beyond = spaces.levels + dots(normals, points - domain._center) > 0
        refuted |= beyond & _finite(records, domain, points)
    return refuted


def _across(directions: Array) -> Array:
    """Return, for each row, d − 1 orthonormal rows that are orthogonal to it."""
    return np.linalg.qr(directions[..., None], mode="complete")[0].mT[:, 1:]


def _finite(records: Records, domain: Domain, points: Array) -> Mask:
    values, gradients = consult(records, points, domain._geometry)
    return np.isfinite(values) & np.isfinite(gradients).all(axis=1)


#: The most rounds of cuts in one evaluation, for a search that goes on at the next.
ROUNDS = 40
#: A record's edges are no longer sought once this many in a row gave no half-space.
_MOST_MISSES = 8
#: A point that is this many diameters beyond an edge is always worth a half-space.
_COARSEST = 1e-5
#: The ellipsoid method takes as many records at once as keep its cuts within this many numbers.
_ELLIPSOID_ENTRIES = 5_000_000

_NOT_BOUNDED = (
    "no solver could certify the accuracy, since the loss is not finite on the whole domain; "
    "lipext.losses.check_oracle can find where"
)


class NotFiniteError(CertificationError):
    """A record is not finite where an answer is needed. In a private solve it is a black box."""


class Estimates(NamedTuple):
    """The extensions f_C at a point w, in units of C, one row for each record.

    f_C(w) ≤ upper, f_C(u) ≥ lower + gradient·(u − w) on the domain, and ‖gradient‖ ≤ 1.
    """

    lower: Array
    upper: Array
    gradients: Array


class SteepRecords:
    """A batch of steep records. Any y bounds f_C from above, and the cuts bound it from below.

    Row k belongs to the record ``owners[k]``. Its cuts and its best y carry over to the next w.
    """

    def __init__(self, oracle: Oracle) -> None:
        self._oracle, self._domain = oracle, oracle.domain
        self.bundles = Bundles(oracle.domain)
        self.owners = np.zeros(0, dtype=int)
        self._best, self._origins = np.zeros((2, 0, self._domain.dim))
        self._least, self._misses, self._futile = np.zeros((3, 0))
        self._attempts = 0
        #: The rows that have given an answer that is not finite.
        self._edged: set[int] = set()

    def open(self, index: Index, queries: Array, bounds: OracleBounds) -> Index:
        """Add rows for records, from the milder of the given answers and those at the centre."""
        central = self._oracle.ask(self._oracle.center, index)
        milder = bounds.slopes < central.slopes
        origins = np.where(np.isinf(central.slopes)[:, None], queries, self._oracle.center)
        for mine, other in zip(central, bounds, strict=True):
            mine[milder] = other[milder]
        if np.isinf(central.slopes).any():
            raise NotFiniteError("the loss or its subgradient is not finite at the domain's centre")
        points = np.where(milder[:, None], queries, self._oracle.center)
        self.owners = np.concatenate([self.owners, index])
        self._best = np.concatenate([self._best, points])
        self._least = np.concatenate([self._least, central.upper])
        self._origins = np.concatenate([self._origins, origins])
        self._misses = np.concatenate([self._misses, np.zeros(len(index))])
        self._futile = np.concatenate([self._futile, np.zeros(len(index))])
        return self.bundles.open(points, central)

    def record(self, rows: Index, queries: Array, bounds: OracleBounds, point: Array) -> None:
        """Take in one answer for each row, for w at `point`."""
        self._improve(rows, queries, bounds, point)
        self.bundles.add_cuts(rows, queries, bounds, True)

    def refine(
        self, rows: Index, point: Array, tolerance: float, rounds: int, each: bool = False
    ) -> Estimates:
        """Solve each bundle's program, query its y, and repeat until the bounds meet or stall.

        `tolerance` is for the mean width, unless `each` is set.
        """
        lower, gradients = np.full(len(rows), -np.inf), np.zeros((len(rows), len(point)))
        todo, narrowest = np.arange(len(rows)), np.full(len(rows), np.inf)
        idle, diameter = np.zeros(len(rows)), self._domain.diameter
        for attempt in range(rounds):
            mine = rows[todo]
            solved = self.bundles.solve(mine, point, min(tolerance, diameter))
            self.bundles.restart(mine[~(solved.lower >= lower[todo] - diameter)])
            higher = solved.lower > lower[todo]
            lower[todo[higher]] = solved.lower[higher]
            gradients[todo[higher]] = solved.gradients[higher]
            projected = boundary.nearest(self._domain, solved.minimisers)
            queries, bounds = self._ask_finite(mine, projected)
            self._improve(mine, queries, bounds, point)
            widths = self._upper(rows, point) - lower
            narrower = widths < 0.99 * narrowest
            narrowest = np.where(narrower, widths, narrowest)
            idle = np.where(narrower, 0, idle + 1)
            patience = np.where(widths[todo] <= solved.resolutions, 1, rounds / 4)
            wide = ~(widths[todo] <= tolerance) & (idle[todo] < patience)
            if (widths.max() if each else widths.mean()) <= tolerance:
                break
            self.bundles.add_cuts(mine, queries, bounds, wide)
            todo, mine, queries, projected = (x[wide] for x in (todo, mine, queries, projected))
            if not todo.size:
                break
            retreats, slopes = row_norms(projected - queries), bounds.slopes[wide]
            slack = tolerance * min(1e-5, 0.01 / slopes.max(initial=1.0))
            self._add_half_spaces(
                mine, solved.minimisers[wide], projected, solved.pushed[wide], slack
            )
            edged = retreats > np.maximum(tolerance / 4 / (1 + slopes), self._futile[mine])
            edged &= slopes < WALL
            self._add_edges(mine[edged], projected[edged], retreats[edged])
            if attempt:
                self._step_back(mine[~edged], queries[~edged], point)
        return Estimates(lower, self._upper(rows, point), gradients)

    def insist(self, rows: Index, point: Array, tolerance: float, estimates: Estimates) -> None:
        """Narrow the estimates from `refine` by the ellipsoid method, if they are too wide.

        Its proof needs a finite loss. If it fails on one that is not, the solve is given up.
        """
        widths, dim = estimates.upper - estimates.lower, len(point)
        wide = np.flatnonzero(~(widths <= tolerance) & ~(widths.mean() <= tolerance))
        batch = 1 + _ELLIPSOID_ENTRIES // (STAGES * stage_length(dim) * dim)
        for places in (wide[start : start + batch] for start in range(0, len(wide), batch)):
            for lower, gradients in self._by_ellipsoids(rows[places], point):
                higher = lower > estimates.lower[places]
                estimates.lower[places[higher]] = lower[higher]
                estimates.gradients[places[higher]] = gradients[higher]
                estimates.upper[places] = self._upper(rows[places], point)
                if (estimates.upper - estimates.lower)[places].mean() <= tolerance:
                    break
            else:
                if self._edged.intersection(rows[places].tolist()):
                    raise NotFiniteError(_NOT_BOUNDED)

    def _by_ellipsoids(self, rows: Index, point: Array) -> Iterator[tuple[Array, Array]]:
        """Minimise each f(y) + ‖w − y‖, and yield after each stage a cut under each extension."""
        ellipsoids, history = Ellipsoids(self._domain, len(rows)), []
        offset = point - self._domain._center
        for _ in range(STAGES):
            for _ in range(stage_length(len(point))):
                queries, bounds = self._ask_finite(rows, ellipsoids.queries())
                self._improve(rows, queries, bounds, point)
                normals, shares, levels = self.bundles.scaled(queries, bounds)
                gradients = normals + shares[:, None] * polar(queries - point)[1]
                multiples, spaces = ellipsoids.cut(queries, gradients)
                history.append((normals, shares, levels, multiples, *spaces))
            normals, shares, levels, multiples, walls, wall_levels = (
                np.stack(part, axis=1) for part in zip(*history, strict=True)
            )
            weights = ellipsoids.weights()
            weights /= dots(weights, shares)[:, None]
            weights = np.hstack([weights, weights * multiples])
            normals, levels = np.hstack([normals, walls]), np.hstack([levels, wall_levels])
            force = dots(weights, np.sqrt(dots(normals, normals)))
            yield self.bundles.mix(weights, normals, levels + normals @ offset, force, offset)[:2]

    def _upper(self, rows: Index, point: Array) -> Array:
        return self._least[rows] + self._distances(self._best[rows], point)

    def _distances(self, queries: Array, point: Array) -> Array:
        return row_norms(queries - point) * (1 + (self._domain.dim + 4) * ROUNDOFF)

    def _improve(self, rows: Index, queries: Array, bounds: OracleBounds, point: Array) -> None:
        """Keep the queries that give a lower upper bound."""
        better = bounds.upper + self._distances(queries, point) < self._upper(rows, point)
        self._best[rows[better]], self._least[rows[better]] = queries[better], bounds.upper[better]

    def _add_half_spaces(
        self, rows: Index, minimisers: Array, queries: Array, pushed: Array, slack: float
    ) -> None:
        """Add two half-spaces where y left the domain: one cuts it off, one fits the multiplier."""
        outside = np.flatnonzero(row_norms(minimisers - queries) > self._oracle.backward_error)
        if outside.size:
            far = boundary.pull_in(self._domain, np.vstack([minimisers[outside], pushed[outside]]))
            near = np.vstack([queries[outside], self._domain._project(far[len(outside) :])])
            normals, levels = boundary.separating(self._domain, far, near, slack)
            for half in np.split(np.arange(len(near)), 2):
                self.bundles.add_half_spaces(rows[outside], HalfSpaces(normals[half], levels[half]))

    def _ask_finite(self, rows: Index, queries: Array) -> tuple[Array, OracleBounds]:
        """Query each row, or, if that fails, the last finite point on the way there."""
        bounds = self._oracle.ask(queries, self.owners[rows])
        self._edged.update(rows[np.isinf(bounds.slopes)].tolist())
        failed = np.flatnonzero(np.isinf(bounds.slopes) & (self._misses[rows] < _MOST_MISSES))
        if failed.size:
            index, queries = self.owners[rows[failed]], queries.copy()
            records, origins = self._oracle.records.take(index), self._origins[rows[failed]]
            queries[failed] = last_finite(records, self._domain, origins, queries[failed])
            for whole, part in zip(bounds, self._oracle.ask(queries[failed], index), strict=True):
                whole[failed] = part
        return queries, bounds

    def _add_edges(self, rows: Index, points: Array, retreats: Array) -> None:
        """Try to cut off failing points, which are `retreats` beyond the last finite ones."""
        if not rows.size:
            return
        self._attempts += 1
        records, origins = self._oracle.records.take(self.owners[rows]), self._origins[rows]
        spaces = enclosing(records, self._domain, origins, points, self._attempts)
        self.bundles.add_half_spaces(rows, spaces)
        void = np.isinf(spaces.levels)
        self._misses[rows] = np.where(void, self._misses[rows] + 1, 0)
        uncut = ~void & (spaces.levels + dots(spaces.normals, points - self._domain._center) <= 0)
        self._futile[rows[uncut]] = np.minimum(
            2 * retreats[uncut], _COARSEST * self._domain.diameter
        )

    def _step_back(self, rows: Index, queries: Array, point: Array) -> None:
        """Query halfway from the best y to the last. Cuts alone creep down an exponential."""
        moved = (queries != self._best[rows]).any(axis=1)
        if moved.any():
            rows = rows[moved]
            between = self._domain._project((self._best[rows] + queries[moved]) / 2)
            self.record(rows, between, self._oracle.ask(between, self.owners[rows]), point)
