"""What a record says to a program's mechanisms: its value, and its bits among any other rows."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest

from lipext import Problem, domains, losses
from lipext._trusted.binding import Fields
from lipext._trusted.coordinates import Coordinates
from lipext._trusted.losses.structure.pieces import Outlook
from lipext._trusted.rows import numbers, pieces, statistics
from lipext._trusted.rows.totals import Entries

SIZE, DIM = 37, 11
GENERATOR = np.random.default_rng(0)
TABLE = GENERATOR.standard_t(3, (SIZE, DIM + 1)) * (GENERATOR.random((SIZE, DIM + 1)) < 0.9)
X, Y = TABLE[:, :-1], TABLE[:, -1]
W, DIRECTION = GENERATOR.normal(size=(2, DIM)) / 4
HERE = Coordinates(W, GENERATOR.normal(size=(DIM, DIM - 2)) / 4)
OUTLOOK = Outlook(np.zeros(HERE.dim), np.zeros(HERE.dim), 2.0**100, 1.0, True)
SHAPES, STEPS = ((DIM,), ()), np.geomspace(1e-3, 1e5, 4000)
LINEAR = {
    "built-in": losses.Pinball(0.8),
    "square": losses.Declared(lambda w, x, y: cp.square(x @ w - y)),
    "hinge": losses.Declared(lambda w, x, y: cp.pos(1 - y * (x @ w))),
    "logistic": losses.Declared(lambda w, x, y: cp.logistic(-y * (x @ w))),
}
IN_PIECES = {
    "poisson": losses.Declared(lambda w, x, y: cp.exp(x @ w) - cp.abs(y) * (x @ w)),
    "two kinks": losses.Declared(lambda w, x, y: cp.abs(x @ w - y) + cp.pos(x[::-1] @ w)),
    "distance": losses.Declared(lambda w, x, y: cp.norm(w - x)),
    "softmax": losses.Declared(lambda w, x, y: cp.log_sum_exp(cp.multiply(x, w)) + y * w[0]),
    "coupled": losses.Declared(lambda w, x, y: cp.huber(cp.norm(w[:3] - x[:3]))),
}
BINDINGS = {
    name: Problem(loss, domains.Ball(DIM, 1.0))._route(SHAPES, "auto")
    for name, loss in (LINEAR | IN_PIECES).items()
}
WEIGHTED = Problem(
    losses.Declared(lambda w, x, y: cp.abs(y) * (cp.logistic(x @ w) - x[0] * (x @ w))),
    domains.Ball(DIM, 1.0),
)._route(SHAPES, "auto")
ENTRIES = Entries.traced(
    [lambda w, x, y: cp.hstack([x @ w - y, cp.sum(w) + y]), lambda w, x, y: cp.square(x @ w - y)],
    DIM,
    SHAPES,
)


def chunk_of(table, sound=None):
    return Fields((table[:, :-1].copy(), table[:, -1].copy()), sound)


def of_chunks(function):
    return lambda table: function(chunk_of(table))


def of_terms(binding, function):
    return of_chunks(lambda chunk: function(binding.terms(HERE, chunk)))


def of_oracles(binding, function):
    return of_chunks(lambda chunk: function(binding.oracle(chunk)))


def weighted(records):
    records = statistics.weighted_down(0.5, None, records)
    weights = 1.0 if records.weights is None else records.weights
    return np.broadcast_arrays(records.features.T, records.offsets, records.signs, weights)


def row_functions():
    centers, scales, every = TABLE[0], 1 + np.arange(DIM + 1.0), np.ones(DIM + 1, bool)
    yield "flatten", lambda table: np.column_stack(HERE.flatten(table[:, :-1]))
    vote = partial(numbers.near_or_far, every, centers, scales, scales > 5)
    yield "near_or_far", lambda table: np.hstack(vote(table))
    yield "beyond", partial(numbers.beyond, 2, 0.1, 0.7)
    yield "distances", partial(numbers.distances, centers)
    yield "within_ball", partial(numbers.within_ball, centers, 6.0)
    yield "with_one", partial(numbers.with_one, np.arange(1, DIM), centers, scales, 1.5)
    yield "mixed", partial(numbers.mixed, np.arange(1, DIM - 1), centers[:9], HERE.basis[:9], 1.5)
    yield "directions", partial(numbers.directions, 1.0)
    yield "octave", lambda table: np.hstack(numbers.octave(0.1, 6, table[:, :1]))
    yield "weights", of_terms(WEIGHTED, pieces.weights)
    yield (
        "with_weight",
        of_terms(WEIGHTED, lambda p: pieces.steepness(OUTLOOK, 0, p.with_weight(3))),
    )
    for place in range(ENTRIES.count):
        yield f"values {place}", of_chunks(partial(ENTRIES.values, place, W))
        yield f"changes {place}", of_chunks(partial(ENTRIES.changes, place, DIRECTION, W))
        yield f"slopes {place}", of_chunks(partial(ENTRIES.slopes, place, HERE))
    minima = partial(statistics.own_minimum, [], W, DIRECTION, STEPS)
    line = [], W, DIRECTION, np.array([-(2.0**56), -0.3, 1e-9, 2.0**56])
    ends = [], W, DIRECTION, np.array([-(2.0**56), 2.0**56])
    steepness = partial(statistics.closed_form_steepness, OUTLOOK, None)
    for name, binding in BINDINGS.items():
        yield f"columns, {name}", of_chunks(binding.column_values)
        yield f"slopes, {name}", of_oracles(binding, partial(statistics.slopes, HERE))
        yield f"own minimum, {name}", of_oracles(binding, minima)
        yield f"slopes along, {name}", of_oracles(binding, partial(statistics.slopes_along, *line))
        yield f"pulls back, {name}", of_oracles(binding, partial(statistics.pulls_back, *line))
        yield f"own quantile, {name}", of_oracles(binding, partial(statistics.own_quantile, *ends))
        yield f"has answer, {name}", of_terms(binding, lambda r: numbers.is_present(steepness(r)))
        yield f"reciprocal, {name}", of_terms(binding, partial(numbers.reciprocal, steepness))
        yield f"steepness, {name}", of_terms(binding, steepness)
        if name in LINEAR:
            yield f"weighted down, {name}", of_terms(binding, lambda r: np.vstack(weighted(r)).T)
        else:
            yield f"turning, {name}", of_terms(binding, partial(pieces.turning, OUTLOOK, 3.0))


FUNCTIONS = dict(row_functions())


def bits(answer):
    answer = np.asarray(answer, float)
    return np.where(np.isnan(answer), np.nan, answer + 0.0).tobytes()


@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray], ids=["C", "F"])
@pytest.mark.parametrize("name", FUNCTIONS)
@np.errstate(all="ignore")
def test_a_row_has_the_same_bits_among_any_others_and_at_any_place(name, layout):
    def answers(table):
        return FUNCTIONS[name](layout(table))

    expected, generator = answers(TABLE), np.random.default_rng(1)
    assert len(expected) == SIZE
    for others in (0.0, 1.7e308, 5e-324, 30.0):
        strangers = others * generator.uniform(-1, 1, (generator.integers(1, 9), DIM + 1))
        order = generator.permutation(SIZE + len(strangers))
        found = answers(np.vstack([TABLE, strangers])[order])
        assert bits(found[np.argsort(order)[:SIZE]]) == bits(expected)
    for rows in (slice(0, 1), slice(SIZE - 1, SIZE), slice(5, 7), slice(7, 10)):
        assert bits(answers(TABLE[rows])) == bits(expected[rows])


def test_entries_have_numpys_values_and_slopes():
    chunk, errors = chunk_of(TABLE), X @ W - Y
    values = [ENTRIES.values(place, W, chunk)[:, 0] for place in range(3)]
    np.testing.assert_allclose(values, [errors, W.sum() + Y, errors**2])
    np.testing.assert_allclose(ENTRIES.changes(0, DIRECTION, W, chunk)[:, 0], X @ (W - DIRECTION))
    np.testing.assert_allclose(ENTRIES.slopes(2, HERE, chunk), 2 * errors[:, None] * X @ HERE.basis)
    assert ENTRIES.public_slope(0) is None
    alike = Entries.traced([lambda w, x, y: cp.sum(w) + y], DIM, SHAPES)
    assert alike.public_slope(0).tolist() == [1] * DIM


def test_a_record_that_is_not_sound_abstains():
    sound = np.arange(SIZE) % 3 > 0
    chunk, square = chunk_of(TABLE, sound), BINDINGS["square"]
    answers = (
        ENTRIES.values(0, W, chunk),
        ENTRIES.slopes(0, HERE, chunk),
        square.column_values(chunk),
    )
    assert all((~sound == np.isnan(answer).T).all() for answer in answers)
    assert not square.terms(HERE, chunk).features[~sound].any()
    assert not statistics.slopes(HERE, square.oracle(chunk))[~sound].any()


def test_the_own_minimum_of_a_square_is_where_its_error_vanishes():
    exact = (Y - X @ W) / (X @ DIRECTION)
    found = FUNCTIONS["own minimum, square"](TABLE)
    assert (found / exact >= 1).all()
    assert (found / exact <= STEPS[1] / STEPS[0]).all()


def test_a_minimum_at_the_start_is_exactly_zero():
    """The prior of a median gives next to no weight to the smallest step."""
    for sign in (1, -1):
        records = BINDINGS["built-in"].oracle(Fields((X, np.zeros(SIZE)), None))
        assert not statistics.own_minimum([], 0 * W, sign * DIRECTION, STEPS, records).any()


def test_slopes_along_a_line_are_numpys():
    records, steps = BINDINGS["square"].oracle(chunk_of(TABLE)), np.array([-2.0, 0.5])
    errors = (X @ W - Y)[:, None] + np.outer(X @ DIRECTION, steps)
    expected = 2 * errors * (X @ DIRECTION)[:, None]
    np.testing.assert_allclose(statistics.slopes_along([], W, DIRECTION, steps, records), expected)
    pulls = statistics.pulls_back([], W, DIRECTION, steps, records)
    assert (pulls == np.column_stack([expected[:, 0] < 0, expected[:, 1] > 0])).all()


def test_a_pinball_loss_seeks_its_quantile_and_a_hinge_none():
    rising = X @ DIRECTION > 0
    found = FUNCTIONS["own quantile, built-in"](TABLE)
    np.testing.assert_allclose(found, np.where(rising, 0.8, 0.2))
    assert np.isnan(FUNCTIONS["own quantile, hinge"](TABLE)).all()


def test_a_row_of_zeros_has_no_answer():
    table = TABLE * (np.arange(SIZE) % 3 > 0)[:, None]
    assert (FUNCTIONS["has answer, square"](table) == table.any(axis=1)).all()


def test_long_rows_with_a_kink_are_weighted_down_to_the_level():
    records = BINDINGS["built-in"].terms(HERE, chunk_of(TABLE))
    sizes = 0.8 * np.linalg.norm(X @ HERE.basis, axis=1)
    weights = statistics.weighted_down(np.median(sizes), None, records).weights
    np.testing.assert_allclose(weights * sizes, np.minimum(sizes, np.median(sizes)))


def test_a_weighted_term_is_measured_as_if_it_had_another_weight():
    assert WEIGHTED.is_weighted
    assert not any(binding.is_weighted for binding in BINDINGS.values())
    terms = WEIGHTED.terms(HERE, chunk_of(TABLE))
    np.testing.assert_allclose(pieces.weights(terms)[:, 0], np.abs(Y))
    threes = np.column_stack([X, 3.0 * (Y != 0)])
    found, expected = terms.with_weight(3.0), WEIGHTED.terms(HERE, chunk_of(threes))
    np.testing.assert_allclose(*(pieces.steepness(OUTLOOK, 0, each) for each in (found, expected)))


def test_values_vote_on_the_nearest_power_of_two():
    values = np.array([[0.1], [2.7], [2.9], [17.0], [1e9], [0.0], [np.nan]])
    cells, votes = numbers.octave(2.0, 5, values)
    assert cells[votes].tolist() == [0, 0, 1, 3, 4]


def test_rows_are_shortened_to_the_ball():
    lengths = np.linalg.norm(TABLE - 1, axis=1, keepdims=True)
    expected = (TABLE - 1) / np.maximum(lengths, 6.0)
    np.testing.assert_allclose(numbers.within_ball(1.0, 6.0, TABLE), expected)


def test_only_far_values_vote_where_a_row_has_any():
    rows, both = np.array([[9.0, 1.0], [1.0, 1.0], [0.0, 0.0]]), np.ones(2, bool)
    cells, votes = numbers.near_or_far(
        both, np.zeros(2), np.full(2, 3.0), np.array([False, True]), rows
    )
    assert cells.tolist() == [[1, 0], [0, 0], [0, 0]]
    assert votes.tolist() == [[True, False], [False, True], [False, False]]
    np.testing.assert_array_equal(numbers.beyond(0, 0.0, 3.0, rows), [3.0, np.nan, np.nan])
