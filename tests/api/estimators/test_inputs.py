"""Containers, dtypes, labels and refusals."""

import tracemalloc

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import lipext
from tests.api.estimators.tables import lost_share, people

NAMES = ["year", "income", "age", "flag"]
X, Y = people(3000)
X = np.rint(X)
LABELS = (Y > 500).astype(int)


def regress(X, y=Y, **options):
    return lipext.LinearRegression(**{"epsilon": 3, "random_state": 0, **options}).fit(X, y)


def classify(y, **options):
    return lipext.LogisticRegression(epsilon=3, random_state=0, **options).fit(X, y)


def memory_map(folder):
    np.save(folder / "X.npy", X)
    return np.load(folder / "X.npy", mmap_mode="r")


CONTAINERS = {
    "list": lambda folder: X.tolist(),
    "float32": lambda folder: X.astype(np.float32),
    "int": lambda folder: X.astype(np.int32),
    "object": lambda folder: X.astype(object),
    "fortran": lambda folder: np.asfortranarray(X),
    "memmap": memory_map,
    "pandas": lambda folder: pd.DataFrame(X, columns=NAMES),
    "nullable": lambda folder: pd.DataFrame(X, columns=NAMES).convert_dtypes(),
    "polars": lambda folder: pl.DataFrame(X, schema=NAMES, orient="row"),
    "dask array": lambda folder: da.from_array(X, chunks=(1100, 3)),
    "dask frame": lambda folder: dd.from_pandas(pd.DataFrame(X, columns=NAMES), npartitions=2),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_container_gives_the_same_fit(name, tmp_path):
    table = CONTAINERS[name](tmp_path)
    lazy = {"dask array": da.from_array(Y, chunks=900), "dask frame": dd.from_array(Y, 2000)}
    model = regress(table, lazy.get(name, Y))
    assert model.predict(table) == pytest.approx(regress(X).predict(X), abs=0.01)
    if hasattr(table, "columns"):
        assert model.feature_names_in_.tolist() == NAMES


def test_a_large_table_is_neither_copied_nor_altered():
    rng = np.random.default_rng(0)
    table = rng.standard_normal((600_000, 30), dtype=np.float32)
    labels = table[:, 0] + rng.logistic(size=len(table)) > 0
    table.flags.writeable = False
    tracemalloc.start()
    model = lipext.LogisticRegression(random_state=0).fit(table, labels)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.75 * table.nbytes
    assert model.coef_[0] == pytest.approx(np.eye(30)[0], abs=0.03)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_categorical_and_bool_columns(library):
    levels = ["low", "mid", "top"]
    codes = np.arange(len(Y)) % 3
    columns = {"age": X[:, 2], "grade": np.array(levels)[codes], "flag": X[:, 3] > 0}
    y = 3 * X[:, 2] + np.array([0, 20, 70])[codes] + 30 * X[:, 3]
    if library == "pandas":
        frame = pd.DataFrame(columns).astype({"grade": pd.CategoricalDtype(levels)})
    else:
        frame = pl.DataFrame(columns).cast({"grade": pl.Enum(levels)})
    model = regress(frame, y, epsilon=100)
    assert model.coef_ == pytest.approx([3, 20, 70, 30], rel=0.01)
    assert model.categories_ == {1: tuple(levels)}
    assert model.predict(frame) == pytest.approx(y, abs=1)
    assert model.predict(pd.DataFrame(columns)) == pytest.approx(y, abs=1)
    assert regress(frame, y, epsilon=100, fit_intercept=False).score(frame, y) > 0.99


def test_public_dtypes_take_no_epsilon_for_scaling():
    model = lipext.LinearSVC().fit(X.mean(axis=0) < X, LABELS)
    assert not any("scaling" in spend.purpose for spend in model.plan_.spends)


def test_public_scales_by_name():
    frame = pd.DataFrame(X, columns=NAMES)
    model = regress(frame, centers={"year": 2005}, scales={"year": 9})
    assert lost_share(model.predict(frame), X, Y) < 0.05


@np.errstate(invalid="ignore")  # pandas tries huge numbers as integers.
def nullable(X):
    return pd.DataFrame(X).convert_dtypes()


@pytest.mark.parametrize("wrap", [np.asarray, nullable])
def test_omitted_rows_have_no_say(wrap):
    holed, y = X.copy(), Y.copy()
    holed[::10, 1], y[5::10] = np.nan, np.nan
    model = regress(wrap(holed), y, nan_policy="omit")
    holed[::10, 0], holed[5::10], y[::10] = -1e30, 3.0, 1e9
    assert np.array_equal(regress(wrap(holed), y, nan_policy="omit").coef_, model.coef_)
    assert model.plan_.size == len(X)
    assert lost_share(model.predict(X), X, Y) < 0.05
    assert np.array_equal(np.isnan(model.predict(holed)), np.isnan(holed[:, 1]))


@pytest.mark.parametrize(
    ("y", "classes"),
    [
        (LABELS, [0, 1]),
        (LABELS.astype(np.float32), [0, 1]),
        (2.0 * LABELS - 1, [-1, 1]),
        (LABELS > 0, [False, True]),
        (0 * LABELS, [0, 1]),
        (0 * LABELS + 1, [0, 1]),
        (0 * LABELS - 1, [-1, 1]),
        (LABELS > 5, [False, True]),
        (pd.Series(LABELS, dtype="Int64"), [0, 1]),
        (pd.Series(LABELS > 0, dtype="boolean"), [False, True]),
        (pl.Series(LABELS), [0, 1]),
        (pd.Categorical.from_codes(LABELS, ["no", "yes", "never"]), ["never", "no", "yes"]),
        (pd.Series(pd.Categorical.from_codes(LABELS, ["y", "n"])), ["n", "y"]),
        (pl.Series(np.array(["n", "y"])[LABELS], dtype=pl.Enum(["y", "n"])), ["n", "y"]),
        (da.from_array(LABELS, chunks=2000), [0, 1]),
    ],
)
def test_classes_that_need_no_warning(y, classes):
    model = classify(y)
    assert model.classes_.tolist() == classes
    assert np.mean(model.predict(X) == np.asarray(y)) > 0.8


@pytest.mark.parametrize("y", [LABELS + 1, np.array(["no", "yes"])[LABELS]])
def test_other_labels_are_read_with_a_warning_unless_declared(y):
    with pytest.warns(lipext.PrivacyLeakWarning, match="classes="):
        model = classify(y)
    assert np.array_equal(classify(y, classes=np.unique(y)).coef_, model.coef_)


def test_missing_labels_can_be_omitted():
    y = pd.Series(np.array(["no", "yes"])[LABELS]).mask(np.arange(len(Y)) % 9 == 0)
    assert classify(y, classes=["no", "yes"], nan_policy="omit").coef_[0, 0] > 0


def with_entry(array, value, dtype=float):
    changed = array.astype(dtype)
    changed.flat[2] = value
    return changed


SECRET = "Ada Lovelace"
REFUSALS = [
    ({"X": with_entry(X, np.nan)}, "X contains NaN.*nan_policy"),
    ({"X": with_entry(X, np.inf)}, "infinity"),
    ({"y": with_entry(Y, np.nan)}, "y contains NaN"),
    ({"X": with_entry(X, SECRET, object)}, "column 2 of X holds strings"),
    ({"X": pl.DataFrame({"a": Y, "names": [[SECRET]] * len(Y)})}, "'names'.*neither numbers"),
    ({"X": pd.DataFrame({"names": [[SECRET]] * len(Y)})}, "'names' of X holds other objects"),
    ({"X": pl.LazyFrame({"a": Y})}, "lazy frame"),
    ({"y": pd.Series(pd.to_datetime(Y))}, "y holds dates"),
    ({"y": with_entry(Y, SECRET, object)}, "y holds strings"),
    ({"X": sparse.csr_array(with_entry(X, np.nan))}, "NaN.*in column 2"),
    ({"X": np.ma.masked_less(X, 1)}, "masked"),
    ({"X": Y}, "Expected 2D"),
    ({"X": X[:0], "y": Y[:0]}, "0 sample"),
    ({"X": np.zeros((3000, 5000), bool)}, "limit"),
    ({"y": Y[1:]}, "inconsistent"),
    ({"y": X}, "1d array"),
    ({"epsilon": 0}, "epsilon"),
    ({"nan_policy": "drop"}, "nan_policy"),
    ({"fit_intercept": "no"}, "fit_intercept"),
    ({"random_state": "seed"}, "random_state"),
    ({"n_jobs": 0}, "n_jobs"),
    ({"scales": [1, 1, 1, 1]}, "both"),
    ({"centers": 0, "scales": [1, 1]}, "2 entries"),
    ({"centers": 0, "scales": -1}, "positive"),
    ({"centers": {"height": 0}}, "height"),
    ({"target_center": 3.0}, "the target"),
]


@pytest.mark.parametrize(("changes", "message"), REFUSALS)
def test_bad_input_is_refused_before_the_budget_is_charged(changes, message):
    budget = lipext.Budget(10)
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        regress(**{"X": X, "budget": budget, **changes})
    assert budget.spent == 0
    assert SECRET not in str(caught.value)


@pytest.mark.parametrize(
    ("y", "classes", "message"),
    [
        (Y, None, "Unknown label type"),
        (LABELS + 1, [0, 1], "not among the classes"),
        (LABELS, [0, 1, 1], "repeated"),
        (LABELS, [0], "at least two"),
        (LABELS, [0, "a"], "all strings or all numbers"),
        (0 * LABELS + 5, None, "one class"),
    ],
)
def test_bad_labels_are_refused_before_the_budget_is_charged(y, classes, message):
    budget = lipext.Budget(10)
    with pytest.raises(ValueError, match=message):
        classify(y, classes=classes, budget=budget)
    assert budget.spent == 0


def test_the_values_in_a_list_do_not_change_the_plan_or_the_classes():
    rows = (np.random.default_rng(0).random((2000, 2)) < 0.5).tolist()
    labels = [int(row[0]) for row in rows]
    model = lipext.LogisticRegression(nan_policy="omit")
    plan, classes = model.fit(rows, labels).plan_, model.classes_
    rows[0], labels[1] = [0.5, np.nan], np.float64("nan")
    assert model.fit(rows, labels).plan_ == plan
    np.testing.assert_array_equal(model.classes_, classes, strict=True)


def test_a_missing_label_in_a_list_of_strings_is_omitted():
    X = np.random.default_rng(0).normal(size=(2000, 1))
    labels = [np.nan, *np.where(X[1:, 0] > 0, "yes", "no").tolist()]
    model = lipext.LinearSVC(classes=["no", "yes"], nan_policy="omit", random_state=0)
    assert model.fit(X, labels).predict([[2.0], [-2.0]]).tolist() == ["yes", "no"]


def test_a_wide_table_whose_columns_are_mostly_muted_fits():
    X = np.random.default_rng(0).normal(size=(400, 200))
    model = lipext.LogisticRegression(epsilon=190, random_state=0).fit(X, X[:, 0] > 0)
    assert np.isfinite(model.coef_).all()
