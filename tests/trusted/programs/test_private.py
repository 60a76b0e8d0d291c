"""A private array takes every usual container, and never shows its values."""

import copy
import operator
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from lipext import ModelError
from lipext._trusted.programs import Private, read
from tests.trusted.programs.evaluation import value_at

SECRET = 918273.0
FRAME = pd.DataFrame({"age": [SECRET, 2, 3], "educ": [1, 0, 2], "town": ["a", "b", "c"]})


def reading_of(objective):
    return read(cp.Problem(cp.Minimize(objective)), secret_size=False)


@pytest.mark.parametrize(
    "array", [[[1, 2], [3, 4], [5, 6]], np.ones((3, 2)), FRAME[["age", "educ"]]], ids=type
)
def test_it_has_the_arrays_shape(array):
    X = Private(array)
    assert (len(X), X.shape, X[:, 0].shape, len(X[:, [0, 1]])) == (3, (3, 2), (3,), 3)
    assert reading_of(cp.norm1(X @ cp.Variable(2))).shapes == ((2,),)


@pytest.mark.parametrize("array", [3.0, np.float64(3), cp.Constant([1.0, 2.0])])
def test_it_needs_rows(array):
    with pytest.raises((TypeError, ValueError), match="Private"):
        Private(array)


def test_named_columns_leave_the_others_unread():
    table, w = Private(FRAME, name="table"), cp.Variable(2)
    reading = reading_of(cp.norm1(table[["age", "educ"]] @ w - table["educ"] - table["educ"]))
    assert reading.shapes == ((2,), ())
    assert value_at(reading, np.array([0.0, 1.0])) == 3
    with pytest.raises(KeyError, match="table has no column 'wage'"):
        table["wage"]
    with pytest.raises(TypeError, match="not a data frame"):
        Private(np.ones((3, 2)))["age"]


@pytest.mark.parametrize("bad", [np.nan, np.inf, None, "text", [1, 2]])
def test_no_value_is_checked(bad):
    reading_of(cp.norm1(Private([1.0, bad, 3.0]) - cp.Variable()))


def test_reading_never_touches_the_array():
    class Untouchable:
        shape = (5, 2)

        def __array__(self, *args, **kwargs):
            raise AssertionError

    X = Private(Untouchable())
    reading_of(cp.norm1(X @ cp.Variable(2) - cp.mean(X[:, 0]) + cp.Variable(4)[X[:, 1]]))


def test_numpy_functions_become_atoms():
    values = np.array([1.0, 2.0, 4.0])
    x, b = Private(values), cp.Variable()

    def formula(x):
        return np.sqrt(np.abs(np.log(x) - 1)) + np.maximum(2 * x, 3) ** 2 * x - np.ones(3) * x

    assert value_at(reading_of(formula(x) @ (np.ones(3) * b)), np.ones(1)) == pytest.approx(
        formula(values).sum()
    )


def test_numpy_code_keeps_its_meaning():
    values, w = np.arange(6.0).reshape(3, 2), cp.Variable(4)

    def design(X):
        return np.column_stack([(X - np.mean(X, axis=0)) * 2, X[:, 0] * X[:, 1], np.ones(3)])

    reading = reading_of(cp.sum_squares(design(Private(values)) @ w))
    assert value_at(reading, np.ones(4)) == pytest.approx(np.sum(design(values).sum(axis=1) ** 2))


def test_a_long_sum_of_columns_is_not_deep():
    X = Private(np.ones((3, 300)))
    reading = reading_of(cp.norm1(sum(X[:, j] for j in range(300)) - cp.Variable()))
    assert value_at(reading, np.zeros(1)) == 900


def test_an_array_that_is_marked_twice_is_one_field():
    values = np.arange(3.0)
    reading = reading_of(cp.norm1(Private(values) + Private(values) - cp.Variable()))
    assert (len(reading.fields), value_at(reading, np.zeros(1))) == (1, 6)


def test_without_a_name_it_is_called_by_its_kind():
    names = [Private(x).name() for x in (FRAME, FRAME["age"], [1, 2], np.ones((3, 2)))]
    assert names == ["<private table>", "age", "<private vector>", "<private array>"]


@pytest.mark.parametrize("other", [1, "a", np.ones(3), Private([1, 2, 3])], ids=type)
@pytest.mark.parametrize("name", ["eq", "ne", "lt", "le", "gt", "ge"])
def test_a_comparison_says_how_to_make_a_mask(name, other):
    x = Private([SECRET, 1, 2], name="x")
    for pair in ((x, other), (other, x), (x - 1, other)):
        with pytest.raises(ModelError, match="compare before you mark") as caught:
            getattr(operator, name)(*pair)
        assert "918273" not in str(caught.value)


def test_a_comparison_with_a_variable_is_a_constraint():
    x, s = Private([1, 2, 3]), cp.Variable(3)
    assert all(isinstance(each, cp.Constraint) for each in (x == s, x <= s, x >= s, s >= x))
    assert x in {x}


@pytest.mark.parametrize("name", ["age", "fillna"])
def test_an_unknown_attribute_says_how_to_pick_a_column(name):
    with pytest.raises(AttributeError, match=rf"table\['{name}'\].* before you mark"):
        getattr(Private(FRAME), name)


def test_no_text_and_no_value_shows_it():
    x = Private([SECRET, 1.0])
    objective = cp.norm1(x - cp.Variable(value=1.0))
    problem = cp.Problem(cp.Minimize(objective))
    shown = [x, x + 1, objective, problem, vars(x), reading_of(objective)]
    assert not any("918273" in text(each) for each in shown for text in (str, repr))
    assert (x.value, (x + 1).value, objective.value, problem.value) == (None,) * 4
    assert cp.Constant([1.0, 2.0])[x].value is None
    with pytest.raises(ModelError, match="cannot be given a value"):
        x.value = [1.0, 2.0]


@pytest.mark.parametrize(
    "use",
    [np.asarray, np.array, bool, np.median, lambda x: np.ones(3)[x], lambda x: np.ones(3)[x - 1]],
)
def test_numpy_gets_no_numbers(use):
    with pytest.raises(TypeError, match="does not show its values"):
        use(Private([0, 1]))


@pytest.mark.parametrize(
    "objective",
    [
        lambda x, w: cp.sum_squares(x - w[0]),
        lambda x, w: cp.sum(cp.multiply(x, cp.square(w[0]))),  # Not DCP without a sign.
        lambda x, w: cp.sum_squares(w[x] - 1),
        lambda x, w: cp.sum_squares(cp.Constant([1.0, 2.0])[x - 1] - w[0]),
    ],
)
def test_a_plain_solve_says_what_to_call(objective):
    problem = cp.Problem(cp.Minimize(objective(Private([1, 2]), cp.Variable(3))))
    with pytest.raises(Exception, match=r"lipext\.solve"):
        problem.solve()
    assert problem.value is None


def test_cvxpy_cannot_compile_a_lookup():
    lookup = cp.Variable((3, 2), name="W")[Private([1, 2], name="k"), :]
    assert str(lookup) == "W[k, :]"
    with pytest.raises(ModelError, match=r"lipext\.solve"):
        cp.Problem(cp.Minimize(cp.norm1(lookup))).get_problem_data("CLARABEL")


def problem_with_lookup():
    table, w = Private(FRAME), cp.Variable(3)
    return cp.Problem(cp.Minimize(cp.norm1(w[table["educ"]] - table["age"])))


def test_a_pickle_has_no_values():
    pickled = pickle.dumps(problem_with_lookup())
    assert np.float64(SECRET).tobytes() not in pickled
    with pytest.raises(ModelError, match="a pickle of a private array"):
        read(pickle.loads(pickled), secret_size=False)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_keeps_them(duplicate):
    problem = problem_with_lookup()
    twin = cp.Problem(duplicate(problem.objective))
    assert value_at(read(twin, secret_size=False), np.zeros(3)) == SECRET + 5
    x = duplicate(Private([1.0, 2.0]))
    assert value_at(reading_of(cp.norm1(x - cp.Variable())), np.zeros(1)) == 3
