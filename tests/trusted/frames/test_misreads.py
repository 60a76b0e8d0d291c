"""Containers and dtypes that give the right answer or a clear refusal."""

import enum
import hashlib
import io
import json
import pickle
import unicodedata
import uuid

import dask
import dask.array as da
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import sparse

import lipext
from lipext._trusted.arrays import record_arrays
from lipext._trusted.frames import inputs, series, values
from tests.trusted.frames.test_row_wise import read

SIZE = 2000
rng = np.random.default_rng(0)
X = rng.normal(size=(SIZE, 2))
Y = X @ [3.0, 1.0]
HALF = np.arange(SIZE) % 2


def regress(X, y=Y, **options):
    return lipext.LinearRegression(epsilon=20, random_state=0, **options).fit(X, y)


def blocks(*parts):
    meta = np.empty((0,) * parts[0].ndim)
    return da.concatenate([da.from_delayed(dask.delayed(b), b.shape, float, meta) for b in parts])


def test_a_masked_dask_array_keeps_its_mask():
    table, y = (np.ma.masked_equal(np.where(a > 1, -999.0, a), -999.0) for a in (X, Y))
    expected = regress(table.filled(np.nan), y.filled(np.nan), nan_policy="omit").coef_
    lazy = da.from_array(table, (1000, 1), asarray=False), da.from_array(y, 700, asarray=False)
    assert regress(*lazy, nan_policy="omit").coef_ == pytest.approx(expected, rel=1e-4)
    assert expected == pytest.approx([3, 1], abs=0.3)
    with pytest.raises(ValueError, match="masked"):
        regress(*lazy)


def test_dask_blocks_of_y_and_of_a_problem_may_be_of_mixed_form():
    def mixed(a):
        return blocks(a[:5], sparse.coo_array(a[5:9]), np.ma.array(a[9:]))

    y = inputs.as_vector(mixed(Y[:, None]), "y", warn=False)
    assert np.array_equal(y.compute(), Y)
    np.testing.assert_equal(record_arrays([mixed(X), mixed(Y)]), (X, Y))


@pytest.mark.parametrize(
    "build",
    [
        lambda a: a[:, None],
        lambda a: [[value] for value in a],
        lambda a: pd.DataFrame({0: pd.array(a, "Float32")}),
        lambda a: pd.DataFrame({0: pd.Categorical(a)}),
        lambda a: pl.DataFrame({"a": a}),
        lambda a: pa.table({"a": a}),
        lambda a: pa.table({"a": a.astype(np.float16)}),
    ],
)
@pytest.mark.parametrize("levels", [[0.1, 0.2, 1 / 3], ["0.1", "0.2", 1 / 3]])
def test_a_narrow_float_finds_the_level_that_rounds_to_it(build, levels):
    table = build(np.float32([0.2, 0.1, 1 / 3, 0.4]))
    name = inputs.names_of(inputs.as_matrix(table))[0]
    assert read(table, {name: levels})[1][:, 0].tolist() == [1, 0, 2, 3]


@pytest.mark.skipif(not hasattr(pa, "bool8"), reason="needs pyarrow 18")
@pytest.mark.parametrize("wrap", [lambda t: t, lambda t: t.to_pandas(types_mapper=pd.ArrowDtype)])
def test_arrows_uuid_and_bool8_are_read_as_in_pandas(wrap):
    ids = [uuid.UUID(int=256), None, uuid.UUID(int=7)]
    flags = pa.ExtensionArray.from_storage(pa.bool8(), pa.array([5, 0, None], pa.int8()))
    table = wrap(pa.table({"id": pa.array([i and i.bytes for i in ids], pa.uuid()), "on": flags}))
    frame = pd.DataFrame({"id": ids, "on": pd.array([True, False, None])})
    for categories in (None, {"id": ids[::2]}):
        np.testing.assert_equal(read(table, categories), read(frame, categories))
    assert read(table, {"id": [ids[2].bytes, ids[0].bytes]})[1][:, 1].tolist() == [1, 2, 0]
    stored = series.distinct(inputs.columns_of(table)[0])[0][0]
    assert values.as_text(stored, old_spelling=True) == values.as_text(ids[0].bytes)


@pytest.mark.skipif(pl.__version__.startswith("1."), reason="polars 1 loads bool8 as integers")
def test_so_is_bool8_in_polars():
    flags = pa.ExtensionArray.from_storage(pa.bool8(), pa.array([5, 0, None], pa.int8()))
    frame = pd.DataFrame({"on": pd.array([True, False, None])})
    np.testing.assert_equal(read(pl.from_arrow(pa.table({"on": flags})), None), read(frame, None))


def test_no_letter_case_or_normal_form_changes_a_spelling():
    for letter in map(chr, range(0x2200)):
        forms = {letter, unicodedata.normalize("NFD", letter), letter.lower(), letter.upper()}
        assert letter == "ı" or len(set(map(values.as_text, forms))) == 1


def reopened(model, *dropped):
    model.save(file := io.StringIO())
    document = {k: v for k, v in json.loads(file.getvalue()).items() if k not in dropped}
    return lipext.load(io.StringIO(json.dumps(document)))


def test_a_model_of_an_earlier_version_keeps_its_buckets():
    frame = pd.DataFrame({"word": np.where(HALF, "\u0390", "a")})
    model = regress(frame, X[:, 0] + 9 * HALF)
    assert np.array_equal(reopened(model).predict(frame), model.predict(frame))
    assert model.predict(pd.DataFrame({"word": ["\u0390".upper()]})) == pytest.approx(9, abs=0.5)

    digest = hashlib.sha256("\u0390".casefold().encode()).digest()
    bucket = int.from_bytes(digest[:2]) % model.text_buckets_
    model.text_levels_, model.coef_, model.intercept_ = {0: {bucket: None}}, np.array([9.0]), 0.0
    model.bounds_, model.score_bounds_ = model.bounds_[:, :1], np.array([-99.0, 99.0])
    from_file = reopened(model, "caseless")
    del model._old_spelling
    for old in (from_file, reopened(from_file), pickle.loads(pickle.dumps(model))):
        assert old.predict(frame[:2]).tolist() == [0, 9]


DATES = pd.Series(pd.to_datetime(18_000 + np.arange(SIZE), unit="D"))


@pytest.mark.parametrize("policy", ["raise", "impute"])
def test_a_column_of_another_kind_is_refused_at_prediction(policy):
    frame = pd.DataFrame({"day": DATES, "code": np.where(HALF, "false", "true")})
    model = reopened(regress(frame, nan_policy=policy))
    for name, column, message in [
        ("day", 20200101, "numbers, but held dates"),
        ("day", pd.Series([20200101] * SIZE, dtype=object), "numbers, but held dates"),
        ("day", DATES - DATES[0], "durations, but held dates"),
        ("code", 7, "numbers, but held strings"),
        ("code", True, "numbers, but held strings"),
        ("code", pd.Series([True, None], dtype=object), "numbers, but held strings"),
    ]:
        with pytest.raises(ValueError, match=f"{name}' of X holds {message}"):
            model.predict(frame.assign(**{name: column}))
    if policy == "impute":
        assert np.isfinite(model.predict(frame.assign(day=np.nan, code=np.nan))).all()
        assert len(reopened(model, "time_kinds").predict(frame.assign(day=DATES - DATES[0])))


def test_so_is_an_array_of_numbers_for_dates():
    with pytest.raises(ValueError, match="held dates"):
        regress(DATES.to_numpy()[:, None]).predict(X[:, :1])


def test_xarray_is_read_as_the_array_that_it_holds():
    table, y = xr.DataArray(X), xr.DataArray(Y)
    model = regress(table, y)
    assert np.array_equal(model.coef_, regress(X).coef_)
    assert model.predict(table.chunk(500)) == pytest.approx(model.predict(X))
    np.testing.assert_equal(record_arrays([table.chunk(500), y]), (X, Y))


@pytest.mark.parametrize(
    ("build", "advice"),
    [
        (lambda: duckdb.sql("select 1.0 as a"), r"DuckDB.*\.df\(\)"),
        (lambda: pa.table({"a": Y}).to_reader(), "read_all"),
        (lambda: xr.Dataset({"a": ("row", Y)}), "to_dataframe"),
    ],
)
def test_what_is_no_table_yet_is_refused_with_advice(build, advice):
    for call in (regress, lambda y: regress(X, y), lambda field: record_arrays([field])):
        with pytest.raises(TypeError, match=advice):
            call(build())


def test_too_many_sparse_columns_are_refused_from_the_shape(monkeypatch):
    monkeypatch.delattr(inputs, "columns_of")
    with pytest.raises(ValueError, match=r"1,?048,?577"):
        regress(sparse.csr_array((SIZE, 2**20)))


@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.filterwarnings("ignore::lipext.PrivacyLeakWarning")
def test_labels_of_an_enum_are_their_strings_or_are_refused(declared):
    X = np.random.default_rng(0).normal(size=(3000, 1))

    def fit(kind):
        model = lipext.LinearSVC(
            classes=list(kind) if declared else None, nan_policy="omit", random_state=0
        )
        return model.fit(X, [list(kind)[int(x > 0)] for x in X[:, 0]])

    model = fit(enum.Enum("Verdict", {"NO": "negative", "YES": "positive"}, type=str))
    assert model.predict([[-2.0], [2.0]]).tolist() == ["negative", "positive"]
    with pytest.raises(TypeError, match="members of an Enum"):
        fit(enum.Enum("Plain", ["NO", "YES"]))
