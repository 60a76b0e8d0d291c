"""Budgets that are kept in a file."""

import hashlib
import json
import multiprocessing
import os
import pickle
import sqlite3
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from datetime import UTC, datetime
from fractions import Fraction

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

import lipext
from lipext import Budget, BudgetExceededError, LedgerError
from lipext._trusted import accounts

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
        accounts._write = kill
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
    monkeypatch.setattr(accounts, "_WAIT_SECONDS", 0.01)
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


def test_a_unc_path_reaches_sqlite_as_it_is(path, monkeypatch):
    """Where it names no share, it is the name of a local file."""
    if os.name == "nt":
        pytest.skip("the name would be that of a share")
    monkeypatch.chdir(path.parent)
    Budget(1, ledger=path).spend(0.25)
    path.rename(name := r"\\server\share\50% ε.db")
    assert accounts.LedgerFile(name, Fraction(1), "replace").spent() == 0.25
    assert accounts.LedgerFile(f"/{path.parent / name}", Fraction(1), "replace").spent() == 0.25


def test_a_ledger_keeps_its_relation(path):
    budget = Budget(1, ledger=path, neighbors="add-remove")
    pickle.loads(pickle.dumps(budget)).spend(0.25, neighbors="add-remove")
    assert Budget(1, ledger=path, neighbors="add-remove").spent == 0.25
    with pytest.raises(LedgerError, match="has neighbors='add-remove', not 'replace'"):
        Budget(1, ledger=path)
    with closing(sqlite3.connect(path)) as connection:  # Release 0.2 refuses all formats but 1.
        assert connection.execute("SELECT format FROM budget").fetchall() == [(2,)]
    execute(path, "UPDATE budget SET neighbors = 'replace'")
    with pytest.raises(LedgerError, match="damaged"):
        Budget(1, ledger=path)


def write_format_1(path, amounts):
    """Write a ledger of total 100 as release 0.2 does."""
    rows = [(i, "2020-01-01T00:00:00+00:00", each, "") for i, each in enumerate(amounts, 1)]
    checksum = hashlib.sha256(json.dumps(["name", "100", rows]).encode()).hexdigest()
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute("CREATE TABLE budget (format, identity, total, checksum)")
        connection.execute(
            "CREATE TABLE charges (number INTEGER PRIMARY KEY, time, epsilon, label)"
        )
        connection.execute("INSERT INTO budget VALUES (1, 'name', '100', ?)", (checksum,))
        connection.executemany("INSERT INTO charges VALUES (?, ?, ?, ?)", rows)


def test_an_old_ledger_is_for_replacement_and_only_a_charge_rewrites_it(path):
    write_format_1(path, ["1/4", "2"])
    before, budget = path.read_bytes(), Budget(100, ledger=path)
    with pytest.raises(LedgerError, match="has neighbors='replace'"):
        Budget(100, ledger=path, neighbors="add-remove")
    assert (budget.spent, path.read_bytes()) == (2.25, before)
    budget.spend(0.5, neighbors="add-remove")
    assert [charge.epsilon for charge in Budget(100, ledger=path).history] == [0.25, 2, 1]
    path.write_bytes(before.replace(b"1/4", b"1/8"))
    with pytest.raises(LedgerError, match="damaged"):
        Budget(100, ledger=path)


def test_a_sum_of_thousands_of_digits_is_kept_exactly(path):
    amounts = [Fraction(1, k) for k in range(10**6 - 2000, 10**6)]
    assert sum(amounts).denominator > 10**4300
    write_format_1(path, map(str, amounts))
    budget = Budget(100, ledger=path)
    budget.spend(1)
    assert budget.spent == float(sum(amounts) + 1)
    budget.spend(budget.remaining)
    assert Budget(100, ledger=path).remaining == 0


def test_a_charge_takes_as_many_of_sqlite_s_steps_in_a_long_ledger(tmp_path, monkeypatch):
    connect, steps = sqlite3.connect, []

    def counting(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.set_progress_handler(lambda: steps.append(1), 1)
        return connection

    monkeypatch.setattr(sqlite3, "connect", counting)
    counts = set()
    for length in (2, 1000):
        write_format_1(path := tmp_path / str(length), ["1/100"] * length)
        (budget := Budget(100, ledger=path)).spend(1)
        steps.clear()
        budget.check(1)
        budget.spend(1)
        counts.add(len(steps))
    assert len(counts) == 1


def test_damage_to_an_early_charge_leaves_the_sum_and_is_found_by_the_next_full_reading(path):
    budget = Budget(1, ledger=path)
    budget.spend(0.25)
    budget.spend(0.5)
    execute(path, "DELETE FROM charges WHERE number = 1")
    budget.spend(0.125)
    assert budget.spent == 0.875
    for use in (lambda: Budget(1, ledger=path), lambda: budget.history):
        with pytest.raises(LedgerError, match="damaged"):
            use()
