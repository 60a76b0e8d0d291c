"""One record for each person: its loss, its certificate and its influence."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest

from lipext import domains, losses
from lipext._trusted.certificates import dispatch
from lipext._trusted.certificates.oracle import oracle_of
from lipext._trusted.records.persons import Runs, by_person
from lipext._trusted.records.rescaling import Probes, ScaledRecords
from tests.search.reference import SOLVERS, Reference

BALL = domains.Ball(3, 2)
GENERATOR = np.random.default_rng(0)
PERSONS = GENERATOR.permutation(np.repeat(np.arange(6), [1, 2, 8, 9, 70, 3]))
X = GENERATOR.standard_t(3, (len(PERSONS), 3))
Y = X @ [1.0, -1.0, 0.5] + GENERATOR.normal(size=len(PERSONS))


def grouped(X=X, y=Y, persons=PERSONS):
    return by_person(losses.Absolute()._bind(3, (X, y)), persons)


def solve(records, solver="auto"):
    options = {"lipschitz": 0.7, "regularization": 2.0, "center": np.zeros(3), "solver": solver}
    floor = dispatch.accuracy_floor(records.size, BALL._geometry, 0.7, 2.0)
    return dispatch.minimize(Probes(records, BALL).rescaled(0.7), BALL, accuracy=floor, **options)


def test_a_persons_loss_is_the_mean_of_the_rows_to_the_last_bit_whoever_else_is_there():
    index, points = np.array([4, 0, 4, 3]), np.random.default_rng(1).normal(size=(4, 3))
    values, gradients = grouped().take(index).oracle(points)
    for person, point, value, gradient in zip(index, points, values, gradients, strict=True):
        x, y = X[person == PERSONS], Y[person == PERSONS]
        assert value == pytest.approx(abs(x @ point - y).mean())
        np.testing.assert_allclose(gradient, np.sign(x @ point - y) @ x / len(x))
        alone = grouped(x, y, np.zeros(len(x), dtype=int)).oracle(point)
        assert (alone.values[0], list(alone.gradients[0])) == (value, list(gradient))


def test_means_are_within_their_stated_rounding():
    runs = Runs(np.array([1, 7, 8, 9, 64, 65, 512, 5000]))
    rows = np.random.default_rng(0).uniform(size=runs.counts.sum())
    parts = np.split(rows, np.cumsum(runs.counts)[:-1])
    for part, mean, roundings in zip(parts, runs.mean(rows), runs.roundings, strict=True):
        exact = sum(map(Fraction, part)) / len(part)
        assert abs(Fraction(mean) - exact) <= int(roundings) * exact / 2**53


@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_the_gap_covers_an_independent_program(solver):
    def expression(w, person):
        return cp.mean(cp.abs(X[person == PERSONS] @ w - Y[person == PERSONS]))

    reference = Reference(expression, lambda w: [cp.norm(w) <= 2], (range(6),), 3, 0.7)
    reference.check({solver: solve(grouped(), solver)}, 2.0, np.zeros(3), 1e-9)


@pytest.mark.parametrize("size", [1.0, 1e15, 1e300])
def test_a_person_with_thousands_of_wild_rows_has_one_records_influence(size):
    wild, others = size * np.random.default_rng(0).standard_cauchy((3000, 4)), PERSONS != 0
    wild[1::2] = -wild[::2]
    data = np.vstack([X[others], wild[:, :3]]), np.append(Y[others], abs(wild[:, 3]))
    after = solve(grouped(*data, np.append(PERSONS[others], np.zeros(3000, dtype=int))))
    assert np.linalg.norm(after.w - solve(grouped()).w) <= 2 * 0.7 / (2.0 * 6) + 1e-4


def test_the_bounds_cover_rows_that_cancel():
    rows = np.array([[1e17, 0, 0], [3.0, 0, 0], [-1e17, 0, 0]])
    loss = losses.BlackBox(lambda w, x: (x @ w, x))
    records = by_person(loss._bind(3, (rows,)), np.zeros(3, dtype=int))
    bounds = oracle_of(records, BALL, 1.0).ask(np.ones(3))
    assert bounds.lower[0] <= 1 <= bounds.upper[0]


def test_bad_uses():
    with pytest.raises(ValueError, match="one integer code for each row"):
        grouped(persons=PERSONS[1:])
    with pytest.raises(ValueError, match="none left out"):
        grouped(persons=2 * PERSONS)
    with pytest.raises(TypeError, match="before grouping"):
        ScaledRecords(grouped(), np.ones(6))
