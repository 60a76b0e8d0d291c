"""Estimators on a real Dask cluster of two worker processes, and on a memory map."""

import os
from functools import partial
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster, get_worker

import lipext
from lipext._trusted.noise import Entropy
from lipext._trusted.tables import Table
from tests.trusted.tables.unstable import GRAPHS, assert_paired_and_repeatable

generator = np.random.default_rng(0)
X = generator.standard_t(3, (12_000, 3)) * [1, 50, 0.01] + [0, 2000, 0]
Y = X @ [1.0, -0.02, 50.0] + generator.standard_t(3, 12_000)
LABELS = np.median(Y) < Y


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        # Without a dashboard it still takes port 8787, which another test process may hold.
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        yield client


def assert_same_fit(estimator, features, targets, local_targets):
    """The noise is the same, so only the solver's certified error can differ."""
    found = estimator(random_state=7).fit(features, targets)
    expected = estimator(random_state=7).fit(X, local_targets)
    assert found.plan_ == expected.plan_
    scores = [X @ np.ravel(model.coef_) + model.intercept_ for model in (found, expected)]
    assert np.abs(scores[0] - scores[1]).mean() < 1e-5
    return found


@pytest.mark.parametrize("estimator", [lipext.QuantileRegressor, lipext.LinearRegression])
def test_a_dask_array_gives_the_fit_in_memory(client, estimator):
    assert_same_fit(estimator, da.from_array(X, (5_000, 2)), da.from_array(Y, 7_000), Y)


def test_a_dask_frame_gives_the_fit_in_memory_and_keeps_its_names(client):
    frame = dd.from_pandas(pd.DataFrame(X, columns=list("abc")).assign(label=LABELS), 3)
    model = assert_same_fit(lipext.LogisticRegression, frame[list("abc")], frame["label"], LABELS)
    assert model.feature_names_in_.tolist() == list("abc")


def test_a_memory_map_gives_the_fit_in_memory(tmp_path):
    np.save(tmp_path / "X.npy", X)
    assert_same_fit(lipext.LinearSVC, np.load(tmp_path / "X.npy", mmap_mode="r"), LABELS, LABELS)


def test_workers_draw_no_noise(client):
    def forbid_noise():
        def refuse(*arguments):
            raise AssertionError("a worker asked for entropy")

        Entropy.__init__ = Entropy.read = refuse

    client.run(forbid_noise)
    assert_same_fit(lipext.HuberRegressor, da.from_array(X, (6_000, 3)), Y, Y)


def test_a_worker_that_dies_in_the_middle_of_a_fit_changes_nothing(client, tmp_path):
    def read(folder, block, block_id=None):
        """End this worker's process at the sixth reading of the first partition."""
        if block_id == (0, 0):
            readings = len(list(folder.iterdir()))
            Path(folder, str(readings)).write_text(f"{get_worker().name} {os.getpid()}")
            if readings == 5:
                os._exit(1)
        return block

    features = da.from_array(X, (4_000, 3)).map_blocks(partial(read, tmp_path), meta=X[:0])
    assert_same_fit(lipext.QuantileRegressor, features, Y, Y)
    assert (tmp_path / "6").read_text() != (tmp_path / "5").read_text()


@pytest.mark.parametrize("graph", ["set_index", "merge", "arrays of a shuffle", "a random array"])
def test_fields_stay_paired_and_passes_agree(client, graph):
    assert_paired_and_repeatable(Table.of(*GRAPHS[graph]()))


def test_a_second_table_of_a_random_graph_outlives_the_first(client):
    fields = GRAPHS["a random array"]()
    tables = [Table.of(*fields), Table.of(*fields)]
    del tables[0]
    assert_paired_and_repeatable(tables[0])


@pytest.mark.parametrize("groups", [None, np.arange(len(Y)) // 2], ids=["records", "persons"])
def test_intervals_are_those_in_memory(client, groups):
    found, expected = (
        lipext.LinearRegression(inference=True, random_state=7).fit(*data, groups=groups)
        for data in ((da.from_array(X, (5_000, 3)), da.from_array(Y, 5_000)), (X, Y))
    )
    assert np.isfinite(found.stderr_).all()
    assert found.conf_int() == pytest.approx(expected.conf_int(), rel=1e-3)
