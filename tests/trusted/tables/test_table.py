import threading

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

from lipext._trusted.tables import CHUNK_ROWS, Table

ROWS = 70_001
X = np.random.default_rng(0).integers(-9, 9, (ROWS, 3)).astype(float)
Y = np.arange(ROWS, dtype=float)
FRAME = pd.DataFrame(X, columns=list("abc"), index=np.arange(ROWS)[::-1])

CONTAINERS = {
    "numpy": lambda: (X, Y),
    "pandas": lambda: (FRAME, pd.Series(Y, index=FRAME.index)),
    "sparse": lambda: (sparse.csr_array(X), Y),
    "sparse and dask": lambda: (sparse.csr_matrix(X), da.from_array(Y, 20_000)),
    "dask arrays cut differently": lambda: (da.from_array(X, (30_000, 2)), da.from_array(Y, 7_001)),
    "dask and numpy": lambda: (da.from_array(X, ((5, 0, ROWS - 5), 3)), Y),
    "numpy and dask": lambda: (X, da.from_array(Y, 20_000)),
    "dask of unknown length": lambda: (da.from_array(X, 9_000)[da.ones(ROWS, chunks=9_000) > 0], Y),
    "dask frame": lambda: (dd.from_pandas(FRAME, 3, sort=False), dd.from_pandas(pd.Series(Y), 4)),
}


def as_arrays(chunk):
    return tuple(f.toarray() if sparse.issparse(f) else np.asarray(f) for f in chunk)


@pytest.fixture(params=CONTAINERS)
def table(request):
    return Table.of(*CONTAINERS[request.param]()).map(as_arrays)


def test_a_pass_sees_every_row_once_beside_its_own_target(table):
    count, products = table.sum(lambda chunk: (len(chunk[1]), chunk[1] @ chunk[0]))
    assert table.size == count == ROWS
    np.testing.assert_array_equal(products, Y @ X)


def test_chunks_come_in_order_and_are_short(table):
    targets = table.collect(lambda chunk: chunk[1])
    assert max(map(len, targets)) <= CHUNK_ROWS
    np.testing.assert_array_equal(np.concatenate(targets), Y)


def test_take_goes_by_position(table):
    positions = np.random.default_rng(1).choice(ROWS, 500, replace=False)
    taken = table.take(positions).collect(lambda chunk: np.c_[chunk])
    np.testing.assert_array_equal(np.vstack(taken), np.c_[X, Y][np.sort(positions)])


def test_an_array_stays_beside_its_rows(table):
    def matches(pair):
        (_, targets), numbers = pair
        return np.count_nonzero(targets == -numbers)

    positions = np.array([3, 9_000, ROWS - 1])
    assert table.kept().beside(-Y).sum(matches) == ROWS
    assert table.beside(-Y).take(positions).sum(matches) == 3
    assert table.take(positions).beside(-positions).sum(matches) == 3
    with pytest.raises(ValueError, match="inconsistent numbers"):
        table.beside(Y[1:])


def test_wide_sparse_rows_stay_sparse_and_come_in_long_chunks():
    table = Table.of(sparse.eye_array(2 * CHUNK_ROWS, format="csr"))
    assert table.collect(lambda chunk: chunk[0].nnz) == [CHUNK_ROWS] * 2


def test_chunks_of_an_array_are_views():
    assert all(Table.of(X).collect(lambda chunk: np.shares_memory(chunk[0], X)))


def test_local_notes_are_computed_once():
    calls = []
    table = Table.of(Y).annotate(lambda chunk: calls.append(1) or chunk[0].sum())
    assert table.sum(lambda pair: pair[1]) == table.sum(lambda pair: pair[1]) == Y.sum()
    assert len(calls) == -(-ROWS // CHUNK_ROWS)


def test_kept_chunks_are_computed_once():
    calls = []
    table = Table.of(Y).map(lambda chunk: calls.append(1) or 2 * chunk[0]).kept()
    assert table.sum(np.sum) == table.sum(np.sum) == 2 * Y.sum()
    assert len(calls) == -(-ROWS // CHUNK_ROWS)


@pytest.mark.parametrize(
    "hold", [Table.kept, lambda table: table.annotate(tuple).map(lambda p: p[1])]
)
def test_taken_rows_neither_use_nor_spoil_what_is_held(hold):
    table = hold(Table.of(Y))
    for _ in range(2):
        assert table.take(np.array([5, 60_000])).sum(np.sum) == 60_005
        assert table.sum(np.sum) == Y.sum()


@pytest.mark.parametrize("kind", [np.asarray, np.asfortranarray, sparse.csr_array])
def test_rows_taken_from_taken_rows_are_the_right_ones(kind):
    outer, inner = np.arange(1, ROWS, 2), np.arange(0, ROWS // 2, 3)
    chunks = Table.of(kind(X)).take(outer).take(inner).collect(lambda c: sparse.csr_array(c[0]))
    np.testing.assert_array_equal(sparse.vstack(chunks).toarray(), X[outer][inner])


def test_overflow_in_a_pass_is_silent():
    assert Table.of(np.full(ROWS, 1e308)).sum(lambda chunk: (chunk[0] * 10).max()) == np.inf


def test_overflow_between_parts_is_silent():
    assert Table.of(Y).sum(lambda chunk: np.float64(2e307)) == np.inf


def test_the_sum_does_not_depend_on_the_number_of_threads():
    table = Table.of(np.random.default_rng(2).standard_cauchy((200_000, 2)))
    with threadpool_limits(1):
        serial = table.sum(lambda chunk: chunk[0].sum(axis=0))
    with threadpool_limits(2):
        np.testing.assert_array_equal(table.sum(lambda chunk: chunk[0].sum(axis=0)), serial)


def test_passes_at_once_leave_blas_as_they_found_it():
    def run():
        for _ in range(5):
            Table.of(Y).sum(len)

    with threadpool_limits(2):
        before = threadpool_info()
        threads = [threading.Thread(target=run) for _ in range(3)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        assert threadpool_info() == before


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_mismatched_fields_are_refused_and_empty_ones_are_not(wrap):
    with pytest.raises(ValueError, match="inconsistent numbers"):
        Table.of(wrap(X), Y[1:])
    assert Table.of(wrap(X[:0]), Y[:0]).collect(len) == []
