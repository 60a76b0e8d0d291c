"""Certificates near the limit of float64, against exact and ball arithmetic."""

from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
from flint import arb

from lipext import domains, losses
from lipext._trusted import arithmetic
from lipext.solvers import evaluate_extension, minimize_extension
from tests.search.reference import SOLVERS


def line_extension(x, y, low, high, lipschitz, w):
    """The extension of |x·u − y| on an interval is least at w, the kink or an end."""
    candidates = {w, low, high, min(max(y / x, low), high)}
    return min(abs(x * u - y) + lipschitz * abs(w - u) for u in candidates)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", range(8))
def test_gaps_on_an_interval_in_rational_arithmetic(seed, solver):
    generator = np.random.default_rng(seed)
    x, y = generator.standard_t(1, (2, 7))
    y[0] = [0.1, 1e12, 1e300, -1e9][seed % 4]
    shift = [0.0, 100.0][seed // 4]
    y += shift * x
    low, high, lipschitz, regularization, center = shift - 0.7, shift + 1.3, 1.1, 0.3, shift + 0.4
    best = minimize_extension(
        losses.Absolute(),
        domains.Box([low], [high]),
        (x[:, None], y),
        lipschitz=lipschitz,
        regularization=regularization,
        center=[center],
        accuracy=1e-12 * (1 + shift),
        solver=solver,
    )
    low, high, lipschitz, regularization, center = map(
        Fraction, (low, high, lipschitz, regularization, center)
    )
    rows = [(Fraction(a), Fraction(b)) for a, b in zip(x, y, strict=True)]

    def mean(w):
        return sum(line_extension(a, b, low, high, lipschitz, w) for a, b in rows) / len(rows)

    def objective(w):
        return mean(w) + regularization / 2 * (w - center) ** 2

    knots = sorted({low, high, *(min(max(b / a, low), high) for a, b in rows)})
    vertices = [
        min(max(center - (mean(b) - mean(a)) / (b - a) / regularization, a), b)
        for a, b in pairwise(knots)
    ]
    minimiser, w = min(vertices, key=objective), Fraction(best.w[0])
    assert objective(w) - objective(minimiser) <= Fraction(best.gap)
    assert regularization / 2 * (w - minimiser) ** 2 <= Fraction(best.gap)


def ball_norm(entries):
    return sum((entry * entry for entry in entries), arb(0)).sqrt()


def plane_distance(x, y, w):
    residual = sum((arb(a) * arb(b) for a, b in zip(x, w, strict=True)), -arb(y))
    return abs(residual) / ball_norm(map(arb, x))


@pytest.mark.parametrize("seed", range(10))
def test_a_steep_kink_in_ball_arithmetic(seed):
    """Well inside the domain, the extension of a steep |x·w − y| is C times the distance to 0."""
    generator = np.random.default_rng(seed)
    x, center = generator.uniform(-1, 1, (2, 4))
    steepness = 10.0 ** (seed // 3 + 1)
    x, y, ball = steepness * x, 0.1 * steepness, domains.Ball(4, 4)
    settings = {"lipschitz": 1.5, "accuracy": 1e-12 * steepness}
    at = evaluate_extension(losses.Absolute(), ball, (x, y), center, **settings)
    distance = plane_distance(x, y, center)
    assert arb(at.lower) <= 1.5 * distance <= arb(at.upper)

    best = minimize_extension(
        losses.Absolute(), ball, (x[None], [y]), regularization=0.5, center=center, **settings
    )
    moved = ball_norm(arb(a) - arb(b) for a, b in zip(best.w, center, strict=True))
    value = 1.5 * plane_distance(x, y, best.w) + moved**2 / 4
    assert distance < 3  # So the minimiser lies on the plane.
    assert value - distance**2 / 4 <= arb(best.gap)


@pytest.mark.parametrize("count", [1, 2, 32, 33, 1057, 40_000])
def test_the_mean_is_within_its_stated_rounding(count):
    rows = np.random.default_rng(count).uniform(0, 1, (count, 1))
    exact = sum(map(Fraction, rows[:, 0])) / count
    error = abs(Fraction(arithmetic.mean(rows)[0]) - exact)
    assert error <= arithmetic.mean_roundings(count) * exact / 2**53
