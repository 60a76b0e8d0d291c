"""Unless nan_policy is "raise", a malformed value is a blank, and it alone is."""

import datetime
import uuid
import warnings
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from itertools import chain, combinations_with_replacement

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import lipext
from lipext._trusted.frames import hashing, inputs, records, schema, targets
from lipext._trusted.frames.persons import persons_of
from lipext._trusted.frames.voters import Voters
from tests.trusted.frames.strays import STRAYS, EqualToAll, Raising, with_first

SIZE = 1000
rng = np.random.default_rng(0)
X = rng.normal(size=(SIZE, 2))
Y = np.exp(X @ [0.5, -0.5])
LABELS = (Y > 1).astype(int)
PERSON = np.arange(SIZE) // 2
COLUMNS = {
    "number": [1.5, 1, 2, 1, 1],
    "level": [1, 1, 2, 3, 3],
    "text": ["a", "a", "b", "1", "a"],
    "date": [datetime.date(2020, 1, day) for day in (1, 1, 2, 3, 3)],
    "y": [1, 1, -1, -1, -1],
    "weight": [1, 1, 2.0, 3, 3],
}


def _lazy(frame):
    with dask.config.set({"dataframe.convert-string": False}):
        parts = map(dask.delayed(lambda rows: frame.iloc[rows]), ([0, 1], [2, 3, 4]))
        return dd.from_delayed(list(parts), meta=frame[:0])


def read(columns, form, policy="impute"):
    """Return the schema, and the rows as the kernel gets them."""
    frame = pd.DataFrame({k: pd.Series(v, dtype=object) for k, v in columns.items()})
    table, level = frame.iloc[:, :4], "level"
    if form == "dask":
        frame = _lazy(frame)
        table = frame[list(table)]
    y, weights = frame["y"], frame["weight"]
    if form == "lists":
        table, y, weights, level = table.to_numpy().tolist(), list(y), list(weights), 1
    if form == "polars":
        table = pl.DataFrame([pl.Series(k, list(v), dtype=pl.Object) for k, v in table.items()])
    table, y = inputs.as_matrix(table, True), inputs.as_vector(y, "y", lenient=True)
    found = schema.describe(table, {level: ["1", "2", "3"]}, Voters(lenient=True))
    encoding = schema.Encoding.of(found, blank_level=True, baseline=True)
    target = targets.labels(y, targets.find_classes(y, None, Voters(lenient=True)))
    weights = records.as_weights(weights, True)
    rows = records.read_records(table, target, weights, None, encoding, policy).table
    return found, target.classes, np.vstack(rows.collect(np.column_stack))


@pytest.mark.parametrize(
    ("form", "name"),
    [(form, name) for form in ("pandas", "lists") for name in STRAYS]
    + [("dask", "raising"), ("polars", "raising")],
)
def test_a_stray_is_a_blank_in_any_column(form, name):
    spared = {"word": "text", "date": "date"}.get(name)
    strays, blanks = (
        {k: v if k == spared else with_first(value, v) for k, v in COLUMNS.items()}
        for value in (STRAYS[name], None)
    )
    found = read(strays, form)
    np.testing.assert_equal(found, read(blanks, form))
    assert [column.kind for column in found[0]] == ["number", "nominal", "text", "date"]
    assert found[1].tolist() == [-1, 1]
    assert found[2][1:4, [0, 2, 4, 5]].tolist() == [[1, 0, 1, 1], [2, 1, 0, 2], [1, 2, 0, 3]]


@pytest.mark.parametrize("first", [1 + 0j, 1.0, True, Decimal(1), np.float32(1), EqualToAll()])
def test_one_record_does_not_recode_those_that_equal_it(first):
    found = read(COLUMNS | {"level": with_first(first, COLUMNS["level"])}, "pandas")
    assert found[2][1:, 2].tolist() == [0, 1, 2, 2]


IDENTIFIERS = [
    *(1, True, 1.0, 1 + 0j, Decimal(1), Fraction(1), np.longdouble(1), "1", b"1", (1,), (1 + 0j,)),
    *(2**53, 2**53 + 1, np.int64(2**53 + 1), np.float64(2**53), np.str_("1"), uuid.UUID(int=1)),
    *(datetime.date(2020, 1, 1), datetime.datetime(2020, 1, 1), np.datetime64("2020-01-01")),
    *(pd.Timestamp("2020-01-01") + pd.Timedelta(1), np.timedelta64(1, "D"), EqualToAll()),
]


def test_no_third_identifier_joins_or_parts_two_persons():
    def same(*items):
        codes = persons_of(inputs.as_vector(np.fromiter(items, object), "groups"))
        return codes[:, None] == codes

    pairs = [[same(a, b)[0, 1] for a in IDENTIFIERS] for b in IDENTIFIERS]
    assert np.array_equal(same(*IDENTIFIERS), pairs)
    assert np.array_equal(same(*IDENTIFIERS[::-1])[::-1, ::-1], pairs)
    assert np.flatnonzero(pairs[0]).tolist() == [0, 1, 2, 4, 5, 6]


def fit(kind, X, y, policy, *arguments, **options):
    return kind(epsilon=20, nan_policy=policy, random_state=0, **options).fit(X, y, *arguments)


def changed(array, value):
    array = array.astype(float)
    array.flat[0] = value
    return array


@pytest.mark.parametrize("policy", ["omit", "impute"])
@pytest.mark.parametrize(
    ("kind", "data", "value"),
    [
        (lipext.LinearRegression, lambda v: (changed(X, v), Y, None), np.inf),
        (lipext.LinearRegression, lambda v: (sparse.csr_array(changed(X, v)), Y, None), -np.inf),
        (lipext.LinearRegression, lambda v: (X, changed(Y, v), None), np.inf),
        (lipext.LinearRegression, lambda v: (X, Y, changed(Y, v)), -1),
        (lipext.PoissonRegressor, lambda v: (X, changed(Y, v), None), -1),
        (lipext.GammaRegressor, lambda v: (X, changed(Y, v), None), 0),
        (lipext.LogisticRegression, lambda v: (X, changed(LABELS, v), None), -1),
        (lipext.LogisticRegression, lambda v: (X, changed(2 * LABELS - 1, v), None), 0.5),
    ],
)
def test_a_fit_and_a_score_take_an_impossible_number_as_a_blank(kind, data, value, policy):
    found = []
    for table, y, weights in (data(value), data(np.nan)):
        model = fit(kind, table, y, policy, weights)
        found.append((model.coef_, getattr(model, "classes_", 0), model.score(table, y, weights)))
    np.testing.assert_equal(*found)


def kind_of(column, groups=None):
    frame = pd.DataFrame({"a": pd.Series(column, dtype=object)})
    return schema.describe(frame, None, Voters(groups, lenient=True))[0].kind


def test_one_unit_decides_no_kind():
    assert kind_of([None, None]) == kind_of([2.5, None]) == kind_of([[], [], []]) == "text"
    assert kind_of([2.5, 1, 1, 1, "n/a"]) == kind_of([2.5, 1, 1, "", " ", ""]) == "number"
    column = [2.5, 1, 1, 1, *"abcd"]
    assert kind_of(column, np.array([0, 1, 2, 3, 4, 4, 4, 4])) == "number"
    assert kind_of(column) == "text"
    with pytest.warns(lipext.PrivacyLeakWarning, match="kind of column 'a'"):
        assert kind_of(column[:-1]) == "number"


def _kind(column, voters):
    return schema.describe(column[:, None], None, voters)[0].kind


def _classes(column, voters):
    return tuple(targets.find_classes(column, None, voters).tolist())


@pytest.mark.parametrize("lenient", [False, True])
@pytest.mark.parametrize(
    ("settle", "items", "answers"),
    [
        (_kind, [None, 2.5, "a", datetime.date(2020, 1, 1)], {"number", "text", "date"}),
        (_classes, [0, 1, -1, "a"], {(0, 1), (-1, 1)}),
    ],
)
def test_neighbours_that_are_read_in_silence_have_one_schema(settle, items, answers, lenient):
    """A table, and all those with one more row, are neighbours under one relation or the other."""
    silent = {}
    for table in chain(*(combinations_with_replacement(range(4), size) for size in range(6))):
        column = np.fromiter((items[i] for i in table), object)
        with suppress(ValueError, lipext.PrivacyLeakWarning):
            silent[table] = settle(column, Voters(lenient=lenient))
    assert set(silent.values()) == answers
    for table in chain(*(combinations_with_replacement(range(4), size) for size in range(5))):
        near = [table, *(tuple(sorted((*table, i))) for i in range(4))]
        assert len({silent[each] for each in near if each in silent}) <= 1


@pytest.mark.parametrize("lazy", [(), ("y",), ("groups",), ("y", "groups")])
@pytest.mark.parametrize("size", [0, SIZE])
def test_a_person_is_counted_once_for_each_value(lazy, size):
    frame = pd.DataFrame({"y": changed(LABELS, np.nan), "groups": np.where(Y > 3, np.nan, PERSON)})
    frame = frame[:size]
    y, groups = (da.from_array(c.to_numpy(), 333) if k in lazy else c for k, c in frame.items())
    voters = Voters(inputs.as_vector(groups, "groups"))
    found = voters.holders(inputs.as_vector(y, "y"), targets._label_keys)
    assert found == frame.groupby("y")["groups"].nunique().to_dict()


def test_one_person_who_holds_minus_one_is_warned_of():
    y = np.where(PERSON == 0, -1, 1)
    with pytest.warns(lipext.PrivacyLeakWarning, match="class labels"):
        assert fit(lipext.LinearSVC, X, y, "raise", None, PERSON).classes_.tolist() == [-1, 1]


@pytest.mark.parametrize("y", [["a", "b"], ["a", "a", "b"]])
def test_rare_labels_count_where_there_would_be_too_few(y):
    with pytest.warns(lipext.PrivacyLeakWarning):
        assert _classes(np.array(y), Voters(lenient=True)) == ("a", "b")


@pytest.mark.parametrize(
    ("y", "groups", "classes"),
    [
        ([1, 1, -1], None, [0, 1]),
        ([1, 1, -1, -1, -1, 0], None, [-1, 1]),
        ([0, 0, 1, 1, 2, 2, 2], [0, 1, 2, 3, 4, 4, None], [0, 1]),
        ([0, 0, 1, 1, 1, "?", "?", np.inf, np.inf], None, [0, 1]),
        ([0, 0, 1, 1, 0.5, 0.7], None, [0, 1]),
    ],
)
def test_one_unit_decides_no_label(y, groups, classes):
    voters = Voters(groups and inputs.as_vector(groups, "groups"), lenient=True)
    assert targets.find_classes(inputs.as_vector(y, "y"), None, voters).tolist() == classes


def test_labels_that_many_hold_are_still_read_or_refused():
    with pytest.warns(lipext.PrivacyLeakWarning):
        model = fit(lipext.LinearSVC, X, with_first("n/a", PERSON % 3), "omit")
    assert model.classes_.tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match="continuous"):
        fit(lipext.LinearSVC, X, Y, "omit")


def test_a_short_row_of_a_list_is_a_row_of_blanks():
    short, blank = (
        fit(lipext.LinearRegression, [row, *X[1:].tolist()], Y, "impute")
        for row in ([1.0], [None, None])
    )
    assert np.array_equal(short.coef_, blank.coef_)


@pytest.mark.parametrize("blank", [None, "", [], Raising()], ids=range(4))
def test_a_row_of_nobody_is_no_part_of_the_table(blank):
    expected = fit(lipext.LinearRegression, X[1:], Y[1:], "omit", None, PERSON[1:])
    found = fit(lipext.LinearRegression, X, Y, "omit", None, with_first(blank, PERSON))
    assert found.plan_ == expected.plan_
    assert found.coef_ == pytest.approx(expected.coef_, rel=1e-6)


def test_nor_is_it_in_dask():
    groups = np.where(PERSON < 200, np.nan, PERSON)
    fields = [inputs.as_matrix(da.from_array(X, 300)), targets.amounts(Y), None]
    encoding = schema.Encoding((0, 1))
    for form in (groups, da.from_array(groups, 170)):
        found = records.read_records(*fields, form, encoding, "omit")
        assert not found.table.is_local
        rows = found.table.beside(found.persons).collect(lambda c: np.c_[c[0].numbers, c[1]])
        assert np.array_equal(np.vstack(rows), np.c_[X, PERSON - 200][400:])


def test_the_index_is_not_read():
    fit(lipext.LinearRegression, pd.DataFrame(X), pd.Series(Y)[::-1], "omit")


def _first_column(X, positions=None):
    """Return its kind, and the numbers and codes of its rows."""
    X = inputs.as_matrix(X, True)
    found = schema.describe(X, None, Voters(lenient=True))
    encoding = schema.Encoding.of(found, blank_level=True, baseline=True)
    y = targets.amounts(np.zeros(len(X)))
    table = records.read_records(X, y, None, None, encoding, "impute").table
    table = table if positions is None else table.take(positions)
    rows = table.collect(lambda rows: np.column_stack([rows.numbers, rows.codes]))
    return found[0].kind, np.concatenate(rows)[:, 0]


@pytest.mark.parametrize("levels", [np.array([10, 20, 2**60 + 1]), np.float32([0.1, 0.2, 0.3])])
def test_one_record_does_not_change_a_sample_of_unknown_categories(levels):
    def sample(first):
        frame = pd.DataFrame({"z": np.r_[levels.dtype.type(first), np.tile(levels, 20)]})
        lazy = dd.from_pandas(frame, npartitions=2).astype("category")
        return _first_column(lazy, np.array([1, 2, 3, 58, 59, 60]))[1].tolist()

    assert sample(99) == sample(levels[0])
    assert len(set(sample(99))) == 3


@pytest.mark.parametrize(
    ("dtype", "value", "kind", "number"),
    [
        (pa.date64(), datetime.date(1970, 1, 3), "date", 2),
        (pa.decimal256(40, 2), Decimal("1.25"), "number", 1.25),
        (pa.large_binary(), b"a", "text", hashing.fingerprint("a")),
    ],
)
def test_an_arrow_dtype_decides_the_kind_by_itself(dtype, value, kind, number):
    found, rows = _first_column(pa.table({"c": pa.array([value, None, None], dtype)}))
    assert (found, rows[0]) == (kind, number)


@pytest.mark.parametrize(
    "library",
    [
        pa.table,
        pl.from_arrow,
        lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
        lambda table: table.to_pandas(types_mapper=lambda _: pd.StringDtype("pyarrow")),
    ],
)
def test_text_that_is_not_utf8_is_one_more_value(library):
    table = pa.table({"c": pa.array([b"a", b"caf\xe9", b"A"]).view(pa.string())})
    _, (one, odd, other) = _first_column(library(table))
    assert odd != one == other == hashing.fingerprint("a")


def test_business_days_cause_no_warning():
    with warnings.catch_warnings(action="ignore"):
        frame = pd.DataFrame({"c": pd.period_range("1970-01-02", periods=2, freq="B")})
    with warnings.catch_warnings(action="error"):
        assert _first_column(frame)[1].tolist() == [1, 4]


@pytest.mark.parametrize(
    "column",
    [
        pa.array([b"a", b"caf\xe9", b"a"]).view(pa.string()),
        pa.array([1, 3_000_000, 1], pa.int32()).view(pa.date32()),
        pa.array([1, 2**63 - 1, 1]).view(pa.timestamp("ns", "Europe/Paris")),
        pa.array([1, 2**63 - 1, 1]).view(pa.time64("us")),
    ],
    ids=lambda column: str(column.type),
)
def test_no_value_fails_the_checksum_of_a_partition(column):
    frame = pd.DataFrame({"c": pd.arrays.ArrowExtensionArray(column)})
    with dask.config.set({"dataframe.convert-string": False}):
        lazy = dd.from_delayed([dask.delayed(lambda: frame)()], meta=frame[:0])
    _, (one, odd, other) = _first_column(lazy)
    assert odd != one == other
