"""The one call to Clarabel, and the silence of its panics."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import clarabel
import numpy as np
import pytest
from scipy import sparse

from lipext._search import backends
from lipext._trusted import silence
from lipext._trusted.cones import Cone


def guess(matrix, offset, cones, cost):
    program = backends.ConeProgram(0 * cost, cost, sparse.csc_array(matrix), offset, tuple(cones))
    return backends.solve("clarabel", program)


def overflowing():
    """Return programs over a 4 × 4 cone, on some of which Clarabel's eigenvalues fail."""
    column = np.ones((10, 1))
    for size in (1e100, 1e155, 1e200):
        yield column, np.full(10, -size), np.ones(1)
        yield size * column, -np.arange(1.0, 11), np.full(1, size)


@pytest.fixture
def panicking(capfd):
    """A program on which Clarabel, called directly, panics and prints."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    for matrix, offset, cost in overflowing():
        arguments = sparse.csc_array((1, 1)), cost, sparse.csc_array(matrix), offset
        try:
            clarabel.DefaultSolver(*arguments, [clarabel.PSDTriangleConeT(4)], settings).solve()
        except BaseException:
            assert "panicked" in capfd.readouterr().err
            return matrix, offset, [Cone("psd", 10)], cost
    pytest.skip("this Clarabel does not panic on these programs")


def test_a_real_panic_prints_nothing_from_any_thread(panicking, capfd):
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda _: guess(*panicking), range(12)))
    assert answers == [None] * 12
    os.write(2, b"restored")
    assert tuple(capfd.readouterr()) == ("", "restored")


def test_other_messages_arrive_when_the_last_thread_leaves(capfd):
    entered, release = threading.Event(), threading.Event()

    def linger():
        with silence.held_back():
            entered.set()
            release.wait()

    thread = threading.Thread(target=linger)
    with silence.held_back():
        thread.start()
        entered.wait()
    os.write(2, b"from elsewhere")
    early = capfd.readouterr().err
    release.set()
    thread.join()
    assert (early, capfd.readouterr().err) == ("", "from elsewhere")


def test_the_triangle_of_a_semidefinite_cone_runs_by_columns():
    matrix = np.array([[2.0, 1, 0.5], [1, 3, -1], [0.5, -1, 4]])
    root = np.sqrt(2)
    triangle = np.array([2, root, 3, 0.5 * root, -root, 4])
    identity = np.array([[1.0, 0, 1, 0, 0, 1]]).T
    solution = guess(identity, triangle, [Cone("psd", 6)], -np.ones(1))
    assert solution.point[0] == pytest.approx(np.linalg.eigvalsh(matrix)[0])


def test_numbers_that_are_not_finite_have_no_answer():
    assert guess(np.eye(1), np.full(1, np.nan), [Cone("nonneg", 1)], np.ones(1)) is None
