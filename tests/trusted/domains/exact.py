"""Projections and support functions in rational arithmetic, with roots good to 150 bits."""

import itertools
import math
from fractions import Fraction

import flint
import numpy as np


def rational(array):
    array = np.asarray(array, dtype=float)
    return np.array([Fraction(x) for x in array.ravel()], dtype=object).reshape(array.shape)


def norm(vector):
    square = Fraction(vector @ vector)
    top, bottom = square.numerator, square.denominator
    return Fraction(math.isqrt(top * bottom << 300), bottom << 150)


def solve(matrix, right):
    """Return the solution of a square system, or None if it is singular."""

    def converted(rows):
        return flint.fmpq_mat(
            [[flint.fmpq(*Fraction(x).as_integer_ratio()) for x in r] for r in rows]
        )

    try:
        solution = converted(matrix).solve(converted(right[:, None]))
    except ZeroDivisionError:
        return None
    return np.array([Fraction(int(x.p), int(x.q)) for x in solution.entries()], dtype=object)


def bisect(path, inside, high):
    """Return path(μ) for the least μ in [0, high] at which it is inside."""
    low, high = Fraction(0), Fraction(2) ** (math.ceil(high).bit_length())
    for _ in range(110):
        middle = (low + high) / 2
        low, high = (low, middle) if inside(path(middle)) else (middle, high)
    return path(high)


class Ball:
    def __init__(self, center, radius):
        self.center, self.radius = rational(center), Fraction(radius)

    def project(self, p):
        return self.center + (p - self.center) / max(1, norm(p - self.center) / self.radius)

    def support(self, g):
        return g @ self.center + self.radius * norm(g)


class HalfBall(Ball):
    """The half of a ball in which the first coordinate is at least the centre's."""

    def project(self, p):
        return super().project(np.array([max(p[0], self.center[0]), *p[1:]]))

    def support(self, g):
        return g @ self.center + self.radius * norm(np.array([max(g[0], 0), *g[1:]]))


class Box:
    def __init__(self, lower, upper):
        self.lower, self.upper = rational(lower), rational(upper)

    def project(self, p):
        return np.minimum(np.maximum(p, self.lower), self.upper)

    def support(self, g):
        return np.maximum(g * self.lower, g * self.upper).sum()


class Simplex:
    def __init__(self, total=1):
        self.total = Fraction(total)

    def project(self, p):
        kept = p
        while kept.min() < (level := (kept.sum() - self.total) / len(kept)):
            kept = kept[kept >= level]
        return np.maximum(p - level, 0)

    def support(self, g):
        return self.total * g.max()


class L1Ball(Simplex):
    def project(self, p):
        return p if abs(p).sum() <= self.total else np.sign(p) * super().project(abs(p))

    def support(self, g):
        return self.total * abs(g).max()


class Ellipsoid:
    def __init__(self, center, matrix):
        self.center, self.matrix = rational(center), rational(matrix)

    def project(self, p):
        gram, pull = self.matrix.T @ self.matrix, (p - self.center) @ self.matrix
        identity = np.eye(len(gram), dtype=int)
        u = bisect(lambda mu: solve(gram + mu * identity, pull), lambda u: u @ u <= 1, norm(pull))
        return self.center + self.matrix @ u

    def support(self, g):
        return g @ self.center + norm(g @ self.matrix)


class Polytope:
    def __init__(self, normals, limits):
        self.normals, self.limits = rational(normals), rational(limits)
        faces = (self._onto(rows, 0 * self.normals[0]) for rows in self._faces(normals.shape[1]))
        self.vertices = np.array([x for x, _ in faces if x is not None])

    def _faces(self, count):
        return map(list, itertools.combinations(range(len(self.limits)), count))

    def _onto(self, rows, p):
        """Return the projection onto a face's plane if it is feasible, and its multipliers."""
        active = self.normals[rows]
        weights = solve(active @ active.T, active @ p - self.limits[rows])
        if weights is None or (self.normals @ (x := p - weights @ active) > self.limits).any():
            return None, None
        return x, weights

    def project(self, p):
        if (self.normals @ p <= self.limits).all():
            return p
        faces = (self._onto(rows, p) for k in range(len(p)) for rows in self._faces(k + 1))
        return next(x for x, weights in faces if x is not None and weights.min() >= 0)

    def support(self, g):
        return (self.vertices @ g).max()


class Shifted:
    def __init__(self, inner, shift):
        self.inner, self.shift = inner, rational(shift)

    def project(self, p):
        return self.shift + self.inner.project(p - self.shift)

    def support(self, g):
        return g @ self.shift + self.inner.support(g)


class Product:
    """Two sets, each over half of the coordinates."""

    def __init__(self, *halves):
        self.halves = halves

    def project(self, p):
        pairs = zip(self.halves, np.split(p, 2), strict=True)
        return np.concatenate([half.project(part) for half, part in pairs])

    def support(self, g):
        return sum(h.support(part) for h, part in zip(self.halves, np.split(g, 2), strict=True))


class Localized:
    def __init__(self, parent, center, radius):
        self.parent, self.center, self.radius = parent, rational(center), Fraction(radius)

    def project(self, p):
        return bisect(
            lambda mu: self.parent.project((p + mu * self.center) / (1 + mu)),
            lambda x: (x - self.center) @ (x - self.center) <= self.radius**2,
            2 * norm(p - self.center) / self.radius,
        )
