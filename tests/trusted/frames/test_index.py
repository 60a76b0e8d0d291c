"""The labels of a pandas index belong to the records, and none may change an outcome."""

import cvxpy as cp
import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import lipext

SIZE = 600
#: A series would pass off the first label's row as an attribute, and fail to search the second.
LABELS = [b"__arrow_array__", b"\xff"]
DTYPES = [float, "double[pyarrow]"]


def table(dtype, first_label=None):
    rng = np.random.default_rng(0)
    x = rng.normal(size=SIZE)
    columns = {
        "x": x,
        "y": x + rng.normal(size=SIZE),
        "weight": 1.0,
        "person": np.arange(SIZE) // 2,
    }
    frame = pd.DataFrame(columns).astype(dtype)
    if first_label is not None:
        labels = pa.array([first_label, *(b"%d" % row for row in range(1, SIZE))])
        frame.index = pd.Index(pd.arrays.ArrowExtensionArray(labels.view(pa.string())))
    return frame


def lazy(frame):
    halves = [slice(SIZE // 2), slice(SIZE // 2, None)]
    return dd.from_map(lambda rows: frame.iloc[rows], halves, meta=frame.iloc[:0])


@pytest.mark.parametrize("label", LABELS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("hold", [pd.DataFrame, lazy])
def test_no_label_changes_a_fit(hold, dtype, label):
    def fit(frame):
        model = lipext.LinearRegression(epsilon=20, nan_policy="omit", random_state=0)
        return model.fit(frame[["x"]], frame["y"], frame["weight"], frame["person"]).coef_

    assert fit(hold(table(dtype, label))) == fit(hold(table(dtype))) != 0


@pytest.mark.parametrize("label", LABELS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("nan_policy", ["raise", "omit"])
def test_no_label_changes_a_solve(nan_policy, dtype, label):
    problem = lipext.Problem(lipext.losses.Squared(), lipext.domains.Ball(1, 2))

    def solve(frame):
        options = {"groups": frame["person"], "nan_policy": nan_policy, "random_state": 0}
        return problem.solve(frame[["x"]], frame["y"], epsilon=20, **options).w

    assert solve(table(dtype, label)) == solve(table(dtype)) != 0


def test_the_index_is_left_as_it_was():
    frame = table(float, b"first")
    target = frame["y"]
    lipext.LinearRegression(epsilon=20).fit(frame, target)
    assert frame.index[0] == target.index[0] == "first"


@pytest.mark.parametrize("label", [b"first", b"is_dcp", *LABELS])
def test_no_label_hides_that_a_loss_reads_the_table(label):
    frame = table(float, label)
    y = frame["y"]

    def loss(w, a, b):
        return cp.square(a @ w - b) + cp.square(w[0] - float(y.values.mean()))

    problem = lipext.Problem(lipext.losses.Declared(loss), lipext.domains.Ball(1, 2))
    with pytest.raises(lipext.ModelError, match="reads y"):
        problem.solve(frame[["x"]], y, epsilon=20, nan_policy="omit")


def test_no_label_in_the_meta_of_a_dask_series_changes_a_fit():
    def fit(label):
        frame = table(float, label)
        codes = [np.arange(SIZE), np.zeros(SIZE, int)]
        frame.index = pd.MultiIndex([frame.index, [0]], codes, verify_integrity=False)
        frame = lazy(frame)
        model = lipext.LinearRegression(epsilon=20, nan_policy="omit", random_state=0)
        return model.fit(frame[["x"]], frame["y"]).coef_

    with dask.config.set({"dataframe.convert-string": False}):
        assert fit(b"\xff") == fit(b"first") != 0


def test_a_label_does_not_make_a_bound_an_expression():
    bounds = pd.Series([1.0, 2.0], index=["is_dcp", "other"])
    assert lipext.domains.Polytope([[1.0], [-1.0]], bounds).dim == 1


def test_the_index_of_a_dask_frame_can_name_the_persons():
    def fit(frame):
        model = lipext.LinearRegression(epsilon=20, random_state=0)
        return model.fit(frame[["x"]], frame["y"], groups=frame.index).coef_

    frame = table(float).set_index("person")
    assert fit(lazy(frame)) == pytest.approx(fit(frame)) != 0


def fit_by_index(index, hold):
    frame = table(float).set_axis(index)
    model = lipext.LinearRegression(epsilon=20, nan_policy="omit", random_state=0)
    with dask.config.set({"dataframe.convert-string": False}):
        frame = hold(frame)
        return model.fit(frame[["x"]], frame["y"], groups=frame.index).coef_


@pytest.mark.parametrize("hold", [pd.DataFrame, lazy])
def test_a_blank_in_a_level_does_not_merge_the_other_persons(hold):
    """As floats, these large numbers would be a few persons."""

    def fit(first):
        persons = [(None, 0), *((first + row, 0) for row in range(1, SIZE))]
        return fit_by_index(pd.MultiIndex.from_tuples(persons), hold)

    assert fit(2**60) == pytest.approx(fit(0)) != 0


@pytest.mark.parametrize("hold", [pd.DataFrame, lazy])
def test_no_text_in_an_index_of_persons_raises(hold):
    def fit(first):
        return fit_by_index(pd.Index([first, *map(str, range(1, SIZE))], dtype=object), hold)

    assert fit("\ud800") == pytest.approx(fit("first")) != 0


@pytest.mark.parametrize("hold", [pd.DataFrame, lazy])
def test_a_blank_in_a_level_of_categories_does_not_merge_the_other_persons(hold):
    def fit(first):
        persons = pd.Categorical.from_codes([-1, *range(1, SIZE)], first + np.arange(SIZE))
        keys = pd.DataFrame({"person": persons, "wave": 0})
        index = keys.groupby(["person", "wave"], dropna=False, observed=True).size().index
        return fit_by_index(index, hold)

    assert fit(2**60) == pytest.approx(fit(0)) != 0


@pytest.mark.parametrize("hold", [pd.DataFrame, lazy])
def test_no_date_in_a_level_raises(hold):
    def fit(first):
        times = pd.DatetimeIndex([first, *["2020-01-02"] * (SIZE - 1)], dtype="M8[us, UTC]")
        levels = [range(SIZE), times.tz_convert("Europe/Berlin")]
        return fit_by_index(pd.MultiIndex.from_arrays(levels), hold)

    assert fit("9999-12-31 23:59:59") == pytest.approx(fit("2020-01-01")) != 0
