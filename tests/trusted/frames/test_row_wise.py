"""What is read of a row depends on that row and the schema, and no value raises or warns."""

import collections
import datetime
import uuid
import zoneinfo
from decimal import Decimal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse

import lipext
from lipext._trusted.frames import inputs, records, schema, targets, values
from lipext._trusted.frames.persons import persons_of
from lipext._trusted.frames.schema import Encoding

pytestmark = pytest.mark.filterwarnings("error")


def read(X, categories=None):
    """Return the columns, and the numbers beside the codes, as the kernel gets them."""
    X = inputs.as_matrix(X)
    columns = schema.describe(X, categories)
    encoding = Encoding.of(columns, blank_level=True, baseline=True)
    target = targets.amounts(np.zeros(X.shape[0] if sparse.issparse(X) else len(X)))
    table = records.read_records(X, target, None, None, encoding, "impute").table
    chunks = table.collect(lambda rows: np.c_[dense(rows.numbers), rows.codes])
    return columns, np.concatenate(chunks)


def dense(numbers):
    if sparse.issparse(numbers):
        assert sparse.csr_array(numbers).has_canonical_format
        return numbers.toarray()
    return numbers


def lazy(blocks, meta=None):
    meta = type(blocks[0])((0, 0)) if meta is None else meta
    return da.concatenate([da.from_delayed(dask.delayed(b), b.shape, float, meta) for b in blocks])


FORMATS = [sparse.csr_array, sparse.csc_matrix, sparse.coo_array, sparse.bsr_array]


@pytest.mark.parametrize("form", [*FORMATS, sparse.lil_matrix])
@pytest.mark.parametrize("meta", [None, np.empty((0, 0))], ids=["declared", "undeclared"])
def test_sparse_dask_blocks_are_read_by_rows_in_any_format(form, meta):
    block = np.triu(np.arange(1.0, 17).reshape(4, 4))
    assert np.array_equal(read(lazy([form(block)], meta))[1], block)
    assert np.array_equal(read(lazy([form(block)] * 2, meta))[1], np.r_[block, block])


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("last", [[0, 1], [1, 0]])
@pytest.mark.parametrize("wrap", [lambda X: X, lambda X: lazy([X, X])], ids=["local", "dask"])
def test_duplicates_are_added_in_their_stored_order(form, last, wrap):
    entries = np.r_[np.tile(np.r_[1e20, np.ones(37), -1e20, 5.0], 3), 1, 2]
    parts = entries, np.r_[np.zeros(120, int), last], [0, 40, 80, 120, 122]
    if form is sparse.bsr_array:
        X = form((entries.reshape(-1, 1, 1), *parts[1:]), shape=(4, 2))
    else:
        X = form(sparse.csr_array(parts, shape=(4, 2)))
    assert read(wrap(X))[1][:4].tolist() == [[5, 0]] * 3 + [[1 + last[0], 1 + last[1]]]
    assert X.nnz == 122


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_matrix, sparse.coo_array])
def test_sparse_dask_blocks_may_divide_the_columns(form):
    X = np.triu(np.arange(1.0, 17).reshape(4, 4))
    assert np.array_equal(read(da.from_array(X, chunks=2).map_blocks(form))[1], X)


@pytest.mark.parametrize("meta", [sparse.csr_array((0, 0)), np.empty((0, 0))])
def test_a_fit_reads_every_dask_block_in_the_declared_form(meta):
    generator = np.random.default_rng(0)
    X = generator.normal(size=(20_000, 3)) + generator.normal(5, 2, (20_000, 1))
    y = X @ [1.0, 2.0, 3.0] + generator.normal(size=len(X))
    blocks = lazy([X[:5000], sparse.coo_array(X[5000:])], meta)
    local = sparse.csr_array(X) if sparse.issparse(meta) else X
    found, expected = (lipext.LinearRegression(random_state=0).fit(t, y) for t in (blocks, local))
    assert found.predict(X) == pytest.approx(expected.predict(X), abs=1e-3)


def test_a_mask_survives_the_gathering_of_dask_blocks():
    y = da.from_array(np.ma.array(np.ones(40), mask=np.arange(40) == 5), 10, asarray=False)
    problem = lipext.Problem(lipext.losses.Absolute(), lipext.domains.Ball(1, 1.0))
    with pytest.raises(ValueError, match="mask"):
        problem.solve(np.ones((40, 1)), y, epsilon=1.0)


def test_a_dictionary_column_that_dask_reads_from_parquet_is_text(tmp_path):
    table = pa.table({"a": pa.array(["north", None, "south"]).dictionary_encode()})
    pq.write_table(table, tmp_path / "a.parquet")
    np.testing.assert_equal(read(dd.read_parquet(tmp_path / "a.parquet")), read(table))


def test_a_canonical_matrix_is_not_copied():
    X = sparse.csr_matrix(np.eye(3))
    found = inputs.as_matrix(X)
    assert np.shares_memory(found.data, X.data)
    assert np.shares_memory(found.indices, X.indices)


@pytest.mark.parametrize("container", [list, tuple, collections.deque])
@pytest.mark.parametrize("last", [5, 0.5, None, 2**64, np.longdouble(5)])
def test_one_row_of_a_list_does_not_round_the_others(container, last):
    rows = container([[2**53 + 1], [2**53], [last]])
    assert read(rows, {0: [2**53, 2**53 + 1, 5]})[1][:2, 0].tolist() == [1, 0]


def test_rows_that_are_arrays_keep_their_dates_and_masks():
    assert read(list(np.array([[3], [2**40]], "M8[D]")))[1].tolist() == [[3], [2**40]]
    assert np.isnan(read(list(np.ma.masked_equal([[1.0], [2.0]], 2)))[1][1, 0])


def test_the_largest_long_double_in_a_list_is_the_largest_float():
    assert read([[1.0], [np.finfo(np.longdouble).max]])[1][1, 0] == np.finfo(float).max


def arrow(kind, stored=None):
    return lambda items: pa.array(items, stored).cast(kind) if stored else pa.array(items, kind)


def polars(kind, stored=None):
    return lambda items: pl.Series(items, dtype=stored or kind).cast(kind)


def pandas(kind):
    return lambda items: pd.Series(np.array(items, dtype=object), dtype=kind)


def ticks(items):
    return np.array([-(2**63) if item is None else item for item in items])


def periods(unit):
    return lambda items: pd.Series(pd.PeriodIndex.from_ordinals(ticks(items), freq=unit))


def stamps(unit):
    return lambda items: pd.Series(ticks(items).astype(f"M8[{unit}]"))


def zoned(items):
    return stamps("s")(items).dt.tz_localize("UTC").dt.tz_convert("Europe/Paris")


def singles(items):
    bits = [0x7F800001 if item is None else item for item in items]  # A signalling NaN.
    return pd.Series(np.array(bits, np.uint32).view(np.float32))


def encoded(kind):
    def build(items):
        places = pa.array([None if item is None else i for i, item in enumerate(items)], pa.int8())
        return pa.DictionaryArray.from_arrays(places, pa.array(items, kind))

    return build


SIGNED = [2**53 + 1, 2**53, 2**63 - 1, 1 - 2**63]
UNSIGNED = [2**53 + 1, 2**53, 2**63, 2**64 - 1]
TICKS = [5, 7, 10**9, 2**62, 2**63 - 1, 1 - 2**63]
DATES = [5, 7, 2**31 - 1, -(2**31)]
CLOCK = [1000, 2000, 123_456_789]
DECIMALS = [Decimal(10**37 + 1), Decimal(10**37), Decimal(1 - 10**38)]
WORDS = ["a", "b", "a\0b", "", "\U0001f600" * 20]
BYTES = [b"a", b"b", b"\xff", b"\0"]
PARIS = zoneinfo.ZoneInfo("Europe/Paris")
TWICE = [datetime.datetime(2020, 10, 25, 2, 30, tzinfo=PARIS, fold=fold) for fold in (0, 1)]
#: How to build a column, and different values for it. The first two are in every table.
COLUMNS = {
    "arrow int64": (arrow(pa.int64()), SIGNED),
    "arrow uint64": (arrow(pa.uint64()), UNSIGNED),
    "arrow float16": (arrow(pa.float16(), pa.float32()), [1.0, 2.0, 65504.0]),
    "arrow bool": (arrow(pa.bool_()), [True, False]),
    "arrow decimal": (arrow(pa.decimal128(38, 0)), DECIMALS),
    "arrow decimal256": (arrow(pa.decimal256(76, 2)), [*DECIMALS, Decimal(10**73)]),
    "arrow time32": (arrow(pa.time32("s")), [1, 2, 86_399]),
    "arrow time64": (arrow(pa.time64("ns")), CLOCK),
    "arrow date": (arrow(pa.date32()), DATES),
    "arrow zoned": (arrow(pa.timestamp("s", "Europe/Paris")), TICKS),
    "arrow duration": (arrow(pa.duration("s")), TICKS),
    "arrow large_string": (arrow(pa.large_string()), WORDS),
    "arrow string_view": (arrow(pa.string_view()), WORDS),
    "arrow binary": (arrow(pa.large_binary()), BYTES),
    "arrow binary_view": (arrow(pa.binary_view()), BYTES),
    "arrow fixed binary": (arrow(pa.binary(1)), BYTES),
    "arrow dictionary": (encoded(pa.large_string()), WORDS),
    "arrow dictionary of views": (encoded(pa.string_view()), WORDS),
    "arrow dictionary of uint64": (encoded(pa.uint64()), UNSIGNED),
    "arrow dictionary of times": (encoded(pa.time64("ns")), CLOCK),
    "arrow runs": (lambda items: pa.compute.run_end_encode(pa.array(items, pa.int64())), SIGNED),
    "polars uint64": (polars(pl.UInt64), UNSIGNED),
    "polars bool": (polars(pl.Boolean), [True, False]),
    "polars decimal": (polars(pl.Decimal(38, 0)), DECIMALS),
    "polars time": (polars(pl.Time, pl.Int64), CLOCK),
    "polars date": (polars(pl.Date, pl.Int32), DATES),
    "polars zoned": (polars(pl.Datetime("ms", "Europe/Paris"), pl.Int64), TICKS),
    "polars duration": (polars(pl.Duration("ms"), pl.Int64), TICKS),
    "polars string": (polars(pl.String), WORDS),
    "polars binary": (polars(pl.Binary), BYTES),
    "polars categorical": (polars(pl.Categorical), WORDS),
    "polars enum": (polars(pl.Enum(WORDS)), WORDS),
    "pandas Int64": (pandas("Int64"), SIGNED),
    "pandas UInt64": (pandas("UInt64"), UNSIGNED),
    "pandas Float32": (pandas("Float32"), [1.0, 2.0, 2.0**127]),
    "pandas boolean": (pandas("boolean"), [True, False]),
    "pandas uint64[pyarrow]": (pandas("uint64[pyarrow]"), UNSIGNED),
    "pandas string[pyarrow]": (pandas("string[pyarrow]"), WORDS),
    "pandas string[python]": (pandas("string[python]"), [*WORDS, "\ud800"]),
    "pandas categorical": (pandas(pd.CategoricalDtype(SIGNED)), SIGNED),
    "pandas categorical text": (pandas(pd.CategoricalDtype(["a", "b", "c"])), ["a", "b", "c"]),
    "pandas float32": (singles, [0x3F800000, 0x40000000, 0x7F7FFFFF, 1]),
    "pandas seconds": (stamps("s"), TICKS),
    "pandas zoned": (zoned, TICKS),
    **{f"pandas period {u}": (periods(u), TICKS) for u in ("Y", "Q-NOV", "M", "W", "D", "h")},
    "decimal objects": (pandas(object), [*DECIMALS, Decimal("1e400"), np.int64(3), 10**5000]),
    "zoned objects": (pandas(object), [*TWICE, datetime.datetime.max.replace(tzinfo=PARIS)]),
    "uuid objects": (pandas(object), [uuid.UUID(int=i) for i in range(3)]),
}
if hasattr(pl, "Int128"):
    COLUMNS["polars int128"] = polars(pl.Int128), [2**100 + 1, 2**100, -(2**127)]
if hasattr(pa, "uuid"):
    COLUMNS["arrow uuid"] = arrow(pa.uuid(), pa.binary(16)), [byte * 16 for byte in BYTES]


def frame(column):
    return pa.table({"a": column}) if isinstance(column, pa.Array) else column.to_frame("a")


@pytest.mark.parametrize("name", COLUMNS)
@pytest.mark.parametrize("is_declared", [False, True])
def test_one_value_changes_nothing_that_is_read_of_the_others(name, is_declared):
    build, items = COLUMNS[name]
    categories = {"a": items[1::-1] if name != "zoned objects" else items[:1]}
    categories = categories if is_declared else None
    columns, expected = read(frame(build(items[:2])), categories)
    for item in [*items, None]:
        found = read(frame(build([item, *items[:2]])), categories)
        assert found[0] == columns
        assert np.array_equal(found[1][1:], expected)


@pytest.mark.parametrize("name", COLUMNS)
def test_different_identifiers_are_different_persons_and_a_blank_is_refused(name):
    build, items = COLUMNS[name]
    persons = persons_of(inputs.as_vector(build(items * 2), "groups"))
    assert persons.tolist() == [*range(len(items))] * 2
    with pytest.raises(ValueError, match="groups contains blanks"):
        persons_of(inputs.as_vector(build([*items, None]), "groups"))


@pytest.mark.parametrize("name", [name for name in COLUMNS if "int" in name.lower()])
def test_large_integers_find_their_declared_levels_beside_a_blank(name):
    build, items = COLUMNS[name]
    codes = read(frame(build([*items, None])), {"a": items})[1]
    assert codes[:, 0].tolist() == [*range(len(items) + 1)]


@pytest.mark.parametrize("name", ["arrow time64", "polars time"])
def test_a_time_of_day_keeps_its_nanoseconds_and_finds_its_level(name):
    table = frame(COLUMNS[name][0](CLOCK))
    assert read(table)[1][:, 0].tolist() == [tick / 86_400e9 for tick in CLOCK]
    levels = [datetime.time(microsecond=2), datetime.time(microsecond=1)]
    assert read(table, {"a": levels})[1][:, 0].tolist() == [1, 0, 2]


@pytest.mark.parametrize("unit", ["Y-JUN", "Q-NOV", "M", "2M", "W-WED", "D", "h", "min", "ms"])
@pytest.mark.parametrize("day", ["1700-03-01 05:06:07", "2024-02-29 23:59:59"])
def test_a_period_counts_as_its_start(unit, day):
    period = pd.Period(day, unit)
    start = period.start_time.to_pydatetime() - datetime.datetime(1970, 1, 1)
    assert values.as_days(period) == pytest.approx(start / datetime.timedelta(1), abs=1e-9)


@pytest.mark.parametrize("unit", ["Y", "3M", "W", "D", "6h", "m", "10ms"])
@pytest.mark.parametrize("kind", "Mm")
def test_numpy_times_of_any_unit_keep_their_order_however_far(kind, unit):
    column = np.array([-(2**62), -7, 0, 5000, 2**61, 2**62]).astype(f"{kind}8[{unit}]")
    found = read(column[:, None])[1][:, 0]
    assert (np.diff(found) > 0).all()
    near = column[1:4].astype(f"{kind}8[ms]").astype(np.int64) / 86_400_000
    assert found[1:4] == pytest.approx(near, abs=1e-9)


@pytest.mark.parametrize("blank", [Decimal("sNaN"), np.ma.masked, pd.NA, singles([None])[0]])
@pytest.mark.parametrize("categories", [None, {0: [1]}])
def test_any_blank_among_objects_is_a_blank(blank, categories):
    X = np.ones((2, 1), dtype=object)
    X[1:, 0] = [blank]
    np.testing.assert_equal(read(X, categories)[1], read([[1], [None]], categories)[1])


@pytest.mark.parametrize(("fill", "kind"), [(np.nan, "int64"), (0, "uint64")])
def test_a_gap_in_a_sparse_pandas_column_does_not_round_the_others(fill, kind):
    for last in (5, fill):
        column = np.array([2**53 + 1, last], dtype=object)
        table = pd.DataFrame({"a": pd.arrays.SparseArray(column, dtype=pd.SparseDtype(kind, fill))})
        assert read(table, {"a": [2**53, 2**53 + 1]})[1][0, 0] == 1


@pytest.mark.parametrize(
    ("table", "value"),
    [(lambda items: pd.DataFrame({"a": items}, dtype=object), "note"), (np.vstack, 2.5)],
)
def test_the_first_usual_value_in_a_blank_column_changes_no_kind(table, value):
    assert read(table([None, None]))[0] == read(table([None, value]))[0]


def test_a_signalling_nan_is_a_blank_in_a_fit_and_in_a_prediction():
    column = singles([None] + [0x3F800000, 0x40000000] * 50)
    X = pd.DataFrame({"a": column, "b": np.arange(101)})
    model = lipext.LinearRegression(epsilon=3, nan_policy="impute", random_state=0)
    model.fit(X, column, column)
    assert np.isfinite(model.predict(X)).all()
