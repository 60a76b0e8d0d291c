"""What a record says to a mechanism has the same bits, whatever else is in its chunk.

The kernel bounds each row's answer, but must trust that an answer depends on its own row alone.
Here a fit is repeated with the same random results on a table in which one record is replaced and
the rows are shuffled. At every mechanism, all answers but one must be found again.
"""

import dataclasses
import math
from collections import Counter
from functools import partial

import numpy as np
import pytest
from scipy import sparse

import lipext
from examples.auditing import frames
from examples.auditing.models import ESTIMATORS, domain_of, target_for
from examples.auditing.patching import intercepted
from examples.auditing.shaped import SHAPED
from examples.auditing.tape import Tape
from lipext._trusted.kernel import Kernel, minimization, tallies
from lipext._trusted.kernel.minimization import AnyLoss
from lipext._trusted.noise import Entropy
from lipext._trusted.tables import Table
from tests.guarantee.neighbours import LOSSES, table
from tests.guarantee.replay import units_named

#: A chunk's statistics would show in the first, and a rescue from overflow in the second.
REPLACEMENTS = [(40.0, -30.0, 90.0), (1.7e308, 5e-324, -1e155)]
SIZE = 1003


def arrays_in(value, point):
    """Yield every array of a chunk. Any other loss is known by its answers at `point`."""
    if isinstance(value, AnyLoss):
        value = tuple(value.records.oracle(point))
    if sparse.issparse(value):
        yield value.toarray()
    elif isinstance(value, np.ndarray):
        yield value
    elif dataclasses.is_dataclass(value):
        yield from arrays_in(list(vars(value).values()), point)
    elif isinstance(value, tuple | list):
        for item in value:
            yield from arrays_in(item, point)


def rows_in(value, point=None):
    arrays = [np.asarray(array, dtype=float) + 0.0 for array in arrays_in(value, point)]
    flat = np.hstack([array.reshape(len(array), math.prod(array.shape[1:])) for array in arrays])
    return Counter(row.tobytes() for row in np.where(np.isnan(flat), np.nan, flat))


def answers(fit, tape, order):
    """Return the rows that each mechanism was given. The tables here are of one chunk."""
    found = []

    def tally(original, answer, counts, *rest):
        found.append(rows_in((answer, counts)))
        return original(answer, counts, *rest)

    def minimize(original, rows, step, domain, center, *rest, **options):
        found.append(rows.sum(partial(rows_in, point=center)))
        return original(rows, step, domain, center, *rest, **options)

    with (
        tape.playing(),
        units_named(order),
        intercepted(
            tally, *((tallies, name) for name in ("bounded", "votes", "between", "leanings"))
        ),
        intercepted(minimize, (minimization, "certified_point")),
    ):
        fit(order)
    return found


def assert_row_wise(fit_of, size=SIZE):
    """`fit_of(X, y)` returns a function that fits the rows in a given order."""
    tape = Tape()
    first = answers(fit_of(*table(size, 2)), tape, np.arange(size))
    assert first
    for seed, record in enumerate(REPLACEMENTS):
        order = np.random.default_rng(seed).permutation(size)
        second = answers(fit_of(*table(size, 2, record)), tape, order)
        changed = [(one - other).total() for one, other in zip(first, second, strict=True)]
        assert max(changed) == 1, changed


def widened(X):
    """BLAS treats the last rows of a matrix differently only if it has several columns."""
    return np.column_stack([X, np.random.default_rng(0).standard_t(3, (len(X), 9))])


@pytest.mark.parametrize("form", frames.FORMS)
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_estimators(kind, form):
    def fit_of(X, y):
        X, options = frames.FORMS[form](np.random.default_rng(4), widened(X))
        weights = np.abs(y) if form in ("sparse", "blanks") else None
        y = target_for(kind, y)
        if "classes" in kind().get_params() and form in ("sparse", "array"):
            y = y * (1 + np.arange(len(y)) % 2)
            options |= {"classes": [0, 1, 2], "class_weight": "balanced"}
        elif "inference" in kind().get_params():
            options["inference"] = form != "float32"
        model = kind(epsilon=30.0, random_state=0, **options)
        rows = getattr(X, "iloc", X)
        return lambda i: model.fit(rows[i], y[i], None if weights is None else weights[i])

    assert_row_wise(fit_of)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_estimators_that_choose_their_columns(kind):
    def fit_of(X, y):
        X, y, model = widened(X), target_for(kind, y), kind(epsilon=0.9, random_state=0)
        return lambda i: model.fit(X[i], y[i])

    assert_row_wise(fit_of)


@pytest.mark.parametrize("name", LOSSES)
def test_problems(name):
    model = LOSSES[name]
    problem = lipext.Problem(model.loss, domain_of("Ball", 11))

    def fit_of(X, y):
        X = widened(X) / 4
        return lambda i: problem.solve(*model.fields(X[i], y[i]), epsilon=20.0, random_state=0)

    assert_row_wise(fit_of, 43)


@pytest.mark.parametrize("name", SHAPED)
def test_problems_with_shaped_weights(name):
    problem, fields = SHAPED[name](5)

    def fit_of(X, y):
        X = widened(X)[:, :5]
        return lambda i: problem.solve(*fields(X[i], y[i]), epsilon=20.0, random_state=0)

    assert_row_wise(fit_of, 203)


def test_a_function_that_reads_other_rows_would_be_noticed():
    def fit_of(X, y):
        def fit(order):
            kernel = Kernel(Table.of(y[order]), 1.0, Entropy(0))
            kernel.means(lambda chunk: chunk[0] / chunk[0].std(), 1, 1.0)

        return fit

    with pytest.raises(AssertionError):
        assert_row_wise(fit_of)
