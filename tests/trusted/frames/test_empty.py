"""A table of no rows is a table, with the schema that it would have with rows."""

import cvxpy as cp
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import lipext
from lipext._api.route import route_of
from lipext._trusted.arrays import record_arrays
from lipext._trusted.binding import person_codes
from lipext._trusted.frames import inputs, records, schema, targets

FRAME = pd.DataFrame(
    {
        "age": [1.0, 2.0, 3.0],
        "count": pd.array([1, 2, 3], "Int64"),
        "flag": [True, False, True],
        "day": pd.to_datetime(["2020-01-01"] * 3),
        "town": pd.array(["a", "b", "a"], "string"),
        "ward": [1, 2, 1],
        "y": [0, 1, 1],
    }
)
NUMBERS = FRAME[["age", "ward"]].to_numpy()


def _columns(frame):
    return frame, frame["y"], frame["age"], frame["town"]


def _beside(X, size):
    return X, FRAME.y.to_numpy()[:size], [1.0] * size, ["a"] * size


TABLES = {
    "pandas": lambda size: _columns(FRAME[:size]),
    "polars": lambda size: _columns(pl.from_pandas(FRAME)[:size]),
    "arrow": lambda size: _columns(pa.table(FRAME)[:size]),
    "arrow without chunks": lambda size: _columns(
        pa.Table.from_batches(pa.table(FRAME).to_batches()[:size], pa.table(FRAME).schema)
    ),
    "dask frame": lambda size: _columns(dd.from_pandas(FRAME, 2).query(f"age <= {size}")),
    "array": lambda size: _beside(NUMBERS[:size], size),
    "masked": lambda size: _beside(np.ma.array(NUMBERS[:size]), size),
    "sparse": lambda size: _beside(sparse.coo_array(NUMBERS[:size]), size),
    "dask array": lambda size: [
        da.from_array(each[:size]) for each in (NUMBERS, FRAME.y.to_numpy(), *NUMBERS.T)
    ],
}


def _read(X, y, weights, groups, policy):
    X, y = inputs.as_matrix(X), inputs.as_vector(y, "y")
    columns = schema.describe(X, {"ward": [1, 2]} if inputs.is_frame(X) else None)
    encoding = schema.Encoding.of(columns, blank_level=False, baseline=True)
    target = targets.labels(y, targets.find_classes(y, None))
    weights, groups = records.as_weights(weights), inputs.as_vector(groups, "groups")
    records.read_records(X, targets.amounts(y), None, None, encoding, policy)
    data = records.read_records(X, target, weights, groups, encoding, policy)
    return (columns, repr(target.classes)), data


@pytest.mark.parametrize("policy", ["raise", "omit"])
@pytest.mark.parametrize("name", TABLES)
def test_no_rows_have_the_schema_of_some(name, policy):
    expected, _ = _read(*TABLES[name](3), policy)
    found, data = _read(*TABLES[name](0), policy)
    assert found == expected
    assert data.table.map(len).beside(data.persons).size == 0
    assert data.persons.dtype.kind == "i"


@pytest.mark.parametrize("size", [0, 3])
def test_a_wrong_dtype_is_refused_with_or_without_rows(size):
    X, y, _, groups = TABLES["dask frame"](size)
    with pytest.raises(ValueError, match="sample_weight holds dates"):
        _read(X, y, X["day"], groups, "raise")


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array, pd.DataFrame])
def test_a_loss_binds_to_no_records(wrap):
    data = record_arrays((wrap(NUMBERS[:0]), np.empty(0)), allow_empty=True)
    assert [field.shape for field in data] == [(0, 2), (0,)]
    domain = lipext.domains.Ball(2, 1.0)
    loss = lipext.losses.Declared(lambda w, x, y: cp.abs(x @ w - y))
    route = route_of(loss._on(domain), None, domain, ((2,), ()))
    assert route.rows(data).size == 0
    assert route.general(data, person_codes([], 0), "auto").size == 0


def test_prediction_refuses_no_rows():
    model = lipext.LinearRegression(random_state=0).fit(NUMBERS, FRAME.y)
    with pytest.raises(ValueError, match="0 sample"):
        model.predict(NUMBERS[:0])
    with pytest.raises(ValueError, match="0 sample"):
        model.score(NUMBERS[:0], [])
