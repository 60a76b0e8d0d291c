"""Each kind of column, in each library."""

import datetime
from decimal import Decimal
from fractions import Fraction

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import lipext

SIZE = 3000
rng = np.random.default_rng(0)
AGE = rng.normal(40, 10, SIZE).round(2)
SECONDS = rng.integers(1_600_000_000, 1_700_000_000, SIZE)
DAYS = SECONDS / 86_400
REGION = rng.choice(["north", "south", "east"], SIZE)
FLAG = rng.random(SIZE) < 0.4
Y = 2 * AGE + 0.05 * (DAYS - 19_000) + 30 * (REGION == "south") + 10 * FLAG + rng.normal(size=SIZE)


def regress(X, y=Y, **options):
    return lipext.LinearRegression(**{"epsilon": 20, "random_state": 0, **options}).fit(X, y)


def holed(values, every):
    return pa.array(values, mask=np.arange(SIZE) % every == 0)


RAW = pa.table(
    {
        "age": holed([Decimal(f"{age:.2f}") for age in AGE], 31),
        "region": holed(REGION, 13),
        "seen": holed(SECONDS.astype("M8[s]"), 37),
        "born": holed((SECONDS % 9000).astype("M8[D]"), 41),
        "waited": holed((SECONDS % 5000).astype("m8[s]"), 43),
        "flag": holed(FLAG, 47),
        "visits": holed(SECONDS % 7, 53),
    }
)
ENCODED = RAW.set_column(1, "region", RAW["region"].dictionary_encode())
LIBRARIES = {
    "pandas": lambda: RAW.to_pandas().astype({"flag": "boolean"}),
    "pandas objects": lambda: RAW.to_pandas().astype(object).astype({"flag": "boolean"}),
    "pandas on Arrow": lambda: ENCODED.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda: pl.from_arrow(RAW),
    "polars Categorical": lambda: pl.from_arrow(ENCODED),
    "Arrow dictionary": lambda: ENCODED,
    "Arrow batch": lambda: RAW.to_batches()[0],
    "Dask": lambda: dd.from_pandas(RAW.to_pandas(types_mapper=pd.ArrowDtype), npartitions=2),
}


@pytest.fixture(scope="module")
def reference():
    return regress(RAW, nan_policy="impute")


@pytest.mark.parametrize("name", LIBRARIES)
def test_every_library_gives_the_same_fit(name, reference):
    table = LIBRARIES[name]()
    model = regress(table, nan_policy="impute")
    assert model.coef_names_.tolist() == reference.coef_names_.tolist()
    assert model.feature_names_in_.tolist() == RAW.column_names
    assert model.predict(RAW) == pytest.approx(reference.predict(RAW), abs=1e-3)
    assert reference.predict(table) == pytest.approx(reference.predict(RAW), abs=1e-9)
    assert model.score(table, Y) > 0.85


STAMPS = pd.Series(SECONDS.astype("M8[s]"))
TIMES = {
    "nanoseconds": STAMPS.astype("M8[ns]"),
    "zoned": STAMPS.dt.tz_localize("UTC").dt.tz_convert("Asia/Kathmandu"),
    "zoned objects": STAMPS.dt.tz_localize("UTC").dt.tz_convert("America/Lima").astype(object),
    "datetime objects": pd.Series(STAMPS.to_numpy().tolist(), dtype=object),
    "periods": STAMPS.dt.to_period("s"),
    "durations": pd.Series(SECONDS.astype("m8[s]").astype("m8[ms]")),
    "timedelta objects": pd.Series([datetime.timedelta(0, int(s)) for s in SECONDS], dtype=object),
}


@pytest.mark.parametrize("name", TIMES)
def test_a_time_counts_in_days_whatever_its_unit_or_zone(name):
    usual = STAMPS - pd.Timestamp(0) if name in ("durations", "timedelta objects") else STAMPS
    model = regress(usual.to_frame("t"))
    found = model.predict(TIMES[name].to_frame("t"))
    assert np.array_equal(found, model.predict(usual.to_frame("t")))
    assert found == pytest.approx(DAYS * model.coef_[0] + model.intercept_)
    assert model.coef_[0] == pytest.approx(0.05, rel=0.2)


def test_a_date_takes_its_public_scale_as_a_date_and_a_duration():
    frame = STAMPS.to_frame("t")
    given = regress(
        frame, centers={"t": pd.Timestamp("2022-01-08")}, scales={"t": pd.Timedelta("300D")}
    )
    assert np.array_equal(given.coef_, regress(frame, centers=19_000, scales=300).coef_)


def test_declared_levels_are_coefficients_in_the_order_of_the_columns():
    code = SECONDS % 3 * 10
    frame = pd.DataFrame({"code": code, "age": AGE, "region": REGION})
    y = 2 * AGE + 30 * (REGION == "south") - 20 * (code == 10)
    categories = {"region": ["north", "south", "east"], "code": np.array([0, 10, 20])}
    model = regress(frame, y, categories=categories, epsilon=200)
    names = ["code=10", "code=20", "age", "region=south", "region=east"]
    assert model.coef_names_.tolist() == names
    assert model.coef_ == pytest.approx([-20, 0, 2, 30, 0], abs=0.2)
    assert not any("text" in spend.purpose for spend in model.plan_.spends)
    untidy = frame.assign(code=code.astype(float), region=[f" {r.upper()}" for r in REGION])
    assert np.array_equal(model.predict(untidy), model.predict(frame))


def test_an_array_can_have_declared_levels():
    X = np.c_[AGE, FLAG * 7]
    model = regress(X, 2 * AGE + 5 * FLAG, categories={1: [0, 7]}, fit_intercept=False)
    assert model.coef_names_.tolist() == ["x0", "x1=0", "x1=7"]
    assert model.predict(X) == pytest.approx(np.c_[AGE, ~FLAG, FLAG] @ model.coef_)


@pytest.mark.parametrize(
    ("categories", "message"),
    [
        (["north"], "must be a dict"),
        ({"county": ["a"]}, "lacks.*county"),
        ({"region": "north"}, "list of levels"),
        ({"region": {"north", "south"}}, "list of levels"),
        ({"region": []}, "at least one"),
        ({"region": ["north", "north"]}, "none twice"),
        ({"region": ["north", None]}, "lists a blank"),
        (
            {"region": ["north", "south"]},
            "'region' of X has a value that is not among its declared",
        ),
    ],
)
def test_bad_categories_are_refused_before_the_budget_is_charged(categories, message):
    budget = lipext.Budget(50)
    with pytest.raises((TypeError, ValueError), match=message) as caught:
        regress(pd.DataFrame({"region": REGION}), categories=categories, budget=budget)
    assert budget.spent == 0
    assert "'east" not in str(caught.value)


def test_an_undeclared_level_at_prediction_is_named_as_such():
    frame = pd.DataFrame({"region": pd.Categorical(REGION)})
    new = pd.DataFrame({"region": ["west", None]})
    with pytest.raises(ValueError, match="'region' of X has a value that is not among its decl"):
        regress(frame).predict(new)
    unknown, blank = regress(frame, nan_policy="impute").predict(new)
    assert unknown == blank
    assert np.isnan(regress(frame, nan_policy="omit").predict(new)).all()


@pytest.mark.parametrize("wrap", [pd.DataFrame, pl.DataFrame, pa.table])
def test_columns_in_another_order_are_refused(wrap):
    model = regress(wrap({"age": AGE, "days": DAYS}))
    with pytest.raises(ValueError, match="same order"):
        model.score(wrap({"days": DAYS, "age": AGE}), Y)


@pytest.mark.parametrize("names", [[0, 1], [7, 3], [("a", "x"), ("a", "y")]])
def test_so_are_columns_whose_names_are_not_strings(names):
    frame = pd.DataFrame(dict(zip(names, [AGE, DAYS], strict=True)))
    with pytest.raises(ValueError, match="same order"):
        regress(frame).predict(frame.iloc[:, ::-1])


@pytest.mark.parametrize(
    ("column", "message"),
    [(STAMPS, "held numbers in fit"), (REGION, "strings"), (pd.Categorical(REGION), "categorical")],
)
def test_a_column_of_another_kind_is_refused_at_prediction(column, message):
    with pytest.raises(ValueError, match=message):
        regress(pd.DataFrame({"age": AGE})).predict(pd.DataFrame({"age": column}))


@pytest.mark.parametrize(
    "huge", [Decimal("1e400"), 10**400, Fraction(10**400), np.longdouble(2) ** 1023 * 1.5]
)
def test_a_finite_value_beyond_floats_is_an_extreme_record_like_any_other(huge):
    X, y = AGE[:, None].astype(object), Y.astype(object)
    X[0], y[1] = huge, -huge
    floats = AGE[:, None].copy(), Y.copy()
    floats[0][0], floats[1][1] = 1.7e308, -1.7e308
    assert regress(X, y).coef_ == pytest.approx(regress(*floats).coef_, rel=1e-6)


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array])
def test_sparse_input_fits_and_predicts(form):
    X = np.c_[AGE, REGION == "south", FLAG]
    y = X @ [2, 30, 10]
    model = regress(form(X), y, epsilon=200)
    assert model.coef_ == pytest.approx([2, 30, 10], rel=0.02)
    assert model.predict(form(X)) == pytest.approx(model.predict(X))
    with pytest.raises(ValueError, match="sparse X holds only numbers"):
        regress(form(X), categories={1: [0, 1]})
