"""Dask graphs whose rows differ between computations. All fields of a row hold one number."""

import time

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd

ROWS = 4000
FRAME = pd.DataFrame(dict.fromkeys(["a", "b", "y", "weight", "person"], np.arange(ROWS) / 1.0))
FRAME["k"] = np.random.default_rng(0).integers(0, 20, ROWS)


def _delayed_at_random(part):
    time.sleep(np.random.default_rng().uniform(0, 0.01))
    return part


def _frame():
    return dd.from_pandas(FRAME, 4).map_partitions(_delayed_at_random, meta=FRAME[:0])


def fields_of(frame):
    return frame[["a", "b"]], frame.y, frame.weight, frame.person


def _random_array():
    numbers = da.zeros(ROWS, chunks=1000).map_blocks(
        lambda block: np.random.default_rng().random(len(block)), dtype=float
    )
    return da.stack([numbers, numbers], axis=1), numbers + 0, numbers.rechunk(700)


_KEYS = dd.from_pandas(pd.DataFrame({"k": range(20)}), 4)

GRAPHS = {
    "set_index": lambda: fields_of(_frame().set_index("k")),
    "set_index by tasks": lambda: fields_of(_frame().set_index("k", shuffle_method="tasks")),
    "merge": lambda: fields_of(_frame().merge(_KEYS, on="k", broadcast=False)),
    "sort, then cut anew": lambda: fields_of(_frame().sort_values("k").repartition(npartitions=3)),
    "arrays of a shuffle": lambda: [
        field.to_dask_array(lengths=True) for field in fields_of(_frame().set_index("k"))
    ],
    "a frame and an array": lambda: ((d := _frame().shuffle("k"))[["a", "b"]], d.y.values),
    "a random filter": lambda: fields_of(
        _frame().map_partitions(lambda p: p[np.random.default_rng().random(len(p)) < 0.5])
    ),
    "a random array": _random_array,
}


def assert_paired_and_repeatable(table):
    def read(table):
        return np.vstack(table.collect(np.column_stack))

    rows = read(table)
    assert len(np.unique(rows[:, 0])) == table.size
    assert (rows == rows[:, :1]).all()
    np.testing.assert_array_equal(read(table), rows)
    np.testing.assert_array_equal(read(table.take(np.arange(0, table.size, 7))), rows[::7])
