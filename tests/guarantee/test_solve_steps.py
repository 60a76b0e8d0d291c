"""What `Problem.solve` does with the records before its first step."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from lipext import Budget, ModelError, Problem, domains, losses
from lipext._trusted.arrays import record_arrays
from lipext._trusted.kernel.minimization import AnyLoss
from lipext._trusted.records.persons import by_person
from lipext._trusted.rows import statistics

BALL, ROWS, MARK = domains.Ball(2, 1.0), 76, 1.23456
X = np.random.default_rng(0).normal(size=(ROWS, 2))
Y = np.append(MARK, X[1:] @ [0.3, 0.3])


@pytest.mark.parametrize("kind", [losses.BlackBox, losses.Declared])
def test_a_function_sees_no_record_until_the_budget_is_charged(kind):
    budget, spent = Budget(2.0), set()

    def fn(w, x, y):
        if float(y) == MARK:
            spent.add(budget.spent)
        r = x @ w - y
        return cp.abs(r) if kind is losses.Declared else (abs(r), np.sign(r) * x)

    Problem(kind(fn), BALL).solve(X, Y, epsilon=1.0, budget=budget, random_state=0)
    assert spent == {1.0}


@pytest.mark.parametrize("solver", ["auto", "cutting-plane"])
@pytest.mark.parametrize(
    ("loss", "data"),
    [
        (losses.Absolute(), (np.ones((ROWS, 3)), Y)),
        (losses.Absolute(), (Y, Y)),
        (losses.Absolute(), (X, Y[:, None])),
        (losses.Absolute(), (X, Y[1:])),
        (losses.Hinge(), (X, Y)),
        (losses.MaxAffine(), (X, X)),
        (losses.MaxAffine(), (np.ones((ROWS, 3, 2)), X)),
        (losses.BlackBox(lambda w, x: (0.0, w)), (X, Y)),
        (losses.BlackBox(lambda w, x, y: (0.0, x[:1])), (X, Y)),
        (losses.Declared(lambda w, x: cp.abs(x @ w)), (X, Y)),
    ],
)
def test_malformed_data_costs_nothing_and_keeps_its_length_secret(loss, data, solver):
    budget, groups = Budget(1.0), np.arange(ROWS) // 4
    with pytest.raises(ValueError, match=r"shape|lengths|labels|signature") as error:
        Problem(loss, BALL).solve(*data, epsilon=1.0, groups=groups, budget=budget, solver=solver)
    assert str(ROWS) not in str(error.value)
    assert budget.spent == 0


@pytest.mark.parametrize("atom", [cp.norm1, cp.norm, lambda w: cp.abs(w[0] - 0.2)])
def test_a_penalty_too_steep_to_certify_costs_nothing(atom):
    budget = Budget(1.0)
    problem = Problem(losses.Absolute(), BALL, penalty=lambda w: 1e41 * atom(w))
    with pytest.raises(ModelError, match="slope above"):
        problem.solve(X, Y, epsilon=1.0, solver="cutting-plane", budget=budget)
    assert budget.spent == 0


def test_one_persons_number_of_rows_changes_no_other_vote():
    def fn(W, rows):  # Like vector code, it rounds the ragged end of a batch differently.
        slopes = rows * np.where(np.arange(len(rows)) < len(rows) // 8 * 8, 1, 1 + 2e-16)[:, None]
        return np.vecdot(slopes, W), slopes

    def votes(extra):
        persons = np.append(np.zeros(extra, int), np.arange(ROWS))
        records = by_person(losses.BlackBox(fn, batched=True)._bind(2, (X[persons],)), persons)
        return statistics.steepness(BALL, BALL.center, None, AnyLoss(records, "auto"))[1:]

    for extra in range(1, 8):
        assert_array_equal(votes(extra), votes(0))


def test_the_fields_of_a_shuffled_dask_frame_stay_paired():
    dd, pd = pytest.importorskip("dask.dataframe"), pytest.importorskip("pandas")
    rows = np.arange(4000.0)
    frame = pd.DataFrame({"key": rows * 7 % 50, "a": rows, "b": rows})
    shuffled = dd.from_pandas(frame, npartitions=4).shuffle("key")
    lazy = [shuffled[name].to_dask_array(lengths=True) for name in (["a"], "b")]
    first, second = record_arrays(lazy)
    assert_array_equal(first[:, 0], second)
    assert_array_equal(np.sort(second), rows)
    problem = Problem(losses.Absolute(), domains.Ball(1, 1.0))
    with pytest.raises(ValueError, match="cannot be paired"):
        problem.solve(lazy[0], rows, epsilon=1.0)
    with pytest.raises(ValueError, match="cannot be paired"):
        problem.solve(*lazy, epsilon=1.0, groups=rows // 4)


def test_dask_arrays_of_known_length_are_read_as_they_are():
    da = pytest.importorskip("dask.array")
    fields = record_arrays((da.from_array(X, (30, 1)), da.from_array(Y, 50), Y))
    for found, expected in zip(fields, (X, Y, Y), strict=True):
        assert_array_equal(found, expected)
