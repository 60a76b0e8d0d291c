"""Budgets that are kept in a file."""

import multiprocessing
import os
import pickle
import sqlite3
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from datetime import UTC, datetime

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

import lipext
from lipext import Budget, BudgetExceededError, LedgerError
from lipext._trusted import budget as budgets

X = np.random.default_rng(0).normal(size=(300, 2))
Y = X @ [1.0, -1.0]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a study #1?.db"


def exit_codes(*functions):
    """Run each function in a forked process of its own, all at once."""
    if "fork" not in multiprocessing.get_all_start_methods():
        pytest.skip("this platform cannot fork")
    children = [multiprocessing.get_context("fork").Process(target=f) for f in functions]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # Other tests leave threads behind.
        for child in children:
            child.start()
    for child in children:
        child.join()
    return [child.exitcode for child in children]


def kill(*arguments):
    os.kill(os.getpid(), 9)


def execute(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(statement)


def test_charges_outlast_the_object_and_stay_exact(path):
    for _ in range(3):
        Budget(1, ledger=path).spend(1 / 3)
    budget = Budget(1.0, ledger=str(path))
    assert (budget.spent, budget.remaining) == (1, 0)
    with pytest.raises(BudgetExceededError):
        budget.spend(5e-324)
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("kept", [True, False])
def test_the_history_lists_what_was_granted(path, kept):
    start, budget = datetime.now(UTC), Budget(1, ledger=path if kept else None)
    budget.spend(0.25, "a count, ε")
    with pytest.raises(BudgetExceededError):
        budget.spend(0.8)
    budget.spend(0.5)
    first, second = budget.history
    assert [(c.epsilon, c.label) for c in budget.history] == [(0.25, "a count, ε"), (0.5, "")]
    assert start <= first.time <= second.time <= datetime.now(UTC)


def test_processes_and_threads_that_race_from_the_start_cannot_overspend(path):
    def granted(_):
        with suppress(BudgetExceededError):
            Budget(1, ledger=path).spend(0.025)
            return 1
        return 0

    def race():
        with ThreadPoolExecutor(2) as pool:
            os._exit(100 + sum(pool.map(granted, range(15))))

    assert sum(code - 100 for code in exit_codes(*[race] * 4)) == 40
    assert len(Budget(1, ledger=path).history) == 40


def test_a_fit_that_is_killed_stays_charged(path):
    def oracle(w, x, y):
        return kill() if y in Y else (x @ w, x)

    problem = lipext.Problem(lipext.losses.BlackBox(oracle), lipext.domains.Ball(2, 1.0))
    budget = Budget(3, ledger=path)
    assert exit_codes(lambda: problem.solve(X[:20], Y[:20], epsilon=1, budget=budget)) == [-9]
    assert Budget(3, ledger=path).spent == 1


def test_a_kill_in_the_middle_of_a_charge_leaves_the_ledger_whole(path):
    budget = Budget(1, ledger=path)
    budget.spend(0.25)

    def die_before_the_checksum():
        checksum = budgets._checksum
        budgets._checksum = lambda *a: kill() if len(a[-1]) == 2 else checksum(*a)
        budget.spend(0.5, "long enough to overflow the cache and reach the file" * 10**5)

    size = path.stat().st_size
    assert exit_codes(die_before_the_checksum) == [-9]
    assert path.stat().st_size > size
    budget.spend(0.75)
    assert [charge.epsilon for charge in budget.history] == [0.25, 0.75]


def test_worker_processes_of_scikit_learn_spend_from_it(path):
    model = lipext.LinearRegression(budget=Budget(4.5, ledger=path))
    cross_val_score(model, X, Y, cv=3, n_jobs=2, error_score="raise")
    assert model.budget.spent == 3
    model.fit(X, Y)
    with pytest.raises(BudgetExceededError, match="exceeds"):
        cross_val_score(model, X, Y, cv=2, n_jobs=2, error_score="raise")
    assert model.budget.spent == 4


DAMAGE = {
    "emptied": lambda path: path.write_bytes(b""),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-4096]),
    "text": lambda path: path.write_text("spent: 0.25\n" * 100),
    "a changed digit": lambda path: path.write_bytes(path.read_bytes().replace(b"1/4", b"1/8")),
    "a deleted charge": lambda path: execute(path, "DELETE FROM charges"),
    "a raised total": lambda path: execute(path, "UPDATE budget SET total = '9'"),
    "no total": lambda path: execute(path, "DELETE FROM budget"),
    "another database": lambda path: (path.unlink(), execute(path, "CREATE TABLE wages (x)")),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_ledger_is_refused_and_left_as_it_was(path, damage):
    budget = Budget(1, ledger=path)
    budget.spend(0.25)
    DAMAGE[damage](path)
    before = path.read_bytes()
    for use in (lambda: Budget(1, ledger=path), lambda: budget.spend(0.1), lambda: budget.spent):
        with pytest.raises(LedgerError, match="damaged"):
            use()
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


def test_no_changed_byte_changes_the_sum(path):
    Budget(1, ledger=path).spend(0.25)
    whole, sums = path.read_bytes(), set()
    for place in np.flatnonzero(np.frombuffer(whole, np.uint8)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x81]) + whole[place + 1 :])
        try:
            sums.add(Budget(1, ledger=path).spent)
        except LedgerError:
            sums.add(None)
    assert sums == {0.25, None}


def test_another_total_is_refused_and_named(path):
    Budget(1, ledger=path)
    before = path.read_bytes()
    with pytest.raises(LedgerError, match=r"total epsilon of 1\.0, not 2\.0"):
        Budget(2, ledger=path)
    assert path.read_bytes() == before


def test_a_ledger_that_was_rolled_back_or_made_anew_is_refused(path):
    unused, used = Budget(1, ledger=path), Budget(1, ledger=path)
    backup = path.read_bytes()
    used.spend(0.5)
    path.write_bytes(backup)
    with pytest.raises(LedgerError, match="replaced"):
        used.spend(0.1)
    path.unlink()
    Budget(1, ledger=path)
    with pytest.raises(LedgerError, match="replaced"):
        unused.spend(0.1)


def test_a_locked_ledger_says_so(path, monkeypatch):
    budget = Budget(1, ledger=path)
    monkeypatch.setattr(budgets, "_WAIT_SECONDS", 0.01)
    with closing(sqlite3.connect(path)) as rival:
        rival.execute("BEGIN IMMEDIATE")
        with pytest.raises(LedgerError, match="locked"):
            budget.spend(0.1)
    assert budget.spent == 0


def test_a_pickled_model_opens_where_its_ledger_is_missing(path):
    model = lipext.LinearRegression(budget=Budget(5, ledger=path)).fit(X, Y)
    pickled = pickle.dumps(model)
    path.unlink()
    loaded = pickle.loads(pickled)
    np.testing.assert_array_equal(loaded.predict(X), model.predict(X))
    assert "ledger=" in repr(clone(loaded))
    with pytest.raises(LedgerError, match="missing"):
        loaded.fit(X, Y)
    assert not path.exists()


def test_a_relative_path_survives_a_change_of_folder(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    budget = Budget(1, ledger=path.name)
    monkeypatch.chdir("..")
    budget.spend(0.5)
    assert Budget(1, ledger=path).spent == 0.5


def test_a_file_system_without_links(path, monkeypatch):
    def refuse(*arguments):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    Budget(1, ledger=path).spend(0.5)
    assert Budget(1, ledger=path).spent == 0.5


def test_bad_paths(path):
    for ledger, error, words in [
        (3, TypeError, "path"),
        (":memory:", ValueError, "path"),
        (path / "below.db", LedgerError, "folder must exist"),
        (path.parent, LedgerError, "cannot be opened"),
    ]:
        with pytest.raises(error, match=words):
            Budget(1, ledger=ledger)
