"""Dask graphs that shuffle, draw at random or change, on the local schedulers."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

import lipext
from lipext._trusted.tables import Table, cluster
from tests.trusted.tables.unstable import (
    FRAME,
    GRAPHS,
    ROWS,
    assert_paired_and_repeatable,
    fields_of,
)


@pytest.mark.parametrize("graph", GRAPHS)
def test_fields_stay_paired_and_passes_agree(graph):
    with dask.config.set(num_workers=4):
        assert_paired_and_repeatable(Table.of(*GRAPHS[graph]()))


def test_held_rows_go_to_a_file_when_they_are_many(monkeypatch):
    monkeypatch.setattr(cluster, "_MEMORY_BYTES", 1000)
    assert_paired_and_repeatable(Table.of(*GRAPHS["set_index"]()))


def test_a_shuffle_runs_once():
    calls = []
    frame = dd.from_pandas(FRAME, 4).shuffle("k")
    frame = frame.map_partitions(lambda part: calls.append(1) or part, meta=FRAME[:0])
    assert_paired_and_repeatable(Table.of(*fields_of(frame)))
    assert len(calls) == 4


def test_a_shuffled_frame_fits_and_scores_with_its_weights_and_persons():
    a, b = np.random.default_rng(0).normal(size=(2, ROWS))
    weight = np.arange(ROWS) % 2.0  # The rows without weight follow another law.
    y = np.where(weight > 0, 3 * a - 2 * b, -3 * a)
    local = FRAME.assign(a=a, b=b, y=y, weight=weight, person=np.arange(ROWS) // 2)
    fields = fields_of(dd.from_pandas(local, 4).set_index("k"))
    model = lipext.LinearRegression(epsilon=20, random_state=0).fit(*fields)
    np.testing.assert_allclose(model.coef_, [3, -2], atol=0.1)
    assert model.plan_.size == ROWS // 2
    assert model.score(*fields[:3]) > 0.99


def test_a_shuffled_field_beside_a_computed_one_warns():
    frame = dd.from_pandas(FRAME, 4).set_index("k")
    with pytest.warns(UserWarning, match="paired by position"):
        Table.of(frame[["a", "b"]], frame.y.compute())


@pytest.mark.parametrize(
    "contain",
    [
        np.array,
        lambda values: values.astype(np.longdouble),
        lambda values: values.astype(object),
        lambda values: sparse.csr_array(values[:, None]),
        lambda values: pd.DataFrame({"text": values.astype(str)}),
        lambda values: pd.Series([[value] for value in values]),
    ],
)
def test_a_source_that_changes_stops_the_pass(contain):
    source = np.arange(9.0)
    part, example = dask.delayed(lambda: contain(source))(), contain(source)
    if hasattr(example, "iloc"):
        table = Table.of(dd.from_delayed([part], example[:0]))
    else:
        table = Table.of(da.from_delayed(part, example.shape, example.dtype))
    assert table.sum(lambda chunk: chunk[0].shape[0]) == 9
    source[[3, 4]] = 4, 3
    with pytest.raises(RuntimeError, match="changed between two passes"):
        table.sum(len)


@pytest.mark.parametrize(("kind", "start"), [(pa.int64(), 2**60), (pa.time64("ns"), 1000)], ids=str)
def test_a_change_in_the_last_bit_is_seen_beside_a_null(kind, start):
    source = [None, start, start + 1]

    def read():
        return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(source).view(kind)))

    table = Table.of(dd.from_delayed([dask.delayed(read)()], read()[:0]))
    assert table.sum(lambda chunk: chunk[0].shape[0]) == 3
    source[1:] = start + 1, start
    with pytest.raises(RuntimeError, match="changed between two passes"):
        table.sum(len)


def test_a_single_pass_computes_an_array_once():
    calls = []
    field = da.ones(8, chunks=4).map_blocks(lambda b: calls.append(1) or b, meta=np.ones(0))
    assert Table.of(field, single_pass=True).sum(np.sum) == 8
    assert len(calls) == 2
